"""Reads dates and clock times."""

import contextlib
import datetime
import re
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError
from reactorkit.tables.cells import first_texts, mask
from reactorkit.tables.time_numbers import DAY
from reactorkit.tables.time_spellings import respell

Place = Callable[[int], str]  # from the index of a row to its place in the file
_DATE = r"\d{1,4}[-/. ]+(?:\d\d?|[^\W\d]{3,10})[-/., ]+\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d|[^\W\d]{3,9}\.? \d\d?,? \d{4}"
_LIKE_A_STAMP = re.compile(rf"(?:{_DATE})(?![\d.]).*|\d{{8}}[ T]\d\d:.*|\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?")
_PARTS = r"^(?P<date>[^:]*[ T,]|)(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?P<rest>.*)$"
_REST = re.compile(r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<h>\d\d?):?(?P<m>\d\d)?)?")
_MONTH_NAMES = (  # how they start in English, German, French, Spanish, Italian, Portuguese and Dutch
    "jan jän ene gen, feb fév fev, mar mär mrz mrt maa, apr avr abr, may mai mag mei, jun juin giu, jul juil lug, "
    "aug aoû ago, sep set, oct okt ott out, nov, dec dez déc dic"
)
_MONTHS = {start: number for number, starts in enumerate(_MONTH_NAMES.split(","), 1) for start in starts.split()}
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}  # of year, month, day


def is_timestamp(text: str) -> bool:
    return len(text) < 80 and bool(re.search(r"\d", text) and _LIKE_A_STAMP.fullmatch(respell(text)))


def looks_like_timestamps(texts: Any) -> bool:
    sample = first_texts(texts)
    return 2 * sum(map(is_timestamp, sample)) > len(sample)


def read_timestamps(texts: Any, place: Place, order: str | None, zone: str | None) -> tuple[np.ndarray, Any]:
    """Seconds, with NaN for a blank; and the earliest timestamp, from which they count if there are dates."""
    rows = np.flatnonzero(mask(pc.not_equal(texts, "")))
    given = texts.take(rows)

    def fail(index: Any, message: str) -> InputError:
        return InputError(f"{place(rows[index])}: {given[int(index)].as_py()[:40]!r} {message}")

    def unreadable(wrong: np.ndarray) -> None:
        if wrong.any():
            raise fail(
                wrong.argmax(),
                "is not a date and time. Write it like 2024-01-31 14:30:00, or give its form with the option "
                "time_format, as in time_format=%d.%m.%Y %H:%M, time_format=unix or time_format=number.",
            )

    if quick := _in_iso_form(given):
        midnight, clock, has_offsets = quick
        if not has_offsets:
            clock = _without_clock_changes(midnight, clock, zone, fail)
        return _counted(texts, rows, clock, midnight, zone or "UTC" * has_offsets)

    has_clock = pc.match_substring(given, ":")
    parts = pc.extract_regex(pc.if_else(has_clock, given, pc.binary_join_element_wise(given, " 0:00", "")), _PARTS)
    unreadable(mask(parts.is_null()))
    hours, minutes, seconds = (_numbers(parts.field(name)) for name in ("hour", "minute", "second"))
    half, offsets = _by_distinct(parts.field("rest"), _half_and_offset).T
    dated = mask(pc.not_equal(parts.field("date"), ""))
    unreadable(
        np.isnan(half) | (minutes > 59) | (seconds >= 61) | (hours > np.where(half, 12, np.where(dated, 24, 1e9)))
    )
    unreadable((dated != dated[0]) | (np.isnan(offsets) != np.isnan(offsets[0])))
    clock = 3600 * np.where(half, hours % 12 + 12 * (half - 1), hours) + 60 * minutes + seconds - np.nan_to_num(offsets)

    midnight = None
    if dated[0]:
        orders = [order] if order else list(_ORDERS)
        days = _by_distinct(parts.field("date"), lambda text: [_day(text, name, order) for name in orders]).T
        possible = [reading for reading in days if not np.isnan(reading).any()]
        if not possible:
            unreadable(np.isnan(max(days, key=lambda reading: np.isnan(reading).argmax())))
        if any(np.ptp(reading - possible[0]) for reading in possible):
            doubtful = np.argmax(np.ptp(possible, axis=0) > 0)
            raise fail(
                doubtful,
                "may have the day or the month first, and no row shows which. "
                "Say so with the option dates=day-first or dates=month-first.",
            )
        clock = DAY * (possible[0] - possible[0].min()) + clock
        midnight = pd.Timestamp(datetime.date.fromordinal(int(possible[0].min())))
        if np.isnan(offsets[0]):
            clock = _without_clock_changes(midnight, clock, zone, fail)
    return _counted(texts, rows, clock, midnight, zone or "UTC" * (not np.isnan(offsets[0])))


