"""Ties the headers of a table to the names and units of a model."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.tables.cells import Cells, mask, no_data
from reactorkit.tables.layout import ROLES, TIMES, Layout, layout_of
from reactorkit.tables.numbers import is_reading, is_status
from reactorkit.tables.time_headers import is_time_header, time_header
from reactorkit.tables.timestamps import is_timestamp, looks_like_timestamps
from reactorkit.utils.labels import ADDED, INITIAL, quantity_of
from reactorkit.utils.units import is_unit, same_unit

RUN, TIME, DATE = "run", "time", "date"
_ROLES = {
    **dict.fromkeys(("run", "experiment", "batch"), RUN),
    "time": TIME,
    **dict.fromkeys(("date", "timestamp", "time_stamp", "datetime", "date_time", "date/time"), DATE),
}
_WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^][]*)\]|\(((?:[^()]|\([^()]*\))*)\))", re.DOTALL)
_LONGEST_HEADER, _WIDEST_LAYOUT = 200, 60


@dataclass(frozen=True)
class Heading:
    name: str  # of the model or, if not `is_quantity`, RUN, TIME or DATE
    unit: str | None
    is_quantity: bool = True
    tag: str | None = None
    replaced: str | None = None  # the file's own unit, where the tag gives another

    def given(self, unit: str | None) -> "Heading":
        """With the file's unit, unless it has one already."""
        differs = self.tag and self.unit and unit and not (is_unit(unit) and same_unit(self.unit, unit))
        return replace(self, unit=self.unit or unit, replaced=unit if differs else self.replaced)


def _key(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text.strip().lower())


def spellings(text: str) -> list[tuple[str, str | None]]:
    """As a name alone and, if it ends in brackets, as a name with a unit."""
    parts = _WITH_UNIT.fullmatch(text[:_LONGEST_HEADER])
    return [(text, None), *([(parts[1], _unit(parts[2] or parts[3] or ""))] if parts else [])]


def is_role(text: str) -> bool:
    """Whether it heads the times, the dates or the labels."""
    return _key(text) in _ROLES or is_time_header(text)


def _unit(text: str) -> str | None:
    bare = text[1:-1] if re.fullmatch(r"\[.*\]|\([^()]*\)", text) else text
    return None if bare.strip() in ("", "-", "1") else bare.strip()


