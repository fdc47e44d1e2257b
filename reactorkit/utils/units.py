"""Units as text, and conversions between them."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, product
from typing import Any

import numpy as np

from reactorkit.errors import InputError
from reactorkit.utils.unit_names import Meaning, doubt_about, meanings_of, registry
from reactorkit.utils.unit_syntax import Parse, parses
from reactorkit.utils.validation import SEXAGESIMAL, ambiguous_time, positive

_BASES = {"mass": "kg", "mole": "mol", "volume": "m**3"}  # of a fraction
_MOST_READINGS = 500


def plain(unit: str) -> str:
    """`kmol/m**3` as `kmol/m3`."""
    return "" if unit in ("dimensionless", "None") else unit.replace("**", "")


def with_unit(name: str, unit: str) -> str:
    """The form of a column header and of an axis label."""
    return f"{name} [{unit}]" if unit else name


@dataclass(frozen=True)
class _Reading:
    """One way to understand the text of a unit."""

    unit: Any  # pint's
    factor: float
    rank: int
    is_guess: bool
    is_recased: bool
    bases: frozenset[str]  # what stands both above and below the line
    doubts: frozenset[tuple[str, float]]  # of names that stay out of `unit`, and so must cancel


@dataclass(frozen=True)
class Conversion:
    """To `factor * value + offset`. Only a temperature has an offset."""

    factor: float = 1.0
    offset: float = 0.0
    assumption: str = ""  # for a note, if the unit could have been meant otherwise

    def __call__(self, values: Any) -> np.ndarray:
        scaled = self.factor * np.asarray(values, dtype=float)
        return scaled + self.offset if self.offset else scaled


def _difference(unit: Any) -> Any:
    name = str(unit)
    return (
        registry().Unit(f"delta_{name}") if name in ("degree_Celsius", "degree_Fahrenheit", "degree_Reaumur") else unit
    )


def _reading(parse: Parse, names: list[tuple[Meaning, float]], doubts: frozenset[tuple[str, float]]) -> _Reading:
    parts = [
        (unit, power if n == len(meaning.units) else math.copysign(1, power))
        for meaning, power in names
        for n, unit in enumerate(meaning.units, 1)
    ]
    if len(parts) == 1 and parts[0][1] == 1:
        whole = parts[0][0]
    else:
        whole = math.prod((_difference(unit) ** power for unit, power in parts), start=registry().dimensionless)
    sides = {(str((_difference(unit) ** abs(power)).dimensionality), power > 0) for unit, power in parts}
    dimensions = {basis: str(registry().Unit(unit).dimensionality) for basis, unit in _BASES.items()}
    return _Reading(
        whole,
        math.prod(meaning.factor**power for meaning, power in names),
        parse.rank + sum(meaning.rank for meaning, _ in names),
        any(meaning.is_guess for meaning, _ in names),
        any(meaning.is_recased for meaning, _ in names),
        frozenset(basis for basis, name in dimensions.items() if {(name, True), (name, False)} <= sides),
        doubts,
    )


def _readings(unit: str) -> list[_Reading]:
    readings = []
    for parse in parses(unit):
        doubts = frozenset((doubt, power) for name, power in parse.powers if (doubt := doubt_about(name, power)))
        choices = [[(m, power) for m in meanings_of(n)] for n, power in parse.powers if not doubt_about(n, power)]
        readings += [_reading(parse, list(names), doubts) for names in islice(product(*choices), _MOST_READINGS)]
    if not readings:
        raise InputError(f"Unknown unit {unit[:40]!r}. Write it like K, degC, m3/h, L/min or mol/L.")
    return sorted(readings, key=lambda reading: reading.rank)


def is_unit(text: str) -> bool:
    try:
        best = _readings(text)[0]
    except InputError:
        return False
    return best.rank < 3 or not text.isalpha() or text.endswith("Pas")  # many a word is two units glued together


def difference_unit(unit: str) -> Any:
    """As pint has it, with degC as K; None if it is blank, unknown or in doubt."""
    if not unit or not is_unit(unit):
        return None
    best = min(_readings(unit), key=lambda reading: (reading.rank > 2, reading.is_recased))
    return None if best.doubts or best.factor != 1 else _difference(best.unit)


def same_unit(first: str, second: str) -> bool:
    try:
        found = conversion(first, second)
    except InputError:
        return False
    return math.isclose(found.factor, 1) and not found.offset


def is_convertible(unit: str, to: str) -> bool:
    try:
        return bool(conversion(unit, to))
    except InputError:
        return False


def as_duration(name: str, value: float | str, unit: str) -> float:
    """From a number in `unit`, or from text such as "30 min"."""
    if isinstance(value, str):
        if SEXAGESIMAL.fullmatch(value):
            raise InputError(f"{name}: {ambiguous_time(value)}")
        if not (parts := re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\s*", value)):
            raise InputError(f"{name} must be a number with a unit, such as '30 min', not {value!r}.")
        value = float(convert(float(parts[1]), parts[2] or unit, unit))
    return positive(name, value)


def convert(values: Any, unit: str, to: str) -> np.ndarray:
    return conversion(unit, to)(values)


@lru_cache(1000)
def conversion(unit: str, to: str) -> Conversion:
    """If either is a temperature difference, such as delta_degC, so is the other."""
    if unit == to:
        return Conversion()
    cannot = f"Cannot convert {unit} to {to or 'a plain number'}"
    sources, targets = _readings(unit), _readings(to)
    for doubt, _ in sorted(sources[0].doubts ^ targets[0].doubts):
        raise InputError(f"{cannot}, since {doubt}")
    pairs = [(s, t) for s in sources for t in targets if s.unit.dimensionality == t.unit.dimensionality]
    if not pairs:
        raise InputError(f"{cannot}. Check the unit.")
    lowest = min(source.rank + target.rank for source, target in pairs)
    pairs = [(source, target) for source, target in pairs if source.rank + target.rank == lowest]
    # Mg may be a slip for mg in one text, but a name that both have means the same in both.
    shared = Counter(parses(unit)[0].powers) & Counter(parses(to)[0].powers)
    if shared and len(pairs) > 1:
        pairs = [(s, t) for s, t in pairs if _agree(s, t, [name for name, _ in shared])] or pairs
    (source, target), (factor, offset) = pairs[0], _linear(*pairs[0], cannot)
    for other in pairs[1:]:
        if not math.isclose(_linear(*other, cannot)[0], factor):
            first, second = (source, other[0]) if source != other[0] else (target, other[1])
            raise InputError(
                f"{cannot}, since {unit if first is source else to} has no one meaning: it may be {first.unit} or "
                f"{second.unit}. Write it with those words, or check its letter case and its brackets."
            )
    if source.bases and target.bases and not source.bases & target.bases:
        raise InputError(
            f"{cannot}, since a fraction by {min(source.bases)} is not one by {min(target.bases)}. Convert the "
            "numbers, or give the model an Expression for that fraction, and name the column after it."
        )
    if {"hertz", "radian"} <= set(re.findall("hertz|radian", f"{source.unit} {target.unit}")):
        raise InputError(f"{cannot}, since Hz may count turns or radians. Convert the numbers, or write 1/s.")
    assumptions = [f"1 {unit} = {factor:.6g} {to}".rstrip()] * (source.is_guess or target.is_guess)
    if source.unit.dimensionless and bool(source.bases) != bool(target.bases):
        basis = min(source.bases or target.bases)
        assumptions = [f"1 {unit} = {factor:.6g} {to}".rstrip() + f", with both taken to be by {basis}"]
    return Conversion(factor, offset, "".join(assumptions))


def _agree(source: _Reading, target: _Reading, names: list[str]) -> bool:
    spelled = [set(re.findall(r"\w+", str(reading.unit))) for reading in (source, target)]
    meant = {str(meaning.units[0]) for name in names for meaning in meanings_of(name)}
    return spelled[0] & meant == spelled[1] & meant


def _linear(source: _Reading, target: _Reading, cannot: str) -> tuple[float, float]:
    quantity, is_difference = registry().Quantity, "delta_" in f"{source.unit} {target.unit}"
    try:
        factor = quantity(source.factor / target.factor, _difference(source.unit)).m_as(_difference(target.unit))
        offset = 0.0 if is_difference else quantity(0.0, source.unit).m_as(target.unit)
    except (TypeError, ValueError, ArithmeticError):
        factor = offset = math.nan
    if not math.isfinite(factor) or (offset and "[temperature]" not in source.unit.dimensionality):
        raise InputError(f"{cannot}, since one is no multiple of the other. Convert the numbers.")
    return float(factor), float(offset)
