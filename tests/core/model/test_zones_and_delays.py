import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import block_with_time, lag_block, tube_block
from pyomo import dae

import reactorkit as rk


def wall(layout, conductivity):
    """A unit flux enters the first cell, and the last cell loses its own temperature."""
    m = block_with_time()
    zones = rk.Zones(m, "z", layout)
    m.T = pyo.Var(m.t, m.z, initialize=lambda m, t, z: z)
    m.dT, m.flux = dae.DerivativeVar(m.T, wrt=m.t), pyo.Param(initialize=1.0, mutable=True)
    m.heat = pyo.Expression(m.t, rule=lambda m, t: rk.integral(m.z, lambda z: m.T[t, z]))

    @m.Constraint(m.t, m.z)
    def balance(m, t, z):
        outside = m.flux * (int(z == m.z.first()) - int(z == m.z.last()) * m.T[t, z]) / zones.width(z)
        return m.dT[t, z] == zones.diffusion(lambda cell: m.T[t, cell], z, conductivity) + outside

    return rk.Model(m)


def test_the_flux_is_continuous_through_a_composite_wall():
    state = rk.steady_state(wall({"brick": (1.0, 5), "wool": (0.3, 3)}, {"brick": 2.0, "wool": 0.1}))
    z = state["T"].index.to_numpy()
    resistance = np.where(z < 1, (1 - z) / 2 + 0.25 / 0.1, (1.25 - z) / 0.1)
    assert state["T"].to_numpy() == pytest.approx(1 + resistance)


def test_a_zone_may_insulate():
    model = wall({"a": (1.0, 4), "b": (2.0, 2)}, {"a": 1.0, "b": 0}).with_values(flux=0)
    assert rk.simulate(model, duration=20, initial="declared").final["T"].tolist() == pytest.approx(
        [0.5] * 4 + [1.5, 2.5]
    )


def test_nothing_diffuses_across_a_gap_and_the_integral_is_conserved():
    model = wall({"a": (1.0, 4), "gap": None, "b": (2.0, 3)}, 1.0).with_values(flux=0)
    run = rk.simulate(model, duration=20, initial="declared")
    assert run.final["T"].tolist() == pytest.approx([0.5] * 4 + [2.0] * 3, abs=1e-6)
    assert run["heat"].to_numpy() == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: rk.Zones(m, "z", {"a": 1.0}), r"must be \(length, cells\)"),
        (lambda m: rk.Zones(m, "z", {"a": (0, 3)}), "length of a must be above zero"),
        (lambda m: rk.Zones(m, "z", {"a": (1, 1)}), "at least two cells"),
        (lambda m: rk.Zones(m, "z", {"a": (1, 2)}).cells("b"), "Unknown zone"),
        (lambda m: rk.Zones(m, "z", {"a": (1, 2), "b": (2, 2)}).mirror(0.25), "No cell mirrors"),
        (lambda m: rk.Zones(m, "z", {"a": (1, 2)}).diffusion(abs, 0.25, {"b": 1}), "no coefficient for the zone a"),
        (lambda m: rk.integral(m.t, abs), "Discretise it before"),
        (lambda m: rk.add_delay(m, "line", m.t, signal=lambda m, t: 1, delay=0), "delay must be above zero"),
        (lambda m: rk.add_delay(m, "line", m.t, signal=3, delay=1), "signal must be a rule"),
        (lambda m: rk.add_delay(m, "line", m.t, signal=lambda t: 1, delay=1), "rule of the block and the time"),
        (lambda m: rk.add_delay(m, "line", m.t, signal=lambda m, t: 1, delay="lag"), "a Param such as"),
        (lambda m: delayed_lag(lambda m: m.lag).with_values(lag=-1), "not physical"),
        (lambda m: rk.Zones(m, "z", {"a": (1, 2)}).zone(0.3), "centre of no cell"),
    ],
)
def test_mistakes_are_named(use, message):
    with pytest.raises(rk.InputError, match=message):
        use(block_with_time())


@pytest.mark.parametrize(
    ("scheme", "options", "error"),
    [("collocation", {"nfe": 4, "ncp": 3}, 1e-5), ("finite_difference", {"nfe": 200}, 3e-3)],
)
def test_an_integral_has_the_accuracy_of_its_scheme(scheme, options, error):
    m = tube_block()
    pyo.TransformationFactory(f"dae.{scheme}").apply_to(m, wrt=m.z, **options)
    m.held = pyo.Expression(m.t, rule=lambda m, t: rk.integral(m.z, lambda z: m.c[t, z]))
    assert rk.steady_state(rk.Model(m, inputs=["c_in"]))["held"] == pytest.approx((1 - math.exp(-2)) / 2, abs=error)


def delayed_lag(delay):
    m = lag_block()
    m.lag = pyo.Param(initialize=1.5, mutable=True)
    m.lags = pyo.Param(m.t, default=1.5, mutable=True)
    rk.add_delay(m, "line", m.t, signal=lambda m, t: m.x[t], delay=delay(m))
    return rk.Model(m, inputs=["u"], outputs=["line_out"], noise={"line_out": 0.01})


def delayed_response(times, delay):
    return 2 * (1 - np.exp(-np.maximum(times - delay, 0)))


@pytest.mark.parametrize(
    "delay",
    [lambda m: 1.5, lambda m: m.lag, lambda m: m.lags, lambda m: m.lag / 2 + 0.75, lambda m: lambda m, t: 1.5 / m.u[t]],
)
def test_a_signal_arrives_after_the_delay(delay):
    model = delayed_lag(delay).with_values(u=1)
    run = rk.simulate(model, duration=5, initial={"x": 0, "line": 0}, points=5)
    assert run["line_out"].to_numpy() == pytest.approx(delayed_response(run.times, 1.5), abs=2e-3)


def test_a_delay_can_be_fitted():
    times = np.arange(0, 6, 0.5)
    data = pd.DataFrame({"time": times, "u": (times >= 0.5) * 1.0, "line_out": delayed_response(times, 0.5 + 1.25)})
    fit = rk.fit(delayed_lag(lambda m: m.lag), data, estimate=["lag"])
    assert fit.model.values["lag"] == pytest.approx(1.25, abs=0.005)
