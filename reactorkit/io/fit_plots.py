"""Plots of a fit against its measurements."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reactorkit.core.units import with_unit
from reactorkit.io.plots import literal, profile_panels, tidy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from reactorkit.estimation.result import Fit

_MOST_PROFILES = 6
_MOST_LABELS = 40


def draw_parity(figure: Figure, fit: Fit) -> Figure:
    """Predicted against measured for each unit, and the residuals by name and by run."""
    by_unit = dict(iter(fit.residuals.groupby("unit", sort=False)))
    figure.set_size_inches(10, 8)
    above, below = figure.subfigures(2, squeeze=False)[:, 0]
    for axes, (unit, rows) in zip(above.subplots(1, len(by_unit), squeeze=False)[0], by_unit.items(), strict=True):
        for name, points in rows.groupby(rows.name.str.partition("@")[0], sort=False):
            exact, censored = points[~points.below_limit], points[points.below_limit]
            label = literal(name) if len(exact) else ""
            (line,) = axes.plot(exact.measured, exact.predicted, "o", markersize=4, alpha=0.7, label=label)
            if len(censored):
                label = literal(f"{name}, below its detection limit")
                axes.plot(censored.measured, censored.predicted, "<", color=line.get_color(), label=label)
        ends = rows[["measured", "predicted"]].to_numpy()
        axes.plot([ends.min(), ends.max()], [ends.min(), ends.max()], "k", linewidth=0.8)
        axes.set(xlabel=literal(with_unit("measured", unit)), ylabel=literal(with_unit("predicted", unit)))
        axes.legend(fontsize="small")
        axes.locator_params(nbins=6)
        tidy(axes)
        if ends.min() > 0 and ends.max() > 100 * ends.min():
            axes.set(xscale="log", yscale="log")

    for axes, key in zip(below.subplots(1, 2, sharey=True), ("name", "run"), strict=True):
        positions, labels = fit.residuals[key].factorize()
        axes.plot(positions, fit.residuals.residual, "o", markersize=4, alpha=0.6)
        axes.axhline(0, color="k", linewidth=0.8)
        if fit.p_value is not None:
            axes.axhspan(-2, 2, color="0.9", zorder=0)
        every = 1 + len(labels) // _MOST_LABELS
        shown = [literal(label[:20]) for label in labels[::every]]
        axes.set_xticks(np.arange(len(labels))[::every], shown, rotation=90, fontsize="x-small")
        tidy(axes)
    below.axes[0].set_ylabel("(measured - predicted) / noise [1]")
    return figure


def measured_profiles(fit: Fit) -> dict[str, dict[str, float]]:
    """For each profile, the measured names that lie on it, with their positions."""
    equations = fit.model.equations
    profiles: dict[str, dict[str, float]] = {}
    for name in fit.residuals.name.unique():
        base, _, position = name.partition("@")
        if position:
            profiles.setdefault(base, {})[name] = float(position)
            continue
        slot = equations.scalar(name)  # an outlet value is the last point of a profile
        for profile in equations.quantities.values():
            if profile.space and profile.role == "state" and slot in profile.slots:
                profiles.setdefault(profile.name, {})[name] = profile.space.positions[profile.slots.index(slot)]
    return profiles


def draw_profiles(figure: Figure, fit: Fit) -> Figure:
    """The fitted profiles of a few runs, the one with the largest residual among them, with their measurements."""
    profiles, runs = measured_profiles(fit), list(fit.states)
    runs = [runs[n] for n in np.unique(np.linspace(0, len(runs) - 1, _MOST_PROFILES).round().astype(int))]
    worst = fit.residuals.run[fit.residuals.residual.abs().idxmax()]
    runs = runs if worst in runs else [*runs[:-1], worst]
    panels = profile_panels(figure, fit.model, list(profiles), spare=1)
    for axes, (name, positions) in zip(panels, profiles.items(), strict=False):
        for run in runs:
            (line,) = axes.plot(fit.states[run][name], linewidth=1.2, label=literal(run[:30]))
            points = fit.residuals[(fit.residuals.run == run) & fit.residuals.name.isin(positions)]
            for marker, chosen in (("o", points[~points.below_limit]), ("v", points[points.below_limit])):
                axes.plot(chosen.name.map(positions), chosen.measured, marker, color=line.get_color(), markersize=5)
    panels[len(profiles)].legend(*panels[0].get_legend_handles_labels(), loc="center", title="run")
    return figure
