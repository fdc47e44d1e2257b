"""The coordinates in which a fit searches, chosen so that the problem is nearly linear and well scaled."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Symbol
from reactorkit.estimation.unknowns import Unknown
from reactorkit.utils.labels import BIAS

_LOG_REACH = math.log(1e6)  # from its guess, where a logarithmic parameter has no bound
_FACTOR_REACH = math.log(1e40)  # for an Arrhenius factor that moves with its energy


def _scale_of(model: Model, unknown: Unknown) -> float:
    if unknown.name.endswith(BIAS):
        return unknown.prior[1] if unknown.prior else 1.0
    return next(s.scale for s in (*model.equations.parameters, *model.equations.states) if s.name == unknown.quantity)


class Coordinates:
    """The logarithm of some of the completed `unknowns`, and the others as they are.

    Where both parameters of an Arrhenius pair are estimated, the rate constant at the reference temperature
    takes the place of the factor, which is almost perfectly correlated with the energy. A factor with bounds
    keeps its own coordinate, which can hold them.
    """

    def __init__(self, model: Model, unknowns: Sequence[Unknown], *, centre: bool = True) -> None:
        self.unknowns = {unknown.name: unknown for unknown in unknowns}
        self.logarithmic = {unknown.name for unknown in unknowns if unknown.log}
        is_open = {u.name for u in unknowns if u.log and u.bounds[0] <= 0 and math.isinf(u.bounds[1])}
        pairs = [pair for pair in model.arrhenius.values() if pair.energy in self.unknowns]
        self.paired = {pair.factor for pair in pairs}
        self.centred = {pair.factor: pair for pair in pairs if centre and pair.factor in is_open}
        self.rate_constants = {
            p.factor: f"{name} at {p.reference:g} K" for name, p in model.arrhenius.items() if p in pairs
        }
        self.guesses = {unknown.name: unknown.guess or 0.0 for unknown in unknowns}
        self.symbols: dict[str, Symbol] = {}
        for name, unknown in self.unknowns.items():
            start, (lower, upper) = self.coordinate(name, self.guesses), unknown.bounds
            if unknown.log:
                reach = _FACTOR_REACH if name in self.paired - self.centred.keys() else _LOG_REACH
                lower = math.log(lower) if lower > 0 else start - reach
                upper = math.log(upper) if math.isfinite(upper) else start + reach
                label = f"ln {self.rate_constants[name] if name in self.centred else name}"
                self.symbols[name] = Symbol(label, name, None, start, lower, upper, 1.0)
            else:
                scale = abs(start) or _scale_of(model, unknown)
                self.symbols[name] = Symbol(name, name, None, start, lower, upper, min(scale, upper - lower))

    def coordinate(self, name: str, values: Mapping[str, float]) -> float:
        if name not in self.logarithmic:
            return values[name]
        pair = self.centred.get(name)
        return math.log(values[name]) - (values[pair.energy] / (pair.gas_constant * pair.reference) if pair else 0)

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

    def gradient(self, name: str, point: Mapping[str, float], *, transformed: bool = True) -> np.ndarray:
        """Of what `transformed` gives, or else of the parameter itself, by each coordinate."""
        gradient = np.array([float(other == name) for other in self.symbols])
        if pair := self.centred.get(name):
            gradient += self.gradient(pair.energy, point, transformed=False) / (pair.gas_constant * pair.reference)
        return gradient if transformed or name not in self.logarithmic else gradient * self.parameter(name, point)

    def jacobian(self, point: Mapping[str, float]) -> np.ndarray:
        """Of the parameters, by the coordinates."""
        rows = [self.gradient(name, point, transformed=False) for name in self.symbols]
        return np.reshape(rows, (len(rows), len(rows)))

    def point(self, values: Mapping[str, float]) -> dict[str, float]:
        """The coordinates by label, from the parameters by name."""
        return {symbol.label: self.coordinate(name, values) for name, symbol in self.symbols.items()}

    def values(self, point: Mapping[str, float]) -> dict[str, float]:
        """The reverse of `point`, within the bounds."""
        found = {name: float(self.parameter(name, point)) for name in self.symbols}
        return {name: min(max(found[name], u.bounds[0]), u.bounds[1]) for name, u in self.unknowns.items()}
