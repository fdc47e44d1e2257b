"""`reactorkit run van-de-vusse`: two adaptive laws reach a steady state while they learn rate constants."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from reactorkit.cases.settings import read_settings
from reactorkit.cases.sweep import Record, by_controller, course_listing, event_listings, figure_table, has_failed
from reactorkit.cases.van_de_vusse.loops import CASES, NEAR, NEAR_SHARE, Settings, run_cases, shared_model
from reactorkit.core.analysis.bifurcation.search import continuation
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.reports.figures.branches import draw_branches
from reactorkit.reports.figures.style import figure_legend
from reactorkit.reports.figures.trajectories import draw_frames
from reactorkit.reports.report import Figure, Report, Table
from reactorkit.reports.terminal import Reporter, no_progress

_LABELS = "law", "case"
_UNITS = {"state_settles": "h", "estimate_settles": "h", "iae": "mol h/L", "final_error": "mol/L", "cpu_seconds": "s"}
_UNITS |= dict.fromkeys(["final_u", "lowest_u", "highest_u"], "1/h")


def run(texts: Mapping[str, str], solver: str, progress: Reporter = no_progress) -> Report:
    settings, values = read_settings(Settings, shared_model(), texts)
    plant = shared_model().with_values(values)
    target = steady_state(plant, solver=solver)
    records = run_cases(settings, values, solver, progress)
    branches = continuation(plant, "u", (0, max(100, 2 * target["u"])))
    story = (
        f"A simulated plant goes to its steady state at u = {target['u']:g} 1/h, with CA = {target['CA']:.4f} and "
        f"CB = {target['CB']:.4f} mol/L. The controller does not know the rate constants that each case names. Law A "
        "is told the steady input, and has no proof of convergence. Law B has one, and finds that input itself."
    )
    caption = (
        f"Hours until the states stay within {NEAR:g} mol/L and the estimates within {NEAR_SHARE:.0%}; "
        "blank if they never do"
    )
    table = figure_table(records, _LABELS).drop(columns=["iae", "cpu_seconds"])
    truth = {**plant.values, "CA": target["CA"], "CB": target["CB"]}
    return Report(
        "Adaptive control of the van de Vusse reactor",
        {
            "study": "van-de-vusse",
            "settings": settings.model_dump() | values,
            "units": _UNITS,
            "controllers": by_controller(records),
        },
        [story, Table("figures", caption, table), *event_listings(records, _LABELS)],
        {
            "Closed loops": [
                *(
                    Figure(f"Case {case}. Time is logarithmic.", partial(_draw_case, records, case, plant, truth))
                    for case in settings.cases
                ),
                course_listing(records, _LABELS),
            ],
            "Steady states": [Figure("Over the dilution rate.", partial(draw_branches, branches=branches))],
        },
        failed=has_failed(records),
    )


def _draw_case(
    records: Mapping[tuple[str, str], Record], case: str, plant: Model, truth: Mapping[str, float], figure: Any
) -> None:
    courses = {f"law {law}": record.course for (law, other), record in records.items() if other == case}
    names = ["CA", "CB", "u", *CASES[case]["estimate"]]
    figure.set_size_inches(8, 0.9 + 1.5 * len(names))
    panels = figure.subplots(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        draw_frames(axes, courses, plant, name)
        axes.axhline(truth[name], color="k", linestyle="--", linewidth=1, label="target, or true value")
    panels[-1].set_xscale("symlog", linthresh=0.01, linscale=0.3)
    panels[-1].set(xlabel="time [h]", xlim=(0, None))
    figure_legend(figure, panels)
