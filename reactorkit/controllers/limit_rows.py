"""Writes a `Limit` into a Pyomo problem."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_potentially_variable

from reactorkit.controllers.specification import Limit
from reactorkit.core.model.naming import label
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.core.state import State
from reactorkit.core.transcription import Instant
from reactorkit.errors import InputError


class LimitRows:
    def __init__(self, limit: Limit, number: int, guess: State) -> None:
        self.limit, self._component = limit, f"limit_{number}"
        equations = guess.model.equations
        if isinstance(limit.quantity, str):
            quantity = equations.quantity(limit.quantity)
            positions = quantity.space.positions if quantity.space else [None]
            slots = {label(limit.name, position): s for position, s in zip(positions, quantity.slots, strict=True)}
        else:
            slots = {limit.name: equations.formula(limit.quantity, f"The limit on {limit.name}")}
        given = {symbol.label for symbol in equations.knowns if symbol.name not in guess.model.inputs}
        # No move can change the inlet point of a profile, if a disturbance sets it.
        self.slots = {name: s for name, s in slots.items() if not given.issuperset(equations.tape.leaves([s]))}
        if not self.slots:
            raise InputError(f"The limit on {limit.name} depends on no state and no input, so no move can keep it.")
        self._scale = equations.magnitude(list(self.slots.values())[-1], guess.x, guess.z, guess.known)

    def add(self, instant: Instant, bias: Any) -> Any:
        """Adds the constraints at one instant, and returns the cost of violating them."""
        limit, part = self.limit, pyo.Block()
        instant.block.add_component(self._component, part)
        values = {name: instant.value(slot) + bias for name, slot in self.slots.items()}
        # At the start of the horizon the states are measured, and no move can mend them.
        values = {name: value for name, value in values.items() if is_potentially_variable(value)}
        part.holds = pyo.Constraint(list(values), ["hard", "lower", "upper"])
        describe_with(part.holds, lambda name, _: f"the limit on {name} {instant.where}")
        if limit.penalty is None:
            for name, value in values.items():
                is_equality = limit.lower == limit.upper
                part.holds[name, "hard"] = (value, limit.lower) if is_equality else (limit.lower, value, limit.upper)
            return 0.0
        part.violation = pyo.Var(list(values), within=pyo.NonNegativeReals, initialize=0.0)
        describe_with(part.violation, lambda name: f"the violation of {name} {instant.where}")
        for name, value in values.items():
            part.model().scaling_factor[part.violation[name]] = 1 / self._scale
            if limit.lower is not None:
                part.holds[name, "lower"] = value + part.violation[name] >= limit.lower
            if limit.upper is not None:
                part.holds[name, "upper"] = value - part.violation[name] <= limit.upper
        return limit.penalty * sum(part.violation.values())
