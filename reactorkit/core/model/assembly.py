"""Gives each member of a sliced block its role, and reduces the block to `Equations`."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.visitor import identify_mutable_parameters

from reactorkit.core.model.equations import DeclaredLimit, Equations, Quantity, Symbol
from reactorkit.core.model.index import with_lower_index
from reactorkit.core.model.inequalities import declared_limits
from reactorkit.core.model.naming import Place
from reactorkit.core.model.outflow import Outflow, outflows, with_outflows
from reactorkit.core.model.recording import rate_of
from reactorkit.core.model.slicing import Row, Slice
from reactorkit.core.model.start import initial_conditions
from reactorkit.core.model.structure import Incidence
from reactorkit.core.symbolic.algebra import Algebra, explicit_formulas
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.pieces import PIECE
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape, walking_expressions
from reactorkit.errors import BlockError, unknown_name
from reactorkit.utils.labels import INITIAL, is_point, name_of
from reactorkit.utils.units import plain

KNOWN_ROLES = ("input", "disturbance", "parameter")
_HIGHEST_INDEX = 4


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
        self._listed = roles
        self.roles: dict[str, str] = {}
        self.left_out, self.notes = dict(sliced.left_out), sliced.notes
        states, in_equations = set(self._rates.values()), set(used)
        at_start = set(sliced.tape.leaves([row.slot for row in sliced.start_rows]))
        for key, (place, member) in sliced.members.items():
            if key in states:
                self._check_state(key)
                self.roles[key] = "state"
            elif place.name in roles:
                self.roles[key] = roles[place.name]
            elif key in sliced.varying:
                self.roles[key] = "expression"
            elif member.is_fixed():
                # Data for the user's own objective need not be one number.
                if key in in_equations or key in at_start or (self._is_constant(key) and _is_finite(member)):
                    self.roles[key] = "parameter" if place.time is None else "disturbance"
            elif key in in_equations:
                self.roles[key] = "algebraic"
        slots = [row.slot for row in (*sliced.rows, *sliced.start_rows)] + list(sliced.varying.values())
        slots += [slot for inequality in sliced.inequalities for slot in inequality.sides if slot is not None]
        leaves = set(sliced.tape.leaves([*slots, *(slot for _, _, slot in sliced.expressions.values())]))
        self.is_timed = bool(leaves & {TIME, PIECE})
        if self.is_timed and TIME in sliced.names():
            raise BlockError(f"The rules use the time itself, so no component can be called {TIME!r}. Rename that.")
        self._linked = [key for key in sliced.members if key in states and key + INITIAL in leaves]
        for key in in_equations - {key + INITIAL for key in states}:
            if key.endswith(INITIAL):
                raise BlockError(f"An equation uses the initial value of {key[:-3]}, which is no state. Use a Param.")

    def _is_constant(self, key: str) -> bool:
        values = [pyo.value(member, exception=False) for member in self._slice.over_time[key]]
        return len({repr(None if v is None else float(v)) for v in (*values, *self._slice.between.get(key, ()))}) == 1

    def _check_state(self, key: str) -> None:
        place, member = self._slice.members[key]
        if place.name in self._listed or (member.fixed and self._slice.at_start[key].fixed and self._is_constant(key)):
            raise BlockError(f"{key} has a time derivative, so it cannot also be fixed or given.")
        if any(later.fixed for later in self._slice.over_time[key] if later is not self._slice.at_start[key]):
            self.left_out[f"the fixed value of {place.name}"] = "it concerns a later time than the first"

    def equations(self) -> tuple[Equations, Incidence]:
        """With the structure that they had before anything was substituted."""
        sliced = self._slice
        algebraics = self._symbols("algebraic")
        algebraics += [Symbol(key, key, None, 0.0, -math.inf, math.inf, 1.0) for key in sliced.dummies]
        removable = {s.label for s in algebraics if math.isinf(s.lower) and math.isinf(s.upper)}
        unknowns = [*self._rates, *(symbol.label for symbol in algebraics)]
        incidence = Incidence(sliced.tape, sliced.rows, unknowns, self._rates, sliced.differentiated)
        balances = dict(zip(unknowns, incidence.matched_rows(), strict=True))
        residuals = [row.slot for row in sliced.rows]
        formulas, left_over = explicit_formulas(Algebra(sliced.tape), residuals, self._rates, removable)

        states = self._symbols("state")
        start, overruled = initial_conditions(sliced, states, self.roles)
        self.left_out |= {f"the initial value of {key}": "it follows from those of the states" for key in overruled}
        links = self._links(states, start, formulas)
        slots = _Substituted(sliced.tape, formulas | sliced.varying)
        algebraics += [
            Symbol(rate_of(s.label), rate_of(s.name), s.node, 0.0, -math.inf, math.inf, s.scale) for s in states
        ]
        algebraics = [symbol for symbol in algebraics if symbol.label not in formulas]
        with walking_expressions():
            rows = [Row(slots.take(sliced.rows[n].slot), sliced.rows[n].label) for n in left_over]
            limits, excesses = self._limits()
            quantities = self._quantities(slots, excesses)
            for link in links:
                own = quantities[link.name.removesuffix(INITIAL)]
                quantities[link.name] = Quantity(link.name, "parameter", own.unit, "Initial value", (slots[link.name],))
            equations = Equations(
                tape=slots.algebra.tape,
                states=states,
                algebraics=algebraics,
                parameters=[*self._symbols(*KNOWN_ROLES), *links],
                rates=[Row(slots[rate_of(s.label)], balances[rate_of(s.label)].label) for s in states],
                residuals=Incidence(slots.algebra.tape, rows, [symbol.label for symbol in algebraics]).matched_rows(),
                start={key: slots.take(slot) for key, slot in start.items()},
                quantities=quantities,
                in_bounds=self._in_bounds(),
                limits=limits,
                unreadable=self._unreadable(quantities),
                until=sliced.timeline.until,
                constant=sliced.constant,
                tied=list(dict.fromkeys(map(name_of, sliced.tied))),
            )
        return equations, incidence

    def _links(self, states: list[Symbol], start: dict[str, int], formulas: dict[str, int]) -> list[Symbol]:
        """An initial value that later equations use becomes the parameter `name(0)`, at which its state starts."""
        tape, links = self._slice.tape, []
        for symbol in (symbol for symbol in states if symbol.label in self._linked):
            name = symbol.label + INITIAL
            kind, value, *_ = tape.steps[start[symbol.label]] if symbol.label in start else (NUMBER, symbol.value)
            if kind == NUMBER:
                links.append(replace(symbol, label=name, name=name, value=value))
                start[symbol.label] = tape.add(LEAF, name)
            else:
                formulas[name] = start[symbol.label]
                self.left_out[f"the link to {name}"] = "later equations take its declared formula, whatever the start"
        return links

    def _is_readable(self, slots: list[int]) -> bool:
        others = {*self._rates, *self._slice.dummies, TIME, PIECE, *(key + INITIAL for key in self._linked)}
        return all(key in self.roles or key in others for key in self._slice.tape.leaves(slots))

    def _limits(self) -> tuple[list[DeclaredLimit], list[tuple[Place, int]]]:
        tape, moving = self._slice.tape, ("state", "algebraic", "input")
        for inequality in self._slice.inequalities:
            slots = [slot for slot in inequality.sides if slot is not None]
            if not self._is_readable(slots):
                self.left_out[inequality.place.name] = "it has a variable that is in no equation"
            elif not any(self.roles.get(key) in moving or key in self._rates for key in tape.leaves(slots)):
                self.left_out[inequality.place.name] = "it has no state and no input"
        kept = [inequality for inequality in self._slice.inequalities if inequality.place.name not in self.left_out]
        return declared_limits(tape, kept, lambda key: key in self.roles and not is_point(key))

    def _unreadable(self, quantities: Mapping[str, Quantity]) -> dict[str, str]:
        sliced, reasons = self._slice, dict(self._slice.unreadable)
        for place, _ in sliced.members.values():
            missing = f"Add its balance, with {sliced.differentiated.get(place.name)}."
            remedy = missing if place.name in sliced.differentiated else "Use it in one, or remove it."
            reasons[place.name] = f"{place.name} is in no equation, so it has no value. {remedy}"
        for place, *_ in sliced.expressions.values():
            reasons[place.name] = f"{place.name} uses a variable that is in no equation. Add an equation for that."
        return {name: reason for name, reason in reasons.items() if name not in quantities}

    def _in_bounds(self) -> dict[str, str]:
        members = self._slice.members
        labels = {id(member): key for key in members for member in self._slice.over_time[key]}
        bounds = [
            (key, bound)
            for key, (_, m) in members.items()
            if m.is_variable_type() and key not in self._slice.loosest
            for bound in (m.lower, m.upper)
        ]
        return self._slice.timeline.compared | {
            labels[id(p)]: key for key, bound in bounds for p in identify_mutable_parameters(bound) if id(p) in labels
        }

    def _symbols(self, *roles: str) -> list[Symbol]:
        return [self._symbol(key, role) for key, role in self.roles.items() if role in roles]

    def _symbol(self, key: str, role: str) -> Symbol:
        place, member = self._slice.members[key]
        first, last = (pyo.value(m, exception=False) for m in (self._slice.at_start.get(key, member), member))
        lower, upper = self._slice.loosest.get(key) or _bounds(member)
        is_first_held = role in KNOWN_ROLES and self._slice.at_start.get(key, member).is_fixed() != member.is_fixed()
        value = last if first is None or (is_first_held and last is not None) else first
        if role in KNOWN_ROLES and member.is_fixed() and not self._is_constant(key):
            if place.name not in self._listed:
                raise BlockError(
                    f"{key} varies in time, but only at single points. Give it a rule of the time; or list it under "
                    "disturbances, and pass its schedule when you simulate."
                )
            value = last
            self.left_out[f"the course of {place.name}"] = "it is listed, so its last value serves as the nominal one"
        if value is not None and not math.isfinite(value):
            raise BlockError(f"The value of {key} is {value}, and not a number. Give it one with initialize=.")
        if value is None and role in ("disturbance", "parameter"):
            raise BlockError(f"{key} has no value. Give it one with initialize=.")
        node = self._slice.spaces[place.space].positions.index(place.position) if place.space else None
        value = min(max(0.0, lower), upper) if value is None else float(value)
        return Symbol(key, place.name, node, value, lower, upper, self._scales[place.name])

    def _quantities(self, slots: _Substituted, excesses: list[tuple[Place, int]]) -> dict[str, Quantity]:
        sliced = self._slice
        found: dict[str, list[tuple[Place, Any, str, int]]] = {}
        for key, role in self.roles.items():
            place, member = sliced.members[key]
            found.setdefault(place.name, []).append((place, member, role, slots[key]))
        for place, member, slot in (*sliced.expressions.values(), *((place, None, slot) for place, slot in excesses)):
            if self._is_readable([slot]):
                found.setdefault(place.name, []).append((place, member, "expression", slots.take(slot)))
        quantities = {}
        for name, points in found.items():
            points.sort(key=lambda point: point[0].position or 0.0)
            place, member, role, _ = points[-1]
            space = sliced.spaces.get(place.space or "")
            if space and len(points) < len(space.positions):  # defined on part of its coordinate only
                space = replace(space, positions=tuple(point[0].position or 0.0 for point in points), points=())
            role = "state" if any(point[2] == "state" for point in points) else role
            unit, doc = "", "By how much the inequality is passed"
            if member is not None:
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


def assembled(sliced: Slice, *options: Any) -> tuple[Assembly, Equations, Incidence]:
    """With as many weak outflow conditions as leave the equations regular. `options` are those of `Assembly`."""

    def attempt(chosen: list[Outflow]) -> tuple[Assembly, Equations, Incidence] | None:
        with contextlib.suppress(BlockError):
            return (assembly := Assembly(with_outflows(sliced, chosen), *options)), *assembly.equations()
        return None

    with walking_expressions():
        every = list(outflows(sliced))
        if found := every and (attempt(every) or attempt([o for o in every if every[1:] and attempt([o])])):
            return found
    assembly = Assembly(sliced, *options)
    try:
        return assembly, *assembly.equations()
    except BlockError as error:
        if error.incidence is not None and (cause := _lacking_derivative(sliced, error.incidence)):
            error.args = (cause,)
        elif error.incidence is not None and len(sliced.notes) < _HIGHEST_INDEX - 1:
            with walking_expressions():
                lowered = with_lower_index(sliced, error.incidence, assembly.roles)
            if lowered:
                return assembled(lowered, *options)
        raise


def _lacking_derivative(sliced: Slice, incidence: Incidence) -> str:
    """Pyomo's finite differences leave a derivative free at a boundary, and the equations with it are left out."""
    lacking = sliced.recorder.lacking
    rows = sliced.at_boundaries.items()
    lost = {key: lacking[n] for key, slot in rows for n in sliced.tape.order([slot]) if n in lacking}
    conditions = [key for key in lost if not is_point(key)]
    if not lost or not (conditions or len(incidence.rows) == len(incidence.unknowns)):
        return ""
    key = (conditions or list(lost))[0]
    derivative, position = lost[key]
    coordinate = derivative.get_continuousset_list()[0]
    return (
        f"With Pyomo's {coordinate.get_discretization_info()['scheme']} scheme, {derivative.name} has no value at "
        f"{coordinate.name} = {position:g}, so {key} cannot hold, and the other equations do not determine the model. "
        f"Leave {coordinate.name} undiscretised and use grid=, or choose a scheme that takes its differences upstream."
    )


def _is_finite(member: Any) -> bool:
    return (value := pyo.value(member, exception=False)) is not None and math.isfinite(value)


def _bounds(member: Any) -> tuple[float, float]:
    if member.is_variable_type():
        if not member.is_continuous() and not member.fixed:
            raise BlockError(f"{member.name} is an integer variable. Fix it, or relax its domain.")
        lower, upper = member.bounds
    else:
        lower, upper = member.parent_component().domain.bounds()
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _magnitude(members: list[Any]) -> float:
    """From a `scaling_factor` suffix, else the largest value, else the largest bound, else 1."""
    if factor := SuffixFinder("scaling_factor").find(members[0]):
        return 1 / factor
    values = [abs(pyo.value(member)) if _is_finite(member) else 0.0 for member in members]
    bounds = [abs(bound) for bound in _bounds(members[0]) if abs(bound) < 1e6]
    return max(values) or max(bounds, default=0.0) or 1.0
