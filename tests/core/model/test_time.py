"""Blocks whose time does not start at 0, and blocks without time or without states."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae

import reactorkit as rk

ORIGINS = pytest.mark.parametrize("origin", [5.0, -3.0, 1990.0])


def decay(origin, **options):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(origin, origin + 4))
    m.A, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0, bounds=(0, 2))
    m.k, m.dA = pyo.Param(initialize=0.5, mutable=True), dae.DerivativeVar(m.A)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.u[t] - m.k * m.A[t])
    m.A[origin].fix(1)
    return rk.Model(m, inputs=["u"], **options)


@ORIGINS
def test_a_simulation_and_its_schedules_count_time_as_the_block_does(origin, tmp_path):
    rk.simulate(decay(origin), duration=3, inputs={"u": {origin + 2: 1}, "k": 1}).save(tmp_path / "run.json")
    run = rk.load(tmp_path / "run.json")
    assert (run.times[0], run.times[-1], run.model.time_origin) == (origin, origin + 3, origin)
    assert run.final["A"] == pytest.approx(np.exp(-3) + 1 - np.exp(-1))


def test_a_schedule_that_counts_from_zero_gives_a_warning():
    with pytest.warns(UserWarning, match="u has steps before the start at t = 5"):
        rk.simulate(decay(5), duration=3, inputs={"u": {0: 0, 2: 1}})


@ORIGINS
def test_jumps_count_from_the_start(origin):
    run = rk.simulate(decay(origin, jump=rk.Jump(every=0.7, to={"A": 1})), duration=1)
    assert (run.final["A"], run.final.since_jump) == pytest.approx((np.exp(-0.15), 0.3))


@pytest.mark.parametrize(("origin", "first"), [(5, 5), (-3, -3), (1990, 1990), (5, 0)])
def test_a_fit_and_a_replay_start_at_the_first_time(origin, first):
    since = np.arange(0.5, 4, 0.5)
    table = pd.DataFrame({"time": first + since, "A": np.exp(-0.8 * since)})
    fit = rk.fit(decay(origin), table, estimate=["k"])
    assert fit.model.values["k"] == pytest.approx(0.8, rel=1e-4)
    replay = rk.EKF(fit.model, measured={"A": 1.0}, initial_std=1e-6, process_noise=0).replay(table)
    assert replay.estimates.A.to_numpy() == pytest.approx(table.A, rel=1e-3)


def test_data_that_begin_long_after_the_start_give_a_warning():
    table = pd.DataFrame({"time": [20.0, 21, 22], "A": np.exp(-0.5 * np.arange(3))})
    with pytest.warns(UserWarning, match="first measurement is at t = 20, long after the start"):
        rk.fit(decay(0), table, estimate=["k"])


@ORIGINS
def test_loops_optima_and_campaigns_are_those_from_zero_shifted(origin):
    def outcomes(origin):
        model = decay(origin)
        mpc = rk.MPC(model, sample_time=0.5, horizon=2, track={"A": {origin: 1, origin + 1: 1.5}})
        loop = {"plant": model, "duration": 2, "estimator": rk.EKF(model, measured={"A": 0.01})}
        loop |= {"disturbances": {"k": [0.5, 0.5, 0.7, 0.7]}, "sampling": {"A": rk.Sampling(every=1.5)}}
        run = rk.closed_loop(controller=mpc, **loop)
        campaign = rk.compare(controllers={"mpc": mpc}, runs=1, workers=1, **loop)
        best = rk.optimize(model, duration=2, intervals=2, maximize=lambda q: q["A"], cost=lambda q: q["u"] ** 2)
        again = rk.closed_loop(plant=model, controller=rk.Reoptimizer(best), duration=2)
        times = [*run.samples.index, *best.inputs.index, *campaign.courses("A").columns]
        values = [run.metrics["iae"]["A"], *campaign.to_frame().rms_error, best.final["A"], again.final["A"]]
        return [*(time - origin for time in times), *values]

    assert outcomes(origin) == pytest.approx(outcomes(0.0), abs=1e-6)


def isotherm(*, with_time, explicit):
    m = pyo.ConcreteModel()
    m.most, m.K = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
    times = []
    if with_time:
        m.t = dae.ContinuousSet(bounds=(0, 1))
        times = [m.t]
    m.p = pyo.Var(*times, initialize=1)

    def langmuir(m, t=None):
        return m.most * m.K * m.p[t] / (1 + m.K * m.p[t])

    if explicit:
        m.q = pyo.Expression(*times, rule=langmuir)
    else:
        m.q = pyo.Var(*times, initialize=1, bounds=(0, None))
        m.law = pyo.Constraint(*times, rule=lambda m, t=None: m.q[t] == langmuir(m, t))
    return rk.Model(m, inputs=["p"])


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("with_time", [False, True])
def test_an_isotherm_is_evaluated_inverted_and_fitted(with_time, explicit, tmp_path):
    model = isotherm(with_time=with_time, explicit=explicit)
    assert rk.steady_state(model.with_values(p=3))["q"] == pytest.approx(0.75)
    assert rk.steady_state(model, targets={"q": 0.8})["p"] == pytest.approx(4)
    assert rk.check(model).ok
    pascals = np.geomspace(1e4, 2e6, 8)
    loading = 3e-3 * 4e-6 * pascals / (1 + 4e-6 * pascals)
    fit = rk.fit(model, pd.DataFrame({"p": pascals, "q": loading}), estimate=["most", "K"], noise={"q": 1e-5})
    jacobian = np.column_stack([loading / 3e-3, loading / 4e-6 / (1 + 4e-6 * pascals)]) / 1e-5
    assert fit.parameters.value.tolist() == pytest.approx([3e-3, 4e-6], rel=1e-6)
    assert fit.parameters.std_error.to_numpy() == pytest.approx(
        np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5, rel=1e-4
    )
    fit.save(tmp_path / "fit.json")
    fit = rk.load(tmp_path / "fit.json")
    assert fit.profile().parameters.ci95_upper.to_numpy() == pytest.approx(fit.parameters.ci95_upper, rel=1e-3)
    assert fit.suggest_runs(1, {"p": (1e4, 1e7)}).runs.p.iloc[0] > 1e5
    assert fit.plot().axes


@pytest.mark.parametrize("job", ["simulate", "MPC", "EKF", "optimize", "continuation"])
def test_the_jobs_in_time_say_that_it_has_no_states(job):
    model = isotherm(with_time=False, explicit=True)
    jobs = {
        "simulate": lambda: rk.simulate(model, duration=1),
        "MPC": lambda: rk.closed_loop(
            plant=model, controller=rk.MPC(model, sample_time=1, horizon=1, track={"q": 0.5}), duration=1
        ),
        "EKF": lambda: rk.EKF(model, measured={"q": 1}),
        "optimize": lambda: rk.optimize(model, duration=1, intervals=1, maximize="q"),
        "continuation": lambda: rk.continuation(model, "p", (0, 1)),
    }
    with pytest.raises(rk.InputError, match=r"no time derivative|state"):
        jobs[job]()


@pytest.mark.parametrize("guess", [-300.0, 0.0, 1e-4, 1.0, 1e5])
def test_a_standard_error_and_its_verdict_do_not_depend_on_the_guess(guess):
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = (pyo.Param(initialize=guess, mutable=True) for _ in range(3))
    m.y = pyo.Expression(expr=m.a + m.b * m.x)
    x, y = np.array([-1.0, 0, 1, 2]), np.array([-2.1, 0.3, 1.9, 4.1])
    table = rk.fit(rk.Model(m), pd.DataFrame({"x": x, "y": y}), estimate=["a", "b"]).parameters
    values, covariance = np.polyfit(x, y, 1, cov=True)
    assert table.value.to_numpy() == pytest.approx(values[::-1], rel=1e-6)
    assert table.std_error.to_numpy() == pytest.approx(np.diag(covariance)[::-1] ** 0.5, rel=1e-6)
    assert table.remark.tolist() == ["not determined", ""]
