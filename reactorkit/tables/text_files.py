"""Reads delimited text, in whichever encoding and with whichever delimiter it was saved."""

import codecs
import contextlib
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from reactorkit.errors import InputError
from reactorkit.tables.cells import (
    HEAD_ROWS,
    MAX_COLUMNS,
    Cells,
    Row,
    Score,
    as_columns,
    best_header,
    beyond_header,
    check_size,
    in_threads,
    mask,
    no_data,
    place,
    trimmed,
    trimmed_row,
)
from reactorkit.tables.sections import chosen_sections
from reactorkit.tables.text_rows import TextRows

_DELIMITERS = ",;\t|"
PIECE_BYTES, _HEAD_BYTES = 32_000_000, 2_000_000
_COMMENT = re.compile(r"\s*#(\s|$)")
_CLOSING = re.compile(r"\s*(#(\s|$)|[^\W\d].*\s)")  # or words such as "End of report"


def read_text(content: bytes, where: str, score: Score, section: str | None, encoding: str | None) -> dict[str, Cells]:
    """By the titles of the chosen sections, which is "" for a file that has none."""
    content, is_guess = _as_utf8(content, where, encoding)
    content = content if b"\n" in content else content.replace(b"\r", b"\n")
    rows, tables = TextRows(content), {}
    sections, skipped = chosen_sections(rows, rows.breaks(), score, section, where)
    for part in sections:
        text = content[rows.start(part.start) : rows.start(part.end)] if part.title else content
        cells = _cells(text, where + f", section {part.title!r}" * bool(sections[1:]), score, part.start)
        tables[part.title] = replace(cells, is_code_page_a_guess=is_guess, other_sections=skipped)
    return tables


def text_in_pieces(file: BinaryIO, where: str, score: Score, encoding: str | None) -> Iterator[Cells]:
    """Of one table, each with its header."""
    declared = encoding or next(iter(_wide_encodings(file.read(4))), None)
    file.seek(0)
    header, before, left, is_guess = b"", 0, b"", False
    try:
        decoder = declared and codecs.getincrementaldecoder(declared)()
        while (block := file.read(PIECE_BYTES)) or left:
            content = left + (decoder.decode(block).encode() if decoder else block)
            end = content.rfind(b"\n") + 1 if block else len(content)
            while block and end and content.count(b'"', 0, end) % 2 and len(content) - end < _HEAD_BYTES:
                end = content.rfind(b"\n", 0, end - 1) + 1  # not within a cell
            (content, is_other), left = _as_utf8(content[: end or None], where, None), content[end:] * bool(end)
            cells = _cells(header + content, where, score, before)
            if not header and len(cells):
                rows, first = TextRows(content[:_HEAD_BYTES]), int(cells.row_numbers[0]) - 2
                header = content[rows.start(first) : rows.start(first + 1)]
            is_guess, before = is_guess or is_other, int(cells.row_numbers.max(initial=before + 1)) - 1
            yield replace(cells, is_code_page_a_guess=is_guess)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{where} is not a text table in {declared}. Name its code page with the option encoding."
        ) from None


def _wide_encodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    return ["utf-16-be" if content[0] == 0 else "utf-16-le"] if b"\0" in content[:2] else []


