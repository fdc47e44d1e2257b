"""Writes the constants and the rates of a list of reactions into a Pyomo block."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyomo.environ as pyo

from reactorkit.core.model.declaration import Arrhenius
from reactorkit.errors import InputError, unknown_name
from reactorkit.networks.formulas import FUNCTIONS, RateFormula
from reactorkit.networks.reactions import Reaction, constants_of, sides_of

GAS_CONSTANT = 8.314462618  # J/(mol K)
Local = Callable[[Any, str, tuple[Any, ...]], Any]  # a species or T, from the block, the name and the index of a place


class Declared:
    """Adds components to a block, and collects what `Model` must be told of them."""

    def __init__(self, block: Any) -> None:
        self.block = block
        self.units: dict[str, str] = {}
        self.scales: dict[str, float] = {}
        self.arrhenius: dict[str, Arrhenius] = {}
        self.estimate: list[str] = []

    def add(self, name: str, component: Any, unit: str = "", scale: float = 0.0) -> Any:
        if hasattr(self.block, name) or name in ("time", "run", "date", "k", "k_reverse", *FUNCTIONS):
            raise InputError(
                f"The reactor needs the name {name!r} for something else. Rename that species or parameter."
            )
        self.block.add_component(name, component)
        self.units |= {name: unit} if unit else {}
        self.scales |= {name: scale} if scale else {}
        return component

    def parameter(self, name: str, value: float, unit: str, doc: str, *sets: Any, signed: bool = False) -> None:
        domain = pyo.Reals if signed else pyo.NonNegativeReals
        if value not in domain:
            raise InputError(f"{name} = {value:g} is not physical; it must be at least 0.")
        self.add(name, pyo.Param(*sets, default=float(value), mutable=True, within=domain, doc=doc), unit)


class Kinetics:
    """Reaction n has the rate `rn` and the constants `kn` and `kn_reverse`, or with an energy `kn_factor` and `En`."""

    def __init__(self, reactions: Sequence[Reaction], others: Sequence[str]) -> None:
        """`others` are the species that have a value, but may be in no equation."""
        self.reactions, self.sides = list(reactions), [sides_of(reaction.equation) for reaction in reactions]
        self.parameters: dict[str, float] = {}
        for name, value in (pair for reaction in reactions for pair in (reaction.parameters or {}).items()):
            if self.parameters.setdefault(name, value) != value:
                raise InputError(f"{name} has two values. The reactions share their parameters, so give it once.")
        in_rates = [name for reaction in reactions if reaction.rate for name in RateFormula(reaction.rate).names]
        written = [name for sides in self.sides for name in (*sides.reactants, *sides.products)]
        catalysts = [name for name in others if name in in_rates and name not in (*self.parameters, "T")]
        self.species = list(dict.fromkeys([*written, *catalysts]))
        self.needs_temperature = "T" in in_rates or any(
            r.energy is not None or r.energy_reverse is not None for r in reactions
        )
        for name in in_rates:
            if name not in (choices := [*self.species, *self.parameters, "k", "k_reverse", "T", "time"]):
                error = unknown_name("name", name, choices, "A rate")
                raise InputError(f"{error} Give a constant under parameters=, and a catalyst under initial= or feed=.")

    def add_to(
        self, declared: Declared, sets: Sequence[Any], local: Local, units: tuple[str, str], reference: float
    ) -> None:
        """`units` are those of concentration and of time. Each constant is given at the `reference` temperature."""
        for name, value in self.parameters.items():
            declared.parameter(name, value, "", "Constant of a rate formula", signed=value <= 0)
        for n, (reaction, sides) in enumerate(zip(self.reactions, self.sides, strict=True), 1):
            for ending in constants_of(reaction):
                order = sum((sides.products if ending else sides.reactants).values())
                unit = "" if reaction.rate else _unit_of_order(order, *units)
                value, energy = getattr(reaction, f"k{ending}") or 1.0, getattr(reaction, f"energy{ending}")
                name, doc = f"k{n}{ending}", f"{'Reverse rate' if ending else 'Rate'} constant of {reaction.equation}"
                if energy is None:
                    declared.parameter(name, value, unit, doc)
                    declared.estimate.append(name)
                    continue
                if abs(energy) > 600 * GAS_CONSTANT * reference:
                    raise InputError(f"The energy of {reaction.equation} is {energy:g}, which is too large for J/mol.")
                pair = Arrhenius(f"{name}_factor", f"E{n}{ending}", reference, GAS_CONSTANT)
                factor = value * math.exp(energy / (GAS_CONSTANT * reference))
                declared.parameter(pair.factor, factor, unit, f"Pre-exponential factor of {name}")
                declared.parameter(pair.energy, energy, "J/mol", f"Activation energy of {name}", signed=True)
                declared.add(name, pyo.Expression(*sets, rule=_rule(partial(_arrhenius, pair, local)), doc=doc), unit)
                declared.arrhenius[name], declared.scales[pair.energy] = pair, max(abs(energy), 1e4)
                declared.estimate += [pair.factor, pair.energy]
            rule = _rule(partial(self._rate, n, local))
            declared.add(
                f"r{n}", pyo.Expression(*sets, rule=rule, doc=f"Rate of {reaction.equation}"), "{}/{}".format(*units)
            )
        declared.estimate += self.parameters

    def _rate(self, n: int, local: Local, m: Any, index: tuple[Any, ...]) -> Any:
        def look_up(name: str) -> Any:
            if name in ("k", "k_reverse"):
                constant = m.component(f"k{n}{name[1:]}")
                return constant[index] if constant.is_indexed() else constant
            return (
                index[0] if name == "time" else m.component(name) if name in self.parameters else local(m, name, index)
            )

        if (formula := self.reactions[n - 1].rate) is not None:
            return RateFormula(formula).value(look_up)
        sides = self.sides[n - 1]
        forward, back = (math.prod(look_up(name) ** order for name, order in side.items()) for side in sides[:2])
        return look_up("k") * forward - (look_up("k_reverse") * back if sides.is_reversible else 0)

    def formation(self, m: Any, species: str, index: tuple[Any, ...]) -> Any:
        return sum(sides.change(species) * m.component(f"r{n}")[index] for n, sides in enumerate(self.sides, 1))


def _rule(function: Callable[[Any, tuple[Any, ...]], Any]) -> Callable[..., Any]:
    return lambda m, *index: function(m, index)


def _arrhenius(pair: Arrhenius, local: Local, m: Any, index: tuple[Any, ...]) -> Any:
    return m.component(pair.factor) * pyo.exp(-m.component(pair.energy) / (GAS_CONSTANT * local(m, "T", index)))


def _unit_of_order(order: float, concentration: str, time: str) -> str:
    amount, volume = concentration.split("/")
    if order in (0, 1, 2):
        return [f"{concentration}/{time}", f"1/{time}", f"{volume}/{amount}/{time}"][int(order)]
    return f"({volume}/{amount})**{order - 1:g}/{time}"
