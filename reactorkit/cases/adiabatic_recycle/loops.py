"""The four scenarios of the adiabatic reactor with recycle, and what is measured of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.cases.sweep import Record
from reactorkit.controllers.laws.dissipative import DissipativePI
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.loops.driver import closed_loop
from reactorkit.loops.run import Run
from reactorkit.models.adiabatic_recycle import AdiabaticRecycle
from reactorkit.utils.times import rounding, steps_to_cover

GAIN, INTEGRAL_TIME = 1.5e4, 1 / 0.18  # [published; the unit of the gain is corrected to J/K/kmol/h]
_FLOOR = 1000.0  # J/K/m3 [assumed: below the steady G up to u = 0.8]
_MPC_SAMPLE, _MPC_GRID = 0.01, (3, 3)  # the NMPC's settings are [assumed]
NAMES = ["y", "u", "T_out", "G", "Sigma", "supply_rate", "S"]


@dataclass(frozen=True)
class Scenario:
    """All are [assumed]: the source gives no numbers."""

    description: str
    start: float | None  # the steady y; None is a tube full of feed, with the least recycle
    set_points: dict[float, float]
    duration: float
    band: float  # within which y counts as settled
    feed_rise: float = 0.0


SCENARIOS = {
    "set-point": Scenario("y goes from 9.4 to 9.8 kmol/m3, and back at 2 h", 9.4, {0: 9.8, 2: 9.4}, 4, 0.02),
    "unreachable": Scenario("The set point is out of reach for 1 h", 9.8, {0: 10.3, 1: 9.8}, 3, 0.008),
    "disturbance": Scenario("The feed gets 5 K hotter", 9.8, {0: 9.8}, 2, 0.008, feed_rise=5),
    "start-up": Scenario("From a tube full of feed", None, {0: 9.8}, 2, 0.008),
}


@cache
def shared_model(grid: tuple[int, int] = (10, 3)) -> AdiabaticRecycle:
    return AdiabaticRecycle(grid=grid)


@dataclass(frozen=True)
class Loop:
    controller: str  # "dissipative-pi", "unguarded" or "nmpc"
    scenario: Scenario
    grid: tuple[int, int] = 10, 3
    sample_time: float = 0.001  # of the PI law, which is designed in continuous time
    gain: float = GAIN
    plant_values: Mapping[str, float] = field(default_factory=dict)
    solver: str = "default"

    def __call__(self) -> Record:
        plant, scenario = shared_model(self.grid).with_values(self.plant_values), self.scenario
        controller = self._controller(plant)
        run = closed_loop(
            plant=plant,
            controller=controller,
            duration=scenario.duration,
            initial=self._start(plant),
            disturbances={"T_feed": plant.values["T_feed"] + scenario.feed_rise},
            points=2 * steps_to_cover(controller.sample_time, 0.001),
        )
        record, every = Record.of(run, _figures(run, scenario), NAMES), max(1, len(run.times) // 1000)
        return Record(
            record.figures, record.trajectory.iloc[:: max(1, every // 2)], record.events, run["T"].iloc[::every]
        )

    def _start(self, plant: Model) -> Mapping[str, Any]:
        if self.scenario.start is not None:
            return steady_state(plant, targets={"y": self.scenario.start}, solver=self.solver)
        inlet = steady_state(plant.with_values(DR=1e-9), solver=self.solver)  # without reaction, all is feed
        return {name: inlet[name] for name in plant.states} | {"u": _input_bounds(plant)[0]}

    def _controller(self, plant: Model) -> Any:
        track = {"y": self.scenario.set_points}
        if self.controller == "nmpc":
            return MPC(
                shared_model(_MPC_GRID),
                sample_time=_MPC_SAMPLE,
                horizon=12,
                track=track,
                move_penalty=0.002,
                measured=plant.disturbances,
                solver=self.solver,
            )
        return DissipativePI(
            input="u",
            track=track,
            force="G",
            floor=None if self.controller == "unguarded" else _FLOOR,
            sample_time=self.sample_time,
            gain=self.gain,
            integral_time=INTEGRAL_TIME,
            bounds=_input_bounds(plant),
        )


def _input_bounds(model: Model) -> tuple[float, float]:
    symbol = model.equations.parameters[model.known_index("u")]
    return symbol.lower, symbol.upper


def entropy_balance(run: Run) -> tuple[float, float]:
    """The entropy produced, and the residual of the balance of S as a share of that.

    Simpson's rule takes each sample by itself, since the inlet steps with the input.
    """
    per_sample = (len(run.times) - 1) // len(run.samples)
    weights = np.array([1, *[4, 2] * (per_sample // 2)], dtype=float) / (3 * per_sample)
    weights[-1] /= 2
    lengths = np.diff(run.at_samples.times, prepend=0.0)

    def integral(name: str) -> float:
        within = run[name].to_numpy()[:-1].reshape(-1, per_sample)
        return float(np.column_stack([within, run.at_samples[name]]) @ weights @ lengths)

    produced, entropy = integral("Sigma"), run["S"]
    return produced, float(entropy.iloc[-1] - entropy.iloc[0] - produced + integral("supply_rate")) / produced


def _figures(run: Run, scenario: Scenario) -> dict[str, Any]:
    frame, (produced, imbalance) = run.to_frame(["y", "u", "G"]), entropy_balance(run)
    starts = list(scenario.set_points)
    stages = [
        _stage(frame.loc[start - rounding(start) : end + rounding(end)], scenario.set_points[start], scenario.band)
        for start, end in zip(starts, [*starts[1:], scenario.duration], strict=True)
    ]
    return {
        "iae": run.metrics["iae"]["y"],
        "settles": stages[-1]["settles"],
        "peak_y": frame.y.max(),
        "final_u": frame.u.iloc[-1],
        "input_travel": run.metrics["input_travel"]["u"],
        "entropy_produced": produced,
        "entropy_imbalance": imbalance,
        "lowest_G": frame.G.min(),
        "highest_G": frame.G.max(),
        "hours_of_negative_G": float(np.diff(run.times) @ (frame.G.iloc[:-1] < 0)),
        "stages": stages,
    }


def _stage(frame: pd.DataFrame, set_point: float, band: float) -> dict[str, float]:
    """While one set point holds."""
    errors, times = (frame.y - set_point).abs().to_numpy(), frame.index.to_numpy()
    outside = times[errors > band]
    return {
        "settles": math.nan if errors[-1] > band else outside[-1] - times[0] if len(outside) else 0.0,
        "iae": float((errors[1:] + errors[:-1]) @ np.diff(times) / 2),
        "final_y": frame.y.iloc[-1],
    } | {f"{name}_{side}": frame[name].agg(side) for name in ("y", "u") for side in ("min", "max")}
