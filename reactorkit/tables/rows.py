"""What tells the rows of a table apart: the labels of their runs, and their times."""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables.cells import Cells
from reactorkit.tables.clock import stamped_clock
from reactorkit.tables.columns import Clock
from reactorkit.tables.conversions import converted
from reactorkit.tables.headers import RUN, TIME, Heading
from reactorkit.tables.numbers import NumberReader
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.time_columns import Timing, find_times
from reactorkit.tables.time_headers import time_header


@dataclass(frozen=True)
class RowKeys:
    labels: np.ndarray | None
    clock: Clock | None
    dates: Clock | None  # of steady runs
    columns: set[int]  # that gave them
    has_format: bool  # the option time_format has been used
    reader: NumberReader  # of all other columns
    assumption: str  # about the unit of the times
    findings: dict[str, list[str]]


def row_keys(
    model: Model, cells: Cells, headings: Mapping[int, Heading], others: Sequence[int], options: ReadOptions
) -> RowKeys:
    """`others` are the columns that have no heading, and that no tag skips."""
    run = next((n for n, heading in headings.items() if heading.name == RUN and not heading.is_quantity), None)
    labels, rows = None if run is None else cells.columns[run], options.rows
    timing = found = find_times(model, cells, headings, others, options)
    is_one_run_a_row = labels is not None and len(labels.unique()) == len(cells) and labels[-1].as_py() != ""
    if rows == "steady" or (timing.is_stamped and not timing.is_elapsed and is_one_run_a_row and rows is None):
        timing, (dates, dating) = Timing(), _dates(model, cells, headings, others, options, timing)
    else:
        dates, dating = None, timing.columns
        cells.refuse_formulas(timing.columns or [n for n in others if time_header(cells.header[n])])
    if rows == "dynamic" and not timing.columns:
        raise InputError(f"{cells.where} has no times, so its rows cannot be dynamic. Name a column 'time'.")
    numeric = [n for n in range(len(cells.header)) if not (timing.is_stamped and n in timing.columns)]
    reader = NumberReader(cells, numeric, options.mark, options.words)
    clock, assumption, is_bare = _clock(model, cells, headings, timing, reader, options)
    findings = {
        "Taken as the time": [timing.finding] * bool(timing.finding),
        "Unit of the times, assumed": [model.time_unit] * bool(is_bare and model.time_unit),
    }
    texts, used = None if labels is None else labels.to_numpy(zero_copy_only=False), {*dating, run} - {None}
    return RowKeys(texts, clock, dates, used, found.has_format, reader, assumption, findings)  # type: ignore[arg-type]


def _clock(
    model: Model,
    cells: Cells,
    headings: Mapping[int, Heading],
    timing: Timing,
    reader: NumberReader,
    options: ReadOptions,
) -> tuple[Clock | None, str, bool]:
    """With what was assumed about its unit, and whether it has none."""
    if timing.is_stamped or not timing.columns:
        return stamped_clock(model, cells, timing, options) if timing.columns else None, "", False
    heading = replace(headings.get(at := timing.columns[0], Heading(TIME, None, False)), unit=timing.unit)
    time, assumption = converted(model, cells, at, heading, reader.read(at))
    return Clock(time.header, np.where(time.below, np.nan, time.values)), assumption, not time.unit


def _dates(
    model: Model,
    cells: Cells,
    headings: Mapping[int, Heading],
    others: Sequence[int],
    options: ReadOptions,
    found: Timing,
) -> tuple[Clock | None, Sequence[int]]:
    """With their columns. Few jobs need them, so dates that cannot be read are none.

    A model without a unit of time gets them in days.
    """
    cells, model = replace(cells, columns=list(cells.columns)), copy.copy(model)
    with contextlib.suppress(InputError):
        if not found.columns:
            found = find_times(model, cells, headings, others, options.model_copy(update={"rows": None}))
        model.time_unit = model.time_unit or "d" * found.is_stamped
        reader = NumberReader(cells, found.columns, options.mark, options.words)
        return _clock(model, cells, headings, found, reader, options)[0], found.columns
    return None, ()
