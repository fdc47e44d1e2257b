from dataclasses import replace

import numpy as np
import pytest

import reactorkit as rk
from reactorkit.cases.adiabatic_recycle.loops import SCENARIOS, Loop, shared_model
from reactorkit.cases.adiabatic_recycle.reproduction import random_productions, steady_checks


def test_the_reference_thermodynamics_and_steady_states():
    assert [check for check in steady_checks("default") if not check.ok] == []


@pytest.mark.parametrize("seed", range(5))
def test_entropy_production_is_never_negative(seed):
    """At any mixture and any constants, on both sides of the equilibrium."""
    model, generator = shared_model((1, 1)), np.random.default_rng(seed)
    names = ["s_ref1", "s_ref2", "u_ref1", "u_ref2", "cv1", "cv2", "eps0"]
    model = model.with_values({name: model.values[name] * generator.uniform(0.8, 1.2) for name in names})
    productions = random_productions(model, 2000, seed)
    assert productions.min() >= 0
    assert np.count_nonzero(productions) == 2000


@pytest.mark.parametrize(("name", "costate"), [("C1", "zeta1"), ("C2", "zeta2"), ("U", "zeta3")])
def test_the_costates_are_the_derivatives_of_the_entropy(name, costate):
    state = rk.steady_state(shared_model((1, 1)))
    slopes = rk.linearize(state, outputs=["s@2.5"]).C
    assert slopes.loc["s@2.5", f"{name}@2.5"] == pytest.approx(state[f"{costate}@2.5"], rel=1e-9)


def test_the_entropy_balance_closes_but_for_what_upwinding_makes():
    start_up = replace(SCENARIOS["start-up"], duration=0.2)
    errors = {
        grid: Loop("dissipative-pi", start_up, grid)().figures["entropy_imbalance"]
        for grid in [(10, 3), (10, 1), (20, 1)]
    }
    assert abs(errors[10, 3]) < 1e-5
    assert errors[10, 1] > 0
    assert errors[10, 1] / errors[20, 1] == pytest.approx(2, rel=0.1)
