"""Lowers the index of a DAE by one, by the method of dummy derivatives (Mattsson and Söderlind, 1993).

The equations that tie states together are differentiated in time. For each tie one state becomes algebraic, and its
derivative an unknown of its own. The ties themselves stay, so that the solution cannot drift from them.
"""

import copy
from collections import Counter
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from reactorkit.core.model.recording import rate_of
from reactorkit.core.model.slicing import Row, Slice
from reactorkit.core.model.structure import Incidence
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.operations import WITH_NUMPY
from reactorkit.core.symbolic.pieces import PIECE
from reactorkit.core.symbolic.tape import LEAF
from reactorkit.errors import listed
from reactorkit.utils.labels import is_point, name_of

_MOST_TIES = 500  # their Jacobian is dense


def with_lower_index(sliced: Slice, incidence: Incidence, roles: Mapping[str, str]) -> Slice | None:
    """None if that would need the derivative of an input or of a step, or if a boundary condition is at fault."""
    tape, labels = sliced.tape, {row.label for row in sliced.rows}
    ties = [row for row in incidence.ties() if rate_of(row.label) not in labels]
    leaves = tape.leaves([row.slot for row in ties])
    varying = tape.leaves([sliced.varying[key] for key in leaves if key in sliced.varying])
    if not 0 < len(ties) <= _MOST_TIES or PIECE in (*leaves, *varying) or any(roles.get(k) == "input" for k in leaves):
        return None
    if any(map(is_point, leaves)) and max(Counter(name_of(row.label) for row in ties).values()) < 3:
        return None
    moving = [key for key in leaves if key in incidence.unknowns or key in incidence.states.values()]
    unknowns = [key for key in moving if rate_of(key) not in incidence.unknowns]
    states = [key for key in incidence.states_in(ties) if rate_of(key) not in leaves]
    if not states or (demoted := _dependent_states(sliced, ties, unknowns, states)) is None:
        return None

    algebra, changed = Algebra(tape), copy.copy(sliced)
    given = [key for key in leaves if roles.get(key) in ("disturbance", "parameter")]

    def of_leaf(key: str) -> int:
        if key in sliced.varying:
            return algebra.derivative(sliced.varying[key], of_leaf)
        return tape.add(LEAF, rate_of(key)) if key in moving else algebra.number(key == TIME)

    changed.rows = sliced.rows + [Row(algebra.derivative(row.slot, of_leaf), rate_of(row.label)) for row in ties]
    changed.dummies = sliced.dummies + [rate_of(key) for key in (*unknowns, *demoted)]
    changed.rates = {rate: state for rate, state in sliced.rates.items() if rate not in changed.dummies}
    changed.constant = list(dict.fromkeys([*sliced.constant, *given]))
    changed.demoted, changed.tied = sliced.demoted + demoted, list(dict.fromkeys([*sliced.tied, *states]))
    verb = "were" if ties[1:] else "was"
    note = f"To lower the index, {listed([row.label for row in ties], 4)} {verb} differentiated in "
    note += f"time. That makes {listed(demoted, 4)} algebraic, and no state."
    changed.notes = [*sliced.notes, note + f" {listed(given, 4)} must be constant within a run." * bool(given)]
    return changed


def _dependent_states(sliced: Slice, ties: list[Row], unknowns: list[str], states: list[str]) -> list[str] | None:
    """Those that the ties determine best. One without an initial condition goes first."""
    tape, random = sliced.tape, np.random.default_rng(0)
    slots = [row.slot for row in ties]
    point = {key: sliced.recorder.sizes.get(key, 1.0) * random.uniform(0.9, 1.1) for key in tape.leaves(slots)}
    steps, columns = np.eye(len(unknowns) + len(states)), {key: n for n, key in enumerate([*unknowns, *states])}
    moved = {
        key: value * (1 + 1e-20j * steps[columns[key]]) if key in columns else value for key, value in point.items()
    }
    with np.errstate(all="ignore"):  # a complex step gives each derivative exactly
        jacobian = np.array([np.imag(row) * np.ones(len(steps)) for row in tape.replay(slots, moved, WITH_NUMPY)])
        jacobian /= np.abs(jacobian).max(axis=1, keepdims=True)
    if not np.isfinite(jacobian).all():
        return None
    of_unknowns, of_states = np.hsplit(jacobian, [len(unknowns)])
    of_unknowns = of_unknowns / np.abs(of_unknowns).max(axis=0).clip(min=1e-300)
    reduced = (linalg.null_space(of_unknowns.T).T if unknowns else np.eye(len(ties))) @ of_states
    if len(reduced) != len(ties) - len(unknowns) or np.linalg.matrix_rank(reduced) < len(reduced):
        return None
    started = set(tape.leaves([row.slot for row in sliced.start_rows]))
    weights = [1e-6 if key in started or sliced.at_start[key].fixed else 1.0 for key in states]
    return [states[n] for n in sorted(linalg.qr(reduced * weights, pivoting=True)[2][: len(reduced)])]
