"""Forcing that comes and goes while a model is at rest."""

import math

import pyomo.environ as pyo
import pytest
from pyomo import dae

import reactorkit as rk


def collector(feed, ticks=lambda clock: 1):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.clock = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.dx, m.dclock = dae.DerivativeVar(m.x), dae.DerivativeVar(m.clock)
    m.ticks = pyo.Constraint(m.t, rule=lambda m, t: m.dclock[t] == ticks(m.clock[t]))
    m.fills = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == feed(m.clock[t]))
    m.x[0].fix(0)
    m.clock[0].fix(0)
    return rk.Model(m)


def window(value, first, last, steepness):
    return (pyo.tanh(steepness * (value - first)) - pyo.tanh(steepness * (value - last))) / 2


FEEDS = {
    "window": (lambda t: window(t, 20, 50, 50), 30),
    "narrow window": (lambda t: window(t, 37.71, 37.72, 1e4), 0.01),
    "logistic": (lambda t: 1 / (1 + pyo.exp(5 * (40 - t))) - 1 / (1 + pyo.exp(5 * (43 - t))), 3),
    "bell": (lambda t: pyo.exp(-(((t - 61.3) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
    "hat": (lambda t: (0.1 - abs(t - 53.3) + abs(0.1 - abs(t - 53.3))) / 2, 0.01),
    "pulses": (lambda t: (1 + pyo.tanh(1e5 * (pyo.sin(t / 4) - 0.999))) / 2, 32 * math.acos(0.999)),
}


@pytest.mark.parametrize("points", [1, 50])
@pytest.mark.parametrize("name", FEEDS)
def test_all_of_the_feed_arrives(name, points):
    feed, total = FEEDS[name]
    assert rk.simulate(collector(feed), duration=100, points=points).final["x"] == pytest.approx(total, rel=1e-4)


def test_a_window_in_a_state_that_is_no_clock():
    model = collector(lambda level: window(level, 0.5, 0.501, 1e5), ticks=lambda level: 1 - level)
    assert rk.simulate(model, duration=5, points=1).final["x"] == pytest.approx(math.log(0.5 / 0.499), rel=1e-4)
