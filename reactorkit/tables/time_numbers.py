"""Timestamps that are written as numbers: Unix times, and the serial dates of a spreadsheet."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DAY = 86_400
EARLIEST_UNIX, _LATEST_UNIX = 6.3e8, 2.6e9  # the years 1990 and 2052
_SERIAL_OF_1970 = 25_569
# The seconds in one count, and those from its zero to 1970.
COUNTS = {
    "unix": (1.0, 0),
    "unix-ms": (1e-3, 0),
    "unix-us": (1e-6, 0),
    "unix-ns": (1e-9, 0),
    "excel": (float(DAY), _SERIAL_OF_1970 * DAY),
    "labview": (1.0, 2_082_844_800),
}
UNITS = {"unix": "s", "labview": "s", "unix-ms": "ms", "unix-us": "us", "unix-ns": "ns", "excel": "d"}
_USUAL_STEPS = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600])  # of a logger, in seconds


def _seconds(values: np.ndarray, count: str) -> np.ndarray:
    step, offset = COUNTS[count]
    return values * step - offset


def count_of(values: np.ndarray) -> str | None:
    """The key of `COUNTS` by which all values, or all but a few, are dates of our days and within ten years or so."""
    present = values[np.isfinite(values)]
    if not present.size:
        return None
    ends = np.percentile(present, [1, 99], method="nearest")
    for count in COUNTS:
        first, last = _seconds(ends, count)
        if first >= EARLIEST_UNIX and last <= _LATEST_UNIX and last - first < 0.2 * first:
            return count
    return None


def are_days_of_a_logger(values: np.ndarray) -> bool:
    """Whether the steps are a round number of seconds if they are days, as 0.000694 is. In hours they would be odd."""
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    if not steps.any():
        return False
    step = float(np.percentile(steps[steps > 0], 50, method="lower"))
    is_round = abs(step / float(f"{step:.1g}") - 1) < 1e-3
    return not is_round and bool(np.isclose(DAY * step, _USUAL_STEPS, rtol=0.01).any())


def as_timestamps(values: np.ndarray, count: str) -> Any:
    """As ISO text. A serial date is local, and the others are in UTC. What is no date stays a number."""
    seconds = _seconds(values, count)
    is_date = np.abs(seconds) < 7e9
    ticks = np.round(np.where(is_date, seconds, 0), 3 if count == "excel" else 6)
    if count == "excel" and np.nanmax(np.abs(ticks - np.round(ticks))) < 0.05:  # it was saved with six decimals
        ticks = np.round(ticks)
    stamps = pa.array(np.round(ticks * 1e6).astype("int64"), pa.timestamp("us")).cast(pa.string())
    stamps = stamps if count == "excel" else pc.binary_join_element_wise(stamps, "Z", "")
    return pc.if_else(is_date, stamps, pa.array(values, from_pandas=True).cast(pa.string())).fill_null("")
