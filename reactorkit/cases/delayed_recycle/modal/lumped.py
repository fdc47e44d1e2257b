"""The discretised plant as matrices: it judges any linear law exactly, and gives the early-lumped one."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov

from reactorkit.cases.delayed_recycle.modal.cost import StateWeights, weight_profiles
from reactorkit.cases.delayed_recycle.modal.grid import Functions, ProfileGrid
from reactorkit.cases.delayed_recycle.modal.observer import OutletObserver
from reactorkit.controllers.interface import Move
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import declared_state
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.schedule import Steps


class LumpedPlant:
    """`dx/dt = A x + b u`, from the Pyomo block. A gain is a row that multiplies `x`, with `u = -gain @ x`."""

    def __init__(self, model: Model, state_weights: StateWeights = None, input_weight: float = 1.0) -> None:
        self.model, self.grid, self._input_weight = model, ProfileGrid(model), input_weight
        count, slots = len(model.equations.states), [model.equations.scalar("y"), *self.grid.slots]
        jacobian = reduced_jacobian(declared_state(model), slots, ["u"])
        self.A, self.b, self._outlet = jacobian[:count, :count], jacobian[:count, count], jacobian[count, :count]
        self._profiles = jacobian[count + 1 :, :count]  # u reaches only the inlet, which has no weight in an integral
        self._weights = self.grid.integrals(lambda z: weight_profiles(state_weights, model.values["R"], z))
        self._state_cost = self._profiles.T * self._weights @ self._profiles

    def gain_of(self, law: Any) -> np.ndarray:
        """Of a `ModalLQ`."""
        return self.gain_from(lambda z: law.gains(z).to_numpy().T)

    def gain_from(self, profiles: Functions) -> np.ndarray:
        return self.grid.integrals(profiles) @ self._profiles

    def sampled_growth(self, gain: np.ndarray, sample_time: float) -> float:
        """The largest factor by which a mode grows in one sample, with the input held."""
        held = expm(sample_time * np.block([[self.A, self.b[:, None]], [np.zeros(len(self.b) + 1)]]))
        return float(np.abs(np.linalg.eigvals(held[:-1, :-1] - np.outer(held[:-1, -1], gain))).max())

    def best_gain(self) -> np.ndarray:
        """Of the early-lumped regulator, which solves the Riccati equation of all these states."""
        cost = solve_continuous_are(self.A, self.b[:, None], self._state_cost, self._input_weight)
        return self.b @ cost / self._input_weight

    def eigenvalues(self, gain: np.ndarray | None = None) -> np.ndarray:
        """By falling real part."""
        values = np.linalg.eigvals(self.A if gain is None else self.A - np.outer(self.b, gain))
        return values[np.lexsort((-values.imag, -values.real))]

    def cost(self, gain: np.ndarray, x: np.ndarray, observer: OutletObserver | None = None) -> float:
        """From `x` to rest, by a Lyapunov equation. An observer must be on the same grid."""
        rates, of_states = self.A - np.outer(self.b, gain), self._state_cost
        if observer:  # the further states are its errors, which start out as x
            errors = self.A - np.outer(observer.injection, self._outlet)
            rates = np.block([[rates, np.outer(self.b, gain)], [np.zeros_like(errors), errors]])
            of_states, gain, x = np.pad(of_states, (0, len(x))), np.append(gain, -gain), np.append(x, x)
        if np.linalg.eigvals(rates).real.max() >= 0:
            return math.inf
        return float(x @ solve_continuous_lyapunov(rates.T, -of_states - self._input_weight * np.outer(gain, gain)) @ x)

    def norms(self, x: np.ndarray) -> np.ndarray:
        """The L2 norm of both profiles, for each row of states."""
        return np.sqrt((x @ self._profiles.T) ** 2 @ self.grid.weights)

    def cost_of(self, run: Trajectory) -> float:
        """Over a simulated trajectory."""
        of_states = run.values_of(self.grid.slots) ** 2 @ self._weights
        rates = (of_states[:-1] + of_states[1:]) / 2 + self._input_weight * run["u"].to_numpy()[:-1] ** 2
        return float(rates @ np.diff(run.times))


class EarlyLumpedLQ:
    """The regulator of a `LumpedPlant`, for a plant on the same grid."""

    def __init__(self, plant: LumpedPlant, sample_time: float) -> None:
        self.sample_time, self.gain, self._grid = sample_time, plant.best_gain(), plant.grid
        self.track: dict[str, Steps] = {"y": 0.0}

    def reset(self) -> None:
        """It remembers nothing."""

    def step(self, measurements: Mapping[str, Any], time: float | None = None) -> Move:
        return Move({"u": float(-self.gain @ self._grid.values(measurements)[self._grid.of_states])})
