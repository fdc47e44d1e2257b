"""Makes one table of several, such as a historian's export and the results of the lab."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from reactorkit.errors import InputError
from reactorkit.tables.columns import Clock, Column
from reactorkit.tables.schedules import rows_by_run
from reactorkit.tables.table import PlantTable
from reactorkit.utils.units import convert


def _kind(table: PlantTable) -> str:
    if table.clock is None:
        return "no times"
    if table.clock.origin is None:
        return "times as numbers"
    return "timestamps" + " with a time zone" * (table.clock.origin.tzinfo is not None)


def _times(table: PlantTable, origin: pd.Timestamp | None) -> np.ndarray:
    assert table.clock is not None
    if origin is None:
        return table.clock.times
    return table.clock.times + convert((table.clock.origin - origin).total_seconds(), "s", table.model.time_unit)


def _labels(table: PlantTable) -> np.ndarray:
    """Filled in for each row of a dynamic run, since the rows are about to move."""
    labels = np.full(len(table), "", dtype=object) if table.labels is None else table.labels.copy()
    for label, rows in (rows_by_run(table)[0] if table.clock else {}).items():
        labels[rows] = label
    return labels


def _column(tables: Sequence[PlantTable], name: str, order: np.ndarray) -> Column:
    first = next(table.columns[name] for table in tables if name in table.columns)
    blanks = [replace(first, values=np.full(len(t), np.nan), below=np.zeros(len(t), dtype=bool)) for t in tables]
    parts = [table.columns.get(name, blank) for table, blank in zip(tables, blanks, strict=True)]
    values, below = np.concatenate([p.values for p in parts]), np.concatenate([p.below for p in parts])
    return replace(first, values=values[order], below=below[order])


def _check_labels(tables: Sequence[PlantTable], *, is_stamped: bool) -> None:
    """A timestamp joins the run that is under way, which only a denser table can tell."""
    labelled = sum(len(table) for table in tables if table.labels is not None)
    for table in tables:
        if labelled and table.labels is None and (not is_stamped or len(table) > labelled):
            raise InputError(
                f"{table.where} does not say to which run its rows belong. Give a column 'run' to all files, or none."
            )


def joined(tables: Sequence[PlantTable]) -> PlantTable:
    """All rows, in the order of time. Each keeps the name of its file, for messages."""
    if not tables:
        raise InputError("There is no table to read. Give a file or a DataFrame, or a list of them.")
    first, *others = tables
    for other in others:
        if _kind(other) != _kind(first) or (first.clock is None and not first.columns.keys() & other.columns):
            raise InputError(
                f"{first.where} has {_kind(first)} and {other.where} has {_kind(other)}, so their rows cannot be "
                "matched. Give both times of one kind or, if they have them, the option rows=dynamic."
            )
    if not others:
        return first
    labels = np.concatenate([_labels(table) for table in tables])
    order, clock = np.arange(len(labels)), None
    if first.clock:
        origins = [table.clock.origin for table in tables if table.clock and table.clock.origin is not None]
        origin = min(origins, default=None)
        _check_labels(tables, is_stamped=origin is not None)
        times = np.concatenate([_times(table, origin) for table in tables])
        order = np.lexsort([times, pd.factorize(labels)[0]] if origin is None else [times])
        clock = Clock(first.clock.header, times[order], origin)
    return PlantTable(
        first.model,
        " and ".join(table.where for table in tables),
        np.concatenate([table.row_numbers for table in tables])[order],
        {name: _column(tables, name, order) for name in dict.fromkeys(n for table in tables for n in table.columns)},
        labels[order] if any(table.labels is not None for table in tables) else None,
        clock,
        [note for table in tables for note in table.notes],
        first.rows,
        files=np.concatenate([table.files_of_rows() for table in tables])[order],
    )


def _belong_together(first: PlantTable, second: PlantTable) -> bool:
    if first.clock is None or _kind(first) != _kind(second) or first.columns.keys() & second.columns:
        return False
    if first.clock.origin is None:
        return bool(set(_labels(first)) & set(_labels(second)) - {""})
    ours, theirs = (_times(table, first.clock.origin) for table in (first, second))
    return bool(np.nanmin(ours) <= np.nanmax(theirs) and np.nanmin(theirs) <= np.nanmax(ours))


def join_related(tables: Sequence[PlantTable]) -> list[PlantTable]:
    """Tables with no column in common are joined if their timestamps overlap, or if they time the same runs."""
    groups: list[list[PlantTable]] = []
    for table in tables:
        related = [group for group in groups if any(_belong_together(member, table) for member in group)]
        groups = [group for group in groups if not any(group is other for other in related)]
        groups.append([*(member for group in related for member in group), table])
    wholes = [joined(group) for group in groups]
    return [
        replace(whole, notes=[*whole.notes, f"{whole.where} describe the same times, and are read as one table."])
        if group[1:]
        else whole
        for whole, group in zip(wholes, groups, strict=True)
    ]
