"""Blocks whose rules use the time. The truth is a quadrature of x' = f(t) - x."""

import math
from itertools import pairwise
from math import sin

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.integrate import quad

import reactorkit as rk


def forced_block(forcing=None, span=(0, 10), start=0.0):
    """x' = u + forcing(m, t) - k x"""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=span)
    m.x, m.u = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, initialize=0, bounds=(-9, 9))
    m.k = pyo.Param(initialize=1.0, mutable=True, within=pyo.PositiveReals)
    m.dx = dae.DerivativeVar(m.x)
    m.x[span[0]].fix(start)
    return with_balance(m, forcing) if forcing else m


def with_balance(m, forcing):
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + forcing(m, t) - m.k * m.x[t])
    return m


def forced(function, **options):
    return rk.Model(forced_block(lambda m, t: function(t), **options), inputs=["u"])


def response(function, end, breaks=(), k=1.0, begins=0.0):
    edges = [begins, *(b for b in breaks if begins < b < end), end]
    parts = pairwise(edges)
    return sum(quad(lambda s: float(function(s)) * math.exp(k * (s - end)), a, b, epsabs=1e-13)[0] for a, b in parts)


def window(t):
    return 3.0 if 2 <= t < 5 else 0.0


def wave(t):
    return pyo.sin(t) + window(t)


