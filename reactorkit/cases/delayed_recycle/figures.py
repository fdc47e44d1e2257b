"""The figures of the study of the reactor with delayed recycle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.cases.delayed_recycle.analysis import StabilityMap
from reactorkit.cases.delayed_recycle.modal.laws import ModalLQ
from reactorkit.cases.delayed_recycle.modal.lumped import LumpedPlant
from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.cases.delayed_recycle.modal.observer import OutletObserver
from reactorkit.cases.panels import draw_panels
from reactorkit.loops.run import Run
from reactorkit.reports.figures.style import figure_legend, tidy
from reactorkit.reports.figures.trajectories import draw_maps


def draw_spectrum(law: ModalLQ, plant: LumpedPlant, figure: Any) -> None:
    exact = law.modes.eigenvalues
    figure.set_size_inches(8, 4.5)
    axes = figure.subplots()
    axes.axvline(0, color="k", linewidth=0.8)
    axes.plot(exact.real, exact.imag, "o", markersize=10, fillstyle="none", label="characteristic equation")
    axes.margins(0.2)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), xlabel="real part", ylabel="imaginary part")
    for style, gain, label in (".", None, "linearised block"), ("x", plant.gain_of(law), "under the modal law"):
        values = plant.eigenvalues(gain)
        axes.plot(values.real, values.imag, style, label=label)
    tidy(axes)
    figure_legend(figure, axes)


def draw_modes(modes: Modes, figure: Any) -> None:
    z, shown = np.linspace(0, 1, 201), np.flatnonzero(modes.eigenvalues.imag >= 0)[:3]
    figure.set_size_inches(9, 5.5)
    panels = figure.subplots(2, 2, sharex=True)
    for row, kind, functions in zip(
        panels, ("eigenfunction", "adjoint"), (modes.eigenfunctions(z), modes.adjoints(z)), strict=True
    ):
        for axes, place, by_mode in zip(row, ("reactor", "recycle line"), functions, strict=True):
            for n, mode in enumerate(shown):
                value = modes.eigenvalues[mode]
                axes.plot(z, by_mode[mode].real, color=f"C{n}", label=f"{value if value.imag else value.real:.3g}")
                if value.imag:
                    axes.plot(z, by_mode[mode].imag, "--", color=f"C{n}")
            axes.set(ylabel=f"{kind}, {place}", xlabel="z" if kind == "adjoint" else "")
            tidy(axes)
    figure_legend(figure, panels)


def draw_gains(law: ModalLQ, observer: OutletObserver, figure: Any) -> None:
    figure.set_size_inches(9, 3.2)
    for axes, gains, kind in zip(
        figure.subplots(1, 2), (law.gains(), observer.gains()), ("regulator", "observer"), strict=True
    ):
        axes.plot(gains, label=list(gains))
        axes.set(xlabel="z", ylabel=f"gain of the {kind}")
        axes.legend()
        tidy(axes)


def draw_loops(runs: Mapping[str, Run], figure: Any) -> None:
    trajectories = {name: run.to_frame() for name, run in runs.items()}
    panels = draw_panels(figure, (9, 5), trajectories, next(iter(runs.values())).model, ["y", "u"])
    for axes in panels:  # the two regulators coincide
        for line in axes.lines:
            line.set(**({"linestyle": ":", "zorder": 4, "linewidth": 2} if line.get_label() == "early-lumped" else {}))
    figure_legend(figure, panels)


def draw_profiles(runs: Mapping[str, Run], figure: Any) -> None:
    """The reactor, and above it the line that leads back."""
    loops = {
        name: pd.concat([run["x1"], run["x2"].rename(columns=lambda age: 1 + age).iloc[:, 1:]], axis=1).iloc[::3]
        for name, run in runs.items()
    }
    draw_maps(figure, loops, ("time", "reactor 0-1, line 1-2", "concentration"), centred=True)


def draw_stability(stability: StabilityMap, nominal: Mapping[str, float], figure: Any) -> None:
    figure.set_size_inches(9.5, 4)
    panels = figure.subplots(1, 2, sharey=True)
    reach = max(frame.abs().max(axis=None) for frame in vars(stability).values())
    for axes, (name, rates) in zip(panels, vars(stability).items(), strict=True):
        mesh = axes.contourf(rates.columns, rates.index, rates, np.linspace(-reach, reach, 41), cmap="RdBu_r")
        if rates.min(axis=None) < 0 < rates.max(axis=None):
            axes.contour(rates.columns, rates.index, rates, [0], colors="k")
        axes.plot(nominal["R"], nominal["tau"], "k*", markersize=10)
        axes.set(title=name.replace("_", " "), xlabel="recycle ratio R", yscale="log")
    panels[0].set_ylabel("delay tau")
    figure.colorbar(mesh, ax=panels, label="growth rate of the slowest mode", format="%.2f")
