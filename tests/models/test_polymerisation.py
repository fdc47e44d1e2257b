import numpy as np
import pytest

import reactorkit as rk
from reactorkit.core.nlp.embedded import EmbeddedIpopt

# Of do-mpc 5.1.2 on its own statement of the problem, with the bounds kept at the end of the horizon too.
MOVES = [(28095.7278, 367.4675, 345.0726), (16876.8636, 351.3052, 373.15), (8465.6730, 347.1516, 373.15)]


def tree(model):
    return rk.MPC(
        model,
        sample_time=50 / 3600,
        horizon=20,
        points=2,
        cost=lambda q: -q["polymer"],
        terminal_cost=lambda q: -q["polymer"],
        cost_at="samples",
        move_penalty={"feed": 2e-7, "jacket_in": 0.004, "coolant_in": 0.002},
        robust=rk.ScenarioTree(rk.Scenarios.product({"heat": [665, 950, 1235], "k0": [4.9, 7, 9.1]})),
    )


def test_the_tree_makes_the_moves_of_do_mpc_without_ipopt(ipopt_solves):
    mpc = tree(model := rk.models.Polymerisation())
    state, move, iterations = rk.simulate(model, duration=1e-12).final, dict.fromkeys(model.inputs, 0.0), []
    for expected in MOVES:
        move = mpc.step({name: state[name] for name in model.states} | move)
        assert list(move.values()) == pytest.approx(expected, rel=1e-5)
        iterations.append(move.iterations)
        state = rk.simulate(model, duration=mpc.sample_time, inputs=move, initial=state).final
    assert not ipopt_solves
    assert max(iterations[1:]) < iterations[0]


@pytest.mark.slow
def test_a_whole_batch_needs_no_ipopt_although_its_feed_is_used_up_to_the_last_digit(monkeypatch):
    monkeypatch.setattr(EmbeddedIpopt, "solve", lambda *_: pytest.fail("IPOPT takes minutes on this bound."))
    model = rk.models.Polymerisation()
    run = rk.closed_loop(plant=model, controller=tree(model), duration=2)
    assert run.final["fed"] == pytest.approx(30000, rel=1e-8)
    assert run.final["polymer"] == pytest.approx(26.5 + 853 + 0.667 * 29700, rel=1e-3)


def test_mass_is_conserved_and_the_adiabatic_temperature_is_that_of_the_monomer_left():
    run = rk.simulate(rk.models.Polymerisation(), duration=0.5).to_frame(["mass", "fed", "T", "T_adiabatic", "monomer"])
    np.testing.assert_allclose(run.mass - run.fed, 10000 + 853 + 26.5 - 300, rtol=1e-7)
    np.testing.assert_allclose(run.T_adiabatic, run["T"] + 950 * run.monomer / (5 * run.mass), rtol=1e-6)
