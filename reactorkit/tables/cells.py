"""The text of a table, by column, with the number that each row has in its file."""

import datetime
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError

HEAD_ROWS = 200  # the header is sought among these
MAX_ROWS, MAX_COLUMNS = 5_000_000, 2000
LIKE_A_THOUSAND = r"^(-?\d{1,3}\.\d{3})$"  # gains a zero where it is known to be a plain number
Score = Callable[[list[str]], tuple[int, int]]  # how much a row looks like the header
Row = tuple[int, list[str]]


@dataclass
class Cells:
    where: str
    above: list[list[str]]  # the rows before the header that are not empty
    header: list[str]
    row_numbers: np.ndarray
    columns: list[Any]  # Arrow arrays of trimmed text
    skipped: dict[str, int] = field(default_factory=dict)  # rows, by kind
    is_code_page_a_guess: bool = False
    other_sections: list[str] = field(default_factory=list)  # that were skipped
    # The rest is of a workbook, by column.
    formulas: dict[int, int] = field(default_factory=dict)  # the first row with a formula that has no saved value
    shown_units: dict[int, set[str]] = field(default_factory=dict)  # that number formats put after the numbers
    shown_scaled: set[int] = field(default_factory=set)  # a number format shows thousands or millions

    def __len__(self) -> int:
        return len(self.row_numbers)

    def row(self, index: int) -> list[str]:
        return [column[index].as_py() for column in self.columns]

    def place(self, index: int, column: int) -> str:
        return place(self.where, self.row_numbers[index], self.header[column])

    def refuse_formulas(self, columns: Iterable[int]) -> None:
        for n in sorted(self.formulas.keys() & set(columns)):
            raise unsaved_formula(place(self.where, self.formulas[n], self.header[n]))

    def skip(self, kind: str, rows: np.ndarray) -> None:
        """Takes out, and counts, the rows that a mask marks."""
        if rows.any():
            self.skipped[kind] = self.skipped.get(kind, 0) + int(rows.sum())
            self.row_numbers, self.columns = self.row_numbers[~rows], [c.filter(~rows) for c in self.columns]


def in_threads(function: Callable[[Any], Any], items: Sequence[Any], rows: int) -> list[Any]:
    """For the columns of a long table, since Arrow works without Python's lock."""
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        return list((pool.map if rows > 50_000 else map)(function, items))


def place(where: str, row: int, header: str | None = None) -> str:
    return f"{where}, row {row}" + (f", column {header[:60]!r}" if header is not None else "")


def mask(flags: Any) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def first_texts(column: Any, number: int = 20) -> list[str]:
    """But for blanks."""
    for part in (column[: 10 * number], column):
        if len(found := part.filter(pc.not_equal(part, ""))) >= number:
            break
    return found[:number].to_pylist()


def trimmed(column: Any) -> Any:
    """Without padding, or the quotation marks that padding keeps a CSV parser from seeing."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return pc.utf8_trim(column.fill_null(""), ' "\t\r\n\xa0\u202f\u200b\ufeff\x1a\0')


def trimmed_row(row: Sequence[str]) -> list[str]:
    """Also without the blank cells at its end."""
    cells = trimmed(pa.array(row, pa.string())).to_pylist()
    while cells and not cells[-1]:
        cells.pop()
    return cells


def text_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 6), 60)
        return "-" * (value.days < 0) + f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return re.sub(LIKE_A_THOUSAND, r"\g<1>0", str(value))


def best_header(head: Sequence[list[str]], score: Score) -> tuple[tuple[int, ...], int]:
    """The score and the index of the first row with the most known names or, among equals, the most cells."""
    scores = [(*score(row), sum(map(bool, row))) for row in head] or [(0, 0, 0)]
    return max(scores), scores.index(max(scores))


def check_size(where: str, rows: int, columns: int) -> None:
    for what, number, limit in (("rows", rows, MAX_ROWS), ("columns", columns, MAX_COLUMNS)):
        if number > limit:
            raise InputError(f"{where} has more than the limit of {limit:,} {what}. Keep only the {what} needed.")


def as_columns(rows: Sequence[Row], header: list[str], width: int, where: str) -> list[Any]:
    """`width` columns from rows of any length, of which none may have a value beyond the header."""
    for number, row in rows:
        if any(cell.strip() for cell in row[len(header) :]):
            raise beyond_header(where, number)
    padded = (row + [""] * (width - len(row)) for _, row in rows)
    columns = list(zip(*padded, strict=False))[:width] or [()] * width
    return [pa.array(column, pa.string()) for column in columns]


def beyond_header(where: str, row: int) -> InputError:
    return InputError(
        f"{place(where, row)} has a value with no header above it. Name the column, or remove it. "
        "A comma within a number needs quotes, or semicolons between the cells."
    )


def unsaved_formula(where: str) -> InputError:
    return InputError(
        f"{where} has a formula with no saved value, as when a program wrote the workbook. Open it in Excel or "
        "LibreOffice, let it calculate and save it; or write numbers in place of the formulas."
    )


def no_data(where: str) -> InputError:
    return InputError(f"{where} has no data. It needs a header and at least one row.")
