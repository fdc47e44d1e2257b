"""Recognises a table with a row for each tag and time, by the roles of its columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from reactorkit.tables import quality

_WHEN = r"_?(time|date|date_?/?_?time|time_?stamp|at|on)"
_PATTERNS = {
    "tag": (
        r"(pi_?|opc_?)?(tag|point|item|signal|sensor|channel|variable|parameter|analysis|analyte|component|test|"
        r"property|measurement|quantity|metric|species|node|instrument)(_?(name|id|code|path|key))?|name|path|"
        r"messstelle|mess(gr(ö|oe)(ß|ss)e|punkt)"
    ),
    "place": r"sampl(e|ing)_?(point|location|station|source)|stream|location",
    "value": (
        r"((tag|measured|numeric|float|result|raw|ip_trend)_?)?(value|val)|result|reading|formatted_entry|(mess)?wert|"
        r"valeur|valor|valore"
    ),
    "quality": rf"{quality.HEADER.pattern}|quality_?detail|confidence|data_?integrity|ip_trend_qstatus",
    "unit": r"(eng(ineering)?_?|result_?)?units?(_?(of_?measure(ment)?|abbreviation|symbol))?|uom|eu|einheit",
    "sampled": rf"(sampl(e|ing)|collection|source){_WHEN}|((date|time)_?)?(sampled|collected|taken)({_WHEN})?",
    "reported": (
        rf"(report(ing)?|result|analysis|entry|server|release|approval){_WHEN}|"
        rf"((date|time)_?)?(reported|analy[sz]ed|authori[sz]ed|approved|entered|received|released|completed)({_WHEN})?"
    ),
}
TIMES = "ts", "t_stamp", "ip_trend_time"  # headers that say so only in such a table
ROLES = "tag", "place", "value", "quality", "unit"  # to which a user's tag may map a header


@dataclass(frozen=True)
class Layout:
    """The columns of each role."""

    tag: list[int]
    place: list[int]  # of a sample, which is part of its tag
    value: list[int]
    quality: list[int]
    unit: list[int]
    sampled: list[int]
    reported: list[int]


def layout_of(keys: Sequence[str], given: Mapping[int, str | None]) -> Layout | None:
    """From the headers in lower case, without units; and the roles that the user has given some of them, or taken."""
    roles = {
        n: next((r for r, text in _PATTERNS.items() if re.fullmatch(text, key)), None) for n, key in enumerate(keys)
    }
    roles = {n: role for n, role in roles.items() if role not in given.values()} | dict(given)
    layout = Layout(**{role: [n for n, own in roles.items() if own == role] for role in _PATTERNS})
    return layout if layout.tag and len(layout.value) == 1 else None
