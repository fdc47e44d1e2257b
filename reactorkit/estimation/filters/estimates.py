"""What an estimator returns: for one time point, and for a whole table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.estimation.filters.extended import ExtendedState


class StateEstimate(State):
    """A `State` with standard deviations. `message` says what went wrong in this step, if anything did."""

    def __init__(self, state: State, extended: ExtendedState, covariance: np.ndarray, message: str) -> None:
        super().__init__(state.model, state.x, state.z, state.known)
        self._extended, self._covariance, self.message = extended, covariance, message

    def std(self, name: str) -> float:
        """Of any scalar quantity, or of a point of a profile."""
        return self.with_std([name])[f"{name}_std"]

    def with_std(self, names: Sequence[str]) -> dict[str, float]:
        """The values of `names`, and their standard deviations as `NAME_std`."""
        jacobian = self._extended.jacobian(self, names)
        deviations = np.sqrt(np.sum(jacobian @ self._covariance * jacobian, axis=1).clip(min=0)).tolist()
        equations = self.model.equations
        values = equations.evaluate([equations.scalar(name) for name in names], self.x, self.z, self.known).tolist()
        return {
            key: number
            for name, value, deviation in zip(names, values, deviations, strict=True)
            for key, number in ((name, value), (f"{name}_std", deviation))
        }


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """An estimator's way through a table."""

    estimates: pd.DataFrame  # by time: each name, and `NAME_std`
    readings: pd.DataFrame  # by time
    final: StateEstimate
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        return self.estimates.copy()

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of the estimates, with two standard deviations and the readings."""
        return delegate("plot", self, names)

    def _shown(self) -> Shown:
        return f"Estimates for {len(self.estimates):,} rows; the last", [self.estimates.tail(3), *self.notes]

    def __repr__(self) -> str:
        return "\n".join([f"<Replay: {len(self.estimates):,} rows>", *self.notes])
