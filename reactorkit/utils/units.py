"""Units as text, and conversions between them."""

import contextlib
import re
from functools import cache
from typing import Any

import numpy as np

from reactorkit.errors import InputError
from reactorkit.utils.validation import positive

# What engineers mean by these in a table; pint would read coulomb, farad, or nothing.
_TEMPERATURES = {"c": "degC", "celsius": "degC", "f": "degF", "fahrenheit": "degF", "k": "K", "kelvin": "K"}
_DEGREES = re.compile(r"^(°|º|˚|deg(rees?)?\.?|o(?=[cf]$))[ _]?")
_ABBREVIATIONS = {"lpm": "L/min", "gpm": "gallon/min", "hrs": "h", "mins": "min", "secs": "s"}
# Normal volumes, which pint would read as nano; and what may be mega or milli, metric or not, turns or radians.
_DOUBTFUL = re.compile(r"\b(M[lL]|(?i:[ns]m\W{0,2}[3³]|nl|mt|tons?|rpm|barg|psig))(?![A-Za-z])")
# pint evaluates the text, and a power of a number or of a power might never end.
_ARITHMETIC = re.compile(r"\d[\s)]*(\*\*|\^)|\d{4}|(\*\*|\^)[\s(+-]*\d{2}")
_LONGEST = 40


def plain(unit: str) -> str:
    """`kmol/m**3` as `kmol/m3`."""
    return "" if unit in ("dimensionless", "None") else unit.replace("**", "")


def with_unit(name: str, unit: str) -> str:
    """The form of a column header and of an axis label."""
    return f"{name} [{unit}]" if unit else name


@cache
def _registry() -> Any:
    from pyomo.environ import units

    return units.pint_registry  # knows the units that a user has added for Pyomo


def _meanings(unit: str) -> list[Any]:
    """As it is written and then, for the sake of M3/H and L/Min, in lower case."""
    lower = unit.strip().replace("℃", "°C").replace("℉", "°F").lower()
    spelled = _TEMPERATURES.get(_DEGREES.sub("", lower)) or _ABBREVIATIONS.get(lower, unit)
    spelled = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"**\1", spelled)
    spelled, meanings = re.sub(r"(?i)\bbbl\b", "oil_barrel", spelled), []
    if len(spelled) <= _LONGEST and not _ARITHMETIC.search(spelled):
        for text in dict.fromkeys([spelled, spelled.lower()]):
            with contextlib.suppress(Exception):  # pint's parser raises many kinds
                meanings.append(_registry().parse_units(text))
    if not meanings:
        raise InputError(f"Unknown unit {unit[:_LONGEST]!r}. Write it like K, degC, m3/h, L/min or mol/L.")
    return meanings


def is_unit(text: str) -> bool:
    try:
        return bool(_DOUBTFUL.search(text) or _meanings(text))
    except InputError:
        return False


def difference_unit(unit: str) -> Any:
    """As pint has it, with degC as K; None if it is blank or unknown."""
    if not unit or _DOUBTFUL.search(unit) or not is_unit(unit):
        return None
    one = _registry().Quantity(1.0, _meanings(unit)[0])
    return (one - one).units


def same_unit(first: str, second: str) -> bool:
    return first == second or any(meaning in _meanings(second) for meaning in _meanings(first))


def as_duration(name: str, value: float | str, unit: str) -> float:
    """From a number in `unit`, or from text such as "30 min"."""
    if isinstance(value, str):
        if not (parts := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([^\W\d]*)\s*", value)):
            raise InputError(f"{name} must be a number with a unit, such as '30 min', not {value!r}.")
        value = float(convert(float(parts[1]), parts[2] or unit, unit))
    return positive(name, value)


def convert(values: Any, unit: str, to: str) -> np.ndarray:
    if unit == to:
        return np.asarray(values, dtype=float)
    if doubtful := _DOUBTFUL.search(unit) or _DOUBTFUL.search(to):
        raise InputError(
            f"Cannot convert {unit} to {to}, since {doubtful[0]} has no one meaning. Write it another way."
        )
    target = _meanings(to)[0]
    for source in _meanings(unit):
        if source.dimensionality == target.dimensionality:
            return _registry().Quantity(np.asarray(values, dtype=float), source).to(target).magnitude
    raise InputError(f"Cannot convert {unit} to {to or 'a plain number'}. Check the unit.")
