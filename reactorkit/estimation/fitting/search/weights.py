"""Takes a relative noise from the predictions. Taken from the readings, it would favour the low ones."""

import numpy as np

from reactorkit.core.model.declaration import noise_of
from reactorkit.estimation.fitting.problem.experiments import Measurement
from reactorkit.estimation.fitting.problem.setup import Setup
from reactorkit.estimation.fitting.solvers.interface import FitSolver

_MOST_ROUNDS, _SETTLED = 8, 0.01


def _noise(setup: Setup, measurement: Measurement, residual: float) -> float:
    level = noise_of(measurement.name, setup.model, setup.noise)
    if level is None or not level.relative or measurement.below:
        return measurement.noise
    return level.near(measurement.value, measurement.value + residual * measurement.noise)


def settle_noise(problem: FitSolver) -> None:
    """Solves a solved problem again until its noises agree with its predictions."""
    for _ in range(_MOST_ROUNDS):
        pairs = zip(problem.measurements, problem.residuals().tolist(), strict=True)
        noises = np.array([_noise(problem.setup, measurement, residual) for measurement, residual in pairs])
        if np.allclose(noises, [measurement.noise for measurement in problem.measurements], rtol=_SETTLED, atol=0):
            return
        problem.set_noise(noises)
        problem.solve()
