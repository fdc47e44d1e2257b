"""Finds a block's initial conditions."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.environ as pyo

from reactorkit.core.model.equations import Symbol
from reactorkit.core.model.slicing import Slice
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.operations import WITH_NUMPY
from reactorkit.core.symbolic.tape import LEAF
from reactorkit.errors import BlockError
from reactorkit.utils.labels import is_point, name_of


def initial_conditions(
    sliced: Slice, states: Sequence[Symbol], roles: Mapping[str, str]
) -> tuple[dict[str, int], list[str]]:
    """The slot of the initial value of each state that has one; and the values that the others overrule."""
    algebra, state_names = Algebra(sliced.tape), {symbol.name for symbol in states}
    start = {s.label: algebra.number(s.value) for s in states if sliced.at_start[s.label].fixed}
    fixed = {key: member for key, member in sliced.at_start.items() if roles.get(key) == "algebraic" and member.fixed}
    indirect, of_algebraics = list(fixed), {k: algebra.number(m.value) for k, m in fixed.items() if m.value is not None}
    for row in sliced.start_rows:
        keys = [k for k in sliced.tape.leaves([row.slot]) if _is_unknown(sliced, roles, k)]
        formula = algebra.solve_for(row.slot, keys[0], constant_factor=False) if len(keys) == 1 else None
        if len(keys) == 1 and roles.get(keys[0]) != "state":
            indirect += keys
            of_algebraics |= {} if formula is None else {keys[0]: formula}
        elif formula is None:
            raise BlockError(
                f"{row.label} holds at the first time only, but does not give one state its value. "
                "Write it as `state == value`, or index it by time if it always holds."
            )
        else:
            start[keys[0]] = formula

    start |= {key: start[other] for key, other in sliced.neighbours.items() if key not in start and other in start}
    of_algebraics = {key: slot for key, slot in of_algebraics.items() if key in roles and not is_point(key)}
    if of_algebraics and len(start) < len(states):
        implied = _implied(sliced, roles, start | of_algebraics)
        start |= {symbol.label: implied[symbol.label] for symbol in states if symbol.label in implied}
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
    given = {key: slot for key, slot in of_algebraics.items() if key in sliced.demoted}
    implied = _implied(sliced, roles, start) if given else {}
    return start, [key for key, slot in given.items() if key not in implied or _differ(sliced, slot, implied[key])]


def _is_unknown(sliced: Slice, roles: Mapping[str, str], key: str) -> bool:
    return roles.get(key) in ("state", "algebraic") or key in sliced.rates or key in sliced.dummies


def _implied(sliced: Slice, roles: Mapping[str, str], known: Mapping[str, int]) -> dict[str, int]:
    """With what follows from one equation after another, as a holdup does from a concentration."""
    tape, found = sliced.tape, dict(known)
    algebra, pending = Algebra(tape), {row.slot: tape.leaves([row.slot]) for row in sliced.rows}
    count = -1
    while count < (count := len(found)):
        for slot, leaves in list(pending.items()):
            if len(keys := [key for key in leaves if _is_unknown(sliced, roles, key) and key not in found]) > 1:
                continue
            del pending[slot]
            if keys and (formula := algebra.solve_for(slot, keys[0], constant_factor=False)) is not None:
                found[keys[0]] = algebra.copy(tape, formula, {k: found.get(k, tape.add(LEAF, k)) for k in leaves}, {})
    return found


def _differ(sliced: Slice, first: int, second: int) -> bool:
    members = {key: member for key, (_, member) in sliced.members.items()} | sliced.at_start
    leaves = {
        k: np.float64(pyo.value(members[k]) if k in members else 0.0) for k in sliced.tape.leaves([first, second])
    }
    given, implied = sliced.tape.replay([first, second], leaves, WITH_NUMPY)
    return not np.isclose(given, implied, rtol=1e-6, atol=0)