def _cells(content: bytes, where: str, score: Score, before: int) -> Cells:
    """`before` is the number of rows of the file that come before these."""
    text = content[:_HEAD_BYTES].decode(errors="ignore")
    raw = {delimiter: _head(text, delimiter) for delimiter in _DELIMITERS}
    heads = {delimiter: [trimmed_row(row[: MAX_COLUMNS + 1]) for row in rows] for delimiter, rows in raw.items()}
    found = {delimiter: best_header(head, score) for delimiter, head in heads.items()}
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    head, first = heads[delimiter], found[delimiter][1]
    if not any(head):
        raise no_data(where)
    header = head[first]
    check_size(where, content.count(b"\n") - HEAD_ROWS, len(header))
    widths = [len(row) for row in raw[delimiter][first:] if len(header) <= len(row) <= MAX_COLUMNS]
    width = max(reversed(widths), key=widths.count, default=len(header))

    numbers, columns, irregular = _split(content, delimiter, width, where, before)
    irregular = [(number, row) for number, row in irregular if number > before + first + 1]
    last = max([*numbers[mask(pc.not_equal(columns[0], ""))][-1:], *(n for n, row in irregular if row[1:])], default=0)
    # Words between the rows, such as "Run 2", may well matter.
    remarks = {n for n, row in irregular if len(row) == 1 and (_CLOSING if n > last else _COMMENT).match(row[0])}
    irregular = [(number, row) for number, row in irregular if number not in remarks]
    for number, row in irregular:
        if len(row) < len(header) and any(cell.strip() for cell in row):
            raise InputError(
                f"{place(where, number)} has {len(row)} cells for {len(header)} columns. "
                "Keep the delimiter of a blank cell, or remove the row."
            )
    start = int(np.searchsorted(numbers, before + first + 2))
    numbers, columns = numbers[start:], [column[start:] for column in columns]
    if irregular:
        numbers = np.append(numbers, [number for number, _ in irregular])
        order, more = np.argsort(numbers), as_columns(irregular, header, width, where)
        columns = [pa.chunked_array([*a.chunks, b]).take(order) for a, b in zip(columns, more, strict=True)]
        numbers = numbers[order]
    columns = in_threads(trimmed, columns, len(numbers))
    for column in columns[len(header) :]:
        for number in numbers[mask(pc.not_equal(column, ""))][:1]:
            raise beyond_header(where, number)
    above = [row for row in head[:first] if row]
    return Cells(where, above, header, numbers, columns[: len(header)], {"remark": len(remarks)})


def _as_utf8(content: bytes, where: str, declared: str | None) -> tuple[bytes, bool]:
    """And whether the code page is a guess."""
    encodings = [declared] if declared else _wide_encodings(content) or ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        with contextlib.suppress(UnicodeError, LookupError):
            recoded = content if encoding == "utf-8-sig" and content.isascii() else content.decode(encoding).encode()
            if b"\0" not in recoded[:_HEAD_BYTES].partition(b"\n")[0]:
                return recoded.removeprefix(codecs.BOM_UTF8), encoding == "cp1252" and not declared
    raise InputError(
        f"{where} is not a text table in {' or '.join(encodings).replace('-sig', '')}. Save it as CSV in UTF-8 or as "
        "xlsx, or name its code page with the option encoding, as in encoding=cp932."
    )


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _head(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):  # the wrong delimiter may make a cell too long
        rows.extend(islice(_reader(text, delimiter), HEAD_ROWS))
    return rows


def _split(
    content: bytes, delimiter: str, width: int, where: str, before: int
) -> tuple[np.ndarray, list[Any], list[Row]]:
    """The numbers and the columns of the rows that have `width` cells, and the other rows."""
    texts: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        texts[row.number] = row.text
        return "skip"

    names = [str(n) for n in range(width)]
    # One more row, which a quotation mark that is left open would swallow.
    ending = (b"" if content.endswith(b"\n") else b"\n") + delimiter.encode() * width + b"\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content + ending),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),  # threads lose numbers
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        last = table.num_rows + len(texts)
        if texts.pop(last, None) != delimiter * width:
            raise InputError(f"{place(where, before + last)} opens a quotation mark that is never closed. Remove it.")
        irregular: list[Row] = [(before + n, next(_reader(text, delimiter), [])) for n, text in texts.items()]
    except (pa.ArrowInvalid, csv.Error):
        raise InputError(f"{where} has a cell that does not end. Check its quotation marks.") from None
    return before + np.delete(np.arange(1, last), np.array(list(texts), dtype=int) - 1), table.columns, irregular
