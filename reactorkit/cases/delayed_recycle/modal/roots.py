"""Counts and finds the zeros of an entire function within a rectangle, by the argument principle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reactorkit.errors import SolveError

# Takes an array of points. Its values may carry any positive factor that is common to the last axis.
Function = Callable[[np.ndarray], np.ndarray]
_LARGEST_TURN, _REFINEMENTS = 0.5, 45  # radians between two points of a contour
_CUTS = 0.4713, 0.5519, 0.4127  # off the middle, where real zeros lie; a later one serves if a cut meets a zero
_SMALLEST = 1e-6  # of a box, relative to its distance from zero


class ZeroOnContour(SolveError):
    pass


@dataclass(frozen=True)
class Box:
    low: complex  # the lower left corner
    high: complex

    def halves(self, share: float) -> tuple["Box", "Box"]:
        size = self.high - self.low
        step = share * size.real if size.real > size.imag else share * size.imag * 1j
        far = 1j * size.imag if size.real > size.imag else size.real
        return Box(self.low, self.low + step + far), Box(self.low + step, self.high)

    def holds(self, point: complex) -> bool:
        return self.low.real <= point.real <= self.high.real and self.low.imag <= point.imag <= self.high.imag


class Zeros:
    """`pace` bounds how fast the function's phase turns for each unit of distance, away from its zeros."""

    def __init__(self, function: Function, pace: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function, self._pace = function, pace

    def count(self, box: Box) -> int:
        corners = [box.low, complex(box.high.real, box.low.imag), box.high, complex(box.low.real, box.high.imag)]
        points = np.interp(np.linspace(0, 4, 129), range(5), [*corners, box.low])
        for _ in range(_REFINEMENTS):
            values = self._function(points[:, None])[:, 0]
            turns = np.angle(values[1:] * values[:-1].conj())
            rough = np.maximum(np.abs(turns), np.abs(np.diff(points)) * self._pace(points[1:])) > _LARGEST_TURN
            if not rough.any() and values.all():
                return round(turns.sum() / (2 * np.pi))
            points = np.insert(points, np.flatnonzero(rough) + 1, (points[:-1] + points[1:])[rough] / 2)
        raise ZeroOnContour("An eigenvalue lies on the line of the count. Move that line a little.")

    def within(self, box: Box, count: int) -> list[complex]:
        """All `count` zeros. The box is halved until each part holds one, and Newton's method finds it there."""
        if not count:
            return []
        centre = (box.low + box.high) / 2
        if count == 1 and (root := self._newton(centre, box)) is not None:
            return [root]
        if abs(box.high - box.low) > _SMALLEST * max(1, abs(centre)):
            for share in _CUTS:
                try:
                    parts = [(half, self.count(half)) for half in box.halves(share)]
                except ZeroOnContour:
                    continue
                if sum(number for _, number in parts) == count:
                    return [root for part in parts for root in self.within(*part)]
        raise SolveError(f"Eigenvalues coincide at {centre:.6g}, so their modes do too. Change a parameter a little.")

    def _newton(self, point: complex, box: Box) -> complex | None:
        for _ in range(30):
            reach = 1e-5 / float(self._pace(np.array(point)))
            below, value, above = self._function(point + reach * np.array([-1, 0, 1]))
            step = value * 2 * reach / (above - below) if above != below else np.inf
            if not box.holds(point := point - step):
                return None
            if abs(step) < 1e-11 * max(1, abs(point)):
                return complex(point)
        return None
