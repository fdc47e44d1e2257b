"""One solve's numbers as a solver sees them: scaled, and with the rows and then the variables as one list of limits."""

from dataclasses import dataclass

import casadi
import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.profiles import Options
from reactorkit.core.nlp.solution import Point

WITHIN_BOUNDS: Options = {"bound_relax_factor": 0.0}  # so that there is nothing to clip
NEGLIGIBLE = 1e-6  # of a scaled row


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

    def violation(self, x: np.ndarray) -> float:
        """The most by which a row passes its limits. Infinite if one, or the cost, has no value."""
        cost, rows = (np.array(part.nonzeros()) for part in map(casadi.densify, self._nlp.values(x, self.data)))
        if not np.isfinite(cost).all() or not np.isfinite(rows).all():
            return np.inf
        return float(np.maximum(self.lower[: self.rows] - rows, rows - self.upper[: self.rows]).max(initial=0.0))

    def is_broken_by_clipping(self, x: np.ndarray) -> bool:
        """Whether the slight move of `point` matters, as it does where a variable at its bound has a large factor."""
        clipped = x.clip(self.lower[self.rows :], self.upper[self.rows :])
        if np.array_equal(clipped, x) or (after := self.violation(clipped)) <= NEGLIGIBLE:
            return False
        return after > self.violation(x) + NEGLIGIBLE

    def point(self, x: np.ndarray, multipliers: np.ndarray) -> Point:
        """Solvers pass bounds slightly; callers rely on an answer that lies within them."""
        duals = multipliers * self._to_duals
        x = np.minimum(np.maximum(x * self._nlp.variable_scales, self._variable_bounds[0]), self._variable_bounds[1])
        return Point(x, duals[self.rows :], duals[: self.rows])
