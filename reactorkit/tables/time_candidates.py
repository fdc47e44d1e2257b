"""The columns of a table that may tell the time. Timestamps are respelled in place, as ISO text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables import time_spellings as spellings
from reactorkit.tables.cells import Cells, first_texts
from reactorkit.tables.headers import DATE, TIME, Heading
from reactorkit.tables.numbers import NumberReader, is_reading
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.time_headers import time_header, time_unit
from reactorkit.tables.time_numbers import are_days_of_a_logger, as_timestamps
from reactorkit.tables.timestamps import looks_like_timestamps

NAMELESS = re.compile(r"|Unnamed: \d+|index")
DATE_WIDTH = len("2024-01-31")
_GROUPED = re.compile(r"\d{1,3}([,.' \xa0\u202f])\d{3}(\1\d{3}){2,}")  # a thousand million or more


@dataclass(frozen=True)
class Timing:
    columns: tuple[int, ...] = ()  # one, or that of the date and that of the clock
    is_stamped: bool = False
    unit: str | None = None  # of plain numbers
    is_elapsed: bool = False  # for certain, though written like a time of day
    has_format: bool = False  # the option time_format has been used
    finding: str = ""  # for a note


class TimeCandidates:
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

    def _first(self, n: int) -> list[str]:
        return first_texts(self._cells.columns[n])

    def _numbers(self, n: int) -> np.ndarray | None:
        cells, first = self._cells, self._first(n)
        if 2 * sum(map(is_reading, first)) <= len(first):
            return None
        if all(_GROUPED.fullmatch(text) for text in first):
            cells.columns[n] = pc.replace_substring_regex(cells.columns[n], r"[^\d]", "")
        try:
            return NumberReader(cells, [n], self._options.mark, self._options.missing).read(n).values
        except InputError:
            return None

    def _is_clock(self, n: int) -> bool:
        texts = self._cells.columns[n]
        return looks_like_timestamps(texts) and any(re.fullmatch(r"\d+:\d\d[^/]*?", t) for t in first_texts(texts))

    def _is_time_of_day(self, days: np.ndarray) -> bool:
        """As a spreadsheet keeps it."""
        is_fraction = np.isfinite(days).any() and not ((days < 0) | (days >= 1)).any()
        return bool(is_fraction) and (self._options.time_format == "excel" or are_days_of_a_logger(days))

    def _stamped(self, n: int, texts: Any, finding: str = "", *, is_elapsed: bool = False) -> Timing:
        self._cells.columns[n] = texts
        return Timing((n,), True, is_elapsed=is_elapsed, finding=finding and f"{self._cells.header[n]!r}, as {finding}")

    def _with_clock(self, timing: Timing) -> Timing:
        """Adds the column of the clock to one of bare dates."""
        date = timing.columns[0]
        if not all(re.fullmatch(r"[^:]*([ T]00:00[0:.]*)?", text) for text in self._first(date)):
            return timing
        for n in (n for n in self._candidates if n != date):
            if self._is_clock(n):
                return replace(timing, columns=(date, n))
            days = self._numbers(n) if n in self._named and not self._units.get(n) else None
            if days is not None and self._is_time_of_day(days):
                self._cells.columns[n] = pc.utf8_slice_codeunits(as_timestamps(days + 40_000, "excel"), DATE_WIDTH + 1)
                return replace(timing, columns=(date, n))
        return timing

    def _timestamps(self, n: int) -> Timing:
        if spellings.are_durations(texts := self._cells.columns[n]):
            return self._stamped(n, spellings.from_durations(texts), is_elapsed=True)
        if not self._is_clock(n):
            return self._with_clock(Timing((n,), True))
        cells, unit = self._cells, (self._units.get(n) or "").lower()
        first = self._first(n)
        is_short = all(re.fullmatch(r"\d+:\d\d([.,]\d+)?", text) for text in first)
        says_minutes = re.fullmatch(r"m+(in)?:s.*|min(ute)?s?|s(ec(ond)?s?)?", unit)
        if is_short and (says_minutes or not all(text[-3] == ":" for text in first)):
            return self._stamped(n, spellings.from_minutes(cells.columns[n]), "minutes and seconds", is_elapsed=True)
        dates = [k for k in self._candidates if looks_like_timestamps(cells.columns[k]) or k == self._roles.get(DATE)]
        for date in (k for k in dates if self._first(k) and not self._is_clock(k)):
            if (found := self._with_clock(Timing((date,), True))).columns[1:]:
                return found
        is_elapsed = n not in self._named and bool(re.search(r"elapsed|^rel|duration", cells.header[n].lower()))
        is_open = is_short and not unit and not self._options.time_format and (is_elapsed or first[0].strip("0") == ":")
        return self._stamped(n, cells.columns[n], "hours and minutes" * is_open, is_elapsed=is_elapsed)
