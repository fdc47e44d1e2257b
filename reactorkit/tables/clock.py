"""Makes the clock of a table from its timestamps."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables.cells import Cells, mask
from reactorkit.tables.columns import Clock
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.time_columns import Timing
from reactorkit.tables.time_numbers import DAY
from reactorkit.tables.timestamps import read_timestamps
from reactorkit.utils.units import convert

_NO_DATE = pd.Timestamp(1900, 1, 1)  # as pandas has it


def stamped_clock(model: Model, cells: Cells, found: Timing, options: ReadOptions) -> Clock | None:
    timing, declared = found.columns, options.clock or ("elapsed" if found.is_elapsed else None)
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
    if origin is None and not _is_elapsed(model, cells, timing[0], seconds, declared):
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
