"""`Reaction`: a chemical equation with its rate law."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import NamedTuple

from reactorkit.errors import InputError
from reactorkit.networks.formulas import RateFormula
from reactorkit.utils.validation import finite, of_type, positive

_ARROWS = re.compile(r"(<=>|<->|⇌|->|=>|→)")
_TERM = re.compile(r"(\d+/\d+|\d*\.\d+|\d+)?\s*\*?\s*([^\W\d]\w*)")


class Sides(NamedTuple):
    reactants: dict[str, float]
    products: dict[str, float]
    is_reversible: bool

    def change(self, species: str) -> float:
        """The stoichiometric coefficient."""
        return self.products.get(species, 0.0) - self.reactants.get(species, 0.0)


@dataclass(frozen=True)
class Reaction:
    """One reaction of a `Reactor`. Its rate is per unit of extent, so that `2 A -> B` uses up A at twice that rate.

    The constants are the values to simulate with, and the guesses of a fit.

    Args:
        equation: Such as "A + B -> C", "2 C <=> D" or "CO + 1/2 O2 -> CO2".
        k: The rate constant, at the reactor's temperature `T`; 1 by default.
        energy: Its activation energy in J/mol, if it follows Arrhenius' law.
        k_reverse: The same for the reverse reaction.
        energy_reverse: Likewise.
        heat: The enthalpy of reaction, in J for each unit of extent. It is negative if heat is set free.
        rate: A formula for the net rate, in place of mass action, such as "k * A * B / (1 + K * A)^2". It may use
            species, `k`, `k_reverse`, `T`, `time`, and the `parameters` of any reaction.
        parameters: The values of the other names in `rate`. One that is positive stays so in a fit.

    Raises:
        InputError: The equation or the formula cannot be read, or a value is given that nothing uses.
    """

    equation: str
    _: KW_ONLY
    k: float | None = None
    energy: float | None = None
    k_reverse: float | None = None
    energy_reverse: float | None = None
    heat: float | None = None
    rate: str | None = None
    parameters: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        of_type("equation", self.equation, str, 'text such as "A + B -> C"')
        of_type("rate", self.rate, str | None, 'a formula as text, such as "k * A"')
        of_type("parameters", self.parameters, Mapping | None, "{name: value}")
        constants, names = constants_of(self), RateFormula(self.rate).names if self.rate is not None else []
        for ending in "", "_reverse":
            for name, check in (f"k{ending}", positive), (f"energy{ending}", finite):
                if getattr(self, name) is not None:
                    check(f"{name} of {self.equation}", getattr(self, name))
                    if ending not in constants:
                        remedy = f"Use k{ending} in its rate" if self.rate else "Write it with <=>"
                        raise InputError(f"Nothing in {self.equation} uses its {name}. {remedy}, or leave that out.")
        for name, value in {"heat": self.heat or 0.0, **(self.parameters or {})}.items():
            finite(f"{name} of {self.equation}", value)
        for name in set(self.parameters or ()) - set(names):
            raise InputError(f"The rate of {self.equation} does not use {name}. Check rate=, or leave that out.")


def constants_of(reaction: Reaction) -> list[str]:
    """The endings of the rate constants that it has."""
    is_reversible = sides_of(reaction.equation).is_reversible
    if reaction.rate is None:
        return ["", "_reverse"][: 1 + is_reversible]
    return [ending for ending in ("", "_reverse") if f"k{ending}" in RateFormula(reaction.rate).names]


def sides_of(equation: str) -> Sides:
    left, *rest = _ARROWS.split(equation[:1000])
    if len(rest) != 2 or not (left + rest[1]).strip():
        raise InputError(f"{equation[:60]!r} needs one arrow, -> or <=>, as in 'A + B -> C'. List each step by itself.")
    return Sides(_terms(left, equation), _terms(rest[1], equation), rest[0] in ("<=>", "<->", "⇌"))


def _terms(side: str, equation: str) -> dict[str, float]:
    """A side may be empty, for what is not followed."""
    terms: dict[str, float] = {}
    for text in side.split("+") if side.strip() else ():
        found = _TERM.fullmatch(text.strip())
        if not found or re.fullmatch(r"[0.]+(/.*)?|.*/0+", found[1] or "1"):
            raise InputError(
                f"{text.strip()[:30]!r} in {equation[:60]!r} is no species with a coefficient above zero. A name has "
                "letters, digits and _, and begins with a letter: write H_plus for an ion."
            )
        terms[found[2]] = terms.get(found[2], 0.0) + float(Fraction(found[1] or 1))
    return terms
