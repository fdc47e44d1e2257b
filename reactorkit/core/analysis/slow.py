"""Slow states: parameters of a steady model, with a law for their rate of change."""

import copy
from collections.abc import Collection
from dataclasses import replace

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Quantity
from reactorkit.core.results.state import declared_state
from reactorkit.errors import InputError

RATE = "_rate"  # after a slow name, for the quantity that is its rate of change


def frozen(model: Model, names: Collection[str]) -> Model:
    """The states among the names become parameters, at their initial values. Their balances give `name_rate`."""
    equations = model.equations
    slow = [n for n, symbol in enumerate(equations.states) if symbol.name in names]
    if not slow:
        return model
    values, quantities = declared_state(model).x, dict(equations.quantities)
    symbols = [replace(equations.states[n], value=float(values[n])) for n in slow]
    for name in dict.fromkeys(symbol.name for symbol in symbols):
        own, slots = quantities[name], tuple(equations.rates[n].slot for n in slow if equations.states[n].name == name)
        if name + RATE in quantities or len(slots) < len(own.slots):
            cause = (
                f"the block has a component {name}{RATE}"
                if len(slots) == len(own.slots)
                else "it has a boundary condition"
            )
            raise InputError(
                f"{name} cannot be a slow state, since {cause}. Make it a Param, with a rate {name}{RATE}."
            )
        quantities[name] = replace(own, role="parameter")
        quantities[name + RATE] = Quantity(name + RATE, "expression", "", f"Rate of change of {name}", slots, own.space)
    changed, labels = copy.copy(model), {symbol.label for symbol in symbols}
    changed.equations = replace(
        equations,
        states=[symbol for symbol in equations.states if symbol.label not in labels],
        rates=[row for n, row in enumerate(equations.rates) if n not in slow],
        parameters=[*equations.parameters, *symbols],
        start={label: slot for label, slot in equations.start.items() if label not in labels},
        quantities=quantities,
        compiled={},
    )
    changed._values = model._values | {symbol.label: symbol.value for symbol in symbols}
    return changed


def rate_slots(model: Model, name: str, rate: str) -> dict[str, int]:
    """For each point of a slow name."""
    symbols, slots = [s for s in model.equations.parameters if s.name == name], model.equations.quantity(rate).slots
    if len(slots) != len(symbols):
        raise InputError(f"{rate} cannot be the rate of change of {name}, since they have other positions.")
    return {symbol.label: slots[symbol.node or 0] for symbol in symbols}
