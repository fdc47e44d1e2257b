"""Turns a file or a DataFrame into cells of text."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError
from reactorkit.tables.cells import LIKE_A_THOUSAND, Cells, Score, check_size, text_of, trimmed
from reactorkit.tables.text_files import read_text
from reactorkit.tables.time_numbers import EARLIEST_UNIX
from reactorkit.tables.workbooks import read_workbook

MAX_BYTES = 400_000_000
MAX_WORKBOOK_BYTES = 50_000_000  # unpacked; a workbook is read some 30 times more slowly than text


def load_cells(source: Any, score: Score, sheet: str | None, encoding: str | None) -> dict[str, Cells]:
    """By the titles of the chosen sheets or sections, which is "" for other sources."""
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
        return read_workbook(content, where, score, sheet, MAX_WORKBOOK_BYTES)
    return read_text(content, where, score, sheet, encoding)


def _from_frame(frame: pd.DataFrame) -> Cells:
    check_size("the table", *frame.shape)
    is_repeated = any(
        frame.index.equals(pd.Index(values)) for name, values in frame.items() if name == frame.index.name
    )
    has_labels = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if has_labels and not is_repeated:
        unnamed = not any(frame.index.names)
        frame = frame.reset_index(names="time" if unnamed else None, allow_duplicates=True)
    elif not has_labels and frame.index.dtype.kind in "fiu" and frame.index.min() >= EARLIEST_UNIX:
        frame = frame.reset_index(names="", allow_duplicates=True)
    header, columns = [], []
    for name, values in frame.items():
        is_elapsed = values.dtype.kind == "m"
        header.append(str(name).strip() + (" [s]" if is_elapsed else ""))
        values = values.dt.total_seconds() if is_elapsed else values
        if values.dtype.kind in "fiuM" and not isinstance(values.dtype, pd.SparseDtype):
            texts = pa.array(values, from_pandas=True).cast(pa.string())
            columns.append(pc.replace_substring_regex(texts, LIKE_A_THOUSAND, r"\10"))
        else:
            columns.append(pa.array([text_of(value) for value in values], pa.string()))
    return Cells("the table", [], header, np.arange(1, len(frame) + 1), [trimmed(column) for column in columns])
