"""Workers that are processes of this machine."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

import loky

from reactorkit.core.parallel.workers import Polled
from reactorkit.utils.interrupts import KEYBOARD_SIGNALS

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_SECONDS = 60  # ends a worker whose parent was killed, where `_end_with` cannot tell


def _wait_for_end(parent: int) -> None:
    if sys.platform == "win32":  # where a process keeps the id of its dead parent
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(1)


def _end_with(parent: int) -> None:
    with suppress(OSError):
        _wait_for_end(parent)
        os._exit(1)


def _prepare_process(parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent if sys.platform == "win32" else os.getppid(),), daemon=True).start()
    for number in KEYBOARD_SIGNALS:  # the parent handles Ctrl-C
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError):  # a program without a console has neither
        os.dup2(2, 1)  # standard output is for the parent's results
    sys.stdout = sys.stderr
    if "fork" in multiprocessing.get_all_start_methods():  # or killing the worker would leak a lock of Pyomo's
        multiprocessing.set_start_method("fork", force=True)


class Processes:
    """Each has a pool of its own, since a lost worker would break a larger pool and all its tasks."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pools: dict[int, Any] = {}
        # Loky replaces a worker that has grown by 300 MB, as one does that compiles many models. No task is lost.
        warnings.filterwarnings("ignore", "A worker (was restarted|stopped while)", UserWarning, "loky")

    def idle(self, busy: Collection[int]) -> list[int]:
        return [worker for worker in range(self._count) if worker not in busy]

    def submit(self, worker: int, call: Callable[[], Any]) -> Any:
        if worker in self._pools:
            with suppress(BrokenExecutor):  # lost between two tasks
                return self._pools[worker].submit(call)
            self.stop(worker)
        self._pools[worker] = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_prepare_process, initargs=(os.getpid(),)
        )
        return self._pools[worker].submit(call)

    def poll(self, worker: int, future: Any) -> Polled:
        if not future.done():
            return "running", None
        if isinstance(future.exception(), BrokenExecutor):
            self.stop(worker)
            return "lost", None
        return "done", future.result()

    def stop(self, worker: int, future: Any = None) -> None:
        self._pools.pop(worker).shutdown(kill_workers=True)

    def close(self) -> None:
        for worker in list(self._pools):
            self.stop(worker)
