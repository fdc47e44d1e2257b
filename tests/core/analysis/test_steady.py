import math

import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import block_with_time, double_integrator, lag, scalar_model, tank, tube
from pyomo import dae

import reactorkit as rk


def test_a_dae():
    assert dict(rk.steady_state(tank().with_values(inflow=3))) == pytest.approx({"level": 9, "outflow": 3, "inflow": 3})


def test_a_target_is_met_by_the_input_or_by_a_named_parameter():
    assert rk.steady_state(tube(), targets={"c_out": 0.5})["c_in"] == pytest.approx(0.5 * math.e**2, rel=1e-6)
    assert rk.steady_state(tube(), targets={"c@0.5": 0.5}, free=["k"])["k"] == pytest.approx(2 * math.log(2), rel=1e-6)


def test_the_guess_chooses_among_steady_states():
    model = scalar_model(lambda x: x - x**3, 0.9)
    assert [rk.steady_state(model, guess={"x": x})["x"] for x in (-0.9, 0.1, 0.9)] == pytest.approx(
        [-1, 0, 1], abs=1e-7
    )


def test_simulation_rescues_a_guess_from_which_newton_is_lost():
    model = scalar_model(lambda x: -(x**3) + 2 * x - 2, 0.9)  # its slope is zero between here and the root
    root = np.roots([-1, 0, 2, -2])
    assert rk.steady_state(model)["x"] == pytest.approx(root[np.isreal(root)].real[0])


def test_a_target_out_of_reach_names_the_place_and_the_bound():
    with pytest.raises(rk.SolveError, match=r"Infeasible_Problem_Detected.*\(off by.*a bound of c_in"):
        rk.steady_state(tube(), targets={"c_out": 5})


def test_a_state_that_never_settles_is_named():
    with pytest.raises(rk.SolveError, match=r"balance \(off by 1\)"):
        rk.steady_state(scalar_model(lambda x: 1, 0))


def test_too_few_free_names():
    with pytest.raises(rk.InputError, match="one thing in free= for each target"):
        rk.steady_state(lag(), targets={"x": 1}, free=[])


def test_the_external_profile(pounce):
    assert rk.steady_state(tube(), solver="external")["c_out"] == pytest.approx(math.exp(-2), rel=1e-6)


def test_linearisation_eliminates_the_algebraic_variable():
    linear = rk.linearize(rk.steady_state(tank()))  # outflow = sqrt(level), at level 4
    assert (linear.A.loc["level", "level"], linear.B.loc["level", "inflow"]) == pytest.approx((-0.25, 1))
    assert linear.C["level"].to_dict() == pytest.approx({"level": 1, "outflow": 0.25})
    assert linear.steady_gain()["inflow"].to_dict() == pytest.approx({"level": 4, "outflow": 1})


def test_the_gain_from_a_parameter_to_a_position():
    gain = rk.linearize(rk.steady_state(tube()), inputs=["k"], outputs=["c@0.5"]).steady_gain()
    assert gain.loc["c@0.5", "k"] == pytest.approx(-0.5 / math.e, rel=1e-6)


def test_an_integrator_has_no_steady_gain():
    with pytest.raises(rk.SolveError, match="integrates"):
        rk.linearize(rk.simulate(double_integrator(), duration=1).final).steady_gain()


def test_trace_amounts_with_slow_rates():
    model = scalar_model(lambda c: 1e-3 * (3e-6 - c) - 5e-4 * c, 1e-6)
    assert rk.steady_state(model)["x"] == pytest.approx(2e-6, rel=1e-6)


def test_the_answer_does_not_depend_on_earlier_calls():
    model = scalar_model(lambda x, k: k * (1 - x), 0, k=1.0)
    assert [rk.steady_state(model.with_values(k=k))["x"] for k in (1e5, 1e-4)] == pytest.approx([1, 1])


def test_a_closed_vessel_keeps_its_total():
    m = block_with_time()
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0)
    m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
    m.forth = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.b[t] - 3 * m.a[t])
    m.back = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == 3 * m.a[t] - m.b[t])
    assert dict(rk.steady_state(rk.Model(m))) == pytest.approx({"a": 0.25, "b": 0.75})


@pytest.mark.parametrize("function", [rk.steady_state, rk.linearize])
def test_a_bare_block_is_refused(function):
    with pytest.raises(rk.InputError, match="not a ConcreteModel"):
        function(block_with_time())
