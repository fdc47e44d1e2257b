"""A Luenberger observer that reads the outlet alone."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

from reactorkit.cases.delayed_recycle.modal.cost import require_unstable_modes
from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.core.results.state import State, declared_state
from reactorkit.core.simulation.dae import consistent
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.readings import Reading
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.errors import InputError, SolveWarning
from reactorkit.utils.validation import finite, of_type


class PointEstimate(State):
    """A `State` without standard deviations."""

    message = ""

    def with_std(self, names: Sequence[str]) -> dict[str, float]:
        return {key: value for name in names for key, value in ((name, self[name]), (f"{name}_std", math.nan))}


class OutletObserver:
    """A Luenberger observer: a copy of the discretised plant, started at zero, with the term `L(z) (y - its own y)`.

    Between two steps it takes `y` as linear in time, so step it often; `closed_loop` has `estimator_steps` for that.

    Args:
        modes: The modes to design on.
        poles: Where it moves the first eigenvalues. It leaves the others alone.

    Raises:
        InputError: The poles are unstable or unpaired, or too few for the unstable modes.
    """

    def __init__(self, modes: Modes, poles: Sequence[complex]) -> None:
        of_type("modes", modes, Modes, "Modes, such as rk.recycle.Modes(model)")
        of_type("poles", poles, Sequence | np.ndarray, "a list of numbers")
        wanted = np.array(poles, dtype=complex)
        moved = modes.eigenvalues[: len(wanted)]
        if not 1 <= len(wanted) <= len(modes.eigenvalues) or moved[-1].imag > 0:
            counts = [n + 1 for n, value in enumerate(modes.eigenvalues) if value.imag <= 0]
            raise InputError(f"The poles must replace whole pairs of the modes. Give as many as one of {counts}.")
        if not (wanted.real < 0).all() or not np.allclose(np.sort(wanted), np.sort(wanted.conj())):
            raise InputError(f"The poles must have negative real parts and come in conjugate pairs, unlike {poles}.")
        require_unstable_modes(modes, len(wanted), "the number of poles")
        gaps = moved[:, None] - moved + np.eye(len(moved))
        self.modal_gains = (moved[:, None] - wanted).prod(axis=1) / gaps.prod(axis=1)
        self.model, self._modes = modes.model, modes
        self.measured, self.shown_names = ["y"], ["y"]
        self.estimate: list[str] = []

        self._rest = consistent(declared_state(self.model.with_values(u=0)))
        jacobian = reduced_jacobian(self._rest, [self.model.equations.scalar("y")], ["u"])
        self.injection = modes.grid.sampled(self._profiles)[modes.grid.of_states]  # L at the model's states
        count = len(self.injection)
        self._rates = np.zeros((count + 3, count + 3))  # of the states, u, y and the slope of y
        self._rates[:count, : count + 1] = jacobian[:-1] - np.outer(self.injection, jacobian[-1])
        self._rates[:count, -2], self._rates[-2, -1] = self.injection, 1.0
        self._flows: dict[float, np.ndarray] = {}
        self.reset()

    def _profiles(self, z: np.ndarray) -> np.ndarray:
        return (self.modal_gains @ self._modes.eigenfunctions(z)[:, : len(self.modal_gains)]).real

    def gains(self, z: Any = None) -> pd.DataFrame:
        """Evaluates the observer gains.

        Args:
            z: By default 101 positions.

        Returns:
            The profiles `L1` and `L2`.
        """
        z = np.linspace(0, 1, 101) if z is None else np.atleast_1d(z)
        return pd.DataFrame(self._profiles(z).T, pd.Index(z, name="z"), ["L1", "L2"])

    def reset(self) -> None:
        """Forgets all earlier steps."""
        self._state, self._time, self._y = self._rest, math.nan, math.nan

    def step(self, measurements: Mapping[str, Any], time: float) -> PointEstimate:
        """Advances the estimate. Without a finite `y` of this time, the copy runs free.

        Args:
            measurements: `y`, and the `u` held since the last step.
            time: The present time.

        Returns:
            The estimate, without standard deviations.
        """
        if (length := finite("time", time) - self._time) < 0:
            raise InputError(f"The time {time:g} is before that of the last step, {self._time:g}. Call reset.")
        given: Any = measurements.get("y")
        listed, known, message = given if isinstance(given, list) else [given], self._state.known.copy(), ""
        readings = [entry if isinstance(entry, Reading) else Reading(entry, time) for entry in listed]
        y = next((r.value for r in readings if r.taken_at == time and r.value is not None), math.nan)
        if math.isinf(y) or any(reading.taken_at != time for reading in readings):
            message = "A reading of y that is late or infinite was left out. An EKF takes late ones."
            warnings.warn(message, SolveWarning, stacklevel=2)
        column, x = self.model.known_index("u"), self._state.x
        if (u := measurements.get("u")) is not None and math.isfinite(u):
            known[column] = u
        if length > 0 and math.isfinite(y):
            first = self._y if math.isfinite(self._y) else y
            x = self._flow(length) @ np.append(x, [known[column], first, (y - first) / length])
        elif length > 0:
            start = State(self.model, x, self._state.z, known)
            x = Stepper(self.model, 1e-8).advance(start, self._time, time).x
        self._state, self._time, self._y = consistent(State(self.model, x, self._state.z, known)), time, y
        estimate = PointEstimate(self.model, x, self._state.z, known)
        estimate.message = message
        return estimate

    def _flow(self, length: float) -> np.ndarray:
        if (key := float(f"{length:.9g}")) not in self._flows:
            self._flows = {key: expm(self._rates * key)[:-3]}
        return self._flows[key]
