"""`reactorkit run cstr`: the steady states, and four ways to reignite the reactor with a model that may be wrong."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from reactorkit.cases.cstr.loops import (
    CASES,
    CONTROL_FROM,
    CONTROLLERS,
    POINTS,
    PUBLISHED_IAE,
    STEP_TIME,
    Settings,
    run_cases,
    shared_model,
)
from reactorkit.cases.settings import read_settings
from reactorkit.cases.sweep import Record, by_controller, course_listing, event_listings, figure_table, has_failed
from reactorkit.core.analysis.bifurcation.branches import Branches
from reactorkit.core.analysis.bifurcation.search import continuation
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.reports.figures.branches import draw_branches
from reactorkit.reports.figures.style import draw_limits, figure_legend
from reactorkit.reports.figures.trajectories import draw_frames
from reactorkit.reports.report import Figure, Report, Table
from reactorkit.reports.terminal import Reporter, no_progress

_LABELS = "controller", "case"


def run(texts: Mapping[str, str], solver: str, progress: Reporter = no_progress) -> Report:
    settings, values = read_settings(Settings, shared_model(), texts)
    model = shared_model().with_values(values)
    _check_target(model, settings, solver)
    feeds = [model.values["v"], settings.feed_step]
    branches = continuation(model, "v", (min(feeds) - 0.5, max(feeds) + 0.5))
    records = run_cases(settings, values, solver, progress)

    table = figure_table(records, _LABELS)
    free = {"controllers", "cases"}
    if not values and settings.model_dump(exclude=free) == Settings().model_dump(exclude=free):
        table.insert(3, "published_iae", [PUBLISHED_IAE[name][list(CASES).index(case)] for name, case in records])
    steady = _steady_table(branches, feeds)
    story = (
        f"A simulated, noise-free plant. Its feed v steps to {settings.feed_step:.4g} at t = {STEP_TIME:g}, "
        f"and from t = {CONTROL_FROM:g} each controller brings x2 to {settings.set_point:g}, with x3 below "
        f"{settings.limit:g}. In each case but the nominal one the controller's model is wrong. "
        + " ".join(f"{name}: {CONTROLLERS[name]}." for name in settings.controllers)
    )
    caption = "The summed IAE of x2, the peak temperature, and the CPU seconds of controller and filter"
    columns = [name for name in table if name not in ("exact_iae", "peak_x2")]
    return Report(
        "Dual-mode control of an exothermic CSTR",
        {
            "study": "cstr",
            "settings": settings.model_dump() | values,
            "controllers": by_controller(records),
            "steady_states": steady.to_dict("records"),
            "special_points": branches.special_points().to_dict("records"),
        },
        [story, Table("figures", caption, table[columns]), *event_listings(records, _LABELS)],
        {
            "Steady states": [
                Figure("Over the feed temperature, without control.", partial(_draw_diagram, branches, settings)),
                Table("steady_states", "Before and after the step", steady),
                Table("special_points", "Where the stability changes", branches.special_points()),
                Table("branches", "The curves:", branches.to_frame(), shown=False),
                *branches.notes,
            ],
            "Closed loops": [
                Figure("The whole of the first run.", partial(_draw_whole, next(iter(records.values())), settings)),
                *(
                    Figure(f"Case {case}. Dots mark the local law.", partial(_draw_case, records, case, settings))
                    for case in settings.cases
                ),
                course_listing(records, _LABELS),
            ],
        },
        failed=has_failed(records),
    )


def _check_target(model: Model, settings: Settings, solver: str) -> None:
    """The heat that holds the set point may come from `u` or from `v`, and `v` has no bounds."""
    target = steady_state(model.with_values(u=0), targets={"x2": settings.set_point}, free=["v"], solver=solver)
    needed, (lowest, highest) = target["v"] - settings.feed_step, model.range("u")
    missed = [f"x3 = {target['x3']:.4g}, beyond its limits of 0 and {settings.limit:g}"] * (
        not 0 <= target["x3"] <= settings.limit
    )
    missed += [f"u = {needed:.4g}, beyond its bounds of {lowest:g} and {highest:g}"] * (not lowest <= needed <= highest)
    if missed:
        raise InputError(
            f"Holding x2 at {settings.set_point:g} needs {', and '.join(missed)}. Change set_point, limit or feed_step."
        )


def _steady_table(branches: Branches, feeds: list[float]) -> pd.DataFrame:
    states = [state for feed in dict.fromkeys(feeds) for state in branches.at(feed)]
    return pd.DataFrame([{n: state[n] for n in ("v", "x1", "x2", "x3")} | {"stable": state.stable} for state in states])


def _draw_diagram(branches: Branches, settings: Settings, figure: Any) -> None:
    draw_branches(figure, branches, ["x2", "x3"])
    for axes in figure.axes:
        axes.axvline(settings.feed_step, color="grey", linewidth=1)
    figure.axes[0].annotate(" after the step", (settings.feed_step, 0.9), xycoords=("data", "axes fraction"))


def _mark_targets(panels: Any, settings: Settings) -> None:
    panels[0].axhline(settings.set_point, color="k", linestyle="--", linewidth=1, label="set point")
    band = settings.set_point - settings.region, settings.set_point + settings.region
    panels[0].axhspan(*band, color="grey", alpha=0.15, linewidth=0, label="terminal region")
    draw_limits(panels[1], [settings.limit], panels[1].get_ylim())
    panels[-1].set_xlabel("time")


def _draw_whole(record: Record, settings: Settings, figure: Any) -> None:
    figure.set_size_inches(8, 7)
    panels = figure.subplots(4, sharex=True)
    for axes, name in zip(panels, ["x2", "x3", "u", "v"], strict=True):
        draw_frames(axes, {"plant": record.course}, shared_model(), name)
    _mark_targets(panels, settings)
    figure_legend(figure, panels)


def _draw_case(records: Mapping[tuple[str, str], Record], case: str, settings: Settings, figure: Any) -> None:
    courses: dict[str, Any] = {
        name: records[name, case].course.loc[CONTROL_FROM - 0.4 :] for name in settings.controllers
    }
    figure.set_size_inches(8, 6)
    panels = figure.subplots(3, sharex=True)
    for axes, name in zip(panels, ["x2", "x3", "u"], strict=True):
        draw_frames(axes, courses, shared_model(), name)
    for n, course in enumerate(courses.values()):
        if "mode" in course:
            local = course.u[course["mode"] == "inner"].iloc[POINTS // 2 :: POINTS]
            panels[2].plot(local, ".", color=f"C{n}", markersize=4, zorder=4)
    _mark_targets(panels, settings)
    figure_legend(figure, panels)
