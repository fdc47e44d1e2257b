"""Finds the times that the option `time_format` describes."""

import re
from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np
import pyarrow.compute as pc

from reactorkit.tables import time_spellings as spellings
from reactorkit.tables.options import NUMBER
from reactorkit.tables.time_candidates import DATE_WIDTH, NAMELESS, TimeCandidates, Timing
from reactorkit.tables.time_numbers import COUNTS, UNITS, as_timestamps, count_of
from reactorkit.utils.units import same_unit


class FormattedTimes(TimeCandidates):
    def find(self, code: str) -> Timing | None:
        """None if no column fits, since the option may be meant for another file."""
        cells, found = self._cells, None
        if code == NUMBER or code in COUNTS:
            for n in self._candidates:
                if (values := self._numbers(n)) is None or (code == NUMBER and n not in self._kinds):
                    continue
                unit = self._units.get(n)
                if code == NUMBER:
                    found = Timing((n,), unit=unit)
                elif (not unit or same_unit(unit, UNITS[code])) and self._may_count(n, values, code):
                    found = self._with_clock(self._stamped(n, as_timestamps(values, code)))
                if found:
                    break
        elif re.fullmatch(r"%M:%S([.,]%f)?", code):  # whose minutes may pass 59
            for n in [n for n in self._candidates if self._is_clock(n) or n in self._kinds][:1]:
                if any(text.count(":") == 1 for text in self._first(n)):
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
        is_headed = n in self._kinds or NAMELESS.fullmatch(self._cells.header[n])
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
                cells.columns[n] = pc.utf8_slice_codeunits(whole, 0, DATE_WIDTH)
                cells.columns[k] = pc.utf8_slice_codeunits(whole, DATE_WIDTH + 1)
                return Timing((n, k), True)
        return None
