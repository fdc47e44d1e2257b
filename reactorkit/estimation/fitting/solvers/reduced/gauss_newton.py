"""Bounded least squares by Levenberg and Marquardt's method. The unknowns of each run are eliminated as a block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from reactorkit.errors import SolveError
from reactorkit.estimation.jacobian import Jacobian

_MOST_STEPS, _MOST_FAILURES, _MOST_DAMPINGS = 150, 12, 80
_ROUNDING = 1e-4  # a fall in the sum of squares, over the variance of an error, that rounding may hide
_FLAT = 0.01  # such a fall over the last third of all steps: the floor of a valley that the data do not determine
_LEAST_STEP, _FIRST_REACH, _LONGEST_REACH = 1e-9, 1.0, 1e6  # in the scales of the unknowns


class Linearised(NamedTuple):
    vector: np.ndarray
    errors: np.ndarray
    jacobian: Jacobian
    solution: Any  # that goes with it


class _NormalEquations:
    """In scaled unknowns, of which those at a bound that they press against are held."""

    def __init__(self, point: Linearised, scales: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._jacobian = jacobian = point.jacobian.scaled(columns=scales)
        self._errors, shared, own = point.errors, jacobian.shared, jacobian.own
        self._room = (lower - point.vector) / scales, (upper - point.vector) / scales
        self._gradient = jacobian.joined(point.errors @ shared, jacobian.products(own, point.errors[:, None])[..., 0])
        self._blocks = shared.T @ shared, jacobian.products(own, shared), jacobian.products(own, own)
        self._held = ((self._room[0] >= 0) & (self._gradient >= 0)) | ((self._room[1] <= 0) & (self._gradient <= 0))

    def _solved(self, damping: np.ndarray, held: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The `held` unknowns make the given `moves`."""
        jacobian, (shared, tied, own) = self._jacobian, self._blocks
        count, free = len(shared), ~held
        pushed = self._gradient + jacobian.joined(
            shared @ moves[:count] + np.einsum("rki,rk->i", tied, jacobian.by_run(moves)),
            tied @ moves[:count] + (own @ jacobian.by_run(moves)[..., None])[..., 0],
        )
        ours, theirs, extra = free[:count], jacobian.by_run(free), np.where(free, damping, 1.0)
        own = own * theirs[:, :, None] * theirs[:, None] + np.eye(own.shape[1]) * jacobian.by_run(extra, 1.0)[:, None]
        tied = np.concatenate([tied * ours, jacobian.by_run(pushed)[..., None]], axis=2) * theirs[..., None]
        following = np.linalg.solve(own, tied) if own.size else tied
        absorbed = np.einsum("rki,rkj->ij", tied[..., :-1], following)
        reduced = shared * ours * ours[:, None] + np.diag(extra[:count]) - absorbed[:, :-1]
        step = -np.linalg.solve(reduced, pushed[:count] * ours - absorbed[:, -1])
        return moves + jacobian.joined(step, -following[..., -1] - following[..., :-1] @ step)

    def step(self, reach: float) -> tuple[np.ndarray, float]:
        """The least damped one within the bounds and the `reach`, and the fall in the squares that it promises."""
        jacobian, (shared, _, own), count = self._jacobian, self._blocks, len(self._blocks[0])
        diagonal = jacobian.joined(np.diag(shared), np.diagonal(own, axis1=1, axis2=2))
        least, damping = 1e-13 * diagonal + 1e-24 * diagonal.max() + 1e-200, np.zeros(len(diagonal))
        held, moves = self._held.copy(), np.zeros(len(diagonal))
        for _ in range(_MOST_DAMPINGS):
            step = self._solved(least + damping, held, moves)
            if (too_long := ~(np.abs(step) <= reach)).any():  # a run's own unknowns are damped by themselves
                group = np.broadcast_to(jacobian.by_run(too_long).any(axis=1, keepdims=True), jacobian.places.shape)
                ours = too_long[:count].any()
                raised = jacobian.joined(np.full(count, ours), group & ~ours).astype(bool)
                first = max(1e-8 * np.abs(self._gradient[too_long]).max() / reach, 1e-200)
                damping = np.where(raised, np.maximum(4 * damping, first), damping)
            elif (passed := ~held & (step != step.clip(*self._room))).any():
                moves, held = np.where(passed, step.clip(*self._room), moves), held | passed
            else:
                break
        step = np.nan_to_num(step).clip(-reach, reach).clip(*self._room)
        change = jacobian.shared @ step[:count] + np.sum(jacobian.own * jacobian.by_run(step)[jacobian.runs], axis=1)
        return step, float(-change @ (2 * self._errors + change))


def least_squares(
    linearise: Callable[[np.ndarray, Linearised], Linearised],
    point: Linearised,
    scales: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
) -> Linearised:
    """From a `point` within the bounds, until a step is shorter than `tolerance` standard errors.

    `linearise` gets another vector and the best point so far, and may raise a `SolveError`.
    """
    reach, equations = _FIRST_REACH, _NormalEquations(point, scales, *bounds)
    failures: list[str] = []
    costs: list[float] = []
    for _ in range(_MOST_STEPS):
        costs.append(cost := float(point.errors @ point.errors))
        variance = cost / max(len(point.errors) - len(scales), 1)
        step, promised = equations.step(reach)
        if (length := np.abs(step).max(initial=0.0)) < _LEAST_STEP or 0 <= promised <= tolerance**2 * variance:
            if failures and equations.step(_FIRST_REACH)[1] > variance:
                break
            return point
        if promised < 0:  # the bounds have turned the step
            reach = length / 4
            continue
        try:
            trial = linearise((point.vector + step * scales).clip(*bounds), point)
        except SolveError as error:
            failures.append(str(error))
            if len(failures) == _MOST_FAILURES:
                break
            reach = length / 4
            continue
        share = (cost - trial.errors @ trial.errors) / promised
        if promised < _ROUNDING * variance and not share > 0.1:
            return trial if share > 0 else point
        reach = length / 3 if not share > 0.25 else max(reach, 2 * length) if share > 0.75 else reach
        if share > 0:
            point, equations, reach = trial, _NormalEquations(trial, scales, *bounds), min(reach, _LONGEST_REACH)
    else:
        if not failures and costs[-_MOST_STEPS // 3] - costs[-1] < _FLAT * variance:
            return point
    reason = failures[0] if failures else "The estimates keep drifting and reach no optimum."
    raise SolveError(
        f"The fit failed. {reason} Check the data and their units, start from better values, or estimate fewer."
    )
