"""The Newton system with the states eliminated, for wide problems: many states, and few inputs or parameters."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from reactorkit.core.nlp.sqp.systems import STIFFNESS, Limits
from reactorkit.core.nlp.sqp.triangular import Ordering, TriangularLU


class CondensedSystem:
    """The model's `equations` determine the `states`, which leaves a small dense system in the free variables.

    Of those, the `acting` ones stand in the equations, and the `idle` ones, such as violations, do not.
    """

    def __init__(self, hessian: Any, jacobian: Any, equations: np.ndarray, states: np.ndarray, order: Ordering) -> None:
        self._limits, self._upper = Limits(jacobian), hessian.copy()
        self._equations, self._states = equations[order.rows], states[order.columns]
        free = np.setdiff1d(np.arange(jacobian.shape[1]), states)
        is_acting = jacobian[equations][:, free].getnnz(axis=0) > 0
        self._acting, self._idle = free[is_acting], free[~is_acting]
        self._basis = np.zeros((jacobian.shape[1], len(self._acting)))  # how everything follows each acting variable
        self._basis[self._acting] = np.eye(len(self._acting))
        numbered = jacobian.copy()
        numbered.data = np.arange(1.0, jacobian.nnz + 1)
        self._factors = TriangularLU(numbered[self._equations][:, self._states], order.cuts)

    def linearise(self, hessian: np.ndarray, jacobian: np.ndarray) -> bool:
        self._limits.set(jacobian)
        if not self._factors.factorise(jacobian):
            return False
        self._upper.data = hessian
        self._hessian = self._upper + sparse.triu(self._upper, 1).T
        effects = self._limits.jacobian[:, self._acting][self._equations]
        self._basis[self._states] = self._factors.solve_columns(-effects)
        return True

    def factorise(self, held: np.ndarray, damping: float) -> bool:
        if not held[self._equations].all():  # as in a horizon that has shrunk
            return False
        self._weights, jacobian = STIFFNESS * held, self._limits.jacobian
        self._weights[self._equations] = 0.0
        rows = jacobian[np.flatnonzero(self._weights[: jacobian.shape[0]])]
        self._stiff = self._hessian + STIFFNESS * (rows.T @ rows) + sparse.diags(self._weights[jacobian.shape[0] :])
        pulled = self._stiff @ self._basis
        coupling, among_idle = pulled[self._idle], self._stiff[:, self._idle][self._idle].toarray()
        reduced = np.block([[self._basis.T @ pulled, coupling.T], [coupling, among_idle]])
        try:
            self._cholesky = cho_factor(reduced + damping * np.eye(len(reduced)))
        except (LinAlgError, ValueError):
            return False
        return True

    def solve(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = np.zeros(len(gradient))
        step[self._states] = -self._factors.solve(gap[self._equations])
        gradient = gradient + self._limits.force(self._weights * gap)
        pull = gradient + self._stiff @ step
        moves = -cho_solve(self._cholesky, np.append(pull @ self._basis, pull[self._idle]), check_finite=False)
        step += self._basis @ moves[: len(self._acting)]
        step[self._idle] = moves[len(self._acting) :]
        change = self._weights * (self._limits.moved_by(step) + gap)
        change[self._equations] = -self._factors.solve_transposed((gradient + self._stiff @ step)[self._states])
        return step, change
