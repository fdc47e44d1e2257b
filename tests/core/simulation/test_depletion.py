"""Species that run out under a root, a fractional power or a logarithm. Expected values are closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae

import reactorkit as rk


def batch(rate, size=1.0, bounds=(0, None), order=0.5):
    """A -> B at `k * u * rate(m, A / size)`."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3))
    m.A, m.B = pyo.Var(m.t, initialize=1, bounds=bounds), pyo.Var(m.t, initialize=1)
    m.u = pyo.Var(m.t, initialize=1, bounds=(0.2, 2))
    m.k, m.n = pyo.Param(initialize=1.0, mutable=True), pyo.Param(initialize=order, mutable=True)
    m.dA, m.dB = dae.DerivativeVar(m.A), dae.DerivativeVar(m.B)
    m.r = pyo.Expression(m.t, rule=lambda m, t: size * m.k * m.u[t] * rate(m, m.A[t] / size))
    m.of_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.r[t])
    m.of_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.r[t])
    m.A[0].fix(size)
    m.B[0].fix(0)
    return rk.Model(m, inputs=["u"])


def left(times, order=0.5, k=1.0):
    return np.clip(1 - (1 - order) * k * np.asarray(times), 0, None) ** (1 / (1 - order))


def power(m, A):
    return A**m.n


@pytest.mark.parametrize(("order", "size"), [(0.5, 1), (0.1, 1e-7), (0.3, 1e6), (0.8, 1)])
def test_a_simulation_goes_on_after_the_end_of_the_reaction(order, size):
    run = rk.simulate(batch(power, size, order=order), duration=8)
    assert run["A"].to_numpy() / size == pytest.approx(left(run.times, order), abs=1e-5)
    assert run.final["B"] == pytest.approx(size, rel=1e-6)
    assert np.isfinite(run["r"]).all()


def test_a_shrinking_core():
    model = batch(lambda m, A: (1 - (1 - A)) ** (2 / 3), bounds=None)
    run = rk.simulate(model, duration=5)
    assert run["A"].to_numpy() == pytest.approx(left(run.times, 2 / 3), abs=1e-6)


def test_a_logarithm_of_what_dies_out():
    run = rk.simulate(batch(lambda m, A: A * (1 - pyo.log(A))), duration=8)  # ln A = 1 - exp(t)
    assert run["A"].to_numpy() == pytest.approx(np.exp(1 - np.exp(run.times)), abs=1e-6)


def test_a_whole_exponent_takes_a_negative_base_as_it_is():
    model = batch(lambda m, A: (A - 2) ** m.n, bounds=None, order=2.0)  # A = 2 - 1 / (1 - t)
    assert rk.simulate(model, duration=0.5).final["A"] == pytest.approx(0, abs=1e-6)


def test_a_base_that_is_driven_below_zero_is_still_an_error():
    with pytest.raises(rk.SolveError, match="sqrt of -"):
        rk.simulate(batch(lambda m, A: pyo.sqrt(A) + 1, bounds=None), duration=3)


@pytest.mark.parametrize("guess", [0.4, 1.0])
def test_a_fit_finds_the_order_from_data_beyond_the_end(guess):
    times = np.linspace(0.2, 3, 15)
    data = pd.DataFrame({"time": times, "A": left(times, 0.5, 1.3)})
    fit = rk.fit(batch(power, order=guess), data, estimate=["k", "n"], noise={"A": 0.01})
    assert fit.parameters.value.tolist() == pytest.approx([1.3, 0.5], rel=2e-3)


def test_an_optimum_passes_through_depletion():
    """With u held, the integral of A is 2 / (3 u) once A has run out, so u = 1 is the best."""
    cost = lambda q: q["A"] + q["u"] * 2 / 9  # noqa: E731
    optimum = rk.optimize(batch(power), duration=3, intervals=1, cost=cost)
    assert (optimum.inputs.u.iloc[0], optimum.objective) == pytest.approx((1, 4 / 3), rel=1e-3)


def test_an_mpc_plans_through_depletion():
    model = batch(power)
    mpc = rk.MPC(model, sample_time=0.25, horizon=6, track={"B": 1.0}, move_penalty=1e-4)
    assert rk.closed_loop(plant=model, controller=mpc, duration=3).final["B"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
@pytest.mark.parametrize("bounds", [(0, None), None])
def test_an_estimator_follows_a_species_to_zero(kind, bounds):
    times, noise = np.linspace(0, 4, 21), np.random.default_rng(0).normal(0, 0.02, 21)
    estimator = kind(batch(power, bounds=bounds), measured={"A": 0.02}, process_noise={"A": 0.02})
    found = [estimator.step({"A": a}, time=t)["A"] for t, a in zip(times, left(times) + noise, strict=True)]
    assert found == pytest.approx(left(times), abs=0.03)


def test_a_tube_in_which_the_reactant_runs_out():
    m = pyo.ConcreteModel()
    m.t, m.z = dae.ContinuousSet(bounds=(0, 5)), dae.ContinuousSet(bounds=(0, 3))
    m.c = pyo.Var(m.t, m.z, initialize=1)
    m.dt, m.dz = dae.DerivativeVar(m.c, wrt=m.t), dae.DerivativeVar(m.c, wrt=m.z)
    m.balance = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.dt[t, z] == -m.dz[t, z] - pyo.sqrt(m.c[t, z]))
    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 1)
    model = rk.Model(m)
    for profile in rk.steady_state(model)["c"], rk.simulate(model, duration=5, initial={"c": 1}).final["c"]:
        assert profile.to_numpy() == pytest.approx(left(profile.index), abs=1e-3)
