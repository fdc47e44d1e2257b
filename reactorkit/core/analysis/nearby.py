"""The steady state near a guess, by Newton's method alone. Its steps do not depend on any scale."""

from collections.abc import Callable, Mapping, Sequence

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reactorkit.core.model.equations import Equations
from reactorkit.core.model.scaling import TINY, Sizes, Unknowns
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.numeric import BufferedCall

_MOST_STEPS = 90  # each halves the distance to a double root at zero
_CONVERGED, _SINGULAR = 1e-8, 1e-11  # the error after a step is about the square of its length
_VANISHED = 1e-12  # of its first size


class _Balances:
    """The unknowns are the states, the algebraic variables and the `free` values that meet the `targets`."""

    def __init__(self, equations: Equations, targets: tuple[str, ...], free: tuple[int, ...]) -> None:
        symbols = [*equations.states, *equations.algebraics, *(equations.parameters[n] for n in free)]
        self.sizes, (self.lower, self.upper) = Sizes(symbols), np.array([(s.lower, s.upper) for s in symbols]).T
        x, z, known = equations.symbols
        slots = [*(row.slot for row in (*equations.rates, *equations.residuals)), *map(equations.scalar, targets)]
        rows = equations.symbolic(slots)
        jacobian = casadi.jacobian(rows, casadi.vertcat(x, z, *[known[n] for n in free]))
        function = casadi.Function("balances", [casadi.vertcat(x, z), known], [rows, jacobian])
        self._call = BufferedCall(function, function.name_in(), function.name_out())
        self._rows, self._columns = (np.array(part, dtype=np.int32) for part in jacobian.sparsity().get_triplet())
        self._starts = np.array(jacobian.sparsity().colind(), dtype=np.int32)

    def linearised(
        self, values: np.ndarray, known: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, Callable | None]:
        """The rows, and a function that divides by their Jacobian, unless that is singular."""
        rows, jacobian = self._call(values, known)
        jacobian *= sizes[self._columns]
        of_rows, of_columns = np.zeros((2, len(sizes)))
        np.maximum.at(of_rows, self._rows, np.abs(jacobian))
        jacobian /= of_rows[self._rows]
        np.maximum.at(of_columns, self._columns, np.abs(jacobian))
        if not (np.isfinite([rows, of_rows, of_columns]).all() and of_rows.all() and of_columns.all()):
            return rows, None
        try:
            factors = splu(sparse.csc_matrix((jacobian / of_columns[self._columns], self._rows, self._starts)))
        except RuntimeError:
            return rows, None
        if np.abs(factors.U.diagonal()).min() < _SINGULAR:
            return rows, None
        return rows, lambda vector: factors.solve(vector / of_rows) / of_columns * sizes


@np.errstate(all="ignore")
def nearby_steady_state(
    guess: State, targets: Mapping[str, float] | None = None, free: Sequence[str] = ()
) -> State | None:
    """None unless each step is shorter than the last and keeps the bounds: a wandering search may end on any branch.

    Each unknown converges to a share of its own size, or as far as the rounding of the equations' terms allows.
    """
    equations, targets, known = guess.model.equations, targets or {}, guess.known.copy()
    columns, count = [guess.model.known_index(name) for name in free], len(guess.x) + len(guess.z)
    point, wanted = np.concatenate([guess.x, guess.z, known[columns]]), np.append(np.zeros(count), [*targets.values()])
    if not point.size:
        return guess
    balances, last_length = equations.cached(_Balances, tuple(targets), tuple(columns)), np.inf
    first = sizes = np.where((sizes := balances.sizes.of(point)) > 0, sizes, balances.sizes.declared)
    scales = balances.sizes.scales(point)
    for number in range(_MOST_STEPS):
        rows, solve = balances.linearised(point[:count], known, sizes)
        if solve is None:
            return None
        step = solve(wanted - rows)
        moved = point + step
        sizes = np.maximum(balances.sizes.of(moved), _VANISHED * first)
        tolerance, length = _CONVERGED * sizes, np.abs(step / scales).max()
        if number > 1 and np.any(np.abs(step) > tolerance):
            terms = np.append(equations.cached(Unknowns).terms(point[:count], known), np.abs(wanted[count:]))
            signs = (-1.0) ** np.arange(len(terms))
            tolerance += 1e-14 * np.maximum(np.abs(solve(terms)), np.abs(solve(signs * terms)))
        point, slack = moved.clip(balances.lower, balances.upper), tolerance + 1e-3 * np.abs(step)
        known[columns] = point[count:]
        if np.any(np.abs(moved - point) > slack):
            return None
        if np.all(np.abs(step) <= tolerance):
            model = (
                guess.model.with_values(dict(zip(free, point[count:].tolist(), strict=True))) if free else guess.model
            )
            if guess.z.size:
                shares = np.abs(point / balances.sizes.declared)[:count]
                is_tiny = shares < TINY * min(shares.max(), 1.0)
                point[:count][equations.cached(Unknowns).zeros(point[:count], known, is_tiny)] = 0.0
            return State(model, point[: len(guess.x)], point[len(guess.x) : count], known)
        if not (length < last_length or length < 1e-13):
            return None
        last_length = length
    return None