FORCINGS = {
    "exp": (lambda t: pyo.exp(-0.1 * t), ()),
    "math": (lambda t: 2 * math.sin(t) + math.exp(-t / 3), ()),
    "imported": (lambda t: sin(2 * t), ()),
    "numpy": (lambda t: np.float64(2) * np.cos(t) + np.exp(-t), ()),
    "polynomial": (lambda t: np.polyval([0.1, -0.5, 1], t), ()),
    "periodic table": (lambda t: np.interp(t, [1, 3], [0, 2], period=4), (1, 3, 4, 5, 7, 8, 9)),
    "Expr_if of numbers": (
        lambda t: pyo.value(pyo.Expr_if(t > 7, 1, 0)) if type(t) is float else pyo.Expr_if(t > 7, 1, 0),
        (7,),
    ),
    "window": (window, (2, 5)),
    "narrow": (lambda t: 10.0 if 0.7 < t < 0.8 else 0, (0.7, 0.8)),
    "needle": (lambda t: 1e6 * (abs(t - 5.5) < 5e-7), (5.5 - 5e-7, 5.5 + 5e-7)),
    "parabola": (lambda t: 1e5 if (t - 5.5) ** 2 < 1e-10 else 0, (5.5 - 1e-5, 5.5 + 1e-5)),
    "kinks": (lambda t: min(t / 2, 1) + max(0, t - 4), (2, 4)),
    "interp": (lambda t: np.interp(t, [1, 2, 4], [0, 5, 1]), (1, 2, 4)),
    "log": (lambda t: pyo.log(t - 1) + (t - 2) ** 1.5 if t > 2 else 0, (2,)),
    "periodic": (lambda t: 1.0 if t % 2 < 0.5 else 0, (0.5, 2, 2.5, 4, 4.5)),
    "list": (lambda t: [1, 4, 2, 0, 1, 1][int(t // 2)], (2, 4)),
    "sign": (lambda t: 1.0 if math.sin(t) > 0 else -1, (math.pi,)),
    "pulse": (lambda t: 100 * pyo.exp(-(((t - 5.2) / 0.01) ** 2)), (5.1, 5.2, 5.3)),
    "Expr_if": (lambda t: pyo.value(pyo.Expr_if(t < 3, 1, 2)), (3,)),
}


@pytest.mark.parametrize("name", FORCINGS)
def test_a_rule_of_the_time_is_simulated(name):
    function, breaks = FORCINGS[name]
    assert rk.simulate(forced(function), duration=6).final["x"] == pytest.approx(
        response(function, 6, breaks), rel=2e-5
    )
    assert sin is math.sin


def as_param(**options):
    def add(m):
        m.f = pyo.Param(m.t, **{key: lambda m, t: wave(t) for key in options.pop("keys")}, **options)

    return add


@pytest.mark.parametrize(
    "add",
    [
        as_param(keys=["initialize"]),
        as_param(keys=["initialize", "default"]),
        as_param(keys=["default"], mutable=True),
        as_param(keys=["initialize"], mutable=True),
        lambda m: m.add_component("f", pyo.Expression(m.t, rule=lambda m, t: m.k * wave(t))),
    ],
)
def test_a_param_or_an_expression_may_vary(add):
    add(m := forced_block())
    run = rk.simulate(rk.Model(with_balance(m, lambda m, t: m.f[t]), inputs=["u"]), duration=6)
    assert run.final["x"] == pytest.approx(response(wave, 6, (2, 5)), rel=1e-6)


def test_values_at_the_points_of_a_discretisation_are_its_polynomials():
    m = forced_block()
    m.f = pyo.Var(m.t)
    pyo.TransformationFactory("dae.collocation").apply_to(with_balance(m, lambda m, t: m.f[t]), nfe=5, ncp=3)

    def function(t):
        return t**2 if t <= 4 else 1.0

    for t in m.t:
        m.f[t].fix(function(t))
    run = rk.simulate(rk.Model(m, inputs=["u"]), duration=6)
    assert run.final["x"] == pytest.approx(response(function, 6, [4]), rel=1e-6)


def test_a_table_of_values_is_held_aloud():
    m = forced_block()
    m.t.update([2, 5])
    m.f = pyo.Param(m.t, initialize={0: 0, 2: 3, 5: 0, 10: 0})
    for t in 2, 5:
        m.x[t], m.u[t] = 0, 0
        m.dx[t] = 0
    with pytest.warns(UserWarning, match="held until then"):
        model = rk.Model(with_balance(m, lambda m, t: m.f[t]), inputs=["u"])
    assert rk.simulate(model, duration=6).final["x"] == pytest.approx(response(window, 6, (2, 5)), rel=1e-6)


def in_a_block(m):
    m.part = pyo.Block(m.t, rule=lambda b, t: b.add_component("f", pyo.Param(initialize=float(7 < t < 8))))
    return lambda m, t: m.part[t].f


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (lambda m: lambda m, t: float(7 < float(t) < 8), "cannot be traced"),
        (lambda m: lambda m, t: math.erf(t), "cannot be traced"),
        (lambda m: lambda m, t: 5 if t == 7 else 0, "at t = 7 alone"),
        (lambda m: lambda m, t: float(t % 0.001 < 0.0005), "changes more than"),
        (in_a_block, "Block part changes at t = 7"),
    ],
)
def test_what_cannot_be_traced_is_refused(forcing, message):
    m = forced_block()
    with pytest.raises(rk.InputError, match=message):
        rk.Model(with_balance(m, forcing(m)), inputs=["u"])


def test_endless_breakpoints_have_a_stated_end():
    with pytest.raises(rk.InputError, match="traced only up to t = 20"):
        rk.simulate(forced(FORCINGS["periodic"][0]), duration=25)


def test_a_steady_state_is_taken_at_a_time_and_a_run_goes_on_from_its_own():
    model = forced(wave)
    assert rk.steady_state(model)["x"] == pytest.approx(0, abs=1e-12)
    assert rk.steady_state(model, time=3)["x"] == pytest.approx(3 + math.sin(3))
    later = rk.simulate(model, duration=3, initial=rk.simulate(model, duration=3).final)
    assert (later.times[0], later.final["x"]) == pytest.approx((3, response(wave, 6, (2, 5))), rel=1e-6)


def test_a_fit_and_its_saved_copy(tmp_path):
    times = np.linspace(0.6, 6.6, 11)
    data = pd.DataFrame({"time": times, "x": [response(wave, t, (2, 5), k=0.4) for t in times]})
    rk.fit(forced(wave), data, estimate=["k"], noise={"x": 1e-3}).save(tmp_path / "fit.json")
    fit = rk.load(tmp_path / "fit.json")
    assert fit.model.values["k"] == pytest.approx(0.4, rel=1e-5)
    assert fit.trajectory("run 1").final["x"] == pytest.approx(data.x.iloc[-1], rel=1e-5)


def test_a_formula_of_the_time_alone_is_fitted():
    m = pyo.ConcreteModel()
    m.t, m.k = dae.ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=1.0, mutable=True)
    m.y = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(-m.k * t))
    data = pd.DataFrame({"time": [1, 2, 3], "y": np.exp(-0.3 * np.arange(1, 4))})
    assert rk.fit(rk.Model(m), data, estimate=["k"]).model.values["k"] == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"real_time": True}, {"robust": rk.ScenarioTree([{"k": 1.0}, {"k": 1.0}])}])
