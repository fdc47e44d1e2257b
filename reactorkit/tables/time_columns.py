"""Finds the columns of a table that tell the time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables import time_spellings as spellings
from reactorkit.tables.cells import Cells, first_texts
from reactorkit.tables.headers import DATE, RUN, TIME, Heading
from reactorkit.tables.numbers import is_reading, is_status
from reactorkit.tables.options import NUMBER, ReadOptions
from reactorkit.tables.time_candidates import NAMELESS, TimeCandidates, Timing
from reactorkit.tables.time_formats import FormattedTimes
from reactorkit.tables.time_headers import FOREIGN
from reactorkit.tables.time_numbers import UNITS, are_days_of_a_logger, as_timestamps, count_of
from reactorkit.tables.timestamps import looks_like_timestamps
from reactorkit.utils.units import same_unit

_COUNTS_THINGS = re.compile(r"\b(id|no|nr)\b|#|lot|number|serial|sample|count|total|order|code|\[.*\]", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d)?")
_PART_OF_A_DATE = re.compile(r"(year|month|day|hour|min(ute)?|sec(ond)?)s?", re.IGNORECASE)


def find_times(
    model: Model, cells: Cells, headings: Mapping[int, Heading], others: Sequence[int], options: ReadOptions
) -> Timing:
    """`others` are the columns that have no heading, and that no tag skips."""
    table = model, cells, headings, others, options
    if options.time_format and (found := FormattedTimes(*table).find(options.time_format)):
        return found
    return Timing() if options.rows == "steady" else _EvidentTimes(*table).find()


class _EvidentTimes(TimeCandidates):
    def find(self) -> Timing:
        cells, time = self._cells, self._roles.get(TIME)
        if time is not None and DATE in self._roles:
            self._check_bare_clock(time)
        stamped = [n for n in self._candidates if looks_like_timestamps(cells.columns[n]) and not self._is_an_id(n)]
        for n in stamped:
            cells.columns[n] = spellings.respelled(cells.columns[n])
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

    def _elapsed(self, n: int) -> Timing:
        texts = self._cells.columns[n]
        if spellings.are_durations(texts):
            return self._timestamps(n)
        first = [text for text in first_texts(texts) if not is_status(text, self._options.missing)]
        if first and not any(map(is_reading, first)):
            return Timing((n,), True)  # for the message about its format
        if found := self._from_numbers(n):
            return found
        is_far = bool(first) and not self._units.get(n) and bool(re.match(r"\d{5}", first[0]))
        finding = f"{self._cells.header[n]!r}, as plain numbers (if they are dates, give the option time_format)"
        return Timing((n,), unit=self._units.get(n), finding=finding * is_far)

    def _from_numbers(self, n: int, *, may_ask: bool = True) -> Timing | None:
        """Timestamps, if that is evident from the numbers and from how much their header says."""
        cells, model, kind, unit = self._cells, self._model, self._kinds.get(n), self._units.get(n)
        header, first = cells.header[n], self._first(n)
        if kind and not unit and first and all(map(_COMPACT_DATE.fullmatch, first)):
            if len(first[0]) > 8:
                return self._stamped(n, pc.replace_substring_regex(cells.columns[n], r"^(\d{8})(\d\d)", r"\1 \2:"))
            if kind != "stamp":
                raise self._doubt(n, "dates", "%Y%m%d")
            return self._with_clock(Timing((n,), True))
        if (
            not first
            or not re.match(r"(\d[,.' \xa0\u202f]?){5}|\d\.\d+[eE]", first[-1])
            or (values := self._numbers(n)) is None
        ):
            return None
        count = count_of(values)
        if count is None or (unit and not same_unit(unit, UNITS[count])) or np.nanmax(values) < 5 * model.time_span:
            return None
        is_blank, present = bool(NAMELESS.fullmatch(header)), values[np.isfinite(values)]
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
        if not may_ask:
            return None
        raise self._doubt(n, what, count)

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
            if self._units.get(n) or self._cells.header[n].lower() not in FOREIGN:
                return has_start or bool(len(steps))
            return len(steps) > 1  # a bare word of another language needs a series to bear it out
        is_a_part = sum(bool(_PART_OF_A_DATE.fullmatch(header)) for header in self._cells.header) > 1
        if is_a_part or not len(steps) or not (steps > 0).all():
            return False
        changes = [pc.sum(pc.not_equal(columns[k][1:], columns[k][:-1])).as_py() for k in self._conditions]
        is_held = 2 * max(changes, default=0) <= len(values)
        return bool(count_of(np.array(values))) or (is_held and (has_start or values[0] == 0))

    def _is_an_id(self, n: int) -> bool:
        """Such as 20240313143000."""
        is_headed_so = n not in self._kinds and _COUNTS_THINGS.search(self._cells.header[n])
        return bool(is_headed_so) and all(re.fullmatch(r"\d{8}[\dT_-]*", text) for text in self._first(n))

    def _check_bare_clock(self, n: int) -> None:
        """Beside a column of dates, 14.30.00 is a time of day, and 1430 may be one."""
        cells, first = self._cells, self._first(n)
        if first and all(re.fullmatch(r"[0-2]?\d\.[0-5]\d\.[0-5]\d", text) for text in first):
            cells.columns[n] = pc.replace_substring(cells.columns[n], ".", ":")
        for code in ("%H%M", "%H%M%S") if first and not self._units.get(n) else ():
            if all(re.fullmatch(rf"([01]\d|2[0-3])([0-5]\d){{{len(code) // 2 - 1}}}", text) for text in first):
                raise self._doubt(n, "times of day", code)

    def _doubt(self, n: int, what: str, code: str) -> InputError:
        is_headed = n in self._kinds
        other = (
            f"time_format={NUMBER} if they are times since the start" if is_headed else "map it to nothing with a tag"
        )
        return InputError(
            f"{self._cells.where}, column {self._cells.header[n][:60]!r}: numbers such as {self._first(n)[0]} may be "
            f"{what}. Give the option time_format={code} if they are, or else {other}."
        )