class Headers:
    def __init__(self, model: Model, tags: Mapping[str, str | None]) -> None:
        self._model = model
        quantities = [name for name, quantity in model.equations.quantities.items() if quantity.role != TIME]
        self._known = list(dict.fromkeys([*model.inputs, *model.outputs, *model.disturbances, *quantities]))
        self._by_key: dict[str, list[str]] = {}
        self._known += model.equations.aliases
        states = [name for name in self._known if model.equations.full_name(name) in model.states]
        ended = [*(state + INITIAL for state in states), *(name + ADDED for name in (*states, *model.equations.volume))]
        for name in dict.fromkeys([*self._known, *ended]):
            self._by_key.setdefault(_key(name), []).append(name)
        self._roles = {_key(tag): role for tag, role in tags.items() if role in ROLES and role not in self._known}
        tags = {tag: target for tag, target in tags.items() if _key(tag) not in self._roles}
        self.example = self._known[0]
        self._tags = {_key(tag): None if target is None else self._target(tag, target) for tag, target in tags.items()}
        self._tag_names, self._used = list(tags), set[str]()

    def _target(self, tag: str, text: str) -> Heading:
        for name, unit in spellings(text):
            if heading := self._named(name, unit):
                return replace(heading, tag=tag)
        raise unknown_name("name", spellings(text)[-1][0], self._known, f"The tag {tag!r}")

    def _named(self, text: str, unit: str | None) -> Heading | None:
        if text == "t" and text not in self._known:
            return Heading(TIME, unit, False)
        base, at, position = (part.strip() for part in text.partition("@"))
        matches = [] if position.endswith(("]", ")")) else self._by_key.get(_key(base), [])
        if base in matches or len(matches) == 1:
            return Heading(
                self._model.equations.full_name(base if base in matches else matches[0])
                + at
                + position.replace(",", "."),
                unit,
            )
        if matches:
            return None
        if text.endswith(ADDED) and quantity_of(text).strip() in self._known:
            if (bare := quantity_of(text).strip() + ADDED) != text:
                return self._named(bare, unit)
            raise InputError(f"The column {text!r} adds to {quantity_of(text)}, which is no state. Give its values.")
        return Heading(_ROLES[_key(text)], unit, False) if _key(text) in _ROLES else None

    def heading(self, text: str) -> Heading | None:
        for name, unit in spellings(text):
            if _key(name) in self._tags:
                target = self._tags[_key(name)]
                return target and target.given(unit)
            if heading := self._named(name, unit):
                return heading
        return None

    def layout(self, row: Sequence[str]) -> Layout | None:
        """If this is the header of a table with a row for each tag and time."""
        if len(row) > _WIDEST_LAYOUT:
            return None
        keys = [_key(spellings(text)[-1][0]) for text in row]
        given = {n: self._roles.get(key) for n, key in enumerate(keys) if key in self._roles or key in self._tags}
        layout = layout_of(keys, given)
        if layout and not (given or layout.sampled or layout.reported or any(map(is_role, row)) or {*keys} & {*TIMES}):
            return None  # without times, as a list of an instrument's settings is
        return (
            layout if layout and not any((h := self.heading(text)) and h.is_quantity for text in row if text) else None
        )

    def value_columns(self, row: Sequence[str]) -> tuple[dict[int, set[str]], list[int]]:
        """Those of quantities, with the names that a column of their qualities may begin with; and the unknown ones."""
        found = {n: self.heading(text) for n, text in enumerate(row)}
        bare = {n: spellings(row[n])[-1][0].lower() for n, heading in found.items() if heading and heading.is_quantity}
        names = {n: {name, row[n].lower(), re.sub(r"[ ._:/-]+(value|val|pv)$", "", name)} for n, name in bare.items()}
        return names, [n for n, heading in found.items() if not heading and not self.is_skipped(row[n])]

    def score(self, row: list[str]) -> tuple[int, int]:
        if self.layout(row):
            return 1, 1
        headings = [heading for text in row if text and (heading := self.heading(text))]
        if headings and any(map(is_timestamp, row)) and any(map(is_reading, row)):
            return 1, 0  # a row below such a header
        return len({heading.name for heading in headings if heading.is_quantity}), len(headings)

    def of(self, cells: Cells) -> dict[int, Heading]:
        """The headings of the columns that have a meaning."""
        found = {n: heading for n, text in enumerate(cells.header) if (heading := self.heading(text))}
        names: dict[str, int] = {}
        for n, heading in found.items():
            if heading.is_quantity and self._has_tags(cells, n):
                raise InputError(
                    f"{cells.where} seems to have a row for each tag and time, under headers that are not known. Map "
                    "them with tags, as in tags={'Its header of the tags': 'tag', 'That of the values': 'value'}."
                )
            if names.setdefault(heading.name, n) != n and heading.name != DATE:
                both = f"{cells.header[names[heading.name]]!r} and {cells.header[n]!r}"
                raise InputError(f"{cells.where} has two columns for {heading.name}, {both}. Remove one.")
        unknown = [text for n, text in enumerate(cells.header) if n not in found and not is_time_header(text)]
        self.check([heading.name for heading in found.values() if heading.is_quantity], unknown, cells.where, names)
        if not any(heading.is_quantity for heading in found.values()):
            seen = ", ".join(repr(text[:30]) for text in cells.header[:6])
            raise InputError(
                f"{cells.where} has no column with a name of the model; its header seems to be {seen}. "
                f"Map its tags to names, or use names such as {', '.join(self._known[:12])}. If it has a row for each "
                "tag and time, map its headers to 'tag' and 'value' too."
            )
        return found

    def _has_tags(self, cells: Cells, column: int) -> bool:
        """Whether a row of a table in long form has been taken for the header."""
        if not (any(map(is_timestamp, cells.header)) and any(map(is_reading, cells.header))):
            return False
        return any((h := self.heading(text)) and h.is_quantity for text in cells.columns[column][:50].to_pylist())

    def check(self, names: Collection[str], unknown: Sequence[str], where: str, roles: Collection[str] = ()) -> None:
        """That the `names` are no profiles, and that none of the `unknown` headers is a misspelt one."""
        for name in (name for name in names if not name.endswith((INITIAL, ADDED))):
            try:
                self._model.equations.scalar(name)
            except InputError as error:
                raise InputError(f"{where}: column {error}") from None
        for text in unknown:
            if text and not any(_key(name) in self._tags for name, _ in spellings(text)):
                self._refuse_near_miss(spellings(text)[-1][0], {*names, *roles}, where)

    def _refuse_near_miss(self, text: str, present: Collection[str], where: str) -> None:
        """Skipping a misspelt column would lose its measurements, or leave its condition nominal."""
        base = text.partition("@")[0][:_LONGEST_HEADER]
        absent = {key: names[0] for key, names in self._by_key.items() if not all(name in present for name in names)}
        absent = {key: name for key, name in absent.items() if not name.endswith(ADDED)}
        near = get_close_matches(_key(base), absent, n=1, cutoff=0.8)
        near += [key for key in absent if key == _key(base) or re.match(rf"{re.escape(key)}[ ,/]", base.lower())]
        if near:
            raise InputError(
                f"{where}: Unknown column {text[:60]!r}. Did you mean {absent[near[0]]!r}? Write it as 'name [unit]', "
                "or map it as a tag: to that name, or to nothing if it is to be skipped."
            )

    def note_used(self, texts: Sequence[str]) -> None:
        self._used |= {_key(name) for text in texts for name, _ in spellings(text)}

    def unused_tags(self) -> list[str]:
        """In all that has been read."""
        return [tag for tag in self._tag_names if _key(tag) not in self._used and self._tags[_key(tag)]]

    def is_skipped(self, text: str) -> bool:
        """Whether a tag maps it to nothing."""
        return any(self._tags.get(_key(name), True) is None for name, _ in spellings(text))


