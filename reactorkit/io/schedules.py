"""Reads the inputs of a simulation from a table."""

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.io.model_columns import conditions_in, named_columns, row_labels
from reactorkit.io.table import Column, Table


def _given_columns(table: Table, model: Model) -> dict[str, np.ndarray]:
    columns = named_columns(table, model)
    for name in columns:
        if name not in model.values:
            raise InputError(f"{table.where}: {name} is computed by the model, so it cannot be given. Remove it.")
    return {name: conditions_in(table, column, model, name) for name, column in columns.items()}


def read_cases(table: Table, model: Model) -> dict[str, dict[str, float]]:
    """The conditions of each row, by its label. A blank leaves the nominal value."""
    labels = row_labels(table)
    columns = _given_columns(table, model)
    return {
        label: {name: model.values[name] if np.isnan(values[n]) else values[n] for name, values in columns.items()}
        for n, label in enumerate(labels)
    }


def read_schedules(table: Table, time: Column, model: Model) -> tuple[dict[str, dict[float, float]], float]:
    """The schedule of each column, and the last time. Each value holds until the next; a blank changes nothing."""
    times = table.readings(time, model.time_unit)
    in_order = np.append(times.values[0] >= 0, np.diff(times.values) > 0) & ~times.below
    for index in np.flatnonzero(~in_order)[:1]:
        raise InputError(f"{table.place(index, time)}: times must start at 0 or later, and rise from row to row.")
    schedules = {
        name: {t: value for t, value in zip(times.values.tolist(), values.tolist(), strict=True) if not np.isnan(value)}
        for name, values in _given_columns(table, model).items()
    }
    return {name: steps for name, steps in schedules.items() if steps}, float(times.values[-1])
