"""The steady-state equations with one value set free. Their solutions form curves.

A place on a curve is a vector of the scaled states and algebraics, and then the share of the way through the range.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.symbolic.numeric import NumericFunction
from reactorkit.errors import SolveError

_CONVERGED, _SINGULAR, _ROUNDING = 1e-10, 1e-11, 1e-8


class Curve:
    def __init__(self, model: Model, name: str, first: float, last: float) -> None:
        equations = model.equations
        self.model, self.name, self.first, self.last = model, name, first, last
        self._column, self._known = model.known_index(name), model.known_vector()
        self.symbols = [*equations.states, *equations.algebraics]
        self.scales = np.array([symbol.scale for symbol in self.symbols])
        self.lower, self.upper = np.array([model.range(symbol.name) for symbol in self.symbols]).T / self.scales
        self.across = np.eye(len(self.symbols) + 1)[-1]  # the direction in which only the value changes
        if (key := (Curve, name)) not in equations.compiled:
            x, z, known = equations.symbols
            rows = equations.symbolic([row.slot for row in (*equations.rates, *equations.residuals)])
            jacobian = casadi.jacobian(rows, casadi.vertcat(x, z, known[self._column]))
            equations.compiled[key] = NumericFunction([x, z, known], casadi.horzcat(rows, jacobian))
        self._function = equations.compiled[key]

    def place(self, state: State) -> np.ndarray:
        return np.append(np.append(state.x, state.z) / self.scales, self.share(state.known[self._column]))

    def share(self, value: float) -> float:
        return (value - self.first) / (self.last - self.first)

    def value(self, place: np.ndarray) -> float:
        return float((1 - place[-1]) * self.first + place[-1] * self.last)

    def state(self, place: np.ndarray) -> State:
        known = self._known.copy()
        known[self._column] = self.value(place)
        x, z = np.split(place[:-1] * self.scales, [len(self.model.equations.states)])
        return State(self.model, x, z, known)

    def outside(self, place: np.ndarray) -> np.ndarray:
        """Which unknowns are beyond their physical range."""
        return (place[:-1] < self.lower - _ROUNDING) | (place[:-1] > self.upper + _ROUNDING)

    def linearised(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian, each row divided by its largest derivative."""
        state = self.state(place)
        both = self._function(state.x, state.z, state.known)
        both[:, 1:] *= np.append(self.scales, self.last - self.first)
        sizes = np.abs(both[:, 1:]).max(axis=1, keepdims=True)
        both /= np.where(sizes > 0, sizes, 1.0)
        return both[:, 0], both[:, 1:]

    def corrected(self, guess: np.ndarray, normal: np.ndarray, iterations: int = 8) -> np.ndarray | None:
        """Newton's method within the plane through `guess`. No unknown changes by more than its size in a step."""
        place = guess.copy()
        for _ in range(iterations):
            residuals, jacobian = self.linearised(place)
            if not (np.isfinite(residuals).all() and np.isfinite(jacobian).all()):
                return None
            try:
                step = np.linalg.solve(np.vstack([jacobian, normal]), np.append(residuals, 0.0))
            except np.linalg.LinAlgError:
                return None if residuals.any() else place
            size = relative_size(step, place)
            place -= step / max(size, 1.0)
            if size < _CONVERGED:
                return place
        return None

    def free_directions(self, place: np.ndarray) -> tuple[np.ndarray, bool]:
        """The two directions in which the residuals change least, and whether only the last leaves them zero."""
        _, singular_values, directions = np.linalg.svd(self.linearised(place)[1])
        return directions[-2:], bool(singular_values[-1] > _SINGULAR)


def relative_size(step: np.ndarray, place: np.ndarray) -> float:
    return float(np.abs(step / np.maximum(np.abs(place), 1.0)).max())


@dataclass
class Point:
    """A solution, with the direction in which its curve goes on."""

    curve: Curve
    place: np.ndarray
    tangent: np.ndarray
    orientation: float  # changes its sign where another curve crosses
    kind: str = ""  # "fold", "Hopf" or "branch point"

    @classmethod
    def near(cls, curve: Curve, guess: np.ndarray, heading: np.ndarray, normal: np.ndarray) -> "Point | None":
        if (place := curve.corrected(guess, normal)) is None:
            return None
        bordered = np.vstack([curve.linearised(place)[1], heading])
        orientation = np.linalg.slogdet(bordered).sign
        if orientation not in (-1, 1):
            return None
        tangent = np.linalg.solve(bordered, curve.across)
        return cls(curve, place, tangent / np.linalg.norm(tangent), orientation)

    @property
    def is_in_range(self) -> bool:
        return bool(-1e-12 <= self.place[-1] <= 1 + 1e-12)

    @property
    def is_physical(self) -> bool:
        return not self.curve.outside(self.place).any()

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return eigenvalues_at(self.curve.state(self.place))

    @property
    def growing_modes(self) -> int:
        return int((self.eigenvalues.real > 0).sum())


def eigenvalues_at(state: State) -> np.ndarray:
    """The one with the largest real part comes first. They are NaN where the model has no derivatives."""
    try:
        return np.sort_complex(np.linalg.eigvals(reduced_jacobian(state, [], [])))[::-1]
    except (SolveError, np.linalg.LinAlgError):
        return np.full(len(state.x), complex(np.nan))
