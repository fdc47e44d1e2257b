"""Reads the sheets of an xlsx workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from reactorkit.errors import InputError, unknown_name
from reactorkit.tables.cells import (
    HEAD_ROWS,
    MAX_COLUMNS,
    Cells,
    Score,
    as_columns,
    best_header,
    check_size,
    no_data,
    place,
    text_of,
    trimmed_row,
    unsaved_formula,
)
from reactorkit.tables.number_formats import NumberFormat, number_format
from reactorkit.tables.numbers import is_reading
from reactorkit.tables.sections import ALL, Section, chosen_sections
from reactorkit.utils.muting import ignoring

# In a sheet's XML, a formula that no value follows; or a zero, which XlsxWriter saves for each.
_UNSAVED = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)(?!\s*<(?:\w+:)?v>(?!0?<))")
_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


@dataclass
class _Sheet:
    """The indices of rows and columns count from 0."""

    rows: list[list[str]] = field(default_factory=list)
    formats: dict[tuple[int, NumberFormat], list[int]] = field(default_factory=dict)  # by column, the rows with each
    empty: set[tuple[int, int]] = field(default_factory=set)  # cells that exist, but hold nothing, not even a text
    unsaved: list[tuple[int, int]] = field(default_factory=list)  # formulas without a value


def read_workbook(content: bytes, where: str, score: Score, sheet: str | None, most_bytes: int) -> dict[str, Cells]:
    """By the titles of the chosen sheets. `sheet` may name a section too, as in "Export/Log"."""
    import openpyxl

    title, _, section = (sheet or "").partition("/")  # which no title may contain
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > most_bytes:
            limit = f"the limit of {most_bytes / 1e6:g} MB for a workbook"
            raise InputError(f"Unpacked, {where} is larger than {limit}. Save the sheet as CSV.")
        with ignoring(Warning):  # about styles and extensions that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            scores = {name: best_header(_read(page, HEAD_ROWS).rows, score)[0] for name, page in pages.items()}
            sheets = {name: _read(pages[name]) for name in _chosen_sheets(scores, sheet and title, where)}
            parts = [name for name in archive.namelist() if name.endswith(".xml")]
            if any(_UNSAVED.search(archive.read(name)) for name in parts if "worksheets/" in name):
                is_stale = any(_TO_CALCULATE.search(archive.read(name)) for name in parts if "workbook" in name)
                formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
                for name, read in sheets.items():
                    read.unsaved = _unsaved(formulas[name], read, is_stale=is_stale)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails anywhere in zipfile, the XML parser or openpyxl
        raise InputError(f"{where} is not a readable xlsx workbook ({type(error).__name__}). Save it again.") from None
    tables = {}
    for name, read in sheets.items():
        named = where + f", sheet {name!r}" * (len(pages) > 1)
        breaks = [n for n, row in enumerate(read.rows) if len(row) < 2 and not any(map(is_reading, row))]
        choice = section or (ALL if sheet == ALL else None)
        sections, skipped = chosen_sections(read.rows, breaks, score, choice, named, f"{name}/")
        if section not in ("", ALL, sections[0].title):
            raise InputError(f"{named} has no section {section!r}. Give the option sheet={name}.")
        for part in sections:
            key = f"{name}/{part.title}" if sections[1:] else name
            tables[key] = _cells(read, part, named + f", section {part.title!r}" * bool(sections[1:]), score)
            tables[key].other_sections = skipped
    return tables


def _cells(sheet: _Sheet, section: Section, where: str, score: Score) -> Cells:
    head = sheet.rows[section.start : min(section.end, section.start + HEAD_ROWS)]
    if not any(head):
        raise no_data(where)
    first = section.start + best_header(head, score)[1]
    header, indices = sheet.rows[first], range(first + 1, section.end)
    check_size(where, len(indices), len(header))
    columns = as_columns([(n + 1, sheet.rows[n]) for n in indices], header, len(header), where)
    cells = Cells(where, [row for row in sheet.rows[section.start : first] if row], header, np.add(indices, 1), columns)
    for row, column in sheet.unsaved:
        if row == first:
            raise unsaved_formula(f"{place(where, row + 1)}, the header,")
        if row in indices:
            cells.formulas.setdefault(column, row + 1)
    for (column, shown), rows in sheet.formats.items():
        if any(row in indices for row in rows):
            cells.shown_units.setdefault(column, set()).update([shown.unit] * bool(shown.unit))
            cells.shown_scaled.update([column] * shown.is_scaled)
    return cells


def _rows(page: Any) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # some programs state them wrongly
    return (row[: MAX_COLUMNS + 1] for row in page.iter_rows())


def _read(page: Any, most: int | None = None) -> _Sheet:
    """A percentage is what the sheet shows, as it would be in a CSV file."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet = _Sheet()
    for n, row in enumerate(islice(_rows(page), most)):
        texts = []
        for k, cell in enumerate(row):
            value, sign = cell.value, ""
            if value is None:
                if cell is not EMPTY_CELL and cell.data_type != "str":
                    sheet.empty.add((n, k))
            elif cell.data_type == "n" and (code := cell.number_format) != "General":
                shown = number_format(code, is_negative=value < 0)
                value, sign = float(f"{100 * value:.15g}") if shown.is_percent else value, "%" * ("%" in shown.unit)
                if shown.unit or shown.is_scaled:
                    sheet.formats.setdefault((k, shown), []).append(n)
            elif isinstance(value, datetime.datetime) and not number_format(cell.number_format).has_date:
                value = _elapsed(value, page.parent.epoch)
            texts.append(text_of(value) + sign)
        sheet.rows.append(trimmed_row(texts) if texts else [])
    return sheet


def _elapsed(moment: datetime.datetime, epoch: datetime.datetime) -> Any:
    """In the format h:mm, 25 hours come as one o'clock on the first day of the calendar."""
    from openpyxl.utils.datetime import to_excel

    days = to_excel(moment, epoch)
    return datetime.timedelta(seconds=round(days * 86_400, 3)) if days < 1000 else moment


def _unsaved(page: Any, sheet: _Sheet, *, is_stale: bool) -> list[tuple[int, int]]:
    """Zeros count too, if the workbook asks to be calculated, and no formula has another value."""
    formulas = [(n, k) for n, row in enumerate(_rows(page)) for k, cell in enumerate(row) if cell.data_type == "f"]
    saved = {(n, k): text for n, k in formulas for text in sheet.rows[n][k : k + 1] if text}
    are_zeros = is_stale and all(re.fullmatch(r"[0:.%]+", text) for text in saved.values())
    return [cell for cell in formulas if cell in sheet.empty or (are_zeros and cell in saved)]


def _chosen_sheets(scores: dict[str, tuple[int, ...]], sheet: str | None, where: str) -> list[str]:
    if sheet is not None and sheet != ALL:
        if sheet not in scores:
            raise unknown_name("sheet", sheet, scores, where)
        return [sheet]
    with_names = [title for title, score in scores.items() if score[0]]
    if len(with_names) > 1 and sheet is None:
        raise InputError(
            f"{where} has data on the sheets {', '.join(map(repr, with_names))}. "
            f"Choose one with the option sheet={with_names[0]}, or all with sheet={ALL}."
        )
    return with_names or [max(scores, key=lambda title: scores[title])]
