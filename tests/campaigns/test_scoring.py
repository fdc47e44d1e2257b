import math

import numpy as np
import pyomo.environ as pyo
import pytest
from example_controllers import Constant
from example_models import lag, lag_block, tube_block

import reactorkit as rk
from reactorkit.campaigns.scoring import Scorer


def score(plant=None, judge=None, limits=None, cost=None, tolerance=None, **loop):
    """By default x = 2 (1 - exp(-t)) for three samples."""
    plant, controller = plant or lag(), Constant(1.0)
    run = rk.closed_loop(plant=plant, controller=controller, duration=3, points=200, **loop)
    return Scorer(plant, [controller, judge or controller], limits, cost, tolerance).score(run)


SQUARE = 4 * (3 - 2 * (1 - math.exp(-3)) + (1 - math.exp(-6)) / 2)  # the integral of x^2
AT_SAMPLES = 2 * (1 - np.exp(-np.arange(4)))


def test_the_cost_is_that_of_the_first_mpc():
    options = {"sample_time": 1, "horizon": 1, "track": {"x": 0}, "weights": 3, "move_penalty": 5, "terminal_cost": "x"}
    integral = score(judge=rk.MPC(lag(), cost="u", **options))["cost"]
    assert integral == pytest.approx(3 * SQUARE + 3 + 5 + AT_SAMPLES[3], rel=1e-5)
    summed = score(judge=rk.MPC(lag(), cost_at="samples", **options))["cost"]
    assert summed == pytest.approx(3 * (AT_SAMPLES[:3] ** 2).sum() + 5 + AT_SAMPLES[3], rel=1e-6)


def test_a_cost_that_jumps_with_each_sample_is_integrated_exactly():
    assert score(cost="upset", disturbances={"upset": [1, 10, 100]})["cost"] == pytest.approx(111, rel=1e-12)


@pytest.mark.parametrize(("at", "count"), [("points", 2), ("samples", 1), ("starts", 2), ("end", 0)])
def test_a_limit_is_judged_where_it_applies(at, count):
    assert score(limits=rk.Limit("x", lower=1.5, at=at))["violations"] == count


def test_the_tolerance_spares_the_count_but_not_the_worst_violation():
    metrics = score(limits=rk.Limit("x", lower=1.5, at="samples"), tolerance=0.3)
    assert metrics["violations"] == 0
    assert metrics["worst_violation"] == pytest.approx(1.5 - AT_SAMPLES[1], abs=1e-6)
    assert metrics["worst_between_samples"] == pytest.approx(1.5)


def test_bounds_of_states_count_and_several_limits_have_their_own_metrics():
    m = lag_block()
    m.x.setub(1.8)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    metrics = score(rk.Model(m, inputs=["u"]), limits=[rk.Limit("twice", upper=9), rk.Limit("u", upper=2)])
    assert (metrics["violations"], metrics["worst_violation[twice]"], metrics["worst_violation[u]"]) == (1, 0, 0)
    assert metrics["bound_violation[x]"] == pytest.approx(AT_SAMPLES[3] - 1.8, abs=1e-6)


def score_of_tube(m, limits=None):
    plant, pid = rk.Model(m, disturbances=["c_in"]), Constant(0)
    pid.track, pid.step = {}, lambda *_: {}
    run = rk.closed_loop(plant=plant, controller=pid, duration=2)
    return Scorer(plant, [pid], limits, "c_out", None).score(run)


def test_each_point_of_a_profile_has_its_own_bounds():
    m = tube_block()
    m.c[:, 1].setub(0.2)  # the outlet is at exp(-2), and the points before it are above 0.2
    assert score_of_tube(m)["violations"] == 0


def test_a_given_inlet_is_no_violation():
    assert score_of_tube(tube_block(), limits=rk.Limit("c", upper=0.98))["violations"] == 0
    assert score_of_tube(tube_block(), limits=rk.Limit("c", upper=0.9))["violations"] == 2
