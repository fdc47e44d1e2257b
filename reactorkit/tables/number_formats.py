"""What the number format of a spreadsheet's cell says about its number."""

import re
from dataclasses import dataclass
from functools import lru_cache

from reactorkit.utils.units import is_unit

# Quoted text, an escaped character, a currency; padding, a colour or a condition; and any other character.
_TOKEN = re.compile(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|[_*].|\[[^]]*\]|(General|E[-+]|.)', re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class NumberFormat:
    is_percent: bool = False  # it shows 0.45 as 45%
    unit: str = ""  # text beside the number, which leaves that as it is, even if it is "%"
    is_scaled: bool = False  # it shows 12,000 as 12
    has_date: bool = False


@lru_cache(1000)
def number_format(code: str, *, is_negative: bool = False) -> NumberFormat:
    """Semicolons separate the formats of positive numbers, negative ones, zero and text."""
    parts: list[tuple[str, str]] = [("", "")]  # the symbols, and the literal text
    for quoted, escaped, currency, symbol in _TOKEN.findall(code):
        symbols, text = parts[-1]
        if symbol == ";":
            parts.append(("", ""))
        else:
            is_literal = len(symbol) == 1 and symbol not in "0#?.,%@"
            parts[-1] = symbols + symbol, text + quoted + escaped + currency + symbol * is_literal
    numeric = [part for part in parts[:3] if re.search(r"[0#?]|General", part[0], re.IGNORECASE)] or parts
    symbols, text = parts[1] if is_negative and parts[1:] and parts[1] in numeric else numeric[0]
    text = text.strip(" \xa0\u202f-+\N{MINUS SIGN}").replace("\N{FULLWIDTH PERCENT SIGN}", "%")
    text = text[1:-1].strip() if re.fullmatch(r"\([^()]*\)|\[.*\]", text) else text
    is_percent, is_scaled = "%" in symbols, bool(re.search(r"[0#?],+(?![0#?,])", symbols))
    unit = f"{text} %".strip() if is_percent else text
    is_known = bool(unit) and not is_scaled and is_unit(unit)
    has_date = bool(re.search("[dy]", symbols, re.IGNORECASE))
    return NumberFormat(is_percent, unit if is_known else "%" * is_percent, is_scaled, has_date)
