"""`PlantTable`: what `read_table` returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from reactorkit.core.results.hook import delegate
from reactorkit.errors import InputError
from reactorkit.tables.columns import Columns
from reactorkit.tables.stretches import steady_runs


@dataclass(frozen=True, repr=False, eq=False)
class PlantTable(Columns):
    """Plant data in a model's names and units, as `read_table` returns them.

    Attributes:
        notes: What was skipped or assumed in reading.
    """

    def to_frame(self) -> pd.DataFrame:
        """Returns the table in the model's units, by time if there is one. `fit` takes it, or any part of it.

        Its `attrs` remember the ramps.
        """
        columns: dict[str, Any] = {} if self.labels is None else {"run": self.labels}
        for name, column in self.columns.items():
            columns[name] = column.values.astype(object) if column.below.any() else column.values
            limits = column.values[column.below].tolist()
            if limits:
                columns[name][column.below] = ["Nil" if math.isnan(limit) else f"<{limit!r}" for limit in limits]
        frame = pd.DataFrame(columns, None if self.clock is None else self.moments(self.clock.times).rename("time"))
        if any(column.is_ramp is not None for column in self.columns.values()):
            frame.attrs["ramps"] = [name for name, column in self.columns.items() if column.is_ramp]
        return frame

    def plot(self) -> Any:
        """Draws the columns over time. Steady stretches are marked in the log from which they come.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: The table has no times.
        """
        if self.clock is None and self.log is None:
            raise InputError(f"{self.where} has no times to plot over. Look at to_frame().")
        return delegate("plot", self)

    def steady_runs(
        self,
        duration: float | str,
        *,
        bands: Mapping[str, float] | None = None,
        most: int | None = None,
        held: Sequence[str] | None = None,
        down: Mapping[str, float] | None = None,
    ) -> "PlantTable":
        """Finds the stretches in which the plant was steady.

        Args:
            duration: The shortest stretch, as in "2 h" or in the model's unit. Let it exceed the settling time.
            bands: By name, how far a column's running mean may wander within a stretch.
            most: Keeps only so many, the longest.
            held: The columns that are logged only on change. By default these are detected.
            down: By name, a value below which the plant is shut down, such as a least feed. It is down anyway where a
                condition is not physical. That time is in no stretch, and does not age a slow state.

        Returns:
            A table with a row for each stretch, which holds its means.

        Raises:
            InputError: The table has no times, or no steady stretch.
        """
        return steady_runs(self, duration, bands or {}, most, held, down or {})

    def __repr__(self) -> str:
        return "\n".join([f"<PlantTable: {len(self):,} rows of {', '.join(self.columns)}>", *self.notes])
