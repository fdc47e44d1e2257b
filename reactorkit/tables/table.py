"""`PlantTable`: what `read_table` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from reactorkit.core.results.hook import delegate
from reactorkit.errors import InputError
from reactorkit.tables.columns import Columns
from reactorkit.tables.stretches import steady_runs


@dataclass(frozen=True, repr=False, eq=False)
class PlantTable(Columns):
    """What `read_table` returns. `notes` counts all that was skipped."""

    def to_frame(self) -> pd.DataFrame:
        """In the model's units, indexed by time if there is one. `fit` takes this frame, or any part of it."""
        columns: dict[str, Any] = {} if self.labels is None else {"run": self.labels}
        for name, column in self.columns.items():
            columns[name] = column.values.astype(object) if column.below.any() else column.values
            limits = column.values[column.below].tolist()
            if limits:
                columns[name][column.below] = ["Nil" if math.isnan(limit) else f"<{limit!r}" for limit in limits]
        return pd.DataFrame(columns, None if self.clock is None else self.moments(self.clock.times).rename("time"))

    def plot(self) -> Any:
        """A Matplotlib figure of the columns over time; for steady stretches, of those in their log."""
        if self.clock is None and self.log is None:
            raise InputError(f"{self.where} has no times to plot over. Look at to_frame().")
        return delegate("plot", self)

    def steady_runs(
        self, duration: float | str, *, bands: Mapping[str, float] | None = None, most: int | None = None
    ) -> "PlantTable":
        """A table with the means of each stretch in which the plant was steady. See docs/plant-files.md.

        Args:
            duration: The shortest stretch, as in "2 h" or in the model's unit. Let it exceed the settling time.
            bands: By name, how far a column's running mean may wander within a stretch.
            most: Keeps only so many, the longest.
        """
        return steady_runs(self, duration, bands or {}, most)

    def __repr__(self) -> str:
        return "\n".join([f"<PlantTable: {len(self):,} rows of {', '.join(self.columns)}>", *self.notes])
