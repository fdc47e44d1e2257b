"""Says when a condition that was held between its values looks like a ramp, and the difference matters."""

from dataclasses import replace

import numpy as np

from reactorkit.errors import SolveError, listed
from reactorkit.estimation.fitting.problem.prediction import predict
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.uncertainty import Uncertainty

_NOTICEABLE = 0.3  # standard errors
_RULED_OUT = 10  # times the sum of squares, as for a step test whose levels happen to rise


def sampled_ramps(problem: FitSolver, uncertainty: Uncertainty) -> list[str]:
    experiments = problem.setup.experiments
    if not (names := list(dict.fromkeys(name for experiment in experiments for name in experiment.sampled))):
        return []
    states, changes = problem.estimates().states, []
    for experiment in experiments:
        changes.append(np.zeros(len(experiment.measurements)))
        if experiment.sampled:
            steps, ramps = experiment.steps | experiment.sampled, [*experiment.ramps, *experiment.sampled]
            try:
                held, sloped = (
                    predict(states[experiment.label], e)
                    for e in (experiment, replace(experiment, steps=steps, ramps=ramps))
                )
            except SolveError:
                continue
            changes[-1] = (sloped - held) / [measurement.noise for measurement in experiment.measurements]
    used = np.concatenate([*changes, np.zeros(len(problem.priors))])[problem.informative()]
    shift = uncertainty.largest_shift(used) / (uncertainty.error_factor if uncertainty.error_factor > 0 else 1.0)
    as_ramps = uncertainty.unabsorbed(problem.errors()[problem.informative()] + used)
    if shift <= _NOTICEABLE or as_ramps @ as_ramps > _RULED_OUT * max(
        uncertainty.sum_of_squares, len(used) * problem.setup.weighted
    ):
        return []
    return [
        f"{listed(names)} looks like a ramp that was sampled, but is held from each value to the next. As a ramp it "
        f"would move an estimate by {shift:.2g} standard errors. If it is one, give read_table ramps={names}, or the "
        "option ramps of a study file or of --read. If it does change in steps, give ramps=[]."
    ]
