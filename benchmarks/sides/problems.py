"""The control problems, in terms that every tool can take."""

from dataclasses import dataclass, field, replace

import numpy as np

import reactorkit as rk

POINTS = 2  # Radau points, in one element for each sample


@dataclass(frozen=True)
class ControlProblem:
    """The cost is `weight * error^2` at the start of each sample and at the end, plus the penalties on moves."""

    model: rk.Model
    start: rk.State
    inputs_before: dict[str, float]
    states: list[str]
    sample_time: float
    horizon: int
    samples: int
    tracked: str
    set_point: float
    weight: float
    move_penalty: dict[str, float]
    agreement: float  # the most by which the tracked quantity may differ between two tools
    soft_limit: tuple[str, float, float] | None = None  # a state, its upper limit and the penalty
    uncertain: dict[str, list[float]] = field(default_factory=dict)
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
    )
