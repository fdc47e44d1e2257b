"""Jumps and cyclic steady states. One period takes x to kept * (x E + u (1 - E) / k), with E = exp(-2 k)."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import draw_and_fill, lag, lag_block, ode

import reactorkit as rk

E = math.exp(-1)
EMPTY = {"x": 0, "total": 0, "mean": 0}


def after_one_period(x, u=1, kept=0.25):
    return kept * (x * E + 2 * u * (1 - E))


def cyclic(u=1, kept=0.25):
    return after_one_period(0, u, kept) / (1 - kept * E)


@pytest.fixture(scope="module", params=[False, True], ids=["ode", "dae"])
def vessel(request):
    return draw_and_fill(request.param)


def test_a_simulation_jumps_at_each_period_and_shows_the_state_after_it(vessel):
    run = rk.simulate(vessel, duration=5, initial=EMPTY, inputs={"u": {3: 2, 4: 0}}, points=7)
    first = after_one_period(0)
    half = math.exp(-0.5)
    second = 0.25 * ((first * half + 2 * (1 - half)) * half + 4 * (1 - half))
    assert run["x"].loc[[2.0, 4.0, 5.0]].tolist() == pytest.approx([first, second, second * half], rel=1e-6)
    assert run["mean"].loc[2.0] == pytest.approx(2 * E, rel=1e-6)
    assert run["loss"].to_numpy() == pytest.approx(0.5 * run["x"].to_numpy(), abs=1e-6)


def test_no_jump_is_lost_or_doubled_by_rounding():
    counter = ode(lambda q: [0 * q["n"]], {"n": 0}, {})
    counter.block.more = pyo.Expression(counter.block.t, rule=lambda m, t: m.n[t] + 1)
    counter = rk.Model(counter.block, jump=rk.Jump(every=0.1, to={"n": "more"}))
    for duration, jumps in (0.3, 3), (0.1 + 0.2, 3), (0.7, 7), (0.69, 6):
        assert rk.simulate(counter, duration=duration).final["n"] == pytest.approx(jumps)


@pytest.mark.parametrize("kept", [0.25, 2.7, 4.0], ids=["quick", "slow", "unstable"])
def test_the_cycle_and_its_multiplier(vessel, kept):
    cycle = rk.cyclic_steady_state(vessel.with_values(kept=kept, u=0.01))
    assert cycle.state["x"] == pytest.approx(cyclic(0.01, kept), rel=1e-7)
    assert cycle.multipliers == pytest.approx([kept * E, 0, 0], abs=1e-6)
    assert (cycle.stable, cycle.time_constant) == (kept * E < 1, pytest.approx(-2 / math.log(kept * E), rel=1e-4))
    assert cycle.course.final["x"] == pytest.approx(cycle.state["x"], rel=1e-5)


def test_a_multiplier_of_a_nonlinear_model():
    """Logistic growth with a harvest: 1/x is linear, so the multiplier is exp(-r T) / kept."""
    model = ode(lambda q: [q["x"] * (1 - q["x"])], {"x": 0.3}, {})
    model.block.half = pyo.Expression(model.block.t, rule=lambda m, t: m.x[t] / 2)
    cycle = rk.cyclic_steady_state(rk.Model(model.block, jump=rk.Jump(every=2, to={"x": "half"})))
    decay = math.exp(-2)
    assert cycle.state["x"] == pytest.approx((0.5 - decay) / (1 - decay), rel=1e-8)
    assert cycle.multipliers[0] == pytest.approx(2 * decay, rel=1e-4)


def test_targets_and_the_default_start(vessel):
    assert rk.steady_state(vessel, targets={"x": 1})["u"] == pytest.approx(1 / cyclic())
    assert rk.simulate(vessel, duration=2).final["x"] == pytest.approx(cyclic(), rel=1e-6)
    with pytest.raises(rk.SolveError, match=r"need u = 28\.7.*outside 0 to 5"):
        rk.cyclic_steady_state(vessel, targets={"x": 10})


def test_a_state_that_keeps_growing_has_no_cycle():
    model = ode(lambda q: [1 + 0 * q["x"], -q["y"]], {"x": 0, "y": 1}, {})
    with pytest.raises(rk.SolveError, match="No cyclic steady state"):
        rk.cyclic_steady_state(rk.Model(model.block, jump=rk.Jump(every=1, to={"y": 1})))


def test_mpc_predicts_through_the_jump(vessel):
    mpc = rk.MPC(vessel, sample_time=2, horizon=2, track={"x": 0.8}, cost_at="samples", terminal_weights=1, elements=3)
    run = rk.closed_loop(plant=vessel, controller=mpc, duration=4, initial=EMPTY)
    assert run.at_samples["x"].tolist() == pytest.approx([0.8, 0.8], abs=1e-5)
    assert run.at_samples["u"].tolist() == pytest.approx([0.8 / after_one_period(0), 0.8 / cyclic()], abs=1e-4)


def test_mpc_keeps_a_state_that_reaches_the_cost_through_the_jump_alone(vessel):
    mpc = rk.MPC(vessel, sample_time=2, horizon=1, track={"mean": 1}, weights=0, terminal_weights=1, elements=3)
    assert mpc.step(EMPTY)["u"] == pytest.approx(1 / (2 * E), rel=1e-5)


def test_the_ekf_carries_mean_and_variance_through_jumps(vessel):
    ekf = rk.EKF(vessel, measured={"x": 1}, initial=EMPTY, initial_std={"x": 0.1}, process_noise={})
    ekf.step({}, 0)
    estimate = ekf.step({}, 4)
    assert estimate["x"] == pytest.approx(after_one_period(after_one_period(0)), rel=1e-6)
    assert estimate.std("x") == pytest.approx(0.1 * (0.25 * E) ** 2, rel=1e-5)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: rk.optimize(m, duration=4, intervals=2, maximize="x"), "optimize cannot take a model with a jump"),
        (lambda m: rk.fit(m, pd.DataFrame({"x": [1.0]}), estimate=["k"]), "fit cannot"),
        (lambda m: rk.continuation(m, "u", (0, 1)), "continuation cannot"),
        (lambda m: rk.linearize(rk.steady_state(m)), "linearize cannot"),
        (lambda m: rk.MHE(m, measured={"x": 1}), "MHE cannot"),
        (lambda m: rk.LQR(m, sample_time=2, track={"x": 1}), "LQR cannot"),
        (lambda m: rk.MPC(m, sample_time=1, horizon=2, track={"x": 1}), "jumps every 2, so sample_time"),
        (lambda m: rk.simulate(m, duration=1e9), "would jump"),
        (lambda m: rk.cyclic_steady_state(lag()), "has no jump"),
        (lambda m: rk.Model(lag_block(), inputs=["u"], jump=rk.Jump(every=1, to={"u": 0})), "Unknown state 'u'"),
        (lambda m: rk.Model(lag_block(), inputs=["u"], jump=rk.Jump(every=1, to={"x": "y"})), "Unknown name 'y'"),
    ],
)
def test_what_cannot_take_a_jump_says_so(use, message):
    with pytest.raises(rk.InputError, match=message):
        use(draw_and_fill())


def test_the_window_mean_of_a_lag():
    run = rk.simulate(lag(), duration=4, inputs={"u": 1}, initial={"x": 0}, points=4000)

    def integral(t):
        return 2 * (np.maximum(t, 0) + np.exp(-np.maximum(t, 0)))

    expected = (integral(run.times) - integral(run.times - 1.5)) / 1.5
    assert run.window_mean("x", 1.5).to_numpy() == pytest.approx(expected, abs=1e-3)


def test_a_run_that_is_continued_stays_in_step(vessel):
    state = EMPTY
    for _ in range(20):
        state = rk.simulate(vessel, duration=0.3, initial=state, points=1).final
    assert state["x"] == pytest.approx(after_one_period(after_one_period(after_one_period(0))), rel=1e-5)
    pid = rk.PID(input="u", track={"x": 1}, sample_time=1, gain=1)
    rk.closed_loop(plant=vessel, controller=pid, duration=1, initial=state)
    with pytest.raises(rk.InputError, match=r"0\.5 into a period"):
        rk.closed_loop(plant=vessel, controller=pid, duration=1, initial=rk.simulate(vessel, duration=2.5).final)


def test_the_state_before_a_jump_is_kept(vessel):
    course = rk.cyclic_steady_state(vessel).course
    assert course["x"].iloc[-2:].tolist() == pytest.approx([4 * cyclic(), cyclic()], rel=1e-6)
    assert course.window_mean("x", 2).iloc[-1] == pytest.approx(course.final["mean"], rel=1e-4)
