"""GMC and LQR."""

import numpy as np
import pytest
from example_models import chemostat, double_integrator, lag, ode, tank

import reactorkit as rk


def jacketed():
    return ode(lambda q: (q["wall"] - q["x"], (q["u"] - q["wall"]) / 2), {"x": 0, "wall": 0}, {}, {"u": 0})


def test_gmc_gives_a_nonlinear_dae_a_first_order_response():
    controller = rk.GMC(tank(), sample_time=0.005, track={"outflow": 2.2}, gain=2)
    run = rk.closed_loop(plant=tank(), controller=controller, duration=1, points=1)
    assert run["outflow"].to_numpy() == pytest.approx(2.2 - 0.2 * np.exp(-2 * run.times), abs=5e-4)


def test_gmc_decouples_inputs_that_enter_nonlinearly():
    model = ode(lambda q: (q["u"] ** 3 + q["w"], q["u"] - q["w"]), {"x": 0, "y": 0}, {}, {"u": 1, "w": 0})
    move = rk.GMC(model, sample_time=1, track={"x": 9, "y": 0.5}, gain={"x": 1, "y": 2}).step({"x": 0, "y": 0})
    assert move == pytest.approx({"u": 2, "w": 1})


@pytest.mark.parametrize(("options", "offset"), [({}, 0.5), ({"integral_gain": 1}, 0), ({"measured": ["upset"]}, 0)])
def test_gmc_under_an_upset(options, offset):
    controller = rk.GMC(lag(), sample_time=0.1, track={"x": 1}, gain=2, **options)
    run = rk.closed_loop(plant=lag(), controller=controller, duration=15, disturbances={"upset": 1}, points=1)
    assert run.final["x"] - 1 == pytest.approx(offset, abs=1e-4)


def test_gmc_does_not_wind_up():
    def peak(anti_windup):
        options = {"sample_time": 0.1, "track": {"x": 9}, "gain": 4, "integral_gain": 4, "anti_windup": anti_windup}
        return rk.closed_loop(plant=lag(), controller=rk.GMC(lag(), **options), duration=8, points=1)["x"].max()

    assert peak(True) < 9.1 < 9.9 < peak(False)


def test_gmc_through_a_lag():
    controller = rk.GMC(jacketed(), sample_time=0.2, track={"x": 3}, gain=2, via={"u": ("wall", 2)})
    wanted_wall = 1 + 2 * (3 - 1)
    assert controller.step({"x": 1, "wall": 4})["u"] == pytest.approx(4 + (wanted_wall - 4) * 2 / 0.2)


def scalar_gain(pole, effect, sample_time, state_weight, input_weight):
    """By the Riccati recursion."""
    a, b, cost = np.exp(pole * sample_time), effect * np.expm1(pole * sample_time) / pole, 0.0
    for _ in range(2000):
        cost = state_weight + a**2 * cost * input_weight / (input_weight + b**2 * cost)
    return a * b * cost / (input_weight + b**2 * cost)


@pytest.mark.parametrize(("relinearize", "pole"), [(True, -12), (False, -3)])
def test_lqr_has_the_discrete_gain_of_its_linearisation(relinearize, pole):
    model = ode(lambda q: [5 * q["u"] - q["x"] ** 3], {"x": 3}, {}, {"u": 7})
    options = {"sample_time": 0.1, "state_weights": 4, "input_weights": 0.5, "relinearize": relinearize}
    move = rk.LQR(model, track={"x": 1}, **options).step({"x": 2})
    assert move["u"] == pytest.approx(0.2 - scalar_gain(pole, 5, 0.1, 4, 0.5), abs=1e-6)


def test_lqr_follows_set_points_and_measured_upsets():
    controller = rk.LQR(lag(), sample_time=0.2, track={"x": {0: 1, 5: 3}}, measured=["upset"])
    run = rk.closed_loop(plant=lag(), controller=controller, duration=15, disturbances={"upset": {7: 1}}, points=1)
    assert (run.final["x"], run.final["u"]) == pytest.approx((3, 1), abs=1e-5)


def test_lqr_holds_a_chemostat_and_refuses_a_target_without_life():
    move = rk.LQR(chemostat(), sample_time=0.1, track={"S": 2}, guess={"X": 4}).step({"X": 4, "S": 2})
    assert (move["D"], move.details["D_target"]) == pytest.approx((1 / 3, 1 / 3), abs=1e-6)
    with pytest.raises(rk.SolveError, match="give it as guess="):
        rk.LQR(chemostat(), sample_time=0.1, track={"S": 2}, guess={"X": 0, "S": 2})


def test_lqr_names_the_bound_that_a_target_needs():
    with pytest.raises(rk.SolveError, match=r"\bu\b.*bound|bound.*\bu\b"):
        rk.LQR(lag(), sample_time=0.2, track={"x": 11})


@pytest.mark.parametrize(("kind", "options"), [(rk.GMC, {"gain": 50}), (rk.LQR, {"input_weights": 1e-6})])
def test_a_law_keeps_its_bounds_and_holds_on_a_bad_measurement(kind, options):
    controller = kind(lag(), sample_time=0.1, track={"x": 9}, **options)
    assert controller.step({"x": 0}) == {"u": 5}
    with pytest.warns(rk.SolveWarning, match="x is not finite"):
        move = controller.step({"x": np.inf, "u": 2})
    assert (move, move.outcome) == ({"u": 2}, "held")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.GMC(jacketed(), sample_time=1, track={"x": 1}, gain=1), r"via=\{input: \('wall'"),
        (lambda: rk.GMC(jacketed(), sample_time=1, track={"x": 1, "wall": 1}, gain=1), "one input for each"),
        (lambda: rk.GMC(lag(), sample_time=1, track={"u": 1}, gain=1), "at once"),
        (lambda: rk.GMC(lag(), sample_time=1, track={"x": 1}, gain=0), "above zero"),
        (lambda: rk.LQR(double_integrator(), sample_time=1, track={"x[position]": 1}, input_weights=0), "above zero"),
        (lambda: rk.LQR(lag(), sample_time=1, track={"x": 1}, state_weights={"y": 1}), "Unknown state 'y'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rk.InputError, match=message):
        call()
