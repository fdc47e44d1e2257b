"""Ramps, additions and jumps on a condition, against closed forms and SciPy."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import lag, lag_block
from pyomo import dae
from scipy.integrate import quad

import reactorkit as rk

RAMP = rk.Ramp({0: 300, 60: 360})


def heated_batch(**options):
    """A decays with k exp(-4000 (1/T - 1/330)), in a volume that only additions change."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 60))
    m.A, m.V = pyo.Var(m.t, initialize=1, within=pyo.NonNegativeReals), pyo.Var(m.t, initialize=2)
    m.T = pyo.Var(m.t, initialize=330, bounds=(290, 370))
    m.k = pyo.Param(initialize=0.03, mutable=True, within=pyo.PositiveReals)
    m.dA, m.dV = dae.DerivativeVar(m.A), dae.DerivativeVar(m.V)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k * pyo.exp(4000 / 330 - 4000 / m.T[t]) * m.A[t])
    m.still = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == 0)
    m.A[0].fix(1), m.V[0].fix(2)
    return rk.Model(m, inputs=["T"], units={"t": "min", "A": "mol/L", "V": "L", "T": "K"}, **options)


def left(begins, ends, k=0.02):
    """The share of A, on the ramp."""
    return math.exp(-k * quad(lambda t: math.exp(4000 / 330 - 4000 / (300 + t)), begins, ends)[0])


def dosed_run():
    """0.5 is added at t = 30, after the reading there."""
    times = np.arange(0, 61, 10.0)
    readings = [left(0, t) + 0.5 * left(30, t) * (t > 30) for t in times]
    return pd.DataFrame({"time": times, "T": 300 + times, "A": readings, "A(+)": np.where(times == 30, 0.5, np.nan)})


def test_a_ramp_and_an_addition_are_simulated():
    run = rk.simulate(heated_batch().with_values(k=0.02), duration=60, inputs={"T": RAMP, "A(+)": {0: 0.2, 30: 0.5}})
    assert run.final["A"] == pytest.approx(1.2 * left(0, 60) + 0.5 * left(30, 60), rel=1e-6)
    assert run["T"].to_numpy() == pytest.approx(300 + run.times)


def test_a_ramp_holds_its_ends():
    run = rk.simulate(lag(), duration=4, inputs={"upset": rk.Ramp({1: 2, 2: 3})})
    assert np.interp([0.5, 1.5, 3], run.times, run["upset"]) == pytest.approx([2, 2.5, 3])


def test_a_volume_dilutes_and_a_sample_does_not():
    model = heated_batch(volume={"V": ["A"]}).with_values(k=1e-12)
    doses = {"V(+)": {1: -1, 2: 3}, "A(+)": {2: 1}}
    run = rk.simulate(model, duration=3, inputs=doses)
    assert np.interp([1.5, 2.5], run.times, run["A"]) == pytest.approx([1, 0.5])
    table = rk.read_table(model, pd.DataFrame({"time": [1], "A(+) [mmol]": [5], "V(+) [mL]": [20]}))
    assert table.to_frame().iloc[0].tolist() == pytest.approx([0.005, 0.02])
    with pytest.raises(rk.SolveError, match="takes V from 2 to -1"):
        rk.simulate(model, duration=3, inputs={"V(+)": {1: -3}})


def test_a_fit_takes_both_from_a_table_and_keeps_them(tmp_path):
    model = heated_batch()
    fit = rk.fit(model, rk.read_table(model, dosed_run(), ramps=["T"]), estimate=["k"], noise={"A": 1e-3})
    assert fit.model.values["k"] == pytest.approx(0.02, rel=1e-5)
    fit.save(tmp_path / "fit.json")
    assert '"version": 2' in (tmp_path / "fit.json").read_text()
    assert rk.load(tmp_path / "fit.json").trajectory("run 1").final["A"] == pytest.approx(dosed_run().A.iloc[-1], 1e-5)


