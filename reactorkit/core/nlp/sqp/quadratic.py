"""The quadratic program of one Newton step, solved by guessing which limits bind and correcting the guess."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from reactorkit.core.nlp.sqp.systems import STIFFNESS, Limits, System

# The second is for directions so flat that rounding beside STIFFNESS makes them look concave. It shortens their steps.
_DAMPINGS = 1e-10, 1e-6
_SLIGHT = 1e-10  # a violation, or a multiplier of the wrong sign, that changes no guess
_YIELD = 1e-6  # by which an exact step may miss a limit
Step = tuple[np.ndarray, np.ndarray]  # the change of the variables, and the new multipliers


@dataclass(frozen=True)
class Residuals:
    """At one iterate: the cost's gradient, the Jacobian, and each limit's value less its bounds."""

    gradient: np.ndarray
    limits: Limits
    over_lower: np.ndarray
    over_upper: np.ndarray
    is_equality: np.ndarray

    def sides(self, multipliers: np.ndarray) -> np.ndarray:
        """1 where the upper bound seems to bind, -1 for the lower one, and else 0."""
        at_upper, at_lower = multipliers + self.over_upper > 0, multipliers + self.over_lower < 0
        return np.where(at_upper | self.is_equality, 1, -at_lower.astype(int))

    def penalties(self, multipliers: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The multipliers with which the inequalities resist, once they have `moved`."""
        upper = np.maximum(multipliers, 0) + STIFFNESS * (self.over_upper + moved)
        lower = np.minimum(multipliers, 0) + STIFFNESS * (self.over_lower + moved)
        return np.maximum(upper, 0) + np.minimum(lower, 0)

    def gaps(self, sides: np.ndarray) -> np.ndarray:
        return np.where(sides > 0, self.over_upper, np.where(sides < 0, self.over_lower, 0.0))


class QuadraticProgram:
    """Keeps its factorisation until the derivatives or the binding limits change."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._held = np.zeros(0, dtype=bool)  # empty without a factorisation

    def linearise(self, hessian: np.ndarray, jacobian: np.ndarray) -> bool:
        self._held = self._held[:0]
        return self._system.linearise(hessian, jacobian)

    def hold(self, sides: np.ndarray) -> bool:
        held = sides != 0
        if not np.array_equal(held, self._held):
            is_convex = any(self._system.factorise(held, damping) for damping in _DAMPINGS)
            self._held = held if is_convex else held[:0]
        return self._held.size > 0

    def solve(self, at: Residuals, multipliers: np.ndarray, guesses: int) -> Step | None:
        """None if the quadratic program is not convex, or if no guess was right.

        Each guess holds what the last one violated, and releases what it pulled on. Alone, that can cycle. So the
        next guess is taken from the best point on the way to each answer, which lowers the penalised cost each time.
        """
        sides, best = at.sides(multipliers), None
        for _ in range(guesses):
            if not self.hold(sides):
                return None
            kept = multipliers * self._held
            step, change = self._system.solve(at.gradient + at.limits.force(kept), at.gaps(sides))
            found, moved = kept + change, at.limits.moved_by(step)
            pressure = np.where(at.is_equality, 1.0, sides * found)
            violations = np.where(self._held, 0.0, np.maximum(at.over_upper + moved, -at.over_lower - moved))
            if pressure.min() >= -_SLIGHT and violations.max() <= _SLIGHT:
                return step, found * (pressure > 0)
            if not np.isfinite(answer := np.array([found, moved])).all():
                return None
            best = answer if best is None else _best_between(best, answer, at, multipliers)
            sides = np.where(at.is_equality, 1.0, np.sign(at.penalties(multipliers, best[1])))
        return None

    def solve_exactly(self, at: Residuals, multipliers: np.ndarray, guesses: int) -> Step | None:
        """Held limits yield by the change of their multipliers. This removes that, or finds that they conflict."""
        for _ in range(3):
            if (found := self.solve(at, multipliers, guesses)) is None:
                return None
            if np.abs((found[1] - multipliers) * self._held).max() <= _YIELD * STIFFNESS:
                return found
            multipliers = found[1]
        return None


def _best_between(start: np.ndarray, end: np.ndarray, at: Residuals, multipliers: np.ndarray) -> np.ndarray:
    """Each point has two rows: the multipliers that balance the cost's gradient there, and how far the limits moved."""
    change = end - start
    direction = change[1] * ~at.is_equality

    def slope(share: float) -> float:
        balancing, moved = start + share * change
        return float((at.penalties(multipliers, moved) - balancing) @ direction)

    if not slope(0.0) < 0 < slope(1.0):
        return end
    try:
        return start + brentq(slope, 0.0, 1.0, xtol=1e-18, maxiter=200, disp=False) * change
    except ValueError:  # the slope has overflowed
        return start + change
