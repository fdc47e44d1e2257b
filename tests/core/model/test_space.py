import math

import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import block_with_time, tube, tube_block
from pyomo import dae

import reactorkit as rk


def heat_equation(grid):
    m = block_with_time()
    m.x = dae.ContinuousSet(bounds=(0, 1))
    m.u, m.clock = pyo.Var(m.t, m.x), pyo.Var(m.t)
    m.u_t, m.u_x = dae.DerivativeVar(m.u, wrt=m.t), dae.DerivativeVar(m.u, wrt=m.x)
    m.u_xx, m.tick = dae.DerivativeVar(m.u, wrt=(m.x, m.x)), dae.DerivativeVar(m.clock)
    m.runs = pyo.Constraint(m.t, rule=lambda m, t: m.tick[t] == 1)
    m.conduction = pyo.Constraint(m.t, m.x, rule=lambda m, t, x: math.pi**2 * m.u_t[t, x] == m.u_xx[t, x])
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.u[t, 0] == 0)
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.u_x[t, 1] == -math.pi * pyo.exp(-m.clock[t]))
    m.start = pyo.Constraint(m.x, rule=lambda m, x: m.u[0, x] == math.sin(math.pi * x))
    m.clock[0].fix(0)
    return rk.Model(m, grid=grid)


def heat_error(grid):
    final = rk.simulate(heat_equation(grid), duration=2, tolerance=1e-10).final
    profile = final["u"]
    return np.abs(profile - math.exp(-2) * np.sin(math.pi * profile.index.to_numpy())).max()


def test_the_heat_equation_converges_to_its_closed_form():
    errors = [heat_error((elements, 3)) for elements in (4, 8, 16)]
    assert errors[-1] < 1e-4
    assert np.log2(errors[1] / errors[2]) > 2.8  # between the ends of the elements, a cubic has the order 4


@pytest.mark.parametrize("peclet", [1, 20])
def test_dispersion_matches_the_solution_of_wehner_and_wilhelm(peclet):
    a = math.sqrt(1 + 4 * 2 / peclet)
    rise, fall = ((1 + sign * a) ** 2 * math.exp(sign * a * peclet / 2) for sign in (1, -1))
    outlet = 4 * a * math.exp(peclet / 2) / (rise - fall)
    assert rk.steady_state(tube(1 / peclet, grid=(20, 4)))["c_out"] == pytest.approx(outlet, rel=1e-4)


@pytest.mark.parametrize(("points", "order"), [(1, 1), (2, 3), (3, 5), ((0.5 - 12**-0.5, 0.5 + 12**-0.5, 1), 4)])
def test_plug_flow_converges_with_the_theoretical_order(points, order):
    errors = [rk.steady_state(tube(grid=(n, points)), solver="tight")["c_out"] - math.exp(-2) for n in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_a_profile_is_read_between_its_nodes():
    state = rk.steady_state(tube())
    assert state["c@0.333"] == pytest.approx(math.exp(-0.666), rel=1e-5)
    assert state["c@0"] == 1
    for name, message in (("c@1.2", "from 0 to 1"), ("c@top", "from 0 to 1"), ("k@1", "k is not a profile")):
        with pytest.raises(rk.InputError, match=message):
            state[name]


def test_the_users_own_finite_differences_are_kept():
    m = tube_block()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=5, scheme="BACKWARD")
    assert rk.steady_state(rk.Model(m, inputs=["c_in"]))["c_out"] == pytest.approx((1 + 2 / 5) ** -5)


@pytest.mark.parametrize(
    ("dispersion", "grid", "message"),
    [(None, (10**6, 3), "from 1 to 1000"), (None, (4, (0.7, 0.2, 1)), "rise"), (0.1, (4, (0.5, 1)), "Radau points")],
)
def test_impossible_grids_are_refused(dispersion, grid, message):
    with pytest.raises(rk.InputError, match=message):
        tube(dispersion, grid=grid)
