"""`reactorkit run` for a `Trial`: each controller on the first draw of its campaign."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from reactorkit.campaigns.campaign import generator_of, noise_seed_of
from reactorkit.campaigns.scoring import Yardstick
from reactorkit.controllers.driver import closed_loop
from reactorkit.controllers.run import Run, failed_steps
from reactorkit.core.units import with_unit
from reactorkit.errors import SolveWarning
from reactorkit.io.plots import draw_courses, figure_legend
from reactorkit.io.results import Item, Listing, Picture, Results
from reactorkit.io.terminal import Reporter
from reactorkit.studies.open_loop import with_units
from reactorkit.studies.trial import Trial


def run_once(study: str, trial: Trial, progress: Reporter) -> Results:
    plant, runs = trial.plant, {}
    yardstick = Yardstick(plant, list(trial.controllers.values()), trial.limits, None, trial.violation_tolerance)
    drawn = trial.disturbances(generator_of(0, 0))
    loop: dict[str, Any] = {
        "duration": trial.duration,
        "noise": trial.noise,
        "initial": trial.initial,
        "seed": noise_seed_of(0, 0),
    }
    for n, (name, controller) in enumerate(trial.controllers.items()):
        progress(f"Closed loop: {name}", 0.95 * n / len(trial.controllers))
        with warnings.catch_warnings(action="ignore", category=SolveWarning):  # the results list each event
            runs[name] = closed_loop(plant=plant, controller=controller, disturbances=drawn, **loop)

    units, tracked = yardstick.units(plant), next(iter(yardstick.set_points))
    units["iae"] = f"{units['rms_error']} {plant.time_unit}"
    scores = {name: yardstick.score(run) | {"iae": run.metrics["iae"][tracked]} for name, run in runs.items()}
    table = pd.DataFrame(scores).fillna(0.0).round(9).rename(lambda metric: with_unit(metric, units.get(metric, "")))
    events = pd.concat({name: run.events for name, run in runs.items()}, names=["controller"]).reset_index()
    constants = ", ".join(f"{name} = {value:.4g}" for name, value in drawn.items() if isinstance(value, float))
    brief: list[str | Listing] = [
        Listing(
            "metrics", f"One random draw{f' ({constants})' if constants else ''}", table.reset_index(names="metric")
        ),
        _events_note(events),
        f"One draw does not show which controller is better. For that, run: reactorkit compare {study}",
    ]
    shown = [*trial.shown, *(name for name, value in drawn.items() if not isinstance(value, float))]
    courses = pd.concat([with_units(run.to_frame(shown), plant).assign(controller=name) for name, run in runs.items()])
    details: list[Item] = [
        *trial.description,
        Picture(
            "The closed loops, also between the samples. Equal curves hide each other.",
            partial(_draw_runs, runs=runs, names=shown),
        ),
        Listing("events", "Fallbacks:", events, shown=not events.empty),
        Listing("closed_loop", "The course of every run:", courses, shown=False),
    ]
    values = Listing("model", "Nominal values", plant.describe().dropna(subset="value").reset_index())
    by_controller = {n: scores[n] | {"events": run.events.reset_index().to_dict("records")} for n, run in runs.items()}
    summary = {"study": study, "settings": trial.settings, "units": units, "controllers": by_controller}
    failed = not failed_steps(events).empty
    return Results(trial.title, summary, brief, {"Closed loops": details, "The model": [values]}, failed)


def _events_note(events: pd.DataFrame) -> str:
    if events.empty:
        return "Every solve converged; there was no fallback."
    first = events.iloc[0]
    return (
        f"There were {len(events)} fallbacks. The first, of {first.controller} at t = {first.time:g}: {first.message}"
    )


def _draw_runs(figure: Any, runs: Mapping[str, Run], names: list[str]) -> None:
    figure.set_size_inches(10, 0.8 + 2 * len(names))
    panels = figure.subplots(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        draw_courses(axes, runs, name)
    panels[-1].set_xlabel(with_unit("time", next(iter(runs.values())).model.time_unit))
    figure_legend(figure, panels)
