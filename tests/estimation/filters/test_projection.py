"""Estimates at their bounds, filters that are lost, and collocation that is too coarse."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import reactorkit as rk


def pair(rates, bounds=(0, None)):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.a, m.b = (pyo.Var(m.t, initialize=1, bounds=bounds) for _ in range(2))
    m.u, m.da, m.db = pyo.Var(m.t, initialize=0, bounds=(-1, 1)), dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
    m.total = pyo.Expression(m.t, rule=lambda m, t: m.a[t] + m.b[t])
    m.of_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == rates(m.a[t], m.b[t])[0] + m.u[t])
    m.of_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == rates(m.a[t], m.b[t])[1])
    return rk.Model(m, inputs=["u"])


def dimerisation(a, b):
    return -0.32 * a**2, 0.16 * a**2


def test_what_is_correlated_with_a_state_on_its_bound_moves_too():
    """With a = 0, the most probable b weighs its guess of 4 against the reading of 2."""
    first = {"initial": {"a": 0.1, "b": 4}, "initial_std": {"a": 1, "b": 1}}
    estimate = rk.EKF(pair(dimerisation), measured={"total": 0.1}, **first).step({"total": 2}, time=0)
    assert (estimate["a"], estimate["b"]) == pytest.approx((0, (4 + 2 / 0.01) / (1 + 1 / 0.01)), abs=1e-9)


def test_a_filter_that_starts_against_a_bound_converges():
    """2 A -> B, seen through the pressure alone (Haseltine and Rawlings, 2005)."""
    times = np.arange(0, 20, 0.1)
    a = 3 / (1 + 0.96 * times)
    first = {
        "initial": {"a": 0.1, "b": 4.5},
        "initial_std": {"a": 6, "b": 6},
        "process_noise": {"a": 0.003, "b": 0.003},
    }
    ekf = rk.EKF(pair(dimerisation), measured={"total": 0.1}, **first)
    readings = a + 1 + (3 - a) / 2 + np.random.default_rng(0).normal(0, 0.1, len(times))
    last = [ekf.step({"total": reading}, time=time) for time, reading in zip(times, readings, strict=True)][-1]
    assert (last["a"], last["b"]) == pytest.approx((a[-1], 2.5 - a[-1] / 2), abs=0.05)


@pytest.mark.parametrize(("drift", "times_told"), [(0.0, 0), (0.5, 1)])
def test_a_filter_says_once_that_it_is_lost(drift, times_told):
    ekf = rk.EKF(pair(lambda a, b: (0 * a, 0 * b)), measured={"a": 0.05}, initial="declared", process_noise=1e-4)
    readings = 1 + drift * np.arange(60) / 10 + np.random.default_rng(0).normal(0, 0.05, 60)
    with warnings.catch_warnings(record=True, action="always") as told:
        messages = [ekf.step({"a": reading}, time=k / 10).message for k, reading in enumerate(readings)]
    assert sum("lost" in message for message in messages) == len(told) == times_told


@pytest.mark.parametrize(("elements", "times_told"), [(1, 1), (8, 0)])
@pytest.mark.parametrize("kind", ["MPC", "MHE"])
def test_collocation_that_cannot_follow_an_oscillation_is_named_once(kind, elements, times_told):
    model, start = pair(lambda a, b: (-7 * b, 7 * a), bounds=None), {"a": 1, "b": 0}
    loop = {"controller": rk.PID(input="u", track={"a": 0}, sample_time=1, gain=0)}
    if kind == "MPC":
        loop["controller"] = rk.MPC(model, sample_time=1, horizon=2, track={"a": 0}, elements=elements)
    else:
        loop["estimator"] = rk.MHE(model, measured={"a": 0.1}, horizon=2, elements=elements, initial=start)
    with warnings.catch_warnings(record=True, action="always") as told:
        rk.closed_loop(plant=model, duration=4, initial=start, **loop)
    assert [(w.category, "too coarse" in str(w.message)) for w in told] == [(rk.AccuracyWarning, True)] * times_told
