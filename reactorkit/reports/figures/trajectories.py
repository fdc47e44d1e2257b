"""Plots of trajectories and closed loops."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.errors import unknown_name
from reactorkit.reports.figures.style import (
    axis_label,
    draw_limits,
    figure_legend,
    literal,
    position_label,
    short_dates,
    tidy,
)
from reactorkit.utils.units import with_unit

if TYPE_CHECKING:  # Matplotlib loads only when something is drawn
    from matplotlib.figure import Figure


def draw_trajectory(figure: Figure, trajectory: Trajectory, names: Sequence[str] | None = None) -> Figure:
    model = trajectory.model
    if names is None:
        profiles = [name for name in model.outputs or model.states if model.equations.quantity(name).space]
        names = [*trajectory.shown_names(), *profiles]
    names = [names] if isinstance(names, str) else names
    figure.set_size_inches(8, 0.6 + 1.7 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        if model.equations.quantity(name).space:
            draw_map(axes, trajectory, name)
        else:
            draw_quantity(axes, {"": trajectory}, name)
    panels[-1].set_xlabel(literal(with_unit("time", model.time_unit)))
    return figure


def draw_quantity(axes: Any, trajectories: Mapping[str, Any], name: str, time_factor: float = 1) -> None:
    """One quantity of several runs, with the set point and the limits of the first."""
    first = next(iter(trajectories.values()))
    for n, (label, trajectory) in enumerate(trajectories.items()):
        style = "steps-post" if name in first.model.values and not first._is_ramp(name) else "default"
        times = [trajectory.model.time_origin * time_factor, *trajectory.times * time_factor]
        values = [trajectory.initial[name], *trajectory[name]]
        axes.plot(times, values, drawstyle=style, label=literal(label), zorder=3 - n / 10)
    if (estimates := getattr(first, "estimates", None)) is not None and name in estimates:
        axes.lines[0].set_label(literal(next(iter(trajectories))) or "plant")
        draw_estimate(axes, estimates.set_axis(estimates.index * time_factor), name, f"C{len(trajectories)}")
        if len(trajectories) > 1:
            axes.lines[-1].set_label(f"estimate under {axes.lines[0].get_label()}, ±2 sd")
    if hasattr(first, "set_point"):
        if (set_point := first.set_point(name)) is not None:
            axes.step(first.times * time_factor, set_point, "k--", where="post", linewidth=1, label="set point")
        for n, event in enumerate(first.events.index):
            axes.axvline(event * time_factor, color="C3", alpha=0.4, linewidth=1, label="" if n else "fallback")
    if hasattr(first, "limits_on"):
        draw_limits(axes, first.limits_on(name), axes.get_ylim())
    axes.set_ylabel(axis_label(first.model, name))
    tidy(axes)
    if len(trajectories) == 1 and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def draw_frames(axes: Any, frames: Mapping[str, Any], model: Model, name: str) -> None:
    """One column of several tables over time."""
    for n, (label, frame) in enumerate(frames.items()):
        style = "steps-post" if name in (*model.inputs, *model.disturbances) else "default"
        axes.plot(frame[name], drawstyle=style, linewidth=1.3, label=literal(label), zorder=3 - n / 10)
    axes.set_ylabel(axis_label(model, name))
    tidy(axes)


def draw_estimate(axes: Any, estimates: Any, name: str, colour: str) -> None:
    values, reach = estimates[name], 2 * estimates[f"{name}_std"]
    axes.plot(values, ".-" if len(values) < 80 else "-", color=colour, linewidth=1, label="estimate, ±2 sd")
    axes.fill_between(values.index, values - reach, values + reach, color=colour, alpha=0.2, linewidth=0)


def draw_replay(figure: Figure, replay: Any, names: Sequence[str] | None = None) -> Figure:
    model, shown = replay.final.model, list(replay.estimates)[::2]
    names = shown[:12] if names is None else [names] if isinstance(names, str) else names
    for name in names:
        if name not in shown:
            raise unknown_name("estimated name", name, shown)
    figure.set_size_inches(8, 0.9 + 1.7 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        if name in replay.readings:
            axes.plot(replay.readings[name].dropna(), "k.", markersize=4, alpha=0.6, label="reading")
        draw_estimate(axes, replay.estimates, name, "C0")
        axes.set_ylabel(axis_label(model, name))
        tidy(axes)
    if replay.estimates.index.dtype.kind == "M":
        short_dates(panels[-1])
    else:
        panels[-1].set_xlabel(literal(with_unit("time", model.time_unit)))
    figure_legend(figure, panels)
    return figure


def draw_map(axes: Any, trajectory: Trajectory, name: str, time_factor: float = 1, *, change: bool = False) -> None:
    """A profile over time and position, or its change from the start."""
    values = trajectory[name] - change * trajectory.initial[name]
    reach = values.abs().max(axis=None) or 1.0
    times, positions = np.asarray(values.index) * time_factor, np.asarray(values.columns)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if change else {"cmap": "inferno"}
    mesh = axes.pcolormesh(times, positions, values.T, shading="gouraud", **colours)
    axes.figure.colorbar(mesh, ax=axes, label=("change of " if change else "") + axis_label(trajectory.model, name))
    axes.set_ylabel(position_label(trajectory.model, name))


def draw_maps(figure: Figure, frames: Mapping[str, Any], labels: Sequence[str], *, centred: bool = False) -> None:
    """Tables of time by position, on one scale. `labels` are those of the time, the position and the colour."""
    low, high = min(f.min(axis=None) for f in frames.values()), max(f.max(axis=None) for f in frames.values())
    low, high = (-max(-low, high), max(-low, high)) if centred else (low, high)
    figure.set_size_inches(9, 0.7 + 1.9 * len(frames))
    panels = figure.subplots(len(frames), sharex=True, squeeze=False)[:, 0]
    for axes, (title, frame) in zip(panels, frames.items(), strict=True):
        colours: dict[str, Any] = {"cmap": "RdBu_r" if centred else "inferno", "vmin": low, "vmax": high}
        mesh = axes.pcolormesh(frame.index, frame.columns, frame.T, shading="gouraud", **colours)
        axes.set_ylabel(labels[1])
        axes.set_title(literal(title), fontsize="medium", loc="left")
    panels[-1].set_xlabel(labels[0])
    figure.colorbar(mesh, ax=panels, label=labels[2])
