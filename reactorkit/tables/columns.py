"""Columns of plant data in a model's names and units, with the place in its file of each number."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import declared_state
from reactorkit.errors import InputError, listed
from reactorkit.tables.cells import place
from reactorkit.utils.labels import ADDED, INITIAL
from reactorkit.utils.units import convert

# A temperature below the first, where the model's is above the second, can only be in another unit.
COLD, _WARM = 200.0, 250.0
SKIPPED_COLUMNS = "Columns skipped"
NOISE_MARGIN = 5  # standard deviations by which a measurement may lie outside its physical range


@dataclass(frozen=True)
class Column:
    header: str
    unit: str | None  # in the file
    values: np.ndarray  # in the model's unit; NaN where there is none
    below: np.ndarray  # the value is a detection limit, or NaN for "Nil"
    statuses: dict[str, int] = field(default_factory=dict)  # how often each word stood for a missing value
    tag: str | None = None  # that gave the column its name
    is_difference: bool = False  # of temperatures, so that its unit converts without an offset
    noise: np.ndarray | None = None  # the standard deviation of each value, where a `Noise` cannot give it
    carried: np.ndarray | None = None  # for values that are taken over from another time, how far off they may be
    row_numbers: np.ndarray | None = None  # in the file, if that has a row for each tag
    is_ramp: bool | None = None  # for a condition, if the user has said so


@dataclass(frozen=True)
class Clock:
    header: str
    times: np.ndarray  # in the model's unit; NaN for a blank
    origin: Any = None  # for timestamps, the earliest, from which the times count


@dataclass(frozen=True, repr=False, eq=False)
class Columns:
    """The content of a `PlantTable`, and the checks of its values."""

    model: Model
    where: str
    row_numbers: np.ndarray
    columns: dict[str, Column]
    labels: np.ndarray | None  # the text of the column `run`
    clock: Clock | None
    notes: list[str]
    rows: str | None  # "steady" or "dynamic", if the user has said so
    spans: np.ndarray | None = None  # the first and last time of each row, if that is a steady stretch
    log: Any = None  # from which those stretches come
    files: np.ndarray | None = None  # the file of each row, if several were joined
    stands_alone: bool = False  # it is settled that no other table belongs to its runs
    dates: Clock | None = None  # of rows that are steady runs
    down: np.ndarray | None = None  # the first and the last time of each shutdown in the log

    def __len__(self) -> int:
        return len(self.row_numbers)

    def moments(self, times: np.ndarray) -> pd.Index:
        """Converts times to timestamps, if the file has dates.

        Args:
            times: In the model's unit.

        Returns:
            The timestamps, or else the times.
        """
        if self.clock is None or self.clock.origin is None:
            return pd.Index(times)
        return self.clock.origin + pd.to_timedelta(np.round(convert(times, self.model.time_unit, "ms")), unit="ms")

    def place(self, index: int, header: str | None = None) -> str:
        """Describes where a number stands in its file.

        Args:
            index: Of the row.
            header: Of the column.

        Returns:
            Text for a message.
        """
        own = (c.row_numbers for c in self.columns.values() if c.header == header and c.row_numbers is not None)
        number = next(own, self.row_numbers)[index] or self.row_numbers[index]
        return place(self.where if self.files is None else self.files[index], number, header)

    def files_of_rows(self) -> np.ndarray:
        """Returns the name of the file of each row."""
        return np.full(len(self), self.where, dtype=object) if self.files is None else self.files

    @contextmanager
    def noted_in_errors(self) -> Iterator[None]:
        """Adds the skipped columns to any `InputError`, since they are often why a table cannot be used."""
        try:
            yield
        except InputError as error:
            skipped = [note for note in self.notes if SKIPPED_COLUMNS in note]
            remedy = ["A tag can map a header to a name, or to time or run."] * bool(skipped)
            raise InputError(" ".join([str(error), *skipped, *remedy])) from None

    def nominal_note(self, estimated: Collection[str]) -> list[str]:
        """Names the inputs and disturbances that have no column.

        Args:
            estimated: Names to leave out.

        Returns:
            One note, or none.
        """
        model = self.model
        conditions = [name for name in (*model.inputs, *model.disturbances) if name in model.values]
        absent = [name for name in conditions if name not in self.columns and name not in estimated]
        values = [f"{name} = {model.values[name]:g} {model.unit(name)}".rstrip() for name in absent]
        return [f"Without a column, and so held at the model's value: {listed(values)}."] if absent else []

    def is_given(self, name: str) -> bool:
        """Tells a condition, an initial state or an addition from a measurement.

        Args:
            name: Of a column.

        Returns:
            False for a measurement.
        """
        return name in self.model.values or name.endswith((INITIAL, ADDED))

    def row_labels(self, indices: np.ndarray) -> list[str]:
        """Labels rows that are runs. A blank or repeated label gains its row number.

        Args:
            indices: Of the rows.

        Returns:
            A unique label for each.
        """
        labels: dict[str, None] = {}
        for index in indices.tolist():
            label, number = "" if self.labels is None else self.labels[index], self.row_numbers[index]
            while not label or label in labels:
                label = f"{label} (row {number})" if label else f"row {number}"
            labels[label] = None
        return list(labels)

    def _too_cold(self, name: str) -> np.ndarray:
        quantity, values = name.removesuffix(INITIAL), self.columns[name].values
        is_open = not name.endswith(ADDED) and self.model.unit(quantity) == "K" and self.model.range(quantity)[0] <= 0
        is_warm = is_open and np.min(declared_state(self.model)[quantity]) > _WARM
        return (values < COLD) & is_warm

    def impossible(self, name: str, margin: float = 0.0) -> np.ndarray:
        """Finds the values outside their physical range.

        Args:
            name: Of a column.
            margin: How far outside they may lie.

        Returns:
            A mask of the rows.
        """
        (lower, upper), values = self.model.range(name.removesuffix(INITIAL)), self.columns[name].values
        return (values < lower - margin) | (values > upper + margin) | self._too_cold(name)

    def refuse(self, name: str, wrong: np.ndarray) -> None:
        """Raises an `InputError` for the first of some impossible values.

        Args:
            name: Of a column.
            wrong: A mask of the rows.
        """
        for index in np.flatnonzero(wrong)[:1]:
            column, quantity = self.columns[name], name.removesuffix(INITIAL)
            reason = f"{name} = {column.values[index]:g} K is far too cold for this model."
            try:
                self.model.checked(quantity, column.values[index])
            except InputError as error:
                reason = str(error)
            example = "degC" if self.model.unit(quantity) == "K" else "unit"
            raise InputError(
                f"{self.place(index, column.header)}: {reason} If the column is in another unit, write it as "
                f"'{name} [{example}]'. If that number stands for a missing value, list it in the option missing."
                + " If the plant was down, leave those rows out."
                * bool(self.clock and 2 * wrong.sum() < len(self))
            )

    def refuse_celsius_columns(self) -> None:
        """Raises an `InputError` if most of a column of temperatures is too cold to be in kelvin."""
        for name, column in self.columns.items():
            quantity = name.removesuffix(INITIAL)
            if self.model.unit(quantity) == "K" and self.model.range(quantity)[0] >= COLD:
                cold = column.values < COLD
            else:
                cold = self._too_cold(name)
            if 2 * cold.sum() > np.isfinite(column.values).sum():
                self.refuse(name, cold)

    def given_values(self, name: str) -> np.ndarray:
        """Checks the values of a condition.

        Args:
            name: Of a column.

        Returns:
            The values, with NaN for a blank.
        """
        column = self.columns[name]
        for index in np.flatnonzero(column.below)[:1]:
            raise InputError(f"{self.place(index, column.header)}: a condition needs a number, or a blank cell.")
        self.refuse(name, self.impossible(name))
        if name in self.model.equations.in_bounds:
            self.refuse(name, np.isfinite(column.values) & (column.values != self.model.values[name]))
        return column.values


def filled(column: Column) -> np.ndarray:
    return np.isfinite(column.values) | column.below
