"""What engineers mean by the name of a unit, where pint has another meaning, or none."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any


@dataclass(frozen=True)
class Meaning:
    """A product of pint's units. A power that follows the name belongs to the last."""

    units: tuple[Any, ...] = ()
    factor: float = 1.0
    rank: int = 0  # the lowest that has the right dimension is taken
    is_guess: bool = False  # so that a note gives the factor
    is_recased: bool = False


# Pint's names that mean the same in a plant, with their usual prefixes. They are found in any letter case.
_COMMON = {
    "m": "n u m c d k",
    "g": "p n u m k",
    "s": "n u m",
    "mol": "p n u m k",
    "M": "p n u m",
    "L": "u m c d h k",
    "l": "u m c d h k",
    "Pa": "m h k M G",
    "bar": "m",
    "J": "m k M G",
    "W": "m k M G",
    "Wh": "m k M G",
    "cal": "k M G",
    "N": "m k M",
    "V": "m k",
    "A": "m k",
    "P": "c",
    "St": "c",
    "Hz": "k",
    "mHg": "m c",
    "mH2O": "m c",
    "kgf": "",
    **dict.fromkeys(("K", "h", "hr", "min", "sec", "d", "t", "atm", "psi", "lb", "ft", "Btu", "cc", "ppm"), ""),
    **dict.fromkeys(("inHg", "inH2O", "mmHg", "mmH2O"), ""),
}
_TEMPERATURES = {
    "c": "degC",
    "celsius": "degC",
    "centigrade": "degC",
    "f": "degF",
    "fahrenheit": "degF",
    "k": "K",
    "kelvin": "K",
    "r": "degR",
    "rankine": "degR",
}
_TEMPERATURE = re.compile(rf"(delta_?|δ|∆)?(°|deg(?:rees?)?_?|o(?=[cf]$))?({'|'.join(_TEMPERATURES)})")
_LB_MOL = 453.59237
# In lower case: the unit, its factor, and whether another meaning is in use.
_TRADE: dict[str, tuple[str, float, bool]] = {
    name: (unit, factor, is_guess)
    for names, unit, factor, is_guess in [
        ("hrs", "h", 1, False),
        ("mins", "min", 1, False),
        ("secs", "s", 1, False),
        ("y yrs", "year", 1, False),
        ("month months", "month", 1, True),
        ("gm gms", "g", 1, False),
        ("kgs", "kg", 1, False),
        ("lbs lbm", "lb", 1, False),
        ("te", "t", 1, False),
        ("kt", "t", 1e3, False),
        ("kgmol kgmole kgmols kgmoles", "kmol", 1, False),
        ("gmol gmole gmols gmoles", "mol", 1, False),
        ("lbmol lbmole lbmols lbmoles", "mol", _LB_MOL, False),
        ("ltr", "L", 1, False),
        ("lpm", "L/min", 1, False),
        ("lph", "L/h", 1, False),
        ("cbm", "m**3", 1, False),
        ("cf cuft", "ft**3", 1, False),
        ("cfm acfm", "ft**3/min", 1, False),
        ("cfh acfh", "ft**3/h", 1, False),
        ("gal gals gallon gallons", "gallon", 1, True),
        ("usgal", "gallon", 1, False),
        ("gpm", "gallon/min", 1, True),
        ("usgpm", "gallon/min", 1, False),
        ("gph", "gallon/h", 1, True),
        ("gpd", "gallon/day", 1, True),
        ("pint pints", "pint", 1, True),
        ("qt quart quarts", "quart", 1, True),
        ("floz", "floz", 1, True),
        ("bbl bbls", "oil_barrel", 1, False),
        ("barrel barrels", "oil_barrel", 1, True),
        ("bpd bpsd bopd", "oil_barrel/day", 1, False),
        ("kbd", "oil_barrel/day", 1e3, False),
        ("bph", "oil_barrel/h", 1, False),
        ("btu btus", "Btu", 1, False),
        ("hp horsepower", "hp", 1, True),
        ("bara", "bar", 1, False),
        ("mbara", "mbar", 1, False),
        ("kpaa", "kPa", 1, False),
        ("psia psid", "psi", 1, False),
        ("atma", "atm", 1, False),
        ("ppb", "ppm", 1e-3, False),
        ("pct", "percent", 1, False),
        ("frac fraction", "dimensionless", 1, False),
    ]
    for name in names.split()
}
_CUSTOMARY = r"lb[sm]?|lbmole?s?|btus?|bbls?|barrels?|b[ops]{1,2}d|gal(?:lons?|s)?|gp[mhd]|cf[mhd]?"
_MULTIPLE = re.compile(rf"(k|mm)({_CUSTOMARY})")
_DOUBTS = [
    (rf"(?i:m({_CUSTOMARY}|bd|bh|b|gd))", "M is a thousand in some trades, and a million in others", "klb or MMlb"),
    (r"(?i:k?[ns]m3|[km]*scf[mhd]?|sccm|n?sl(pm|m)|nml|nl(pm)?)", "standard conditions differ", "mol or kg"),
    (r"(?i:[kg]m3|mmm3|(k|mm?)ft3)|Mm3|MM3", "the prefix may or may not be cubed too", "m3 or ft3"),
    (r"M[lL]", "it may be millilitres or megalitres", "mL or m3"),
    (r"(?i:mm?t|mtonnes?|[km]?tons?|[km]?tp[dhay]|cwt)", "a ton may be metric, short or long", "t, kg or lb"),
    (r"(?i:rp[ms]|revs?|revolutions?)", "it may count turns or radians", "1/min or rad/s"),
    (r"(?i:(m?bar|psi|[km]?pa|atm)g|atü|barü)", "a gauge pressure lacks that of the atmosphere", "bara or psia"),
    (r"(?i:ppt)", "it may be parts per thousand or per trillion", "ppm or ppb"),
    (r"(?i:gr)", "it may be grams or grains", "g or grain"),
    (r"(?i:mils?)", "it may be a length, a volume or an angle", "mm or mL"),
]
_OFTEN_MEGA = {"mW", "mWh", "mJ", "mPa"}  # typed for MW, MWh, MJ and MPa