def test_a_reading_in_the_row_after_an_addition_sees_it():
    data = pd.DataFrame({"time": [10, 10, 20], "A(+)": [1, None, None], "A": [0.9, 1.9, 1.9 * 0.9]})
    fit = rk.fit(heated_batch(), data, estimate=["k"], noise={"A": 1e-3})
    assert fit.residuals.predicted.tolist() == pytest.approx(data.A.tolist(), rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_sampled_ramp_that_is_held_is_named():
    model, options = heated_batch(), {"estimate": ["k"], "noise": {"A": 0.01}}
    with pytest.warns(rk.SolveWarning, match=r"T looks like a ramp.*ramps=\['T'\]"):
        assert any("ramps=" in note for note in rk.fit(model, dosed_run(), **options).notes)
    rk.fit(model, rk.read_table(model, dosed_run(), ramps=[]), **options)
    rk.fit(model, dosed_run().assign(T=330 + 1e-3 * np.arange(7)), **options)


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
def test_a_replay_takes_both(kind):
    model = heated_batch().with_values(k=0.02)
    estimator = kind(model, measured={"A": 1e3}, initial_std={"A": 1e-3}, process_noise=0)
    replay = estimator.replay(rk.read_table(model, dosed_run(), ramps=["T"]))
    assert replay.estimates["A"].tolist() == pytest.approx(dosed_run().A.tolist(), rel=1e-4)


def test_an_estimator_is_told_of_an_addition():
    ekf = rk.EKF(heated_batch(), measured={"A": 0.01})
    ekf.step({"A": 1, "A(+)": 2}, 0)
    assert ekf.step({}, 10)["A"] == pytest.approx(3 * math.exp(-0.3), rel=1e-6)


def test_the_best_ramps_follow_a_disturbance_exactly(tmp_path):
    """x stays at 0 only with u = -upset / 2."""
    upset = rk.Ramp({0: 0, 1: 2, 2: 1})
    best = rk.optimize(
        lag(), duration=2, intervals=4, cost=lambda q: 1e4 * q["x"] ** 2, ramps=True, disturbances={"upset": upset}
    )
    best.save(tmp_path / "best.json")
    inputs = rk.load(tmp_path / "best.json").inputs
    assert list(inputs["u"].values()) == pytest.approx([0, -0.5, -1, -0.75, -0.5], abs=1e-5)
    assert rk.simulate(lag(), duration=2, inputs=inputs | {"upset": upset})["x"].abs().max() < 1e-5


@pytest.mark.parametrize("in_the_model", [True, False])
@pytest.mark.parametrize("duration", [2, (2, 3)])
def test_an_optimum_allows_for_an_addition(in_the_model, duration):
    model = rk.Model(lag_block(), inputs=["u"], jump=[rk.Jump(at=0.7, add={"x": 1})] * in_the_model)
    options = {"disturbances": {} if in_the_model else {"x(+)": {0.7: 1}}, "limits": [rk.Limit("x", upper=0, at="end")]}
    best = rk.optimize(model, duration=duration, intervals=1, minimize=lambda q: q["time"] - q["u"], **options)
    assert best.inputs["u"].iloc[0] == pytest.approx(-math.exp(-1.3) / 2 / (1 - math.exp(-2)), rel=1e-5)
    assert best.final["x"] == pytest.approx(0, abs=1e-5)


def test_an_mpc_foresees_the_jumps_of_its_model():
    jumps = [rk.Jump(at=[0.7, 2], add={"x": 1}), rk.Jump(at=1.2, to={"x": lambda q: q["x"] / 2})]
    model = rk.Model(lag_block(), inputs=["u"], jump=jumps)
    mpc = rk.MPC(model, sample_time=0.5, horizon=1, track={"x": 1}, weights=0, terminal_weights=1)
    assert rk.closed_loop(plant=model, controller=mpc, duration=3).at_samples["x"].tolist() == pytest.approx(
        [1] * 6, 1e-4
    )


def test_a_set_point_may_be_a_ramp():
    mpc = rk.MPC(lag(), sample_time=0.1, horizon=5, track={"x": rk.Ramp({0: 0, 4: 2})}, preview=True)
    run = rk.closed_loop(plant=lag(), controller=mpc, duration=3, disturbances={"x(+)": {0: 1e-9}})
    assert run.final["x"] == pytest.approx(1.5, abs=0.01)
    assert run.metrics["iae"]["x"] < 0.03


def vessel(vent=lambda m, t: m.opening[t] * 3, **options):
    """P' = 1 - vent"""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.P, m.opening = pyo.Var(m.t, initialize=1), pyo.Param(m.t, default=0, mutable=True)
    m.dP = dae.DerivativeVar(m.P)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dP[t] == 1 - vent(m, t))
    m.P[0].fix(1)
    return rk.Model(m, **options)


