"""The Newton system as one sparse symmetric matrix, for narrow problems: few states, and any number of scenarios."""

from typing import Any

import numpy as np
from scipy import sparse

from reactorkit.core.kernels.cholesky import Pattern, cholesky
from reactorkit.core.kernels.loop import Loop, product
from reactorkit.core.kernels.program import program
from reactorkit.core.nlp.interior.functions import Functions, entry_finder
from reactorkit.core.nlp.interior.systems import System


def product_count(jacobian: Any) -> int:
    """The number of products in J' J."""
    return int((jacobian.getnnz(axis=1).astype(np.int64) ** 2).sum())


def pattern_of(functions: Functions) -> Pattern:
    jacobian = functions.jacobian_pattern
    whole = functions.hessian_pattern + jacobian.T @ jacobian + sparse.eye(jacobian.shape[1])
    return Pattern(sparse.triu(whole, format="csc").sorted_indices())


class SparseSystem(System):
    """Factorises `H + C' weights C`."""

    def __init__(self, functions: Functions, pattern: Pattern) -> None:
        super().__init__(functions)
        f, size, entry = functions, len(functions.x), entry_finder(pattern.upper)
        self._factors = factors = cholesky(pattern, self.step, f.is_native)
        jacobian, hessian, columns = f.jacobian_pattern.tocoo(), f.hessian_pattern.tocoo(), np.arange(size)
        by_row = sparse.csr_matrix(
            (np.ones(jacobian.nnz), (np.arange(jacobian.nnz), jacobian.row)), (jacobian.nnz, f.rows + 1)
        )
        pairs = sparse.triu(by_row @ by_row.T)  # of entries in one row
        # The large weights would magnify any difference between the Jacobian of the factors and that of the products.
        weighted, kept = np.zeros(jacobian.nnz), np.zeros(jacobian.nnz)

        diagonal, curvature, weighing = Loop(size), Loop(hessian.nnz), Loop(jacobian.nnz)
        own = diagonal[self.weights, f.variables] + diagonal[self.damping]
        diagonal.add(factors.entries, own, factors.places[entry(columns, columns)])
        curvature.add(factors.entries, curvature[f.hessian], factors.places[entry(hessian.row, hessian.col)])
        weighing[kept] = weighing[f.jacobian]
        weighing[weighted] = weighing[f.jacobian] * weighing[self.weights, jacobian.row]
        places = factors.places[entry(jacobian.col[pairs.row], jacobian.col[pairs.col])]
        products = product(factors.entries, places, weighted, f.jacobian, pairs.col, pairs.row)
        self._assemble = program(weighing, diagonal, curvature, products, is_native=f.is_native)

        pull = Loop(size)
        pull[self.step] = pull[self.gradient] + pull[self.push, f.variables]
        forces = product(self.step, jacobian.col, kept, self.push, jacobian.row)
        self._before = program(pull, forces, is_native=f.is_native)

        turn, change = Loop(size), Loop(len(f.values))
        turn[self.step] = step = -turn[self.step]
        turn.add(self.moved, step, f.variables)
        moves = product(self.moved, jacobian.row, kept, self.step, jacobian.col)
        change[self.change] = change[self.weights] * change[self.moved] + change[self.push]
        self._after = program(turn, moves, change, is_native=f.is_native)

    def factorise(self) -> bool:
        self._assemble()
        return self._factors.factorise()

    def solve(self) -> None:
        self._before()
        self._factors.solve()
        self._after()
