"""The steady state near a guess, by Newton's method alone. Where that finds it, no NLP need be compiled."""

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.numeric import BufferedCall

_MOST_STEPS, _CONVERGED, _SINGULAR = 12, 1e-7, 1e-10  # the error after a step is about the square of its length


class _Balances:
    """In scaled variables, and with each row divided by its largest derivative."""

    def __init__(self, equations: Equations) -> None:
        symbols = [*equations.states, *equations.algebraics]
        self.scales, self.lower, self.upper = np.array([(s.scale, s.lower, s.upper) for s in symbols]).T
        x, z, known = equations.symbols
        unknowns = casadi.vertcat(x, z)
        rows = equations.symbolic([row.slot for row in (*equations.rates, *equations.residuals)])
        jacobian = casadi.jacobian(rows, unknowns)
        function = casadi.Function("balances", [unknowns, known], [rows, jacobian])
        self._call = BufferedCall(function, function.name_in(), function.name_out())
        self._rows, self._columns = (np.array(part, dtype=np.int32) for part in jacobian.sparsity().get_triplet())
        self._starts = np.array(jacobian.sparsity().colind(), dtype=np.int32)

    def step(self, point: np.ndarray, known: np.ndarray) -> np.ndarray | None:
        """Newton's, scaled. None where the equations do not determine one."""
        residuals, jacobian = self._call(point, known)
        jacobian *= self.scales[self._columns]
        sizes = np.zeros(len(point))
        np.maximum.at(sizes, self._rows, np.abs(jacobian))
        if not (np.isfinite(sizes).all() and sizes.all()):
            return None
        try:
            factors = splu(sparse.csc_matrix((jacobian / sizes[self._rows], self._rows, self._starts)))
        except RuntimeError:
            return None
        return factors.solve(-residuals / sizes) if np.abs(factors.U.diagonal()).min() > _SINGULAR else None


@np.errstate(all="ignore")
def nearby_steady_state(guess: State) -> State | None:
    """None unless each step is shorter than the last and keeps the bounds: a wandering search may end on any branch."""
    equations, point = guess.model.equations, np.append(guess.x, guess.z)
    if not point.size:
        return None
    balances, last_length = equations.cached(_Balances), np.inf
    for _ in range(_MOST_STEPS):
        step = balances.step(point, guess.known)
        if step is None or not (length := np.abs(step).max()) < last_length:
            return None
        point, last_length = point + step * balances.scales, length
        if np.any((point < balances.lower) | (point > balances.upper)):
            return None
        if length < _CONVERGED:
            return State(guess.model, point[: len(guess.x)], point[len(guess.x) :], guess.known)
    return None
