"""`SolvedFit`: the numbers of a `Fit`, from which its intervals, tests and designs follow."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.result import Result
from reactorkit.core.results.state import State
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup


@dataclass(frozen=True, repr=False, eq=False)
class SolvedFit(Result):
    model: Model  # with the fitted values
    parameters: pd.DataFrame  # those that all runs share
    rate_constants: pd.DataFrame  # of each estimated Arrhenius pair, at its reference temperature
    conditions: pd.DataFrame  # by run: what was estimated for each, and its blank conditions
    residuals: pd.DataFrame  # a row for each measurement; `residual` is (measured - predicted) / noise
    correlation: pd.DataFrame  # of the parameters
    covariance: pd.DataFrame  # of the coordinates in which the fit searched
    starts: pd.DataFrame  # where each search ended; NaN if it failed
    sum_of_squares: float  # chi-square, if the noise is known
    degrees_of_freedom: int
    p_value: float | None  # of the chi-square test
    error_factor: float  # by which the residuals have scaled the standard errors
    # These four are internal.
    quantile: float
    information: np.ndarray
    setup: Setup
    estimates: Estimates

    @property
    def states(self) -> dict[str, State]:
        """By run: its steady state, or the initial state."""
        return self.estimates.states

    @property
    def outliers(self) -> pd.DataFrame:
        """The residuals that a robust fit has left out."""
        return self.residuals[self.residuals.outlier]
