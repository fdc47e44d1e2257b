"""`Intervals`: 95% intervals that do not rest on a linearisation."""

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown

COLUMNS = ["value", "ci95_lower", "ci95_upper", "unit", "remark"]


@dataclass(frozen=True, repr=False, eq=False)
class Intervals(Result):
    """95% intervals that do not rest on a linearisation, from `Fit.profile` or `Fit.bootstrap`.

    Attributes:
        method: "profile" or "bootstrap".
        parameters: The intervals. An end that the data do not give is NaN, and `remark` says why.
        points: A profile has a row for each point, with the `rise` of the sum of squares over that at the 95% limit. A
            bootstrap has a row for each refit, and a column for each parameter.
        notes: What there is to distrust.
    """

    method: Literal["profile", "bootstrap"]
    parameters: pd.DataFrame
    points: pd.DataFrame
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Returns a copy of `parameters`."""
        return self.parameters.copy()

    def plot(self) -> Any:
        """Returns a Matplotlib figure with a panel for each parameter."""
        return delegate("plot", self)

    def _shown(self) -> Shown:
        return f"95% intervals by the {self.method}", [self.parameters, *self.notes]

    def __repr__(self) -> str:
        return "\n".join([self.parameters.to_string(float_format="{:.5g}".format, na_rep=""), *self.notes])
