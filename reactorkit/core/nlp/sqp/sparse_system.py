"""The Newton system as one sparse symmetric matrix, for narrow problems: few states, and any number of scenarios."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reactorkit.core.nlp.sqp.systems import STIFFNESS, Limits

_WITHOUT_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def product_count(jacobian: Any) -> int:
    """The number of products in J' J."""
    return int((jacobian.getnnz(axis=1).astype(np.int64) ** 2).sum())


class SparseSystem:
    """Eliminates the multipliers, which leaves `H + STIFFNESS C' C`. Its pattern and ordering are found once."""

    def __init__(self, hessian: Any, jacobian: Any) -> None:
        self._limits, size = Limits(jacobian), jacobian.shape[1]
        upper, entries, diagonal = hessian.tocoo(), jacobian.tocoo(), np.arange(size)
        self._mirrored = np.flatnonzero(upper.row != upper.col)
        by_row = sparse.csr_matrix(
            (np.ones(entries.nnz), (np.arange(entries.nnz), entries.row)), (entries.nnz, 1 + entries.shape[0])
        )
        pairs = (by_row @ by_row.T).tocoo()
        self._first, self._second = pairs.row.astype(np.intp), pairs.col.astype(np.intp)
        self._row_of_pair = entries.row[self._first].astype(np.intp)
        rows = np.concatenate([upper.row, upper.col[self._mirrored], entries.col[self._first], diagonal])
        columns = np.concatenate([upper.col, upper.row[self._mirrored], entries.col[self._second], diagonal])

        stand_in = sparse.csc_matrix((np.where(rows == columns, float(len(rows)), 1.0), (rows, columns)))
        self._position = splu(stand_in, permc_spec="MMD_AT_PLUS_A", **_WITHOUT_PIVOTING).perm_c.astype(np.intp)
        self._order = np.argsort(self._position)
        places, self._targets = np.unique(self._position[columns] * size + self._position[rows], return_inverse=True)
        self._matrix = sparse.csc_matrix((np.ones(len(places)), (places % size, places // size)), (size, size))

    def linearise(self, hessian: np.ndarray, jacobian: np.ndarray) -> bool:
        self._limits.set(jacobian)
        self._curvatures = np.concatenate([hessian, hessian[self._mirrored]])
        self._products = jacobian[self._first] * jacobian[self._second]
        return True

    def factorise(self, held: np.ndarray, damping: float) -> bool:
        self._weights = weights = STIFFNESS * held
        diagonal = weights[-len(self._order) :] + damping
        terms = np.concatenate([self._curvatures, self._products * weights[self._row_of_pair], diagonal])
        self._matrix.data = np.bincount(self._targets, terms)
        try:
            self._factors = splu(self._matrix, permc_spec="NATURAL", relax=1, panel_size=1, **_WITHOUT_PIVOTING)
        except RuntimeError:
            return False
        is_symmetric = np.array_equal(self._factors.perm_r, self._factors.perm_c)
        return is_symmetric and bool((self._factors.U.diagonal() > 0).all())

    def solve(self, gradient: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull = gradient + self._limits.force(self._weights * gap)
        step = -self._factors.solve(pull[self._order])[self._position]
        return step, self._weights * (self._limits.moved_by(step) + gap)
