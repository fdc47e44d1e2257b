"""The Newton system with the states eliminated, for wide problems: many states, and few inputs or parameters."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from reactorkit.core.nlp.newton.systems import STIFFNESS, Limits


def block_triangular(square: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Orders of the rows and the columns in which the fill of an LU factorisation stays within each block's rows.

    A block is an element in time, a run or, where all flows go one way, an element in space. None if singular.
    """
    rows = maximum_bipartite_matching(square.tocsr(), perm_type="row")
    if (rows < 0).any():
        return None
    matched = square[rows].tocsc()
    blocks = connected_components(matched, connection="strong")[1]  # numbered after those that they depend on
    entries = matched.tocoo()
    inside = blocks[entries.row] == blocks[entries.col]
    weights = np.where(entries.row == entries.col, float(entries.nnz), 1.0)
    stand_in = sparse.csc_matrix((weights[inside], (entries.row[inside], entries.col[inside])))
    columns = np.lexsort((splu(stand_in).perm_c, -blocks))
    return rows[columns], columns


class CondensedSystem:
    """The model's `equations` determine the `states`, which leaves a small dense system in the free variables.

    Of those, the `acting` ones stand in the equations, and the `idle` ones, such as violations, do not.
    """

    def __init__(self, hessian: Any, jacobian: Any, equations: np.ndarray, states: np.ndarray) -> None:
        self._limits, self._upper = Limits(jacobian), hessian.copy()
        self._equations, self._states = equations, states
        free = np.setdiff1d(np.arange(jacobian.shape[1]), states)
        is_acting = jacobian[equations][:, free].getnnz(axis=0) > 0
        self._acting, self._idle = free[is_acting], free[~is_acting]
        numbered = jacobian.copy()
        numbered.data = np.arange(1.0, jacobian.nnz + 1)
        self._square = numbered[equations][:, states].tocsc().sorted_indices()
        self._square_entries = self._square.data.astype(np.intp) - 1

    def linearise(self, hessian: np.ndarray, jacobian: np.ndarray) -> bool:
        self._limits.set(jacobian)
        self._square.data, self._upper.data = jacobian[self._square_entries], hessian
        try:
            self._factors = splu(self._square, permc_spec="NATURAL", diag_pivot_thresh=0.1, relax=1, panel_size=4)
        except RuntimeError:
            return False
        self._hessian = self._upper + sparse.triu(self._upper, 1).T
        effects = self._limits.jacobian[:, self._acting][self._equations].toarray(order="F")
        self._basis = np.zeros((self._upper.shape[0], len(self._acting)))  # how everything follows each acting variable
        self._basis[self._states] = -self._factors.solve(effects)
        self._basis[self._acting] = np.eye(len(self._acting))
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

    def solve(self, slope: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = np.zeros(len(slope))
        step[self._states] = -self._factors.solve(gap[self._equations])
        slope = slope + self._limits.force(self._weights * gap)
        pull = slope + self._stiff @ step
        moves = -cho_solve(self._cholesky, np.append(pull @ self._basis, pull[self._idle]), check_finite=False)
        step += self._basis @ moves[: len(self._acting)]
        step[self._idle] = moves[len(self._acting) :]
        change = self._weights * (self._limits.moved_by(step) + gap)
        change[self._equations] = -self._factors.solve((slope + self._stiff @ step)[self._states], trans="T")
        return step, change
