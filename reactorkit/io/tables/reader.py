"""`read_table`: from a file, as a historian or a spreadsheet saved it, to numbers in a model's units."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel, ConfigDict, field_validator

from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.state import INITIAL
from reactorkit.core.units import convert, same_unit
from reactorkit.core.validation import of_type, validated
from reactorkit.errors import InputError
from reactorkit.io.tables.cells import Cells, in_threads, place
from reactorkit.io.tables.headers import DATE, RUN, TIME, Headers, Heading, take_other_rows
from reactorkit.io.tables.numbers import NumberReader, Numbers
from reactorkit.io.tables.sources import load_cells
from reactorkit.io.tables.table import Clock, Column, PlantTable
from reactorkit.io.tables.timestamps import looks_like_timestamps, read_timestamps

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | PlantTable
_MOST_LISTED = 12
_SUMMARIES = ["total", "sum", "mean", "average"]


class ReadOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first", "year-first"] | None = None
    timezone: str | None = None
    missing: list[str] = []
    rows: Literal["steady", "dynamic"] | None = None

    @field_validator("missing", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [word.strip() for word in value.split(",")] if isinstance(value, str) else value


def read_table(
    model: Model,
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    tags: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first", "year-first"] | None = None,
    timezone: str | None = None,
    missing: Sequence[str] = (),
    rows: Literal["steady", "dynamic"] | None = None,
) -> PlantTable:
    """Reads a CSV, TSV or xlsx file, or a DataFrame. See docs/plant-files.md.

    Most files need no option. Where one is ambiguous, the error names the option that decides.

    Args:
        tags: For a header, the model's name, as in `{"TI-1021": "T_in [degC]"}`; or "time", "run", or None to skip.
        timezone: Of local timestamps, such as "Europe/Berlin", so that changes of the clocks are undone.
        missing: Words or numbers that stand for no value, besides the usual ones.
        rows: Whether the rows of a table with times are steady runs or the samples of a course.
    """
    require_model("model", model)
    of_type("tags", tags or {}, Mapping, "{tag: name}")
    for target in (tags or {}).values():
        of_type("What a tag maps to", target, str | None, "a name such as 'T_in [degC]', or None")
    given = {"sheet": sheet, "decimal": decimal, "dates": dates, "timezone": timezone, "missing": missing, "rows": rows}
    options = validated(ReadOptions, given | {"encoding": encoding}, where="read_table")
    words = {spelling for word in options.missing for spelling in (word, word.lower())}
    headers = Headers(model, {str(tag): target for tag, target in (tags or {}).items()})
    cells = load_cells(source, headers.score, options.sheet, options.encoding)
    headings = take_other_rows(cells, headers.of(cells), words)

    quantities = {n: heading for n, heading in headings.items() if heading.is_quantity}
    roles = {heading.name: n for n, heading in reversed(headings.items()) if not heading.is_quantity}
    labels = cells.columns[roles[RUN]] if RUN in roles else None
    _refuse_summaries(cells, {0, roles.get(RUN, 0)})
    others = [n for n, text in enumerate(cells.header) if n not in headings and not headers.is_skipped(text)]
    timing = _time_columns(cells, roles, others)
    is_stamped = bool(timing) and (timing != [roles.get(TIME)] or looks_like_timestamps(cells.columns[timing[0]]))
    is_one_run_a_row = labels is not None and len(labels.unique()) == len(cells) and labels[-1].as_py() != ""
    if rows == "steady" or (is_stamped and is_one_run_a_row and rows is None):
        timing = []
    elif rows == "dynamic" and not timing:
        raise InputError(f"{cells.where} has no times, so its rows cannot be dynamic. Name a column 'time'.")

    mark = {"point": ".", "comma": ","}.get(options.decimal or "")
    reader = NumberReader(cells, [*quantities, *([] if is_stamped else timing)], mark, words)
    found = in_threads(reader.read, list(quantities), len(cells))
    columns = {
        h.name: _column(model, cells, n, h, numbers) for (n, h), numbers in zip(quantities.items(), found, strict=True)
    }
    clock = None
    if timing and is_stamped:
        clock = _stamped_clock(model, cells, timing, options)
    elif timing:
        time = _column(model, cells, timing[0], headings[timing[0]], reader.read(timing[0]))
        clock = Clock(time.header, np.where(time.below, np.nan, time.values), is_stamped=False)

    used = {*quantities, *timing, roles.get(RUN)}
    unused = [repr(text[:30]) for n, text in enumerate(cells.header) if n not in used and text]
    notes = _notes(cells, columns, unused, headers.unused_tags(cells))
    texts = None if labels is None else labels.to_numpy(zero_copy_only=False)
    table = PlantTable(model, cells.where, cells.row_numbers, columns, texts, clock, notes, rows)
    table.refuse_celsius_columns()
    return table


def as_table(model: Model, source: Source) -> PlantTable:
    if not isinstance(source, PlantTable):
        return read_table(model, source)
    names = [name.removesuffix(INITIAL) for name in source.columns]
    if source.model.time_unit != model.time_unit or any(source.model.unit(n) != model.unit(n) for n in names):
        raise InputError(f"{source.where} was read for a model with other units. Read it again for this one.")
    return source


def _refuse_summaries(cells: Cells, columns: set[int]) -> None:
    for texts in (cells.columns[n] for n in columns):
        if (index := pc.index(pc.is_in(pc.ascii_lower(texts), pa.array(_SUMMARIES)), True).as_py()) >= 0:
            where = place(cells.where, cells.row_numbers[index])
            raise InputError(f"{where}: {texts[index].as_py()!r} looks like a summary, not data. Remove or rename it.")


def _time_columns(cells: Cells, roles: Mapping[str, int], others: Sequence[int]) -> list[int]:
    """One column, or that of the date and that of the clock."""
    if TIME in roles:
        sample = cells.columns[roles[TIME]][:20].to_pylist()
        is_clock = any(":" in text for text in sample) and all(len(text.partition(":")[0]) <= 2 for text in sample)
        return [roles[DATE], roles[TIME]] if is_clock and DATE in roles else [roles[TIME]]
    return [roles[DATE]] if DATE in roles else [n for n in others if looks_like_timestamps(cells.columns[n])][:1]


def _column(model: Model, cells: Cells, position: int, heading: Heading, numbers: Numbers) -> Column:
    header, unit = cells.header[position], heading.unit
    wanted = model.unit(heading.name.removesuffix(INITIAL)) if heading.is_quantity else model.time_unit
    try:
        if numbers.in_percent and not same_unit(unit := unit or "%", "%"):
            raise InputError(f"Its cells are in %, but its header says {unit}. Keep one.")
        values = convert(numbers.values, unit, wanted) if unit else numbers.values
    except InputError as error:
        remedy = "" if wanted else " If it has one, declare it in the model, with units=."
        raise InputError(f"{cells.where}, column {header!r}: {error}{remedy}") from None
    return Column(header, unit, values, numbers.below, numbers.statuses, heading.tag)


def _stamped_clock(model: Model, cells: Cells, timing: list[int], options: ReadOptions) -> Clock | None:
    texts = cells.columns[timing[0]]
    if len(timing) == 2:
        days = pc.replace_substring_regex(texts, r"[ T]00:00(:00(\.0+)?)?$", "")  # a spreadsheet's date has a time
        texts = pc.utf8_trim(pc.binary_join_element_wise(days, cells.columns[timing[1]], " "), " ")
    if not pc.any(pc.not_equal(texts, "")).as_py():
        return None
    seconds, origin = read_timestamps(texts, lambda n: cells.place(n, timing[0]), options.dates, options.timezone)
    header = cells.header[timing[0]]
    if not model.time_unit:
        raise InputError(
            f"{cells.where}, column {header!r} has timestamps, but the model has no unit of time. Declare one, as in "
            "units={'t': 'h'}; or, if each row is a steady run, give the option rows=steady."
        )
    return Clock(header, convert(seconds, "s", model.time_unit), is_stamped=True, origin=origin)


def _listed(texts: Sequence[str]) -> str:
    return ", ".join(texts[:_MOST_LISTED]) + (f" and {len(texts) - _MOST_LISTED} more" if texts[_MOST_LISTED:] else "")


def _notes(cells: Cells, columns: Mapping[str, Column], unused: list[str], absent: list[str]) -> list[str]:
    statuses = [
        f"{name} ({_listed([f'{number:,} {text!r}' for text, number in column.statuses.items()])})"
        for name, column in columns.items()
        if column.statuses
    ]
    parts = {
        "Code page assumed": ["cp1252; if text looks wrong, give the option encoding"] * cells.is_code_page_a_guess,
        "Rows skipped": [f"{number:,} {kind}" for kind, number in cells.skipped.items() if number],
        "Columns skipped": unused,
        "Cells without a value": statuses,
        "Tags without a column": absent,
    }
    text = " ".join(f"{what}: {_listed(texts)}." for what, texts in parts.items() if texts)
    return [f"Reading {cells.where}. {text}"] if text else []
