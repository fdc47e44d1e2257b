"""The rows of a text file one by one, for finding its sections, whose delimiters may differ."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np

from reactorkit.tables.cells import MAX_COLUMNS

_CHUNK, _LONGEST_ROW = 1 << 22, 100_000
_NO_NUMBER = rb'(?!"?\d|[^\n]*?[,;\t|] *"?-?\d[\d.,]*+"? *[,;\t|\r\n])'
# A line in brackets; or one with at most a first cell, above one without a number.
_BREAK = re.compile(rb'\n(?="?\[|(?!"?\d)[^,;\t|\n]*+[,;\t|" \r]*+\n' + _NO_NUMBER + rb")")


class TextRows:
    """Only the rows that are asked for are split, since there may be millions."""

    def __init__(self, content: bytes) -> None:
        self._content, codes = content, np.frombuffer(content, np.uint8)
        starts, quotes = [np.zeros(1, dtype=int)], 0
        for offset in range(0, len(codes), _CHUNK):
            ends, marks = (np.flatnonzero(codes[offset : offset + _CHUNK] == ord(sign)) for sign in '\n"')
            starts.append(offset + 1 + ends[(quotes + np.searchsorted(marks, ends)) % 2 == 0])  # not within a cell
            quotes += len(marks)
        self._starts = np.concatenate(starts)
        if self._starts[-1] < len(content):
            self._starts = np.append(self._starts, len(content))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def start(self, index: int) -> int:
        """In bytes."""
        return int(self._starts[index])

    def __getitem__(self, index: int) -> list[str]:
        start = self.start(index)
        line = self._content[start : min(self.start(index + 1), start + _LONGEST_ROW)].decode(errors="ignore")
        bare = re.sub(r'"[^"]*"', "", line)
        delimiter = next((delimiter for delimiter in "\t;|" if delimiter in bare), ",")
        row = next(csv.reader(io.StringIO(line, newline=""), delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().strip('"') for cell in row[: MAX_COLUMNS + 1]]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def breaks(self) -> Iterator[int]:
        """The rows at which a section may start."""
        yield 0
        for found in _BREAK.finditer(self._content):
            index = int(self._starts.searchsorted(found.end()))
            if index < len(self) and self.start(index) == found.end():
                yield index
