"""Reads what a Pyomo DAE block says about one instant, and about its start, onto a tape."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.dae import DerivativeVar, Integral
from pyomo.dae.misc import expand_components

from reactorkit.core.model.algebra import Algebra
from reactorkit.core.model.naming import Namer, Place, label
from reactorkit.core.model.space import Space
from reactorkit.core.tape import LEAF, Tape, UnsupportedExpression, walking_expressions
from reactorkit.errors import InputError


def rate_of(key: str) -> str:
    return f"d({key})/dt"


@dataclass(frozen=True)
class Row:
    """An equation, as a slot whose value must be zero."""

    slot: int
    label: str


class Slice:
    """The leaves of the tape are labels such as `T@1.58` and `d(T@1.58)/dt`."""

    def __init__(self, block: Any, time: Any, spaces: dict[str, Space]) -> None:
        self.spaces = spaces
        self.tape = Tape()
        self.members: dict[str, tuple[Place, Any]] = {}  # Vars and mutable Params, at the last time
        self.at_start: dict[str, Any] = {}
        self.over_time: dict[str, list[Any]] = {}  # the same members, at each of the block's own times
        self.fixed_rates: dict[str, Any] = {}  # time derivatives that are fixed at the first time
        self.expressions: dict[str, tuple[Place, Any, int]] = {}
        self.rates: dict[str, str] = {}  # label of a time derivative -> label of its state
        self.rows: list[Row] = []
        self.start_rows: list[Row] = []

        self._block, self._time, self._namer = block, time, Namer(block, time)
        self._algebra = Algebra(self.tape)
        self._undefined: set[int] = set()  # spatial derivatives where a boundary condition holds instead
        self._slopes: dict[str, int] = {}  # collocated spatial derivatives, which are the same at all times
        self._recorders: dict[float, Any] = {}
        self._replaced: set[int] = set()  # ids of the discretisation equations that `Space` stands in for
        self._probes = _add_probes(block, time)
        with walking_expressions():
            self._read_members()
            self._read_constraints()
            self._read_expressions()

    def _read_members(self) -> None:
        for integral in self._block.component_objects(Integral):
            if integral.get_continuousset() is not self._time:
                raise InputError(
                    f"{integral.name} is an Integral over space, which Pyomo takes from the end points alone. "
                    "Discretise space first, and write it with rk.integral in an Expression."
                )
        for component in self._block.component_objects((pyo.Var, pyo.Param)):
            if isinstance(component, DerivativeVar) and self._collocated_space(component):
                equations = component.parent_block().component(f"{component.local_name}_disc_eq")
                self._replaced.add(id(equations))
            elif not component.is_reference() and (component.ctype is pyo.Var or component.mutable):
                for member in component.values():
                    place = self._namer.place(member)
                    if place.time in (None, self._time.last()):
                        self.members[place.label] = place, member
                    elif place.time == self._time.first():
                        self.at_start[place.label] = member
                    if place.time not in self._probes:
                        self.over_time.setdefault(place.label, []).append(member)
        for derivative in self._block.component_data_objects(DerivativeVar):
            if derivative.fixed:
                self.fixed_rates[derivative.name] = derivative

    def _collocated_space(self, derivative: Any) -> Space | None:
        space = self.spaces.get(derivative.get_continuousset_list()[0].name)
        return space if space and space.points else None

    def _read_constraints(self) -> None:
        by_label: dict[str, dict[float, int]] = {}
        defined: set[int] = set()
        for constraint in self._block.component_data_objects(pyo.Constraint, active=True):
            if id(constraint.parent_component()) in self._replaced:
                continue
            place = self._namer.place(constraint)
            lower, body, _ = constraint.to_bounded_expression()
            if not constraint.equality:
                raise InputError(
                    f"{constraint.name} is an inequality, and a model holds equations only. "
                    "Deactivate it, and give it to the controller as a Limit."
                )
            time = self._time.first() if place.time is None else place.time
            slot = self._record(body - lower, time, constraint)
            if not self._undefined.isdisjoint(new := self.tape.order([slot], defined)):
                continue
            defined.update(new)
            if place.time is not None:
                by_label.setdefault(place.label, {})[time] = slot
            elif any(key in self.at_start or key in self.rates for key in self.tape.leaves([slot])):
                self.start_rows.append(Row(slot, place.label))
            else:
                self.rows.append(Row(slot, place.label))
        for name, slots in by_label.items():
            lasting = self._lasting(name, slots)
            if lasting is not None:
                self.rows.append(Row(lasting, name))
            if slots.get(self._time.first(), lasting) != lasting:
                self.start_rows.append(Row(slots[self._time.first()], name))

    def _read_expressions(self) -> None:
        found: dict[str, tuple[Place, Any, dict[float, int]]] = {}
        for member in self._block.component_data_objects(pyo.Expression):
            place = self._namer.place(member)
            for time in list(self._time)[1:] if place.time is None else [place.time]:
                try:
                    slot = self._record(member, time, member)
                except InputError:  # such as a terminal cost; one that an equation uses has been refused there
                    continue
                found.setdefault(place.label, (place, member, {}))[2][time] = slot
        for name, (place, member, slots) in found.items():
            later = {slots.get(time) for time in list(self._time)[1:]}
            if len(later) == 1 and None not in later:
                self.expressions[name] = place, member, slots[self._time.last()]

    def _lasting(self, name: str, slots: dict[float, int]) -> int | None:
        later = {slots.get(time) for time in list(self._time)[1:]}
        if len(later) > 1:
            raise InputError(
                f"{name} is not the same equation at all times. Make what varies a disturbance, or add a clock "
                "state whose derivative is 1. If it sums over space, discretise space before declaring it."
            )
        return later.pop()

    def _record(self, expression: Any, time: float, component: Any) -> int:
        if time not in self._recorders:
            self._recorders[time] = self.tape.recorder(lambda node: self._record_leaf(node, time), self._algebra.apply)
        try:
            return self._recorders[time](expression)
        except UnsupportedExpression as error:
            raise InputError(error.explain(component.name)) from None
        except _OtherTime as error:
            raise InputError(
                f"{component.name} uses {error.args[0]}, which is at another time. A model holds equations "
                "of one instant and initial conditions; deactivate it, or give it to the controller as a Limit."
            ) from None

    def _record_leaf(self, node: Any, time: float) -> int:
        if node.is_expression_type():
            raise UnsupportedExpression(node.getname())
        if not (node.is_variable_type() or isinstance(node, ParamData)) or node.is_constant():
            return self._algebra.number(pyo.value(node))
        place, component = self._namer.place(node), node.parent_component()
        if place.time not in (None, time):
            raise _OtherTime(node.name)
        if not isinstance(component, DerivativeVar):
            return self.tape.add(LEAF, place.label)
        if place.label in self._slopes:
            return self._slopes[place.label]
        name = self._namer.place(component.get_state_var()[node.index()]).name
        sets = component.get_continuousset_list()
        if any(coordinate is self._time for coordinate in sets):
            if len(sets) > 1:
                raise InputError(f"{component.name} is not a first derivative in time. Add a variable for one.")
            state = label(name, place.position)
            self.rates[rate_of(state)] = state
            return self.tape.add(LEAF, rate_of(state))
        return self._record_slope(node, name, place)

    def _record_slope(self, node: Any, name: str, place: Place) -> int:
        component = node.parent_component()
        space = self._collocated_space(component)
        if space is None:
            slot = self.tape.add(LEAF, place.label)
            if node.index() not in component.parent_block().component(f"{component.local_name}_disc_eq"):
                self._undefined.add(slot)
            return slot
        order, index = len(component.get_continuousset_list()), space.positions.index(place.position)
        weights = space.derivative(index, order)
        values = [self.tape.add(LEAF, label(name, space.positions[n])) for n in weights]
        slot = self._algebra.combination(weights.values(), values)
        declared = component.get_state_var()._derivative  # keyed by the sets of each DerivativeVar
        is_highest = order == 2 or all(len(sets) == 1 for sets in declared)
        if (index == 0 and is_highest) or (order == 2 and index == len(space.positions) - 1):
            # Wrapped, since the same weights can make up a derivative that is defined at the next node.
            slot = self.tape.add("+", slot)
            self._undefined.add(slot)
        self._slopes[place.label] = slot
        return slot


def _add_probes(block: Any, time: Any) -> tuple[float, ...]:
    """Has the block's rules write their equations at two more times, to show whether those change."""
    info = time.get_discretization_info()
    if "probes" not in info:
        first, second = time.first(), time.at(2)
        info["probes"] = tuple(first + fraction * (second - first) for fraction in (1e-6, 0.43))
        time.update(info["probes"])
        time.set_changed(True)
        try:
            expand_components(block)
        except (KeyError, ValueError) as error:
            raise InputError(
                f"A rule of the block fails between its points in time ({error}). Give a Param over time "
                "mutable=True and one default=, and pass its schedule when you simulate."
            ) from error
    return info["probes"]


class _OtherTime(Exception):
    pass
