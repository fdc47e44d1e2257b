"""Ties the columns of a table to the names, units and ranges of a model."""

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.io.table import Column, Table, spelled_as


def named_columns(table: Table, model: Model) -> dict[str, Column]:
    """The columns by their names in the model."""
    quantities = model.equations.quantities
    known = list(dict.fromkeys([*model.inputs, *model.outputs, *model.disturbances, *quantities]))
    columns: dict[str, Column] = {}
    for column in table.columns:
        name = spelled_as(column.name, known)
        if name.partition("@")[0] not in known:
            error = unknown_name("column", column.name, known, table.where)
            raise InputError(f"{error} Name a column of labels 'run', and remove any other.")
        try:
            model.equations.scalar(name)
        except InputError as wrong:
            raise InputError(f"{table.where}: column {wrong}") from None
        if name in columns:
            raise InputError(f"{table.where} has two columns for {name}. Remove one.")
        columns[name] = column
    return columns


def check_cell(table: Table, index: int, column: Column, model: Model, name: str, value: float, margin: float) -> None:
    try:
        model.checked(name, value, margin)
    except InputError as error:
        example = "degC" if model.unit(name) == "K" else "unit"
        hint = "" if column.unit else f" If it is in another unit, write the header as '{name} [{example}]'."
        raise InputError(f"{table.place(index, column)}: {error}{hint}") from None


def conditions_in(table: Table, column: Column, model: Model, name: str) -> np.ndarray:
    """The values of an input, a disturbance or a parameter, with NaN for a blank."""
    readings = table.readings(column, model.unit(name))
    for index in np.flatnonzero(readings.below)[:1]:
        raise InputError(f"{table.place(index, column)}: a condition needs a number, or a blank cell.")
    for index in np.flatnonzero(~np.isnan(readings.values)).tolist():
        check_cell(table, index, column, model, name, readings.values[index], 0.0)
    return readings.values


def row_labels(table: Table) -> list[str]:
    """Takes out the `run` column. A blank or repeated label gains its row number."""
    column = table.pop("run")
    labels: dict[str, None] = {}
    for index, number in enumerate(table.row_numbers):
        label = column.cells[index] if column else ""
        if label.lower() in ("total", "sum", "mean", "average"):
            raise InputError(f"{table.place(index)}: {label!r} looks like a summary, not a run. Remove or rename it.")
        while not label or label in labels:
            label = f"{label} (row {number})" if label else f"row {number}"
        labels[label] = None
    return list(labels)
