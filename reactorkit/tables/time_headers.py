"""The headers that instruments and historians give their times."""

import re
from dataclasses import dataclass

from reactorkit.utils.units import is_convertible

_UNITS = r"ms|msec|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
_PARTS = re.compile(
    rf"(.*?)(?:\s*[\[(]([^][()]*)[])]|(?:[\s_,/-]+|\sin\s)({_UNITS}|[hms]+(?::[ms]+)+))?", re.IGNORECASE
)
FOREIGN = ("zeit", "tiempo", "tempo", "tijd", "czas", "время", "时间", "時間")
_KINDS = {
    "elapsed": r"time|t|(time)?elapsed(time)?|rel(ative)?time|timerel(ative)?|timesincestart|eft|" + "|".join(FOREIGN),
    # The duration of a steady run may have such a header too.
    "likely": r"(run|batch|process|reaction|test|experiment|culture|fermentation|inoculation|sampl(e|ing)|log|meas"
    r"(urement)?)time|(batch|culture)?age|duration|timeonstream|tos|temps|(lauf|versuchs|mess|prozess)zeit|dauer",
    "stamp": r".*(timestamp|epoch|unix|posix|datetime|dateandtime|datum|zeitstempel).*|(time|date)?utc(time)?|stamp|"
    r"(sampl(e|ing)|log|start|excel|serial|run|analysis|measurement)?date(excel)?|"
    r"(system|abs(olute)?|local|pc|excel|serial)time|clock|uhrzeit|fecha|horodatage",
}
_EPOCHS = re.compile(r"unix|epoch|posix|utc|gmt|excel|serial|since 1970", re.IGNORECASE)


@dataclass(frozen=True)
class TimeHeader:
    kind: str  # a key of `_KINDS`
    unit: str | None


def time_unit(unit: str | None) -> str | None:
    """Without a remark such as UTC, which stands where a unit would."""
    return None if not unit or _EPOCHS.search(unit) else unit


def time_header(text: str) -> TimeHeader | None:
    parts = _PARTS.fullmatch(text[:80].strip())
    if not parts or text.lower().endswith("_min"):  # which may be a minimum
        return None
    name, unit = re.sub(r"[\W_]+", "", parts[1].replace("&", "and")), time_unit(parts[2] or parts[3])
    if not unit and re.fullmatch(r"secs?|seconds?|mins|minutes?|hrs?|hours?", name, re.IGNORECASE):
        return TimeHeader("likely", name)
    kind = next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, name.lower())), None)
    if text == "ts":  # TS is total solids
        kind = "stamp"
    elif kind and text.startswith("t_"):  # t_s may be a temperature
        kind = "likely"
    if kind is None or name == "T" or (unit and ":" not in unit and not is_convertible(unit, "s")):
        return None
    return TimeHeader(kind, unit)


def is_time_header(text: str) -> bool:
    return (found := time_header(text)) is not None and found.kind != "likely"
