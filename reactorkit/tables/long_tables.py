"""Turns a table with a row for each tag and time into one with a column for each name."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, listed
from reactorkit.tables.analyses import analyses_among
from reactorkit.tables.cells import Cells, in_threads, mask, place
from reactorkit.tables.columns import SKIPPED_COLUMNS, Column
from reactorkit.tables.conversions import converted
from reactorkit.tables.findings import DOUBTFUL, reading_notes, zero_idle_meters
from reactorkit.tables.headers import Headers
from reactorkit.tables.long_rows import LongRows
from reactorkit.tables.numbers import NumberReader
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.quality import good_qualities
from reactorkit.tables.rows import RowKeys, row_keys
from reactorkit.tables.table import PlantTable
from reactorkit.utils.labels import ADDED, INITIAL
from reactorkit.utils.units import convert

MAX_CELLS = 25_000_000  # above which the times are rounded, so that tags share their rows
_MANY_REPLICATES = 0.1  # of a tag's values
_MAY_MATTER = re.compile(r"qual|status|flag|valid|units|uom|scale|factor|dilution", re.IGNORECASE)
_STEPS = 0.001, 0.01, 0.1, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600  # seconds


@dataclass
class _ByTag(Cells):
    """Each column has rows of its own."""

    numbers: tuple[np.ndarray, ...] = ()

    def place(self, index: int, column: int) -> str:
        return place(self.where, self.numbers[column][index], self.header[column])


def long_table(
    model: Model, pieces: Iterable[Cells], headers: Headers, options: ReadOptions
) -> tuple[PlantTable, bool]:
    """And whether the option time_format was used."""
    return _Pivot(model, LongRows(pieces, headers), headers, options).table()


class _Pivot:
    def __init__(self, model: Model, rows: LongRows, headers: Headers, options: ReadOptions) -> None:
        self._model, self._rows, self._headers, self._options, self._where = (
            model,
            rows,
            headers,
            options,
            rows.first.where,
        )
        self._by_name: dict[str, list[int]] = {}
        for n, tagged in enumerate(rows.tags):
            self._by_name.setdefault(tagged.heading.name, []).append(n)
            if (other := rows.tags[self._by_name[tagged.heading.name][0]]).place != tagged.place:
                both = [f"{each.place}/{each.tag.removeprefix(each.place + '/')}" for each in (other, tagged)]
                raise InputError(f"{self._where} has {both[0]!r} and {both[1]!r}. Map each of them with a tag.")
            if other.tag.lower() != tagged.tag.lower():
                both = [other.tag, tagged.tag]
                raise InputError(f"{self._where} has two tags for {tagged.heading.name}, {listed(both)}. Skip one.")
        headers.check(self._by_name, list(rows.other_tags)[:200], self._where)
        self._left_out = {name: Counter[str]() for name in self._by_name}
        self._findings: dict[str, list[str]] = {"Taken as good": [], DOUBTFUL: []}
        self._is_bad = self._bad()

    def _bad(self) -> np.ndarray:
        rows, is_bad = self._rows, np.zeros(len(self._rows.which), dtype=bool)
        for n, column in zip(rows.layout.quality, rows.qualities, strict=True):
            texts, codes, header = column.dictionary.to_pylist(), column.indices.to_numpy(), rows.first.header[n]
            counts = dict(zip(texts, np.bincount(codes, minlength=len(texts)).tolist(), strict=True))
            given = self._options.good if n == rows.layout.quality[0] else None
            good, note = good_qualities(counts, header, given, self._where)
            new = ~np.array([text in good for text in texts])[codes] & ~is_bad
            for (tag, code), count in pd.DataFrame({0: rows.which[new], 1: codes[new]}).value_counts().items():
                self._left_out[rows.tags[tag].heading.name][f"with the {header.lower()} {texts[code][:30]!r}"] += count
            self._findings["Taken as good"] += [note] * bool(note)
            is_bad |= new
        return is_bad

    def _columns(self) -> dict[str, tuple[np.ndarray, Column]]:
        """For each name its rows, and their values. A row that is left out has none."""
        rows, tags = self._rows, self._rows.tags
        texts, own = (
            pc.if_else(self._is_bad, "", rows.values),
            [np.flatnonzero(rows.which == n) for n in range(len(tags))],
        )
        numbers = tuple(rows.numbers[each] for each in own)
        cells = _ByTag(
            self._where, [], [t.tag for t in tags], rows.numbers, [texts.take(n) for n in own], numbers=numbers
        )
        reader = NumberReader(cells, range(len(tags)), self._options.mark, self._options.words)
        read, found = in_threads(reader.read, range(len(tags)), len(texts)), {}
        for name, members in self._by_name.items():
            units, parts = {tags[n].heading.unit for n in members} - {None}, []
            for n in members:  # a row without a unit has that of the others
                heading = tags[n].heading.given(min(units, key=str) if len(units) == 1 else None)
                column, assumption = converted(self._model, cells, n, heading, read[n])
                parts.append(column)
                self._findings[DOUBTFUL] += [assumption] * bool(assumption)
                self._left_out[name] += Counter({repr(text): count for text, count in column.statuses.items()})
            indices = np.concatenate([own[n] for n in members])
            order = np.argsort(indices, kind="stable")
            values, below = (np.concatenate([getattr(p, key) for p in parts])[order] for key in ("values", "below"))
            is_blank = mask(pc.equal(rows.values.take(indices), "")) & ~self._is_bad[indices]
            self._left_out[name] += Counter({"blank": int(is_blank.sum())})
            found[name] = indices[order], replace(parts[0], values=values, below=below, statuses={})
        return found

    def _placed(self, found: dict[str, tuple[np.ndarray, Column]]) -> tuple[dict[str, np.ndarray], RowKeys, np.ndarray]:
        """The new row of each old one by name; the keys of those; and their first rows in the file.

        Another value of a tag at the same time gets a row of its own, and the same value again is left out.
        """
        rows, places, count = self._rows, {}, int(self._rows.keys.max()) + 1
        for name, (indices, column) in found.items():
            keys = rows.keys[indices].astype(np.int64)
            if np.bincount(keys).max() > 1:
                table = pd.DataFrame({"key": keys, "value": column.values, "below": column.below})
                is_new = ~table.duplicated().to_numpy() | name.endswith(ADDED)
                self._left_out[name] += Counter({"repeated": int((~is_new & np.isfinite(column.values)).sum())})
                found[name] = indices[is_new], replace(column, values=column.values[is_new], below=column.below[is_new])
                replicates = table[is_new].groupby("key").cumcount().to_numpy()
                keys = keys[is_new] + count * replicates
                self._warn_of_replicates(name, int(np.count_nonzero(replicates)), len(keys))
            places[name] = keys
        firsts = np.full(max(int(keys.max()) for keys in places.values()) + 1, np.iinfo(np.int32).max, np.int32)
        for name, keys in places.items():
            firsts[keys] = np.minimum(firsts[keys], rows.numbers[found[name][0]])
        used = np.argsort(firsts, kind="stable")[: int((firsts < np.iinfo(np.int32).max).sum())]
        cells = rows.key_cells(used % count, firsts[used])
        headings = {n: heading for n, text in enumerate(cells.header) if (heading := self._headers.heading(text))}
        others = [n for n in range(len(cells.header)) if n not in headings]
        keyed = row_keys(self._model, cells, headings, others, self._options)
        if rows.times and not (keyed.clock or keyed.dates or self._options.rows):
            raise InputError(
                f"{self._where}, column {cells.header[-1]!r} has no times. Map that of the times to 'time'."
            )
        position = np.zeros(len(firsts), np.int32)
        position[used] = np.arange(len(used))
        return {name: position[keys] for name, keys in places.items()}, keyed, cells.row_numbers

    def _warn_of_replicates(self, name: str, count: int, total: int) -> None:
        if self._rows.unused and count > _MANY_REPLICATES * total and not name.endswith(ADDED):
            headers = listed([repr(self._rows.first.header[n][:30]) for n in self._rows.unused], 6)
            warnings.warn(
                f"{self._where}: {count:,} values of {name} have the time of another, and count as replicates. If "
                f"{headers} tells different samples apart, map it to 'place' with a tag. If not, map it to nothing.",
                stacklevel=2,
            )

    def _rounded(self, keys: RowKeys, names: int) -> np.ndarray:
        """The times, on the finest grid on which the table is within its limit."""
        assert keys.clock is not None
        unit, times = self._model.time_unit, keys.clock.times
        least = (np.nanmax(times) - np.nanmin(times)) * names / MAX_CELLS
        steps = [step for step in _STEPS if unit and convert(step, "s", unit) >= least]
        step = float(convert(steps[0], "s", unit)) if steps else least
        shown = f"{steps[0]:g} s" if steps else f"{step:.3g} {unit}".rstrip()
        self._findings["Since the tags have times of their own, their values are averaged over each"] = [shown]
        return np.round(times / step) * step

    def table(self) -> tuple[PlantTable, bool]:
        rows, found = self._rows, self._columns()
        places, keys, numbers = self._placed(found)
        clock, count = keys.clock or keys.dates, len(numbers)
        times = np.zeros(count) if clock is None else clock.times
        runs = np.zeros(count, dtype=np.int8) if keys.labels is None else pd.factorize(keys.labels)[0]
        if is_rounded := bool(keys.clock and count * len(found) > MAX_CELLS):
            times = self._rounded(keys, len(found))
        order = np.lexsort([times, runs])
        is_first = np.append(True, (np.diff(times[order]) != 0) | (np.diff(runs[order]) != 0) | (not is_rounded))
        position = np.zeros(count, np.int32)
        position[order], kept = np.cumsum(is_first) - 1, order[is_first]
        columns, logged = {}, {}
        for name, (indices, column) in found.items():
            columns[name], logged[name] = _spread(column, position[places[name]], rows.numbers[indices], len(kept))
        findings = {"Just below zero, and taken as zero": zero_idle_meters(self._model, columns)}
        if clock and rows.times != rows.layout.sampled:
            findings["Held from each value to the next"] = self._hold(columns, logged, runs[kept])
        clocks = [each and replace(each, times=times[kept]) for each in (keys.clock, keys.dates)]
        labels, notes = None if keys.labels is None else keys.labels[kept], self._notes(keys, findings)
        parts = self._model, self._where, numbers[kept], columns, labels, clocks[0], notes, self._options.rows
        (table := PlantTable(*parts, dates=clocks[1])).refuse_celsius_columns()
        return table, keys.has_format

    def _hold(self, columns: dict[str, Column], logged: dict[str, np.ndarray], runs: np.ndarray) -> list[str]:
        """A condition that is logged on change holds until its next row, also if that has no good value."""
        model, held = self._model, list[str]()
        ramps = set(map(model.equations.full_name, self._options.ramps or ()))
        conditions = {name for name in columns if name in model.values and not name.endswith(INITIAL)} - ramps
        most = max(map(np.sum, logged.values()))
        is_dense = {name: 2 * rows.sum() >= most for name, rows in logged.items()}
        for name in sorted(conditions - analyses_among(model, logged, is_dense, None)):
            last = np.maximum.accumulate(
                np.where(logged[name] | (np.diff(runs, prepend=-1) != 0), np.arange(len(runs)), 0)
            )
            column, held = columns[name], held + [name] * (not is_dense[name])
            assert column.row_numbers is not None
            columns[name] = replace(column, values=column.values[last], row_numbers=column.row_numbers[last])
        return held

    def _notes(self, keys: RowKeys, findings: dict[str, list[str]]) -> list[str]:
        rows, header = self._rows, self._rows.first.header
        tags = {name: rows.tags[members[0]].tag for name, members in self._by_name.items()}
        left_out = [
            f"{tags[name]} ({', '.join(f'{count:,} {cause}' for cause, count in causes.most_common(12))})"
            for name, causes in self._left_out.items()
            if causes
        ]
        if doubtful := [repr(header[n][:30]) for n in rows.unused if _MAY_MATTER.search(header[n])]:
            warnings.warn(
                f"{self._where}: the column {listed(doubtful)} is skipped, but may bear on the values. Map it to "
                "'quality' or 'unit' with a tag, or to nothing.",
                stacklevel=2,
            )
        reported = [repr(header[n]) for n in rows.layout.reported]
        parts = {
            "Sections skipped": rows.first.other_sections,
            "Values left out": left_out,
            SKIPPED_COLUMNS: [repr(header[n][:30]) for n in rows.unused],
            "Tags skipped, with their rows": [f"{tag[:40]!r} ({count:,})" for tag, count in rows.other_tags.items()],
            "Not used, since a result counts at the time of its sample": reported * (not rows.is_reported),
            "Taken as the time of the sample, for want of that": reported * rows.is_reported,
            **keys.findings,
            **findings,
            **self._findings,
            DOUBTFUL: list(filter(None, [*self._findings[DOUBTFUL], keys.assumption])),
            "Units replaced by those of the tags": [
                f"{t.tag!r} from {t.heading.replaced} to {t.heading.unit}" for t in rows.tags if t.heading.replaced
            ],
        }
        self._headers.note_used([*header, *(tagged.tag for tagged in rows.tags)])
        return reading_notes(replace(rows.first, skipped=dict(rows.skipped) | {"title": len(rows.first.above)}), parts)


def _spread(column: Column, places: np.ndarray, numbers: np.ndarray, count: int) -> tuple[Column, np.ndarray]:
    """Over all rows, with the mean where several values share one; and a mask of those in which it was logged."""
    below, logged, row_numbers = np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, np.int32)
    is_read = np.isfinite(column.values)
    with np.errstate(invalid="ignore"):
        values = np.bincount(places[is_read], column.values[is_read], count) / np.bincount(
            places[is_read], minlength=count
        )
    below[places], logged[places], row_numbers[places] = column.below, True, numbers
    return replace(column, values=values, below=below, row_numbers=row_numbers), logged
