"""Turns the rows of a table into steady cases, or into dynamic runs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reactorkit.errors import InputError
from reactorkit.tables.columns import Columns
from reactorkit.utils.labels import ADDED
from reactorkit.utils.ramp import Ramp

Steps = dict[float, float]


def given_columns(table: Columns) -> dict[str, np.ndarray]:
    return {name: table.given_values(name) for name in table.columns if table.is_given(name)}


def rows_by_run(table: Columns) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rows of each dynamic run by its label, in the order of time; and the rows of runs that have no times.

    A row without a label belongs to the run above it.
    """
    assert table.clock is not None
    times, header = table.clock.times, table.clock.header
    labels = pd.Series([""] * len(table) if table.labels is None else table.labels, dtype=object)
    labels = labels[labels != ""].reindex(labels.index, method="ffill", fill_value="")
    sets_something = np.zeros(len(table), dtype=bool)
    for name, column in table.columns.items():
        sets_something |= np.isfinite(column.values) & table.is_given(name)

    dynamic, untimed = {}, []
    for label, rows in labels.groupby(labels, sort=False).indices.items():
        if np.isnan(times[rows]).all():
            untimed += rows.tolist()
            continue
        for index in rows[~(times[rows] >= (earliest := min(table.model.time_origin, 0.0)))][:1]:
            raise InputError(f"{table.place(index, header)}: each row of a run needs a time, of {earliest:g} or later.")
        rows = rows[::-1] if times[rows[0]] > times[rows[-1]] and np.all(np.diff(times[rows]) <= 0) else rows
        # Rows of measurements alone may stand anywhere, as when lab results are added at the end.
        setting = rows[sets_something[rows]]
        for index in setting[1:][np.diff(times[setting]) < 0][:1]:
            raise InputError(
                f"{table.place(index, header)}: the time is earlier than in a row above. Sort the rows or, "
                "if another run starts here, add a column 'run'."
            )
        dynamic[str(label)] = rows[np.argsort(times[rows], kind="stable")]
    return dynamic, np.array(sorted(untimed), dtype=int)


def only_dynamic_run(table: Columns) -> np.ndarray:
    """The rows in the order of time, of a table that must be one dynamic run."""
    if table.clock is None:
        raise InputError(f"{table.where} has no times. Give it a column 'time', of numbers or timestamps.")
    dynamic, untimed = rows_by_run(table)
    if len(dynamic) != 1 or untimed.size:
        raise InputError(f"{table.where} has several runs, and one is needed. Keep one, or remove the column 'run'.")
    return next(iter(dynamic.values()))


def counts_from_start(table: Columns) -> bool:
    """Whether its times are those since the start of a run, and not those of the model's block."""
    assert table.clock is not None
    return table.clock.origin is not None or bool(np.any(table.clock.times < table.model.time_origin))


def run_times(table: Columns, rows: np.ndarray) -> np.ndarray:
    """Timestamps count from the first row. A step comes just after a reading above it that has the same time."""
    assert table.clock is not None
    times = table.clock.times[rows] - (0.0 if table.clock.origin is None else table.clock.times[rows[0]])
    times = times + table.model.time_origin * counts_from_start(table)
    is_step, is_read, is_added = np.zeros((3, len(rows)), dtype=bool)
    for name, column in table.columns.items():
        if name.endswith(ADDED):
            is_added |= np.abs(column.values[rows]) > 0
        elif table.is_given(name):
            is_step |= np.abs(pd.Series(column.values[rows]).ffill().diff().to_numpy()) > 0
        else:
            is_read |= np.isfinite(column.values[rows]) | column.below[rows]
    read_before = pd.Series(is_read).groupby(times).cumsum() > is_read
    is_later = (read_before & is_step) | pd.Series(is_added).groupby(times).shift(fill_value=False)
    return times + _instant(times) * is_later.groupby(times).cumsum().to_numpy()


def _instant(times: np.ndarray) -> float:
    return 1e-10 * float(np.abs(times).max())


def schedule_of(table: Columns, name: str, times: np.ndarray, values: np.ndarray) -> Steps:
    """Steps, a `Ramp` or additions, as the column is."""
    if name.endswith(ADDED):  # just after the readings of their rows
        amounts = pd.Series(values, times + _instant(times) / 2)
        return amounts[amounts.abs() > 0].groupby(level=0).sum().to_dict()
    return ramp_of(times, values) if table.columns[name].is_ramp else steps_of(times, values)


def ramp_of(times: np.ndarray, values: np.ndarray) -> Ramp:
    """Two values at one time are a step."""
    times, values, instant = times[np.isfinite(values)], values[np.isfinite(values)], _instant(times)
    times = times + instant / 4 * pd.Series(times).duplicated().to_numpy()
    slopes = np.diff(values) / np.diff(times).clip(min=1e-300)
    is_corner = np.ones(len(times), dtype=bool)
    is_corner[1:-1] = ~np.isclose(slopes[1:], slopes[:-1], rtol=1e-12, atol=0)
    return Ramp(zip(times[is_corner].tolist(), values[is_corner].tolist(), strict=True))


def looks_like_a_ramp(times: np.ndarray, values: np.ndarray) -> bool:
    """Three values in a row rise or fall; or the only change is in the last row, where a step would do nothing."""
    given = np.isfinite(values)
    signs = np.sign(np.diff(values[given])) * (np.diff(times[given]) > 2 * _instant(times))
    return bool(np.any(signs[1:] * signs[:-1] > 0) or (len(signs) == 1 and signs[0] and given[-1] and len(times) > 2))


def steps_of(times: np.ndarray, values: np.ndarray) -> Steps:
    """The changes alone. A blank changes nothing, and of two values at one time the later holds."""
    given = np.isfinite(values)
    times, values = times[given], values[given]
    last = np.diff(times, append=np.inf) > 0
    times, values = times[last], values[last]
    changes = np.diff(values, prepend=np.nan) != 0
    return dict(zip(times[changes].tolist(), values[changes].tolist(), strict=True))


def steady_cases(table: Columns, given: Mapping[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """The conditions of each row, by its label. A blank leaves the nominal value."""
    nominal = table.model.values
    return {
        label: {name: nominal[name] if np.isnan(values[n]) else values[n] for name, values in given.items()}
        for n, label in enumerate(table.row_labels(np.arange(len(table))))
    }
