"""Second derivatives in space, against the closed form of Wehner and Wilhelm (1956) for Danckwerts's conditions."""

import math
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import reactorkit as rk


def tube(peclet, damkoehler, *, skips_ends=False):
    m = pyo.ConcreteModel()
    m.t, m.z = dae.ContinuousSet(bounds=(0, 1)), dae.ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z, initialize=1)
    m.dt, m.dz, m.dzz = (dae.DerivativeVar(m.c, wrt=sets) for sets in (m.t, m.z, (m.z, m.z)))

    @m.Constraint(m.t, m.z)
    def balance(m, t, z):
        if skips_ends and z in (0, 1):
            return pyo.Constraint.Skip
        return m.dt[t, z] == m.dzz[t, z] / peclet - m.dz[t, z] - damkoehler * m.c[t, z]

    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] - m.dz[t, 0] / peclet == 1)
    m.outlet = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t, 1] == 0)
    return m


def outlet(peclet, damkoehler):
    a = math.sqrt(1 + 4 * damkoehler / peclet)
    return 4 * a * math.exp(peclet * (1 - a) / 2) / ((1 + a) ** 2 - (1 - a) ** 2 * math.exp(-a * peclet))


@pytest.mark.filterwarnings("ignore::reactorkit.errors.AccuracyWarning")
@pytest.mark.parametrize("skips_ends", [False, True])
@pytest.mark.parametrize("points", [2, 3])
def test_the_outlet_converges_at_the_order_of_radau_collocation(points, skips_ends):
    models = [rk.Model(tube(5, 2, skips_ends=skips_ends), grid=(elements, points)) for elements in (6, 12)]
    coarse, fine = (abs(rk.steady_state(model)["c@1"] - outlet(5, 2)) for model in models)
    assert math.log2(coarse / fine) == pytest.approx(2 * points - 1, abs=0.25)


@pytest.mark.parametrize("skips_ends", [False, True])
@pytest.mark.parametrize("peclet", [0.1, 30, 1e3, 1e6])
def test_the_default_grid_serves_any_peclet_number(peclet, skips_ends):
    state = rk.steady_state(rk.Model(tube(peclet, 5, skips_ends=skips_ends)))
    assert state["c@1"] == pytest.approx(outlet(peclet, 5), rel=5e-4)


def test_the_last_point_starts_like_its_neighbour_if_it_has_no_initial_condition():
    m = tube(1, 0, skips_ends=True)
    m.start = pyo.Constraint(m.z, rule=lambda m, z: pyo.Constraint.Skip if z in (0, 1) else m.c[0, z] == 1)
    assert rk.simulate(rk.Model(m), duration=1)["c"].to_numpy() == pytest.approx(1)


def test_a_fixed_value_beside_an_equation_for_the_flux_stays_a_fixed_value():
    m = tube(1, 0)
    m.outlet.deactivate()
    m.flux = pyo.Var(m.t)
    m.held = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 1] == 0)
    m.leaves = pyo.Constraint(m.t, rule=lambda m, t: m.flux[t] == -m.dz[t, 1])
    assert rk.steady_state(rk.Model(m))["flux"] == pytest.approx(1, rel=1e-3)  # all that enters


def test_a_coarse_grid_gives_a_warning_and_a_fine_one_none():
    with pytest.warns(rk.AccuracyWarning, match="grid in space is too coarse.*c@1"):
        coarse = rk.steady_state(rk.Model(tube(100, 6), grid=(2, 2)))["c@1"]
    with warnings.catch_warnings(action="error"):
        fine = rk.steady_state(rk.Model(tube(100, 6)))["c@1"]
    assert abs(fine / outlet(100, 6) - 1) < 0.004 < abs(coarse / outlet(100, 6) - 1)


def test_a_front_that_the_grid_smears_gives_a_warning():
    with pytest.warns(rk.AccuracyWarning, match="grid in space"):
        rk.simulate(rk.Model(tube(1e4, 0)), duration=2, initial={"c": 0})
    with warnings.catch_warnings(action="error"):
        run = rk.simulate(rk.Model(tube(10, 0)), duration=6, initial={"c": 0})
    assert np.trapezoid(1 - run["c@1"], run.times) == pytest.approx(1, rel=1e-3)  # the mean residence time


@pytest.mark.parametrize("scheme", ["BACKWARD", "CENTRAL", "FORWARD"])
def test_finite_differences_that_lack_a_derivative_at_a_boundary_are_named(scheme):
    m = tube(10, 1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=10, scheme=scheme)
    with pytest.raises(rk.InputError, match=f"{scheme} Difference.*no value at z = .*grid=") as error:
        rk.Model(m)
    assert "index" not in str(error.value)


def test_forward_differences_in_plug_flow_are_not_blamed_on_the_index():
    m = tube(1, 1)
    for name in "balance", "inlet", "outlet", "dzz":
        m.del_component(name)
    m.balance = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.dt[t, z] == -m.dz[t, z])
    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=10, scheme="FORWARD")
    with pytest.raises(rk.InputError, match="dz has no value at z = 1, so balance@1 cannot hold"):
        rk.Model(m)
