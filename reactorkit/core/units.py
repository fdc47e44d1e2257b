"""Units as text, and conversions between them."""

import contextlib
import re
from functools import cache
from typing import Any

import numpy as np

from reactorkit.errors import InputError

# What engineers mean by these in a table; pint would read coulomb and farad.
_TEMPERATURES = {
    "c": "degC",
    "degc": "degC",
    "deg c": "degC",
    "f": "degF",
    "degf": "degF",
    "deg f": "degF",
    "k": "K",
}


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
    """As it is written and, if that is all in capitals like M3/H, in lower case too."""
    spelled = re.sub(r"(?<=[A-Za-z])(\d)\b", r"**\1", _TEMPERATURES.get(unit.strip().lstrip("°º").lower(), unit))
    meanings = []
    for text in (spelled, spelled.lower()) if spelled.isupper() else (spelled,):
        with contextlib.suppress(Exception):  # pint's parser raises many kinds
            meanings.append(_registry().parse_units(text))
    if not meanings:
        raise InputError(f"Unknown unit {unit!r}. Write it like K, degC, m3/h, L/min or mol/L.")
    return meanings


def convert(values: Any, unit: str, to: str) -> np.ndarray:
    if unit == to:
        return np.asarray(values, dtype=float)
    target = _meanings(to)[0]
    for source in _meanings(unit):
        if source.dimensionality == target.dimensionality:
            return _registry().Quantity(np.asarray(values, dtype=float), source).to(target).magnitude
    raise InputError(f"Cannot convert {unit} to {to or 'a plain number'}. Check the unit.")
