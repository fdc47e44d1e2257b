"""The control problems, in terms that every tool can take."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import reactorkit as rk
from sides import reactors

POINTS = 2  # Radau points, in one element for each sample


@dataclass(frozen=True)
class ControlProblem:
    """The cost is `weight * error^2 + cost` at the start of each sample, `weight * error^2 + terminal_cost` at the
    end, and the penalties on moves. The tools' loops are compared in the `tracked` quantity, even with a weight of 0.
    """

    model: rk.Model
    start: rk.State
    inputs_before: dict[str, float]
    states: list[str]
    sample_time: float
    horizon: int
    samples: int
    tracked: str
    move_penalty: dict[str, float]
    agreement: float  # the most by which the tracked quantity may differ between two tools
    set_point: float = 0.0
    weight: float = 0.0
    cost: Callable[[Any], Any] | None = None
    terminal_cost: Callable[[Any], Any] | None = None
    soft_limit: tuple[str, float, float] | None = None  # a state, its upper limit and the penalty
    uncertain: dict[str, list[float]] = field(default_factory=dict)
    forks: int = 1
    noise: dict[str, np.ndarray] = field(default_factory=dict)  # of the measurements, by sample
    bounds_at_end: bool = True  # as in reactorkit; do-mpc's own examples leave the last sample unbounded
    upsets: dict[str, np.ndarray] = field(default_factory=dict)  # of the plant, by sample; no controller is told
    idle: tuple[str, ...] = ()  # what reactorkit would leave out, if it were not tracked with a weight of zero
    usual_scales: dict[str, float] = field(default_factory=dict)  # those of do-mpc's own example


def cstr() -> ControlProblem:
    """The CSTR example of do-mpc 5.1."""
    model = rk.models.JacketedCSTR()
    return ControlProblem(
        model=model,
        start=rk.simulate(model, duration=1e-12).final,
        inputs_before={"F": 0.0, "Q": 0.0},
        states=["Ca", "Cb", "TR", "TK"],
        sample_time=0.005,
        horizon=20,
        samples=50,
        tracked="Cb",
        set_point=0.6,
        weight=1.0,
        move_penalty={"F": 0.1 / 100**2, "Q": 1e-3 / 2000**2},
        agreement=1e-3,
        soft_limit=("TR", 140.0, 100.0),
        usual_scales={"TR": 100, "TK": 100, "F": 100, "Q": 2000},
        bounds_at_end=False,
    )


def cstr_tree() -> ControlProblem:
    return replace(cstr(), uncertain={"alpha": [1, 1.05, 0.95], "beta": [1, 1.1, 0.9]})


def upset_cstr() -> ControlProblem:
    """The plant's kinetics are not the model's, and its feed changes at random, so that every prediction is wrong."""
    feed = 5.1 * np.random.default_rng(0).uniform(0.95, 1.05, 50)
    return replace(cstr(), upsets={"alpha": np.full(50, 1.03), "beta": np.full(50, 0.95), "Ca_in": feed})


def trickle_bed(grid: tuple[int, int] = (10, 3)) -> ControlProblem:
    """The top bed. Its feed changes at random, or else the loop would settle and leave nothing to solve."""
    model = rk.models.TrickleBed(grid=grid)
    return ControlProblem(
        model=model,
        start=rk.steady_state(model),
        inputs_before={"T_in": model.values["T_in"]},
        states=[name for name in model.states if name.endswith("_top")],
        sample_time=0.1,
        horizon=10,
        samples=15,
        tracked="T_top_out",
        set_point=455.0,
        weight=6.0,
        move_penalty={"T_in": 0.1},
        agreement=1e-2,
        upsets={"feed_flow": model.values["feed_flow"] * np.random.default_rng(0).uniform(0.95, 1.05, 15)},
        idle=("paraffins_top@7.9",),
        bounds_at_end=False,
    )


def _from_its_start(model: rk.Model, **settings: Any) -> ControlProblem:
    start, inputs = rk.simulate(model, duration=1e-12).final, {name: model.values[name] for name in model.inputs}
    return ControlProblem(model=model, start=start, states=model.states, **{"inputs_before": inputs} | settings)


def polymerisation(values: int = 3) -> ControlProblem:
    """The industrial polymerisation example of do-mpc 5.1, with so many values of each uncertain parameter."""
    model = rk.models.Polymerisation()
    factors = sorted(np.linspace(1.3, 0.7, values).tolist(), key=lambda factor: round(abs(factor - 1), 9))
    return _from_its_start(
        model,
        inputs_before=dict.fromkeys(model.inputs, 0.0),
        sample_time=50 / 3600,
        horizon=20,
        samples=30,
        tracked="polymer",
        cost=lambda q: -q["polymer"],
        terminal_cost=lambda q: -q["polymer"],
        move_penalty={"feed": 0.002 / 100**2, "jacket_in": 0.004, "coolant_in": 0.002},
        agreement=0.1,
        uncertain={name: [model.values[name] * factor for factor in factors] for name in ("heat", "k0")},
        usual_scales={"water": 10, "monomer": 10, "polymer": 10, "fed": 10, "feed": 100},
    )


def fermenter() -> ControlProblem:
    """The most product for the least aeration. The limits on substrate, oxygen and volume bind in turn."""
    return _from_its_start(
        reactors.fermenter(),
        sample_time=1200,
        horizon=20,
        samples=32,
        tracked="P",
        cost=lambda q: 2 * q["kLa"] - 0.1 * q["P"] * q["V"],
        terminal_cost=lambda q: -q["P"] * q["V"],
        move_penalty={"feed": 1e8, "kLa": 10},
        agreement=1e-2,
    )


def gas_reactor() -> ControlProblem:
    """A DAE whose feed changes in steps, of which no controller is told."""
    return _from_its_start(
        reactors.gas_reactor(),
        sample_time=20,
        horizon=20,
        samples=50,
        tracked="nB",
        set_point=150,
        weight=1e-2,
        move_penalty={"valve": 10, "T_wall": 1e-3},
        agreement=1e-2,
        upsets={"feed": np.repeat([1.0, 0.8, 0.95, 0.7, 0.9], 10)},
    )


def cascade() -> ControlProblem:
    """36 states. The most product at the outlet, while the hot spot moves and its limit comes and goes."""
    return _from_its_start(
        reactors.cascade(),
        sample_time=40,
        horizon=20,
        samples=30,
        tracked="B11",
        cost=lambda q: -1e-2 * q["B11"],
        terminal_cost=lambda q: -1e-2 * q["B11"],
        move_penalty={"front": 1e-2, "back": 1e-2},
        agreement=0.1,
        upsets={"A_in": np.repeat([2000.0, 1700, 1950], 10)},
    )


def two_forks() -> ControlProblem:
    """The quickest dosing that is safe for three rate constants, which may change after the first sample."""
    return _from_its_start(
        reactors.semi_batch(),
        sample_time=90,
        horizon=15,
        samples=50,
        tracked="nA",
        cost=lambda q: 1e-2 * q["nA"],
        terminal_cost=lambda q: 1e-2 * q["nA"],
        move_penalty={"dosing": 1e7, "coolant": 1e-3},
        agreement=0.1,
        uncertain={"k": [1.2e-6, 1.5e-6, 0.9e-6]},
        forks=2,
    )


def wrong_and_noisy() -> ControlProblem:
    """The most profit under a soft limit on the waste, with wrong kinetics and noise on each measurement."""
    model, random = reactors.three_reactions(), np.random.default_rng(0)
    spreads = dict.fromkeys("ABCPEG", 1e-3) | {"T": 0.2}
    return _from_its_start(
        model,
        sample_time=60,
        horizon=20,
        samples=50,
        tracked="P",
        cost=lambda q: 1.1 * q["feed_B"] - (q["feed_A"] + q["feed_B"]) * (11 * q["P"] + 0.26 * q["E"]),
        move_penalty={"feed_B": 0.5, "T_set": 5e-3},
        agreement=1e-4,
        soft_limit=("G", 0.07, 100.0),
        upsets={"k1": np.full(50, 0.017), "k2": np.full(50, 0.058), "k3": np.full(50, 0.11)},
        noise={name: random.normal(0, spread, 50) for name, spread in spreads.items()},
    )
