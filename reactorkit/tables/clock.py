"""Finds the columns of a table that tell the time, and reads those that are not plain numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables.cells import Cells, mask
from reactorkit.tables.columns import Clock
from reactorkit.tables.headers import DATE, TIME
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.timestamps import DAY, looks_like_timestamps, read_timestamps
from reactorkit.utils.units import convert

_NO_DATE = pd.Timestamp(1900, 1, 1)  # as pandas has it


def _is_clock(texts: Any) -> bool:
    return any(re.match(r"\d+:\d\d", text) for text in texts[:20].to_pylist())


def time_columns(cells: Cells, roles: Mapping[str, int], others: Sequence[int]) -> list[int]:
    """One column, or that of the date and that of the clock."""
    if TIME in roles and not looks_like_timestamps(cells.columns[roles[TIME]]):
        return [roles[TIME]]
    stamped = [roles[role] for role in (TIME, DATE) if role in roles]
    stamped += [n for n in others if looks_like_timestamps(cells.columns[n])]
    clocks = [n for n in stamped if _is_clock(cells.columns[n])]
    dates = [n for n in stamped if n not in clocks]
    if (
        dates
        and clocks
        and all(re.fullmatch(r"[^:]*([ T]00:00[0:.]*)?", t) for t in cells.columns[dates[0]][:20].to_pylist())
    ):
        return [dates[0], clocks[0]]
    return stamped[:1]


def stamped_clock(model: Model, cells: Cells, timing: list[int], options: ReadOptions) -> Clock | None:
    texts, header = cells.columns[timing[0]], cells.header[timing[0]]
    if len(timing) == 2:
        hours = cells.columns[timing[1]]
        for index in np.flatnonzero(mask(pc.equal(hours, "")) != mask(pc.equal(texts, "")))[:1]:
            raise InputError(f"{cells.place(index, timing[1])}: a row needs both its date and its time. Fill it in.")
        days = pc.replace_substring_regex(texts, r"[ T]00:00(:00(\.0+)?)?$", "")  # a spreadsheet's date has a time
        texts = pc.utf8_trim(pc.binary_join_element_wise(days, hours, " "), " ")
    if not pc.any(pc.not_equal(texts, "")).as_py():
        return None
    seconds, origin = read_timestamps(texts, lambda n: cells.place(n, timing[0]), options.dates, options.timezone)
    if not model.time_unit:
        raise InputError(
            f"{cells.where}, column {header!r} has timestamps, but the model has no unit of time. Declare one, as in "
            "units={'t': 'h'}; or, if each row is a steady run, give the option rows=steady."
        )
    if origin is None and not _is_elapsed(model, cells, timing[0], seconds, options.clock):
        present = np.isfinite(seconds)
        steps = np.diff(seconds[present], prepend=seconds[present][0])
        seconds[present] += DAY * np.cumsum(np.where(np.abs(steps) > DAY / 2, steps < 0, False))  # past midnight
        origin, seconds = _NO_DATE + pd.Timedelta(seconds=np.nanmin(seconds)), seconds - np.nanmin(seconds)
    return Clock(header, convert(seconds, "s", model.time_unit), origin)


def _is_elapsed(model: Model, cells: Cells, column: int, seconds: np.ndarray, declared: str | None) -> bool:
    """Whether times such as 0:15 count from the start of a run. That matters where it has initial conditions."""
    if declared:
        return declared == "elapsed"
    first = int(np.isfinite(seconds).argmax())
    if seconds[first] == 0 or np.nanmax(seconds) >= DAY:
        return True
    if model.equations.start:
        raise InputError(
            f"{cells.place(first, column)}: {cells.columns[column][first].as_py()!r} may be the time since the start, "
            "or the time of day. Say which with the option clock=elapsed or clock=of-day."
        )
    return False