@pytest.mark.parametrize("sample_time", [0.5, 0.7])
def test_an_mpc_foresees_the_forcing(sample_time, options):
    model = forced(wave)
    tuning = {"track": {"x": 1}, "weights": 0, "terminal_weights": 1, "elements": 2}
    mpc = rk.MPC(model, sample_time=sample_time, horizon=1, **tuning, **options)
    assert rk.closed_loop(plant=model, controller=mpc, duration=7).at_samples["x"].tolist() == pytest.approx(
        [1] * round(7 / sample_time), abs=1e-5
    )
    # Off its grid of samples, the window opens within this one.
    mpc.reset()
    free = response(wave, 1.9 + sample_time, [2], begins=1.9)
    assert mpc.step({"x": 0}, 1.9)["u"] == pytest.approx((1 - free) / (1 - math.exp(-sample_time)), abs=1e-4)


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
def test_an_estimator_knows_the_forcing(kind):
    estimator = kind(forced(wave), measured={"x": 0.01}, estimate=["k"], initial_std={"k": 0.5}, process_noise=0)
    for time in np.arange(0, 7, 0.3):
        estimate = estimator.step({"x": response(wave, time, (2, 5), k=0.8)}, time)
    assert (estimate["k"], estimate["time"]) == pytest.approx((0.8, time), abs=1e-3)


@pytest.mark.parametrize("law", [rk.GMC, rk.LinearizedMPC])
def test_other_laws_read_the_time(law):
    model = forced(lambda t: 0.2 * t)
    tuning = {"gain": 20, "integral_gain": 0} if law is rk.GMC else {"horizon": 3}
    run = rk.closed_loop(plant=model, controller=law(model, sample_time=0.05, track={"x": 0}, **tuning), duration=3)
    assert run.final["u"] == pytest.approx(-0.6, abs=0.02)
    assert run.final["x"] == pytest.approx(0, abs=1e-3)


def test_costs_and_limits_read_the_time():
    model = forced(lambda t: 0)
    best = rk.optimize(model, duration=1, intervals=4, cost=lambda q: (q["u"] - q["time"]) ** 2)
    assert best.inputs["u"].tolist() == pytest.approx([0.125, 0.375, 0.625, 0.875], abs=1e-6)
    cap = rk.Limit(lambda q: q["u"] - q["time"], upper=1, name="cap")
    mpc = rk.MPC(model, sample_time=0.5, horizon=2, track={"x": 20}, limits=[cap])
    run = rk.closed_loop(plant=model, controller=mpc, duration=2)
    assert run.at_samples["u"].tolist() == pytest.approx([1, 1.5, 2, 2.5], abs=1e-6)
    assert run.metrics["worst_violation"]["cap"] < 1e-6


@pytest.mark.parametrize("as_bound", [True, False])
def test_a_bound_or_an_inequality_may_vary(as_bound):
    def most(t):
        return 1 if 1 <= t < 2 else 3

    m = forced_block()
    m.v = pyo.Var(m.t, initialize=0, bounds=(lambda m, t: (0, most(t))) if as_bound else (0, 3))
    if not as_bound:
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 1 if 1 <= t < 2 else pyo.Constraint.Skip)
    model = rk.Model(with_balance(m, lambda m, t: m.v[t]), inputs=["v"], disturbances=["u"])
    assert rk.optimize(model, duration=3, intervals=3, maximize="x").inputs["v"].tolist() == pytest.approx([3, 1, 3])
    run = rk.closed_loop(plant=model, controller=rk.MPC(model, sample_time=1, horizon=2, track={"x": 9}), duration=3)
    assert run.at_samples["v"].tolist() == pytest.approx([3, 1, 3])


@pytest.mark.parametrize("options", [{}, {"lengths": "free"}])
@pytest.mark.parametrize("guess", [1, 9])
def test_the_shortest_time_passes_a_breakpoint(guess, options):
    """With u = 9 and the window open, x = 12 - (12 - x(2)) exp(2 - t)."""
    goal = rk.Limit("x", lower=11, at="end")
    best = rk.optimize(
        forced(window), duration=(0, 10), intervals=3, minimize="time", limits=[goal], guess={"time": guess}, **options
    )
    assert best.duration == pytest.approx(2 + math.log(3 + 9 * math.exp(-2)), rel=1e-5)


def test_a_reoptimizer_follows_the_time():
    model = forced(wave)
    best = rk.optimize(model, duration=6, intervals=4, cost=lambda q: (q["x"] - 1) ** 2)
    run = rk.closed_loop(plant=model, controller=rk.Reoptimizer(best), duration=6)
    assert run.at_samples["u"].tolist() == pytest.approx(best.inputs["u"].tolist(), abs=1e-4)
    assert best.error < 1e-6
