"""The constraints, values and bounds that a block lets vary in time, as formulas of the time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyomo.environ as pyo

from reactorkit.core.model.naming import Place, with_time
from reactorkit.core.model.tabulated import Rule
from reactorkit.core.model.timeline import Timeline, Traced
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.tape import NUMBER
from reactorkit.errors import BlockError
from reactorkit.utils.labels import name_of


@dataclass(frozen=True)
class VaryingBounds:
    place: Place  # names them as a limit
    traced: Traced | None  # the slots of the lower and the upper one
    loosest: tuple[float, float]


def varying_constraint(timeline: Timeline, place: Place, component: Any, index: Any) -> Traced | None:
    """Its slots are the residual of an equation, and by how much a lower and an upper bound are passed."""
    algebra = Algebra(timeline.tape)

    def convert(result: Any) -> tuple[int | None, ...]:
        if result is None or result is True or result is pyo.Constraint.Skip or result is pyo.Constraint.Feasible:
            return None, None, None
        (scratch := pyo.Constraint(expr=result)).construct()
        lower, body, upper = scratch.to_bounded_expression()
        if scratch.equality:
            return *timeline.value(body - lower), None, None
        lower, body, upper = (None if _is_open(side) else timeline.value(side)[0] for side in (lower, body, upper))
        return None, _excess(algebra, lower, body), _excess(algebra, body, upper)

    traced = timeline.trace(place.label, timeline.rule(component, index, component.rule), convert)
    return traced if traced and timeline.changes(traced) else None


def _excess(algebra: Algebra, larger: int | None, smaller: int | None) -> int | None:
    return None if larger is None or smaller is None else algebra.apply("+", larger, algebra.apply("-", smaller))


def excesses_of(timeline: Timeline, place: Place, traced: Traced, variable: int | None = None) -> dict[Place, int]:
    """For each side of an inequality, or of the bounds of a `variable`. Where it has none, the excess is negative."""
    algebra = Algebra(timeline.tape)
    if variable is not None:
        sides = [
            (_excess(algebra, p.slots[0], variable), _excess(algebra, variable, p.slots[1])) for p in traced.pieces
        ]
        traced = replace(
            traced, pieces=[p._replace(slots=(None, *s)) for p, s in zip(traced.pieces, sides, strict=True)]
        )
    parts = {"lower": 1, "upper": 2}
    parts = {side: n for side, n in parts.items() if any(piece.slots[n] is not None for piece in traced.pieces)}
    return {
        replace(place, name=place.name + f".{side}" * (len(parts) > 1)): timeline.slot(traced, n, algebra.number(-1))  # type: ignore[misc]
        for side, n in parts.items()
    }


def varying_value(timeline: Timeline, place: Place, members: Sequence[Any]) -> int | None:
    """`members` are those at each of the block's times. None if it is constant, or if only single points differ."""
    component, index = members[-1].parent_component(), members[-1].index()
    values = timeline.by_time(members, lambda member: pyo.value(member, exception=False))
    if not all(member.is_fixed() for member in members[1:]):
        return None
    traced = timeline.trace(place.label, timeline.rule_of_values(place.label, component, index, values), timeline.value)
    return timeline.slot(traced) if traced and timeline.changes_within_the_block(traced) else None


def varying_bounds(timeline: Timeline, place: Place, members: Sequence[Any]) -> VaryingBounds | None:
    """A bound that only the first time has belongs to the initial condition, and is set aside."""
    component, index = members[-1].parent_component(), members[-1].index()
    own = getattr(component, "_rule_bounds", None)
    bounds = timeline.by_time(members[1:], lambda member: member.bounds)
    if len(bounds) == 1 and members[0].bounds != members[-1].bounds:  # the probe shows which was set by itself
        bounds[timeline.probe] = component[with_time(index, timeline.position(component), timeline.probe)].bounds
    varies, rule = len(set(bounds.values())) > 1, timeline.rule(component, index, own)
    if not rule or any(_numbers(rule(time)) != pair for time, pair in bounds.items()):
        rule = _from_table(timeline, place, bounds) if varies else None

    def convert(pair: Any) -> tuple[int | None, ...]:
        return tuple(None if _is_open(side) else timeline.value(side)[0] for side in pair or (None, None))

    traced = timeline.trace(name := f"the bounds of {place.label}", rule, convert)
    if rule and varies and not traced:  # they are Params that vary
        traced = timeline.constant(rule, convert)
    if not traced or not (varies or timeline.changes_within_the_block(traced)):
        return None
    steps, ends = timeline.tape.steps, []
    for side, sign in enumerate((-1, 1)):
        slots = [piece.slots[side] for piece in traced.pieces]
        numbers = [sign * steps[n][1] if n is not None and steps[n][0] == NUMBER else math.inf for n in slots]
        ends.append(sign * max(numbers))
    is_constant = len(traced.pieces) == 1 and not timeline.tape.leaves(
        [n for n in traced.pieces[0].slots if n is not None]
    )
    return VaryingBounds(replace(place, name=name_of(name)), None if is_constant else traced, (ends[0], ends[1]))


def _is_open(side: Any) -> bool:
    return side is None or (type(side) is float and math.isinf(side))


def _numbers(pair: Any) -> tuple[Any, ...]:
    return tuple(None if _is_open(side) else pyo.value(side) for side in pair or (None, None))


def _from_table(timeline: Timeline, place: Place, bounds: dict[float, tuple[Any, Any]]) -> Rule | None:
    """Bounds that were set member by member. A side that only some times have holds at all, as for a held input."""
    rules: list[Rule] = []
    for side in 0, 1:
        given = {time: pair[side] for time, pair in bounds.items() if pair[side] is not None}
        if len(set(given.values())) > 1 and len(given) == len(bounds) and timeline.probe not in bounds:
            rules.append(timeline.tabulated(f"the bounds of {place.label}", given))
        elif len(set(given.values())) > 1 or 1 == len(given) < len(bounds):
            raise BlockError(
                f"The bounds of {place.label} vary in time, but only at single points. Give bounds= a rule of the "
                "time, or give the controller a Limit in their place."
            )
        else:
            rules.append(partial(_constant, next(iter(given.values()), None)))
    return lambda time: (rules[0](time), rules[1](time))


def _constant(number: float | None, time: Any) -> float | None:
    return number
