"""A model's Jacobians, compiled once, with the algebraic variables eliminated."""

from collections.abc import Sequence

import casadi
import numpy as np

from reactorkit.core.results.state import State
from reactorkit.core.symbolic.numeric import NumericFunction
from reactorkit.errors import SolveError


def reduced_jacobian(state: State, slots: Sequence[int], parameters: Sequence[str]) -> np.ndarray:
    """Rows for the rates and then `slots`; columns for the states and then `parameters`. `state` must be consistent."""
    model, equations = state.model, state.model.equations
    key = reduced_jacobian, tuple(slots), tuple(parameters)
    if key not in equations.compiled:
        x, z, known = equations.symbols
        rows = equations.symbolic([*(row.slot for row in (*equations.residuals, *equations.rates)), *slots])
        moved = casadi.vertcat(z, x, *[known[model.known_index(name)] for name in parameters])
        equations.compiled[key] = NumericFunction([x, z, known], casadi.jacobian(rows, moved))
    full, n = equations.compiled[key](state.x, state.z, state.known), len(state.z)
    if not n:
        return full
    try:
        return full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])
    except np.linalg.LinAlgError:
        raise SolveError("The algebraic equations are singular at this state, so it has no derivatives.") from None
