"""The coordinates in which a fit searches, chosen so that the problem is nearly linear and well scaled."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Symbol

_LOG_REACH = math.log(1e6)  # a positive parameter stays within this factor of its starting value


def plain_symbol(model: Model, name: str) -> Symbol:
    """An input, a disturbance or a parameter as an unknown within its physical range."""
    value = model.values[name]
    scale = abs(value) or model.equations.knowns[model.known_index(name)].scale
    return Symbol(name, name, None, value, *model.range(name), scale)


def _is_open(limits: tuple[float, float]) -> bool:
    return limits[0] <= 0 and math.isinf(limits[1])


class Coordinates:
    """The logarithm of each parameter that must be positive, and any other parameter as it is.

    Where both parameters of an Arrhenius pair are estimated, the rate constant at the reference temperature
    takes the place of the factor, which is almost perfectly correlated with the energy. A factor with bounds
    keeps its own coordinate, which can hold them.
    """

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        values = model.values
        factors = {pair.factor for pair in model.arrhenius.values()}
        self.logarithmic = {n for n in names if values[n] > 0 and (model.range(n)[0] >= 0 or n in factors)}
        self.centred = {
            p.factor: p
            for p in model.arrhenius.values()
            if p.factor in self.logarithmic and p.energy in names and _is_open(model.range(p.factor))
        }
        self.rate_constants = {p.factor: f"{name} at {p.reference:g} K" for name, p in model.arrhenius.items()}
        self.symbols: dict[str, Symbol] = {}
        for name in names:
            symbol = plain_symbol(model, name)
            if name in self.centred:
                pair = self.centred[name]
                start = math.log(values[name]) - values[pair.energy] / (pair.gas_constant * pair.reference)
                label = f"ln {self.rate_constants[name]}"
                symbol = Symbol(label, name, None, start, start - _LOG_REACH, start + _LOG_REACH, 1.0)
            elif name in self.logarithmic:
                start = math.log(values[name])
                lower = max(start - _LOG_REACH, math.log(symbol.lower) if symbol.lower > 0 else -math.inf)
                upper = min(start + _LOG_REACH, math.log(symbol.upper))
                symbol = Symbol(f"ln {name}", name, None, start, lower, upper, 1.0)
            self.symbols[name] = symbol

    def transformed(self, name: str, variables: Mapping[str, Any]) -> Any:
        """A parameter or, if it is logarithmic, its logarithm; from the coordinates by label."""
        own = variables[self.symbols[name].label]
        if name not in self.centred:
            return own
        pair = self.centred[name]
        return own + self.parameter(pair.energy, variables) / (pair.gas_constant * pair.reference)

    def parameter(self, name: str, variables: Mapping[str, Any]) -> Any:
        transformed = self.transformed(name, variables)
        return pyo.exp(transformed) if name in self.logarithmic else transformed
