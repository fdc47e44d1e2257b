"""Records a block's expressions on a tape, each as seen from its own time."""

import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.dae import DerivativeVar

from reactorkit.core.model.naming import Namer, Place
from reactorkit.core.model.space import Space
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.moments import TIME, Moment
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape, UnsupportedExpression
from reactorkit.errors import BlockError
from reactorkit.utils.labels import INITIAL, label


def rate_of(key: str) -> str:
    return f"d({key})/dt"


class OtherTime(Exception):
    """Has the variable that belongs to another time than its expression."""


class Recorder:
    """The leaves of the tape are labels such as `T@1.58` and `d(T@1.58)/dt`."""

    def __init__(self, namer: Namer, time: Any, spaces: dict[str, Space]) -> None:
        self.tape = Tape()
        self.rates: dict[str, str] = {}  # label of a time derivative -> label of its state
        self.undefined: set[int] = set()  # spatial derivatives where a boundary condition holds instead
        self.lacking: dict[int, tuple[Any, Any]] = {}  # those that the user's scheme lacks, with their positions
        self.curved: dict[str, Space] = {}  # the profiles that have a collocated second derivative
        self.linked: dict[int, Any] = {}  # by id, initial values that later times use, as in a conserved sum
        self.differentiated: dict[str, str] = {}  # name of a variable -> its DerivativeVar in time
        self.sizes: dict[str, float] = {}  # the values of the leaves, where they are not zero
        self._namer, self._time, self._spaces, self._algebra = namer, time, spaces, Algebra(self.tape)
        self._slopes: dict[str, int] = {}  # collocated spatial derivatives, which are the same at all times
        self._recorders: dict[float, Any] = {}

    def is_in_time(self, derivative: Any) -> bool:
        return any(coordinate is self._time for coordinate in derivative.get_continuousset_list())

    def collocated_space(self, derivative: Any) -> Space | None:
        space = self._spaces.get(derivative.get_continuousset_list()[0].name)
        return space if space and space.points else None

    def record(self, expression: Any, time: float, name: str) -> int:
        if time not in self._recorders:
            leaf = partial(self._record_leaf, time=time)
            self._recorders[time] = self.tape.recorder(leaf, self._algebra.apply, any_switch=True)
        expression = float(expression) if isinstance(expression, Real | np.bool_) else expression
        known = len(self.tape.steps)
        try:
            slot = self._recorders[time](expression)
        except UnsupportedExpression as error:
            raise BlockError(error.explain(name)) from None
        for step in self.tape.steps[known:]:
            if step[0] == NUMBER and not math.isfinite(step[1]):
                raise BlockError(
                    f"{name} holds a constant that is {step[1]}, and so is not a "
                    "number anywhere. Check the numbers and the Params in it; a blank cell in a table gives NaN."
                )
        return slot

    def _record_leaf(self, node: Any, time: float) -> int:
        if isinstance(node, Moment):
            return self._algebra.copy(node.trace.algebra.tape, node.slot, {TIME: self.tape.add(LEAF, TIME)}, {})
        if node.is_expression_type():
            raise UnsupportedExpression(node.getname())
        if not (node.is_variable_type() or isinstance(node, ParamData)) or node.is_constant():
            return self._algebra.number(pyo.value(node))
        place, component = self._namer.place(node), node.parent_component()
        if place.time not in (None, time):
            is_state = place.name in self.differentiated and place.space is None
            if place.time != self._time.first() or not (is_state or node.is_fixed()):
                raise OtherTime(node)
            self.linked[id(node)] = node
            return self.tape.add(LEAF, place.name + INITIAL) if is_state else self._algebra.number(pyo.value(node))
        if not isinstance(component, DerivativeVar):
            if place.label not in self.sizes and isinstance(number := node(exception=False), Real):
                self.sizes[place.label] = float(number) or 1.0
            return self.tape.add(LEAF, place.label)
        if place.label in self._slopes:
            return self._slopes[place.label]
        name = self._namer.place(component.get_state_var()[node.index()]).name
        sets = component.get_continuousset_list()
        if self.is_in_time(component):
            if len(sets) > 1:
                raise BlockError(f"{component.name} is not a first derivative in time. Add a variable for one.")
            state = label(name, place.position)
            self.rates[rate_of(state)] = state
            return self.tape.add(LEAF, rate_of(state))
        return self._record_slope(node, name, place)

    def derivative(self, name: str, space: Space, node: int, order: int) -> int:
        weights = space.derivative(node, order, exact=name in self.curved)
        values = [self.tape.add(LEAF, label(name, space.positions[n])) for n in weights]
        return self._algebra.combination(weights.values(), values)

    def _record_slope(self, node: Any, name: str, place: Place) -> int:
        component = node.parent_component()
        space = self.collocated_space(component)
        if space is None:
            slot = self.tape.add(LEAF, place.label)
            if node.index() not in component.parent_block().component(f"{component.local_name}_disc_eq"):
                self.undefined.add(slot)
                self.lacking[slot] = component, place.position
            return slot
        order, index = len(component.get_continuousset_list()), space.positions.index(place.position)
        declared = component.get_state_var()._derivative  # keyed by the sets of each DerivativeVar
        if any(len(sets) == 2 for sets in declared):
            self.curved[name] = space
        slot = self.derivative(name, space, index, order)
        is_highest = order == 2 or all(len(sets) == 1 for sets in declared)
        if (index == 0 and is_highest) or (order == 2 and index == len(space.positions) - 1):
            # Wrapped, since the same weights can make up a derivative that is defined at the next node.
            slot = self.tape.add("+", slot)
            self.undefined.add(slot)
        self._slopes[place.label] = slot
        return slot
