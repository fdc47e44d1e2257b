"""`Intervals`: 95% intervals that do not rest on a linearisation."""

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown

COLUMNS = ["value", "ci95_lower", "ci95_upper", "unit", "remark"]


@dataclass(frozen=True, repr=False, eq=False)
class Intervals(Result):
    """An end that the data do not give is NaN, and `remark` says why."""

    method: Literal["profile", "bootstrap"]
    parameters: pd.DataFrame
    # A profile has a row for each point, with the `rise` of the sum of squares over that at the 95% limit.
    # A bootstrap has a row for each refit, and a column for each parameter.
    points: pd.DataFrame
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        return self.parameters.copy()

    def plot(self) -> Any:
        """A Matplotlib figure with a panel for each parameter."""
        return delegate("plot", self)

    def _shown(self) -> Shown:
        return f"95% intervals by the {self.method}", [self.parameters, *self.notes]

    def __repr__(self) -> str:
        return "\n".join([self.parameters.to_string(float_format="{:.5g}".format, na_rep=""), *self.notes])
