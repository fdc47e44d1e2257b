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


def kind_of_times(table: PlantTable) -> str:
    if table.clock is None:
        return "no times"
    if table.clock.origin is None:
        return "times as numbers"
    return "timestamps" + " with a time zone" * (table.clock.origin.tzinfo is not None)


def times_from(table: PlantTable, origin: pd.Timestamp | None) -> np.ndarray:
    assert table.clock is not None
    if origin is None:
        return table.clock.times
    return table.clock.times + convert((table.clock.origin - origin).total_seconds(), "s", table.model.time_unit or "d")


def run_labels(table: PlantTable) -> np.ndarray:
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
    numbers = None
    if any(part.row_numbers is not None and part is not blank for part, blank in zip(parts, blanks, strict=True)):
        own = [table.columns[name].row_numbers if name in table.columns else None for table in tables]
        numbers = np.concatenate([t.row_numbers if n is None else n for t, n in zip(tables, own, strict=True)])[order]
    return replace(first, values=values[order], below=below[order], row_numbers=numbers, carried=None)


def _check_labels(tables: Sequence[PlantTable], *, is_stamped: bool) -> None:
    """A timestamp joins the run that is under way, which only a denser table can tell."""
    labelled = sum(len(table) for table in tables if table.labels is not None)
    for table in tables:
        if labelled and table.labels is None and (not is_stamped or len(table) > labelled):
            raise InputError(
                f"{table.where} does not say to which run its rows belong. Give a column 'run' to all files, or none."
            )


def _with_the_only_label(tables: Sequence[PlantTable]) -> Sequence[PlantTable]:
    """If only one run is named, the times that have no label are of that run too."""
    names = {label for table in tables if table.labels is not None for label in table.labels} - {""}
    if len(names) != 1 or any(table.clock is None or table.clock.origin is not None for table in tables):
        return tables
    label = names.pop()
    return [t if t.labels is not None else replace(t, labels=np.full(len(t), label, dtype=object)) for t in tables]


def is_row_for_each_run(table: PlantTable) -> bool:
    return table.clock is None and table.labels is not None and len(set(table.labels) - {""}) == len(table)


def _with_times(tables: Sequence[PlantTable]) -> Sequence[PlantTable]:
    """A table with the conditions of each run, and no times, gives them at the first time of the run."""
    timed = [table for table in tables if table.clock]
    if not timed or len(set(map(kind_of_times, timed))) > 1:
        return tables
    clock = timed[0].clock
    assert clock is not None
    times = pd.Series(np.concatenate([times_from(table, clock.origin) for table in timed]))
    starts = times.groupby(np.concatenate([run_labels(table) for table in timed])).min()

    def at_the_start(table: PlantTable) -> PlantTable:
        if not is_row_for_each_run(table) or not all(map(table.is_given, table.columns)):
            return table
        found = starts.reindex(table.labels).to_numpy()
        return replace(table, clock=replace(clock, times=found)) if np.isfinite(found).any() else table

    return [at_the_start(table) for table in tables]


def _side_by_side(tables: Sequence[PlantTable]) -> PlantTable | None:
    """Steady runs whose columns are spread over the tables, matched by their labels."""
    names = [name for table in tables for name in table.columns]
    if not all(map(is_row_for_each_run, tables)) or len(set(names)) < len(names):
        return None
    stacked = np.concatenate([run_labels(table) for table in tables])
    if len(set(stacked)) == len(stacked):
        return None
    labels, firsts = pd.unique(stacked), np.flatnonzero(~pd.Index(stacked).duplicated())
    columns, dates = {}, None
    for table in tables:
        rows = pd.Index(table.labels).get_indexer(labels)
        dates = dates or (
            table.dates and replace(table.dates, times=np.where(rows < 0, np.nan, table.dates.times[rows]))
        )
        for name, column in table.columns.items():
            values, below = np.where(rows < 0, np.nan, column.values[rows]), (rows >= 0) & column.below[rows]
            columns[name] = replace(column, values=values, below=below, row_numbers=None, carried=None)
    return replace(
        tables[0],
        where=" and ".join(table.where for table in tables),
        row_numbers=np.concatenate([table.row_numbers for table in tables])[firsts],
        columns=columns,
        labels=labels,
        dates=dates,
        notes=[note for table in tables for note in table.notes],
    )


def _dates(tables: Sequence[PlantTable]) -> Clock | None:
    dated = [replace(table, clock=table.dates) for table in tables]
    if len(set(map(kind_of_times, dated))) > 1 or (first := dated[0].clock) is None:
        return None
    return replace(first, times=np.concatenate([times_from(table, first.origin) for table in dated]))


def joined(tables: Sequence[PlantTable]) -> PlantTable:
    """All rows, in the order of time. Each keeps the name of its file, for messages."""
    if not tables:
        raise InputError("There is no table to read. Give a file or a DataFrame, or a list of them.")
    if tables[1:] and (whole := _side_by_side(tables := _with_times(_with_the_only_label(tables)))):
        return whole
    first, *others = tables
    for other in others:
        ours, theirs = kind_of_times(first), kind_of_times(other)
        if ours != theirs or (first.clock is None and not first.columns.keys() & other.columns):
            raise InputError(
                f"{first.where} has {ours} and {other.where} has {theirs}, so their rows cannot be matched. Give both "
                "a column 'run', or times of one kind. The option timezone gives timestamps a zone, and rows=dynamic "
                "keeps the times of rows that each have their own label."
            )
    if not others:
        return first
    labels = np.concatenate([run_labels(table) for table in tables])
    order, clock = np.arange(len(labels)), None
    if first.clock:
        origins = [table.clock.origin for table in tables if table.clock and table.clock.origin is not None]
        origin = min(origins, default=None)
        _check_labels(tables, is_stamped=origin is not None)
        times = np.concatenate([times_from(table, origin) for table in tables])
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
        dates=None if clock else _dates(tables),
    )
