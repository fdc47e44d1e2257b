"""The three ways to run a batch. The tuning of GMC and of both filters is published."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from reactorkit.cases.batch.problems import Setup
from reactorkit.cases.settings import standard_deviations
from reactorkit.cases.sweep import Record
from reactorkit.controllers.laws.cascade import Cascade
from reactorkit.controllers.laws.gmc import GMC
from reactorkit.core.model.declaration import Model
from reactorkit.core.simulation.readings import Sampling
from reactorkit.core.simulation.schedule import Steps
from reactorkit.estimation.filters.ekf import EKF
from reactorkit.loops.driver import closed_loop
from reactorkit.optimization.reoptimizer import Reoptimizer

_SAMPLE_TIME, _ANALYSIS_TIME = 0.2, 10.0  # min
_NOISE = math.sqrt(10)
_AMOUNTS, _TEMPERATURES, _UNKNOWN = ["MA", "MB", "MC", "MD"], ["Tr", "Tj"], ["a2", "b2"]
_FIRST_STD = standard_deviations(Tr=1, Tj=1, n=100, Qr=20, b=10, MA=100, MB=10, MC=100, MD=100, a2=100, b2=1e5)
_DRIFT = standard_deviations(Tr=10, Tj=10, n=2000, Qr=100, b=100, MA=100, MB=1, MC=100, MD=1, a2=500, b2=5e8)
_ANALYSES = dict.fromkeys(_AMOUNTS, Sampling(every=_ANALYSIS_TIME, delay=_ANALYSIS_TIME))


class Batch(NamedTuple):
    problem: str
    plant: str
    scheme: str
    limit: float  # on the set point or, for NMPC, on the temperature
    model: str = "nominal"  # the plant whose kinetics the optimiser starts from


def _filter(model: Model, measured: list[str], estimate: list[str]) -> EKF:
    names = [*model.states, *estimate]
    return EKF(
        model,
        measured=dict.fromkeys(measured, _NOISE),
        estimate=estimate,
        initial_std={name: _FIRST_STD[name] for name in names},
        process_noise={name: _DRIFT[name] for name in names},
    )


def _tracking(setup: Setup, set_point: Steps) -> dict[str, Any]:
    """GMC on the estimated heat release, as arguments of `closed_loop`."""
    model = setup.calorimeter()
    tuning: dict[str, Any] = {"gain": 2.4, "integral_gain": 1e-4, "via": {"Tjs": ("Tj", 2.0)}, "anti_windup": False}
    controller = GMC(model, sample_time=_SAMPLE_TIME, track={"Tr": set_point}, **tuning)
    return {"controller": controller, "estimator": _filter(model, _TEMPERATURES, ["b"])}


@lru_cache(maxsize=4)
def _scheme(setup: Setup, problem: str, scheme: str, limit: float, model: str) -> dict[str, Any]:
    if scheme == "nmpc":
        optimum = setup.best_jacket_inlet(problem, model, limit)
        sample_time = None if problem == "P1" else 2.0
        return {
            "controller": Reoptimizer(optimum, sample_time=sample_time, measured=_UNKNOWN),
            "estimator": _filter(setup.full(model), [*_AMOUNTS, *_TEMPERATURES], _UNKNOWN),
            "sampling": _ANALYSES,
            "points": 20,
        }
    optimum = setup.best_temperatures(problem, model, limit)
    loop: dict[str, Any] = _tracking(setup, optimum.inputs["Tr"]) | {"points": 1}
    if scheme == "on-line":
        outer = Reoptimizer(optimum, sample_time=_SAMPLE_TIME, every=_ANALYSIS_TIME, measured=_UNKNOWN)
        loop["controller"] = Cascade(outer=outer, inner=loop["controller"])
        loop["estimator"] = [loop["estimator"], _filter(setup.kinetics(model), _AMOUNTS, _UNKNOWN)]
        loop["sampling"] = _ANALYSES
    return loop


def run_case(setup: Setup, case: Batch) -> Record:
    target = setup.settings.target
    run = closed_loop(
        plant=setup.full(case.plant),
        duration=setup.settings.duration,
        until=(lambda state: state["MC"] >= target) if case.problem == "P2" else None,
        **_scheme(setup, case.problem, case.scheme, case.limit, case.model),
    )
    product = run["MC"].to_numpy()
    figures = {
        "product": float(product[-1]),
        "time_to_target": float(np.interp(target, np.maximum.accumulate(product), run.times, right=np.nan)),
        "peak_temperature": float(run["Tr"].max()),
        "iae": run.metrics["iae"].get("Tr", math.nan),
    }
    assert run.estimates is not None
    estimates = run.estimates.filter(["Qr", *_UNKNOWN]).add_suffix("_estimate")
    return Record.of(run, figures, ["MC", "MD", "Tr", "Tj", "Tjs", "Qr", "k2"], estimates)


def peak_temperature(setup: Setup, plant: str, set_point: float) -> float:
    """Under GMC with a constant set point, and the true heat release. A runaway comes within the first hour."""
    controller = _tracking(setup, set_point)["controller"]
    return float(closed_loop(plant=setup.full(plant), controller=controller, duration=60, points=1)["Tr"].max())
