"""The elements in time on which a dynamic run is collocated."""

from collections.abc import Mapping, Sequence

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.utils.times import steps_to_cover

POINTS = 3  # Radau points in each element
_FEWEST_ELEMENTS = 8


def first_mesh(model: Model, experiment: Experiment) -> list[float]:
    if not experiment.start:
        return [experiment.begins]
    events = experiment.events(model)
    longest = np.ptp(events) / _FEWEST_ELEMENTS
    return split(events, np.array([steps_to_cover(gap, longest) for gap in np.diff(events)]))


def variables_on(model: Model, experiments: Sequence[Experiment], meshes: Mapping[str, list[float]]) -> int:
    """The states and the algebraics at all points, and the residuals."""
    size = len(model.equations.states) + len(model.equations.algebraics)
    return sum(size * (1 + POINTS * (len(meshes[e.label]) - 1)) + len(e.measurements) for e in experiments)


def split(mesh: np.ndarray, pieces: np.ndarray) -> list[float]:
    parts = [np.linspace(a, b, max(int(n), 1), endpoint=False) for a, b, n in zip(mesh, mesh[1:], pieces, strict=False)]
    return np.concatenate([*parts, mesh[-1:]]).tolist()
