"""Reads a log whose columns belong to no model: each column of numbers, under its own name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.tables.cells import Cells
from reactorkit.tables.headers import TIME, Heading, is_role, spellings, take_other_rows
from reactorkit.tables.numbers import is_reading, is_status
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.reader import read_table
from reactorkit.tables.sources import load_cells
from reactorkit.tables.timestamps import looks_like_timestamps

_SAMPLED = 200  # rows, which tell whether a column has numbers


@dataclass(frozen=True)
class Log:
    where: str
    frame: pd.DataFrame  # by timestamp, or by hours; as the file has the numbers
    units: dict[str, str]
    notes: list[str]


def _score(row: list[str]) -> tuple[int, int]:
    return len({text for text in row if text[:1].isalpha() and not is_status(text, ())}), 0


def _has_numbers(cells: Cells, column: int) -> bool:
    if not len(texts := cells.columns[column]):
        return False
    sample = texts.take(np.unique(np.linspace(0, len(texts) - 1, _SAMPLED).astype(int))).to_pylist()
    said = [text for text in sample if text and not is_status(text, ())]
    return 2 * sum(map(is_reading, said)) >= len(said) and not looks_like_timestamps(texts)


def _stand_in(units: Mapping[str, str]) -> Model:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name in units:
        m.add_component(name, pyo.Param(m.t, default=0.0, mutable=True))
    return Model(m, units={"t": "h", **units})


def read_log(source: Any, tags: Mapping[str, str | None], options: ReadOptions) -> Log:
    """A tag gives a column another name, or "time", or skips it."""
    cells = next(iter(load_cells(source, _score, options.sheet, options.encoding).values()))
    parts = [spellings(text)[-1] for text in cells.header]
    for tag in tags.keys() - {*cells.header, *(name for name, _ in parts)}:
        raise unknown_name("column", tag, [name for name, _ in parts], f"The tags of {cells.where}")
    targets = [tags.get(text, tags.get(name, name)) for text, (name, _) in zip(cells.header, parts, strict=True)]
    headings = {n: Heading(name, parts[n][1]) for n, name in enumerate(targets) if name and not is_role(name)}
    headings = take_other_rows(
        cells, {n: h for n, h in headings.items() if _has_numbers(cells, n)} or headings, options.missing
    )
    names = [heading.name for heading in headings.values()]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{cells.where} has two columns named {name!r}. Rename one.")

    keys = {n: f"column_{n + 1}_of_the_log" for n in headings}
    mapped: dict[str, str | None] = {parts[n][0]: keys[n] for n in headings}
    mapped |= {parts[n][0]: target for n, target in enumerate(targets) if cells.header[n] and target in (None, TIME)}
    model = _stand_in({keys[n]: heading.unit or "" for n, heading in headings.items()})
    table = read_table(model, source, tags=mapped, **options.model_dump(exclude={"rows"}), rows="dynamic")
    assert table.clock is not None
    notes = table.notes
    for n, heading in headings.items():
        notes = [note.replace(keys[n], heading.name) for note in notes]
    columns = {heading.name: table.columns[keys[n]].values for n, heading in headings.items()}
    frame = pd.DataFrame(columns, table.moments(table.clock.times).rename("time"))
    return Log(table.where, frame[frame.index.notna()], {h.name: h.unit or "" for h in headings.values()}, notes)
