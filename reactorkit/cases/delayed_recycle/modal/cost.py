"""The quadratic cost of the reactor with delayed recycle, and its real modal form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.errors import InputError
from reactorkit.utils.validation import non_negative, positive

StateWeights = float | Callable[[np.ndarray], tuple[Any, Any]] | None


def weight_profiles(given: StateWeights, recycle: float, z: np.ndarray) -> np.ndarray:
    """By state and position. The default is the published one."""
    if given is None:
        pair: Any = recycle, 1 - (1 - recycle) * z
    else:
        pair = given(z) if callable(given) else [non_negative("state_weights", given)] * 2
    try:
        weights = np.array([np.broadcast_to(weight, z.shape) for weight in pair], dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if len(weights) != 2 or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("state_weights must give, for an array z, the two weights of x1 and x2; each zero or more.")
    return weights


@dataclass(frozen=True)
class ModalProblem:
    """`dr/dt = A r + b u` at the cost `r' M r + input_weight u²`. The real coordinates are `to_real @ c`."""

    to_real: np.ndarray
    A: np.ndarray
    b: np.ndarray
    M: np.ndarray
    input_weight: float

    @classmethod
    def of(cls, modes: Modes, state_weights: StateWeights, input_weight: float) -> "ModalProblem":
        eigenvalues, (z, weights) = modes.eigenvalues, modes.quadrature
        require_unstable_modes(modes, len(eigenvalues), "the number of modes")
        pair = np.array([[0.5, 0.5], [-0.5j, 0.5j]])  # the real and the imaginary part of the first
        to_real = block_diag(*(pair if value.imag else [[1]] for value in eigenvalues if value.imag >= 0))
        to_complex = np.linalg.inv(to_real)
        shapes = np.einsum("siz,ij->sjz", modes.eigenfunctions(z), to_complex).real
        weighted = weight_profiles(state_weights, modes.model.values["R"], z) * weights
        return cls(
            to_real,
            (to_real * eigenvalues @ to_complex).real,
            (to_real @ modes.input_gains).real[:, None],
            np.einsum("siz,sjz,sz->ij", shapes, shapes, weighted),
            positive("input_weight", input_weight),
        )


def require_unstable_modes(modes: Modes, used: int, argument: str) -> None:
    if used < modes.unstable:
        raise InputError(f"The plant has {modes.unstable} unstable modes, and {used} leave some out. Raise {argument}.")
