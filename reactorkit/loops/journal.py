"""Writes each sample of a closed loop as it ends, so that a command that is stopped loses none, in any process."""

import csv
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.utils.files import explained
from reactorkit.utils.text import as_text, file_stem
from reactorkit.utils.units import with_unit

_PLACE: ContextVar[tuple[Path | None, str]] = ContextVar("journal", default=(None, ""))


def journal_folder() -> Path | None:
    return _PLACE.get()[0]


@contextmanager
def journalling(folder: Path | None, label: str = "") -> Iterator[None]:
    """Each closed loop within gets a table in `folder`."""
    token = _PLACE.set((folder, label))
    try:
        yield
    finally:
        _PLACE.reset(token)


@contextmanager
def journal_of(plant: Model, tracked: Iterable[str], law: str) -> Iterator[Callable[[float, State, str], object]]:
    """Gives a function of the time, the state and the outcome. Outside `journalling` that does nothing."""
    folder, label = _PLACE.get()
    if folder is None:
        yield lambda time, state, outcome: None
        return
    equations = plant.equations
    names = [n for n in dict.fromkeys([*tracked, *plant.outputs, *plant.inputs]) if not equations.quantity(n).space]
    slots = [equations.scalar(name) for name in names]
    headers = [with_unit("time", plant.time_unit), *(with_unit(name, plant.unit(name)) for name in names)]
    with closing(_Table(folder, file_stem(label or law))) as table:
        table.write([*map(as_text, headers), "outcome"])
        yield lambda time, s, outcome: table.write(
            [time, *equations.evaluate(slots, s.x, s.z, s.known).tolist(), outcome]
        )


class _Table:
    """A safeguard, and so it must never be what stops a loop."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._paths = (folder / f"{stem}-{number}.csv" for number in itertools.count(1))
        self._folder, self._has_failed = folder, False
        self._file: TextIO | None = None

    def write(self, row: list[Any]) -> None:
        if self._has_failed:
            return
        try:
            while self._file is None:
                with suppress(FileExistsError):
                    self._file = next(self._paths).open("x", 1, encoding="utf-8", newline="")
            csv.writer(self._file, lineterminator="\n").writerow(row)
        except OSError as error:
            self._has_failed = True
            cause = explained(error, "Check the temporary folder.")
            loss = "The job goes on, but Ctrl-C would lose its further samples."
            warnings.warn(f"Cannot write to {self._folder}: {cause} {loss}", stacklevel=1)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
