"""Splits the text of a unit into names with their powers."""

import re
from dataclasses import dataclass

from reactorkit.utils.unit_names import is_pint_name

Powers = list[tuple[str, float]]
_LONGEST, _MOST_NAMES = 60, 8
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻\N{MINUS SIGN}º˚µμ·⋅∙•\N{MULTIPLICATION SIGN}", "0123456789--°°uu.....")
_REWRITES = [
    (r"℃", "°C"),
    (r"℉", "°F"),
    (r"(?i)(?:°|\bdeg(?:rees?)?\.?)[ _]?(?=(?:[cfkr]|celsius|centigrade|fahrenheit|kelvin|rankine)\b)", "°"),
    (r"(?i)(?:\bdelta[ _]?|[Δ∆] ?)(?=°|deg|[cfk]\b)", "delta_"),
    (r"(?i)\b(kg|g|lb)[-_](moles?|mol)\b(?![-^*]*\d)", r"\1\2"),
    (r"(?i)^(kg|g|lb) (moles?|mol)(?=/|$)", r"\1\2"),
    (r"(?i)\b(m?bar|psi|[km]?pa|atm)[ _]?(?:\((?:a|abs)\)|(?<=[ _])a$|abs\b\.?)", r"\1"),
    (r"\b(MPa|Pa)a\b", r"\1"),
    (r"(?i)\b(m?bar|psi|[km]?pa|atm)[ _]?(?:\((?:g|gauge)\)|(?<=[ _])g$|gauge\b)", r"\1g"),
    (r"(?i)^(k|m|mm)?b/d$", r"\1bpd"),
    (r"\b(?:mPa|mpa|MPA|Mpa)[ .*-]?[sS]\b(?![-^])", "mPas"),
    (r"\b(?:MPA|Mpa)\b", "MPa"),
    (r"(?i)\b(mm|cm|in)[ _](hg|h2o)\b", r"\1\2"),
    (r"(?i)\bus[ _](gal|gpm)\b", r"us\1"),
    (r"(?i)\b(?:cubic|cu\.?) ([a-z]+)", r"\g<1>3"),
    (r"(?i)\b(?:square|sq\.?) ([a-z]+)", r"\g<1>2"),
    (r"(?i) squared\b", "2"),
    (r"(?i) cubed\b", "3"),
    (r"(?i)^per cent$", "%"),
    (r"(?i)(^| )per ", "/"),
]
_BASES = {
    "kg/kg": r"w|wt|weight|mass|w/w|wt/wt|m/m|gew|ma",
    "mol/mol": r"mol|mole|molar|mol/mol|n/n",
    "L/L": r"v|vol|volume|v/v|vol/vol|lv",
}
_SHARE = r"%|‰|percent|pct|pp[mb]|frac(?:tion)?"
_NAME = r"[%‰]|(?:delta_)?°?[^\W\d]+(?:(?<=[Hh])2[Oo])?(?:(?<=_)\w+|_\w+)?"
_NUMBER = r"[-+]?\d(?:\.\d+)?"
_POWER = re.compile(
    rf"\s*(?:\*\*|\^)\s*(?:({_NUMBER})|\(\s*({_NUMBER})\s*(?:/\s*([1-9])\s*)?\))(?!\d)|(-?\d)(?!\d|\.\d)"
)


@dataclass(frozen=True)
class Parse:
    powers: Powers
    rank: int  # the lowest that has the right dimension is taken


def _respelled(unit: str) -> str:
    text = " ".join(unit.translate(_SUPERSCRIPTS).split())
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    words = re.sub(r"\bby\b|[ ._()-]", "", text.lower())
    if words in ("%w/v", "w/v%", "%wt/vol", "%m/v"):
        return "g/dL"
    for ratio, basis in _BASES.items():
        if found := re.fullmatch(rf"(?:{basis})({_SHARE})|({_SHARE})(?:{basis})|(?=.*/)(?:{basis})", words):
            return f"{found[1] or found[2] or ''} {ratio}"
    return text


def parses(unit: str) -> list[Parse]:
    """J/mol K has two: as engineers mean it, with all after the stroke below the line, and as pint reads it."""
    if len(unit) > _LONGEST:
        return []
    text = _respelled(unit)
    found: list[Parse] = []
    for is_strict in (False, True):
        try:
            powers, end = _product(text, 0, is_strict)
        except ValueError:
            return []
        if end < len(text) or len(powers) > _MOST_NAMES:
            return []
        if not found or powers != found[0].powers:
            found.append(Parse(powers, int(is_strict)))
    # An asterisk is a programmer's, who may well mean either.
    return [Parse(parse.powers, 0) for parse in found[::-1]] if re.search(r"(?<!\*)\*(?!\*)", text) else found


def _product(text: str, at: int, is_strict: bool) -> tuple[Powers, int]:
    """Up to the end or to a closing bracket, and where that is."""
    powers: Powers = []
    sign = 1
    while at < len(text) and text[at] != ")":
        if text[at] in "/ .*-":
            sign, at = -1 if text[at] == "/" else sign, at + 1
            continue
        if text[at] == "(":
            group, at = _product(text, at + 1, is_strict)
            if not text.startswith(")", at):
                raise ValueError(text)
            at += 1
        elif not powers and re.match(r"1(?![\d.])", text[at:]):
            group, at = [], at + 1
        elif name := re.match(_NAME, text[at:]):
            whole = re.match(r"\w+\d[^\W\d]\w*", text[at:])  # such as a user's kgCO2e
            word = whole[0] if whole and is_pint_name(whole[0]) else name[0]
            group, at = [(word, 1.0)], at + len(word)
        else:
            raise ValueError(text)
        power = 1.0
        if raised := _POWER.match(text, at):
            power, at = float(raised[1] or raised[2] or raised[4]) / int(raised[3] or 1), raised.end()
        powers += [(word, sign * power * own) for word, own in group]
        sign = 1 if is_strict else sign
    if not powers and not re.fullmatch(r"[1-]?", text):
        raise ValueError(text)
    return powers, at
