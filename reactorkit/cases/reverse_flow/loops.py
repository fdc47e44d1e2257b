"""The closed loops of the reverse-flow reactor."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.cases.checks import reference_sequence
from reactorkit.cases.sweep import Record
from reactorkit.controllers.mpc.linearized.controller import LinearizedMPC
from reactorkit.controllers.specification import Limit
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.estimation.filters.ekf import EKF
from reactorkit.loops.driver import closed_loop, sample_count
from reactorkit.loops.run import Run
from reactorkit.models.reverse_flow import ReverseFlowReactor

SAMPLE, WINDOW = 10.0, 1200.0  # s [published]
MOST_SOLVENT, HOTTEST = 4.7e-4, 673.0  # mol/m3 [published]; K [corrected: printed as degrees Celsius]
FEEDS, SWING = {"low": 2e-3, "medium": 5e-3, "high": 17e-3}, 1e-3  # mol/m3 [published; a uniform draw is assumed]
_HORIZON, _FULL_POWER = 60, 3000.0  # the horizon and the weights are [assumed]
# In pairs about the centre, so that a reversal only swaps their readings. These and the filter's tuning are [assumed].
THERMOCOUPLES = dict.fromkeys(["Ts@0.33", "Ts@0.42", "Ts@0.48", "Ts@0.57"], 1.0)
_INITIAL_STD, _PROCESS_NOISE = {"Ts": 5.0, "Cin": 1e-2}, {"Ts": 0.15, "Cin": 1e-5}
CONTROLLERS = {
    "internal-model": "is the published structure, and reads Cout and Thot",
    "nonlinear": "forecasts from the true state, and is told the mean feed",
    "estimated-feed": "forecasts from the state and the feed that an EKF finds from four thermocouples",
    "assumed-feed": "has that EKF too, but takes the feed as the low one",
}


@cache
def shared_model(cells: int = 60, scheme: str = "trapezoidal", clean_dilution: bool = False) -> ReverseFlowReactor:
    return ReverseFlowReactor(cells=cells, scheme=scheme, clean_dilution=clean_dilution)


def preheated(model: Model) -> State:
    """[assumed: 20 minutes at half power, from cold and without solvent]"""
    cold = {"Ts": 293.15, "Tout": 293.15, "Cout": 0, "Cout_sum": 0, "Tout_sum": 0}
    return simulate(model, duration=1200, inputs={"P": 1500, "alpha": 1, "Cin": 0}, initial=cold, points=1).final


@dataclass(frozen=True)
class Loop:
    controller: str
    feed: str
    hours: float = 4.0
    grid: tuple[int, str] = 30, "trapezoidal"  # of the controller
    seed: int | None = 0  # None draws the feed of the reference tables
    plant_values: Mapping[str, float] = field(default_factory=dict)
    solver: str = "default"

    def __call__(self) -> Record:
        plant, model = shared_model().with_values(self.plant_values), shared_model(*self.grid)
        samples = sample_count(3600 * self.hours, SAMPLE)
        draws = (
            reference_sequence(samples) if self.seed is None else np.random.default_rng([self.seed, 1]).random(samples)
        )
        estimator = self._estimator(model)
        run = closed_loop(
            plant=plant,
            controller=self._controller(model),
            duration=samples * SAMPLE,
            disturbances={"Cin": FEEDS[self.feed] + SWING * (2 * draws - 1)},
            estimator=estimator,
            noise=THERMOCOUPLES if estimator else None,
            seed=self.seed or 0,
            initial=preheated(plant),
            points=1,
            tolerance=1e-7,
        )
        return _record(run)

    def _controller(self, model: Model) -> LinearizedMPC:
        per_time = 1 / (_HORIZON * SAMPLE)
        shared: dict[str, Any] = {
            "sample_time": SAMPLE,
            "horizon": _HORIZON,
            "moves": 1,
            "track": {"P": 0.0, "alpha": 1.0},
            "weights": {"P": per_time / _FULL_POWER**2, "alpha": per_time},
            "max_move": {"P": _FULL_POWER / 2},
            "limits": [
                Limit(
                    "Cout", upper=MOST_SOLVENT, window=WINDOW, penalty=100 / _HORIZON / MOST_SOLVENT**2, squared=True
                ),
                Limit("Thot", upper=HOTTEST, penalty=1000 / _HORIZON / HOTTEST**2, squared=True),
            ],
            "solver": self.solver,
        }
        if self.controller == "internal-model":
            return LinearizedMPC(model, about="nominal", initial=preheated(model), **shared)
        if self.controller == "nonlinear":
            model = model.with_values(Cin=FEEDS[self.feed])
        measured = ["Cin"] if self.controller == "estimated-feed" else []
        return LinearizedMPC(model, measured=measured, explicit_steps=2, **shared)

    def _estimator(self, model: Model) -> EKF | None:
        if not self.controller.endswith("-feed"):
            return None
        estimate = ["Cin"] if self.controller == "estimated-feed" else []
        std, noise = ({name: spread[name] for name in ("Ts", *estimate)} for spread in (_INITIAL_STD, _PROCESS_NOISE))
        start = {name: value for name, value in preheated(model).items() if name in model.states}
        tuning: dict[str, Any] = {"initial_std": std, "process_noise": noise, "max_delay": 0}
        return EKF(model, measured=THERMOCOUPLES, estimate=estimate, initial=start, **tuning)


def _record(run: Run) -> Record:
    ends = run.at_samples
    trajectory = ends.to_frame(["Cin", "P", "alpha", "Cout", "Thot"]).assign(Cbar=ends.window_mean("Cout", WINDOW))
    if run.estimates is not None and "Cin" in run.estimates:
        trajectory["Cin_estimate"] = run.estimates.Cin
    late = trajectory[trajectory.index > trajectory.index[-1] / 2]
    figures = {
        "mean_power": late.P.mean(),
        "power_sd": late.P.std(ddof=0),
        "mean_alpha": late.alpha.mean(),
        "mean_Thot": late.Thot.mean(),
        "peak_Thot": trajectory.Thot.max(),
        "largest_Cbar": trajectory.Cbar.max(),
        "iae": run.metrics["iae"]["P"] / 3.6e6,
        "median_step": run.samples.seconds.median(),
        "slowest_step": run.samples.seconds.max(),
        "fallbacks": len(run.events),
    }
    bed: pd.DataFrame = ends["Ts"].iloc[:: max(1, len(trajectory) // 240)]
    return Record(figures, trajectory, run.events, bed)
