import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import double_integrator, scalar_model, tank

import reactorkit as rk
from reactorkit.core.analysis.nearby import nearby_steady_state
from reactorkit.core.results.state import changed_state, declared_state


def from_guess(model, **guess):
    return nearby_steady_state(changed_state(declared_state(model), guess))


def test_a_dae():
    found = from_guess(tank().with_values(inflow=3), outflow=2)
    assert dict(found) == pytest.approx({"level": 9, "outflow": 3, "inflow": 3})


@pytest.mark.parametrize("root", [-1, 0, 1])
def test_it_stays_on_the_branch_of_its_guess(root):
    assert from_guess(scalar_model(lambda x: x - x**3, 1.0), x=root + 0.2)["x"] == pytest.approx(root, abs=1e-12)


def test_it_agrees_with_ipopt_from_a_bed_of_unreacted_feed():
    model = rk.models.TrickleBed(grid=(4, 3))
    np.testing.assert_allclose(from_guess(model).x, rk.steady_state(model).x, rtol=1e-6, atol=1e-7)


def test_steps_that_grow_are_given_up():
    assert from_guess(scalar_model(lambda x: -pyo.atan(x), 1.0), x=1.5) is None


def test_a_root_beyond_a_bound_is_not_taken():
    model = tank()
    start = declared_state(model)
    assert nearby_steady_state(start)["outflow"] == pytest.approx(2)
    assert nearby_steady_state(rk.State(model, start.x, start.z, -start.known)) is None


def test_one_of_a_family_is_not_taken():
    assert from_guess(double_integrator()) is None


def test_an_equation_that_cannot_be_evaluated_is_left_to_the_solver():
    assert from_guess(scalar_model(lambda x: 1 - pyo.log(x), 1.0), x=-1) is None
