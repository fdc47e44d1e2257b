"""The two profiles of a discretised `DelayedRecycle` as one vector, with the weights that integrate over it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Symbol
from reactorkit.core.results.state import vector_from
from reactorkit.core.simulation.readings import INFINITE

PROFILES = "x1", "x2"
Functions = Callable[[np.ndarray], np.ndarray]  # from positions to values by state, ... and position


class ProfileGrid:
    def __init__(self, model: Model) -> None:
        self._equations = model.equations
        spaces = [space for name in PROFILES if (space := model.equations.quantities[name].space)]
        self.positions = [np.array(space.positions) for space in spaces]
        self.z = [self.positions[0], 1 - self.positions[1]]  # the line's own coordinate is its age
        self.weights = np.concatenate([space.quadrature() for space in spaces])
        self._points = [
            Symbol(name, name, node, 0.0, -np.inf, np.inf, 1.0)
            for name, positions in zip(PROFILES, self.positions, strict=True)
            for node in range(len(positions))
        ]
        self.slots = [slot for name in PROFILES for slot in model.equations.quantities[name].slots]
        places = {(point.name, point.node): n for n, point in enumerate(self._points)}
        self.of_states = [places[symbol.name, symbol.node] for symbol in model.equations.states]

    def values(self, profiles: Mapping[str, Any]) -> np.ndarray:
        values = vector_from(profiles, self._equations, self._points)
        return np.where(np.abs(values) < INFINITE, values, np.nan)

    def sampled(self, functions: Functions) -> np.ndarray:
        return np.concatenate([functions(z)[state] for state, z in enumerate(self.z)], axis=-1)

    def integrals(self, functions: Functions) -> np.ndarray:
        """Times `values`, gives the integral of the functions times the profiles, summed over both states."""
        return self.sampled(functions) * self.weights
