"""Workers of a Dask cluster."""

import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from reactorkit.core.parallel.workers import Polled
from reactorkit.errors import InputError, SolveError

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60


class Cluster:
    """A call is tied to its worker. Dask would otherwise hand it on until it had killed four."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError('A scheduler needs Dask. Install the extra: pip install ".[dask]".') from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            remedy = "Check the address, as in tcp://HOST:8786."
            raise InputError(f"No Dask scheduler answers at {address}. {remedy}") from None
        self._address, self._distributed = address, distributed
        self._present: list[str] = []
        self._hanging: set[str] = set()  # those that could not be restarted

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (OSError, CancelledError, self._distributed.client.ClosedClientError):
            lost = f"The connection to the scheduler at {self._address} is lost."
            raise SolveError(f"{lost} Run again when it is back.") from None

    def idle(self, busy: Collection[str]) -> list[str]:
        deadline = time.monotonic() + _WORKER_SECONDS
        while True:
            with self._connected():
                if self._client.status != "running":
                    raise OSError
                self._present = list(self._client.nthreads())
            self._hanging &= set(self._present)
            idle = [worker for worker in self._present if worker not in busy and worker not in self._hanging]
            if idle or busy:
                return idle
            if time.monotonic() > deadline:
                state = "only workers that hang. Restart them" if self._hanging else "no workers. Start some"
                raise SolveError(f"The scheduler at {self._address} has {state}, and run again.")
            time.sleep(0.2)

    def submit(self, worker: str, call: Callable[[], Any]) -> Any:
        with self._connected():
            return self._client.submit(lambda: call(), pure=False, workers=[worker], allow_other_workers=False)

    def poll(self, worker: str, future: Any) -> Polled:
        with self._connected():
            is_killed = future.status == "error" and isinstance(future.exception(), self._distributed.KilledWorker)
            if future.done() and future.status != "lost" and not is_killed:
                try:
                    return "done", future.result(timeout=_CONNECT_SECONDS)
                except TimeoutError:  # the result is on the worker, which may just have died
                    if future.status == "error":
                        raise
            if is_killed or worker not in self._present:
                future.cancel()
                return "lost", None
        return "running", None

    def stop(self, worker: str, future: Any) -> None:
        with self._connected():
            future.cancel()
            self._hanging.add(worker)
            with suppress(ValueError, KeyError, TimeoutError):  # only a nanny can restart it
                self._client.restart_workers([worker], timeout=_WORKER_SECONDS)
                self._hanging.discard(worker)

    def close(self) -> None:
        self._client.close()
