"""The note on how a table was read, and the corrections that it counts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.errors import listed
from reactorkit.tables.cells import Cells
from reactorkit.tables.columns import Column

DOUBTFUL = "Units that could be meant otherwise"
_IN_FULL = DOUBTFUL, "Cells without a value", "Values left out"
_ZERO_NOISE = 0.01  # of a column's largest value: how far below zero an idle meter may read


def zero_idle_meters(model: Model, columns: dict[str, Column]) -> list[str]:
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


def reading_notes(cells: Cells, findings: Mapping[str, list[str]]) -> list[str]:
    parts = {
        "Code page assumed": ["cp1252; if text looks wrong, give the option encoding"] * cells.is_code_page_a_guess,
        "Rows skipped": [f"{number:,} {kind}" for kind, number in cells.skipped.items() if number],
        **findings,
    }
    lists = {what: listed(texts, len(texts) if what in _IN_FULL else 12) for what, texts in parts.items() if texts}
    return [f"Reading {cells.where}. " + " ".join(f"{what}: {text}." for what, text in lists.items())] * bool(lists)
