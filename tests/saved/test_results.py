"""Every kind of result as a table, a plot, a display and a file. `version_1` has a sample of each file."""

import json
import math
from functools import cache
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import chemostat, draw_and_fill, lag, tank, tube

import reactorkit as rk

SAMPLES = Path(__file__).with_name("version_1")
LINE = pd.DataFrame({"run": ["<b>a", "b", "c", "d", "e"], "u": [1, 2, 3, 4, 2.5], "x": [2.1, 3.9, 6.0, 8.0, 5.1]})


def run():
    limit = rk.Limit(lambda q: q["x"] + q["u"], upper=2, penalty=10, name="<sum>")
    mpc = rk.MPC(lag(), sample_time=0.5, horizon=2, track={"x": {0: 1, 1: 0.5}}, limits=[limit], move_penalty=0.1)
    estimator = rk.EKF(lag(), measured={"x": 0.01})
    return rk.closed_loop(
        plant=lag(), controller=mpc, estimator=estimator, noise={"x": 0.01}, duration=2, seed=7, points=2
    )


def replay():
    times = pd.date_range("2024-03-31 00:30", periods=4, freq="h", tz="Europe/Berlin")
    model = rk.Model(lag().block, inputs=["u"], units={"t": "h"})
    log = pd.DataFrame({"time": times, "u": 1, "x": [2.0, 2.1, None, 1.9]})
    return rk.EKF(model, measured={"x": 0.1}, estimate=["gain"]).replay(log)


@cache
def fit():
    return rk.fit(lag(), LINE, estimate=["gain"], noise={"x": 0.1}, hold_out=["e"], seed=3)


def branches():
    return rk.continuation(chemostat(), "D", (0.3, 0.5), starts=5)