@cache
def registry() -> Any:
    from pyomo.environ import units

    return units.pint_registry  # knows the units that a user has added for Pyomo


def _parsed(name: str) -> Any:
    try:
        return registry().parse_units(name)
    except Exception:  # pint's parser raises many kinds
        return None


@cache
def _common() -> frozenset[str]:
    return frozenset(prefix + name for name, prefixes in _COMMON.items() for prefix in ["", *prefixes.split()])


def is_pint_name(name: str) -> bool:
    return _parsed(name) is not None


def doubt_about(name: str, power: float) -> str:
    """Why a name has no one meaning, with the remedy. It is empty for all others."""
    for pattern, cause, instead in _DOUBTS:
        for text in (name, f"{name}{abs(power):g}"):
            if re.fullmatch(pattern, text):
                return f"{text} has no one meaning: {cause}. Convert the numbers, or write a unit such as {instead}."
    return ""


def meanings_of(name: str) -> list[Meaning]:
    """All that a name may stand for. The dimension of the whole unit decides among them."""
    lower, exact = name.lower(), _parsed(name)
    if found := _TEMPERATURE.fullmatch(lower):
        scale = _TEMPERATURES[found[3]]
        unit = _parsed(f"delta_{scale}" if found[1] and scale in ("degC", "degF") else scale)
        return [Meaning((unit,)), *([Meaning((exact,), rank=1)] if name in ("C", "F") else [])]
    multiple = _MULTIPLE.fullmatch(lower)
    base, times = (multiple[2], 1e3 if multiple[1] == "k" else 1e6) if multiple else (lower, 1.0)
    if multiple or base in _TRADE:
        text, factor, is_guess = _TRADE.get(base, (base, 1, False))
        if (unit := _parsed(text)) is not None:
            return [
                Meaning((unit,), factor * times, is_guess=is_guess or times == 1e6 or name == "Gmol"),
                *_glued(name),
            ]

    is_common = name in _common()
    meanings = [Meaning((exact,), is_guess=name in _OFTEN_MEGA)] if is_common else []
    for other in sorted(other for other in _common() if other.lower() == lower and other != name):
        is_guess = name == "T" or (other[0] in "mM" and other[1:] in _common())
        meanings.append(Meaning((_parsed(other),), rank=2 * is_common, is_guess=is_guess, is_recased=True))
    if exact is not None and not is_common:
        # Mg and Mbar compete with mg and mbar. The gauss and the henry give way to g and h.
        competes = not meanings or any(m.units[0].dimensionality == exact.dimensionality for m in meanings)
        meanings.append(Meaning((exact,), rank=0 if competes else 1, is_guess=_is_mega_or_milli(name, exact)))
    if not meanings and (unit := _parsed(lower)) is not None:
        meanings.append(Meaning((unit,), is_guess=_is_mega_or_milli(name, unit), is_recased=True))
    return meanings + _glued(name)


def _is_mega_or_milli(name: str, unit: Any) -> bool:
    """By one letter, whose case may have been lost."""
    return str(unit).startswith(("mega", "milli")) and not name.lower().startswith(("mega", "milli"))


def _glued(name: str) -> list[Meaning]:
    """Two names with nothing between them, as in J/molK, kg/ms and mPas."""
    pairs = [(name[:n], name[n:]) for n in range(1, len(name))]
    return [
        Meaning((_parsed(first), _parsed({"C": "degC", "F": "degF"}.get(second, second))), rank=3)
        for first, second in pairs
        if first in _common() and second in ("K", "C", "F", "s", "h", "hr", "min", "d", "m", "bar", "Pa")
    ]
