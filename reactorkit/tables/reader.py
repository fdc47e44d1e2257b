"""`read_table`: from a file, as a historian or a spreadsheet saved it, to numbers in a model's units."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.results.state import INITIAL
from reactorkit.errors import InputError, listed
from reactorkit.tables.cells import Cells, in_threads, place
from reactorkit.tables.clock import stamped_clock, time_columns
from reactorkit.tables.columns import SKIPPED_COLUMNS, Clock, Column
from reactorkit.tables.headers import RUN, TIME, Headers, Heading, take_other_rows
from reactorkit.tables.joining import join_related, joined
from reactorkit.tables.numbers import NumberReader, Numbers
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.sources import load_cells
from reactorkit.tables.table import PlantTable
from reactorkit.tables.timestamps import looks_like_timestamps
from reactorkit.utils.units import convert, same_unit
from reactorkit.utils.validation import of_type, validated

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | PlantTable
_ZERO_NOISE = 0.01  # of a column's largest value: how far below zero an idle meter may read
_SUMMARY = r"(?i)^(grand |sub)?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|st(d|\.)? ?dev|std)[.:]?$"


def read_table(
    model: Model,
    source: Source | Sequence[Source],
    *,
    tags: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    dates: Literal["day-first", "month-first", "year-first"] | None = None,
    clock: Literal["elapsed", "of-day"] | None = None,
    timezone: str | None = None,
    missing: Sequence[str] = (),
    rows: Literal["steady", "dynamic"] | None = None,
) -> PlantTable:
    """Reads plant data as a historian or a spreadsheet saved them, into a model's names and units.

    A header is a name of the model, with an optional unit, as in `T [degC]`. A column `time` makes the rows the samples
    of a dynamic run, and a column `run` labels the runs. Most files need no option. Where one is ambiguous, the error
    names the option that decides.

    Args:
        model: It gives the names and the units.
        source: A CSV, TSV or xlsx file, or a DataFrame; or a list of them, which are joined by time.
        tags: For a header, the model's name, as in `{"TI-1021": "T_in [degC]"}`; or "time", "run", or None to skip.
        sheet: Of a workbook. "*" takes all that have data, as runs with the names of their sheets.
        encoding: Of a text file; by default it is detected.
        decimal: The decimal mark; by default it is detected.
        dates: The order of day, month and year, where the dates leave it open.
        clock: What times such as 0:15 are, if they have no date.
        timezone: Of local timestamps, such as "Europe/Berlin", so that changes of the clocks are undone.
        missing: Words or numbers that stand for no value, besides the usual ones.
        rows: Whether the rows of a table with times are steady runs or the samples of a dynamic run.

    Returns:
        The table, which `fit` and `EKF.replay` take. Its `notes` count what was skipped.

    Raises:
        InputError: The file cannot be read, or is ambiguous. The message gives the row and the column.

    Examples:
        >>> import pandas as pd
        >>> import reactorkit as rk
        >>> export = pd.DataFrame({"FI-101": [0.5, 1.0], "CB [mol/m3]": [900, 1100]})
        >>> table = rk.read_table(rk.models.VanDeVusse(), export, tags={"FI-101": "u [1/min]"})
        >>> table.to_frame().round(6).to_dict("list")
        {'u': [30.0, 60.0], 'CB': [0.9, 1.1]}
    """
    require_model("model", model)
    of_type("tags", tags or {}, Mapping, "{tag: name}")
    for target in (tags or {}).values():
        of_type("What a tag maps to", target, str | None, "a name such as 'T_in [degC]', or None")
    given = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "missing": missing, "rows": rows}
    options = validated(ReadOptions, given | {"dates": dates, "clock": clock, "timezone": timezone}, where="read_table")
    headers = Headers(model, {str(tag): target for tag, target in (tags or {}).items()})
    sources = source if isinstance(source, list | tuple) else [source]
    return joined([_one_source(model, each, headers, options) for each in sources])


def _one_source(model: Model, source: Source, headers: Headers, options: ReadOptions) -> PlantTable:
    if isinstance(source, PlantTable):
        return as_table(model, source)
    sheets = load_cells(source, headers.score, options.sheet, options.encoding)
    parts = {title: _table(model, cells, headers, options) for title, cells in sheets.items()}
    titles = {table.where: title for title, table in parts.items()}
    tables = join_related(list(parts.values()))
    if not tables[1:]:
        return tables[0]
    for n, table in enumerate(tables):
        if table.labels is None:
            tables[n] = replace(table, labels=np.full(len(table), titles[table.files_of_rows()[0]], dtype=object))
    return replace(joined(tables), where=str(source))


def _table(model: Model, cells: Cells, headers: Headers, options: ReadOptions) -> PlantTable:
    words, rows = {spelling for word in options.missing for spelling in (word, word.lower())}, options.rows
    headings = take_other_rows(cells, headers.of(cells), words)

    quantities = {n: heading for n, heading in headings.items() if heading.is_quantity}
    roles = {heading.name: n for n, heading in reversed(headings.items()) if not heading.is_quantity}
    labels = cells.columns[roles[RUN]] if RUN in roles else None
    _refuse_summaries(cells, {0, roles.get(RUN, 0)})
    others = [n for n, text in enumerate(cells.header) if n not in headings and not headers.is_skipped(text)]
    timing = time_columns(cells, roles, others)
    is_stamped = bool(timing) and (timing != [roles.get(TIME)] or looks_like_timestamps(cells.columns[timing[0]]))
    is_one_run_a_row = labels is not None and len(labels.unique()) == len(cells) and labels[-1].as_py() != ""
    if rows == "steady" or (is_stamped and is_one_run_a_row and rows is None):
        timing = []
    elif rows == "dynamic" and not timing:
        raise InputError(f"{cells.where} has no times, so its rows cannot be dynamic. Name a column 'time'.")

    mark = {"point": ".", "comma": ","}.get(options.decimal or "")
    reader = NumberReader(cells, [n for n in range(len(cells.header)) if not (is_stamped and n in timing)], mark, words)
    found = in_threads(reader.read, list(quantities), len(cells))
    columns = {
        h.name: _column(model, cells, n, h, numbers) for (n, h), numbers in zip(quantities.items(), found, strict=True)
    }
    times = None
    if timing and is_stamped:
        times = stamped_clock(model, cells, timing, options)
    elif timing:
        time = _column(model, cells, timing[0], headings[timing[0]], reader.read(timing[0]))
        times = Clock(time.header, np.where(time.below, np.nan, time.values))

    used = {*quantities, *timing, roles.get(RUN)}
    unused = [repr(text[:30]) for n, text in enumerate(cells.header) if n not in used and text]
    has_bare_times = times and not is_stamped and model.time_unit and not headings[timing[0]].unit
    findings = {
        SKIPPED_COLUMNS: unused,
        "Unit of the times, assumed": [model.time_unit] * bool(has_bare_times),
        "Just below zero, and taken as zero": _zero_idle_meters(model, columns),
        "Units replaced by those of the tags": [
            f"{cells.header[n]!r} from {h.replaced} to {h.unit}" for n, h in headings.items() if h.replaced
        ],
        "Tags without a column": headers.unused_tags(cells),
    }
    notes = _notes(cells, columns, findings)
    texts = None if labels is None else labels.to_numpy(zero_copy_only=False)
    table = PlantTable(model, cells.where, cells.row_numbers, columns, texts, times, notes, rows)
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
        if (index := pc.index(pc.match_substring_regex(texts, _SUMMARY), True).as_py()) >= 0:
            where = place(cells.where, cells.row_numbers[index])
            raise InputError(f"{where}: {texts[index].as_py()!r} looks like a summary, not data. Remove or rename it.")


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


def _zero_idle_meters(model: Model, columns: dict[str, Column]) -> list[str]:
    """Changes the conditions that cannot be negative, and counts the cells. A whole number may be a code, and stays."""
    counts = []
    for name, column in columns.items():
        if name in model.values and model.range(name)[0] == 0:
            values = column.values
            near = (values < 0) & (values > -_ZERO_NOISE * np.nanmax(values, initial=0)) & (np.round(values) != values)
            if near.any():
                columns[name] = replace(column, values=np.where(near, 0.0, values))
                counts.append(f"{name} ({near.sum():,})")
    return counts


def _notes(cells: Cells, columns: Mapping[str, Column], findings: Mapping[str, list[str]]) -> list[str]:
    statuses = [
        f"{name} ({listed([f'{number:,} {text!r}' for text, number in column.statuses.items()])})"
        for name, column in columns.items()
        if column.statuses
    ]
    parts = {
        "Code page assumed": ["cp1252; if text looks wrong, give the option encoding"] * cells.is_code_page_a_guess,
        "Rows skipped": [f"{number:,} {kind}" for kind, number in cells.skipped.items() if number],
        "Cells without a value": statuses,
        **findings,
    }
    text = " ".join(f"{what}: {listed(texts)}." for what, texts in parts.items() if texts)
    return [f"Reading {cells.where}. {text}"] if text else []
