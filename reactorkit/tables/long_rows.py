"""Gathers the rows of a table that has one for each tag and time, piece by piece, and keeps only what is needed."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError, listed
from reactorkit.tables.cells import Cells, no_data
from reactorkit.tables.headers import Headers, Heading, is_role, rows_like, spellings
from reactorkit.tables.layout import Layout
from reactorkit.tables.numbers import is_reading
from reactorkit.tables.timestamps import looks_like_timestamps

MAX_ROWS = 30_000_000
_SIGNS = "<", "<=", "≤", ">", ">=", "≥"
_BETWEEN = "\x1f"  # the cells that are joined into a key


@dataclass(frozen=True)
class Tagged:
    """One tag in one unit."""

    tag: str
    place: str
    heading: Heading


def _joined(cells: Cells, columns: Sequence[int]) -> Any:
    parts = [cells.columns[n] for n in columns]
    return pc.binary_join_element_wise(*parts, _BETWEEN) if parts[1:] else parts[0]


class LongRows:
    """Its arrays have an entry for each row of a tag that has a name."""

    def __init__(self, pieces: Iterable[Cells], headers: Headers) -> None:
        self._headers, self._found = headers, dict[str, int]()
        self.tags: list[Tagged] = []
        self.skipped, self.other_tags = Counter[str](), Counter[str]()
        parts: list[list[Any]] = []
        for cells in pieces:
            if not parts:
                self._begin(cells)
            parts.append(self._kept(cells))
            if cells.row_numbers[-1:].sum() > MAX_ROWS:
                raise InputError(f"{cells.where} has more than the limit of {MAX_ROWS:,} rows. Export fewer tags.")
        if not self.tags:
            seen = listed([repr(tag[:30]) for tag in self.other_tags], 6)
            if not self.other_tags:
                raise no_data(self.first.where)
            raise InputError(
                f"{self.first.where} has a row for each tag and time, but no tag with a name of the model. Map its "
                f"tags to names, as in tags={{{next(iter(self.other_tags))!r}: {headers.example!r}}}. It has {seen}."
            )
        numbers, which, values, keys, *qualities = zip(*parts, strict=True)
        parts.clear()
        pa.default_memory_pool().release_unused()
        self.numbers, self.which, self.values = np.concatenate(numbers), np.concatenate(which), pa.concat_arrays(values)
        self.qualities = [pa.chunked_array(column).unify_dictionaries().combine_chunks() for column in qualities]
        encoded = pa.chunked_array(keys).unify_dictionaries().combine_chunks()
        self.keys, self._texts = encoded.indices.to_numpy(), encoded.dictionary
        del values, keys, qualities
        pa.default_memory_pool().release_unused()

    def _begin(self, cells: Cells) -> None:
        layout = self._headers.layout(cells.header)
        assert layout is not None
        self.layout: Layout = layout
        self.first = replace(cells, columns=[], row_numbers=np.zeros(0))
        taken = {n for columns in vars(layout).values() for n in columns}
        others = [n for n, text in enumerate(cells.header) if n not in taken and not self._headers.is_skipped(text)]
        named = {n: h for n in others if (h := self._headers.heading(cells.header[n]))}
        runs = [n for n, heading in named.items() if heading.name == "run"]
        times = [n for n in others if n not in runs and (n in named or is_role(cells.header[n]))]
        times = [n for n in times if n in named and named[n].tag] or layout.sampled or times
        times = times or [n for n in others if looks_like_timestamps(cells.columns[n])][:1]
        self.is_reported, self.times = not times and bool(layout.reported), times or layout.reported
        self.key_columns = [*runs, *self.times]
        if not self.key_columns:
            raise InputError(
                f"{cells.where} has a row for each tag, but no column that says when. Map one to 'time' or to 'run' "
                f"with a tag. Its header is {listed([repr(text[:30]) for text in cells.header], 8)}."
            )
        self.unused = [n for n, text in enumerate(cells.header) if n in others and text and n not in self.key_columns]
        self._others = self.unused

    def _tagged(self, key: str) -> int:
        """Its number among the `tags`, or -1."""
        layout, parts = self.layout, key.split(_BETWEEN)
        place, names = "/".join(filter(None, parts[: len(layout.place)])), parts[len(layout.place) :][: len(layout.tag)]
        unit = parts[-1] if layout.unit else spellings(self.first.header[layout.value[0]])[-1][1]
        for tag in (*(f"{place}{sign}{name}" for name in names for sign in "/. " if place), "/".join(names), *names):
            if self._headers.is_skipped(tag):
                break
            if (heading := self._headers.heading(tag)) and heading.is_quantity:
                tagged = Tagged(tag, place, heading.given(None if unit in ("", "-", "1") else unit))
                self.tags += [tagged] * (tagged not in self.tags)
                return self.tags.index(tagged)
        return -1

    def _kept(self, cells: Cells) -> list[Any]:
        layout = self.layout
        cells.refuse_formulas([*layout.value, *layout.tag, *self.key_columns])
        cells.skip("empty", rows_like(cells, [""] * len(cells.header)))
        cells.skip("repeated header", rows_like(cells, cells.header))
        self.skipped += Counter(cells.skipped)
        encoded = _joined(cells, [*layout.place, *layout.tag, *layout.unit[:1]]).dictionary_encode()
        codes, keys = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        for key, count in zip(keys, np.bincount(codes).tolist(), strict=True):
            if key not in self._found:
                self._found[key] = self._tagged(key)
            if self._found[key] < 0:
                self.other_tags["/".join(filter(None, key.split(_BETWEEN)[: len(layout.place) + len(layout.tag)]))] += (
                    count
                )
        which = np.array([self._found[key] for key in keys], dtype=np.int16)[codes]
        kept = which >= 0
        columns = [_joined(cells, self.key_columns), *(cells.columns[n] for n in layout.quality)]
        numbers, values = cells.row_numbers[kept].astype(np.int32), self._values(cells).filter(kept)
        return [numbers, which[kept], values, *(column.filter(kept).dictionary_encode() for column in columns)]

    def _values(self, cells: Cells) -> Any:
        """A laboratory may keep the sign of a detection limit in a column of its own."""
        values = cells.columns[self.layout.value[0]]
        for n in self._others:
            if pc.any(is_sign := pc.is_in(cells.columns[n], pa.array(_SIGNS))).as_py():
                is_sign = pc.and_(is_sign, pc.invert(pc.match_substring_regex(values, "^[<>≤≥]")))
                values = pc.if_else(is_sign, pc.binary_join_element_wise(cells.columns[n], values, ""), values)
                self.unused = [other for other in self.unused if other != n]
        return values

    def key_cells(self, keys: np.ndarray, numbers: np.ndarray) -> Cells:
        """The labels and times of these keys, as a table. A laboratory's own headers become the usual ones."""
        texts, header = self._texts.take(keys), [self.first.header[n] for n in self.key_columns]
        parts = pc.split_pattern(texts, _BETWEEN) if header[1:] else None
        columns = [texts] if parts is None else [pc.list_element(parts, n) for n in range(len(header))]
        if not any(self._headers.heading(self.first.header[n]) for n in self.times):
            for n in range(len(header) - len(self.times), len(header)):
                first = columns[n][0].as_py()
                if self.times in (self.layout.sampled, self.layout.reported) or not is_role(header[n]):
                    is_clock = is_reading(first) or (":" in first[:3] and len(self.times) > 1)
                    unit = spellings(header[n])[-1][1]
                    header[n] = "time" + f" [{unit}]" * bool(unit) if is_clock else "timestamp"
        return Cells(self.first.where, [], header, numbers, columns)
