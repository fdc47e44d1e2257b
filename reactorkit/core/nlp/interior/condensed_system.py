"""The Newton system with the states eliminated, for wide problems: many states, and few inputs or parameters."""

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from reactorkit.core.nlp.interior.functions import Functions
from reactorkit.core.nlp.interior.systems import System
from reactorkit.core.nlp.interior.triangular import Ordering, TriangularLU


class CondensedSystem(System):
    """The model's `equations` determine the `states`, which leaves a small dense system in the free variables.

    Of those, the `acting` ones stand in the equations, and the `idle` ones, such as violations, do not.
    """

    def __init__(self, functions: Functions, equations: np.ndarray, states: np.ndarray, order: Ordering) -> None:
        super().__init__(functions)
        jacobian, hessian = functions.jacobian_pattern, functions.hessian_pattern
        self._equations, self._states = equations[order.rows], states[order.columns]
        self._limits = np.setdiff1d(np.arange(jacobian.shape[0]), equations)
        free = np.setdiff1d(np.arange(jacobian.shape[1]), states)
        is_acting = jacobian[equations][:, free].getnnz(axis=0) > 0
        self._acting, self._idle = free[is_acting], free[~is_acting]
        self._basis = np.zeros((jacobian.shape[1], len(self._acting)))  # how everything follows each acting variable
        self._basis[self._acting] = np.eye(len(self._acting))

        # Slicing takes longer than the arithmetic, so each part notes once where its entries come from.
        numbered, upper = jacobian.copy(), hessian.copy()
        numbered.data, upper.data = np.arange(1.0, jacobian.nnz + 1), np.arange(1.0, hessian.nnz + 1)
        self._factors = TriangularLU(numbered[self._equations][:, self._states], order.cuts)
        self._jacobian, self._hessian = numbered.tocsr(), (upper + sparse.triu(upper, 1).T).tocsr()
        self._effects, self._rows = numbered[:, self._acting][self._equations], self._jacobian[self._limits]
        parts = [(part, functions.jacobian) for part in (self._jacobian, self._effects, self._rows)]
        parts.append((self._hessian, functions.hessian))
        self._parts = [(part, source, part.data.astype(np.intp) - 1) for part, source in parts]

    def linearise(self, is_equation: np.ndarray) -> bool:
        # A horizon that has shrunk lacks some of its equations.
        if not is_equation[self._equations].all() or not self._factors.factorise(self.functions.jacobian):
            return False
        for part, source, entries in self._parts:
            part.data = source[entries]
        self._basis[self._states] = self._factors.solve_columns(-self._effects)
        return True

    def factorise(self) -> bool:
        self._diagonal, self._stiff = self.weights[self.functions.variables] + self.damping, self._hessian
        if self._limits.size:
            self._stiff = self._hessian + self._rows.T @ sparse.diags(self.weights[self._limits]) @ self._rows
        pulled = self._stiff @ self._basis + self._diagonal[:, None] * self._basis
        reduced = self._basis.T @ pulled
        if self._idle.size:
            among_idle = self._stiff[:, self._idle][self._idle].toarray() + np.diag(self._diagonal[self._idle])
            reduced = np.block([[reduced, pulled[self._idle].T], [pulled[self._idle], among_idle]])
        try:
            self._cholesky = cho_factor(reduced)
        except (LinAlgError, ValueError):
            return False
        return True

    def solve(self) -> None:
        step, equations, variables = self.step, self._equations, self.functions.variables
        step[:] = 0.0
        step[self._states] = -self._factors.solve(self.push[equations] / self.weights[equations])
        gradient = self.gradient + self.push[variables] + self.push[self._limits] @ self._rows
        pull = gradient + self._stiff @ step + self._diagonal * step
        moves = -cho_solve(self._cholesky, np.append(pull @ self._basis, pull[self._idle]), check_finite=False)
        step += self._basis @ moves[: len(self._acting)]
        step[self._idle] = moves[len(self._acting) :]
        self.moved[: variables.start], self.moved[variables] = self._jacobian @ step, step
        self.change[:] = self.weights * self.moved + self.push
        pull = gradient + self._stiff @ step + self._diagonal * step
        self.change[equations] = -self._factors.solve_transposed(pull[self._states])
