"""Plots of a campaign."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from reactorkit.campaigns.comparison import Comparison
from reactorkit.errors import InputError
from reactorkit.reports.figures.style import draw_limits, figure_legend, literal, tidy
from reactorkit.utils.units import with_unit

_MARKERS = "osD^v<>P"
_MOST_FANS = 6


def _label(comparison: Comparison, name: str) -> str:
    return literal(with_unit(name, comparison.header.units.get(name, "")))


def fan_size(rows: int) -> tuple[float, float]:
    return 11, 0.9 + 2.1 * rows


def draw_comparison(figure: Any, comparison: Comparison, names: Iterable[str] | None) -> Any:
    if not comparison.names:
        raise InputError("No run finished, so there is nothing to plot. See the comparison's failures.")
    names = comparison.names[:_MOST_FANS] if names is None else [names] if isinstance(names, str) else list(names)
    width, height = fan_size(len(names))
    figure.set_size_inches(width, height + 4)
    fans, trade = figure.subfigures(2, height_ratios=[height, 4])
    draw_fans(fans, comparison, names)
    draw_trade(trade, comparison)
    return figure


def draw_fans(figure: Any, comparison: Comparison, names: list[str]) -> None:
    header, controllers = comparison.header, comparison.controllers
    panels = figure.subplots(len(names), len(controllers), sharex=True, sharey="row", squeeze=False)
    for row, name in zip(panels, names, strict=True):
        for controller, values in comparison.courses(name).groupby(level="controller"):
            n = controllers.index(controller)
            levels = np.percentile(values, [0, 5, 25, 50, 75, 95, 100], axis=0)
            for k, (label, alpha) in enumerate({"all runs": 0.15, "90%": 0.2, "50%": 0.35}.items()):
                row[n].fill_between(
                    header.times, levels[k], levels[-1 - k], color=f"C{n}", alpha=alpha, lw=0, label=label
                )
            row[n].plot(header.times, levels[3], color=f"C{n}", linewidth=1, label="median")
        for axes in row:
            if name in header.set_points:
                axes.step(header.times, header.set_points[name], "k--", where="pre", linewidth=1, label="set point")
        view = row[0].get_ylim()
        for axes in row:
            draw_limits(axes, header.limits.get(name, []), view, reach=1, write_far=axes is row[-1])
            tidy(axes)
        row[0].set_ylabel(_label(comparison, name))
    for top, bottom, controller in zip(panels[0], panels[-1], controllers, strict=True):
        finished = comparison.summary.runs[controller, "cost"]
        top.set_title(
            literal(controller) + ("" if finished else ": no run finished"), fontsize="medium", loc="left", pad=14
        )
        bottom.set_xlabel(_label(comparison, "time"))
    figure_legend(figure, panels)


def draw_trade(figure: Any, comparison: Comparison) -> None:
    """A dot for each run, and each mean with its intervals. Marks shrink in turn, so that equal ones all show."""
    axes, runs, handles = figure.subplots(), comparison.to_frame(), []
    for n, name in enumerate(comparison.controllers):
        style = {"color": f"C{n}", "marker": _MARKERS[n % len(_MARKERS)]}
        size = 14 - 8 * n / len(comparison.controllers)
        axes.plot(
            runs.cost[name], runs.violations[name], linestyle="", markersize=size / 2.2, alpha=0.35, mew=0, **style
        )
        cost, violations = (comparison.summary.loc[name, metric] for metric in ("cost", "violations"))
        across, up = ([[e["mean"] - e.ci95_lower], [e.ci95_upper - e["mean"]]] for e in (cost, violations))
        bars = {"capsize": 4, "markersize": size, "mec": "k", "linestyle": "", "zorder": 3 + n}
        handles.append(axes.errorbar(cost["mean"], violations["mean"], up, across, **bars, **style))
    axes.set(xlabel="cost of a run", ylabel="violations [samples in a run]")
    axes.legend(handles, [literal(name) for name in comparison.controllers], loc="upper left", bbox_to_anchor=(1, 1))
    tidy(axes)
