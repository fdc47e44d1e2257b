"""Turns a file or a DataFrame into cells of text."""

import datetime
import io
import os
import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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
    trimmed,
    trimmed_row,
)
from reactorkit.tables.text_files import read_text

MAX_BYTES = 400_000_000
MAX_WORKBOOK_BYTES = 50_000_000  # unpacked; a workbook is read some 30 times more slowly than text
ALL_SHEETS = "*"  # which no title may contain
_LIKE_A_THOUSAND = r"^(-?\d{1,3}\.\d{3})$"  # gains a zero where it is known to be a plain number


def load_cells(source: Any, score: Score, sheet: str | None, encoding: str | None) -> dict[str, Cells]:
    """By the titles of the chosen sheets, which is "" for other sources."""
    if isinstance(source, pd.DataFrame):
        return {"": _from_frame(source)}
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is the path of a CSV or xlsx file, or a DataFrame, not {type(source).__name__}.")
    where = os.fspath(source)
    try:
        with Path(source).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {where}: {error.strerror}. Check the path.") from None
    if max(size, len(content)) > MAX_BYTES:
        raise InputError(f"{where} is larger than the limit of {MAX_BYTES / 1e6:g} MB. Keep only the rows needed.")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, where, score, sheet)
    return {"": read_text(content, where, score, encoding)}


def _from_frame(frame: pd.DataFrame) -> Cells:
    check_size("the table", *frame.shape)
    is_repeated = any(
        frame.index.equals(pd.Index(values)) for name, values in frame.items() if name == frame.index.name
    )
    has_labels = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if has_labels and not is_repeated:
        unnamed = not any(frame.index.names)
        frame = frame.reset_index(names="time" if unnamed else None, allow_duplicates=True)
    header, columns = [], []
    for name, values in frame.items():
        is_elapsed = values.dtype.kind == "m"
        header.append(str(name).strip() + (" [s]" if is_elapsed else ""))
        values = values.dt.total_seconds() if is_elapsed else values
        if values.dtype.kind in "fiuM" and not isinstance(values.dtype, pd.SparseDtype):
            texts = pa.array(values, from_pandas=True).cast(pa.string())
            columns.append(pc.replace_substring_regex(texts, _LIKE_A_THOUSAND, r"\10"))
        else:
            columns.append(pa.array([_text_of(value) for value in values], pa.string()))
    return Cells("the table", [], header, np.arange(1, len(frame) + 1), [trimmed(column) for column in columns])


def _text_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return re.sub(_LIKE_A_THOUSAND, r"\g<1>0", str(value))


def _from_workbook(content: bytes, where: str, score: Score, sheet: str | None) -> dict[str, Cells]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_WORKBOOK_BYTES:
            limit = f"the limit of {MAX_WORKBOOK_BYTES / 1e6:g} MB for a workbook"
            raise InputError(f"Unpacked, {where} is larger than {limit}. Save the sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
            heads = {title: list(islice(_rows(worksheet), HEAD_ROWS)) for title, worksheet in sheets.items()}
            found = {title: best_header(head, score) for title, head in heads.items()}
            titles = _chosen_sheets({title: scores for title, (scores, _) in found.items()}, sheet, where)
            rows = {title: list(_rows(sheets[title])) for title in titles}
    except InputError:
        raise
    except Exception as error:  # a damaged file fails anywhere in zipfile, the XML parser or openpyxl
        raise InputError(f"{where} is not a readable xlsx workbook ({type(error).__name__}). Save it again.") from None
    return {
        title: _from_sheet(rows[title], found[title][1], where + f", sheet {title!r}" * (len(sheets) > 1))
        for title in titles
    }


def _from_sheet(rows: list[list[str]], first: int, where: str) -> Cells:
    if not any(rows[:HEAD_ROWS]):
        raise no_data(where)
    header, body = rows[first], list(enumerate(rows, 1))[first + 1 :]
    check_size(where, len(body), len(header))
    numbers = np.array([number for number, _ in body], dtype=int)
    above = [row for row in rows[:first] if row]
    return Cells(where, above, header, numbers, as_columns(body, header, len(header), where))


def _rows(worksheet: Any) -> Any:
    worksheet.reset_dimensions()  # some programs state them wrongly
    for row in worksheet.iter_rows():
        yield trimmed_row([_cell_text(cell) for cell in row[: MAX_COLUMNS + 1]]) if row else []


def _cell_text(cell: Any) -> str:
    """A percentage is what the sheet shows, as it would be in a CSV file."""
    if cell.data_type == "n" and cell.value is not None and re.search(r'[0#] ?%(?![^"]*"$)', cell.number_format):
        return _text_of(float(f"{100 * cell.value:.15g}")) + "%"
    return _text_of(cell.value)


def _chosen_sheets(scores: dict[str, tuple[int, ...]], sheet: str | None, where: str) -> list[str]:
    if sheet is not None and sheet != ALL_SHEETS:
        if sheet not in scores:
            raise unknown_name("sheet", sheet, scores, where)
        return [sheet]
    with_names = [title for title, score in scores.items() if score[0]]
    if len(with_names) > 1 and sheet is None:
        raise InputError(
            f"{where} has data on the sheets {', '.join(map(repr, with_names))}. "
            f"Choose one with the option sheet={with_names[0]}, or all with sheet={ALL_SHEETS}."
        )
    return with_names or [max(scores, key=lambda title: scores[title])]
