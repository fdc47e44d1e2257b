"""Which columns of a log are the shell temperatures."""

import re

import numpy as np
import pandas as pd

from reactorkit.cases.lime_kiln.logs import Log
from reactorkit.errors import InputError, listed
from reactorkit.utils.units import convert, is_unit, same_unit

MAX_POSITIONS = 100
_APART = 20  # usual spacings


def shell_columns(log: Log, prefix: str | None) -> dict[str, float]:
    """By default the largest family of headers that differ only in their last number."""
    families: dict[str, dict[str, float]] = {}
    for name in log.frame:
        if parts := re.fullmatch(r"(.*?)(\d+(?:[.,]\d+)?)(\D*)", name):
            family = f"{parts[1]}#{parts[3]}".lower() if prefix is None else name[: len(prefix)]
            families.setdefault(family, {})[name] = float(parts[2].replace(",", "."))
    found = max(families.values(), key=len, default={}) if prefix is None else families.get(prefix, {})
    if len(set(found.values())) < max(len(found), 1 if prefix else 3):
        raise InputError(
            f"Cannot tell the shell temperatures of {log.where} among {listed(list(log.frame), 8)}. Their headers need "
            "one beginning and a position of their own, as in shell_1 or T@12.5; name that beginning with --set shell=."
        )
    if len(found) > MAX_POSITIONS:
        raise InputError(f"{log.where} has {len(found)} positions, and the limit is {MAX_POSITIONS}. Keep fewer.")
    return dict(sorted(found.items(), key=lambda entry: entry[1]))


def strays(positions: dict[str, float]) -> list[str]:
    """A note, if the numbers in the headers fall into two groups that are far apart."""
    names, gaps = list(positions), np.diff(list(positions.values()))
    if len(gaps) < 3 or gaps.max() <= _APART * np.median(gaps):
        return []
    fewer = min(names[: gaps.argmax() + 1], names[gaps.argmax() + 1 :], key=len)
    return [f"Taken as shell, though numbered far from the rest: {listed(fewer)}. If that is wrong, use --set shell=."]


def in_celsius(shell: pd.DataFrame, units: dict[str, str]) -> pd.DataFrame:
    """A column without a unit of temperature stays as it is."""
    known = {name: unit for name in shell if (unit := units.get(name)) and is_unit(unit)}
    others = {name: unit for name, unit in known.items() if same_unit(unit, "K") or same_unit(unit, "degF")}
    return shell.assign(**{name: convert(shell[name], unit, "degC") for name, unit in others.items()})
