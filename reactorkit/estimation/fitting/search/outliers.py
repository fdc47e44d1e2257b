"""A robust fit: the Cauchy loss finds the outliers, and least squares then fits the other measurements."""

import math

import numpy as np
from scipy import stats

from reactorkit.estimation.fitting.solvers.interface import FitSolver

_CAUCHY_WIDTH = 2.385  # standard deviations; 95% as efficient as least squares on normal noise
_MOST_ROUNDS = 30
_MEDIAN_EFFICIENCY = 0.37


def _errors_and_scale(problem: FitSolver) -> tuple[np.ndarray, float]:
    """The scale is from the median, without the errors that the unknowns could bring to zero."""
    errors = np.abs(problem.errors()[: len(problem.measurements)])
    exact = np.sort(errors[[not measurement.below for measurement in problem.measurements]])
    spare = exact[len(problem.unknowns) :]
    scale = float(np.median(spare)) / stats.norm.ppf(0.75) if spare.size else float(errors.max())
    return errors, max(scale, 1.0 if problem.setup.weighted else 1e-3 * problem.setup.size)


def solve_robustly(problem: FitSolver) -> None:
    """By least squares that are weighted again and again."""
    weights = np.full(len(problem.measurements), np.inf)
    for _ in range(_MOST_ROUNDS):
        errors, scale = _errors_and_scale(problem)
        last, weights = weights, 1 / (1 + (errors / (_CAUCHY_WIDTH * scale)) ** 2)
        if np.abs(weights - last).max() < 0.02:
            break
        problem.weigh(weights)
        problem.solve()


def trimmed_cost(problem: FitSolver) -> float:
    """Compares robust fits from several starts: the sum of the smallest four fifths of the squares."""
    squares = np.sort(problem.errors() ** 2)
    return float(squares[: math.ceil(0.8 * len(squares))].sum())


def find_outliers(problem: FitSolver) -> np.ndarray:
    """Marks the errors so large that normal noise would give one in only 1 of 20 fits, and at least 3 deviations."""
    errors, scale = _errors_and_scale(problem)
    tail = 0.025 / len(errors)
    freedom = 1 + _MEDIAN_EFFICIENCY * max(len(errors) - len(problem.unknowns), 0)
    limit = stats.t.isf(tail, freedom) * scale
    if problem.setup.weighted:  # the scale counts only as far as it is surely above the stated noise
        limit = stats.norm.isf(tail) * max(1.0, scale / (1 + math.sqrt(2 / freedom)))
    return errors > max(limit, 3.0 if problem.setup.weighted else 3 * scale)
