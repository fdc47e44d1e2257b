"""Checks a declared Arrhenius pair against the equations, since a wrong one would give a wrong rate constant."""

from collections.abc import Collection

import casadi
import numpy as np

from reactorkit.core.results.state import State
from reactorkit.errors import InputError

_COLDEST, _HOTTEST = 1 / 3, 1.8  # the temperature in the equations over the reference; a run may start cold


def check_pairs(state: State, estimated: Collection[str]) -> None:
    """Where a pair acts alone, an equation's derivative by ln(factor) is -R T times its derivative by the energy."""
    model, equations = state.model, state.model.equations
    pairs = {name: p for name, p in model.arrhenius.items() if p.factor in estimated and p.energy in estimated}
    if not pairs:
        return
    rows = equations.symbolic([row.slot for row in (*equations.rates, *equations.residuals)])
    function = casadi.Function("jacobian", equations.symbols, [casadi.jacobian(rows, equations.symbols[2])])
    x = np.where(state.x, state.x, [0.1 * symbol.scale for symbol in equations.states])  # so that every rate acts
    jacobian = function(x, state.z, state.known).sparse().toarray()
    for name, pair in pairs.items():
        factors = [model.known_index(other.factor) for other in model.arrhenius.values() if other.energy == pair.energy]
        by_factor = jacobian[:, factors] @ state.known[factors]
        acts = np.isfinite(by_factor) & (by_factor != 0)
        with np.errstate(all="ignore"):
            implied = -by_factor[acts] / jacobian[acts, model.known_index(pair.energy)]
            ratios = implied / (pair.gas_constant * pair.reference)
        if not acts.any() or np.any((ratios > _COLDEST) & (ratios < _HOTTEST)):
            continue
        form = f"{pair.factor} * exp(-{pair.energy} / (R T))"
        if not np.all(np.isfinite(implied) & (implied > 0)):
            raise InputError(f"The equations do not hold {form}. Correct or remove the Arrhenius pair {name!r}.")
        raise InputError(
            f"In {form} the equations have R T = {np.median(implied):.4g}, but the Arrhenius pair {name!r} has "
            f"{pair.gas_constant:g} * {pair.reference:g}. Give its reference in K, near the reactor's temperature, "
            "and its gas_constant in the energy's unit: 8.314 for J/mol, 0.008314 for kJ/mol, 1 for E/R."
        )
