"""Builds sparse CasADi expressions for rows and their derivatives, one shape of term at a time."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from reactorkit.core.nlp.terms import DATUM, VARIABLE, Occurrences, Rows
from reactorkit.core.symbolic.operations import WITH_CASADI
from reactorkit.core.symbolic.tape import Tape


def pattern(sparsity: Any) -> Any:
    """A SciPy matrix of ones, whose `data` are in the order of CasADi's nonzeros."""
    return sparse.csc_matrix((np.ones(sparsity.nnz()), sparsity.row(), sparsity.colind()), shape=sparsity.shape)


def _matrix(entries: Sequence[tuple[int, int, float]], shape: tuple[int, int]) -> Any:
    table = np.fromiter(chain.from_iterable(entries), float).reshape(-1, 3)
    return sparse.coo_matrix((table[:, 2], (table[:, 0].astype(int), table[:, 1].astype(int))), shape=shape)


def _times(matrix: Any, vector: Any) -> Any:
    columns = sparse.csc_matrix(matrix)  # CasADi takes lists several times faster than a SciPy matrix
    sparsity = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.densify(casadi.mtimes(casadi.DM(sparsity, columns.data.tolist()), vector))


class SparseSum:
    """A sparse matrix whose entries are sums of multiples of the elements of CasADi vectors."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._parts: list[tuple[np.ndarray, ...]] = [(np.zeros(0, dtype=int),) * 4]
        self._vectors: list[Any] = [casadi.MX(0, 1)]

    def add(self, vector: Any, rows: Any, columns: Any, elements: Any, factors: Any) -> None:
        """Adds `factors * vector[elements]` to the entries at `rows`, `columns`."""
        offset = sum(earlier.numel() for earlier in self._vectors)
        arrays = np.broadcast_arrays(rows, columns, np.asarray(elements) + offset, factors)
        self._parts.append(tuple(array.ravel() for array in arrays))
        self._vectors.append(casadi.vec(vector))

    def scaled(self, row_scales: np.ndarray, column_scales: np.ndarray) -> Any:
        """The matrix, with each entry multiplied by the scales of its row and its column."""
        rows, columns, elements, factors = map(np.concatenate, zip(*self._parts, strict=True))
        height = max(self.shape[0], 1)
        entries, entry_of = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
        vector = casadi.vertcat(*self._vectors)
        factors = factors * row_scales[rows] * column_scales[columns]
        gather = sparse.coo_matrix((factors, (entry_of, elements)), shape=(len(entries), vector.numel()))
        column_starts = np.searchsorted(entries // height, np.arange(self.shape[1] + 1))
        sparsity = casadi.Sparsity(*self.shape, column_starts.tolist(), (entries % height).tolist())
        return casadi.MX(sparsity, _times(gather, vector)) if len(entries) else casadi.MX(sparsity)


class Shape:
    """One shape of term, differentiated once and mapped over its occurrences."""

    def __init__(self, steps: tuple, occurrences: Occurrences, row_count: int, x: Any, data: Any) -> None:
        self.count = len(occurrences.data)
        self.variables = np.array(occurrences.variables, dtype=int).reshape(self.count, -1)
        self.data = np.array(occurrences.data, dtype=int).reshape(self.count, -1)
        self.uses = _matrix(occurrences.uses, (row_count, self.count))

        self._own_x = casadi.SX.sym("x", self.variables.shape[1])
        self._own_data = casadi.SX.sym("data", self.data.shape[1])
        leaves = {
            (kind, position): symbols[position]
            for kind, symbols in ((VARIABLE, self._own_x), (DATUM, self._own_data))
            for position in range(symbols.numel())
        }
        self._term = casadi.SX(Tape(steps).replay([len(steps) - 1], leaves, WITH_CASADI)[0])
        self._weight, self._gradient, self._hessian = casadi.SX.sym("weight"), casadi.SX(0, 1), casadi.SX(0, 0)
        if self.variables.size:
            self._gradient = casadi.gradient(self._term, self._own_x)
            self._hessian = casadi.triu(casadi.hessian(self._weight * self._term, self._own_x)[0])
        self._arguments = [self._gather(x, self.variables), self._gather(data, self.data)]

    def _gather(self, vector: Any, positions: np.ndarray) -> Any:
        if positions.size == 0:
            return casadi.MX(0, self.count)
        return casadi.reshape(vector[positions.ravel().tolist()], positions.shape[1], self.count)

    def _function(self, result: Any, *weight: Any) -> Any:
        return casadi.Function("term", [self._own_x, self._own_data, *weight], [casadi.densify(result)], {"cse": True})

    @cached_property
    def first_order(self) -> Any:
        """From a term's variables and data to its value, followed by its gradient."""
        return self._function(casadi.vertcat(self._term, self._gradient))

    @cached_property
    def second_order(self) -> Any:
        """From those and a weight to the entries of the weighted Hessian, which belong at the `hessian_places`."""
        return self._function(casadi.vertcat(*self._hessian.nonzeros()), self._weight)

    @property
    def is_curved(self) -> bool:
        return self._hessian.nnz() > 0

    def hessian_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns in the upper triangle, by term and entry."""
        first, second = (self.variables[:, side] for side in self._hessian.sparsity().get_triplet())
        return np.minimum(first, second), np.maximum(first, second)

    def values(self) -> Any:
        return _times(self.uses, self._function(self._term).map(self.count)(*self._arguments).T)

    def add_jacobian(self, jacobian: SparseSum) -> None:
        width = self.variables.shape[1]
        if width:
            gradients = self._function(self._gradient).map(self.count)(*self._arguments)
            rows, terms, factors = (part[:, None] for part in (self.uses.row, self.uses.col, self.uses.data))
            elements = terms * width + np.arange(width)
            jacobian.add(gradients, rows, self.variables[self.uses.col], elements, factors)

    def add_hessian(self, hessian: SparseSum, multipliers: Any) -> None:
        if self.is_curved:
            entries = self.second_order.map(self.count)(*self._arguments, _times(self.uses.T, multipliers).T)
            rows, columns = self.hessian_places()
            hessian.add(entries, rows, columns, np.arange(rows.size).reshape(rows.shape), 1.0)


class SymbolicRows:
    """The values and derivatives of `rows` as functions of the variables `x` and the `data`."""

    def __init__(self, rows: Rows, x: Any, data: Any) -> None:
        self.shapes = [Shape(steps, where, rows.count, x, data) for steps, where in rows.shapes.items()]
        self.linear = linear = _matrix(rows.linear, (rows.count, x.numel()))
        self.constant = constant = _matrix(rows.constant, (rows.count, data.numel()))
        self.values = sum((s.values() for s in self.shapes), _times(linear, x) + _times(constant, data))
        self.jacobian = SparseSum(linear.shape)
        self.jacobian.add(casadi.MX(1), linear.row, linear.col, 0, linear.data)
        for shape in self.shapes:
            shape.add_jacobian(self.jacobian)

    def add_hessian(self, hessian: SparseSum, multipliers: Any) -> None:
        """Adds the upper triangle of the Hessian of `multipliers . rows`."""
        for shape in self.shapes:
            shape.add_hessian(hessian, multipliers)
