"""The Pyomo models under controllers, optimisations and fits. The lag has x' = 2 u - x."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import lag, ode, series_batch
from scipy.optimize import brentq

import reactorkit as rk

GAIN = 2 * (1 - math.exp(-1))  # of a step, after one unit of time
ONE_STEP = {"sample_time": 1, "horizon": 1, "track": {"x": 1}, "weights": 0, "terminal_weights": 1, "elements": 4}


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("reactorkit").solve(m))
    return m


def cap(m):
    m.cap = pyo.Constraint(m.samples, rule=lambda m, k: m.at("u", k) <= 0.3)


def price(m):
    m.cost.expr += 2 * m.at("u", 0) ** 2


def controllers(**more):
    linear = rk.LinearizedMPC(lag(), sample_time=1, horizon=1, track={"x": 1}, **more)
    return rk.MPC(lag(), **ONE_STEP, **more), linear


@pytest.mark.parametrize(("rule", "best"), [(cap, 0.3), (price, GAIN / (GAIN**2 + 2))])
def test_a_controller_keeps_what_a_rule_adds(rule, best):
    for controller in controllers(extend=rule):
        for _ in range(2):  # cold, and warm
            assert controller.step({"x": 0})["u"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("rule", "best"), [(cap, 0.3), (price, GAIN / (GAIN**2 + 2))])
def test_the_copy_of_a_controllers_model_is_solved_on_its_own(rule, best):
    for controller in controllers():
        move = controller.step({"x": 0})
        m = controller.to_pyomo()
        assert pyo.value(m.at("u", 0)) == pytest.approx(move["u"]) == pytest.approx(1 / GAIN, rel=1e-4)
        rule(m)
        assert pyo.value(solved(m).at("u", 0)) == pytest.approx(best, rel=1e-4)
        assert controller.step({"x": 0})["u"] == pytest.approx(move["u"])


def test_a_rule_reaches_each_scenario_and_the_workers():
    def below(m):
        m.below = pyo.Constraint(m.scenarios, rule=lambda m, s: m.at("x", -1, s) <= 1)

    tree = rk.MPC(lag(), **ONE_STEP, robust=rk.ScenarioTree([{"gain": 1}, {"gain": 4}]), extend=below)
    assert tree.step({"x": 0})["u"] == pytest.approx(0.5 / GAIN, rel=1e-4)
    result = rk.compare(plant=lag(), controllers={"tree": tree}, duration=1, runs=1, workers=1)
    assert result.courses("u").iloc[0, 0] == pytest.approx(0.5 / GAIN, rel=1e-4)


def test_a_rule_brings_in_the_states_that_it_needs_and_no_others():
    model = ode(lambda q: (q["u"], q["u"] ** 2, q["v"]), {"x": 0, "used": 0, "far": 0}, {}, {"u": 0, "v": 0})

    def budget(m):
        m.budget = pyo.Constraint(expr=m.at("used", 0) <= 0.25)

    assert rk.MPC(model, **ONE_STEP, extend=budget).step({"x": 0, "used": 0}) == pytest.approx({"u": 0.5}, rel=1e-5)
    with pytest.raises(rk.InputError, match="used affects neither"):
        rk.MPC(model, **ONE_STEP).to_pyomo().at("used", 0)


def test_an_added_constraint_that_cannot_hold_is_named():
    mpc = rk.MPC(lag(), **ONE_STEP, extend=lambda m: m.add_component("wish", pyo.Constraint(expr=m.at("x", 0) >= 99)))
    with pytest.warns(rk.SolveWarning, match="wish"):
        assert mpc.step({"x": 0}).outcome == "held"


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (3, "extend must be a function"),
        (lambda m: m.at("x", 0) <= 1, "would be lost"),
        (lambda m: m.at("x", 1), "from 0 to 0, not 1"),
        (lambda m: m.at("xx", 0), "Unknown name 'xx'"),
        (lambda m: m.add_component("mine", pyo.Objective(expr=m.at("x", 0))), "m.cost.expr"),
        (lambda m: m.cost.deactivate() or m.add_component("mine", pyo.Objective(expr=m.at("x", 0))), "m.cost.expr"),
    ],
)
def test_a_wrong_rule_is_refused(rule, message):
    with pytest.raises(rk.InputError, match=message):
        rk.MPC(lag(), **ONE_STEP, extend=rule)


def test_an_optimisation_and_its_remainder():
    plain = rk.optimize(lag(), duration=1, intervals=2, maximize="x")
    cap(m := plain.to_pyomo())
    assert pyo.value(solved(m).at("x", -1)) == pytest.approx(0.3 * GAIN, rel=1e-5)
    capped = rk.optimize(lag(), duration=1, intervals=2, maximize="x", extend=cap)
    assert capped.objective == pytest.approx(0.3 * GAIN, rel=1e-5)
    online = rk.Reoptimizer(capped)
    assert online.step({"x": 1, "u": 4}, time=0.5)["u"] == pytest.approx(0.3, rel=1e-5)  # the passed cap has lapsed
    assert pyo.value(solved(online.to_pyomo()).at("x", -1)) == pytest.approx(0.6 + 0.4 * math.exp(-0.5), rel=1e-5)


U, X = np.array([1.0, 2, 3, 4]), np.array([3.2, 4.9, 7.1, 8.8])  # x = gain u + upset


def line(**options):
    return rk.fit(lag(), pd.DataFrame({"u": U, "x": X}), estimate=["gain", "upset"], noise={"x": 0.2}, **options)


def tie(m):
    m.tie = pyo.Constraint(expr=m.at("gain") == 2 * m.at("upset"))


def test_a_fit_with_an_equality_has_the_errors_of_the_smaller_model():
    fit, slope = line(extend=tie), U + 0.5
    gain, error = slope @ X / (slope @ slope), 0.2 / np.linalg.norm(slope)
    assert fit.parameters.value.tolist() == pytest.approx([gain, gain / 2])
    assert fit.parameters.std_error.tolist() == pytest.approx([error, error / 2])
    assert fit.degrees_of_freedom == 3
    assert any("tie binds" in note for note in fit.notes)
    assert fit.profile(["gain"]).parameters.ci95_upper["gain"] == pytest.approx(gain + 1.96 * error, rel=1e-4)
    tie(m := line().to_pyomo())
    assert pyo.value(solved(m).at("gain")) == pytest.approx(gain)


@pytest.mark.parametrize(("most", "binds"), [(1.5, True), (5, False)])
def test_an_inequality_counts_only_where_it_binds(most, binds):
    fit = line(extend=lambda m: m.add_component("most", pyo.Constraint(expr=m.at("gain") <= most)))
    assert fit.parameters.remark["gain"] == ("on a bound" if binds else "")
    assert fit.parameters.std_error["upset"] == pytest.approx(
        0.1 * fit.error_factor if binds else 0.2 * math.sqrt(30 / 20)
    )


def test_a_cost_term_in_a_fit_is_ridge_regression():
    def ridge(m):
        m.cost.expr += 50 * m.at("upset") ** 2

    design = np.column_stack([U, np.ones(4)]) / 0.2
    expected = np.linalg.solve(design.T @ design + np.diag([0, 50]), design.T @ X / 0.2)
    fit = line(extend=ridge)
    assert fit.parameters.value.tolist() == pytest.approx(expected)
    assert fit.sum_of_squares == pytest.approx(np.sum((design @ expected - X / 0.2) ** 2))


def test_a_rule_may_bound_a_state_that_is_not_measured():
    data = pd.DataFrame({"time": [1, 2, 3], "A": np.exp([-1.0, -2, -3])})

    def seen(m):
        m.seen = pyo.Constraint(expr=m.at("B", m.runs[0], 3) == 0.3)

    fit = rk.fit(series_batch(), data, estimate=["k1", "k2"], noise={"A": 0.01}, extend=seen)
    k2 = brentq(lambda k: (math.exp(-3) - math.exp(-3 * k)) / (k - 1) - 0.3, 0.1, 0.9)
    assert fit.parameters.value.tolist() == pytest.approx([1, k2], rel=1e-3)


@pytest.mark.parametrize("change", ["fix", "setub"])
def test_a_rule_may_fix_or_bound_a_variable(change):
    mpc = rk.MPC(lag(), **ONE_STEP, extend=lambda m: getattr(m.at("u", 0), change)(0.3))
    assert mpc.step({"x": 0})["u"] == pytest.approx(0.3, rel=1e-5)
    fit = line(extend=lambda m: getattr(m.at("gain"), change)(1.5))
    assert fit.parameters.value.tolist() == pytest.approx([1.5, np.mean(X - 1.5 * U)], rel=1e-5)
