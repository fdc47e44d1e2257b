"""Plots a plant's log, and the steady stretches in it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reactorkit.reports.figures.style import axis_label, figure_legend, literal, short_dates, tidy
from reactorkit.tables.table import PlantTable
from reactorkit.utils.labels import ADDED, quantity_of
from reactorkit.utils.units import with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_POINTS = 12, 20_000


def draw_log(figure: Figure, runs: PlantTable) -> Figure:
    table = runs.log or runs
    assert table.clock is not None
    names = list(table.columns)[:_MOST_PANELS]
    figure.set_size_inches(10, 0.9 + 1.5 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        rows = np.flatnonzero(np.isfinite(table.columns[name].values + table.clock.times))
        rows = rows[:: 1 + len(rows) // _MOST_POINTS]
        times, size = table.moments(table.clock.times[rows]), 2 if len(rows) > 500 else 6
        axes.plot(times, table.columns[name].values[rows], ".", markersize=size, color="0.55", label="rows")
        if runs.spans is not None:
            starts, ends = (table.moments(times) for times in runs.spans.T)
            axes.hlines(runs.columns[name].values, starts, ends, color="C3", linewidth=2, zorder=3, label="steady")
        axes.set_ylabel(
            axis_label(table.model, name if name.endswith(ADDED) else quantity_of(name)).replace(" [", "\n["),
            fontsize="small",
        )
        tidy(axes)
    if table.clock.origin is None:
        panels[-1].set_xlabel(literal(with_unit("time", table.model.time_unit)))
    else:
        short_dates(panels[-1])
    figure_legend(figure, panels)
    return figure