def take_other_rows(cells: Cells, headings: dict[int, Heading], missing: Collection[str]) -> dict[int, Heading]:
    """Takes out the rows that hold no data, and returns the headings with the units from a row of units."""
    cells.skip("empty", rows_like(cells, [""] * len(cells.header)))
    cells.skip("repeated header", rows_like(cells, cells.header))
    numeric = [n for n, heading in headings.items() if heading.name not in (RUN, DATE) or heading.is_quantity]

    def words(row: list[str]) -> list[str]:
        texts = [row[n] for n in numeric if n < len(row) and _unit(row[n])]
        return [] if any(map(is_reading, texts)) else [text for text in texts if not is_status(text, missing)]

    def has_units(row: list[str]) -> bool:
        return any(is_unit(_unit(text) or "") for text in words(row))

    units: list[str] = []
    leading = [cells.row(index) for index in range(min(3, len(cells)))]
    for index, row in enumerate(leading):
        if has_units(row) or set(row) <= {"", "-", "[-]"}:
            units = row
            cells.skip("description", np.arange(len(cells)) < index)
            cells.skip("unit", rows_like(cells, row))
        if units or not words(row):
            break
    if not units and (above := [row for row in cells.above[-3:] if has_units(row)]):
        cells.above.remove(units := above[-1])
    _take_remarks(cells, missing)
    cells.skipped["title"] = len(cells.above)
    if not len(cells):
        raise no_data(cells.where)

    for n, text in enumerate(units):
        if n not in headings and n < len(cells.header) and time_header(f"{cells.header[n]} [{_unit(text)}]"):
            cells.header[n] += f" [{_unit(text)}]"
        if n in headings and (unit := _unit(text)):
            other = None if headings[n].tag else headings[n].unit
            if other and is_unit(other) and is_unit(unit) and not same_unit(other, unit):
                raise InputError(
                    f"{cells.where}, column {cells.header[n]!r} has two units, {other} and {unit}. Keep one."
                )
            headings[n] = headings[n].given(unit)
    return headings


def rows_like(cells: Cells, row: list[str]) -> np.ndarray:
    alike = np.ones(len(cells), dtype=bool)
    for column, text in zip(cells.columns, row, strict=True):
        if alike.any():
            alike &= mask(pc.equal(column, text))
    return alike


def _take_remarks(cells: Cells, missing: Collection[str]) -> None:
    """Lines of words alone at the end, such as "Exported by ..."."""
    end = len(cells)
    while end and len(cells.header) > 1 and not any((row := cells.row(end - 1))[1:]):
        if is_reading(row[0]) or is_status(row[0], missing) or looks_like_timestamps(cells.columns[0][end - 1 : end]):
            break
        end -= 1
    cells.skip("remark", np.arange(len(cells)) >= end)
