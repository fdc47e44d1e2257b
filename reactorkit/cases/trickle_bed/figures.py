"""The closed-loop figures of the trickle-bed report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reactorkit.cases.trickle_bed.loops import CASES, MINUTES, OUTLET
from reactorkit.loops.run import Run
from reactorkit.reports.figures.style import figure_legend, tidy
from reactorkit.reports.figures.trajectories import draw_map, draw_quantity

LABELS = {"mpc": "MPC", "pid": "PID, published", "pid-fair": "PID, fairer"}
_MAPPED_MINUTES = 20


def draw_cases(figure: Any, runs: Mapping[str, Mapping[int, Run]]) -> None:
    numbers = list(runs["mpc"])
    figure.set_size_inches(10, 0.6 + 2.2 * len(numbers))
    panels = figure.subplots(len(numbers), 2, sharex=True, squeeze=False)
    for row, number in zip(panels, numbers, strict=True):
        for axes, name in zip(row, (OUTLET, "T_in"), strict=True):
            draw_quantity(axes, {LABELS[key]: by_case[number] for key, by_case in runs.items()}, name, MINUTES)
        row[0].set_title(f"Case {number}: {CASES[number].description}", loc="left", fontsize="medium")
    for axes in panels[-1]:
        axes.set_xlabel("time since the event [min]")
    figure_legend(figure, panels)


def draw_temperature_map(figure: Any, run: Run) -> None:
    figure.set_size_inches(10, 5.5)
    panels = figure.subplots(2, 2, sharex=True)
    for row, name in zip(panels, ("T_top", "T_bottom"), strict=True):
        draw_map(row[0], run, name, MINUTES)
        draw_map(row[1], run, name, MINUTES, change=True)
        row[0].set_xlim(0, min(_MAPPED_MINUTES, run.times[-1] * MINUTES))
    for axes in panels[-1]:
        axes.set_xlabel("time since the event [min]")


def draw_solve_times(figure: Any, runs: Mapping[int, Run]) -> None:
    figure.set_size_inches(10, 3.2)
    seconds, iterations = figure.subplots(1, 2)
    for number, run in runs.items():
        times = np.asarray(run.samples.index) * MINUTES
        seconds.plot(times, run.samples.seconds, "o-", markersize=3, label=f"case {number}")
        iterations.plot(times, run.samples.iterations.astype(float), "o-", markersize=3)
    for axes, label in ((seconds, "time of a step [s]"), (iterations, "iterations [1]")):
        axes.set(xlabel="time since the event [min]", ylabel=label, ylim=(0, None))
        tidy(axes)
    seconds.legend(fontsize="small")
