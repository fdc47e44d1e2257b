"""The figures of the reverse-flow study."""

from collections.abc import Mapping
from typing import Any

from reactorkit.cases.reverse_flow.loops import HOTTEST, MOST_SOLVENT
from reactorkit.cases.sweep import Record
from reactorkit.core.model.declaration import Model
from reactorkit.reports.figures.style import draw_limits, figure_legend, tidy
from reactorkit.reports.figures.trajectories import draw_frames, draw_maps


def draw_loops(records: Mapping[str, Record], model: Model, figure: Any) -> None:
    trajectories = {
        name: record.trajectory.set_axis(record.trajectory.index / 3600) for name, record in records.items()
    }
    figure.set_size_inches(9, 9)
    feed, *inputs, emission, hot = panels = figure.subplots(5, sharex=True)
    for axes, name in zip([*inputs, hot], ("P", "alpha", "Thot"), strict=True):
        draw_frames(axes, trajectories, model, name)
        axes.lines[0].set_zorder(1)  # the published structure moves most, and would hide the others
    feed.plot(1000 * next(iter(trajectories.values())).Cin, color="0.75", linewidth=0.6, label="true feed")
    for n, trajectory in enumerate(trajectories.values()):
        emission.plot(1000 * trajectory.Cbar, linewidth=1.3)
        if "Cin_estimate" in trajectory:
            feed.plot(1000 * trajectory.Cin_estimate, color=f"C{n}", linewidth=1.3)
    for axes, label in (feed, "Cin [mmol/m3]"), (emission, "Cbar [mmol/m3]"):
        axes.set_ylabel(label)
        tidy(axes)
    for axes, least in zip(inputs, (100, 0.05), strict=True):  # or an input at rest would show the solver's rounding
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, (low + high - least) / 2), max(high, (low + high + least) / 2))
    draw_limits(emission, [1000 * MOST_SOLVENT], emission.get_ylim())
    draw_limits(hot, [HOTTEST], hot.get_ylim(), reach=0.5)
    hot.set_xlabel("time [h]")
    figure_legend(figure, panels, most_columns=6)


def draw_beds(records: Mapping[str, Record], figure: Any) -> None:
    beds = {name: r.profile.set_axis(r.profile.index / 3600) for name, r in records.items() if r.profile is not None}
    draw_maps(figure, beds, ("time [h]", "z [m]", "Ts [K]"))


def draw_cycles(profiles: Mapping[str, Any], figure: Any) -> None:
    figure.set_size_inches(8, 3.6)
    axes = figure.subplots()
    axes.axvspan(0.3, 0.6, color="0.9", label="catalyst")
    for feed, profile in profiles.items():
        axes.plot(profile, label=f"{feed} feed")
    axes.set(xlabel="z [m], along the flow", ylabel="Ts [K]")
    tidy(axes)
    figure_legend(figure, axes)
