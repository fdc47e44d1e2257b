"""`SolvedFit`: the numbers of a `Fit`, from which its intervals, tests and designs follow."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.result import Result
from reactorkit.core.results.state import State
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup


@dataclass(frozen=True, repr=False, eq=False)
class SolvedFit(Result):
    model: Model
    parameters: pd.DataFrame
    rate_constants: pd.DataFrame
    conditions: pd.DataFrame
    residuals: pd.DataFrame
    correlation: pd.DataFrame
    covariance: pd.DataFrame
    starts: pd.DataFrame
    sum_of_squares: float
    degrees_of_freedom: int
    p_value: float | None
    error_factor: float
    # These four are internal.
    quantile: float
    information: np.ndarray
    setup: Setup
    estimates: Estimates
    _: KW_ONLY
    slow: pd.DataFrame = field(default_factory=pd.DataFrame)
    widening: float = 1.0
    drifts: dict[str, tuple[float, float]] = field(default_factory=dict)  # internal: two columns of `sensors`

    @property
    def _outputs(self) -> list[str]:
        """The measured names that are no conditions."""
        return [name for name in self.residuals["name"].unique() if name not in self.setup.measured_conditions]

    @property
    def states(self) -> dict[str, State]:
        """By run: its steady state, or the initial state."""
        return self.estimates.states

    @property
    def outliers(self) -> pd.DataFrame:
        """The residuals that a robust fit has left out."""
        return self.residuals[self.residuals.outlier]
