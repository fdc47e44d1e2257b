"""Reads a plant table: a header of `name` or `name [unit]`, then a row for each run or sample."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from reactorkit.core.units import convert
from reactorkit.errors import InputError

MAX_BYTES = 20_000_000
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_HEADER = re.compile(r"(?P<name>.*?)\s*(?:\s\[(?P<unit>[^][]*)\]|\((?P<unit_too>.*)\))", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 may be a thousand or about one
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null")


@dataclass(frozen=True)
class Column:
    header: str
    name: str
    unit: str | None
    cells: list[str]


@dataclass(frozen=True)
class Readings:
    """A blank is NaN. Where `below` is set, the value is the detection limit, or NaN for "Nil"."""

    values: np.ndarray
    below: np.ndarray


class Table:
    def __init__(self, source: Source) -> None:
        if isinstance(source, pd.DataFrame):
            self.where = "the table"
            frame = source.reset_index() if source.index.name else source
            body = (["" if pd.isna(cell) else str(cell) for cell in row] for row in frame.itertuples(index=False))
            rows = list(enumerate([list(map(str, frame.columns)), *body]))
        elif isinstance(source, str | os.PathLike):
            self.where = os.fspath(source)
            rows = _split(_text_of(Path(source)), self.where)
        else:
            raise InputError(f"A table is the path of a CSV file or a DataFrame, not {type(source).__name__}.")
        rows = [(number, [cell.strip() for cell in row]) for number, row in rows]
        rows = [(number, row) for number, row in rows if any(row)]
        if len(rows) < 2:
            raise InputError(f"{self.where} has no data. It needs a header and at least one row.")
        self.row_numbers = [number for number, _ in rows[1:]]
        self.columns = self._columns(rows[0][1], [row for _, row in rows[1:]])

    def _columns(self, headers: list[str], rows: list[list[str]]) -> list[Column]:
        for index, row in enumerate(rows):
            if any(cell for n, cell in enumerate(row) if n >= len(headers) or not headers[n]):
                raise InputError(
                    f"{self.place(index)} has a value with no header above it. Name the column, or remove it. "
                    "The header must be the first row, and a decimal comma needs quotes or semicolons."
                )
            if any(headers[len(row) :]):
                raise InputError(
                    f"{self.place(index)} has {len(row)} cells for {len(headers)} columns. "
                    "Keep the delimiter of a blank cell, or remove the row."
                )
        columns = []
        for n, header in enumerate(headers):
            if header:
                parts = _HEADER.fullmatch(header)
                name, unit = (parts["name"], parts["unit"] or parts["unit_too"]) if parts else (header, None)
                columns.append(Column(header, name, unit and unit.strip(), [row[n] for row in rows]))
        return columns

    def place(self, index: int, column: Column | None = None) -> str:
        return f"{self.where}, row {self.row_numbers[index]}" + (f", column {column.header!r}" if column else "")

    def readings(self, column: Column, unit: str) -> Readings:
        """The numbers of a column in `unit`."""
        values, below = np.full(len(column.cells), np.nan), np.zeros(len(column.cells), dtype=bool)
        decimal = self._decimal_mark(column)
        for index, cell in enumerate(column.cells):
            below[index] = cell.startswith("<") or cell.lower() == "nil"
            if cell.lower() not in (*_BLANKS, "nil"):
                text = cell.removeprefix("<").strip().replace("\N{MINUS SIGN}", "-").replace(decimal, ".")
                if not _NUMBER.fullmatch(text) or not np.isfinite(float(text)):
                    raise InputError(
                        f"{self.place(index, column)}: {cell[:40]!r} is not a number. Write a plain number or "
                        "leave it blank; a measurement below its detection limit is Nil or <LIMIT."
                    )
                values[index] = float(text)
        try:
            return Readings(convert(values, column.unit, unit) if column.unit else values, below)
        except InputError as error:
            raise InputError(f"{self.where}, column {column.header!r}: {error}") from None

    def _decimal_mark(self, column: Column) -> str:
        """A comma counts as one only where the table shows that it cannot separate thousands."""
        with_comma = [n for n, cell in enumerate(column.cells) if "," in cell]
        if not with_comma:
            return "."
        cells = [cell.removeprefix("<").strip() for other in self.columns for cell in other.cells]
        commas = [cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell.replace(",", "."))]
        mixed = any("." in cell for cell in column.cells)
        if mixed or (commas and all(map(_GROUPED.fullmatch, commas))):
            raise InputError(
                f"{self.place(with_comma[0], column)}: the comma in {column.cells[with_comma[0]][:40]!r} may be a "
                "decimal mark or separate thousands. Write the column with decimal points and no separators."
            )
        return ","

    def pop(self, name: str) -> Column | None:
        """Takes out the column of that name, in any letter case."""
        found = next((column for column in self.columns if column.name.lower() == name), None)
        if found:
            self.columns.remove(found)
        return found


def spelled_as(name: str, known: Iterable[str]) -> str:
    """The known name that differs from `name` in letter case at most, or else `name`. Keeps `@position`."""
    base, at, position = (part.strip() for part in name.partition("@"))
    matches = [choice for choice in known if choice.lower() == base.lower()]
    return (matches[0] if len(matches) == 1 else base) + at + position.replace(",", ".")


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB. Keep only the rows needed.")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if is_utf16 else ("utf-8-sig", "cp1252"):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not a text table. Save it as CSV, in UTF-8.")


def _split(text: str, where: str) -> list[tuple[int, list[str]]]:
    header = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = next((mark for mark in "\t;" if mark in header), ",")
    reader: Any = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"{where}, row {reader.line_num}: {error}. Check the quotation marks.") from None
