"""`Fit`: the outcome of a parameter estimation."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.core.state import State


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """An estimate that is not `identifiable` has no standard error and no interval; `remark` says why."""

    model: Model  # with the fitted values
    parameters: pd.DataFrame
    rate_constants: pd.DataFrame  # of each estimated Arrhenius pair, at its reference temperature
    conditions: pd.DataFrame  # the blank ones, as estimated
    residuals: pd.DataFrame  # a row for each measurement; `residual` is (measured - predicted) / noise
    states: dict[str, State]  # by run
    covariance: pd.DataFrame  # of the coordinates in which the fit searched
    sum_of_squares: float  # chi-square, if the noise is known
    degrees_of_freedom: int
    p_value: float | None  # of the chi-square test
    error_factor: float  # by which the residuals have scaled the standard errors
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        return self.parameters.copy()

    def plot(self) -> Any:
        """A Matplotlib figure with the parity and residual plots."""
        from reactorkit.io.fit_plots import draw_parity
        from reactorkit.io.plots import shown_figure

        return draw_parity(shown_figure(), self)

    def __repr__(self) -> str:
        table = self.parameters.drop(columns="identifiable").to_string(float_format="{:.5g}".format, na_rep="")
        return "\n".join([table, *self.notes])
