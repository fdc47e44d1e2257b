"""Finds the columns of a table that tell the time, and respells timestamps in place, as ISO text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables import time_spellings as spellings
from reactorkit.tables.cells import Cells, first_texts
from reactorkit.tables.headers import DATE, RUN, TIME, Heading
from reactorkit.tables.numbers import NumberReader, is_reading, is_status
from reactorkit.tables.options import NUMBER, ReadOptions
from reactorkit.tables.time_headers import time_header, time_unit
from reactorkit.tables.time_numbers import COUNTS, are_days_of_a_logger, as_timestamps, count_of
from reactorkit.tables.timestamps import looks_like_timestamps
from reactorkit.utils.units import same_unit

_NAMELESS = re.compile(r"|Unnamed: \d+|index")
_COUNTS_THINGS = re.compile(r"\b(id|no|nr)\b|#|lot|number|serial|sample|count|total|order|code|\[.*\]", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}([,.' \xa0\u202f])\d{3}(\1\d{3}){2,}")  # a thousand million or more
_DATE_WIDTH = len("2024-01-31")
_UNITS = {"unix": "s", "labview": "s", "unix-ms": "ms", "unix-us": "us", "unix-ns": "ns", "excel": "d"}


@dataclass(frozen=True)
class Timing:
    columns: tuple[int, ...] = ()  # one, or that of the date and that of the clock
    is_stamped: bool = False
    unit: str | None = None  # of plain numbers
    is_elapsed: bool = False  # for certain, though written like a time of day
    has_format: bool = False  # the option time_format has been used
    finding: str = ""  # for a note


def find_times(
    model: Model, cells: Cells, headings: Mapping[int, Heading], others: Sequence[int], options: ReadOptions
) -> Timing:
    """`others` are the columns that may be free for it."""
    finder = _Finder(model, cells, headings, others, options)
    return (options.time_format and finder.by_format(options.time_format)) or finder.by_itself()


class _Finder:
    def __init__(
        self, model: Model, cells: Cells, headings: Mapping[int, Heading], others: Sequence[int], options: ReadOptions
    ) -> None:
        self._model, self._cells, self._others, self._options = model, cells, list(others), options
        self._roles = {heading.name: n for n, heading in [*headings.items()][::-1] if not heading.is_quantity}
        self._conditions = [
            n for n, heading in headings.items() if heading.is_quantity and heading.name in model.values
        ]
        self._named = [self._roles[role] for role in (TIME, DATE) if role in self._roles]
        spelled = {n: found for n in others if (found := time_header(cells.header[n]))}
        self._kinds = {n: found.kind for n, found in spelled.items()}
        self._kinds |= {n: "elapsed" if headings[n].name == TIME else "stamp" for n in self._named}
        self._units = {n: found.unit for n, found in spelled.items()}
        self._units |= {n: time_unit(heading.unit) for n, heading in headings.items() if heading.unit}
        self._candidates = [*self._named, *spelled, *(n for n in others if n not in spelled)]

    def _numbers(self, n: int) -> np.ndarray | None:
        cells, first = self._cells, first_texts(self._cells.columns[n])
        if 2 * sum(map(is_reading, first)) <= len(first):
            return None
        mark = {"point": ".", "comma": ","}.get(self._options.decimal or "")
        if all(_GROUPED.fullmatch(text) for text in first):
            cells.columns[n] = pc.replace_substring_regex(cells.columns[n], r"[^\d]", "")
        try:
            return NumberReader(cells, [n], mark, self._options.missing).read(n).values
        except InputError:
            return None

    def _stamped(self, n: int, texts: Any, finding: str = "", *, is_elapsed: bool = False) -> Timing:
        self._cells.columns[n] = texts
        return Timing((n,), True, is_elapsed=is_elapsed, finding=finding and f"{self._cells.header[n]!r}, as {finding}")

    def _with_clock(self, timing: Timing) -> Timing:
        """Adds the column of the clock to one of bare dates."""
        date = timing.columns[0]
        if not all(re.fullmatch(r"[^:]*([ T]00:00[0:.]*)?", text) for text in first_texts(self._cells.columns[date])):
            return timing
        for n in (n for n in self._candidates if n != date):
            if self._is_clock(n):
                return replace(timing, columns=(date, n))
            days = self._numbers(n) if n in self._named and not self._units.get(n) else None
            if days is not None and self._is_time_of_day(days):
                self._cells.columns[n] = pc.utf8_slice_codeunits(as_timestamps(days + 40_000, "excel"), _DATE_WIDTH + 1)
                return replace(timing, columns=(date, n))
        return timing

    def _is_time_of_day(self, days: np.ndarray) -> bool:
        """As a spreadsheet keeps it."""
        is_fraction = np.isfinite(days).any() and not ((days < 0) | (days >= 1)).any()
        return bool(is_fraction) and (self._options.time_format == "excel" or are_days_of_a_logger(days))

    def _is_clock(self, n: int) -> bool:
        texts = self._cells.columns[n]
        return looks_like_timestamps(texts) and any(re.fullmatch(r"\d+:\d\d[^/]*?", t) for t in first_texts(texts))

    def by_format(self, code: str) -> Timing | None:
        """None if no column fits, since the option may be meant for another file."""
        cells, found = self._cells, None
        if code == NUMBER or code in COUNTS:
            for n in self._candidates:
                if (values := self._numbers(n)) is None or (code == NUMBER and n not in self._kinds):
                    continue
                unit = self._units.get(n)
                if code == NUMBER:
                    found = Timing((n,), unit=unit)
                elif (not unit or same_unit(unit, _UNITS[code])) and self._may_count(n, values, code):
                    found = self._with_clock(self._stamped(n, as_timestamps(values, code)))
                if found:
                    break
        elif re.fullmatch(r"%M:%S([.,]%f)?", code):  # whose minutes may pass 59
            for n in [n for n in self._candidates if self._is_clock(n) or n in self._kinds][:1]:
                if any(text.count(":") == 1 for text in first_texts(cells.columns[n])):
                    found = self._stamped(n, spellings.from_minutes(cells.columns[n]), is_elapsed=True)
        elif code == "%H:%M" and (clocks := [n for n in self._candidates if self._is_clock(n)]):
            found = self._timestamps(clocks[0])
        else:
            found = self._by_codes(code)
        return found and replace(found, has_format=True)

    def _may_count(self, n: int, values: np.ndarray, code: str) -> bool:
        """Where another column has dates, a column `time` with small numbers is not the one that is meant."""
        if count_of(values) == code:
            return True
        is_headed = n in self._kinds or _NAMELESS.fullmatch(self._cells.header[n])
        others = (self._numbers(k) for k in self._candidates if k != n)
        return bool(is_headed) and not any(other is not None and count_of(other) == code for other in others)

    def _by_codes(self, code: str) -> Timing | None:
        """They may describe one column, or the date and the clock together."""
        cells = self._cells
        for n in self._candidates:
            if spellings.fits_format(cells.columns[n], code):
                found = self._stamped(n, spellings.from_format(cells.columns[n], code, partial(cells.place, column=n)))
                return self._with_clock(found) if spellings.has_day(code) else self._timestamps(n)
        for n, k in permutations(self._kinds, 2):
            both = pc.utf8_trim(pc.binary_join_element_wise(cells.columns[n], cells.columns[k], " "), " ")
            if spellings.has_day(code) and spellings.fits_format(both, code):
                whole = spellings.from_format(both, code, partial(cells.place, column=n))
                cells.columns[n] = pc.utf8_slice_codeunits(whole, 0, _DATE_WIDTH)
                cells.columns[k] = pc.utf8_slice_codeunits(whole, _DATE_WIDTH + 1)
                return Timing((n, k), True)
        return None

    def by_itself(self) -> Timing:
        cells, time = self._cells, self._roles.get(TIME)
        for n in self._candidates:
            if looks_like_timestamps(cells.columns[n]):
                cells.columns[n] = spellings.respelled(cells.columns[n])
        stamped = [n for n in self._candidates if looks_like_timestamps(cells.columns[n])]
        if time is not None and time not in stamped:
            date = self._roles.get(DATE)
            dated = self._with_clock(Timing((date,), True)) if date in stamped else None
            dated = dated or (None if date is None else self._from_numbers(date, may_ask=False))
            return dated if dated and dated.columns[1:] == (time,) else self._elapsed(time)
        for n in (n for n in self._candidates if self._kinds.get(n) == "stamp" and n not in stamped):
            if all(map(self._is_clock, stamped)) and (found := self._from_numbers(n)):
                return found
        if stamped:
            return self._timestamps(min(stamped, key=lambda n: (n not in self._named, n != time, n)))
        for kind in ("elapsed", "likely"):
            for n in (n for n in self._others if self._kinds.get(n) == kind and self._is_a_series(n)):
                found = self._elapsed(n)
                return replace(found, finding=found.finding or f"{cells.header[n]!r} (or give rows=steady)")
        if DATE in self._roles:
            date = self._roles[DATE]
            return self._elapsed(date) if self._units.get(date) else Timing((date,), True)
        for n in self._others:
            if n not in self._kinds and (found := self._from_numbers(n)):
                return found
            if re.fullmatch(r"(elapsed_)?time[_,/]+\w{1,7}", re.sub(r"[\s_-]+", "_", cells.header[n].lower())):
                raise InputError(
                    f"{cells.where}: Unknown column {cells.header[n][:60]!r}. Did you mean 'time'? Write it as "
                    "'time [unit]', or map it as a tag: to that name, or to nothing if it is to be skipped."
                )
        return Timing()

    def _timestamps(self, n: int) -> Timing:
        if spellings.are_durations(self._cells.columns[n]):
            return self._elapsed(n)
        if not self._is_clock(n):
            return self._with_clock(Timing((n,), True))
        cells, unit = self._cells, (self._units.get(n) or "").lower()
        first = first_texts(cells.columns[n])
        is_short = all(re.fullmatch(r"\d+:\d\d([.,]\d+)?", text) for text in first)
        says_minutes = re.fullmatch(r"m+(in)?:s.*|min(ute)?s?|s(ec(ond)?s?)?", unit)
        if is_short and (says_minutes or not all(text[-3] == ":" for text in first)):
            return self._stamped(n, spellings.from_minutes(cells.columns[n]), "minutes and seconds", is_elapsed=True)
        dates = [k for k in self._candidates if looks_like_timestamps(cells.columns[k]) or k == self._roles.get(DATE)]
        for date in (k for k in dates if first_texts(cells.columns[k]) and not self._is_clock(k)):
            if (found := self._with_clock(Timing((date,), True))).columns[1:]:
                return found
        is_elapsed = n not in self._named and bool(re.search(r"elapsed|^rel|duration", cells.header[n].lower()))
        is_open = is_short and not unit and not self._options.time_format and (is_elapsed or first[0].strip("0") == ":")
        return self._stamped(n, cells.columns[n], "hours and minutes" * is_open, is_elapsed=is_elapsed)

    def _is_a_series(self, n: int) -> bool:
        """Whether times under an unusual header are those of dynamic runs, and no property of steady ones."""
        columns, has_start = self._cells.columns, bool(self._model.equations.start)
        if spellings.are_durations(columns[n]):
            values = pd.to_timedelta(spellings.from_durations(columns[n]).to_pylist(), errors="coerce").total_seconds()
        elif (values := self._numbers(n)) is None:
            return False
        labels = pd.Series(columns[self._roles[RUN]].to_pylist() if RUN in self._roles else [""] * len(values))
        steps = (
            pd.Series(values).groupby((labels != labels.shift()).where(labels != "", False).cumsum()).diff().dropna()
        )
        if self._kinds[n] == "elapsed":
            return has_start or bool(len(steps))
        if not len(steps) or not (steps > 0).all():
            return False
        changes = [pc.sum(pc.not_equal(columns[k][1:], columns[k][:-1])).as_py() for k in self._conditions]
        is_held = 2 * max(changes, default=0) <= len(values)
        return bool(count_of(np.array(values))) or (is_held and (has_start or values[0] == 0))

    def _elapsed(self, n: int) -> Timing:
        texts = self._cells.columns[n]
        if spellings.are_durations(texts):
            return self._stamped(n, spellings.from_durations(texts), is_elapsed=True)
        first = [text for text in first_texts(texts) if not is_status(text, self._options.missing)]
        if first and not any(map(is_reading, first)):
            return Timing((n,), True)  # for the message about its format
        return self._from_numbers(n) or Timing((n,), unit=self._units.get(n))

    def _from_numbers(self, n: int, *, may_ask: bool = True) -> Timing | None:
        """Timestamps, if that is evident from the numbers and from how much their header says."""
        cells, model, kind, unit = self._cells, self._model, self._kinds.get(n), self._units.get(n)
        header, first = cells.header[n], first_texts(cells.columns[n])
        if kind == "stamp" and first and all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", t) for t in first):
            return self._with_clock(Timing((n,), True))
        if (
            not first
            or not re.match(r"(\d[,.' \xa0\u202f]?){5}|\d\.\d+[eE]", first[-1])
            or (values := self._numbers(n)) is None
        ):
            return None
        count = count_of(values)
        if count is None or (unit and not same_unit(unit, _UNITS[count])) or np.nanmax(values) < 5 * model.time_span:
            return None
        is_blank, present = bool(_NAMELESS.fullmatch(header)), values[np.isfinite(values)]
        is_ordered = len(present) > 1 and abs(np.sign(np.diff(present)).mean()) > 0.9
        if kind is None and (not is_ordered or _COUNTS_THINGS.search(header) or (count == "excel" and not is_blank)):
            return None
        is_whole = bool((present == np.round(present)).all())
        if count == "excel":
            is_dated = kind == "stamp" and (not is_whole or not re.search(r"stamp|^ts$", header, re.IGNORECASE))
            is_evident = is_dated or are_days_of_a_logger(values)
            if not is_evident and kind != "stamp" and (unit or is_whole) and not (kind and model.equations.start):
                return None
        else:
            is_evident = bool(kind) or is_blank
            if kind == "elapsed" and not model.time_unit and not model.equations.start:
                return None
        what = "serial dates of Excel" if count == "excel" else f"timestamps in the format {count}"
        if is_evident:
            return self._with_clock(self._stamped(n, as_timestamps(values, count), what))
        if not may_ask or self._options.rows == "steady":
            return None
        other = f"time_format={NUMBER} if they are times since the start" if kind else "map it to nothing with a tag"
        raise InputError(
            f"{cells.where}, column {header[:60]!r}: numbers such as {first[0]} may be {what}. "
            f"Give the option time_format={count} if they are, or else {other}."
        )
