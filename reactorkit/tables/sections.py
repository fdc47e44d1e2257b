"""Finds the tables of an export that has several below each other, such as the settings, the log and the events."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from typing import Protocol

from reactorkit.errors import InputError, listed, unknown_name
from reactorkit.tables.cells import HEAD_ROWS, Score
from reactorkit.tables.numbers import is_reading, is_status
from reactorkit.tables.time_headers import is_time_header
from reactorkit.tables.timestamps import is_timestamp
from reactorkit.utils.units import is_unit

ALL = "*"  # sheets or sections; the title of no sheet may contain it
_MOST_BREAKS = 5000  # with more, they are no sections, but blank lines between the rows
_SAMPLED = 20  # rows below a header


class Rows(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> list[str]: ...


@dataclass(frozen=True)
class Section:
    title: str
    start: int  # the index of its first row
    end: int
    is_marked: bool = False  # by a line such as [Events]
    names: int = 0  # of the model, in its header and with numbers below them
    is_timed: bool = False
    is_long: bool = False  # it has more than one row of numbers


def _is_value(text: str) -> bool:
    return is_reading(text) or is_timestamp(text)


def _has_values(row: list[str]) -> bool:
    return any(map(_is_value, row))


def _is_header(row: list[str]) -> bool:
    return len(row) > 1 and not _has_values(row) and not any(is_status(text, ()) for text in row)


def _is_marker(row: list[str]) -> bool:
    found = len(row) == 1 and re.fullmatch(r"\[([^][]*[^\W\d][^][]*)\]", row[0])
    return bool(found and (len(found[1]) > 3 or not is_unit(found[1])) and not re.search(r"[/°%^]|^deg", found[1]))


def _goes_on(rows: Rows, last: list[str], index: int) -> bool:
    """Whether the next values are like the `last`, as when a remark of the next shift interrupts a table."""
    below = next((row for n in range(index, min(index + 5, len(rows))) if _has_values(row := rows[n])), [])
    pairs = [pair for pair in zip_longest(below, last, fillvalue="") if all(t and not is_status(t, ()) for t in pair)]
    alike = all(is_reading(a) == is_reading(b) and is_timestamp(a) == is_timestamp(b) for a, b in pairs)
    return bool(pairs) and alike and any(_is_value(text) for text, _ in pairs)


def _lacks_a_header(rows: Rows, after: int, first: int) -> bool:
    """Whether the rows from `first` go on with the table that ends before `after`."""
    return 0 < after < first < len(rows) and _has_values(rows[first][:1]) and _goes_on(rows, rows[after - 1], first)


def _starts_a_table(rows: Rows, table: range, titles: list[str], index: int, score: Score) -> bool:
    """Whether the row at `index` is the header of another table. Blank rows or `titles` come before it."""
    header, last = rows[index], next((row for n in table[::-1][:HEAD_ROWS] if (row := rows[n])), [])
    if not _has_values(last) or len(header) < 2:
        return False
    if not _is_header(header):  # keys and values, where the table has numbers or dates
        return bool(titles) and _is_value(last[0]) and header[0][:1].isalpha() and not _goes_on(rows, last, index)
    if not score(header)[1] and (not titles or all(map(is_unit, filter(None, header)))):
        return not _goes_on(rows, last, index)
    is_page = all(re.match(r"#(\s|$)|.*\bpage \d", title, re.IGNORECASE) for title in titles)
    return not (is_page and any(rows[n] == header for n in table[:HEAD_ROWS]))


def _split(rows: Rows, breaks: Iterable[int], score: Score) -> list[Section]:
    """A section starts at a marker or, below a table, at blank rows or a title that a new header follows."""
    starts: dict[int, tuple[str, bool]] = {0: ("", False)}
    current = end = 0
    for index in islice(breaks, _MOST_BREAKS):
        if index < end:
            continue
        end = index
        titles: list[str] = []
        while end < min(len(rows), index + HEAD_ROWS) and len(row := rows[end]) <= 1 and not _has_values(row):
            titles, end = titles + row, end + 1
            if _is_marker(row) and not _lacks_a_header(rows, index, end):
                starts[current := end - 1] = row[0][1:-1].strip(), True
        if index == current == 0 and not starts[0][1]:
            starts[0] = "".join(titles[-1:]), False
        elif current < index < end < len(rows) and _starts_a_table(rows, range(current, index), titles, end, score):
            starts[current := index] = "".join(titles[-1:]), False
    ends = [*list(starts)[1:], len(rows)]
    return [
        Section(title.strip(" #*=-:<>_"), start, end, is_marked)
        for (start, (title, is_marked)), end in zip(starts.items(), ends, strict=True)
        if any(rows[n] for n in range(start, end))
    ]


def _judged(rows: Rows, section: Section, score: Score) -> Section:
    head = [rows[n] for n in range(section.start, min(section.end, section.start + HEAD_ROWS))]
    for n, header in enumerate(head):
        if (header and 2 * sum(map(_is_value, header[:_SAMPLED])) >= len(header[:_SAMPLED])) or not score(header)[0]:
            continue
        below = [row for row in head[n + 1 : n + 1 + _SAMPLED] if _has_values(row)]
        filled = {k for row in below for k, text in enumerate(row) if is_reading(text) or is_status(text, ())}
        names = score([text for k, text in enumerate(header) if k in filled])[0]
        if names > section.names:
            known = score(header)
            is_timed = any(map(is_time_header, header)) or any(is_timestamp(t) for row in below[:1] for t in row)
            is_timed |= known[1] > known[0] and len(below) > 1  # a tag may name the time
            section = replace(section, names=names, is_timed=is_timed, is_long=len(below) > 1)
    return section


def chosen_sections(
    rows: Rows, breaks: Iterable[int], score: Score, choice: str | None, where: str, prefix: str = ""
) -> tuple[list[Section], list[str]]:
    """Those to read, and the others for a note. `breaks` are the rows that may be blank or a title.

    The option `sheet` names a section by `prefix` and its title.
    """
    whole, sections = Section("", 0, len(rows)), _split(rows, breaks, score)
    if len(sections) < 2:
        return [whole], []
    titles = [section.title or str(n) for n, section in enumerate(sections, 1)]
    sections = [
        _judged(rows, replace(section, title=title if titles.count(title) == 1 else f"{title} {n}"), score)
        for n, (section, title) in enumerate(zip(sections, titles, strict=True), 1)
    ]
    chosen = [section for section in sections if section.title == choice] or _with_data(sections)
    if not chosen:
        return [whole], []
    first = chosen[0]
    is_preamble = not any(s.is_marked or s.names for s in sections if s.start < first.start) and not first.is_marked
    if is_preamble and not chosen[1:] and first.start < HEAD_ROWS / 2:  # which may end in a row of units
        if first.end == len(rows):
            return [whole], []
        sections, chosen = [s for s in sections if s.start >= first.end], [replace(first, start=0)]
    if choice not in (None, ALL, first.title):
        raise unknown_name("section", choice, [section.title for section in chosen], where)
    if chosen[1:] and choice is None:
        raise InputError(
            f"{where} has data in the sections {listed([repr(section.title) for section in chosen])}. Choose one with "
            f"the option sheet={prefix}{first.title}, or all with sheet={prefix}{ALL}."
        )
    return chosen, [
        f"{section.title[:30]!r} (rows {section.start + 1:,} to {section.end:,}"
        + (", with names of the model)" if section.names else ")")
        for section in sections
        if section not in chosen
    ]


def _with_data(sections: Sequence[Section]) -> list[Section]:
    """A row of settings, or a summary without times, may have names of the model too."""
    named = [section for section in sections if section.names]
    if any(section.is_timed and section.is_long for section in named):
        return [section for section in named if section.is_timed]
    first_long = next((n for n, section in enumerate(named) if section.is_long), 0)
    return [s for n, s in enumerate(named) if n >= first_long or s.names >= named[first_long].names]
