"""Slow states and forecasts, on a stirred tank whose enzyme decays. It is in SI units, and has closed forms."""

import json
import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import reactorkit as rk
from reactorkit.cli import main
from reactorkit.resources import bundled

K, DECAY, DAY = 4e-3, 1e-7, 86_400.0


def enzyme(poisoned=False, is_a_state=True):
    """S = 100 / (1 + k a / flow). The activity decays by first order or, if poisoned, in proportion to S too."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3600))
    m.S, m.flow = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1e-3, bounds=(2e-4, 1e-2))
    m.k, m.kd = (pyo.Param(initialize=value, mutable=True, within=pyo.PositiveReals) for value in (1e-2, 3e-8))
    m.a = (
        pyo.Var(m.t, initialize=1) if is_a_state else pyo.Param(m.t, default=1, mutable=True, within=pyo.PositiveReals)
    )
    m.loss = pyo.Expression(m.t, rule=lambda m, t: -m.kd * m.a[t] * (m.S[t] / 30 if poisoned else 1))
    m.dS = dae.DerivativeVar(m.S)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == m.flow[t] * (100 - m.S[t]) - m.k * m.a[t] * m.S[t])
    if is_a_state:
        m.da = dae.DerivativeVar(m.a)
        m.ageing = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.loss[t])
    return rk.Model(m, inputs=["flow"], units={"t": "s"}, ranges={"flow": (1e-5, None)}, estimate=["k", "kd"])


def outlet(k, decay, times, flow):
    return 100 / (1 + k * np.exp(-decay * times) / flow)


def weekly_runs():
    random, times = np.random.default_rng(0), 7 * DAY * np.arange(20)
    flow = random.uniform(5e-4, 2e-3, 20)
    runs = pd.DataFrame({"flow": flow, "S": random.normal(outlet(K, DECAY, times, flow), 0.3)})
    return runs.set_axis(pd.Timestamp("2025-01-01") + pd.to_timedelta(times, unit="s")), times


@pytest.fixture(scope="module")
def fit():
    return rk.fit(enzyme(), weekly_runs()[0], noise={"S": 0.3}, slow=["a"])


def closed_form():
    runs, times = weekly_runs()
    best = least_squares(lambda p: (outlet(*np.exp(p), times, runs.flow) - runs.S) / 0.3, np.log([K, DECAY]))
    return np.exp(best.x), np.linalg.inv(best.jac.T @ best.jac), times


def test_a_state_of_the_block_ages_between_steady_runs(fit):
    values, covariance, times = closed_form()
    assert fit.parameters.value.tolist() == pytest.approx(values, rel=1e-4)
    assert fit.covariance.to_numpy() == pytest.approx(covariance, rel=2e-3)
    history = fit.slow.loc["a"]
    assert history.value.tolist() == pytest.approx(np.exp(-values[1] * times), rel=1e-4)
    assert history.std_error.tolist() == pytest.approx(
        history.value * values[1] * times * covariance[1, 1] ** 0.5, rel=2e-3
    )
    assert fit.states[history.index[-1]]["a"] == history.value.iloc[-1]
    assert len(fit.plot().axes) == 2


def test_the_end_of_run_has_its_closed_form(fit, tmp_path):
    """To hold S = 20, the flow is k a / 4, and falls to its bound."""
    ((k, decay), covariance, times), path = closed_form(), tmp_path / "fit.json"
    fit.save(path)
    rk.load(path, enzyme()).forecast({"S": 20}).save(tmp_path / "forecast.json")
    forecast, life = rk.load(tmp_path / "forecast.json"), np.log(k / 8e-4) / decay
    gradient = np.array([1 / decay, -life])
    assert forecast.end.value.tolist() == pytest.approx([life, life - times[-1]], rel=3e-4)
    assert forecast.end.std_error["date"] == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=3e-3)
    flow = forecast.path.loc["flow"].value
    assert flow.tolist() == pytest.approx(k * np.exp(-decay * flow.index) / 4, rel=3e-4)
    assert f"on {pd.Timestamp('2025-01-01') + pd.Timedelta(seconds=life):%Y-%m-%d};" in forecast.notes[0]
    assert len(forecast.plot().axes) == 2


def test_a_forecast_takes_any_limit_and_says_when_none_is_met(fit):
    (k, decay), _, _ = closed_form()
    at_constant_flow = fit.forecast(limits={"S": (None, 60)}, inputs={"flow": 1e-3})
    assert at_constant_flow.end.value["date"] == pytest.approx(np.log(k * 1.5e3) / decay, rel=3e-4)
    assert fit.forecast({"S": 20}, duration="5 d").notes[0].startswith("No limit is met until 2025-05-19")
    assert "flow is beyond its limit already" in fit.forecast({"S": 10}).notes[0]
    with pytest.raises(rk.SolveError, match="flow holds S on target"):
        fit.forecast({"S": -5})


def test_a_forecast_looks_past_the_last_timestamp_and_refuses_reversed_limits(fit):
    assert fit.forecast(limits={"S": (None, 200)}, duration="1000 years").notes[0].startswith("No limit is met")
    with pytest.raises(rk.InputError, match="Swap them"):
        fit.forecast(limits={"S": (60, 10)})


def test_a_guess_that_spends_the_catalyst_at_once_is_left_behind():
    fit = rk.fit(enzyme().with_values(kd=1e-2), weekly_runs()[0], noise={"S": 0.3}, slow=["a"])
    assert fit.parameters.value.tolist() == pytest.approx(closed_form()[0], rel=1e-4)


def test_a_law_that_depends_on_the_fast_states_and_held_out_runs():
    runs, times = weekly_runs()

    def law(time, a):
        return -DECAY * a * 100 / 30 / (1 + K * a / runs.flow.iloc[round(time / 7 / DAY)])

    a = solve_ivp(law, times[[0, -1]], [1.0], t_eval=times, max_step=DAY / 2, rtol=1e-8).y[0]
    runs["S"] = 100 / (1 + K * a / runs.flow)
    model = enzyme(poisoned=True, is_a_state=False)
    fit = rk.fit(model, runs, noise={"S": 0.3}, slow={"a": "loss"}, hold_out=0.3)
    assert fit.parameters.value.tolist() == pytest.approx([K, DECAY], rel=3e-4)
    assert fit.validation.errors.rms_error["S"] < 0.01
    assert fit.profile(["kd"]).parameters.ci95_upper["kd"] == pytest.approx(fit.parameters.ci95_upper["kd"], rel=0.01)
    assert pyo.value(fit.to_pyomo().parameter["ln k"]) == pytest.approx(np.log(K), abs=1e-3)


def test_a_parameter_is_tracked_without_a_law():
    runs, times = weekly_runs()
    truth = np.interp(times, times[-1] * np.linspace(0, 1, 4), [4e-3, 2e-3, 3.5e-3, 3e-3])  # a regeneration between
    fit = rk.fit(
        enzyme(is_a_state=False),
        runs.assign(S=100 / (1 + truth / runs.flow)),
        estimate=[],
        noise={"S": 0.3},
        slow={"k": 3},
    )
    assert fit.slow.loc["k"].value.tolist() == pytest.approx(truth, rel=1e-5)
    assert fit.predict(inputs={"flow": 1e-3}).bands.value.iloc[0] == pytest.approx(25, rel=1e-5)
    assert fit.suggest_runs(1, {"flow": (1e-3, 1e-2)}).runs.flow.iloc[0] == pytest.approx(3e-3, rel=0.05)
    with pytest.raises(rk.InputError, match="needs a slow state with a law"):
        fit.forecast({"S": 20})


def test_a_plant_that_is_down_does_not_age():
    hours, random = np.arange(24.0 * 100), np.random.default_rng(0)
    is_down = (hours >= 24 * 40) & (hours < 24 * 70)
    flow = np.where(is_down, 2e-5, random.uniform(5e-4, 2e-3, 50).repeat(48))
    log = pd.DataFrame({"time [h]": hours, "flow": flow, "S": outlet(K, DECAY, 3600 * np.cumsum(~is_down), flow)})
    runs = rk.read_table(model := enzyme(), log).steady_runs("12 h", bands={"S": 2}, down={"flow": 1e-4})
    fit = rk.fit(model, runs, estimate=["kd", "a(0)"], noise={"S": 0.3}, slow="a")
    assert fit.parameters.value.tolist() == pytest.approx([DECAY, K / 1e-2], rel=2e-3)
    assert any("Shutdowns: 1, of 2.592e+06 s" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slow": ["b"]}, "Unknown state or parameter 'b'"),
        ({"slow": ["k"]}, "k has no law"),
        ({"slow": {"k": 0}}, "number of pieces"),
        ({"slow": {"flow": 2}}, "Unknown state or parameter"),
        ({"slow": ["a"], "initial": "steady"}, "Leave out initial"),
        ({"slow": ["a"], "extend": id}, "extend= cannot be combined with slow="),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.fit(enzyme(), weekly_runs()[0], **options)


def test_runs_need_dates(fit):
    with pytest.raises(rk.InputError, match="needs steady runs with different dates"):
        rk.fit(enzyme(), weekly_runs()[0].reset_index(drop=True), slow=["a"])
    with pytest.raises(rk.InputError, match="Fit all runs, with hold_out="):
        fit.validate(weekly_runs()[0])


@pytest.mark.slow
def test_one_command_takes_a_year_to_its_end_of_run(tmp_path, capsys):
    truth = runpy.run_path(str(bundled("data/generate_trickle_bed_year.py")))["generate"](tmp_path)
    assert main(["run", str(tmp_path / "year.yaml"), "--json", "--out", str(tmp_path / "out")]) == 0
    summary = json.loads(capsys.readouterr().out)
    for name, row in (summary["parameters"] | summary["slow"]).items():
        assert abs(row["value"] - truth[name]) < 3 * row["std_error"], name
    end = summary["forecast"]["date"]
    assert abs(end["value"] / 24 - truth["end_of_run"]) < 3 * end["std_error"] / 24 < 30
    assert rk.load(tmp_path / "out" / "fit.json").sensors.autocorrelation.filter(like="@").min() > 0.6
