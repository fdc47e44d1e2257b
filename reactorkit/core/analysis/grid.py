"""Warns where the grid in space is too coarse for a result.

The highest polynomial of each element shows cheaply whether a profile may be unresolved. Only then is the job done
again on twice the elements, and a profile that has passed that test spares it to all that are no rougher.
"""

import warnings
from collections.abc import Callable

import numpy as np

from reactorkit.core.model.declaration import Model, on_twice_the_elements
from reactorkit.core.model.equations import Equations, Quantity
from reactorkit.core.results.state import State
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.errors import AccuracyWarning, SolveError
from reactorkit.utils.labels import label

_SMOOTH, _ROUGH = 1e-3, 0.02  # the highest polynomial of an element, over the values in it
_TOLERATED, _IN_PASSING = 0.004, 0.02  # at the end, and on the way there
_NEGLIGIBLE = 1e-3  # of the largest value of a profile


class _Record:
    def __init__(self, equations: Equations) -> None:
        roles = "state", "algebraic"
        self.profiles = [q for q in equations.quantities.values() if q.space and q.space.points and q.role in roles]
        self.passed = {profile.name: _SMOOTH for profile in self.profiles}


def _values(result: State | Trajectory, slots: tuple[int, ...]) -> np.ndarray:
    """A row for each time."""
    if isinstance(result, Trajectory):
        return result.values_of(slots)
    return result.model.equations.evaluate(slots, result.x, result.z, result.known)[None]


def _roughness(profile: Quantity, values: np.ndarray) -> float:
    assert profile.space is not None
    degree = len(profile.space.points)
    elements = np.lib.stride_tricks.sliding_window_view(values, degree + 1, axis=1)[:, ::degree]
    legendre = np.polynomial.legendre.legvander(2 * np.array([0.0, *profile.space.points]) - 1, degree)
    sizes = np.maximum(np.abs(elements).max(axis=(0, 2)), _NEGLIGIBLE * np.abs(values).max() + 1e-300)
    return float((np.abs(elements @ np.linalg.inv(legendre)[-1]) / sizes).max())


def _difference(coarse: State | Trajectory, fine: State | Trajectory, name: str, least: float) -> tuple[float, float]:
    """Over what is tolerated, and over the size of the quantity."""
    values, better = (_values(result, result.model.equations.quantity(name).slots) for result in (coarse, fine))
    if values.shape != better.shape or not np.isfinite([values, better]).all():
        return 0.0, 0.0
    shares = np.abs(values - better).ravel() / max(np.abs(better).max(), least, 1e-300)
    return max((shares.max() / _IN_PASSING, shares.max()), (shares[-1] / _TOLERATED, shares[-1]))


def check_grid(result: State | Trajectory, on_finer_grid: Callable[[Model], State | Trajectory]) -> str:
    """Compares the scalar outputs and the far ends of the profiles. Returns the warning, if it gave one."""
    model, record = result.model, result.model.equations.cached(_Record)
    values = {profile.name: _values(result, profile.slots) for profile in record.profiles}
    roughness = {profile.name: _roughness(profile, values[profile.name]) for profile in record.profiles}
    if not (suspects := [name for name, rough in roughness.items() if rough > record.passed[name]]):
        return ""
    try:
        if (finer := on_twice_the_elements(model)) is None:
            raise SolveError
        fine = on_finer_grid(finer)
    except SolveError:
        # A delay line rounds a step on any grid, and its contents are no result in themselves.
        lines = {profile.name for profile in record.profiles if profile.space and profile.space.name.endswith("_age")}
        worst = max(suspects, key=lambda name: roughness[name] * (name not in lines))
        if worst in lines or roughness[worst] < _ROUGH:
            return ""
        finding = f"{worst} changes sharply within one element"
    else:
        least = {name: 0.0 for name in model.outputs if model.equations.quantity(name).space is None}
        for profile in record.profiles:
            assert profile.space is not None
            positions, size = profile.space.positions, np.abs(values[profile.name]).max()
            least |= {label(profile.name, end): _NEGLIGIBLE * size for end in (positions[-1], positions[0])}
        differences = {name: _difference(result, fine, name, size) for name, size in least.items()}
        if differences[worst := max(differences, key=differences.__getitem__)][0] <= 1:
            record.passed |= {name: 1.5 * roughness[name] for name in suspects}
            return ""
        finding = f"twice the elements change {worst} by {100 * differences[worst][1]:.2g}% of its size"
    warning = f"The grid in space is too coarse for this result: {finding}. Build the model with a finer grid=."
    warnings.warn(warning, AccuracyWarning, stacklevel=3)
    return warning
