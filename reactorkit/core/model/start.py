"""Finds a block's initial conditions."""

from collections.abc import Mapping, Sequence

import pyomo.environ as pyo

from reactorkit.core.model.equations import Symbol
from reactorkit.core.model.slicing import Slice
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.errors import BlockError
from reactorkit.utils.labels import is_point, name_of


def initial_conditions(sliced: Slice, states: Sequence[Symbol], roles: Mapping[str, str]) -> dict[str, int]:
    """The slot of the initial value of each state that has one."""
    algebra, state_names = Algebra(sliced.tape), {symbol.name for symbol in states}
    start = {s.label: algebra.number(s.value) for s in states if sliced.at_start[s.label].fixed}
    indirect = [key for key, member in sliced.at_start.items() if roles.get(key) == "algebraic" and member.fixed]
    for row in sliced.start_rows:
        keys = [k for k in sliced.tape.leaves([row.slot]) if roles.get(k, "state") in ("state", "algebraic")]
        if len(keys) == 1 and roles.get(keys[0]) != "state":
            indirect += keys
            continue
        formula = algebra.solve_for(row.slot, keys[0], constant_factor=False) if len(keys) == 1 else None
        if formula is None:
            raise BlockError(
                f"{row.label} holds at the first time only, but does not give one state its value. "
                "Write it as `state == value`, or index it by time if it always holds."
            )
        start[keys[0]] = formula

    start |= {key: start[other] for key, other in sliced.neighbours.items() if key not in start and other in start}
    # Derivatives fixed at zero ask for the steady state, which is the start of a model without initial conditions.
    indirect += [key for key, slope in sliced.fixed_rates.items() if start or pyo.value(slope) != 0]
    for key in indirect if len(start) < len(states) else ():
        if name_of(key) not in state_names:  # a boundary value follows from its own equation
            raise BlockError(
                f"{key} has an initial condition, but is no state. Give each state one or, to start from "
                "the steady state, none."
            )
    started = {symbol.name for symbol in states if symbol.label in start}
    started |= {name_of(key) for key in indirect if is_point(key)}
    for symbol in states:
        if symbol.name in started and symbol.label not in start:
            raise BlockError(
                f"{symbol.label} has no initial condition, though other positions have. Fixing reaches only "
                "the points that exist before discretising; use a Constraint indexed by position."
            )
    return start
