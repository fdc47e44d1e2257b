"""LDL' factorisations of symmetric matrices of one sparsity, without pivoting.

The order is that of approximate minimum degree. On a horizon or a tree it eliminates stage by stage, as a Riccati
recursion does, so the work is linear in the nodes.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from reactorkit.core.kernels import jit
from reactorkit.core.kernels.machine import Native

_MOST_LISTED = 40_000_000  # updates, whose places take four bytes each
_AT_ONCE = 1_000_000
_BAND_WASTE = 6  # LAPACK is about so many times as quick for each update


class Pattern:
    """Of an upper triangle, with its whole diagonal and sorted indices."""

    def __init__(self, upper: Any) -> None:
        self.upper, self.size = upper.astype(float), upper.shape[0]
        entries = self.upper.tocoo()
        self.upper.data = np.where(entries.row == entries.col, float(self.size), 1.0)
        self.solver = qdldl.Solver(self.upper, upper=True)

    @cached_property
    def factors(self) -> tuple[Any, np.ndarray]:
        """The strictly lower factor, and the order."""
        lower, _, order = self.solver.factors()
        return lower, order

    @property
    def updates(self) -> int:
        """The multiplications of one factorisation."""
        counts = np.diff(self.factors[0].indptr).astype(np.int64)
        return int((counts * (counts + 1) // 2).sum())

    def reordered(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the nonzeros, in the lower triangle of the matrix in that order."""
        entries, rank = self.upper.tocoo(), np.argsort(order)
        return np.maximum(rank[entries.row], rank[entries.col]), np.minimum(rank[entries.row], rank[entries.col])

    def width(self, order: np.ndarray) -> int:
        """Of the band, with the diagonal."""
        return int(np.subtract(*self.reordered(order)).max()) + 1


class Cholesky:
    """The caller fills `entries`, at the `places` of the pattern's nonzeros. `solve` works in place, on `vector`."""

    def __init__(self, pattern: Pattern, vector: np.ndarray) -> None:
        self._pattern, self._vector = pattern, vector
        self.entries, self.places = pattern.upper.data, np.arange(pattern.upper.nnz)

    def factorise(self) -> bool:
        """Whether the matrix is positive definite."""
        self._pattern.solver.update(self._pattern.upper, upper=True)
        return bool(self._pattern.solver.factors()[1].min() > 0)

    def solve(self) -> None:
        self._vector[:] = self._pattern.solver.solve(self._vector)


class BandedCholesky(Cholesky):
    """For a single chain. It overwrites the `entries`, which are LAPACK's lower band."""

    def __init__(self, pattern: Pattern, vector: np.ndarray, order: np.ndarray) -> None:
        rows, columns = pattern.reordered(order)
        width, self._order, self._vector = pattern.width(order), order, vector
        self.entries, self.places = np.zeros(width * pattern.size), columns * width + rows - columns
        self._band = self.entries.reshape(pattern.size, width).T

    def factorise(self) -> bool:
        return not dpbtrf(self._band, lower=1, overwrite_ab=1)[1]

    def solve(self) -> None:
        self._vector[self._order] = dpbtrs(self._band, self._vector[self._order], lower=1, overwrite_b=1)[0]


