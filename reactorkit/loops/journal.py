"""Writes each sample of a closed loop as it ends, so that a command that is stopped loses none, in any process."""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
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
    for number in itertools.count(1):
        with suppress(FileExistsError):
            file = (folder / f"{file_stem(label or law)}-{number}.csv").open("x", 1, encoding="utf-8", newline="")
            break
    with file:
        writer = csv.writer(file, lineterminator="\n")
        headers = [with_unit("time", plant.time_unit), *(with_unit(name, plant.unit(name)) for name in names)]
        writer.writerow([*map(as_text, headers), "outcome"])
        yield lambda time, s, outcome: writer.writerow(
            [time, *equations.evaluate(slots, s.x, s.z, s.known).tolist(), outcome]
        )
