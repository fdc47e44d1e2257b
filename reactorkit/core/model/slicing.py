"""Reads what a Pyomo DAE block says about one time point, and about its start, onto a tape."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar, Integral

from reactorkit.core.model.naming import Families, Namer, Place
from reactorkit.core.model.probes import probed
from reactorkit.core.model.recording import OtherTime, Recorder
from reactorkit.core.model.space import Space
from reactorkit.core.model.timeline import Timeline
from reactorkit.core.model.varying import excesses_of, varying_bounds, varying_constraint, varying_value
from reactorkit.core.symbolic.tape import LEAF, NUMBER, walking_expressions
from reactorkit.errors import BlockError
from reactorkit.utils.labels import name_of

_CHANGES = (
    "is not the same equation at all times, and no rule of the time tells how it changes. Write it as one rule, and "
    "make what varies a Param with mutable=True. If it sums over space, discretise space before declaring it."
)
_OF_INPUTS = "it ties inputs at several times"
_SPANS_TIME = (
    "is no quantity of one time point. Index it by time; for an integral over time, add a state or give it as a cost=."
)


@dataclass(frozen=True)
class Row:
    """An equation, as a slot whose value must be zero."""

    slot: int
    label: str


@dataclass(frozen=True)
class Inequality:
    place: Place
    body: Any  # this and the bounds are slots; a bound may be None
    lower: int | None
    upper: int | None

    @property
    def sides(self) -> tuple[int | None, ...]:
        return self.body, self.lower, self.upper


def _has_own_value(member: Any) -> bool:
    """Whether a Param has its value from a rule. Otherwise a probe has only a default, which the user never saw."""
    component = member.parent_component()
    if component.ctype is not pyo.Param or member(exception=False) is None:
        return False
    return callable(default := component.default()) or member.value != default


class Slice:
    def __init__(self, block: Any, time: Any, spaces: dict[str, Space], given: Any = ()) -> None:
        """`given` are the lists of the components that are inputs, disturbances and parameters."""
        self.spaces = spaces
        self.members: dict[str, tuple[Place, Any]] = {}  # Vars and mutable Params, at the last time
        self.at_start: dict[str, Any] = {}
        self.over_time: dict[str, list[Any]] = {}  # the same members, at each of the block's own times
        self.between: dict[str, list[Any]] = {}  # the values that a Param's rule gives at the probes
        self.fixed_rates: dict[str, Any] = {}  # time derivatives that are fixed at the first time
        self.expressions: dict[str, tuple[Place, Any, int]] = {}
        self.rows: list[Row] = []
        self.at_boundaries: dict[str, int] = {}  # the equations that are left out there, for want of a derivative
        self.neighbours: dict[str, str] = {}  # boundary points that start like these, unless they have a start
        self.start_rows: list[Row] = []
        self.inequalities: list[Inequality] = []  # those that hold at all times
        self.varying: dict[str, int] = {}  # the Params and fixed Vars that are formulas of the time
        self.loosest: dict[str, tuple[float, float]] = {}  # of the bounds that vary, which are inequalities too
        self.dummies: list[str] = []  # derivatives that are algebraic unknowns, since the index was lowered
        self.demoted: list[str] = []  # the states that are algebraic for that reason
        self.tied: list[str] = []  # those, and the states that they follow
        self.constant: list[str] = []  # and the values whose derivatives were taken as zero
        self.notes: list[str] = []
        self.left_out: dict[str, str] = {}  # conditions of the user's own optimisation, with the reason
        self.unreadable: dict[str, str] = {}  # expressions that have no value at one time point, with the message

        self._block, self._time, self._namer = block, time, Namer(block, time)
        self.recorder = Recorder(self._namer, time, spaces)
        self.tape, self.rates = self.recorder.tape, self.recorder.rates
        self.differentiated = self.recorder.differentiated
        self._later_member: dict[str, Any] = {}  # of each constraint, one from after the first time
        self._replaced: set[int] = set()  # ids of the discretisation equations that `Space` stands in for
        with walking_expressions(), probed(block, time) as self._probes:
            self._read_members()
            families = Families(block, time, self.names())
            self._listed = {name for components in given for name in families.names(components)}
            self.timeline = Timeline(block, time, self._namer, self.recorder, self._probes)
            self._read_constraints()
            for start in self.recorder.linked.values():
                if (place := self._namer.place(start)).space or place.name not in self.differentiated:
                    self.left_out[f"the link to {start.name}"] = f"later equations take it as the constant {start():g}"
            self._read_expressions()
            with self.timeline:
                self.timeline.refuse_timed_blocks()
                self._read_varying_members()
            self.left_out |= self.timeline.notes

    def names(self) -> list[str]:
        places = [place for place, _ in self.members.values()] + [place for place, _, _ in self.expressions.values()]
        return list(dict.fromkeys(place.name for place in places))

    def _read_members(self) -> None:
        for component in self._block.component_objects((pyo.Var, DerivativeVar, pyo.Param)):
            if component.is_reference():
                continue
            if isinstance(component, DerivativeVar) and self.recorder.is_in_time(component):
                self._read_rate(component)
            elif isinstance(component, DerivativeVar) and self.recorder.collocated_space(component):
                self._replace(component, "disc_eq")
            elif component.ctype is not pyo.Param or component.mutable:
                self._replace(component, "interpolation_constraints")  # of reduce_collocation_points
                for member in component.values():
                    place = self._namer.place(member)
                    if place.time in (None, self._time.last()):
                        self.members[place.label] = place, member
                    elif place.time == self._time.first():
                        self.at_start[place.label] = member
                    if place.time not in self._probes:
                        self.over_time.setdefault(place.label, []).append(member)
                    elif _has_own_value(member):
                        self.between.setdefault(place.label, []).append(member.value)

    def _read_rate(self, derivative: Any) -> None:
        """If the user has discretised time, that is set aside."""
        state = derivative.get_state_var()
        self._replace(derivative, "disc_eq")
        self._replace(state, f"{self._time.local_name}_cont_eq", derivative.parent_block())
        self.fixed_rates |= {member.name: member for member in derivative.values() if member.fixed}
        self.differentiated |= dict.fromkeys(self._namer.names(state), derivative.name)

    def _replace(self, component: Any, ending: str, block: Any = None) -> None:
        block = component.parent_block() if block is None else block
        self._replaced.add(id(block.component(f"{component.local_name}_{ending}")))

    def _active_constraints(self) -> Iterator[tuple[Place, Any]]:
        """Deactivating reaches only the members that exist, so those at the last time speak for the probes."""
        active = {id(member) for member in self._block.component_data_objects(pyo.Constraint, active=True)}
        members = [
            (self._namer.place(member), member)
            for member in self._block.component_data_objects(pyo.Constraint)
            if id(member.parent_component()) not in self._replaced
        ]
        off = {place.label for place, member in members if id(member) not in active and place.time == self._time.last()}
        self._switched_off = off
        for place, member in members:
            if id(member) in active and not (place.time in self._probes and place.label in off):
                yield place, member

    def _leave_out(self, place: Place, constraint: Any, other: Any) -> None:
        """A constraint that has the variable `other`, from another time than its own."""
        if {self._namer.place(v).name for v in identify_variables(constraint.expr)} <= self._listed:
            self.left_out[place.name] = _OF_INPUTS
            return
        if constraint.equality and place.time is not None:
            raise BlockError(
                f"{place.label} uses {other.name}, which is at another time. "
                "A model holds equations of one time point. "
                "For a delay use rk.add_delay; if it holds an input, list that under inputs; else deactivate it."
            ) from None
        for variable in identify_variables(constraint.expr) if constraint.equality else ():
            if isinstance(variable.parent_component(), DerivativeVar) and self._is_within(variable):
                raise BlockError(
                    f"{constraint.name} is a balance for one time alone. Write it as a Constraint that is indexed by "
                    "time, with a rule."
                ) from None
        self.left_out[place.name] = "it concerns the final time, or several times"

    def _is_within(self, variable: Any) -> bool:
        return self._namer.place(variable).time not in (None, self._time.first(), self._time.last())

    def _read_constraints(self) -> None:
        by_label: dict[str, dict[float, int]] = {}
        inequalities: dict[str, dict[float, Inequality]] = {}
        defined: set[int] = set()
        for place, constraint in self._active_constraints():
            time = self._time.first() if place.time is None else place.time
            lower, body, upper = constraint.to_bounded_expression()
            try:
                if not constraint.equality:
                    sides = [
                        None if s is None else self.recorder.record(s, time, place.label) for s in (body, lower, upper)
                    ]
                    inequalities.setdefault(place.label, {})[time] = Inequality(place, *sides)
                    continue
                slot = self.recorder.record(body - lower, time, place.label)
            except OtherTime as error:
                self._leave_out(place, constraint, error.args[0])
                continue
            if not self.recorder.undefined.isdisjoint(new := self.tape.order([slot], defined)):
                if time != self._time.first() or place.time is None:
                    self.at_boundaries[place.label] = slot
                continue
            defined.update(new)
            if place.time is not None:
                by_label.setdefault(place.label, {})[time] = slot
                if time != self._time.first():
                    self._later_member[place.label] = constraint
            elif any(key in self.at_start or key in self.rates for key in self.tape.leaves([slot])):
                self.start_rows.append(Row(slot, place.label))
            else:
                self.rows.append(Row(slot, place.label))
        with self.timeline:
            self._read_varying_constraints(by_label, inequalities)
        self._keep_lasting(by_label, inequalities)

    def _read_varying_constraints(self, equations: dict[str, dict[float, int]], inequalities: dict[str, Any]) -> None:
        """A formula of the time takes the place of each member that it explains."""
        timeline = self.timeline
        for component in self._block.component_objects(pyo.Constraint, active=True):
            for index in timeline.indices(component) if id(component) not in self._replaced else ():
                place = self._namer.place_at(component, index)
                if place.name in self.left_out or place.label in self._switched_off:
                    continue
                if not (traced := varying_constraint(timeline, place, component, index)):
                    continue
                if all(piece.slots[0] is None for piece in traced.pieces):
                    inequalities.pop(place.label, None)
                    self._add_excesses(excesses_of(timeline, place, traced))
                elif (slot := timeline.slot(traced)) is None:
                    raise BlockError(
                        f"{place.label} is an equation at some times only. Write one Constraint for all times, whose "
                        "rule chooses among the equations with 'if'."
                    )
                elif place.label in self.at_boundaries:
                    self.at_boundaries[place.label] = slot
                elif own := equations.get(place.label):
                    own |= {time: slot for time, plain in own.items() if timeline.is_same(slot, plain, time)}

    def _add_excesses(self, excesses: dict[Place, int]) -> None:
        zero = self.tape.add(NUMBER, 0.0)
        self.inequalities += [Inequality(place, slot, None, zero) for place, slot in excesses.items()]

    def _read_varying_members(self) -> None:
        """What is listed as given keeps its role, so that a schedule can take the place of its own values."""
        timeline, timed = self.timeline, {key: p for key, (p, _) in self.members.items() if p.time is not None}
        needed = set(self.tape.leaves([row.slot for row in (*self.rows, *self.start_rows)]))
        needed |= {state for rate, state in self.rates.items() if rate in needed}
        for key, place in timed.items():
            is_variable = key in needed and self.members[key][1].is_variable_type()
            if is_variable and (bounds := varying_bounds(timeline, place, self.over_time[key])):
                self.loosest[key] = bounds.loosest
                if bounds.traced:
                    self._add_excesses(excesses_of(timeline, bounds.place, bounds.traced, self.tape.add(LEAF, key)))
        needed |= set(self.tape.leaves([s for i in self.inequalities for s in i.sides if s is not None]))
        shown = set(self.tape.leaves([slot for _, _, slot in self.expressions.values()]))
        for key in (key for key in timed if key in needed or key in shown):
            place, member = self.members[key]
            if member.is_fixed() and place.name not in self._listed and place.name not in self.differentiated:
                notes = dict(timeline.notes)
                with contextlib.suppress(*[BlockError] * (key not in needed)):
                    if (slot := varying_value(timeline, place, self.over_time[key])) is not None:
                        self.varying[key] = slot
                if key not in needed and timeline.notes != notes:  # data for the user's own objective
                    self.varying.pop(key, None)
                    timeline.notes = notes

    def _keep_lasting(
        self, equations: dict[str, dict[float, int]], inequalities: dict[str, dict[float, Inequality]]
    ) -> None:
        for name, slots in equations.items():
            if self.left_out.get(name_of(name)) == _OF_INPUTS:
                continue
            if slots.keys() == {self._time.last()}:
                self.left_out[name_of(name)] = "it concerns the final time"
                continue
            if len(later := self._later(slots)) > 1:
                raise BlockError(f"{name} {_CHANGES}")
            if (lasting := later.pop()) is not None:
                self.rows.append(Row(lasting, name))
            first = slots.get(self._time.first(), lasting)
            if first is None or first == lasting or self._is_linked(name):
                continue
            # A balance that differs at the first instant alone, as with `if t > 0`, changes nothing.
            if lasting is None or self.rates.keys().isdisjoint(self.tape.leaves([first])):
                self.start_rows.append(Row(first, name))
        for by_time in inequalities.values():
            name = next(iter(by_time.values())).place.name
            if len(later := self._later({t: i.sides for t, i in by_time.items()})) > 1 or None in later:
                self.left_out.setdefault(name, "it is not the same inequality at all times")
            else:
                self.inequalities.append(by_time[max(by_time)])

    def _is_linked(self, name: str) -> bool:
        """Whether an equation uses an initial value at all times, and so differs at the first in form alone."""
        linked, member = self.recorder.linked, self._later_member.get(name)
        return bool(linked) and member is not None and any(id(v) in linked for v in identify_variables(member.expr))

    def _later(self, by_time: dict[float, Any]) -> set[Any]:
        """What stands after the first time. A forward scheme has nothing at the last, and a loop at the probes."""
        times = list(self._time)[1:]
        if len(by_time.keys() - {self._time.first()}) > 1 and by_time.keys().isdisjoint(self._probes):
            times = times[2:]
        return {by_time.get(time) for time in (times if times[-1] in by_time else times[:-1])}

    def _read_expressions(self) -> None:
        found: dict[str, tuple[Place, Any, dict[float, int]]] = {}
        for member in self._block.component_data_objects((pyo.Expression, Integral)):
            place = self._namer.place(member)
            for time in self._probes if place.time is None else [place.time]:
                try:
                    slot = self.recorder.record(member, time, place.label)
                except OtherTime:
                    self.unreadable[place.name] = f"{place.name} {_SPANS_TIME}"
                except BlockError as error:  # one that an equation uses has been refused there
                    self.unreadable[place.name] = str(error)
                else:
                    found.setdefault(place.label, (place, member, {}))[2][time] = slot
        with self.timeline as timeline:
            for name, (place, member, slots) in found.items():
                component = member.parent_component()
                try:
                    traced = timeline.trace(
                        name, timeline.rule(component, member.index(), component._rule), timeline.value
                    )
                except BlockError as error:
                    self.unreadable[place.name] = str(error)
                    slots.clear()
                    continue
                if traced and timeline.changes(traced) and (whole := timeline.slot(traced)) is not None:
                    slots |= {time: whole for time, plain in slots.items() if timeline.is_same(whole, plain, time)}
        for name, (place, member, slots) in found.items():
            later = self._later(slots) if place.time is not None else {slots.get(time) for time in self._probes}
            if len(later) == 1 and None not in later:
                self.expressions[name] = place, member, slots[max(slots)]
            else:
                self.unreadable.setdefault(place.name, f"{place.name} {_CHANGES}")