class NativeCholesky(Cholesky):
    """Lists beforehand where each update goes. It overwrites the `entries`, which have room for the fill."""

    def __init__(self, pattern: Pattern, vector: np.ndarray) -> None:
        (lower, order), size = pattern.factors, pattern.size
        whole = sparse.csc_matrix((np.ones(lower.nnz), lower.indices, lower.indptr), lower.shape) + sparse.eye(size)
        whole = whole.tocsc().sorted_indices()  # each column begins with its pivot
        rows, starts = whole.indices.astype(np.int64), whole.indptr.astype(np.int64)
        columns = np.repeat(np.arange(size), np.diff(starts))
        keys, given = columns * size + rows, pattern.reordered(order)
        self.places = np.searchsorted(keys, given[1] * size + given[0])
        self.entries, self._is_definite = np.zeros(whole.nnz), np.zeros(1, dtype=np.int64)

        # Entry j of a column updates the column of its own row, in the rows of itself and of the entries below it.
        lengths = np.where(rows > columns, starts[columns + 1] - np.arange(whole.nnz), 0)
        ends = np.cumsum(lengths)
        targets = np.empty(ends[-1], dtype=np.int32)
        cuts = np.searchsorted(ends, np.arange(_AT_ONCE, ends[-1], _AT_ONCE))
        for part in filter(len, np.split(np.arange(whole.nnz), cuts)):
            own, span = np.repeat(part, lengths[part]), slice(ends[part[0]] - lengths[part[0]], ends[part[-1]])
            below = own + np.arange(span.start, span.stop) - (ends - lengths)[own]
            targets[span] = np.searchsorted(keys, rows[own] * size + rows[below])

        def native(source: str, *arrays: np.ndarray) -> Native:
            return Native([(jit.address_of(source, lambda: source), size, [self.entries, starts, *arrays])])

        self._factorise = native(_FACTORISE, targets, self._is_definite)
        self._solve = native(_SOLVE, order[rows].astype(np.int32), vector)

    def factorise(self) -> bool:
        self._factorise.run()
        return bool(self._is_definite[0])

    def solve(self) -> None:
        self._solve.run()


def cholesky(pattern: Pattern, vector: np.ndarray, is_native: bool) -> Cholesky:
    if is_native and pattern.updates <= _MOST_LISTED:
        return NativeCholesky(pattern, vector)
    order = min(_chain_orders(pattern.upper), key=pattern.width)
    if pattern.size * pattern.width(order) ** 2 / 2 <= _BAND_WASTE * pattern.updates:
        return BandedCholesky(pattern, vector, order)
    return Cholesky(pattern, vector)


def _chain_orders(upper: Any) -> Iterator[np.ndarray]:
    """SciPy's Cuthill-McKee order may begin in the middle of a chain, which doubles the band, but it finds an end."""
    yield (order := reverse_cuthill_mckee(upper).astype(np.intp))
    for _ in range(2):
        order = breadth_first_order(upper, order[0], directed=False, return_predecessors=False)[::-1].astype(np.intp)
        if len(order) == upper.shape[0]:
            yield order


def _routine(arrays: str, body: str) -> str:
    """Names the arrays, and writes out `%x = get TYPE %array INDEX`, which also leaves the address in `%x.at`."""
    lines = ["define void @NAME(i64 %size, ptr %arrays) {", "entry:"]
    loads = [f"%{name} = get ptr %arrays {n}" for n, name in enumerate(arrays.split())]
    for line in (*loads, *body.splitlines()):
        match line.split():
            case [name, "=", "get", kind, array, index]:
                lines += [f"{name}.at = getelementptr {kind}, ptr {array}, i64 {index}"]
                lines += [f"{name} = load {kind}, ptr {name}.at"]
            case _:
                lines.append(line)
    return "\n".join([*lines, "}"])