def _counted(texts: Any, rows: np.ndarray, clock: np.ndarray, midnight: Any, zone: str) -> tuple[np.ndarray, Any]:
    elapsed, origin = np.full(len(texts), np.nan), midnight and midnight + pd.Timedelta(seconds=clock.min())
    elapsed[rows] = clock if origin is None else clock - clock.min()
    return elapsed, origin.tz_localize("UTC").tz_convert(zone) if origin and zone else origin


def _in_iso_form(texts: Any) -> tuple[Any, np.ndarray, bool] | None:
    """The first midnight, the seconds since, and whether they are those of UTC. Arrow reads that form far faster."""
    for zone in (
        (None, "UTC") if len(texts) and re.match(r"(19|2[01])\d\d-\d\d-\d\d[ T]\d\d:", texts[0].as_py()) else ()
    ):
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:1].cast(pa.timestamp("ns", zone))
            ticks = texts.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
            first = int(ticks.min()) // (int(DAY) * 10**9) * (int(DAY) * 10**9)
            return pd.Timestamp(first), (ticks - first) / 1e9, zone is not None
    return None


def _numbers(texts: Any) -> np.ndarray:
    return pc.replace_substring(pc.utf8_lpad(texts, 1, "0"), ",", ".").cast(pa.float64()).to_numpy()


def _by_distinct(texts: Any, parse: Callable[[str], Any]) -> np.ndarray:
    encoded = texts.dictionary_encode()
    return np.array([parse(text) for text in encoded.dictionary.to_pylist()], dtype=float)[encoded.indices.to_numpy()]


def _half_and_offset(text: str) -> tuple[float, float]:
    """0, or 1 for AM and 2 for PM; and the seconds ahead of UTC, if stated."""
    if not (found := _REST.fullmatch(text.lower())):
        return np.nan, np.nan
    offset = 3600 * int(found["h"] or 0) + 60 * int(found["m"] or 0) if found["zone"] or found["sign"] else np.nan
    return (None, "am", "pm").index(found["half"]), -offset if found["sign"] == "-" else offset


def _day(text: str, order: str, declared: str | None) -> float:
    """The ordinal of a date in that order, or NaN. A date that shows its own order is read by that."""
    text = text.rstrip(" T,").lower()
    parts = [text[:4], text[4:6], text[6:]] if re.fullmatch(r"\d{8}", text) else re.findall(r"[0-9]+|[^\W\d]+", text)
    if len(parts) != 3:
        return np.nan
    months = [_MONTHS.get(part[:3]) or _MONTHS.get(part[:4]) for part in parts]
    named = [n for n, month in enumerate(months) if month]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "year-first"
    elif named:
        order = "month-first" if named == [0] else "day-first"
    elif not declared and "." in text:
        order = "day-first"
    elif not declared and order == "year-first" and not re.fullmatch(r"\d\d-\d\d-\d\d", text):
        return np.nan
    try:
        numbers = [month or int(part) for month, part in zip(months, parts, strict=True)]
        year, month, day = (numbers[n] for n in _ORDERS[order])
        year += 0 if year > 99 else 2000 if year < 70 else 1900
        return datetime.date(year, month, day).toordinal() if 1900 <= year < 2200 else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _without_clock_changes(
    midnight: Any, clock: np.ndarray, zone: str | None, fail: Callable[[Any, str], InputError]
) -> np.ndarray:
    """Local seconds from `midnight` as those of UTC. Without a zone, an hour that comes twice is refused."""
    forward = slice(None) if clock[0] <= clock[-1] else slice(None, None, -1)
    indices, ordered = np.arange(len(clock))[forward], clock[forward]
    if zone is None:
        steps, hour = np.diff(ordered), ordered[1:] % DAY // 3600
        is_in_order = np.sum(steps < 0) <= max(0.2 * len(steps), 3)
        for n in np.flatnonzero(is_in_order & (steps < 0) & (steps >= -3600) & (hour >= 1) & (hour <= 3))[:1]:
            raise fail(
                indices[n + 1],
                "is earlier than the row before, as when summer time ends. "
                "Give the option timezone, as in timezone=Europe/Berlin, or timezone=UTC if the clock never changes.",
            )
        return clock
    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown timezone {zone!r}. Write it like Europe/Berlin or America/Chicago.") from None
    local = midnight + pd.to_timedelta(np.round(ordered * 1e6).astype("int64"), unit="us")
    try:
        stamps = local.tz_localize(rules, ambiguous="infer", nonexistent="NaT")
    except Exception:  # pandas 2 raises pytz's errors, and pandas 3 a ValueError
        stamps = local.tz_localize(rules, ambiguous="NaT", nonexistent="NaT")
    for n in np.flatnonzero(stamps.isna())[:1]:
        raise fail(indices[n], f"falls within a change of the clocks in {zone}. Check the zone, or export in UTC.")
    return (stamps.tz_convert(None) - midnight).total_seconds().to_numpy()[forward]
