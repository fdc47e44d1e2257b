"""The diagram of steady states."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from reactorkit.reports.figures.style import axis_label, figure_legend, tidy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from reactorkit.core.analysis.bifurcation.branches import Branches

_MARKERS = {"fold": "o", "Hopf": "s", "branch point": "D"}


def draw_branches(figure: Figure, branches: Branches, names: Sequence[str] | None = None) -> Figure:
    table = branches.to_frame(names)
    value, *shown = table.columns[:-4]
    numbers, _, growth, kinds = (table.iloc[:, n].to_numpy() for n in range(-4, 0))
    figure.set_size_inches(8, 1.2 + 2.2 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    # At a special point the growth may be zero, so a piece takes the stability of its middle.
    pieces = groupby(range(len(table) - 1), lambda n: (numbers[n], numbers[n + 1], np.nansum(growth[n : n + 2]) < 0))
    for (number, next_number, is_stable), group in pieces:
        rows = list(group)
        for column, axes in enumerate(panels if number == next_number else (), 1):
            part = table.iloc[rows[0] : rows[-1] + 2]
            style, label = ("C0-", "stable") if is_stable else ("C1--", "unstable")
            axes.plot(part.iloc[:, 0], part.iloc[:, column], style, label=label)
    for column, (axes, name) in enumerate(zip(panels, shown, strict=True), 1):
        for kind in _MARKERS:
            if len(rows := np.flatnonzero(kinds == kind).tolist()):
                part = table.iloc[rows]
                axes.plot(part.iloc[:, 0], part.iloc[:, column], f"k{_MARKERS[kind]}", markersize=5, label=kind)
        axes.set_ylabel(axis_label(branches.model, name))
        tidy(axes)
    panels[-1].set_xlabel(axis_label(branches.model, value))
    figure_legend(figure, panels)
    return figure
