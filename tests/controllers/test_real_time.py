import copy
import math

import numpy as np
import pytest
from example_models import lag, tank
from scipy.optimize import lsq_linear

import reactorkit as rk

STEP, HORIZON, PENALTY = 0.25, 6, 0.05


def controller(model=None, **options):
    usual = {"sample_time": STEP, "horizon": HORIZON, "track": {"x": 1.0}, "move_penalty": PENALTY, "real_time": True}
    return rk.MPC(model or lag(), **usual | options)


def best_moves(model, x, before, set_point, bounds):
    """Bounded least squares on the lag's exact step response."""
    decay, ages = math.exp(-STEP / model.values["tau"]), np.subtract.outer(*[np.arange(HORIZON)] * 2)
    response = np.tril(decay ** ages.clip(0)) * model.values["gain"] * (1 - decay)
    changes = (np.eye(HORIZON) - np.eye(HORIZON, k=-1)) * math.sqrt(PENALTY)
    targets = np.append(set_point - x * decay ** np.arange(1, HORIZON + 1), np.eye(HORIZON)[0] * before * PENALTY**0.5)
    return lsq_linear(np.vstack([response, changes]), targets, bounds, method="bvls").x


def test_for_a_linear_model_an_update_is_exact_whichever_bounds_bind():
    model, random, at_bounds = lag(bounds=(-1, 1)), np.random.default_rng(0), 0
    mpc = controller(model, cost_at="samples", terminal_weights=1, points=5)
    for x, before, set_point in random.uniform(-1, 1, (30, 3)) * [2, 1, 2]:
        mpc.track["x"] = set_point
        move, expected = mpc.step({"x": x, "u": before}), best_moves(model, x, before, set_point, (-1, 1))
        assert move["u"] == pytest.approx(expected[0], abs=1e-4)
        assert -1 <= move["u"] <= 1
        mpc.prepare()
        assert mpc.plan().u.to_numpy() == pytest.approx(expected, abs=1e-4)
        at_bounds += abs(expected[0]) == 1
    assert move.iterations == 1
    assert 5 < at_bounds < 25


def test_the_error_of_an_update_is_of_second_order_in_the_surprise():
    def error(surprise):
        options = {"model": tank(), "sample_time": 1, "track": {"level": 5}, "move_penalty": 1}
        quick, exact = controller(**options), controller(**options, real_time=False)
        for mpc in (quick, exact):
            mpc.step({"level": 4.0})
            mpc.prepare()
        level = exact.plan().level.iloc[0] + surprise
        return quick.step({"level": level})["inflow"] - exact.step({"level": level})["inflow"]

    assert error(0) == pytest.approx(0, abs=1e-7)
    assert error(0.2) / error(0.1) == pytest.approx(4, rel=0.1)


UPSETS = {"upset": [-0.3, 0.3]}


@pytest.mark.parametrize(
    "options",
    [
        {"limits": [rk.Limit("x", upper=0.9, penalty=10)], "max_move": 0.3},
        {"limits": [rk.Limit("x", upper=0.9, window=3 * STEP, penalty=10, squared=True)]},
        {"bias": True, "moves": [1, 2, 3]},
        {"track": {"x": {0: 1, 1: -1}}, "preview": True, "measured": ["upset"]},
        {"robust": rk.ScenarioTree(rk.Scenarios.product(UPSETS), robust_horizon=2), "limits": [rk.Limit("x", upper=1)]},
        {"robust": rk.AffinePolicy({"upset": (-0.3, 0.3)})},
    ],
)
def test_each_option_gives_the_loop_of_the_converged_controller(options):
    upsets = {"upset": np.random.default_rng(1).uniform(-0.3, 0.3, 10)}
    quick, exact = (
        rk.closed_loop(plant=lag(), controller=controller(real_time=mode, **options), duration=2.5, disturbances=upsets)
        for mode in (True, False)
    )
    assert quick["u"].to_numpy() == pytest.approx(exact["u"].to_numpy(), abs=1e-4)
    assert quick.samples.iterations.tolist()[1:] == [1] * 9
    assert (quick.samples.prepare_seconds > 0).tolist() == [True] * 9 + [False]


def test_an_external_solver_can_prepare(pounce):
    quick, exact = (
        rk.closed_loop(plant=lag(), controller=controller(**options), duration=1, disturbances={"upset": 0.3})
        for options in ({"solver": "external"}, {"real_time": False})
    )
    assert quick["u"].to_numpy() == pytest.approx(exact["u"].to_numpy(), abs=1e-4)


def test_a_step_that_was_not_prepared_is_solved_in_full_and_says_so():
    quick, exact = controller(), controller(real_time=False)
    assert quick.step({"x": 0}) == exact.step({"x": 0})
    with pytest.warns(rk.SolveWarning, match=r"full solve.*Call prepare\(\)"):
        move = quick.step({"x": 0.5})
    assert (move.outcome, move) == ("full solve", exact.step({"x": 0.5}))


def test_preparing_twice_or_too_early_changes_nothing():
    def moves(times):
        mpc, found = controller(), []
        for x in (0, 0.3, 0.9):
            for _ in range(times):
                mpc.prepare()
            found.append(mpc.step({"x": x}))
        return found

    assert moves(3) == moves(1)


def test_a_limit_that_cannot_be_kept_falls_back_on_the_prepared_plan():
    mpc = controller(limits=[rk.Limit("x", upper=2)])
    mpc.step({"x": 0})
    planned = mpc.plan().u.iloc[1]
    mpc.prepare()
    with pytest.warns(rk.SolveWarning, match=r"Infeasible.*the limit on x"):
        move = mpc.step({"x": 50})
    assert move.outcome == "last plan"
    assert move["u"] == pytest.approx(planned, abs=0.01)
    mpc.prepare()
    assert mpc.step({"x": 0.5}).outcome == "ok"


def test_a_failed_preparation_is_reported_by_the_next_step():
    mpc = controller(limits=[rk.Limit("x", upper=2)], measured=["upset"])
    mpc.step({"x": 0, "upset": 0})
    mpc.prepare()
    with pytest.warns(rk.SolveWarning, match="last plan"):
        mpc.step({"x": 0.5, "upset": 1000})
    mpc.prepare()
    with pytest.warns(rk.SolveWarning, match=r"could not be solved in advance.*Infeasible"):
        assert mpc.step({"x": 0.5, "upset": 0}).outcome == "full solve"


def test_an_unusable_measurement_holds_the_input():
    mpc = controller()
    first = mpc.step({"x": 0})
    mpc.prepare()
    with pytest.warns(rk.SolveWarning, match="not finite"):
        assert mpc.step({"x": math.nan}) == first
    mpc.prepare()
    assert mpc.step({"x": 0.5}).iterations == 1


def test_a_copy_and_a_combinator_keep_the_mode():
    inner = rk.PID(input="u", track={"x": 1.0}, sample_time=STEP, gain=0.5, integral_time=1)
    outer = copy.copy(controller(max_move=0.05))
    both = rk.DualMode(outer=outer, inner=inner, region=[rk.Limit("x", lower=0.99, upper=1.01)])
    assert rk.closed_loop(plant=lag(), controller=both, duration=1).samples.iterations.tolist()[1:] == [1, 1, 1]


def test_real_time_is_true_or_false():
    with pytest.raises(rk.InputError, match=r"real_time.*True or False"):
        controller(real_time="yes")
