"""Scales for the rows and the cost of an NLP. IPOPT's tolerances are absolute, so its answers depend on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def largest_by_row(matrix: Any) -> np.ndarray:
    largest = np.zeros(matrix.size1())
    np.fmax.at(largest, np.array(matrix.row(), dtype=int), np.abs(matrix.nonzeros()))
    return largest


def row_scales(jacobian: Any, values: Any) -> np.ndarray:
    """One over each row's largest derivative. Where that may be mere rounding, the row's value counts too."""
    largest = largest_by_row(jacobian)
    largest = np.where(largest > 1e-8, largest, np.fmax(largest, np.abs(values.full().ravel())))
    return 1 / np.where(np.isfinite(largest) & (largest > 1e-100), largest, 1.0)


def mark_penalised(variable: Any) -> None:
    """For violations. Their penalty is seldom paid, so its curvature says nothing of the size of the cost."""
    variable._is_penalised = True


def ordinary(variables: Sequence[Any]) -> np.ndarray:
    return np.array([not hasattr(variable.parent_component(), "_is_penalised") for variable in variables], dtype=float)


def cost_scale(gradient: Any, hessian: Any) -> float:
    """A tiny cost would pass the tolerance at once, and rounding would keep a huge one from it.

    The curvature goes first, since the gradient may be that of a penalty which is never paid.
    """
    slope, curvature = (largest_by_row(matrix).max(initial=0.0) for matrix in (gradient, hessian))
    size = max(curvature, 1e-6 * slope) if curvature else slope
    return float(np.clip(size, 1.0, 1e4) / size) if 0 < size < np.inf else 1.0
