"""The two adaptive laws on the van de Vusse reactor, in four tunings."""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import Field

from reactorkit.cases.settings import CommaSeparated, StudySettings
from reactorkit.cases.sweep import Record, Records, settling_time, sweep
from reactorkit.controllers.laws.adaptive.controller import AdaptiveControl
from reactorkit.core.analysis.steady import steady_state
from reactorkit.loops.driver import closed_loop
from reactorkit.models.van_de_vusse import VanDeVusse
from reactorkit.reports.terminal import Reporter

LAWS: dict[str, Any] = {"A": "matching", "B": "lyapunov"}
# The predictor gains of the slow cases are published. All else here is assumed.
CASES: dict[str, dict[str, Any]] = {
    "k3": {"estimate": {"k3": 0}, "predictor_gain": {"CA": 2, "CB": 7}, "adaptation": 1},
    "k3-fast": {"estimate": {"k3": 0}, "predictor_gain": 20, "adaptation": 25},
    "k1-k2": {"estimate": {"k1": 20, "k2": 20}, "predictor_gain": 2, "adaptation": 5},
    "k1-k2-fast": {"estimate": {"k1": 20, "k2": 20}, "predictor_gain": 20, "adaptation": {"k1": 100, "k2": 200}},
}
NEAR, NEAR_SHARE = 0.01, 0.01  # for the states in mol/L, and for the estimates
CaseName = Literal["k3", "k3-fast", "k1-k2", "k1-k2-fast"]
shared_model = cache(VanDeVusse)


class VanDeVusseSettings(StudySettings):
    """The target is the steady state at its `u`."""

    controllers: Annotated[tuple[Literal["A", "B"], ...], CommaSeparated] = ("A", "B")
    cases: Annotated[tuple[CaseName, ...], CommaSeparated] = ("k3", "k3-fast", "k1-k2", "k1-k2-fast")
    start_u: float | None = Field(default=None, ge=0)  # 1/h; starts from that steady state, and not from (2, 1)
    gain: float = Field(default=1.0, ge=0)  # [published]
    integral_gain: float = Field(default=4.0, ge=0)  # [published]
    dither: float = 0.0  # 1/h; the amplitude of exp(-t) sin(10 t) [assumed]
    noise: float = Field(default=0.0, ge=0)  # mol/L
    seed: int = Field(default=0, ge=0)
    sample_time: float = Field(default=0.004, ge=1e-4)  # h [assumed: the laws are continuous]
    duration: float = Field(default=10.0, gt=0, le=100)  # h


def run_case(law: str, case: str, settings: VanDeVusseSettings, values: Mapping[str, float], solver: str) -> Record:
    plant = shared_model().with_values(values)
    target, unknown = steady_state(plant, solver=solver), list(CASES[case]["estimate"])
    controller = AdaptiveControl(
        plant.with_values(CASES[case]["estimate"]),
        sample_time=settings.sample_time,
        track={name: target[name] for name in plant.states},
        law=LAWS[law],
        steady_inputs={"u": target["u"]} if law == "A" else None,
        gain=settings.gain,
        integral_gain=settings.integral_gain,
        dither=lambda time: settings.dither * math.exp(-time) * math.sin(10 * time),
        **CASES[case],
    )
    run = closed_loop(
        plant=plant,
        controller=controller,
        duration=settings.duration,
        initial=None
        if settings.start_u is None
        else steady_state(plant.with_values(u=settings.start_u), solver=solver),
        noise=dict.fromkeys(plant.states, settings.noise) if settings.noise else None,
        seed=settings.seed,
        points=1,
    )
    errors = (run.to_frame(plant.states)[plant.states] - pd.Series(controller.track)).abs().max(axis=1)
    estimate_errors = (run.details[unknown] / [plant.values[name] for name in unknown] - 1).abs().max(axis=1)
    figures = {
        "state_settles": settling_time(errors.index, errors, NEAR),
        "estimate_settles": settling_time(estimate_errors.index, estimate_errors, NEAR_SHARE),
        "iae": run.metrics["iae"]["CB"],
        "final_error": float(errors.iloc[-1]),
        "final_estimate_error": float(estimate_errors.iloc[-1]),
        "final_u": run.final["u"],
        "lowest_u": float(run["u"].min()),
        "highest_u": float(run["u"].max()),
    }
    return Record.of(run, figures, ["CA", "CB", "u"], run.details[unknown])


def run_cases(settings: VanDeVusseSettings, values: Mapping[str, float], solver: str, progress: Reporter) -> Records:
    keys = [(law, case) for law in settings.controllers for case in settings.cases]
    jobs = {key: partial(run_case, *key, settings, values, solver) for key in keys}
    return Records(sweep(jobs, progress, "Adaptive loops"), ["law", "case"])