RESULTS = {
    "run": run,
    "sample-ends": lambda: run().at_samples,
    "trajectory": lambda: rk.simulate(tank(), duration=2, inputs={"inflow": {1: 3}}, points=4),
    "optimum": lambda: rk.optimize(lag(), duration=1, intervals=2, maximize="x", limits=[rk.Limit("x", upper=4)]),
    "state": lambda: rk.steady_state(tube(grid=(2, 3))),
    "steady-state": lambda: branches().at(0.4)[-1],
    "branches": branches,
    "cycle": lambda: rk.cyclic_steady_state(draw_and_fill()),
    "replay": replay,
    "estimate": lambda: replay().final,
    "linearization": lambda: rk.linearize(rk.steady_state(lag())),
    "intervals": lambda: fit().profile(),
    "validation": lambda: fit().validation,
    "design": lambda: fit().suggest_runs(2, {"u": (0, 5)}),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_comes_back_from_its_file_as_it_was(kind, tmp_path):
    result = RESULTS[kind]()
    result.save(tmp_path / "result.json")
    loaded = rk.load(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["kind"] == kind
    assert type(loaded) is type(result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame(), rtol=1e-12, check_index_type=False)
    assert (repr(loaded), loaded._repr_html_()) == (repr(result), result._repr_html_())
    assert (loaded.settings, loaded.packages["pyomo"]) == (result.settings, version("pyomo"))
    assert "<table" in loaded._repr_html_()
    assert loaded.plot().axes
    plt.close("all")


# Closed forms, each of which needs the saved equations.
EXPECTED = {
    "run": (lambda r: r.initial["x"] + r.metrics["fallbacks"] + r.set_point("x").iloc[-1], 0.5),
    "sample-ends": (lambda r: r["gain"].sum(), 8),
    "trajectory": (lambda r: r.final["outflow"] ** 2 - r.final["level"] + r.final["inflow"], 3),
    "optimum": (lambda r: rk.simulate(r.model, duration=1, inputs=r.inputs, initial={"x": 0}).final["x"], 4),
    "state": (lambda r: r["c@0.5"], math.exp(-1)),
    "steady-state": (lambda r: r["S"] * r.stable, 4),
    "branches": (lambda r: r.at(0.35)[-1]["S"], 7 / 3),
    "cycle": (lambda r: r.multipliers[0].real, 0.25 / math.e),
    "replay": (lambda r: (r.estimates.index[-1] - r.estimates.index[0]).seconds, 3 * 3600),
    "estimate": (lambda r: r.std("x") < 0.1, True),
    "linearization": (lambda r: r.steady_gain().loc["x", "u"], 2),
    "intervals": (lambda r: np.ptp(r.parameters.iloc[0, 1:3].astype(float)), 2 * 1.96 * 0.1 / math.sqrt(30)),
    "validation": (lambda r: r.errors.mean_error["x"], 5.1 - 2.5 * 59.9 / 30),
    "design": (lambda r: r.runs.u.min(), 5),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_version_1_still_opens(kind, tmp_path):
    loaded, (measure, expected) = rk.load(SAMPLES / f"{kind}.json"), EXPECTED[kind]
    assert measure(loaded) == pytest.approx(expected, rel=3e-3)
    loaded.save(tmp_path / "again.json")
    assert rk.load(tmp_path / "again.json").packages == json.loads((SAMPLES / f"{kind}.json").read_text())["packages"]


def test_a_run_keeps_its_settings_seed_and_limits():
    loaded = rk.load(SAMPLES / "run.json")
    settings = loaded.settings
    assert (settings["seed"], settings["noise"], settings["estimator"]["type"]) == (7, {"x": 0.01}, "EKF")
    assert (settings["controller"]["horizon"], settings["controller"]["points"]) == (2, 3)
    assert loaded.metrics["worst_violation"] == {"<sum>": pytest.approx(max(0, (loaded["x"] + loaded["u"]).max() - 2))}
    assert "<sum>" not in loaded._repr_html_()
    assert "&lt;sum&gt;" in loaded._repr_html_()


def test_a_loaded_optimum_can_be_reoptimised_and_needs_its_rule_again(tmp_path):
    def cap(m):
        m.cap = pyo.Constraint(m.samples, rule=lambda m, k: m.at("u", k) <= 1)

    rk.optimize(lag(), duration=1, intervals=2, maximize="x", extend=cap).save(path := tmp_path / "best.json")
    assert rk.Reoptimizer(rk.load(path, extend=cap)).step({"x": 0})["u"] == pytest.approx(1)
    with pytest.raises(rk.InputError, match="extend= rule"):
        rk.Reoptimizer(rk.load(path))


def test_a_campaign_is_saved_as_a_folder(tmp_path):
    pid = rk.PID(input="u", track={"x": 1}, sample_time=1, gain=0.2)
    result = rk.compare(plant=lag(), controllers={"pid": pid}, duration=2, noise={"x": 0.1}, runs=2, seed=5, workers=1)
    result.save(tmp_path / "campaign")
    with pytest.raises(rk.InputError, match="overwrite=True"):
        result.save(tmp_path / "campaign")
    loaded = rk.load(tmp_path / "campaign")
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    assert (loaded.settings["seed"], loaded.settings["controllers"]["pid"]["gain"]) == (5, 0.2)
    assert (loaded.packages["numpy"], loaded._repr_html_()) == (np.__version__, result._repr_html_())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["leaf","x"]', '["__import__",0]', "damaged.*no known operation"),
        ('["leaf","x"]', '["leaf","y"]', "damaged"),
        ('"times":[', '"times":[0,', "damaged"),
        ('"kind": "run"', '"kind": "novel"', "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "run.json").write_text((SAMPLES / "run.json").read_text().replace(old, new))
    with pytest.raises(rk.InputError, match=message):
        rk.load(tmp_path / "run.json")


def test_too_long_a_course_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr("reactorkit.saved.trajectories.MAX_NUMBERS", 100)
    with pytest.raises(rk.InputError, match="fewer points"):
        rk.simulate(lag(), duration=1).save(tmp_path / "long.json")
    assert list(tmp_path.iterdir()) == []
