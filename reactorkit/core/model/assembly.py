"""Gives each member of a sliced block its role, and reduces the block to `Equations`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.visitor import identify_mutable_parameters

from reactorkit.core.model.algebra import Algebra, explicit_formulas
from reactorkit.core.model.equations import Equations, Quantity, Symbol, matched_rows
from reactorkit.core.model.naming import Place
from reactorkit.core.model.slicing import Row, Slice, rate_of
from reactorkit.core.model.start import initial_conditions
from reactorkit.core.tape import LEAF, Tape, walking_expressions
from reactorkit.core.units import plain
from reactorkit.errors import InputError, unknown_name

KNOWN_ROLES = ("input", "disturbance", "parameter")


class _Substituted(dict[str, int]):
    """Slots on the reduced tape by label: a leaf, or the formula that stands in for it."""

    def __init__(self, source: Tape, formulas: dict[str, int]) -> None:
        self.algebra = Algebra(Tape())
        self._source, self._formulas = source, formulas
        self._copied: dict[int, int] = {}

    def __missing__(self, key: str) -> int:
        self[key] = self.take(self._formulas[key]) if key in self._formulas else self.algebra.tape.add(LEAF, key)
        return self[key]

    def take(self, slot: int) -> int:
        return self.algebra.copy(self._source, slot, self, self._copied)


class Assembly:
    def __init__(
        self, sliced: Slice, roles: Mapping[str, str], units: Mapping[str, str], scales: Mapping[str, float]
    ) -> None:
        self._slice, self._units = sliced, units
        by_name: dict[str, list[Any]] = {}
        for key, (place, member) in sliced.members.items():
            by_name.setdefault(place.name, []).extend([member, sliced.at_start.get(key, member)])
        for name in (*roles, *scales):
            if name not in by_name:
                raise unknown_name("variable or mutable Param", name, by_name)
        self._scales = {name: scales.get(name) or _magnitude(members) for name, members in by_name.items()}
        self._has_units = any(m[0].parent_component().get_units() is not None for m in by_name.values())

        used = sliced.tape.leaves([row.slot for row in sliced.rows])
        self._rates = {key: sliced.rates[key] for key in used if key in sliced.rates}
        states, in_equations = set(self._rates.values()), set(used)
        self._roles: dict[str, str] = {}
        for key, (place, member) in sliced.members.items():
            if place.name in roles:
                self._roles[key] = roles[place.name]
            elif member.is_fixed():
                self._roles[key] = "parameter" if place.time is None else "disturbance"
            elif key in states or key in in_equations:
                self._roles[key] = "state" if key in states else "algebraic"
            if key in states and self._roles[key] != "state":
                raise InputError(f"{key} has a time derivative, so it cannot also be fixed or given.")

    def equations(self) -> Equations:
        sliced = self._slice
        algebraics = self._symbols("algebraic")
        removable = {s.label for s in algebraics if math.isinf(s.lower) and math.isinf(s.upper)}
        unknowns = [*self._rates, *(symbol.label for symbol in algebraics)]
        balances = dict(zip(unknowns, matched_rows(sliced.tape, sliced.rows, unknowns), strict=True))
        residuals = [row.slot for row in sliced.rows]
        formulas, left_over = explicit_formulas(Algebra(sliced.tape), residuals, self._rates, removable)

        slots, states = _Substituted(sliced.tape, formulas), self._symbols("state")
        algebraics += [
            Symbol(rate_of(s.label), rate_of(s.name), s.node, 0.0, -math.inf, math.inf, s.scale) for s in states
        ]
        algebraics = [symbol for symbol in algebraics if symbol.label not in formulas]
        with walking_expressions():
            rows = [Row(slots.take(sliced.rows[n].slot), sliced.rows[n].label) for n in left_over]
            return Equations(
                tape=slots.algebra.tape,
                states=states,
                algebraics=algebraics,
                knowns=self._symbols(*KNOWN_ROLES),
                rates=[Row(slots[rate_of(s.label)], balances[rate_of(s.label)].label) for s in states],
                residuals=matched_rows(slots.algebra.tape, rows, [symbol.label for symbol in algebraics]),
                start={key: slots.take(slot) for key, slot in initial_conditions(sliced, states, self._roles).items()},
                quantities=self._quantities(slots),
                in_bounds=self._in_bounds(),
            )

    def _in_bounds(self) -> dict[str, str]:
        members = self._slice.members
        labels = {id(member): key for key in members for member in self._slice.over_time[key]}
        bounds = [
            (key, bound) for key, (_, m) in members.items() if m.is_variable_type() for bound in (m.lower, m.upper)
        ]
        return {
            labels[id(p)]: key for key, bound in bounds for p in identify_mutable_parameters(bound) if id(p) in labels
        }

    def _symbols(self, *roles: str) -> list[Symbol]:
        return [self._symbol(key, role) for key, role in self._roles.items() if role in roles]

    def _symbol(self, key: str, role: str) -> Symbol:
        place, member = self._slice.members[key]
        first, last = (pyo.value(m, exception=False) for m in (self._slice.at_start.get(key, member), member))
        lower, upper = _bounds(member)
        over_time = self._slice.over_time[key]
        if any(_bounds(other) != (lower, upper) for other in over_time):
            raise InputError(f"The bounds of {key} vary in time. Give the controller a Limit in their place.")
        if role in KNOWN_ROLES and member.is_fixed() and any(pyo.value(m, exception=False) != last for m in over_time):
            raise InputError(f"{key} varies in time. Give it one value, and pass its schedule when you simulate.")
        value = last if first is None else first
        if value is None and role in ("disturbance", "parameter"):
            raise InputError(f"{key} has no value. Give it one with initialize=.")
        node = self._slice.spaces[place.space].positions.index(place.position) if place.space else None
        value = min(max(0.0, lower), upper) if value is None else float(value)
        return Symbol(key, place.name, node, value, lower, upper, self._scales[place.name])

    def _quantities(self, slots: _Substituted) -> dict[str, Quantity]:
        sliced = self._slice
        found: dict[str, list[tuple[Place, Any, str, int]]] = {}
        for key, role in self._roles.items():
            place, member = sliced.members[key]
            found.setdefault(place.name, []).append((place, member, role, slots[key]))
        for place, member, slot in sliced.expressions.values():
            if all(key in self._roles or key in self._rates for key in sliced.tape.leaves([slot])):
                found.setdefault(place.name, []).append((place, member, "expression", slots.take(slot)))
        quantities = {}
        for name, points in found.items():
            points.sort(key=lambda point: point[0].position or 0.0)
            place, member, role, _ = points[-1]
            space = sliced.spaces.get(place.space or "")
            if space and len(points) < len(space.positions):  # defined on part of its coordinate only
                space = replace(space, positions=tuple(point[0].position or 0.0 for point in points), points=())
            role = "state" if any(point[2] == "state" for point in points) else role
            unit, doc = self._unit(name, member), member.parent_component().doc or ""
            quantities[name] = Quantity(name, role, unit, doc, tuple(point[3] for point in points), space)
        return quantities

    def _unit(self, name: str, member: Any) -> str:
        if name in self._units or not self._has_units:
            return self._units.get(name, "")
        try:
            return plain(str(pyo.units.get_units(member)))
        except UnitsError:
            return ""


def _bounds(member: Any) -> tuple[float, float]:
    if member.is_variable_type():
        if not member.is_continuous() and not member.fixed:
            raise InputError(f"{member.name} is an integer variable. Fix it, or relax its domain.")
        lower, upper = member.bounds
    else:
        lower, upper = member.parent_component().domain.bounds()
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _magnitude(members: list[Any]) -> float:
    """From a `scaling_factor` suffix, else the largest value, else the largest bound, else 1."""
    if factor := SuffixFinder("scaling_factor").find(members[0]):
        return 1 / factor
    values = [abs(pyo.value(member, exception=False) or 0.0) for member in members]
    bounds = [abs(bound) for bound in _bounds(members[0]) if abs(bound) < 1e6]
    return max(values) or max(bounds, default=0.0) or 1.0
