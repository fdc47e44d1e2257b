"""Notes on the cells that count at another time than that of their row, and on blanks that are filled."""

from collections.abc import Collection, Iterable

import numpy as np

from reactorkit.errors import listed
from reactorkit.tables.columns import Columns
from reactorkit.tables.schedules import run_times
from reactorkit.utils.labels import ADDED, INITIAL

_MOST_PLACES = 50  # for each column


def moved_cells(table: Columns, names: Collection[str], runs: Iterable[tuple[np.ndarray, float]]) -> list[str]:
    """For runs, each with its rows and the time at which it begins, that start with the first value of each name."""
    places: dict[str, list[str]] = {name: [] for name in names if not name.endswith(ADDED)}
    for rows, begins in runs:
        times = run_times(table, rows)
        for name in places:
            values = table.columns[name].values[rows]
            if not (given := np.flatnonzero(np.isfinite(values))).size:
                continue
            first, changes = given[0], np.ptp(values[given]) > 0
            # A constant in the first row of its file describes the whole run, whatever the time of that row.
            if times[first] > (begins if changes else max(begins, times[0]) + 1e-9 * abs(times[-1])):
                time = f"time {times[first]:g} {table.model.time_unit}".rstrip()
                places[name].append(f"{values[first]:g} at {time} ({table.place(rows[first])})")
    return [
        (
            f"{name} stands in a later row, but is taken as the state at the start of its run: "
            f"{listed(found, _MOST_PLACES, '; ')}. If it is a reading at that time, move it to a column "
            f"{name.removesuffix(INITIAL)!r}."
            if name.endswith(INITIAL)
            else f"{name} is blank before its first value, which is filled backwards to the start of its run: "
            f"{listed(found, _MOST_PLACES, '; ')}. If it had another value until then, give that at the start."
        )
        for name, found in places.items()
        if found
    ]


def unused_initial_states(table: Columns, steady_rows: np.ndarray) -> list[str]:
    names = [name for name in table.columns if name.endswith(INITIAL)]
    unused = [name for name in names if np.isfinite(table.columns[name].values[steady_rows]).any()]
    return [f"Skipped in the rows that are steady runs, which have no start: {listed(unused)}."] * bool(unused)


def blank_conditions(
    table: Columns, names: Collection[str], rows: np.ndarray | None, *, until_given: bool = False
) -> list[str]:
    """Those that take the model's value, in steady runs or in the `rows` of a dynamic one."""
    found = []
    for name in (name for name in names if not name.endswith(ADDED)):
        values = table.columns[name].values
        blank = np.isnan(values if rows is None else values[rows])
        nominal = f"{name} = {table.model.values[name]:g} {table.model.unit(name)}".rstrip()
        if blank.all():
            found.append(f"{nominal} throughout")
        elif rows is None and blank.any():
            found.append(f"{nominal} in {blank.sum():,} of the runs")
        elif rows is not None and until_given and blank[0]:
            found.append(f"{nominal} before its first value ({table.place(rows[blank.argmin()])})")
    return [f"Blank, and so held at the model's value: {'; '.join(found)}."] * bool(found)
