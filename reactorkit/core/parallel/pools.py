"""Spreads tasks over local processes or a Dask cluster. Each yields `(task, result)`, in the order of finishing.

A task whose worker is lost is tried once more. If that worker is lost too, its result is None.
"""

import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from itertools import islice
from typing import Any

import loky

from reactorkit.errors import InputError, SolveError
from reactorkit.utils.validation import count, of_type

Finished = Generator[tuple[Any, Any], None, None]
MAX_WORKERS = 256
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_SECONDS = 60  # ends a worker whose parent was killed, where `_end_with` cannot tell
_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        count("workers", workers, MAX_WORKERS)
        if scheduler:
            raise InputError("A scheduler has its own workers. Give either workers or scheduler.")
    of_type("scheduler", scheduler, str | None, "an address, such as 'tcp://HOST:8786'")


def spread(
    function: Callable[[Any], Any], tasks: Iterator[Any], workers: int | None, scheduler: str | None
) -> Finished:
    """On the scheduler's cluster, or else on local processes, by default one for each core."""
    if scheduler:
        return on_cluster(function, tasks, scheduler)
    return on_processes(function, tasks, workers or min(loky.cpu_count(), MAX_WORKERS))


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _prepare_process() -> None:
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    os.dup2(2, 1)  # standard output is for the parent's results
    sys.stdout = sys.stderr
    if "fork" in multiprocessing.get_all_start_methods():  # or killing the worker would leak a lock of Pyomo's
        multiprocessing.set_start_method("fork", force=True)


def _new_process() -> Any:
    """A pool of one, since a lost worker would break a larger pool and all its tasks."""
    # Loky replaces a worker that has grown by 300 MB, as one does that compiles many models. No task is lost.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped while)", UserWarning, "loky")
    return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_prepare_process)


def on_processes(function: Callable[[Any], Any], tasks: Iterator[Any], workers: int) -> Finished:
    running: dict[Any, tuple[Any, Any, bool]] = {}
    processes: set[Any] = set()

    def submit(task: Any, process: Any = None, is_retry: bool = False) -> None:
        process = process or _new_process()
        processes.add(process)
        try:
            running[process.submit(function, task)] = task, process, is_retry
        except BrokenExecutor:  # lost between two tasks
            submit(task, None, is_retry)

    try:
        for task in islice(tasks, workers):
            submit(task)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, process, is_retry = running.pop(future)
                is_lost = isinstance(future.exception(), BrokenExecutor)
                if is_lost and not is_retry:
                    submit(task, None, True)
                    continue
                yield task, None if is_lost else future.result()
                for task in islice(tasks, 1):
                    submit(task, None if is_lost else process)
    finally:
        for process in processes:
            process.shutdown(kill_workers=True)


def on_cluster(function: Callable[[Any], Any], tasks: Iterator[Any], address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask. Install the extra: pip install ".[dask]".') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. Check the address, as in tcp://HOST:8786.") from None
    running: dict[Any, tuple[Any, bool]] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(task: Any, is_retry: bool = False) -> None:
        future = client.submit(lambda: function(task), pure=False)
        running[future] = task, is_retry
        future.add_done_callback(done.put)

    try:
        while True:
            try:
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError:
                raise SolveError(f"The scheduler at {address} has no workers. Start some, and run again.") from None
            for task in islice(tasks, max(0, max(1, len(client.nthreads())) - len(running))):
                submit(task)
            if not running:
                return
            try:
                future = done.get(timeout=2)  # and then look whether the workers have changed
            except queue.Empty:
                continue
            task, is_retry = running.pop(future)
            if not isinstance(future.exception(), distributed.KilledWorker):
                yield task, future.result()
            elif is_retry:
                yield task, None
            else:
                submit(task, True)
    except (OSError, CancelledError, distributed.client.ClosedClientError):
        raise SolveError(f"The connection to the scheduler at {address} is lost. Run again when it is back.") from None
    finally:
        client.close()
