"""`Repeated`: the sparse linear system of many like units, of which each may depend on the one before."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reactorkit.core.nlp.interior.triangular import block_triangular

_ROWS = 6000  # of one factorisation, whose factors should fit the processor's cache


class _Layout(NamedTuple):
    places: np.ndarray  # of the entries among the nonzeros; some share one
    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray


class Factors(NamedTuple):
    """Its right-hand sides are by unit and row. There may be several, on a third axis."""

    lu: Any
    weights: np.ndarray  # of the rows
    scales: np.ndarray  # of the columns
    order: tuple[np.ndarray, ...]  # of the rows and of the columns of a unit
    places: tuple[np.ndarray, ...]  # the inverses of those

    def __call__(self, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        if not right.size:
            return right
        before, after = (self.scales, 1 / self.weights) if transposed else (1 / self.weights, self.scales)
        ordered = right[::-1, self.order[transposed]].reshape(len(before), -1) * before[:, None]
        found = self.lu.solve(ordered, "T" if transposed else "N") * after[:, None]
        return found.reshape(right.shape)[::-1, self.places[not transposed]]


class Repeated:
    """A unit has `size` rows, and entries at `rows` and `columns`. A negative column is of the unit before."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self._size, self._rows, self._columns, own = size, rows, columns, columns >= 0
        order = block_triangular(sparse.csr_matrix((np.ones(own.sum()), (rows[own], columns[own])), (size, size)))
        self._order = order[:2] if order else (np.arange(size),) * 2
        self._places = tuple(map(np.argsort, self._order))
        self.most_units = max(1, _ROWS // size)
        self._layout = lru_cache(maxsize=16)(self._laid_out)

    def _laid_out(self, count: int) -> _Layout:
        """The last unit comes first, so that nothing lies below the diagonal blocks."""
        size, total = self._size, count * self._size
        firsts = size * np.arange(count - 1, -1, -1)[:, None]
        rows = firsts + self._places[0][self._rows]
        columns = firsts + size * (self._columns < 0) + self._places[1][self._columns]
        keys, places = np.unique(columns.ravel() * total + rows.ravel(), return_inverse=True)
        columns, rows = np.divmod(keys[keys < total * total], total)  # the first unit has none before it
        starts = np.searchsorted(columns, np.arange(total + 1))
        return _Layout(places, rows.astype(np.int32), starts.astype(np.int32), columns)

    def factorised(self, entries: np.ndarray, sizes: np.ndarray) -> Factors | None:
        """From the entries of each unit and the sizes of its unknowns. None if the system is singular."""
        layout, scales = self._layout(len(entries)), sizes[::-1, self._order[1]].ravel()
        data = np.bincount(layout.places, entries.ravel())[: len(layout.rows)] * scales[layout.columns]
        weights = np.bincount(layout.rows, np.abs(data), len(scales))
        if not np.all((weights > 0) & (weights < np.inf)):
            return None
        matrix = sparse.csc_matrix((data / weights[layout.rows], layout.rows, layout.starts), (len(scales),) * 2)
        try:
            factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1, relax=1, panel_size=4)
        except RuntimeError:
            return None
        return Factors(factors, weights, scales, self._order, self._places)
