"""`Runner`: where the runs of a fit are solved, and how far that has come."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, Self

from reactorkit._version import __version__
from reactorkit.core.model.declaration import Model
from reactorkit.core.parallel.packing import pack, unpacked
from reactorkit.core.parallel.pools import carried_out, check_workers, pool_of
from reactorkit.core.parallel.workers import Workers
from reactorkit.errors import SolveError

Task = Callable[[Model], Any]
_LEFT = 0.85  # of what was left before a pass through the runs; their number is not known ahead


def _work(version: str, packed: bytes, numbered: tuple[int, Task]) -> Any:
    with unpacked(version, packed) as model:
        try:
            return numbered[1](model)
        except SolveError as error:  # as a result, so that no task is left running on a pool that goes on
            return error


class Runner:
    """By default in this process, and silently."""

    def __init__(self, pool: Workers | None = None, progress: Callable[[float], object] | None = None) -> None:
        self._pool, self._progress, self._passes = pool, progress, 0
        self._packed: tuple[Any, bytes] = None, b""

    @classmethod
    @contextmanager
    def on(
        cls, workers: int | None, scheduler: str | None, progress: Callable[[float], object] | None
    ) -> Iterator[Self]:
        check_workers(workers, scheduler)
        if scheduler is None and workers in (None, 1):
            yield cls(None, progress)
        else:
            with closing(pool_of(workers, scheduler)) as pool:
                yield cls(pool, progress)
        if progress:
            progress(1.0)

    def _finished(self, model: Model, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        if self._pool is None or len(tasks) == 1:
            yield from ((n, task(model)) for n, task in enumerate(tasks))
            return
        if self._packed[0] is not model:
            self._packed = model, pack(model)
        work = partial(_work, __version__, self._packed[1])
        for (n, task), result in carried_out(work, enumerate(tasks), self._pool, None):
            yield n, task(model) if result is None else result  # its worker was lost twice

    def results(self, model: Model, tasks: Sequence[Task]) -> list[Any]:
        found, self._passes = {}, self._passes + 1
        for n, result in self._finished(model, tasks):
            found[n] = result
            if self._progress:
                self._progress(1 - _LEFT ** (self._passes - 1 + len(found) / len(tasks)))
        for result in (found[n] for n in sorted(found) if isinstance(found[n], SolveError)):
            raise result
        return [found[n] for n in range(len(tasks))]
