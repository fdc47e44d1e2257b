"""The four controllers and the seven cases of the CSTR. All tuning is published, unless it is marked."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from reactorkit.cases.settings import CommaSeparated, StudySettings, standard_deviations
from reactorkit.cases.sweep import Record, Records, sweep
from reactorkit.controllers.interface import Controller
from reactorkit.controllers.laws.dual_mode import DualMode
from reactorkit.controllers.laws.lqr import LQR
from reactorkit.controllers.laws.pid import PID
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.controllers.specification import Limit
from reactorkit.core.model.declaration import Model
from reactorkit.estimation.filters.ekf import EKF
from reactorkit.loops.driver import closed_loop
from reactorkit.loops.run import Run
from reactorkit.models.exothermic_cstr import ExothermicCSTR
from reactorkit.reports.terminal import Reporter
from reactorkit.utils.times import rounding

SAMPLE_TIME, STEP_TIME, CONTROL_FROM, DURATION = 0.2, 20.0, 40.0, 50.0
POINTS = 10  # kept of each sample
_PENALTY = 100  # [assumed]
_ELEMENTS = [2] * 20 + [1]  # the ignition is over within 20 samples
CONTROLLERS = {"I": "NMPC, then LQR", "II": "NMPC, then PID", "III": "NMPC", "IV": "NMPC without the EKF"}
# The factors by which the controller's model is wrong.
CASES: dict[str, dict[str, float]] = {"nominal": {}} | {
    f"{label}{sign}25%": dict.fromkeys(names, factor)
    for label, names in (("phi", ["phi"]), ("delta", ["delta"]), ("both", ["phi", "delta"]))
    for sign, factor in (("+", 1.25), ("-", 0.75))
}
PUBLISHED_IAE = {
    "I": (1.2356, 1.2366, 1.2348, 1.2372, 1.2321, 1.2372, 1.2330),
    "II": (1.3299, 1.3360, 1.3267, 1.4401, 1.3365, 1.4451, 1.3363),
    "III": (1.2359, 1.2481, 1.2373, 1.3374, 1.3435, 1.3419, 1.3725),
    "IV": (1.2358, 5.1083, 1.5238, 1.2935, 3.4463, 1.6882, 1.4784),
}
CaseName = Literal["nominal", "phi+25%", "phi-25%", "delta+25%", "delta-25%", "both+25%", "both-25%"]
shared_model = cache(ExothermicCSTR)


class CSTRSettings(StudySettings):
    controllers: Annotated[tuple[Literal["I", "II", "III", "IV"], ...], CommaSeparated] = ("I", "II", "III", "IV")
    cases: Annotated[tuple[CaseName, ...], CommaSeparated] = get_args(CaseName)
    set_point: float = Field(default=0.7646, gt=0, lt=1)
    region: float = Field(default=0.115, gt=0)
    limit: float = Field(default=6.7, gt=0)
    feed_step: float = -1 / 3
    horizon: int = Field(default=50, ge=1, le=500)  # [assumed]


def _controller(name: str, model: Model, settings: CSTRSettings, solver: str) -> Controller:
    common: dict[str, Any] = {"sample_time": SAMPLE_TIME, "track": {"x2": settings.set_point}}
    of_model: dict[str, Any] = {"measured": ["v"] if name == "IV" else ["v", "phi", "delta"], "solver": solver}
    reach = settings.region if name in ("I", "II") else 0.0
    limits = [
        Limit("x3", lower=0, upper=settings.limit, penalty=_PENALTY),
        Limit("x2", lower=settings.set_point - reach, upper=settings.set_point + reach, penalty=_PENALTY, at="end"),
    ]
    mpc = MPC(model, horizon=settings.horizon, limits=limits, elements=_ELEMENTS, **common, **of_model)
    if name == "I":
        lqr = LQR(model, state_weights={"x1": 1, "x2": 1, "x3": 5}, input_weights=0.05, **common, **of_model)
        return DualMode(outer=mpc, inner=lqr)
    if name == "II":
        pid = PID(input="u", gain=13, integral_time=1.2, derivative_time=0.5, bounds=model.range("u"), **common)
        return DualMode(outer=mpc, inner=pid)
    return mpc


def _estimator(model: Model) -> EKF:
    return EKF(
        model,
        measured={"x3": math.sqrt(10), "v": None},
        estimate=["phi", "delta"],
        initial_std=standard_deviations(x1=2, x2=1.5, x3=1.5, phi=0.5, delta=0.5),
        process_noise=standard_deviations(x1=9, x2=4, x3=4, phi=0.01, delta=0.5),
    )


def run_case(name: str, case: str, settings: CSTRSettings, values: Mapping[str, float], solver: str) -> Record:
    plant = shared_model().with_values(values)
    model = plant.with_values({key: plant.values[key] * factor for key, factor in CASES[case].items()})
    run = closed_loop(
        plant=plant,
        controller=_controller(name, model, settings, solver),
        estimator=None if name == "IV" else _estimator(model),
        disturbances={"v": {STEP_TIME: settings.feed_step}},
        control_from=CONTROL_FROM,
        duration=DURATION,
        points=POINTS,
    )
    controlled = run.to_frame(["x2", "x3"]).loc[CONTROL_FROM - rounding(CONTROL_FROM) :]
    figures = {
        "iae": _summed_iae(run, settings.set_point),
        "exact_iae": run.metrics["iae"]["x2"],
        "final_error": run.metrics["final_error"]["x2"],
        "peak_x2": float(controlled.x2.max()),
        "peak_x3": float(controlled.x3.max()),
        "nmpc_samples": int((run.details["mode"] != "inner").sum()) if len(run.details) else len(run.samples),
    }
    estimates = [] if run.estimates is None else [run.estimates[["x2", "phi", "delta"]].add_suffix("_estimate")]
    record = Record.of(run, figures, ["x1", "x2", "x3", "u", "v"], *estimates, run.details.filter(["mode"]))
    is_kept = (run.times >= CONTROL_FROM) | (np.arange(len(run.times)) % POINTS == 0)
    return replace(record, trajectory=record.trajectory[is_kept])


def _summed_iae(run: Run, set_point: float) -> float:
    """The error at the start of each controlled sample, times the sample time. The published values are such sums."""
    starts = np.arange(CONTROL_FROM, DURATION - SAMPLE_TIME / 2, SAMPLE_TIME)
    return float(SAMPLE_TIME * np.abs(np.interp(starts, run.times, run["x2"]) - set_point).sum())


def run_cases(settings: CSTRSettings, values: Mapping[str, float], solver: str, progress: Reporter) -> Records:
    keys = [(name, case) for name in settings.controllers for case in settings.cases]
    jobs = {key: partial(run_case, *key, settings, values, solver) for key in sorted(keys, reverse=True)}
    records = sweep(jobs, progress, "Closed loops of the CSTR")
    return Records({key: records[key] for key in keys}, ["controller", "case"])
