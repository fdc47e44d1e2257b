"""Reads the numbers of a column: decimal marks, detection limits, and a historian's words for a bad value."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError
from reactorkit.tables.cells import Cells, mask

_STATUS = re.compile(
    r"[-\u2013\u2014?*.]+|#+|#[a-z/0]+[!?]?|nan|na|n[/.]a\.?|null|none|<na>|missing|invalid|err(or)?|bad([ _a-z]*)|"
    r"bad quality .*|"
    r"(i/o |io )?time ?out|(intf )?shut(down)?|(comm|calc|unit|sensor) (fail(ed|ure)?|down|off|error)|failed|"
    r"no (good )?(data|value|sample|result)[ a-z]*|not connect(ed)?|pt created|scan off|configure|"
    r"(arc )?off-?line|out of serv(ice)?|(over|under) ?range|\[-\d+\] .*"
)
_NIL = re.compile(r"nil|n\.?d\.?|bdl|< ?(lod|loq|dl)")
_OTHER = {".": ",", ",": "."}


def _plain(mark: str) -> str:
    return rf"^[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?$"


def _either_way(mark: str) -> str:
    """Like 1,234, which may be a thousand or about one."""
    return rf"^<? ?[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}} ?%?$"


def _grouped(separator: str, mark: str) -> str:
    return rf"^<? ?[+-]?[1-9][0-9]{{0,2}}([{separator}][0-9]{{3}})+([{mark}][0-9]*)? ?%?$"


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # NaN for a blank, a status or "Nil"
    below: np.ndarray  # the value is a detection limit
    statuses: dict[str, int]
    in_percent: bool


def is_status(text: str, missing: Collection[str]) -> bool:
    return text in missing or text.lower() in missing or bool(_STATUS.fullmatch(text.lower()))


def is_reading(text: str) -> bool:
    return bool(
        re.fullmatch(r"[-+<\u2212 ]*[\d.,' \xa0\u202f]*\d[.,]?([eE][+-]?\d+)? ?%?", text)
        or _NIL.fullmatch(text.lower())
    )


class NumberReader:
    """A mark that could also separate thousands is read as its column shows or, failing that, the table."""

    def __init__(self, cells: Cells, columns: Sequence[int], decimal: str | None, missing: Collection[str]) -> None:
        self._cells, self._decimal, self._missing = cells, decimal, missing
        in_doubt = decimal is None and any(pc.any(pc.match_substring(cells.columns[n], ",")).as_py() for n in columns)
        self._shown = {n: _marks_shown(cells.columns[n]) if in_doubt else set() for n in columns}
        self._shown_anywhere = set().union(*self._shown.values())

    def _mark(self, column: int) -> str | None:
        """The column's decimal mark, if that is known."""
        shown = {self._decimal} if self._decimal else self._shown[column] or self._shown_anywhere or {"."}
        return next(iter(shown)) if len(shown) == 1 else None

    def _separator(self, mark: str | None, texts: Sequence[str]) -> str | None:
        """Of thousands, if it is declared, or some cell has both marks."""
        if mark is None:
            return None
        with_both = re.compile(rf"[0-9][{_OTHER[mark]}][0-9]{{3}}[{mark}][0-9]")
        return _OTHER[mark] if self._decimal or any(map(with_both.search, texts)) else None

    def read(self, column: int) -> Numbers:
        texts, mark = self._cells.columns[column], self._mark(column)
        is_plain = pc.match_substring_regex(texts, _plain(mark or "."))
        if mark is None:
            is_plain = pc.and_not(is_plain, pc.match_substring_regex(texts, _either_way(".")))
        plain = pc.if_else(is_plain, texts, None)
        plain = pc.replace_substring(plain, ",", ".") if mark == "," else plain
        values = plain.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        others = ~np.isfinite(values)
        if self._missing:
            others |= mask(pc.is_in(texts, pa.array(list(self._missing))))
            others |= np.isin(values, [float(text) for text in self._missing if re.match(_plain("."), text)])

        rows, encoded = np.flatnonzero(others), texts.filter(others).dictionary_encode()
        codes, distinct = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        separator = self._separator(mark, distinct)
        parsed, statuses = np.tile([np.nan, 0.0], (len(distinct), 1)), Counter[str]()
        for n, (text, number) in enumerate(zip(distinct, np.bincount(codes).tolist(), strict=True)):
            if is_status(text, self._missing) or (self._missing and self._is_sentinel(text)):
                statuses[text[:30]] += number
            elif text:
                try:
                    parsed[n] = _number(text, mark, separator)
                except InputError as error:
                    raise InputError(f"{self._cells.place(rows[np.argmax(codes == n)], column)}: {error}") from None
        below = np.zeros(len(values), dtype=bool)
        values[rows], below[rows] = parsed[codes].T
        in_percent = any(text.endswith("%") for text in distinct)
        if in_percent and (bare := ~mask(pc.ends_with(texts, "%")) & (np.nan_to_num(values) != 0)).any():
            place = self._cells.place(int(bare.argmax()), column)
            raise InputError(f"{place}: other cells have a % sign. Give it to all or none.")
        return Numbers(values, below, dict(statuses), in_percent)

    def _is_sentinel(self, text: str) -> bool:
        """Such as -9999.00 for -9999."""
        return bool(re.match(_plain(".,"), text)) and re.sub(r"[.,]0*$", "", text) in self._missing


def _marks_shown(texts: Any) -> set[str]:
    """The marks that some cell uses in a way that only a decimal mark can be used."""

    def shows(part: Any, mark: str) -> bool:
        decimal = pc.match_substring_regex(
            part, rf"^[-+<\x{{2212}} ]*[0-9{_OTHER[mark]}' ]*[{mark}][0-9]+([eE].*| ?%)?$"
        )
        return bool(pc.any(pc.and_not(decimal, pc.match_substring_regex(part, _either_way(mark)))).as_py())

    return {
        mark for mark in ".," if shows(texts[:1000], mark) or shows(texts.filter(pc.match_substring(texts, mark)), mark)
    }


def _number(text: str, mark: str | None, separator: str | None) -> tuple[float, bool]:
    """The value, and whether it is a detection limit."""
    if _NIL.fullmatch(text.lower()):
        return math.nan, True
    digits = re.sub("[\xa0\u202f\u2019']", " ", text.replace("\N{MINUS SIGN}", "-"))
    if separator and re.match(_grouped(separator, _OTHER[separator]), digits):
        digits = digits.replace(separator, "")
    elif re.match(_grouped(" ", ".,"), digits):
        digits = digits.replace(" ", "")
    for doubtful, name in ((",", "comma"), (".", "point")):
        if doubtful != mark and re.match(_either_way(doubtful), digits):
            raise InputError(
                f"the {name} in {text[:40]!r} may be a decimal mark or separate thousands. "
                "Say which mark the file has with the option decimal=comma or decimal=point."
            )
    digits = digits.removeprefix("<").removesuffix("%").strip().replace(",", ".")
    if not re.match(_plain("."), digits) or not math.isfinite(float(digits)):
        raise InputError(
            f"{text[:40]!r} is not a number. Write a plain number, or <LIMIT for one below its detection limit. "
            "If it stands for a missing value, list it in the option missing."
        )
    return float(digits), text.startswith("<")
