"""Profile-likelihood intervals: each parameter is moved, and the others refitted, until the fit is too bad."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from reactorkit.errors import InputError, SolveError
from reactorkit.estimation.fitting.inference.intervals import COLUMNS, Intervals
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.solvers.choice import solver_for
from reactorkit.estimation.fitting.solvers.interface import FitSolver

_FURTHEST, _FURTHEST_FACTOR = 1000, 1e15  # times the value; the second for an Arrhenius factor with its energy
_MOST_POINTS, _CLOSE = 25, 0.002


def profile(fit: SolvedFit, names: Sequence[str], progress: Callable[[float], object] | None) -> Intervals:
    limit = (fit.quantile * fit.error_factor) ** 2
    if not limit > 0:
        raise InputError("The residuals give no scatter to judge a profile by. Give the noise=, or add measurements.")
    problem = solver_for(fit.setup, fit.estimates, centre=False)
    optimum = problem.solve()
    lowest, rows, points = problem.cost(), {}, []
    # Under a drift the sum of squares is too steep, by the square of this factor (Chandler and Bate, 2007).
    drifting = fit.widening != 1 and problem.uncertainty(may_drift=True)
    widenings = {name: drifting.widening(problem.gradient(name)) if drifting else 1.0 for name in names}
    for done, name in enumerate(names):
        value = fit.estimates.shared[name]
        ends, remarks = [], []
        points.append((name, value, 0.0))
        for sign, side in ((-1, "lower"), (1, "upper")):
            problem.restore(optimum)
            row = fit.parameters.loc[name]
            reach = math.nan if math.isnan(row.ci95_lower) else row.std_error * fit.quantile
            walk = _Walk(problem, name, value, reach, sign, lowest, limit * widenings[name] ** 2)
            end, reason = walk.to_limit()
            ends.append(end)
            remarks += [f"no {side} limit {reason}"] if reason else []
            points += [(name, *point) for point in walk.points]
        rows[name] = [value, *ends, fit.parameters.unit[name], "; ".join(remarks)]
        if progress:
            progress((done + 1) / len(names))
    table = pd.DataFrame(points, columns=["parameter", "value", "rise"])
    table = table.iloc[np.lexsort([table.value, table.parameter.factorize()[0]])].reset_index(drop=True)
    notes = [f"Profile likelihood: each end is where the sum of squares has risen by {limit:.4g}."]
    notes[0] += " For the drift, that is multiplied by the square of each parameter's widening." * bool(drifting)
    if (best := table.loc[table.rise.idxmin()]).rise < -0.01:
        notes.append(f"There is a better optimum near {best.parameter} = {best.value:.5g}. Fit again from there.")
    parameters = pd.DataFrame(list(rows.values()), pd.Index(rows, name="parameter"), COLUMNS)
    return Intervals("profile", parameters, table, notes)


class _Walk:
    """One side of one profile. The root of the rise is nearly linear in the distance, so secants find its end."""

    def __init__(
        self, problem: FitSolver, name: str, value: float, reach: float, sign: int, lowest: float, limit: float
    ) -> None:
        coordinates = problem.shared.coordinates
        self._problem, self._name, self._sign, self._lowest, self._limit = problem, name, sign, lowest, limit
        self._is_log, symbol = name in coordinates.logarithmic, coordinates.symbols[name]
        self._centre = coordinates.coordinate(name, {name: value})
        size = 1.0 if self._is_log else max(abs(value), symbol.scale)
        self._first = 0.6 * (reach / value if self._is_log else reach) if reach > 0 else 0.2 * size
        self._bound = sign * ((symbol.upper if sign > 0 else symbol.lower) - self._centre)
        furthest = _FURTHEST_FACTOR if name in coordinates.paired else _FURTHEST
        self._furthest = min(self._bound, math.log(furthest) if self._is_log else furthest * size)
        self.points: list[tuple[float, float]] = []

    def _value(self, distance: float) -> float:
        coordinate = self._centre + self._sign * distance
        return math.exp(coordinate) if self._is_log else coordinate

    def _height(self, distance: float) -> float:
        self._problem.solve({self._name: self._centre + self._sign * distance})
        self.points.append((self._value(distance), (self._problem.cost() - self._lowest) / self._limit))
        return math.sqrt(max(self.points[-1][1], 0.0))

    def to_limit(self) -> tuple[float, str]:
        """The end, or NaN and the reason why there is none."""
        inside, outside, distance, failures = (0.0, 0.0), None, self._first, 0
        for _ in range(_MOST_POINTS):
            distance = min(distance, self._furthest)
            try:
                height = self._height(distance)
            except SolveError:
                if (failures := failures + 1) > 3:
                    break
                distance = (inside[0] + distance) / 2
                continue
            if abs(height - 1) < _CLOSE:
                return self._value(distance / height), ""
            if height < 1 and distance == self._furthest:
                place = "before its bound" if distance == self._bound else "as far as"
                return math.nan, f"{place} {self._value(distance):.3g}"
            previous = inside
            inside, outside = ((distance, height), outside) if height < 1 else (inside, (distance, height))
            if outside:
                share = (1 - inside[1]) / (outside[1] - inside[1])
                distance = inside[0] + min(max(share, 0.03), 0.97) * (outside[0] - inside[0])
            else:
                slope = (height - previous[1]) / (distance - previous[0])
                distance += min((1 - height) / slope if slope > 0 else math.inf, 2 * distance)
        return math.nan, f"found: the refits fail beyond {self._value(inside[0]):.3g}"
