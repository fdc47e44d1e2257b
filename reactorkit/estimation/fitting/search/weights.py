"""Settles the noises that depend on the fit: relative ones, and those that are estimated from the residuals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import Noise, noise_of
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.uncertainty import Uncertainty

_MOST_ROUNDS, _MOST_ESTIMATES, _SETTLED = 8, 30, 0.01


def _rows_by_name(problem: FitSolver) -> dict[str, np.ndarray]:
    names = pd.Series([measurement.name for measurement in problem.measurements])
    return names.groupby(names, sort=False).indices


def freedom_by_name(problem: FitSolver, uncertainty: Uncertainty) -> dict[str, float]:
    """The degrees of freedom that the fit leaves to each name whose noise is estimated."""
    if not problem.setup.estimated_noise:
        return {}
    free = np.zeros(len(problem.weights))
    free[problem.informative()] = 1 - uncertainty.leverages()
    rows = _rows_by_name(problem)
    return {name: float(free[rows[name]].sum()) for name in problem.setup.estimated_noise if name in rows}


def _factors(problem: FitSolver) -> dict[str, float]:
    """For the estimated noises, towards their restricted maximum likelihood."""
    if not problem.setup.estimated_noise:
        return {}
    squares, rows, factors = problem.weights * problem.errors() ** 2, _rows_by_name(problem), {}
    for name, freedom in freedom_by_name(problem, problem.uncertainty()).items():
        if freedom < 0.5:
            raise SolveError(f"The fit leaves too few readings of {name} over to estimate its noise. Give that noise.")
        least = (
            1e-8 * max(abs(problem.measurements[row].value) for row in rows[name]) / problem.setup.noise[name].absolute
        )
        factors[name] = max(float(np.sqrt(squares[rows[name]].sum() / freedom)), least, 1e-3)
    return factors


def settle_noise(problem: FitSolver) -> None:
    """Solves a solved problem again until its noises agree with its predictions.

    A relative noise is taken from the predictions. Taken from the readings, it would favour the low ones.
    """
    setup, rows = problem.setup, _rows_by_name(problem)
    levels = {name: noise_of(name, setup.model, setup.noise) for name in rows}
    for _ in range(_MOST_ESTIMATES if setup.estimated_noise else _MOST_ROUNDS):
        values, before, is_below = np.array([(m.value, m.noise, m.below) for m in problem.measurements]).T
        noises, predicted, factors = before.copy(), values + before * problem.residuals(), _factors(problem)
        for name, level in levels.items():
            if level and level.relative:
                own = rows[name][is_below[rows[name]] == 0]
                if name in setup.measured_conditions:  # an analysis that is carried forward keeps its larger noise
                    own = own[before[own] <= level.near(values[own], np.inf)]
                noises[own] = level.near(values[own], predicted[own])
        for name, factor in factors.items():
            noises[rows[name]] *= factor
        if np.allclose(noises, before, rtol=_SETTLED, atol=0):
            return
        found = {name: Noise(problem.setup.noise[name].absolute * factor) for name, factor in factors.items()}
        problem.setup = replace(problem.setup, noise={**problem.setup.noise, **found})
        problem.set_noise(noises)
        problem.solve()
