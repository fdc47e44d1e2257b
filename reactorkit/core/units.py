"""Units as text, and conversions between them."""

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


def _parse(unit: str) -> Any:
    spelled = _TEMPERATURES.get(unit.strip().lstrip("°º").lower(), unit)
    try:
        return _registry().parse_units(re.sub(r"(?<=[A-Za-z])(\d)\b", r"**\1", spelled))
    except Exception:  # pint's parser raises many kinds
        raise InputError(f"Unknown unit {unit!r}. Write it like K, degC, m3/h, L/min or mol/L.") from None


def convert(values: Any, unit: str, to: str) -> np.ndarray:
    if unit == to:
        return np.asarray(values, dtype=float)
    source, target = _parse(unit), _parse(to)
    if source.dimensionality != target.dimensionality:
        raise InputError(f"Cannot convert {unit} to {to or 'a plain number'}. Check the unit.")
    return _registry().Quantity(np.asarray(values, dtype=float), source).to(target).magnitude
