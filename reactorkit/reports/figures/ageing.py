"""Plots over the calendar: the slow states and the residuals of a fit, and a forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from reactorkit.estimation.fitting.problem.calendar import moments_from
from reactorkit.reports.figures.style import axis_label, figure_legend, literal, tidy
from reactorkit.utils.units import with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from reactorkit.estimation.fitting.inference.forecast import Forecast
    from reactorkit.estimation.fitting.result import Fit

_MOST_PANELS, _MOST_NAMES = 6, 20


def _panels(figure: Figure, count: int, origin: str | None, unit: str) -> Any:
    from matplotlib.dates import ConciseDateFormatter

    figure.set_size_inches(9, 1 + 2.1 * count)
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes in panels:
        tidy(axes)
    if origin is None:
        panels[-1].set_xlabel(literal(with_unit("date", unit)))
    else:
        panels[-1].xaxis_date()
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(panels[-1].xaxis.get_major_locator()))
    return panels


def _draw_band(axes: Any, dates: Any, rows: pd.DataFrame, colour: str, label: str) -> None:
    axes.plot(dates, rows.value, color=colour, linewidth=1.4, label=label)
    axes.fill_between(dates, rows.ci95_lower, rows.ci95_upper, color=colour, alpha=0.3, linewidth=0)


def draw_history(figure: Figure, fit: Fit) -> Figure:
    """Each slow state, and below them the residuals."""
    calendar, unit = fit.setup.calendar, fit.model.time_unit
    assert calendar is not None
    by_name = list(fit.slow.groupby(level="name", sort=False))[:_MOST_PANELS]
    *panels, last = _panels(figure, len(by_name) + 1, calendar.origin, unit)
    for axes, (name, rows) in zip(panels, by_name, strict=True):
        _draw_band(axes, moments_from(calendar.origin, rows.date, unit), rows, "k", "fitted, with its 95% band")
        axes.set_ylabel(axis_label(fit.model, name))
    dates, used = pd.Series(calendar.dates, calendar.labels), fit.residuals[~fit.residuals.outlier]
    for n, (name, rows) in enumerate(list(used.groupby("name", sort=False))[:_MOST_NAMES]):
        moments = moments_from(calendar.origin, dates[rows.run], unit)
        last.plot(moments, rows.residual, "o" if n < 10 else "x", markersize=2.5, alpha=0.7, label=literal(name))
    last.axhline(0, color="k", linewidth=0.8)
    last.set_ylabel("residual / noise" if fit.setup.weighted else "residual")
    figure_legend(figure, [*panels, last], most_columns=5)
    return figure


def draw_forecast(figure: Figure, forecast: Forecast) -> Figure:
    by_name = list(forecast.path.groupby(level="name", sort=False))[:_MOST_PANELS]
    panels = _panels(figure, len(by_name), forecast.origin, forecast.time_unit)
    end = forecast.moments(forecast.end.loc["date", ["value", "ci95_lower", "ci95_upper"]].tolist())
    for axes, (name, rows) in zip(panels, by_name, strict=True):
        if name in forecast.history.index:
            past = forecast.history.loc[name]
            if past.std_error.notna().any():
                _draw_band(axes, forecast.moments(past.index), past, "k", "fitted")
            else:
                axes.plot(forecast.moments(past.index), past.value, "k.", markersize=4, label="runs")
        _draw_band(axes, forecast.moments(rows.loc[name].index), rows, "C0", "forecast, with its 95% band")
        shown = axes.get_ylim()
        for limit in forecast.limits.loc[name].dropna() if name in forecast.limits.index else ():
            if abs(limit - sum(shown) / 2) < shown[1] - shown[0]:
                axes.axhline(limit, color="C3", linestyle=":", label="limit")
        if not pd.isna(end[0]):
            axes.axvline(end[0], color="C3", linewidth=1, label="end of run, with its 95% interval")
        if not end[1:].isna().any():
            axes.axvspan(*end[1:], color="C3", alpha=0.15, linewidth=0)
        axes.set_ylabel(literal(with_unit(name, rows.unit.iloc[0])))
    figure_legend(figure, panels, most_columns=3)
    return figure
