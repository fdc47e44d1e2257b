"""`read_table`: from a file, as a historian or a spreadsheet saved it, to numbers in a model's units."""

import contextlib
import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reactorkit.core.model.declaration import Model, require_model
from reactorkit.errors import InputError, listed, unknown_name
from reactorkit.tables.cells import Cells, in_threads, place
from reactorkit.tables.clock import stamped_clock
from reactorkit.tables.columns import SKIPPED_COLUMNS, Clock, Column
from reactorkit.tables.conversions import converted
from reactorkit.tables.headers import RUN, TIME, Headers, Heading, take_other_rows
from reactorkit.tables.joining import joined
from reactorkit.tables.numbers import NumberReader
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.related import join_related
from reactorkit.tables.sources import load_cells
from reactorkit.tables.table import PlantTable
from reactorkit.tables.time_columns import Timing, find_times
from reactorkit.tables.time_headers import time_header
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.validation import of_type, validated

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | PlantTable
_ZERO_NOISE = 0.01  # of a column's largest value: how far below zero an idle meter may read
_DOUBTFUL = "Units that could be meant otherwise"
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
    time_format: str | None = None,
    timezone: str | None = None,
    missing: Sequence[str] = (),
    rows: Literal["steady", "dynamic"] | None = None,
    ramps: Sequence[str] | None = None,
) -> PlantTable:
    """Reads plant data as a historian or a spreadsheet saved them, into a model's names and units.

    A header is a name of the model, with an optional unit, as in `T [degC]`. A column `time` makes the rows the samples
    of a dynamic run, and a column `run` labels the runs. A column such as `A(+)` has amounts that are added to the
    state `A`, after any reading in their row. Most files need no option. Where one is ambiguous, the error names the
    option that decides.

    Args:
        model: It gives the names and the units.
        source: A CSV, TSV or xlsx file, or a DataFrame; or a list of them, which are joined by time or by run.
        tags: For a header, the model's name, as in `{"TI-1021": "T_in [degC]"}`; or "time", "run", or None to skip.
        sheet: Of a workbook, or the section of an export. "*" takes all that have data, as runs with their names.
        encoding: Of a text file; by default it is detected.
        decimal: The decimal mark; by default it is detected.
        dates: The order of day, month and year, where the dates leave it open.
        clock: What times such as 0:15 are, if they have no date.
        time_format: Of times that are not detected: codes such as "%d.%m.%Y %H:%M" or "%M:%S"; "unix", "unix-ms",
            "unix-us", "unix-ns", "excel" or "labview" for dates as numbers; or "number" for times since the start.
        timezone: Of local timestamps, such as "Europe/Berlin", so that changes of the clocks are undone.
        missing: Words or numbers that stand for no value, besides the usual ones.
        rows: Whether the rows of a table with times are steady runs or the samples of a dynamic run.
        ramps: The conditions that are linear between their values. The others hold until their next value.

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
    given |= {"dates": dates, "clock": clock, "time_format": time_format, "timezone": timezone, "ramps": ramps}
    sources = source if isinstance(source, list | tuple) else [source]
    return joined(read_tables(model, sources, tags or {}, validated(ReadOptions, given, where="read_table")))


def read_tables(
    model: Model, sources: Sequence[Source], tags: Mapping[str, str | None], options: ReadOptions
) -> list[PlantTable]:
    """One for each source. A format of the times needs to fit only one of them."""
    headers = Headers(model, {str(tag): target for tag, target in tags.items()})
    read = [_one_source(model, source, headers, options) for source in sources]
    if options.time_format and read and not any(has_format for _, has_format in read):
        raise InputError(
            f"time_format={options.time_format} fits no column of {listed([table.where for table, _ in read])}. "
            "Correct it or leave it out, or map the column of the times to 'time' with a tag."
        )
    return _with_ramps(model, [table for table, _ in read], options.ramps)


def _with_ramps(model: Model, tables: list[PlantTable], ramps: Sequence[str] | None) -> list[PlantTable]:
    if ramps is None:
        return tables
    names = set(map(model.equations.full_name, ramps))
    conditions = [n for t in tables for n in t.columns if n in model.values and not n.endswith(INITIAL)]
    for name in sorted(names - set(conditions)):
        raise unknown_name("column of a condition", name, dict.fromkeys(conditions), "ramps")
    if names and not any(table.clock for table in tables):
        raise InputError(f"{tables[0].where} has no times, so nothing is a ramp. Name a column 'time', or drop ramps.")
    return [replace(t, columns={n: replace(c, is_ramp=n in names) for n, c in t.columns.items()}) for t in tables]


def _one_source(model: Model, source: Source, headers: Headers, options: ReadOptions) -> tuple[PlantTable, bool]:
    """And whether the option time_format was used."""
    if isinstance(source, PlantTable):
        return as_table(model, source), False
    sheets = load_cells(source, headers.score, options.sheet, options.encoding)
    parts = {title: _table(model, cells, headers, options) for title, cells in sheets.items()}
    titles = {table.where: title for title, (table, _) in parts.items()}
    tables, has_format = join_related([table for table, _ in parts.values()]), any(used for _, used in parts.values())
    if isinstance(source, pd.DataFrame) and "ramps" in source.attrs and tables[0].clock:
        tables = _with_ramps(model, tables, [name for name in source.attrs["ramps"] if name in tables[0].columns])
    if not tables[1:]:
        return tables[0], has_format
    for n, table in enumerate(tables):
        if table.labels is None:
            tables[n] = replace(table, labels=np.full(len(table), titles[table.files_of_rows()[0]], dtype=object))
    return replace(joined(tables), where=str(source)), has_format


def _table(model: Model, cells: Cells, headers: Headers, options: ReadOptions) -> tuple[PlantTable, bool]:
    words, rows = {spelling for word in options.missing for spelling in (word, word.lower())}, options.rows
    cells.refuse_formulas(headings := headers.of(cells))
    headings = take_other_rows(cells, headings, words)

    quantities = {n: heading for n, heading in headings.items() if heading.is_quantity}
    run = next((n for n, heading in headings.items() if heading.name == RUN and not heading.is_quantity), None)
    labels = None if run is None else cells.columns[run]
    _refuse_summaries(cells, {0, run or 0})
    others = [n for n, text in enumerate(cells.header) if n not in headings and not headers.is_skipped(text)]
    timing = find_times(model, cells, headings, others, options)
    has_format, dates = timing.has_format, None
    is_one_run_a_row = labels is not None and len(labels.unique()) == len(cells) and labels[-1].as_py() != ""
    if rows == "steady" or (timing.is_stamped and not timing.is_elapsed and is_one_run_a_row and rows is None):
        timing, dates = Timing(), _dates(model, cells, headings, others, options, timing)
    else:
        cells.refuse_formulas(timing.columns or [n for n in others if time_header(cells.header[n])])
    if rows == "dynamic" and not timing.columns:
        raise InputError(f"{cells.where} has no times, so its rows cannot be dynamic. Name a column 'time'.")

    numeric = [n for n in range(len(cells.header)) if not (timing.is_stamped and n in timing.columns)]
    reader = NumberReader(cells, numeric, options.mark, words)
    found = dict(zip(quantities, in_threads(reader.read, list(quantities), len(cells)), strict=True))
    read = {heading.name: converted(model, cells, n, heading, found[n]) for n, heading in quantities.items()}
    columns, assumed = {name: column for name, (column, _) in read.items()}, [text for _, text in read.values()]
    times, has_bare_times = None, False
    if timing.is_stamped:
        times = stamped_clock(model, cells, timing, options)
    elif timing.columns:
        heading = replace(headings.get(at := timing.columns[0], Heading(TIME, None, False)), unit=timing.unit)
        time, assumption = converted(model, cells, at, heading, reader.read(at))
        times, has_bare_times = Clock(time.header, np.where(time.below, np.nan, time.values)), not time.unit
        assumed.append(assumption)

    used = {*quantities, *timing.columns, run}
    findings = {
        "Sections skipped": cells.other_sections,
        SKIPPED_COLUMNS: [repr(text[:30]) for n, text in enumerate(cells.header) if n not in used and text],
        "Taken as the time": [timing.finding] * bool(timing.finding),
        "Unit of the times, assumed": [model.time_unit] * bool(has_bare_times and model.time_unit),
        "Just below zero, and taken as zero": _zero_idle_meters(model, columns),
        _DOUBTFUL: list(filter(None, assumed)),
        "Shown in thousands or millions, and read in full": [repr(cells.header[n]) for n in cells.shown_scaled & used],
        "Units replaced by those of the tags": [
            f"{cells.header[n]!r} from {h.replaced} to {h.unit}" for n, h in headings.items() if h.replaced
        ],
        "Tags without a column": headers.unused_tags(cells),
    }
    notes = _notes(cells, columns, findings)
    texts = None if labels is None else labels.to_numpy(zero_copy_only=False)
    table = PlantTable(model, cells.where, cells.row_numbers, columns, texts, times, notes, rows, dates=dates)
    table.refuse_celsius_columns()
    return table, has_format


def _dates(
    model: Model, cells: Cells, headings: Mapping[int, Heading], others: list[int], options: ReadOptions, found: Timing
) -> Clock | None:
    """Of steady runs. Few jobs need them, so dates that cannot be read are none."""
    cells, model = replace(cells, columns=list(cells.columns)), copy.copy(model)
    with contextlib.suppress(InputError):
        if not found.columns:
            found = find_times(model, cells, headings, others, options.model_copy(update={"rows": None}))
        if found.is_stamped:
            model.time_unit = model.time_unit or "d"
            return stamped_clock(model, cells, found, options)
        for at in found.columns:
            heading = replace(headings.get(at, Heading(TIME, None, False)), unit=found.unit)
            numbers = NumberReader(cells, [at], options.mark, options.missing).read(at)
            return Clock(cells.header[at], converted(model, cells, at, heading, numbers)[0].values)
    return None


def as_table(model: Model, source: Source) -> PlantTable:
    if not isinstance(source, PlantTable):
        return read_table(model, source)
    names = list(source.columns)
    if source.model.time_unit != model.time_unit or any(source.model.unit(n) != model.unit(n) for n in names):
        raise InputError(f"{source.where} was read for a model with other units. Read it again for this one.")
    return source


def _refuse_summaries(cells: Cells, columns: set[int]) -> None:
    for texts in (cells.columns[n] for n in columns):
        if (index := pc.index(pc.match_substring_regex(texts, _SUMMARY), True).as_py()) >= 0:
            where = place(cells.where, cells.row_numbers[index])
            raise InputError(f"{where}: {texts[index].as_py()!r} looks like a summary, not data. Remove or rename it.")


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
    text = " ".join(
        f"{what}: {listed(texts, 12 if what != _DOUBTFUL else len(texts))}." for what, texts in parts.items() if texts
    )
    return [f"Reading {cells.where}. {text}"] if text else []
