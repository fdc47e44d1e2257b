"""The elements in time on which a dynamic run is collocated."""

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.utils.times import steps_to_cover

_FEWEST_ELEMENTS = 8


def first_mesh(model: Model, experiment: Experiment) -> list[float]:
    events = experiment.events(model)
    pieces = np.array([steps_to_cover(gap, np.ptp(events) / _FEWEST_ELEMENTS) for gap in np.diff(events)])
    return split(events, pieces)


def split(mesh: np.ndarray, pieces: np.ndarray) -> list[float]:
    parts = [np.linspace(a, b, max(int(n), 1), endpoint=False) for a, b, n in zip(mesh, mesh[1:], pieces, strict=False)]
    return np.concatenate([*parts, mesh[-1:]]).tolist()
