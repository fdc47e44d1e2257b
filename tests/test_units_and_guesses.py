"""A model in any units from 1e-9 to 1e9, with every guess at 1, gives the same answers.

The reactor is a tank with 2 A -> B and a feed rate u. The reference is SciPy on the same equations in units near 1.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import reactorkit as rk

K, FEED = 0.8, 2.0
STEADY_A = (np.sqrt(1 + 8 * K * FEED) - 1) / (4 * K)  # at u = 1


def reference(u, times, start=(0.0, 0.0), k=K):
    def rates(_, c):
        return u * (FEED - c[0]) - 2 * k * c[0] ** 2, k * c[0] ** 2 - u * c[1]

    return solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-11, atol=1e-13).y


class Tank:
    """Each attribute is the number that stands for one unit of the reference."""

    def __init__(self, seed):
        self.A, self.B, self.t, self.u, self.r, self.k = 10 ** np.random.default_rng(seed).uniform(-9, 9, 6)
        m = pyo.ConcreteModel()
        m.t = dae.ContinuousSet(bounds=(0, 3 * self.t))
        m.A, m.B, m.u = (pyo.Var(m.t, initialize=1) for _ in range(3))
        m.r = pyo.Var(m.t, initialize=1, bounds=(0, None) if seed % 2 else None)  # a bound makes it a DAE
        m.k = pyo.Param(initialize=1.0, mutable=True, within=pyo.Reals if seed % 3 else pyo.NonNegativeReals)
        m.dA, m.dB = dae.DerivativeVar(m.A), dae.DerivativeVar(m.B)
        m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == self.r * m.k / self.k * (m.A[t] / self.A) ** 2)

        @m.Constraint(m.t)
        def of_A(m, t):
            return self.t * m.dA[t] == m.u[t] / self.u * (FEED * self.A - m.A[t]) - 2 * self.A / self.r * m.r[t]

        @m.Constraint(m.t)
        def of_B(m, t):
            return self.t * m.dB[t] == self.B / self.r * m.r[t] - m.u[t] / self.u * m.B[t]

        self.guessed = rk.Model(m, inputs=["u"])
        self.model = self.guessed.with_values(u=self.u, k=K * self.k)
        self.empty = {"A": 0.0, "B": 0.0}


@pytest.fixture(params=range(6))
def tank(request):
    return Tank(request.param)


def test_a_steady_state(tank):
    state = rk.steady_state(tank.model)
    assert [state["A"] / tank.A, state["B"] / tank.B] == pytest.approx([STEADY_A, K * STEADY_A**2], rel=1e-9)


def test_a_steady_state_with_a_target(tank):
    state = rk.steady_state(tank.guessed.with_values(k=K * tank.k), targets={"A": STEADY_A * tank.A})
    assert state["u"] / tank.u == pytest.approx(1, rel=1e-8)


def test_a_simulation(tank):
    run = rk.simulate(tank.model, duration=2 * tank.t, initial=tank.empty, points=4)
    expected = reference(1, np.linspace(0, 2, 5))
    assert np.array([run["A"] / tank.A, run["B"] / tank.B]) == pytest.approx(expected, rel=1e-5)


def test_a_fit_of_steady_runs(tank):
    flows = np.array([0.5, 1, 2, 4])
    outlet = flows * (np.sqrt(1 + 8 * K * FEED / flows) - 1) / (4 * K)
    fit = rk.fit(tank.guessed, pd.DataFrame({"u": flows * tank.u, "A": outlet * tank.A}), estimate=["k"])
    assert fit.model.values["k"] / tank.k == pytest.approx(K, rel=1e-5)


def test_a_fit_of_a_dynamic_run_and_its_standard_error(tank):
    times = np.linspace(0.25, 2, 8)
    table = pd.DataFrame({"time": times * tank.t, "B": reference(1, times)[1] * tank.B, "A(0)": 0.0, "B(0)": 0.0})
    table = pd.concat([table.iloc[:1].assign(time=0.0, B=np.nan), table])
    fit = rk.fit(tank.guessed.with_values(u=tank.u), table, estimate=["k"], noise={"B": 0.01 * tank.B})
    slopes = (reference(1, times, k=K + 1e-5)[1] - reference(1, times, k=K - 1e-5)[1]) / 2e-5
    estimate = fit.parameters.loc["k"]
    assert estimate.value / tank.k == pytest.approx(K, rel=1e-3)
    assert estimate.std_error / tank.k == pytest.approx(0.01 / np.linalg.norm(slopes), rel=1e-2)
    assert estimate.identifiable


def test_an_optimum(tank):
    best = minimize_scalar(lambda u: -reference(u, [2.0])[1, 0], bounds=(0.1, 10), options={"xatol": 1e-8})
    optimum = rk.optimize(tank.model, duration=2 * tank.t, intervals=1, maximize="B", initial=tank.empty)
    assert optimum.objective / tank.B == pytest.approx(-best.fun, rel=1e-5)
    assert optimum.inputs.u.iloc[0] / tank.u == pytest.approx(best.x, rel=1e-3)


def test_an_mpc_reaches_its_set_point(tank):
    tuning = {"sample_time": 0.2 * tank.t, "horizon": 4, "move_penalty": 1e-3 * tank.t * (tank.A / tank.u) ** 2}
    mpc = rk.MPC(tank.model, track={"A": tank.A}, **tuning)
    run = rk.closed_loop(plant=tank.model, controller=mpc, duration=3 * tank.t, points=2)
    assert [run.final["A"] / tank.A, run.final["u"] / tank.u] == pytest.approx([1, 2 * K], rel=1e-4)


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
def test_an_estimator_finds_the_unmeasured_state(tank, kind):
    times, options = np.linspace(0, 1, 9), {"horizon": 3} if kind is rk.MHE else {}
    truth = reference(1, times, start=(1.6, 0.3))
    first = {"initial": {"A": 1.4 * tank.A, "B": 0.3 * tank.B}, "process_noise": 0}
    first["initial_std"] = {"A": 0.2 * tank.A, "B": 0.001 * tank.B}
    estimator = kind(tank.model, measured={"B": 1e-3 * tank.B}, **first, **options)
    estimates = [estimator.step({"B": b * tank.B}, time=t * tank.t) for t, b in zip(times, truth[1], strict=True)]
    assert estimates[2]["A"] / tank.A == pytest.approx(truth[0, 2], abs=0.01)


def test_the_default_spread_of_an_estimator_follows_its_first_estimate(tank):
    ekf = rk.EKF(tank.model, measured={"B": tank.B}, initial={"A": tank.A, "B": tank.B})
    assert 1e-3 < ekf.step({}, time=0).std("A") / tank.A < 10  # a tenth, of a scale that is within a factor of 100
