"""What the two ways of solving a Newton system have in common.

With H the Hessian, and C the Jacobian above an identity for the bounds, the system is

    H step + C' change = -gradient
    C step - change / STIFFNESS = -gap    for each limit that is held; the others have no change

The small term in `change` lets held limits depend on each other, and vanishes as the steps converge. It also allows
a symmetric elimination without pivoting, whose pivots are all positive only if the step leads to a minimum.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

STIFFNESS = 1e8


class System(Protocol):
    def linearise(self, hessian: np.ndarray, jacobian: np.ndarray) -> bool:
        """Takes the nonzeros of the Hessian's upper triangle and of the Jacobian. False if they are singular."""

    def factorise(self, held: np.ndarray, damping: float) -> bool:
        """False unless H, with `damping` on its diagonal, curves upwards wherever the `held` limits leave room."""

    def solve(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step, and the change of the multipliers."""


def pattern(sparsity: Any) -> Any:
    """A SciPy matrix of ones, whose `data` are in the order of CasADi's nonzeros."""
    return sparse.csc_matrix((np.ones(sparsity.nnz()), sparsity.row(), sparsity.colind()), shape=sparsity.shape)


class Limits:
    """Products with C. Making a SciPy matrix takes longer than a small product, so the same one is filled again."""

    def __init__(self, jacobian_pattern: Any) -> None:
        self.jacobian = jacobian_pattern.copy()
        self._transposed, self._rows = self.jacobian.T, self.jacobian.shape[0]

    def set(self, nonzeros: np.ndarray) -> None:
        self.jacobian.data = self._transposed.data = nonzeros

    def moved_by(self, step: np.ndarray) -> np.ndarray:
        return np.concatenate([self.jacobian @ step, step])

    def force(self, multipliers: np.ndarray) -> np.ndarray:
        return self._transposed @ multipliers[: self._rows] + multipliers[self._rows :]
