"""`reactorkit run adiabatic-recycle`: the dissipative PI law and NMPC in four scenarios."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BaseModel, ConfigDict

from reactorkit.cases.adiabatic_recycle.loops import GAIN, SCENARIOS, Loop, shared_model
from reactorkit.cases.settings import CommaSeparated, read_settings
from reactorkit.cases.sweep import (
    Record,
    by_controller,
    course_listing,
    event_listings,
    figure_table,
    has_failed,
    sweep,
)
from reactorkit.core.analysis.steady import steady_state
from reactorkit.errors import InputError, SolveError
from reactorkit.reports.figures.style import figure_legend
from reactorkit.reports.figures.trajectories import draw_frames, draw_maps
from reactorkit.reports.report import Figure, Item, Report, Table
from reactorkit.reports.terminal import Reporter, no_progress

_LABELS = "controller", "scenario"
_GRIDS = (25, 1), (50, 1), (3, 3), (10, 3), (20, 3)
_SHOWN = [
    "iae",
    "settles",
    "peak_y",
    "input_travel",
    "entropy_produced",
    "entropy_imbalance",
    "cpu_seconds",
    "fallbacks",
]
_UNITS = {"iae": "kmol h/m3", "peak_y": "kmol/m3", "entropy_produced": "J/K", "cpu_seconds": "s"}
_UNITS |= dict.fromkeys(["settles", "hours_of_negative_G"], "h") | dict.fromkeys(["lowest_G", "highest_G"], "J/K/m3")
_Scenario = Literal["set-point", "unreachable", "disturbance", "start-up"]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    scenarios: Annotated[list[_Scenario], CommaSeparated] = list(SCENARIOS)  # type: ignore[arg-type]
    controllers: Annotated[list[Literal["dissipative-pi", "nmpc"]], CommaSeparated] = ["dissipative-pi", "nmpc"]
    gain: float = GAIN
    grids: bool = True


def run(texts: Mapping[str, str], solver: str, progress: Reporter = no_progress) -> Report:
    settings, values = read_settings(Settings, shared_model(), texts)
    if "u" in values:
        raise InputError("The controllers set u. Leave it out.")
    _require_starts(settings, values, solver)
    pairs: list[tuple[str, str]] = [(name, s) for s in settings.scenarios for name in settings.controllers]
    pairs += [("unguarded", "disturbance")] * (("dissipative-pi", "disturbance") in pairs)
    loop = partial(Loop, gain=settings.gain, plant_values=values, solver=solver)
    jobs: dict[Any, Loop] = {pair: loop(pair[0], SCENARIOS[pair[1]]) for pair in pairs}
    grids, short = _GRIDS * settings.grids, replace(SCENARIOS["disturbance"], duration=0.4)
    found = sweep(jobs | {grid: loop("dissipative-pi", short, grid) for grid in grids}, progress, "Closed loops")
    records = {pair: found[pair] for pair in pairs}
    on_grids = pd.DataFrame(
        {"elements": grid[0], "points": grid[1], "steady_u": found[grid].course.u.iloc[0]}
        | {name: found[grid].figures[name] for name in ("iae", "peak_y", "lowest_G", "entropy_imbalance")}
        for grid in grids
    )
    story = (
        "A simulated plant is held by its recycled share u. The PI law reads y and the force G every 3.6 s. The NMPC "
        "reads the profiles and the feed every 36 s, and predicts with the same block on a coarser grid. The feed, "
        "the geometry and the scenarios are assumed, since the source gives none."
    )
    caption = (
        "IAE in kmol h/m3, hours to settle at the last set point, the entropy produced in J/K, and the share of that "
        "by which its balance fails to close"
    )
    sections: dict[str, list[Item]] = {}
    for scenario in settings.scenarios:
        of_scenario = {name: record for (name, other), record in records.items() if other == scenario}
        sections[SCENARIOS[scenario].description] = [
            Figure("The loop, the force of the law, and the entropy production.", partial(_draw_loops, of_scenario)),
            Figure("The temperature along the tube.", partial(_draw_tubes, of_scenario)),
        ]
    if grids:
        text = "The first 0.4 h of the disturbance under the PI law. One point in an element is upwinding"
        sections["Grids"] = [Table("grids", text, on_grids)]
    return Report(
        "Dissipative control of an adiabatic reactor with recycle",
        {"study": "adiabatic-recycle", "settings": settings.model_dump() | values, "units": _UNITS}
        | {"controllers": by_controller(records), "grids": on_grids.to_dict("records")},
        [
            story,
            Table("figures", caption, figure_table(records, _LABELS)[[*_LABELS, *_SHOWN]]),
            *event_listings(records, _LABELS),
        ],
        sections | {"Data": [course_listing(records, _LABELS)]},
        failed=has_failed(records),
    )


def _require_starts(settings: Settings, values: Mapping[str, float], solver: str) -> None:
    plant = shared_model().with_values(values)
    for start in {SCENARIOS[name].start for name in (*settings.scenarios, *["disturbance"] * settings.grids)}:
        try:
            if start is not None:
                steady_state(plant, targets={"y": start}, solver=solver)
        except SolveError:
            raise InputError(
                f"With these values no recycle holds y = {start} kmol/m3, where a scenario starts. Change them less, "
                "or --set scenarios=start-up --set grids=false."
            ) from None


def _draw_loops(records: Mapping[str, Record], figure: Any) -> None:
    courses = {name: record.course for name, record in records.items()}
    figure.set_size_inches(9, 7)
    panels = figure.subplots(4, sharex=True)
    for axes, name in zip(panels, ("y", "u", "G", "Sigma"), strict=True):
        draw_frames(axes, courses, shared_model(), name)
    panels[0].plot(
        next(iter(courses.values())).y_set_point, "k--", drawstyle="steps-post", linewidth=1, label="set point"
    )
    panels[-1].set_xlabel("time [h]")
    figure_legend(figure, panels)


def _draw_tubes(records: Mapping[str, Record], figure: Any) -> None:
    draw_maps(figure, {name: record.profile for name, record in records.items()}, ("time [h]", "z [m]", "T [K]"))
