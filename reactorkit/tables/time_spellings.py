"""Respells the dates and durations of instruments as those that `read_timestamps` takes."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError
from reactorkit.tables.cells import mask, text_of

_YEAR, _MONTH, _DAY, _HOUR, _SIXTY = r"(?:19|20)\d\d", r"0[1-9]|1[0-2]", r"[0-3]\d", r"[0-2]\d", r"[0-5]\d"
_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?-[A-Za-z]{3}-\d{2,4}"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
_ZONES = {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "WET": 0, "WEST": 1, "EET": 2, "EEST": 3, "JST": 9, "KST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}
# In this order, and in the syntax that Python and Arrow share.
_REWRITES = [
    (r"[\xa0\t]|" + "\u202f", " "),
    (r"^(?i:mon|tue|wed|thu|fri|sat|sun)(?i:day|s|sday|nesday|r|rs|rsday|urday)?\.?,? +", ""),
    (r"([AaPp])\. ?[Mm]\.$", r"\1m"),
    (r"^(?:DT)?#(\d[^#]*)#?$", r"\1"),
    (r" Uhr$", ""),
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
    (r"^(\d{4})[:_](\d\d)[:_](\d\d)([ _])", r"\1-\2-\3\4"),
    (r"^([A-Za-z]{3}) +(\d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?)( [A-Z]{3,4})? (\d{4})$", r"\1 \2 \5 \3\4"),  # ctime
    (r"^(\d\d)([A-Za-z]{3})(\d{4}|\d\d)(?:[: ]|$)", r"\1-\2-\3 "),  # SAS
    (r"^(\d\d?/[A-Za-z]{3}/\d{4}):", r"\1 "),
    (
        rf"^({_YEAR})({_MONTH})({_DAY})[ T_-]?({_HOUR})({_SIXTY})({_SIXTY})(\.\d+)?(Z|[-+]\d{{4}})?$",
        r"\1-\2-\3 \4:\5:\6\7\8",
    ),
    (rf"^({_YEAR})({_MONTH})({_DAY})[ T_-]({_HOUR})({_SIXTY})(Z)?$", r"\1-\2-\3 \4:\5\6"),
    (
        rf"^({_DATE})[ T_-]({_HOUR}|\d)[-._h]({_SIXTY})[-._m]({_SIXTY})s?([.,]\d+)?( ?[AaPp][Mm]|Z)?$",
        r"\1 \2:\3:\4\5\6",
    ),
    (rf"^({_DATE})[ T_]({_HOUR}|\d)[-.h]({_SIXTY})( ?[AaPp][Mm])?$", r"\1 \2:\3\4"),
    (rf"^({_DATE})[ T_]({_HOUR})({_SIXTY})({_SIXTY})$", r"\1 \2:\3:\4"),
    (rf"^({_DATE})(?:[_-]| - | at )(\d\d?:\d\d)", r"\1 \2"),
    (rf"^({_CLOCK}),? +({_DATE}|\d\d?[- ][A-Za-z]{{3,9}}[- ]\d{{2,4}})$", r"\2 \1"),
    (r"^((?:[^:]* )?\d+:\d\d:\d\d):(\d{3})$", r"\1.\2"),
    *((rf"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?{zone}$", rf"\1{hours:+03}:00") for zone, hours in _ZONES.items()),
]
_COMPILED = [(re.compile(pattern), pattern, replacement) for pattern, replacement in _REWRITES]
_AMOUNT = r"(\d+(?:[.,]\d+)?)"
_DURATIONS = [
    re.compile(r"(\d+)(?: ?d(?:ays?)?,? ?|\.(?=\d\d:\d\d:))(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?", re.IGNORECASE),
    re.compile(rf"P(?=.*\d)(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?"),
    re.compile(
        rf"(?=\d)(?:{_AMOUNT} ?d(?:ays?)? ?)?(?:{_AMOUNT} ?h(?:rs?|ours?)? ?)?"
        rf"(?:{_AMOUNT} ?m(?:ins?|inutes?)? ?)?(?:{_AMOUNT} ?s(?:ecs?|econds?)?)?"
    ),
]
_SAMPLED = 50


def respell(text: str) -> str:
    for compiled, _, replacement in _COMPILED:
        text = compiled.sub(replacement, text)
    return text.strip()


def _sample(texts: Any) -> list[str]:
    """From all over, since the name of a zone changes with the season."""
    given = texts.filter(pc.not_equal(texts, ""))
    return given.take(np.unique(np.linspace(0, len(given) - 1, _SAMPLED).astype(int))).to_pylist() if len(given) else []


def respelled(texts: Any) -> Any:
    sample = _sample(texts)
    for compiled, pattern, replacement in _COMPILED:
        if any(map(compiled.search, sample)):
            sample = [compiled.sub(replacement, text) for text in sample]
            texts = pc.utf8_trim(pc.replace_substring_regex(texts, pattern, replacement), " ")
    return texts


def duration(text: str) -> str | None:
    """As h:mm:ss, if it is such as "1d 02:30:00", "PT1H30M" or "1 h 30 min"."""
    if not (found := next(filter(None, (pattern.fullmatch(text) for pattern in _DURATIONS)), None)):
        return None
    amounts = [float((part or "0").replace(",", ".")) for part in found.groups()]
    seconds = float(np.dot(amounts, [86_400, 3600, 60, 1]))
    return text_of(datetime.timedelta(seconds=seconds)) if seconds < 1e12 else None


def are_durations(texts: Any) -> bool:
    """Some may be plain times, as those of the first day are."""
    sample = _sample(texts)
    others = [text for text in sample if not re.fullmatch(r"\d+:\d\d(:\d\d([.,]\d+)?)?|0", text)]
    return bool(others) and 2 * sum(duration(text) is not None for text in others) > len(others)


def _by_distinct(texts: Any, change: Callable[[str], str]) -> Any:
    encoded = texts.dictionary_encode()
    return pa.array([change(text) for text in encoded.dictionary.to_pylist()], pa.string()).take(encoded.indices)


def from_durations(texts: Any) -> Any:
    return _by_distinct(texts, lambda text: "0:00" if text == "0" else duration(text) or text)


def from_minutes(texts: Any) -> Any:
    """With 75:30 as minutes and seconds."""

    def as_hours(text: str) -> str:
        found = re.fullmatch(r"(\d{1,9}):([0-5]\d(?:[.,]\d+)?)", text)
        return f"{int(found[1]) // 60}:{int(found[1]) % 60:02}:{found[2]}" if found else text

    return _by_distinct(texts, as_hours)


def fits_format(texts: Any, code: str) -> bool:
    sample = _sample(texts)
    return 2 * _parsed(sample, code).notna().sum() > len(sample)


def _parsed(texts: Any, code: str) -> pd.Series:
    """A date without a year gets that of a leap year."""
    series = pd.Series(texts, dtype=object)
    if lacks_year(code):
        series, code = series + " 2000", code + " %Y"
    try:
        return pd.to_datetime(series, format=code, errors="coerce", utc="%z" in code.lower())
    except (ValueError, re.error) as error:
        raise InputError(f"time_format={code} is no format: {error}. Write it like '%d.%m.%Y %H:%M:%S'.") from None


def has_day(code: str) -> bool:
    return bool(re.search("%[djxc]", code))


def lacks_year(code: str) -> bool:
    return has_day(code) and not re.search("%[Yyxc]", code)


def from_format(texts: Any, code: str, place: Callable[[int], str]) -> Any:
    """By the codes of `strptime`."""
    stamps = _parsed(texts.to_numpy(zero_copy_only=False), code)
    for index in np.flatnonzero(stamps.isna().to_numpy() & mask(pc.not_equal(texts, "")))[:1]:
        raise InputError(f"{place(index)}: {texts[index].as_py()[:40]!r} does not fit time_format={code}. Correct one.")
    if lacks_year(code) and stamps.min().month < 3 <= stamps.max().month:
        raise InputError(
            f"{place(0)}: the dates have no year, and pass the end of a year or of February. Add the year to them."
        )
    written = pa.array(stamps.dt.tz_localize(None), from_pandas=True).cast(pa.string())
    if stamps.dt.tz is not None:
        written = pc.binary_join_element_wise(written, "Z", "")
    return pc.utf8_slice_codeunits(written, 0 if has_day(code) else len("1900-01-01 ")).fill_null("")
