"""Plots of what follows from fits: their ranking, their bands, and the next runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from reactorkit.estimation.fitting.inference.design.result import SAMPLE
from reactorkit.reports.figures.style import figure_legend, grid_of_panels, literal, tidy
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.units import with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from reactorkit.estimation.fitting.inference.bands import Prediction
    from reactorkit.estimation.fitting.inference.design.result import Design
    from reactorkit.estimation.fitting.inference.ranking import Ranking

_MOST_PANELS = 15


def draw_bands(axes: Any, along: Any, confidence: tuple[Any, Any], prediction: tuple[Any, Any], colour: str) -> None:
    for ends, alpha, label in (prediction, 0.12, "95% prediction band"), (confidence, 0.35, "95% confidence band"):
        if np.isfinite(ends).any():
            label = label if colour == "C0" else ""
            axes.fill_between(along, *ends, color=colour, alpha=alpha, linewidth=0, zorder=1, label=label)


def draw_prediction(figure: Figure, prediction: Prediction) -> Figure:
    by_name = list(prediction.bands.reset_index().groupby("name", sort=False))[:_MOST_PANELS]
    panels, (column, label) = grid_of_panels(figure, len(by_name), 3.0), prediction.axis
    for axes, (name, rows) in zip(panels, by_name, strict=False):
        rows = rows.sort_values(column)
        along, inner, outer = rows[column], (rows.ci95_lower, rows.ci95_upper), (rows.pi95_lower, rows.pi95_upper)
        if len(rows) > 12 and column != "case":
            axes.plot(along, rows.value, linewidth=1.3, label="prediction")
            draw_bands(axes, along, inner, outer, "C0")
        else:
            axes.vlines(along, *outer, "C0", alpha=0.3, linewidth=2, label="95% prediction interval")
            axes.vlines(along, *inner, "C0", alpha=0.6, linewidth=5, label="95% confidence interval")
            axes.plot(along, rows.value, "k_", label="prediction")
        axes.set(xlabel=literal(label), ylabel=literal(with_unit(name, rows.unit.iloc[0])))
        tidy(axes)
    figure_legend(figure, panels)
    return figure


def draw_ranking(figure: Figure, ranking: Ranking) -> Figure:
    table = ranking.fits.replace(np.inf, np.nan)
    figure.set_size_inches(8, 1.5 + 0.7 * len(table))
    axes, places = figure.subplots(), np.arange(len(table))
    columns = {"aicc": "AICc", "bic": "BIC"} | ({"held_out": "held-out runs"} if table.held_out.notna().all() else {})
    for n, (column, label) in enumerate(columns.items()):
        behind = table[column] - table[column].min()
        bars = axes.barh(places + 0.27 * (n - (len(columns) - 1) / 2), behind, height=0.27, label=label)
        axes.bar_label(bars, fmt="{:.3g}", padding=2, fontsize="small")
    axes.set_yticks(places, [literal(f"{name}\nweight {weight:.2g}") for name, weight in table.weight.items()])
    axes.set(xscale="symlog", xlabel="behind the best", xlim=(0, 3 * max(axes.get_xlim()[1], 4)))
    axes.invert_yaxis()
    figure_legend(figure, [axes])
    return figure


def draw_design(figure: Figure, design: Design) -> Figure:
    """A parameter without a standard error has no bar."""
    errors, plan = design.errors, design.plan
    names = [] if plan is None else [n for n in plan if n not in ("run", "time", SAMPLE) and not n.endswith(INITIAL)]
    heights = [0.8 + 0.5 * len(errors), *[1.7] * (plan is not None and max(len(names), 1))]
    figure.set_size_inches(7, 0.6 + sum(heights))
    axes, *panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    places = np.arange(len(errors))
    for shift, column, label in ((-0.2, "std_error", "now"), (0.2, "expected_std_error", "after the suggested runs")):
        axes.barh(places + shift, (100 * errors[column] / errors.value.abs()).clip(upper=100), height=0.4, label=label)
    axes.set_yticks(places, [literal(name) for name in errors.index])
    axes.invert_yaxis()
    axes.set_xlabel("standard error [% of the value, up to 100]")
    for panel, name in zip(panels, names or ["run"], strict=False):
        assert plan is not None
        for n, (run, rows) in enumerate(plan.groupby("run"), 2):
            style, taken = "default" if name in design.ramps else "steps-post", rows[rows[SAMPLE]]
            panel.plot(rows.time, rows[name], f"C{n}", drawstyle=style, label=f"run {run}")
            panel.plot(taken.time, taken[name], "ko", markersize=4, label="sample")
        labels = {key: literal(with_unit(key, unit)) for key, unit in zip(plan, design.units, strict=True)}
        panel.set(xlabel=labels["time"], ylabel=labels[name])
        tidy(panel)
    figure_legend(figure, [axes, *panels])
    return figure
