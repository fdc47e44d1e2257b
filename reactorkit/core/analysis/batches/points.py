"""`Points`: a model's equations and some of its quantities, compiled once and evaluated at many points."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from reactorkit.core.model.domain import domain_of
from reactorkit.core.model.equations import Equations
from reactorkit.core.model.scaling import Sizes
from reactorkit.core.symbolic.guards import Guard, if_fractional, replay_guarded, through_zero
from reactorkit.core.symbolic.numeric import MappedCall
from reactorkit.core.symbolic.operations import WITH_CASADI
from reactorkit.core.transcription.depletion import LOGARITHM_WIDTH, POWER_WIDTH

_VANISHED = 1e-8  # of its declared scale, where the others have theirs


class _Product:
    """Multiplies matrices of one sparsity, given by their nonzeros, with dense ones."""

    def __init__(self, matrix: Any) -> None:
        rows, self._columns = (np.array(part, dtype=int) for part in matrix.sparsity().get_triplet())
        self._sum = sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), (matrix.size1(), len(rows)))

    def __call__(self, nonzeros: np.ndarray, dense: np.ndarray) -> np.ndarray:
        terms = nonzeros.T[:, :, None] * dense.transpose(1, 0, 2)[self._columns]
        shape = len(nonzeros), dense.shape[2]
        summed = self._sum @ terms.reshape(len(terms), shape[0] * shape[1])
        return summed.reshape(len(summed), *shape).transpose(1, 0, 2)


class Points:
    """The `values` of a point are its states and then its algebraics. Arrays have the points on their first axis.

    Derivatives are by the values, and by the parameters in the `columns`. Roots and logarithms pass through zero as
    they do in a Pyomo problem.
    """

    def __init__(self, equations: Equations, slots: tuple[int, ...], columns: tuple[int, ...]) -> None:
        symbols, (x, z, known) = [*equations.states, *equations.algebraics], equations.symbols
        self.equations, self.states, self.size, self.outputs = (
            equations,
            len(equations.states),
            len(symbols),
            len(slots),
        )
        self._sizes, self._domain = Sizes(symbols), domain_of(equations, slots)
        self.lower, self.upper = np.array([(s.lower, s.upper) for s in symbols]).reshape(-1, 2).T
        guards, values = self._domain.guards, casadi.vertcat(x, z)
        bases, moved = casadi.SX.sym("base", len(guards)), casadi.vertcat(casadi.SX(0, 1), *[known[n] for n in columns])

        def stand_in(guard: Guard, operands: list[Any]) -> Any:
            width = bases[guards.index(guard)] * (LOGARITHM_WIDTH if guard.is_logarithm else POWER_WIDTH)
            return if_fractional(guard, operands, through_zero(guard, operands, width, WITH_CASADI))

        roots = [*(row.slot for row in (*equations.rates, *equations.residuals)), *slots]
        if guards:
            found = replay_guarded(equations.tape, roots, equations.leaves, WITH_CASADI, {}, guards, stand_in)
        whole = casadi.densify(casadi.vertcat(*found)) if guards else equations.symbolic(roots)
        rows, outputs = casadi.vertsplit(whole, [0, self.size, len(roots)])
        jacobian, by_known = casadi.jacobian(rows, values), casadi.jacobian(rows, moved)
        gradients = casadi.jacobian(outputs, casadi.vertcat(values, moved))
        self.rows, self.columns = (np.array(part, dtype=int) for part in jacobian.sparsity().get_triplet())
        self._linearised, self._by_known, self._outputs = (
            MappedCall([values, known, bases], results)
            for results in ([rows, jacobian], [by_known], [outputs, gradients])
        )
        self._times_known, self._times_both = _Product(by_known), _Product(gradients)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Of each unknown at each point, or of its profile. Where it has vanished, what counts as zero."""
        sizes, declared = self._sizes.by_row(values), self._sizes.declared
        level = np.minimum((sizes / declared).max(axis=1, keepdims=True, initial=0.0), 1.0)
        return np.maximum(sizes, _VANISHED * declared * np.where(level > 0, level, 1.0))

    def given(self, known: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """The parameters of each point, with the sizes of what stands under roots at the `typical` values."""
        if not self._domain.guards:
            return known
        bases = self._domain.sizes(self._sizes.scales(typical), known[0])
        return np.hstack([known, np.tile(bases, (len(known), 1))])

    def linearised(self, values: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        """The rates and the residuals, and the nonzeros of their Jacobian, which are at `rows` and `columns`."""
        return self._linearised(np.hstack([values, given]))

    def changes(self, values: np.ndarray, given: np.ndarray, of_known: np.ndarray) -> np.ndarray:
        """Of the rates and the residuals, for each direction on the last axis in which the `columns` move."""
        return self._times_known(self._by_known(np.hstack([values, given]))[0], of_known)

    def quantities(
        self, values: np.ndarray, given: np.ndarray, of_values: np.ndarray, of_known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the `slots`, and their changes."""
        outputs, gradients = self._outputs(np.hstack([values, given]))
        return outputs, self._times_both(gradients, np.concatenate([of_values, of_known], axis=1))
