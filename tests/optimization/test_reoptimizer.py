import pickle

import numpy as np
import pytest
from example_models import ode

import reactorkit as rk
from reactorkit.core.parallel.packing import pack


def drifting():
    return ode(lambda q: [q["gain"] * q["u"]], {"x": 0}, {"gain": 1.0}, {"u": 0})


def least_effort(**options):
    """To x = 4 by t = 4. From any state the best input is constant: what is left, over the time that is left."""
    limits = [rk.Limit("x", lower=4, at="end"), rk.Limit("u", upper=3, at="samples")]
    return rk.optimize(drifting(), duration=4, intervals=4, cost=lambda q: q["u"] ** 2, limits=limits, **options)


@pytest.mark.parametrize("solver", ["default", "external"])
def test_each_step_solves_over_what_is_left(solver, pounce):
    controller = rk.Reoptimizer(least_effort(solver=solver), sample_time=0.5, measured=["gain"])
    for time, x, gain in (0, 0, 1), (1, 2, 1), (2.5, 1, 2), (3.5, 3, 1):
        move = controller.step({"x": x, "gain": gain}, time)
        best = (4 - x) / (4 - time) / gain
        assert (move["u"], move.details["objective"]) == pytest.approx((best, best**2 * (4 - time)), abs=1e-4)
        assert controller.plan().index[0] == time
    with pytest.warns(rk.SolveWarning, match="The batch is over"):
        assert controller.step({"x": 9, "gain": 1}, 4)["u"] == move["u"]


def test_feedback_makes_up_for_a_wrong_model():
    run = rk.closed_loop(plant=drifting().with_values(gain=0.8), controller=rk.Reoptimizer(least_effort()), duration=4)
    assert 4 - run.final["x"] == pytest.approx(4 * np.prod([1 - 0.8 / left for left in (4, 3, 2, 1)]), abs=1e-5)


def test_a_free_final_time_is_found_again():
    limits = [rk.Limit("x", lower=4, at="end"), rk.Limit("u", upper=1, at="samples")]
    best = rk.optimize(drifting(), duration=(0, 20), intervals=3, minimize="time", limits=limits)
    with pytest.raises(rk.InputError, match="Give sample_time"):
        rk.Reoptimizer(best)
    controller = rk.Reoptimizer(best, sample_time=0.5, every=2)
    plant = drifting().with_values(gain=0.5)
    run = rk.closed_loop(plant=plant, controller=controller, duration=20, until=lambda q: q["x"] >= 3.99)
    assert run.details.final_time.to_dict() == pytest.approx({0: 4, 2: 5, 4: 6, 6: 7}, abs=1e-5)
    assert run.times[-1] == 8
    with pytest.warns(rk.SolveWarning, match="t = 8.5 .*The batch is over"):
        rk.closed_loop(plant=plant, controller=controller, duration=10)


def test_a_sample_gets_the_mean_of_the_intervals_within_it():
    options = {"duration": 4, "intervals": 4, "maximize": "x", "max_move": 1, "initial": {"x": 0, "u": 0}}
    controller = rk.Reoptimizer(rk.optimize(drifting(), **options), sample_time=1.5)
    controller.step({"x": 0, "u": 0})
    assert controller._mean_inputs(0) == pytest.approx([(1 + 2 * 0.5) / 1.5], abs=1e-5)


def test_a_target_that_slips_out_of_reach_is_named_and_the_last_plan_goes_on():
    controller = rk.Reoptimizer(least_effort())
    with pytest.warns(rk.SolveWarning, match="limit on x at the end cannot be met"):
        move = controller.step({"x": 0}, 3)
    assert (move.outcome, move["u"]) == ("last plan", pytest.approx(1, abs=1e-5))
    with pytest.warns(rk.SolveWarning, match="x is not finite"):
        assert rk.Reoptimizer(least_effort()).step({"x": np.nan})["u"] == pytest.approx(1, abs=1e-5)


def test_a_time_limit():
    with pytest.warns(rk.SolveWarning, match="WallTime"):
        assert rk.Reoptimizer(least_effort(), time_limit=1e-9).step({"x": 1}).outcome == "last plan"


def test_a_copy_and_a_reset_start_afresh():
    controller = rk.Reoptimizer(least_effort())
    controller.step({"x": 2}, 3)
    copy = pickle.loads(pack(controller))
    controller.reset()
    assert [one.step({"x": -2})["u"] for one in (copy, controller)] == pytest.approx([1.5, 1.5], abs=1e-5)
