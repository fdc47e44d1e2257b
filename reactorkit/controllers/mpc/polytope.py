"""A box of uncertain values, cut by linear inequalities, and the robust counterpart of a limit over it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from reactorkit.controllers.mpc.scenarios import Ranges, Scenarios, check_count, checked_ranges
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.validation import finite

Inequality = tuple[Mapping[str, float], float]  # the sum of factor * value by name is at most this number


class Polytope:
    """`normals @ point <= offsets`, in coordinates that run from -1 to 1 across each range."""

    def __init__(self, ranges: Ranges, inequalities: Sequence[Inequality] = ()) -> None:
        self.ranges = checked_ranges(ranges)
        lowest, highest = np.array(list(self.ranges.values())).T
        self._centre, self._reach = (lowest + highest) / 2, (highest - lowest) / 2
        identity = np.eye(len(self.ranges))
        rows = [*((side * axis, 1.0) for axis in identity for side in (1, -1)), *map(self._row, inequalities)]
        self.normals, self.offsets = (np.array(part) for part in zip(*rows, strict=True))
        # The centre of the largest ball within.
        with_radius = np.column_stack([self.normals, np.ones(len(rows))])
        ball = linprog([*np.zeros(len(identity)), -1], with_radius, self.offsets, bounds=(None, None)).x
        if ball[-1] < 1e-6:
            raise InputError("The inequalities leave no room within the ranges. Check their signs: each means <=.")
        self._inside = ball[:-1]

    def _row(self, inequality: Inequality) -> tuple[np.ndarray, float]:
        if not isinstance(inequality, Sequence) or len(inequality) != 2 or not isinstance(inequality[0], Mapping):
            raise InputError(f"Write each inequality like ({{'a': 1, 'b': 2}}, 5) for a + 2 b <= 5, not {inequality}.")
        by_name, most = inequality
        for name in by_name.keys() - self.ranges.keys():
            raise unknown_name("uncertain name", name, self.ranges, "An inequality")
        factors = np.array([finite(f"The factor of {name}", by_name.get(name, 0)) for name in self.ranges])
        if not (length := np.linalg.norm(factors * self._reach)):
            raise InputError(f"The inequality {inequality} has no factor other than zero. Remove it.")
        return factors * self._reach / length, (finite("An inequality's bound", most) - factors @ self._centre) / length

    def coordinates(self, values: Mapping[str, float]) -> list[float]:
        point = (np.array([values[name] for name in self.ranges]) - self._centre) / self._reach
        if np.any(self.normals @ point > self.offsets + 1e-7):
            listed = ", ".join(f"{name} = {values[name]:g}" for name in self.ranges)
            raise InputError(f"The scenario {listed} lies outside the policy's set. Widen the set, or leave it out.")
        return point.tolist()

    def vertices(self) -> Scenarios:
        dimensions = len(self.ranges)
        check_count(2**dimensions, "The box", "Give scenarios=, such as Scenarios.sigma_points.")
        if len(self.offsets) == 2 * dimensions:
            return Scenarios.corners(self.ranges)
        if dimensions == 1:  # which Qhull does not take
            signs = self.normals[:, 0]
            points = np.array([[-self.offsets[signs < 0].min()], [self.offsets[signs > 0].min()]])
        else:
            points = HalfspaceIntersection(np.column_stack([self.normals, -self.offsets]), self._inside).intersections
        lowest, highest = np.array(list(self.ranges.values())).T
        values = (self._centre + self._reach * np.unique(points.round(10), axis=0)).clip(lowest, highest)
        return Scenarios([dict(zip(self.ranges, point, strict=True)) for point in values.tolist()])

    def add_support(self, block: Any, slopes: Sequence[Sequence[Any]]) -> Any:
        """An upper bound on the sum of `slope @ point`, where each slope meets any point of its own.

        By duality, the largest `slope @ point` is the least `offsets @ multipliers` over multipliers >= 0 with
        `normals.T @ multipliers == slope`. A limit on the result, with those as variables, is thus exact.
        """
        stages, faces = range(len(slopes)), range(len(self.offsets))
        normals, offsets = self.normals.tolist(), self.offsets.tolist()
        block.multiplier = pyo.Var(stages, faces, within=pyo.NonNegativeReals, initialize=0.0)

        @block.Constraint(stages, range(len(self.ranges)))
        def matches(b: Any, stage: int, axis: int) -> Any:
            along = [face for face in faces if normals[face][axis]]
            return sum(normals[face][axis] * b.multiplier[stage, face] for face in along) == slopes[stage][axis]

        return sum(offsets[face] * multiplier for (_, face), multiplier in block.multiplier.items())
