"""Turns a file or a DataFrame into cells of text."""

import contextlib
import io
import json
import os
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError
from reactorkit.tables.cells import LIKE_A_THOUSAND, Cells, Score, check_size, text_of, trimmed
from reactorkit.tables.text_files import read_text, text_in_pieces
from reactorkit.tables.time_numbers import EARLIEST_UNIX
from reactorkit.tables.workbooks import read_workbook

MAX_BYTES, MAX_LONG_BYTES = 400_000_000, 4_000_000_000  # the second with a row for each tag and time
_LARGE_BYTES, _TRIAL_BYTES, _PIECE_ROWS = 5_000_000, 100_000, 1_000_000
_PARQUET = b"PAR1"
MAX_WORKBOOK_BYTES = 50_000_000  # unpacked; a workbook is read some 30 times more slowly than text


def load_cells(source: Any, score: Score, sheet: str | None, encoding: str | None) -> dict[str, Cells]:
    """By the titles of the chosen sheets or sections, which is "" for other sources."""
    if isinstance(source, pd.DataFrame):
        return {"": _from_frame(source)}
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A table is the path of a CSV, xlsx or Parquet file, or a DataFrame, not {type(source).__name__}."
        )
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
    if content.startswith(_PARQUET):
        with _parquet(pa.BufferReader(content), where) as file:
            check_size(where, file.metadata.num_rows, file.metadata.num_columns)
            return {"": _from_frame(file.read().to_pandas(), where)}
    return read_text(content, where, score, sheet, encoding)


def in_pieces(
    source: Any, score: Score, is_long: Callable[[list[str]], object], encoding: str | None
) -> Iterator[Cells] | None:
    """For a large table with a row for each tag and time, which need never be in memory as a whole."""
    if isinstance(source, pd.DataFrame):
        firsts = range(0, len(source), _PIECE_ROWS)
        pieces = (_from_frame(source.iloc[n : n + _PIECE_ROWS], "the table", n) for n in firsts)
        return pieces if firsts[1:] and is_long(_from_frame(source.iloc[:1]).header) else None
    with contextlib.suppress(OSError, TypeError):  # load_cells says what is wrong
        if (size := Path(source).stat().st_size) > _LARGE_BYTES:
            with contextlib.closing(_of_a_file(source, score, encoding, is_a_trial=True)) as trial:
                first = next(trial, None)
            if first is not None and is_long(first.header):
                if size > MAX_LONG_BYTES:
                    raise InputError(
                        f"{source} is larger than the limit of {MAX_LONG_BYTES / 1e9:g} GB. Export fewer tags."
                    )
                return _of_a_file(source, score, encoding, is_a_trial=False)
    return None


def _of_a_file(path: Any, score: Score, encoding: str | None, *, is_a_trial: bool) -> Generator[Cells, None, None]:
    with Path(path).open("rb") as file:
        start, where, before = file.read(_TRIAL_BYTES), os.fspath(path), 0
        if start.startswith(_PARQUET):
            with _parquet(file, where) as table:
                for batch in table.iter_batches(1 if is_a_trial else _PIECE_ROWS):
                    yield _from_frame(pa.Table.from_batches([batch], table.schema_arrow).to_pandas(), where, before)
                    before += len(batch)
        elif is_a_trial:
            with contextlib.suppress(InputError):
                yield from text_in_pieces(io.BytesIO(start), where, score, encoding)
        else:
            file.seek(0)
            yield from text_in_pieces(file, where, score, encoding)


@contextlib.contextmanager
def _parquet(file: Any, where: str) -> Iterator[Any]:
    from pyarrow.parquet import ParquetFile

    try:
        yield ParquetFile(file)
    except (pa.ArrowException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"{where} is a damaged Parquet file ({str(error)[:80]}). Export it again.") from None


def _from_frame(frame: pd.DataFrame, where: str = "the table", before: int = 0) -> Cells:
    check_size(where, *frame.shape)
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
        elif isinstance(values.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(values) in ("string", "boolean"):
            codes, distinct = pd.factorize(values)
            columns.append(pa.array([*map(text_of, distinct), ""], pa.string()).take(codes % (len(distinct) + 1)))
        else:
            columns.append(pa.array([text_of(value) for value in values], pa.string()))
    return Cells(where, [], header, before + np.arange(1, len(frame) + 1), [trimmed(column) for column in columns])