# For each column: stop unless its pivot is positive, and store the inverse. For each entry j below the pivot, subtract
# entry j over the pivot, times each entry i from j on, from the next target. Then divide entry j by the pivot.
_FACTORISE = _routine(
    "entries starts targets verdict",
    """
  store i64 0, ptr %verdict
  br label %column
column:
  %c = phi i64 [0, %entry], [%c1, %done]
  %t0 = phi i64 [0, %entry], [%t3, %done]
  %c1 = add i64 %c, 1
  %begin = get i64 %starts %c
  %end = get i64 %starts %c1
  %pivot = get double %entries %begin
  %inverse = fdiv double 1.0, %pivot
  store double %inverse, ptr %pivot.at
  %first = add i64 %begin, 1
  %is_positive = fcmp ogt double %pivot, 0.0
  br i1 %is_positive, label %outer, label %stop
outer:
  %j = phi i64 [%first, %column], [%j1, %scale]
  %t3 = phi i64 [%t0, %column], [%t2, %scale]
  %has_entry = icmp slt i64 %j, %end
  br i1 %has_entry, label %prepare, label %done
prepare:
  %own = get double %entries %j
  %factor = fmul double %own, %inverse
  br label %inner
inner:
  %i = phi i64 [%j, %prepare], [%i1, %inner]
  %t1 = phi i64 [%t3, %prepare], [%t2, %inner]
  %below = get double %entries %i
  %short = get i32 %targets %t1
  %target = zext i32 %short to i64
  %old = get double %entries %target
  %change = fmul double %below, %factor
  %new = fsub double %old, %change
  store double %new, ptr %old.at
  %i1 = add i64 %i, 1
  %t2 = add i64 %t1, 1
  %has_more = icmp slt i64 %i1, %end
  br i1 %has_more, label %inner, label %scale
scale:
  store double %factor, ptr %own.at
  %j1 = add i64 %j, 1
  br label %outer
done:
  %has_column = icmp slt i64 %c1, %size
  br i1 %has_column, label %column, label %definite
definite:
  store i64 1, ptr %verdict
  br label %stop
stop:
  ret void
""",
)
# Forwards by columns, dividing by the pivots, and then backwards by rows. `rows` are in the order of the vector.
_SOLVE = _routine(
    "entries starts rows vector",
    """
  br label %forward
forward:
  %c = phi i64 [0, %entry], [%c1, %advanced]
  %c1 = add i64 %c, 1
  %begin = get i64 %starts %c
  %end = get i64 %starts %c1
  %own32 = get i32 %rows %begin
  %own = zext i32 %own32 to i64
  %value = get double %vector %own
  %inverse = get double %entries %begin
  %divided = fmul double %value, %inverse
  store double %divided, ptr %value.at
  %first = add i64 %begin, 1
  %has_entry = icmp slt i64 %first, %end
  br i1 %has_entry, label %spread, label %advanced
spread:
  %j = phi i64 [%first, %forward], [%j1, %spread]
  %row32 = get i32 %rows %j
  %row = zext i32 %row32 to i64
  %factor = get double %entries %j
  %old = get double %vector %row
  %change = fmul double %factor, %value
  %new = fsub double %old, %change
  store double %new, ptr %old.at
  %j1 = add i64 %j, 1
  %has_more = icmp slt i64 %j1, %end
  br i1 %has_more, label %spread, label %advanced
advanced:
  %has_column = icmp slt i64 %c1, %size
  br i1 %has_column, label %forward, label %backward
backward:
  %b1 = phi i64 [%size, %advanced], [%b, %finish]
  %b = sub i64 %b1, 1
  %top = get i64 %starts %b
  %bottom = get i64 %starts %b1
  %this32 = get i32 %rows %top
  %this = zext i32 %this32 to i64
  %start = get double %vector %this
  %last = sub i64 %bottom, 1
  %has_term = icmp sgt i64 %last, %top
  br i1 %has_term, label %gather, label %finish
gather:
  %k = phi i64 [%last, %backward], [%k1, %gather]
  %before = phi double [%start, %backward], [%after, %gather]
  %other32 = get i32 %rows %k
  %other = zext i32 %other32 to i64
  %weight = get double %entries %k
  %known = get double %vector %other
  %term = fmul double %weight, %known
  %after = fsub double %before, %term
  %k1 = sub i64 %k, 1
  %has_another = icmp sgt i64 %k1, %top
  br i1 %has_another, label %gather, label %finish
finish:
  %result = phi double [%start, %backward], [%after, %gather]
  store double %result, ptr %start.at
  %has_row = icmp sgt i64 %b, 0
  br i1 %has_row, label %backward, label %stop
stop:
  ret void
""",
)
