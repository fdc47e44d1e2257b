"""Holds the interior-point method, with and without machine code, to the moves and the verdicts of IPOPT."""

import warnings
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import ode

import reactorkit as rk

SOLVED = "ok", "cold retry", "full solve"


def dosed_reactor(random):
    """In SI units, without scales: a fast equilibrium A = B beside a slow, exothermic B -> C."""

    def rates(q):
        fast, slow = 30 * (q["A"] - q["B"] / 2), 1e-3 * q["B"] * pyo.exp(-5000 * (1 / q["T"] - 1 / 330))
        washed = {name: q["F"] / 2 * q[name] for name in "ABC"}
        heat = (q["Tj"] - q["T"]) / 100 + slow / 100
        return 1000 * q["F"] - washed["A"] - fast, fast - slow - washed["B"], slow - washed["C"], heat

    model = ode(rates, {"A": 300, "B": 600, "C": 1000, "T": 330}, {}, {"F": 2e-3, "Tj": 330})
    limits = [rk.Limit("T", upper=random.uniform(333, 338)), rk.Limit("F", lower=1e-4, upper=1e-2)]
    costs = {"track": {"C": 1300}, "weights": 1e-4, "move_penalty": {"F": 1e5, "Tj": 1e-3}}
    return model, costs | {"sample_time": 60, "limits": limits, "max_move": {"F": 2e-3, "Tj": random.uniform(3, 10)}}


def van_de_vusse(random):
    limits = [rk.Limit("CA", upper=random.uniform(2, 3.5))]
    options = {"sample_time": 0.005, "track": {"CB": 1.1}, "move_penalty": 1e-6, "max_move": random.uniform(3, 15)}
    return rk.models.VanDeVusse(), options | {"limits": limits}


def worst_case_tree(random):
    model, options = van_de_vusse(random)
    return model, options | {"robust": rk.ScenarioTree(rk.Scenarios.product({"k1": [35, 45]}), objective="worst")}


def soft_limit_and_two_forks(random):
    tree = rk.ScenarioTree(rk.Scenarios.product({"beta": [0.9, 1.1]}), robust_horizon=2)
    limits = [rk.Limit("TR", upper=random.uniform(133, 138), penalty=10)]
    options = {"sample_time": 0.005, "track": {"Cb": 0.7}, "move_penalty": {"F": 1e-5, "Q": 1e-9}}
    return rk.models.JacketedCSTR(), options | {"limits": limits, "robust": tree}


def economic_batch(random):
    options = {"sample_time": 1 / 72, "cost": lambda q: -q["polymer"]}
    penalties = {"feed": 2e-7, "jacket_in": 0.004, "coolant_in": 0.002}
    limits = [rk.Limit("monomer", upper=random.uniform(900, 1100))]
    return rk.models.Polymerisation(), options | {"move_penalty": penalties, "limits": limits}


KINDS = [dosed_reactor, van_de_vusse, worst_case_tree, soft_limit_and_two_forks, economic_batch]


def disturbed(states, random, size):
    """Temperatures change by fewer per cent than amounts do."""
    shares = {name: 0.03 if value > 300 else 0.2 for name, value in states.items() if name[0] == "T"}
    return {name: x * (1 + size * shares.get(name, 1) * random.uniform(-1, 1)) for name, x in states.items()}


def reaches(controller):
    moves = controller.specification.max_move
    spans = [(s.name, s.upper - s.lower) for s in controller._horizon.input_symbols]
    return np.array([span if span < np.inf else moves[name] for name, span in spans])


def differential(kind, seed, steps, ipopt_solves, monkeypatch):
    """Counts the steps that had no solution, and those that the method solved without IPOPT."""
    random, counts = np.random.default_rng(seed), Counter()
    model, options = kind(random)
    reference, controllers = rk.MPC(model, horizon=5, points=2, solver="ipopt-only", **options), []
    for setting in "10":
        monkeypatch.setenv("REACTORKIT_FAST", setting)
        controllers.append(rk.MPC(model, horizon=5, points=2, **options))
    start = rk.simulate(model, duration=1e-9).final
    for step in range(steps):
        for controller in (reference, *controllers) if step % 10 == 0 else ():
            controller.reset()
        states = disturbed({name: start[name] for name in model.states}, random, random.choice([0.01, 0.1, 0.4, 0.9]))
        measurements = states | {name: model.values[name] for name in model.inputs}
        with warnings.catch_warnings(action="ignore"):
            expected = reference.step(measurements)
            del ipopt_solves[:]
            fast, base = (controller.step(measurements) for controller in controllers)
        assert (fast.outcome in SOLVED) == (base.outcome in SOLVED) == (expected.outcome in SOLVED), step
        if expected.outcome in SOLVED:
            moves = np.array([list(move.values()) for move in (expected, fast, base)]) / reaches(reference)
            assert np.abs(moves[1] - moves[0]).max() < 1e-3, step
            assert np.abs(moves[2] - moves[1]).max() < 1e-4, step
        counts["infeasible" if expected.outcome not in SOLVED else "by IPOPT" if ipopt_solves else "alone"] += 1
    return counts


@pytest.mark.parametrize(("seeds", "steps"), [([0], 20), pytest.param(range(1, 5), 40, marks=pytest.mark.slow)])
def test_random_states_and_limits_give_the_moves_and_the_verdicts_of_ipopt(seeds, steps, ipopt_solves, monkeypatch):
    runs = [differential(kind, seed, steps, ipopt_solves, monkeypatch) for kind in KINDS for seed in seeds]
    counts = sum(runs, Counter())
    assert counts["infeasible"] > 0.05 * counts.total()
    assert counts["alone"] > 9 * counts["by IPOPT"], counts


@pytest.mark.parametrize("steps", [25, pytest.param(250, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [dosed_reactor, van_de_vusse, soft_limit_and_two_forks])
def test_a_real_time_step_that_says_ok_is_within_a_hundredth_of_the_span(kind, steps):
    random, errors = np.random.default_rng(0), []
    model, options = kind(random)
    options |= {"horizon": 5, "points": 2}
    options["limits"] = [limit for limit in options["limits"] if limit.name not in ("T", "CA")]
    quick, exact = rk.MPC(model, real_time=True, **options), rk.MPC(model, solver="ipopt-only", **options)
    state, inputs = rk.simulate(model, duration=1e-9).final, {name: model.values[name] for name in model.inputs}
    for _ in range(steps):
        states = disturbed({name: state[name] for name in model.states}, random, random.choice([0.01, 0.05, 0.1]))
        with warnings.catch_warnings(action="ignore"):
            move, expected = quick.step(states | inputs), exact.step(states | inputs)
        quick.prepare()
        if move.outcome == expected.outcome == "ok":
            errors.append(np.abs(np.subtract([*move.values()], [*expected.values()]) / reaches(exact)).max())
        inputs, state = move, rk.simulate(model, duration=quick.sample_time, inputs=move, initial=state).final
    assert len(errors) > steps / 3
    assert 1e-5 < max(errors) < 0.01
