"""The quadratic programme of one Newton step, solved by guessing which limits bind and correcting the guess."""

from dataclasses import dataclass

import numpy as np

from reactorkit.core.nlp.newton.systems import STIFFNESS, Limits, System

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

    def gaps(self, sides: np.ndarray) -> np.ndarray:
        return np.where(sides > 0, self.over_upper, np.where(sides < 0, self.over_lower, 0.0))


class QuadraticProgramme:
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
            self._held = held if self._system.factorise(held) else held[:0]
        return self._held.size > 0

    def solve(self, at: Residuals, multipliers: np.ndarray, guesses: int) -> Step | None:
        """None if the programme is not convex, or if no guess was right.

        Holding every violated limit at once is quick where they are unrelated. Along a path one of them often
        keeps all the others, and the guesses then cycle. So a second search takes up only the worst each time.
        """
        return self._search(at, multipliers, guesses, True) or self._search(at, multipliers, guesses, False)

    def _search(self, at: Residuals, multipliers: np.ndarray, guesses: int, all_at_once: bool) -> Step | None:
        sides, wrong_before = at.sides(multipliers), np.inf
        for _ in range(guesses):
            if not self.hold(sides):
                return None
            kept = multipliers * self._held
            step, change = self._system.solve(at.gradient + at.limits.force(kept), at.gaps(sides))
            found, moved = kept + change, at.limits.moved_by(step)
            pressure, above = np.where(at.is_equality, 1.0, sides * found), at.over_upper + moved
            violations = np.where(self._held, 0.0, np.maximum(above, -at.over_lower - moved))
            released, met = pressure < -_SLIGHT, violations > _SLIGHT
            if not (wrong := int(np.count_nonzero(released | met))):
                return step, found * (pressure > 0)
            if not all_at_once:
                met &= violations == violations.max()
            elif wrong >= wrong_before:
                return None
            sides, wrong_before = np.where(met, np.where(above > 0, 1, -1), sides * ~released), wrong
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
