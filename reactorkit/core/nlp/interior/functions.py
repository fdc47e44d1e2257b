"""An NLP's scaled values and derivatives, as programs that fill arrays in place."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from reactorkit.core.kernels.loop import Loop, copying, product
from reactorkit.core.kernels.program import program
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.derivatives import Shape, SymbolicRows, pattern


class _Sum:
    """Adds multiples of the entries of one array to those of another. The factors follow the scales."""

    def __init__(self, parts: Sequence[tuple[Any, Any, Any]]) -> None:
        """Each part has targets, sources and unscaled factors."""
        spread = [np.broadcast_arrays(*part) for part in parts]
        targets, sources, factors = (np.concatenate([[], *(part[n].ravel() for part in spread)]) for n in range(3))
        self.targets, self.sources, self._unscaled = targets.astype(int), sources.astype(int), factors
        self.factors = factors.copy()

    def loop(self, target: np.ndarray, source: np.ndarray) -> Loop:
        return product(target, self.targets if target.ndim else None, self.factors, source, self.sources)

    def scale(self, by_entry: Any) -> None:
        self.factors[:] = self._unscaled * by_entry


class Functions:
    """`evaluate` and `curve` take `x`, `data` and the `multipliers`. The `values` are those of the rows, and then `x`.

    `jacobian` and `hessian` are the nonzeros of their patterns. That of the Hessian is its upper triangle.
    """

    def __init__(self, nlp: CompiledNLP, is_native: bool) -> None:
        self._nlp, self.is_native = nlp, is_native
        self.rows, size = len(nlp.constraints), len(nlp.variables)
        self.jacobian_pattern = pattern(nlp.jacobian.sparsity_out(1))
        self.hessian_pattern = pattern(nlp.hessian.sparsity_out(0))
        self.x, self.data, self.cost = np.zeros(size), np.zeros(nlp.values.numel_in(1)), np.zeros(())
        self.values, self.multipliers = np.zeros(self.rows + size), np.zeros(self.rows + size)
        self.gradient, self.jacobian = np.zeros(size), np.zeros(self.jacobian_pattern.nnz)
        self.hessian = np.zeros(self.hessian_pattern.nnz)
        self.variables = slice(self.rows, None)  # among the values
        self._scales, self._unscaled, self._cost_scale = np.ones(size), np.zeros(size), np.ones(())
        self._hessian_scales = np.ones(len(self.hessian))
        self.evaluate = program(*self._first_order(), is_native=is_native)
        self.curve = program(*self._second_order(), is_native=is_native)
        self.rescale()

    def rescale(self) -> None:
        """Takes up the present scales of the NLP."""
        rows, columns, cost = self._nlp.row_scales, self._nlp.variable_scales, self._nlp.cost_scale
        jacobian, hessian = self.jacobian_pattern.tocoo(), self.hessian_pattern.tocoo()
        self._scales[:], self._cost_scale[()] = columns, cost
        self._hessian_scales[:] = columns[hessian.row] * columns[hessian.col]
        self._to_cost.scale(cost)
        self._to_gradient.scale(cost * columns[self._to_gradient.targets])
        self._to_values.scale(rows[self._to_values.targets])
        self._to_jacobian.scale((rows[jacobian.row] * columns[jacobian.col])[self._to_jacobian.targets])
        self._to_weights.scale(rows[self._to_weights.sources])

    def _arguments(self, each: Loop, shape: Shape) -> list[Any]:
        parts = (self._unscaled, shape.variables), (self.data, shape.data)
        return [casadi.vertcat(casadi.SX(0, 1), *[each[array, at] for at in list(table.T)]) for array, table in parts]

    def _first_order(self) -> list[Loop]:
        """All is linear in the `terms`: the variables, the data, a 1, and each nonlinear term with its gradient."""
        size, both = len(self.x), (self._nlp.cost_terms, self._nlp.row_terms)
        one = size + len(self.data)
        terms = np.zeros(one + 1 + sum(s.count + s.variables.size for rows in both for s in rows.shapes))
        each, unit = Loop(size), Loop(1)
        each[self._unscaled] = each[terms, slice(size)] = each[self.x] * each[self._scales]
        unit[terms, slice(one, one + 1)] = 1.0
        loops, taken = [each, copying(self.data, terms, slice(size, one)), unit], one + 1

        def sums(rows: SymbolicRows, entry: Any) -> tuple[_Sum, _Sum]:
            nonlocal taken
            linear, constant = rows.linear, rows.constant
            values = [(linear.row, linear.col, linear.data), (constant.row, size + constant.col, constant.data)]
            slopes = [(entry(linear.row, linear.col), one, linear.data)]
            for shape in rows.shapes:
                each, uses = Loop(shape.count), shape.uses
                for n, result in enumerate(shape.first_order(*self._arguments(each, shape)).nonzeros()):
                    each[terms, slice(taken, taken + shape.count)] = result
                    targets = entry(uses.row, shape.variables[uses.col, n - 1]) if n else uses.row
                    (slopes if n else values).append((targets, taken + uses.col, uses.data))
                    taken += shape.count
                loops.append(each)
            return _Sum(values), _Sum(slopes)

        self._to_cost, self._to_gradient = sums(both[0], lambda _, columns: columns)
        self._to_values, self._to_jacobian = sums(both[1], entry_finder(self.jacobian_pattern))
        own = Loop(size)
        own.add(self.values, own[self.x], self.variables)
        results = self.cost, self.gradient, self.values, self.jacobian
        totals = self._to_cost, self._to_gradient, self._to_values, self._to_jacobian
        return [*loops, *(total.loop(result, terms) for total, result in zip(totals, results, strict=True)), own]

    def _second_order(self) -> list[Loop]:
        """At the `x` of the last evaluation. A term weighs as much as the multipliers of all the rows that have it."""
        of_cost, of_rows = ([s for s in r.shapes if s.is_curved] for r in (self._nlp.cost_terms, self._nlp.row_terms))
        starts = np.cumsum([0, *(shape.count for shape in of_rows)]).tolist()
        weights, entry = np.zeros(starts[-1]), entry_finder(self.hessian_pattern)
        self._to_weights = _Sum(
            [(n + s.uses.col, s.uses.row, s.uses.data) for n, s in zip(starts, of_rows, strict=False)]
        )
        loops = [self._to_weights.loop(weights, self.multipliers)]
        for n, shape in enumerate([*of_rows, *of_cost]):
            each = Loop(shape.count)
            if n < len(of_rows):
                weight = each[weights, slice(starts[n], starts[n + 1])]
            else:
                weight = each[self._cost_scale] * each[np.bincount(shape.uses.col, shape.uses.data)]
            results = shape.second_order(*self._arguments(each, shape), weight).nonzeros()
            for result, targets in zip(results, entry(*shape.hessian_places()).T, strict=True):
                each.add(self.hessian, result, targets)
            loops.append(each)
        each = Loop(len(self.hessian))
        each[self.hessian] = each[self.hessian] * each[self._hessian_scales]
        return [*loops, each]


def entry_finder(matrix: Any) -> Any:
    """From rows and columns to positions among the nonzeros."""
    entries, height = matrix.tocoo(), max(matrix.shape[0], 1)
    keys = entries.col.astype(np.int64) * height + entries.row
    return lambda rows, columns: np.searchsorted(keys, columns.astype(np.int64) * height + rows)
