"""Splits a model's rates into `P(x) theta + Q(x) + g(x) u`, and refuses a model that has no such form."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, listed

_GAUSS_POINTS = 5


class Regressor:
    """`theta` are the `parameters`, and `u` the `inputs`. All other values come from the vector `known`."""

    def __init__(self, model: Model, parameters: Sequence[str], inputs: Sequence[str]) -> None:
        equations = model.equations
        if equations.algebraics:
            names = listed(list(dict.fromkeys(symbol.name for symbol in equations.algebraics)))
            raise InputError(f"Adaptive control needs explicit rates, but {names} is implicit. Write it as a formula.")
        x, _, known = equations.symbols
        rates = equations.symbolic([row.slot for row in equations.rates])
        symbols = {name: known[model.known_index(name)] for name in (*parameters, *inputs)}
        derivatives = {name: casadi.jacobian(rates, symbol) for name, symbol in symbols.items()}
        for name, derivative in derivatives.items():
            if not derivative.nnz():
                raise InputError(f"{name} is in no balance. Leave it out.")
            if others := [other for other, symbol in symbols.items() if casadi.depends_on(derivative, symbol)]:
                row = next(n for n in range(x.numel()) if casadi.depends_on(derivative[n], symbols[others[0]]))
                how = "does not enter linearly" if others[0] == name else f"is multiplied by {others[0]}"
                remedy = "Make the whole coefficient a parameter, or estimate it with an EKF or an MHE."
                raise InputError(
                    f"{name} {how} in the balance of {equations.states[row].label}, so the adaptive law does not "
                    f"hold. {remedy if name in parameters else 'Use an MPC.'}"
                )
        both = casadi.vertcat(*symbols.values())
        rest = casadi.substitute(rates, both, casadi.SX.zeros(both.numel()))
        p, g = (casadi.horzcat(*(derivatives[name] for name in names)) for names in (parameters, inputs))
        self._parts = casadi.Function("parts", [x, known], [p, rest, g])
        theta = casadi.SX.sym("theta", len(parameters))
        self._damping = casadi.Function("damping", [x, theta, known], [_damping(p @ theta + rest, x)])

    def parts(self, x: Any, known: Any) -> tuple[Any, Any, Any]:
        """`P`, `Q` and `g`."""
        return self._parts(x, known)

    def damping(self, x: Any, theta: Any, known: Any) -> Any:
        """The diagonal of `R` in `P theta + Q = -R x + a remainder`, in which no rate depends on its own state."""
        return self._damping(x, theta, known)


def _damping(drift: Any, x: Any) -> Any:
    """The mean slope between zero and each state. The quotient of differences would be 0/0 at zero."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    entries = []
    for rate, state in zip(casadi.vertsplit(drift), casadi.vertsplit(x), strict=True):
        derivative = casadi.jacobian(rate, state)
        at_nodes = [casadi.substitute(derivative, state, state * (1 + node) / 2) for node in nodes.tolist()]
        entries.append(-sum(weight / 2 * value for weight, value in zip(weights.tolist(), at_nodes, strict=True)))
    return casadi.vertcat(*entries)
