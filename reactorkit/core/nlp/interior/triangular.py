"""An LU factorisation of a block-triangular matrix, in pieces that each fit the processor's cache."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from reactorkit.utils.matching import row_of_each_column

_PIECE = 4000  # rows, to which whole blocks are gathered


class Ordering(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    cuts: list[int]  # between the pieces, with both ends


def block_triangular(square: Any) -> Ordering | None:
    """An order with nothing below the diagonal blocks, so that fill stays within each block's rows. None if singular.

    A block is an element in time, a run or, where all flows go one way, an element in space.
    """
    rows = row_of_each_column(square)
    if (rows < 0).any():
        return None
    matched = square[rows].tocsc()
    blocks = connected_components(matched, connection="strong")[1]  # numbered after those that they depend on
    entries = matched.tocoo()
    inside = blocks[entries.row] == blocks[entries.col]
    weights = np.where(entries.row == entries.col, float(entries.nnz), 1.0)
    stand_in = sparse.csc_matrix((weights[inside], (entries.row[inside], entries.col[inside])))
    columns = np.lexsort((splu(stand_in).perm_c, -blocks))
    cuts = [0]
    if (blocks[entries.row] >= blocks[entries.col]).all():  # SciPy does not promise that numbering
        for start in (np.flatnonzero(np.diff(blocks[columns])) + 1).tolist():
            if start - cuts[-1] >= _PIECE:
                cuts.append(start)
    return Ordering(rows[columns], columns, [*cuts, len(columns)])


class _Piece:
    """A square on the diagonal, with the rest of its rows and, transposed, the rest of its columns."""

    def __init__(self, numbered: Any, start: int, end: int) -> None:
        self.span = span = slice(start, end)
        self._square = numbered[span, span].tocsc().sorted_indices()
        self.after, self.before = numbered[span, end:].tocsr(), numbered[:start, span].T.tocsr()
        self._parts = [(part, part.data.astype(np.intp) - 1) for part in (self._square, self.after, self.before)]

    def factorise(self, nonzeros: np.ndarray) -> None:
        for part, entries in self._parts:
            part.data = nonzeros[entries]
        self.factors = splu(self._square, permc_spec="NATURAL", diag_pivot_thresh=0.1, relax=1, panel_size=4)


class TriangularLU:
    def __init__(self, numbered: Any, cuts: list[int]) -> None:
        """Each entry of `numbered` is its position among the nonzeros that `factorise` gets, counted from 1."""
        self._pieces = [_Piece(numbered, start, end) for start, end in pairwise(cuts)]

    def factorise(self, nonzeros: np.ndarray) -> bool:
        """False if they are singular."""
        try:
            for piece in self._pieces:
                piece.factorise(nonzeros)
        except RuntimeError:
            return False
        return True

    def solve(self, vector: np.ndarray) -> np.ndarray:
        found = vector.copy()
        for piece in reversed(self._pieces):
            found[piece.span] = piece.factors.solve(found[piece.span] - piece.after @ found[piece.span.stop :])
        return found

    def solve_transposed(self, vector: np.ndarray) -> np.ndarray:
        found = vector.copy()
        for piece in self._pieces:
            found[piece.span] = piece.factors.solve(found[piece.span] - piece.before @ found[: piece.span.start], "T")
        return found

    def solve_columns(self, matrix: Any) -> np.ndarray:
        """Skips those that do not reach a piece, as a move does not reach the time before it."""
        found = matrix.toarray(order="C")
        for piece in reversed(self._pieces):
            part = found[piece.span]
            part -= piece.after @ found[piece.span.stop :]
            if (reaching := np.flatnonzero(part.any(axis=0))).size:
                part[:, reaching] = piece.factors.solve(part[:, reaching])
        return found
