import pytest

import reactorkit as rk
from reactorkit.cases.reverse_flow.cycles import least_power
from reactorkit.cases.reverse_flow.loops import preheated, shared_model


def test_a_cycle_against_the_reference_and_the_overall_heat_balance():
    cycle = rk.cyclic_steady_state(shared_model(30))
    state = cycle.state
    assert (state["Cout"], cycle.time_constant) == (pytest.approx(1.068e-4, rel=0.05), pytest.approx(1950, rel=0.05))
    released = 4.37e6 * 100 / 3600 * (2e-3 - state["Cout"])
    assert 520 + released == pytest.approx(100 / 3600 * 1.204 * 1007 * (state["Tout"] - 293.15), abs=0.01)


def test_the_cycle_at_the_limit_of_the_medium_feed_is_found_though_unstable():
    cycle = least_power(shared_model(30), 5e-3)
    assert (cycle.state["P"], cycle.stable) == (pytest.approx(43.3, abs=5), False)


def test_a_cold_bed_stays_cold():
    cold = rk.cyclic_steady_state(shared_model(30).with_values(P=0), guess={"Ts": 293.15})
    assert (cold.state["Cout"], cold.stable) == (pytest.approx(2e-3, rel=0.001), True)


def test_preheating():
    assert preheated(shared_model())["Thot"] == pytest.approx(589.7, abs=2)


@pytest.mark.parametrize(("options", "message"), [({"cells": 20}, "multiple of 3"), ({"scheme": "upwnd"}, "'upwind'")])
def test_a_wrong_grid_is_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.models.ReverseFlowReactor(**options)
