"""The dominant eigenfunctions of the reactor with delayed recycle, and their adjoints."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import roots_legendre

from reactorkit.cases.delayed_recycle.modal.grid import ProfileGrid
from reactorkit.cases.delayed_recycle.modal.spectrum import Spectrum, damped_sinh_over
from reactorkit.core.analysis.initial import initial_state
from reactorkit.core.results.state import State
from reactorkit.errors import InputError
from reactorkit.models.delayed_recycle import DelayedRecycle

_WORST_PAIRING, _LARGEST_EXPONENT = 1e-6, 300


class Modes:
    """The dominant modes of a `DelayedRecycle`, whose coordinates obey `dc/dt = eigenvalues * c + input_gains * u`.

    Positions are those of the source: the recycle line flows from z = 1 to z = 0.

    Args:
        model: Its values set the modes, and its grid serves to project profiles on them.
        count: The number of modes.

    Raises:
        InputError: That number splits a conjugate pair, or is too large to resolve.
    """

    def __init__(self, model: DelayedRecycle, count: int = 7) -> None:
        self.model, self._spectrum = model, (spectrum := Spectrum(model))
        self.eigenvalues = spectrum.dominant(count)
        if self.eigenvalues[-1].imag > 0:
            raise InputError(f"{count} modes would split a conjugate pair. Take {count + 1}.")
        self.unstable = spectrum.count_right_of(1e-9)  # the number of such modes, among these or not
        if -self.eigenvalues[-1].real * spectrum.tau > _LARGEST_EXPONENT:
            raise InputError(f"The last of {count} modes is too quick to be followed along the line. Take fewer modes.")
        self._q = spectrum.wave_number(self.eigenvalues)[:, None]
        turns = spectrum.a + np.abs(self._q).max() + spectrum.tau * np.abs(self.eigenvalues).max() * (spectrum.R > 0)
        points, weights = roots_legendre(60 + int(2 * turns))
        self.quadrature = (points + 1) / 2, weights / 2
        self._norms = np.ones((count, 1))
        with np.errstate(all="ignore"):
            self._norms = 1 / np.diag(self._pairings())[:, None]
            self.biorthogonality_error = float(np.abs(self._pairings() - np.eye(count)).max())
        if not self.biorthogonality_error < _WORST_PAIRING:
            raise InputError(f"Rounding keeps {count} modes from being told apart at these values. Take fewer.")
        self.input_gains = spectrum.v * (1 - spectrum.R) * self.adjoints(np.zeros(1))[0, :, 0]
        self.grid = ProfileGrid(model)
        self._projection = self.grid.integrals(self.adjoints)

    def _wave(self, distance: np.ndarray) -> np.ndarray:
        q, a = self._q, self._spectrum.a
        return np.exp((q - a) * distance) * ((1 + np.exp(-2 * q * distance)) / 2 + a * damped_sinh_over(q, distance))

    def eigenfunctions(self, z: Any) -> np.ndarray:
        """Evaluates the eigenfunctions. Each is 1 at z = 1.

        Args:
            z: The positions.

        Returns:
            An array by state (x1, x2), mode and position.
        """
        distance = 1 - np.atleast_1d(z)
        return np.array([self._wave(distance), np.exp(-self._spectrum.tau * self.eigenvalues[:, None] * distance)])

    def adjoints(self, z: Any) -> np.ndarray:
        """Evaluates the adjoint eigenfunctions.

        The integral of one times an eigenfunction, without conjugation, is 1 for its own and else 0.

        Args:
            z: The positions.

        Returns:
            An array by state (x1, x2), mode and position.
        """
        z, s = np.atleast_1d(z), self._spectrum
        line = s.R * s.v * s.tau * np.exp(-s.tau * self.eigenvalues[:, None] * z * (s.R > 0))
        return self._norms * np.array([self._wave(z), line])

    def _pairings(self) -> np.ndarray:
        z, weights = self.quadrature
        states = slice(2 if self._spectrum.R else 1)  # without a recycle, the line acts on nothing
        return np.einsum("siz,sjz,z->ij", self.adjoints(z)[states], self.eigenfunctions(z)[states], weights)

    def coordinates(self, profiles: Mapping[str, Any]) -> np.ndarray:
        """Projects a state on the modes.

        Args:
            profiles: `x1` and `x2`, each as a number or a Series over position.

        Returns:
            The complex coordinate of each mode.
        """
        return self._projection @ self.grid.values(profiles)

    def least_input(self, profiles: Mapping[str, Any]) -> float:
        """Bounds the input that stabilisation needs.

        Args:
            profiles: `x1` and `x2`, each as a number or a Series over position.

        Returns:
            The size of input without which some unstable mode grows for ever.
        """
        return float(np.abs(self._balancing_inputs(self.coordinates(profiles))).max(initial=0.0))

    def _balancing_inputs(self, coordinates: np.ndarray) -> np.ndarray:
        unstable = self.eigenvalues.real > 0
        return -(self.eigenvalues.real * coordinates / self.input_gains)[unstable]

    def why_lost(self, profiles: Mapping[str, Any], bounds: tuple[float, float]) -> str:
        """Tests whether bounded inputs can bring a state to rest.

        Args:
            profiles: `x1` and `x2`, each as a number or a Series over position.
            bounds: The lowest and the highest input.

        Returns:
            Why they cannot; empty if no mode rules it out.
        """
        for eigenvalue, needed in zip(
            self.eigenvalues, self._balancing_inputs(self.coordinates(profiles)), strict=False
        ):
            if eigenvalue.imag == 0 and needed.real and not bounds[0] < needed.real < bounds[1]:
                need = f"u must go {'below' if needed.real < 0 else 'above'} {needed.real:.5g}"
            elif abs(needed) >= max(-bounds[0], bounds[1]):
                need = f"the size of u must pass {abs(needed):.5g}"
            else:
                continue
            mode = f"{eigenvalue:.4g}" if eigenvalue.imag else f"{eigenvalue.real:.4g}"
            return (
                f"No controller can stabilise this state with u from {bounds[0]:g} to {bounds[1]:g}: "
                f"to stop the mode with the eigenvalue {mode}, {need}."
            )
        return ""

    def start(self, x1: Any, x2: Any) -> State:
        """Makes a state of the model.

        Args:
            x1: The reactor's profile, as a number or a function of z.
            x2: That of the recycle line.

        Returns:
            The state.
        """
        profiles = {
            name: pd.Series(np.broadcast_to(function(z) if callable(function) else function, z.shape), positions)
            for name, function, z, positions in zip(
                ("x1", "x2"), (x1, x2), self.grid.z, self.grid.positions, strict=True
            )
        }
        return initial_state(self.model, profiles)

    def __repr__(self) -> str:
        return f"<Modes: {', '.join(f'{value:.5g}' for value in self.eigenvalues if value.imag >= 0)}>"