VALVE = [rk.Jump(when=lambda q: q["P"] >= 5, to={"opening": 1}), rk.Jump(when=lambda q: q["P"] <= 4, to={"opening": 0})]


def test_a_relief_valve_opens_and_closes():
    """It opens at t = 4, 5.5 and 7, each time for 0.5."""
    model = vessel(jump=VALVE)
    run = rk.simulate(model, duration=7.25)
    assert (run.final["P"], run["P"].max()) == pytest.approx((4.5, 5), rel=1e-7)
    assert rk.simulate(model, duration=0.5, initial=run.final).final["P"] == pytest.approx(4.25, rel=1e-7)
    assert rk.simulate(model, duration=0.5, initial={"P": 7}).final["P"] == pytest.approx(6)


def test_a_tank_that_runs_empty_is_stopped_before_its_equations_fail():
    empty = rk.Jump(when=lambda q: q["P"] < 1e-3, to={"opening": 0})
    model = vessel(lambda m, t: 1 + m.opening[t] / pyo.sqrt(m.P[t]), jump=empty).with_values(opening=1)
    assert rk.simulate(model, duration=9).final["P"] == pytest.approx(1e-3, rel=1e-4)


def test_a_brief_peak_meets_its_condition():
    burst = rk.Jump(when=lambda q: q["P"] > 2 - 1e-6, to={"opening": 1})
    model = vessel(lambda m, t: 1 - pyo.cos(t) + 0 * m.opening[t], jump=burst)
    run = rk.simulate(model, duration=4, tolerance=1e-10)
    assert run["opening"].idxmax() == pytest.approx(math.asin(1 - 1e-6), abs=1e-4)


def test_an_expr_if_slides_along_its_switch():
    model = vessel(lambda m, t: pyo.Expr_if(m.P[t] > 5, 3, 0))
    run = rk.simulate(model, duration=9)
    assert np.interp([2, 9], run.times, run["P"]) == pytest.approx([3, 5], rel=1e-5)
    assert rk.steady_state(model)["P"] == pytest.approx(5, rel=1e-5)
    weir = vessel(lambda m, t: pyo.Expr_if(m.P[t] > 2, 2 * pyo.sqrt(m.P[t] - 2), 0))
    assert rk.simulate(weir, duration=30).final["P"] == pytest.approx(rk.steady_state(weir)["P"]) == 2.25


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: rk.fit(vessel(jump=VALVE), pd.DataFrame({"time": [1], "P": [2]})), "cannot take a Jump with when="),
        (lambda: rk.EKF(vessel(jump=VALVE), measured={"P": 1}), "cannot take a Jump with when="),
        (lambda: rk.MHE(vessel(lambda m, t: pyo.Expr_if(m.P[t] > 5, 3, 0)), measured={"P": 1}), "smooth form"),
        (lambda: vessel(jump=rk.Jump(when=lambda q: q["P"], to={"P": 0})), "must compare"),
        (lambda: vessel(jump=rk.Jump(at=0, to={"P": 0})), "not after the start"),
        (lambda: rk.Jump(at=1, every=2), "one of every"),
        (lambda: rk.simulate(lag(), duration=1, inputs={"x(+)": 1}), "time: amount"),
        (lambda: rk.simulate(lag(), duration=1, inputs={"u(+)": {0: 1}}), "Unknown state 'u'"),
        (lambda: rk.read_table(heated_batch(), dosed_run(), ramps=["A"]), "Unknown column of a condition 'A'"),
        (lambda: rk.read_table(heated_batch(), dosed_run().rename(columns={"A(+)": "T(+)"})), "no state"),
        (lambda: rk.fit(heated_batch(), dosed_run().drop(columns="time"), estimate=["k"]), "needs a time"),
        (lambda: rk.optimize(lag(), duration=1, intervals=1, maximize="x", disturbances={"u": 1}), "is optimised"),
    ],
)
def test_what_cannot_be_is_refused(use, message):
    with pytest.raises(rk.InputError, match=message):
        use()


def test_jumps_without_end_are_stopped():
    chatter = [VALVE[0], rk.Jump(when=lambda q: q["P"] < 5, to={"opening": 0})]
    with pytest.raises(rk.SolveError, match="without end"):
        rk.simulate(vessel(jump=chatter), duration=9)
