"""Spreads tasks over local processes or a Dask cluster, and yields `(task, result)` in the order of finishing.

A task whose worker is lost is tried once more. If that worker is lost too, its result is None.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Protocol

import loky

from reactorkit.core.parallel.cluster import Cluster
from reactorkit.core.parallel.processes import Processes
from reactorkit.core.parallel.workers import Workers
from reactorkit.errors import InputError
from reactorkit.utils.validation import count, of_type

Finished = Generator[tuple[Any, Any], None, None]
MAX_WORKERS = 256
_POLL_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait
_LONGEST_TICK = 5.0  # seconds; in a longer one this process was suspended, or the machine asleep
_STARTING_SECONDS = 600.0  # at least, for a worker to get ready


class Patience(Protocol):
    """How long tasks may take."""

    get_ready: Callable[[], None] | None  # runs on the worker before each task, and is not counted

    def allowed(self, task: Any) -> float: ...

    def note(self, task: Any, result: Any, seconds: float) -> None: ...


@dataclass(frozen=True)
class Overdue:
    """The result of a task that was stopped. It is not tried again."""

    seconds: float


@dataclass
class _Attempt:
    task: Any
    is_retry: bool = False
    is_ready: bool = False
    future: Any = None
    began: float = 0.0


class _Clock:
    def __init__(self) -> None:
        self._seconds, self._last = 0.0, time.monotonic()

    def __call__(self) -> float:
        before, self._last = self._last, time.monotonic()
        self._seconds += min(self._last - before, _LONGEST_TICK)
        return self._seconds


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        count("workers", workers, MAX_WORKERS)
        if scheduler:
            raise InputError("A scheduler has its own workers. Give either workers or scheduler.")
    of_type("scheduler", scheduler, str | None, "an address, such as 'tcp://HOST:8786'")


def spread(
    function: Callable[[Any], Any],
    tasks: Iterator[Any],
    workers: int | None,
    scheduler: str | None,
    patience: Patience | None = None,
) -> Finished:
    """On the scheduler's cluster, or else on local processes, by default one for each core."""
    with closing(pool_of(workers, scheduler)) as pool:
        yield from carried_out(function, tasks, pool, patience)


def pool_of(workers: int | None, scheduler: str | None) -> Workers:
    return Cluster(scheduler) if scheduler else Processes(workers or min(loky.cpu_count(), MAX_WORKERS))


def carried_out(
    function: Callable[[Any], Any], tasks: Iterator[Any], pool: Workers, patience: Patience | None
) -> Finished:
    waiting = deque(map(_Attempt, islice(tasks, 1)))  # retries, and then the next task
    running: dict[Any, _Attempt] = {}
    clock, has_news = _Clock(), threading.Event()

    def start(worker: Any, attempt: _Attempt, get_ready: Callable[[], None] | None) -> None:
        attempt.is_ready, attempt.began = get_ready is None, clock()
        attempt.future = pool.submit(worker, get_ready or partial(function, attempt.task))
        attempt.future.add_done_callback(lambda _: has_news.set())
        running[worker] = attempt

    while waiting or running:
        for worker in pool.idle(running):
            if waiting:
                start(worker, waiting.popleft(), patience.get_ready if patience else None)
                waiting.extend(map(_Attempt, islice(tasks, 0 if waiting else 1)))
        has_news.wait(_POLL_SECONDS)
        has_news.clear()
        for worker, attempt in list(running.items()):
            task, seconds = attempt.task, clock() - attempt.began
            state, result = pool.poll(worker, attempt.future)
            if state == "done" and not attempt.is_ready:
                start(worker, attempt, None)
            elif state == "done":
                del running[worker]
                if patience:
                    patience.note(task, result, seconds)
                yield task, result
            elif state == "lost":
                del running[worker]
                if attempt.is_retry:
                    yield task, None
                else:
                    waiting.appendleft(_Attempt(task, is_retry=True))
            elif patience and seconds > max(patience.allowed(task), 0 if attempt.is_ready else _STARTING_SECONDS):
                pool.stop(worker, running.pop(worker).future)
                yield task, Overdue(seconds)
