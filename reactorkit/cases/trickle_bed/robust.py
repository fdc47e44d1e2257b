"""`reactorkit run trickle-bed-robust`: from a few plant runs to a scenario tree that keeps a temperature limit."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from reactorkit.cases.settings import read_settings
from reactorkit.cases.trickle_bed.loops import MINUTES, OUTLET, iae
from reactorkit.cases.trickle_bed.study import SYNTHETIC_DATA
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.controllers.specification import Limit
from reactorkit.core.analysis.steady import steady_state
from reactorkit.errors import SolveWarning
from reactorkit.estimation.fitting.fitter import fit
from reactorkit.loops.driver import closed_loop
from reactorkit.loops.run import Run, failed_steps
from reactorkit.models.trickle_bed import TrickleBed
from reactorkit.reports.figures.style import figure_legend
from reactorkit.reports.figures.trajectories import draw_quantity
from reactorkit.reports.report import Figure, Report, Table
from reactorkit.reports.terminal import Reporter, no_progress
from reactorkit.studies.fit_report import fit_summary, parameter_listing
from reactorkit.tables.table import PlantTable


class Settings(BaseModel):
    """What `--set` can change, besides the model's values. All of it is assumed."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    runs: int = Field(3, ge=2, le=30)  # the first of the synthetic campaign
    limit: float = Field(455.0, ge=400, le=465)  # K; the set point too
    duration: float = Field(0.4, gt=0, le=24)  # h


def run(data: PlantTable | None, texts: Mapping[str, str], solver: str, progress: Reporter = no_progress) -> Report:
    as_published = TrickleBed()
    settings, changed = read_settings(Settings, as_published, texts)
    progress("Fitting the kinetics", 0.0)
    kinetics = fit(
        as_published.with_values(changed if data else {}),
        data or pd.read_csv(SYNTHETIC_DATA).head(settings.runs),
        solver=solver,
    )
    tree, model = kinetics.scenario_tree(), kinetics.model.with_values(changed)
    options: dict[str, Any] = {"sample_time": 0.1, "horizon": 2, "track": {OUTLET: settings.limit}, "solver": solver}
    options |= {"weights": MINUTES, "move_penalty": 0.1, "elements": [6, 1]}
    options |= {"limits": [Limit(OUTLET, upper=settings.limit, at="samples", penalty=1e4)]}
    candidates = [model.with_values(values) for values in tree.scenarios.values]
    hottest = max(candidates, key=lambda plant: steady_state(plant, solver=solver)[OUTLET])
    plants: dict[str, Any] = (
        {"fitted kinetics": model} if data else {"true kinetics": as_published.with_values(changed)}
    )
    plants["hottest scenario"] = hottest

    runs: dict[str, dict[str, Run]] = {plant: {} for plant in plants}
    for done, (name, robust) in enumerate({"deterministic": None, "scenario-tree": tree}.items()):
        progress(f"Closed loops with {name} MPC", 0.15 + 0.15 * done)
        mpc = MPC(model, robust=robust, **options)
        with warnings.catch_warnings(action="ignore", category=SolveWarning):  # the table counts them
            for label, plant in plants.items():
                runs[label][name] = closed_loop(plant=plant, controller=mpc, duration=settings.duration)

    table = pd.DataFrame(
        {
            "plant": label,
            "controller": name,
            "highest_excess": float(course.at_samples[OUTLET].max() - settings.limit),
            "iae": iae(course),
            "failed_steps": len(failed_steps(course.events)),
            "median_step_seconds": course.metrics["median_step_seconds"],
        }
        for label, by_name in runs.items()
        for name, course in by_name.items()
    )
    by_controller = {
        name: rows.drop(columns="controller").set_index("plant") for name, rows in table.groupby("controller")
    }
    story = (
        f"The kinetics are fitted to {data.where if data else f'{settings.runs} synthetic runs'}, and their covariance "
        f"gives {len(tree)} scenarios. The plants are simulated. "
        f"Both controllers take the top outlet to its limit of {settings.limit:g} K, which holds at the end of each "
        "sample. Between samples, each move sends a short peak through the bed that neither limits."
    )
    return Report(
        "From plant data to robust MPC of the trickle bed",
        {
            "study": "trickle-bed-robust",
            "settings": settings.model_dump(),
            "units": {"highest_excess": "K", "iae": "K min"},
            "fit": fit_summary(kinetics),
            "controllers": {
                name: {"iae": rows.iae.iloc[0], "plants": rows.to_dict("index")} for name, rows in by_controller.items()
            },
        },
        [
            story,
            parameter_listing(kinetics, "", "The fit"),
            *kinetics.notes,
            Table("control", "Excess over the limit in K, and IAE in K min", table),
        ],
        {
            "Closed loops": [
                Figure(
                    "Above, the whole course. Below, the ends of the samples.",
                    partial(_draw, runs=runs, limit=settings.limit),
                ),
                Table("scenarios", "The branches of the tree", tree.scenarios.to_frame().reset_index()),
            ]
        },
        failed=bool(table.failed_steps.any()),
    )


def _draw(figure: Any, runs: Mapping[str, Mapping[str, Run]], limit: float) -> None:
    figure.set_size_inches(10, 6)
    panels = figure.subplots(2, len(runs), sharex=True, sharey="row")
    for (whole, close), (label, by_name) in zip(panels.T, runs.items(), strict=True):
        draw_quantity(whole, by_name, OUTLET, MINUTES)
        for course in by_name.values():
            close.plot(course.at_samples.times * MINUTES, course.at_samples[OUTLET] - limit, "o-")
        close.axhline(0, color="C3", linestyle=":")
        close.grid(alpha=0.25)
        whole.set_title(f"Plant with the {label}")
        close.set(xlabel="time [min]", ylabel="excess over the limit [K]")
    figure_legend(figure, panels)
