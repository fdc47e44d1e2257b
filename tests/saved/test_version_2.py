"""Results that version 1 cannot hold. `version_2` has a sample of each, and closed forms show that it opens whole."""

import json
import math
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import reactorkit as rk

SAMPLES = Path(__file__).with_name("version_2")
TIMES = np.arange(5.0)


def vessel(leak=0.0, **options):
    """x' = gain u - leak x, and a further feed of 1 from 0.25 to 0.75."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.x, m.u, m.gain = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 4), initialize=0), pyo.Param(initialize=1, mutable=True)
    m.dx, m.leak = DerivativeVar(m.x), pyo.Param(initialize=leak, mutable=True)
    m.feed = pyo.Expression(m.t, rule=lambda m, t: 1 if 0.25 <= t < 0.75 else 0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain * m.u[t] - m.leak * m.x[t] + m.feed[t])
    m.x[0].fix(0)
    return rk.Model(m, inputs=["u"], **options)


@cache
def fit(*estimate):
    exact = TIMES**2 + 0.5 * (TIMES > 0) + 3 * (TIMES > 2)  # u = t, a gain of 2, and 3 added at 2
    table = pd.DataFrame({"time": TIMES, "u": TIMES, "x": exact, "x(+)": [None, None, 3, None, None]})
    return rk.fit(vessel(), rk.read_table(vessel(), table, ramps=["u"]), estimate=estimate, noise={"x": 0.1})


def run():
    pid = rk.PID(input="u", track={"x": rk.Ramp({0: 0, 4: 8})}, sample_time=1, gain=0.5)
    return rk.closed_loop(plant=vessel(), controller=pid, duration=4, points=2)


def trajectory():
    return rk.simulate(vessel(jump=rk.Jump(at=[1], add={"x": 2})), duration=2, points=4)


def optimum():
    cost = lambda q: (q["u"] - q["time"]) ** 2  # noqa: E731
    return rk.optimize(vessel(), duration=2, intervals=2, ramps=["u"], cost=cost)


@cache
def dated_fit():
    """x = gain u, whose gain is 2 at first and fades by 2% a day. The error of x drifts, and u is noisy too."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.gain, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=2), pyo.Var(m.t, bounds=(0, 4), initialize=1)
    m.dx, m.dgain, m.fade = DerivativeVar(m.x), DerivativeVar(m.gain), pyo.Param(initialize=0.01, mutable=True)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 100 * (m.gain[t] * m.u[t] - m.x[t]))
    m.ageing = pyo.Constraint(m.t, rule=lambda m, t: m.dgain[t] == -m.fade * m.gain[t])
    model, days = rk.Model(m, inputs=["u"], units={"t": "d"}), np.arange(20.0)
    u = 1 + days % 3
    table = pd.DataFrame({"time": days, "u": u, "x": 2 * np.exp(-0.02 * days) * u + 1e-3 * np.sin(days / 2)})
    options = {"noise": {"x": "estimate", "u": 1e-5}, "bias": {"x": 1e-5}, "slow": ["gain"]}
    return rk.fit(model, rk.read_table(model, table, rows="steady"), estimate=["fade"], **options)


RESULTS = {
    "dated-fit": (dated_fit, lambda r: r.slow.value.iloc[-1], 2 * math.exp(-0.38)),
    "forecast": (lambda: dated_fit().forecast({"x": 2}), lambda r: r.end.value["date"], math.log(4) / 0.02),
    "trajectory": (trajectory, lambda r: rk.simulate(r.model, duration=2).final["x"], 2.5),
    "run": (run, lambda r: r.set_point("x").loc[1.5], 3),
    "optimum": (optimum, lambda r: rk.simulate(r.model, duration=2, inputs=r.inputs).final["x"], 2.5),
    "fit": (lambda: fit("gain"), lambda r: r.trajectory("run 1").final["x"], 19.5),
    "prediction": (
        lambda: fit("gain").predict(duration=1, times=[1], inputs={"u": 1}),
        lambda r: r.bands.std_error.iloc[-1],
        0.1 / np.linalg.norm(TIMES**2 / 2),
    ),
    "ranking": (
        lambda: rk.rank({"tight": fit("gain"), "leaky": fit("gain", "leak")}),
        lambda r: r.to_frame().weight["tight"],
        1 / (1 + math.exp(-(10 - 10 / 3) / 2)),  # AICc is 2 k + 2 k (k + 1) / (4 - k)
    ),
    "design": (
        lambda: fit("gain").suggest_runs(1, {"u": (0, 4)}, duration=2, samples=1, ramps=["u"]),
        lambda r: r.run()["times"][0] * min(r.run()["inputs"]["u"].values()),
        8,
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_what_is_written_is_what_the_sample_holds(kind, tmp_path):
    make, measure, expected = RESULTS[kind]
    make().save(new := tmp_path / "result.json")
    for path in new, SAMPLES / f"{kind}.json":
        loaded = rk.load(path)
        assert json.loads(path.read_text())["version"] == 2
        assert measure(loaded) == pytest.approx(expected, rel=1e-3)
    assert loaded.plot().axes
    assert "<table" in loaded._repr_html_()
    plt.close("all")
