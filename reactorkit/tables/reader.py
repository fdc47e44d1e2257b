"""`read_table`: from a file, as a historian or a spreadsheet saved it, to numbers in a model's units."""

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
from reactorkit.tables.columns import SKIPPED_COLUMNS
from reactorkit.tables.conversions import converted
from reactorkit.tables.findings import DOUBTFUL, reading_notes, zero_idle_meters
from reactorkit.tables.headers import RUN, Headers, take_other_rows
from reactorkit.tables.joining import joined
from reactorkit.tables.long_tables import long_table
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.quality import without_bad_values
from reactorkit.tables.related import join_related
from reactorkit.tables.rows import row_keys
from reactorkit.tables.sources import in_pieces, load_cells
from reactorkit.tables.table import PlantTable
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.validation import of_type, validated

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | PlantTable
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
    good: Sequence[str | int] | None = None,
) -> PlantTable:
    """Reads plant data as a historian or a spreadsheet saved them, into a model's names and units.

    A header is a name of the model, with an optional unit, as in `T [degC]`. A column `time` makes the rows the samples
    of a dynamic run, and a column `run` labels the runs. A column such as `A(+)` has amounts that are added to the
    state `A`, after any reading in their row. A file may also have a row for each tag and time, and columns of
    qualities. Most files need no option. Where one is ambiguous, the error names the option that decides.

    Args:
        model: It gives the names and the units.
        source: A CSV, TSV, xlsx or Parquet file, or a DataFrame; or a list of them, joined by time or by run.
        tags: For a header or a tag, the model's name, as in `{"TI-1021": "T_in [degC]"}`, or None to skip it. A header
            may also be "time" or "run"; and in long form "tag", "place", "value", "quality" or "unit".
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
        good: The words or codes of a column of qualities that mark a value as good, where that is not evident.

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
    given = {"sheet": sheet, "good": good, "encoding": encoding, "decimal": decimal, "missing": missing, "rows": rows}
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
    tables = [table for table, _ in read]
    if tables and (unused := headers.unused_tags()):
        *notes, last = tables[-1].notes or [f"Reading {tables[-1].where}."]
        tables[-1] = replace(tables[-1], notes=[*notes, f"{last} Tags without a column: {listed(unused, 12)}."])
    return _with_ramps(model, tables, options.ramps)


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
    if not options.sheet and (pieces := in_pieces(source, headers.score, headers.layout, options.encoding)):
        return long_table(model, pieces, headers, options)
    sheets = load_cells(source, headers.score, options.sheet, options.encoding)
    parts = {
        title: long_table(model, [cells], headers, options)
        if headers.layout(cells.header)
        else _table(model, cells, headers, options)
        for title, cells in sheets.items()
    }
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
    """With a column for each name."""
    cells, taken_as_good = without_bad_values(cells, *headers.value_columns(cells.header), options.good)
    cells.refuse_formulas(headings := headers.of(cells))
    headings = take_other_rows(cells, headings, options.words)
    quantities = {n: heading for n, heading in headings.items() if heading.is_quantity}
    _refuse_summaries(cells, {0, *(n for n, h in headings.items() if h.name == RUN and not h.is_quantity)})
    others = [n for n, text in enumerate(cells.header) if n not in headings and not headers.is_skipped(text)]
    keys = row_keys(model, cells, headings, others, options)
    found = dict(zip(quantities, in_threads(keys.reader.read, list(quantities), len(cells)), strict=True))
    read = {heading.name: converted(model, cells, n, heading, found[n]) for n, heading in quantities.items()}
    columns, used = {name: column for name, (column, _) in read.items()}, {*quantities, *keys.columns}
    findings = {
        "Cells without a value": [
            f"{name} ({listed([f'{number:,} {text!r}' for text, number in column.statuses.items()])})"
            for name, column in columns.items()
            if column.statuses
        ],
        "Taken as good": taken_as_good,
        "Sections skipped": cells.other_sections,
        SKIPPED_COLUMNS: [repr(text[:30]) for n, text in enumerate(cells.header) if n not in used and text],
        **keys.findings,
        "Just below zero, and taken as zero": zero_idle_meters(model, columns),
        DOUBTFUL: list(filter(None, [*(text for _, text in read.values()), keys.assumption])),
        "Shown in thousands or millions, and read in full": [repr(cells.header[n]) for n in cells.shown_scaled & used],
        "Units replaced by those of the tags": [
            f"{cells.header[n]!r} from {h.replaced} to {h.unit}" for n, h in headings.items() if h.replaced
        ],
    }
    headers.note_used(cells.header)
    parts = model, cells.where, cells.row_numbers, columns, keys.labels, keys.clock, reading_notes(cells, findings)
    (table := PlantTable(*parts, options.rows, dates=keys.dates)).refuse_celsius_columns()
    return table, keys.has_format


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
