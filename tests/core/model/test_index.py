"""Models of a high index, with closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import block_with_time
from pyomo import dae
from scipy.integrate import solve_ivp

import reactorkit as rk
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.operations import FUNCTIONS, WITH_NUMPY
from reactorkit.core.symbolic.tape import LEAF, Tape


def fast_equilibrium(**start):
    """With B = K A, the sum follows (1 + K) A' = feed - K A."""
    m = block_with_time()
    m.A, m.B, m.rate, m.feed = (pyo.Var(m.t, initialize=1) for _ in range(4))
    m.K = pyo.Param(initialize=3, mutable=True)
    m.dA, m.dB = dae.DerivativeVar(m.A), dae.DerivativeVar(m.B)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.feed[t] - m.rate[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.rate[t] - m.B[t])
    m.equilibrium = pyo.Constraint(m.t, rule=lambda m, t: m.B[t] == m.K * m.A[t])
    for name, value in start.items():
        m.component(name)[0].fix(value)
    with pytest.warns(UserWarning, match="index|Left out") as said:
        model = rk.Model(m, inputs=["feed"])
    return model, " ".join(str(warning.message) for warning in said)


@pytest.mark.parametrize("start", [{"A": 2}, {"B": 6}, {"A": 2, "B": 6}])
def test_a_fast_equilibrium_starts_consistently(start):
    model, said = fast_equilibrium(**start)
    assert "equilibrium was differentiated" in said
    assert "Left out" not in said
    assert rk.simulate(model, duration=2).final["A"] == pytest.approx(1 / 3 + 5 / 3 * math.exp(-1.5), rel=1e-6)


def test_a_start_against_the_tie_is_named():
    assert "the initial value of" in fast_equilibrium(A=2, B=0)[1]


def test_what_was_taken_as_constant_cannot_step():
    model, _ = fast_equilibrium(A=2)
    assert rk.simulate(model, duration=2, inputs={"K": 1}).final["A"] == pytest.approx(1 + math.exp(-1), rel=1e-6)
    with pytest.raises(rk.InputError, match="K cannot change within a run"):
        rk.simulate(model, duration=2, inputs={"K": {1: 2}})


def test_a_prescribed_temperature_gives_the_duty():
    m = block_with_time()
    m.T, m.duty = pyo.Var(m.t, initialize=300), pyo.Var(m.t)
    m.n = pyo.Var(m.t, initialize=1)
    m.dT, m.dn = dae.DerivativeVar(m.T), dae.DerivativeVar(m.n)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: 5 * m.dT[t] == m.duty[t] + m.n[t])
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dn[t] == -m.n[t])
    m.programme = pyo.Constraint(m.t, rule=lambda m, t: m.T[t] == 300 + pyo.sin(t))
    m.n[0].fix(1)
    with pytest.warns(UserWarning, match="T algebraic"):
        run = rk.simulate(rk.Model(m), duration=2)
    assert run.final["duty"] == pytest.approx(5 * math.cos(2) - math.exp(-2), rel=1e-6)


def test_a_pendulum_has_index_three():
    m = block_with_time()
    for name, value in {"x": 0.3, "y": -0.95, "u": 0.1, "v": 0.03}.items():
        m.add_component(name, pyo.Var(m.t, initialize=value))
        m.add_component(f"d{name}", dae.DerivativeVar(m.component(name)))
    m.pull = pyo.Var(m.t, initialize=1)
    m.of_x = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.of_y = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.v[t])
    m.of_u = pyo.Constraint(m.t, rule=lambda m, t: m.du[t] == -m.pull[t] * m.x[t])
    m.of_v = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -m.pull[t] * m.y[t] - 1)
    m.rod = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 + m.y[t] ** 2 == 1)
    m.x[0].fix(math.sin(0.3)), m.u[0].fix(0)
    with pytest.warns(UserWarning, match="index"):
        run = rk.simulate(rk.Model(m), duration=4)
    angle = solve_ivp(lambda t, s: [s[1], -math.sin(s[0])], (0, 4), [0.3, 0], rtol=1e-10, atol=1e-12).y[0, -1]
    assert run.final["x"] == pytest.approx(math.sin(angle), rel=1e-5)


@pytest.mark.parametrize("operation", [*FUNCTIONS, "log10", "abs", "*", "/", "**"])
def test_each_derivative_agrees_with_a_difference(operation):
    algebra = Algebra(tape := Tape())
    x = tape.add(LEAF, "x")
    slot = algebra.apply(operation, *[x, algebra.apply("exp", x)][: 1 + (operation in ("*", "/", "**"))])
    at = 1.4 if operation == "acosh" else 0.4
    values, slope = tape.replay(
        [slot, algebra.derivative(slot, lambda _: algebra.one)], {"x": at + np.array([-1e-6, 0, 1e-6])}, WITH_NUMPY
    )
    assert slope[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-7)


def test_a_tie_refuses_an_addition_and_a_start_against_it():
    model, _ = fast_equilibrium(A=2)
    with pytest.raises(rk.InputError, match="ties A, B together"):
        rk.simulate(model, duration=2, inputs={"A(+)": {1: 1}})
    with pytest.raises(rk.InputError, match="B, which follows from A and so is 6"):
        rk.simulate(model, duration=2, initial={"B": 9})
    agreeing = rk.simulate(model, duration=2, initial={"A": 3, "B": 9})
    assert agreeing.final["A"] == pytest.approx(1 / 3 + 8 / 3 * math.exp(-1.5), rel=1e-6)
