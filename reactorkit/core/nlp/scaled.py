"""One solve's numbers as a solver sees them: scaled, and with the rows and then the variables as one list of limits."""

from dataclasses import dataclass

import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.solution import Point


@dataclass(frozen=True)
class Iterate:
    """A multiplier is positive at an upper bound and negative at a lower one, as in CasADi."""

    x: np.ndarray
    multipliers: np.ndarray | None


class Scaled:
    """Reads the present Params and bounds of `nlp`."""

    def __init__(self, nlp: CompiledNLP) -> None:
        self._nlp, self._variable_bounds = nlp, nlp.variable_bounds.current()
        self.rows, self.data = len(nlp.constraints), nlp.read_data()
        scales = np.concatenate([nlp.row_scales, 1 / nlp.variable_scales])
        self.lower, self.upper = np.hstack([nlp.row_bounds.current(), self._variable_bounds]) * scales
        self._to_duals = scales / -nlp.cost_scale

    def iterate(self, point: Point) -> Iterate:
        x = point.x / self._nlp.variable_scales
        if point.row_duals is None or point.bound_duals is None:
            return Iterate(x, None)
        return Iterate(x, np.concatenate([point.row_duals, point.bound_duals]) / self._to_duals)

    def point(self, x: np.ndarray, multipliers: np.ndarray) -> Point:
        """Solvers pass bounds slightly; callers rely on an answer that lies within them."""
        duals = multipliers * self._to_duals
        x = (x * self._nlp.variable_scales).clip(*self._variable_bounds)
        return Point(x, duals[self.rows :], duals[: self.rows])
