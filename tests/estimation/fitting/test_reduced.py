"""The reduced-space method, against the whole NLP and against closed forms. All data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import block_with_time, lag, ode, series_batch
from pyomo import dae
from scipy.integrate import solve_ivp

import reactorkit as rk
from reactorkit.estimation.fitting.search import discretisation, multistart
from reactorkit.estimation.fitting.solvers import choice
from reactorkit.estimation.fitting.solvers.reduced.solver import ReducedSolver


@pytest.fixture
def reduced(monkeypatch):
    """From here on, and with no way back to the NLP."""

    def switch():
        monkeypatch.setattr(choice, "SMALL", 0)
        monkeypatch.setattr(multistart, "suits_the_nlp", lambda *_: False)

    return switch


def tank(k=3e-3, energy=5e4):
    values = {"V": 1, "flow": 2e-3, "T": 330}
    return rk.Reactor([rk.Reaction("A -> B", k=k, energy=energy)], "cstr", feed={"A": 1000}, values=values)


def tank_runs(count, seed=0):
    random = np.random.default_rng(seed)
    runs = pd.DataFrame({"T": random.uniform(315, 345, count), "flow": random.uniform(1e-3, 4e-3, count)})
    a = 1000 / (1 + 2e-3 * np.exp(6e4 / 8.314462618 * (1 / 330 - 1 / runs["T"])) / runs.flow)
    return runs.assign(A=random.normal(a, 5), B=random.normal(1000 - a, 5))


def steady_case():
    runs = tank_runs(25).astype(object)
    runs.loc[:3, "flow"], runs.loc[7, "A"], runs.loc[9, "A"] = None, "<400", 990.0
    estimate = ["k1_factor", rk.Unknown("E1", prior=(5.5e4, 4e3)), rk.Unknown("A_in", per_run=True, prior=(1000, 8))]
    options = {"noise": {"A": rk.Noise(1, relative=0.01), "B": 5, "T": 0.3}, "bias": {"B": 3}, "robust": True}
    return tank(), runs, options | {"estimate": estimate, "hold_out": 0.2}


def dosed_case():
    reactions = [rk.Reaction("A + B -> C", k=0.3, energy=4e4)]
    model = rk.Reactor(reactions, "semi-batch", initial={"A": 1}, feed={"B": 2}, values={"V": 1, "T": 320})
    times, random = np.linspace(0, 10, 11), np.random.default_rng(1)
    inputs = {"T": rk.Ramp({0: 310, 10: 340}), "flow": {0: 0.1, 4: 0}, "A(+)": {6.5: 0.3}}
    truth = rk.simulate(
        model.with_values(k1_factor=1.4 * model.values["k1_factor"]), duration=10, inputs=inputs, points=200
    )
    log = pd.DataFrame(
        {"time": times, **{n: np.interp(times, truth.times, truth[n]) + random.normal(0, 0.01, 11) for n in "AC"}}
    )
    rows = pd.DataFrame({"time": [0, 4, 6.5, 10], "T": [310, None, None, 340], "flow": [0.1, 0, None, None]})
    table = rk.read_table(model, [log, rows.assign(**{"A(+)": [None, None, 0.3, None]})], ramps=["T"])
    return model, table, {"estimate": ["k1_factor", "E1", "A(0)"], "noise": {"A": 0.01, "C": 0.01}}


def algebraic_case():
    """A weak acid in a tank, in mol/m3, whose pH is read. The run starts steady."""
    m = block_with_time()
    m.acid, m.H, m.feed = (
        pyo.Var(m.t, initialize=1),
        pyo.Var(m.t, initialize=1, bounds=(0, None)),
        pyo.Var(m.t, initialize=20),
    )
    m.K, m.tau = (pyo.Param(initialize=value, mutable=True, within=pyo.PositiveReals) for value in (0.05, 1.0))
    m.d = dae.DerivativeVar(m.acid)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.d[t] == m.feed[t] - m.acid[t])
    m.equilibrium = pyo.Constraint(m.t, rule=lambda m, t: m.H[t] ** 2 == m.K * (m.acid[t] - m.H[t]))
    m.pH = pyo.Expression(m.t, rule=lambda m, t: 3 - pyo.log10(m.H[t]))
    times = np.arange(12.0)
    acid = 5 + 15 * np.exp(-(times - 2).clip(min=0) / 2.5)
    ph = 3 - np.log10(np.sqrt(0.009**2 + 0.018 * acid) - 0.009) + np.random.default_rng(2).normal(0, 0.01, 12)
    table = pd.DataFrame({"time": times, "feed": np.where(times < 2, 20, 5), "pH": ph})
    return rk.Model(m, inputs=["feed"]), table, {"estimate": ["K", "tau"], "noise": {"pH": 0.01}}


@pytest.mark.parametrize("case", [steady_case, dosed_case, algebraic_case])
def test_both_methods_agree(case, reduced):
    def everything():
        fit = rk.fit(model, data, **options)
        name = fit.parameters.index[1]
        return fit, fit.profile([name]).parameters, fit.bootstrap(20, workers=1).points

    model, data, options = case()
    whole, profile, points = everything()
    reduced()
    ours, our_profile, our_points = everything()
    assert isinstance(choice.solver_for(ours.setup, ours.estimates), ReducedSolver)
    tables = [pd.concat([fit.parameters, fit.conditions]) for fit in (whole, ours)]
    assert ((tables[1].value - tables[0].value) / tables[0].std_error).abs().max() < 0.01
    assert tables[1].std_error.tolist() == pytest.approx(tables[0].std_error.tolist(), rel=2e-3)
    assert tables[1].remark.tolist() == tables[0].remark.tolist()
    assert ours.residuals.outlier.tolist() == whole.residuals.outlier.tolist()
    assert ours.p_value == pytest.approx(whole.p_value, rel=0.01)
    if whole.validation:
        assert ours.validation.p_value == pytest.approx(whole.validation.p_value, rel=0.01)
    ends = ["ci95_lower", "ci95_upper"]
    assert our_profile[ends].to_numpy() == pytest.approx(profile[ends].to_numpy(), rel=2e-3)
    assert ((our_points - points) / whole.parameters.std_error).abs().max(axis=None) < 0.02


def test_an_estimate_stops_on_its_bound(reduced):
    reduced()
    fit = rk.fit(tank(), tank_runs(20), estimate=["k1_factor", rk.Unknown("E1", upper=5.5e4)], noise={"A": 5, "B": 5})
    assert fit.parameters.loc["E1", ["value", "remark"]].tolist() == [pytest.approx(5.5e4), "on a bound"]


@pytest.mark.slow
def test_thousands_of_unknowns_of_single_runs_are_deming_regression():
    random = np.random.default_rng(0)
    true = random.uniform(-2, 3, 2500)
    runs = pd.DataFrame({"u": random.normal(true, 0.2), "x": random.normal(1.5 * true + 0.7, 0.2)})
    fit = rk.fit(lag(), runs, estimate=["gain", "upset"], noise={"u": 0.2, "x": 0.2})
    along = np.linalg.eigh(runs.cov())[1][:, -1]
    assert fit.model.values["gain"] == pytest.approx(along[1] / along[0], rel=1e-6)
    assert len(fit.conditions) == 2500
    assert fit.conditions.std_error.median() == pytest.approx(0.2 / np.hypot(1, along[1] / along[0]), rel=0.01)
    with pytest.raises(rk.InputError, match="As one NLP the fit has 2502 unknowns"):
        rk.fit(lag(), runs, estimate=["gain", "upset"], noise={"u": 0.2, "x": 0.2}, extend=id)


def test_a_long_log_is_refined_by_itself(monkeypatch):
    """A lag of 1, with steps that the samples of 3 do not resolve."""
    monkeypatch.setattr(discretisation, "_LONG", 1000)
    random, times = np.random.default_rng(0), 3.0 * np.arange(1500)
    inputs, x = random.uniform(-2, 2, 150).repeat(10), np.zeros(1500)
    x[0] = 1.5 * inputs[0]
    for n in range(1, 1500):
        x[n] = 1.5 * inputs[n - 1] + (x[n - 1] - 1.5 * inputs[n - 1]) * np.exp(-3)
    fit = rk.fit(
        lag(),
        pd.DataFrame({"time": times, "u": inputs, "x": random.normal(x, 1e-3)}),
        estimate=["gain"],
        noise={"x": 1e-3},
    )
    assert abs(fit.model.values["gain"] - 1.5) < 3 * fit.parameters.std_error["gain"]
    assert fit.p_value > 0.01
    assert any(note.startswith("Splitting the roughest") for note in fit.notes)


def test_an_element_without_a_solution_is_split(reduced):
    reduced()
    times = np.array([1.0, 2, 4, 8])
    model = ode(lambda q: (-q["k"] * q["A"] ** 2, q["A"]), {"A": 1, "B": 0}, {"k": 30})
    fit = rk.fit(
        model, pd.DataFrame({"time": times, "B": np.log(1 + 50 * times) / 50}), estimate=["k"], noise={"B": 1e-5}
    )
    assert fit.model.values["k"] == pytest.approx(50, rel=1e-5)


def test_a_run_that_blows_up_at_the_guess_is_fitted(monkeypatch):
    monkeypatch.setattr(choice, "SMALL", 0)
    times, model = np.linspace(0.5, 8, 16), ode(lambda q: (q["k"] * q["x"] ** 2,), {"x": 1}, {"k": 0.13})
    fit = rk.fit(model, pd.DataFrame({"time": times, "x": 1 / (1 - 0.1 * times)}), estimate=["k"], noise={"x": 0.01})
    assert fit.model.values["k"] == pytest.approx(0.1, rel=1e-4)


def test_an_oscillation_is_fitted_from_its_start_on():
    rates = lambda t, y: [1.0 * y[0] - y[0] * y[1], y[0] * y[1] - 0.8 * y[1]]  # noqa: E731
    times = np.linspace(0, 60, 601)
    x = solve_ivp(rates, (0, 60), [2, 1], t_eval=times, rtol=1e-10, atol=1e-12).y[0]
    model = ode(
        lambda q: (q["a"] * q["x"] - q["x"] * q["y"], q["x"] * q["y"] - q["b"] * q["y"]),
        {"x": 2, "y": 1},
        {"a": 1.3, "b": 1.1},
    )
    table = pd.DataFrame({"time": times, "x": np.random.default_rng(0).normal(x, 0.02)})
    fit = rk.fit(model, table, estimate=["a", "b"], noise={"x": 0.02})
    assert fit.parameters.value.tolist() == pytest.approx([1.0, 0.8], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "scheduler"])
def test_workers_share_the_runs_and_change_nothing(reduced, where, request):
    reduced()
    options = {"scheduler": request.getfixturevalue("scheduler")} if where == "scheduler" else {"workers": 2}
    times, random, shares = np.linspace(0.5, 5, 10), np.random.default_rng(0), []
    runs = {str(n): pd.DataFrame({"time": times, "A": random.normal(np.exp(-1.5 * times), 0.01)}) for n in range(4)}
    alone = rk.fit(series_batch(), runs, estimate=["k1"], noise={"A": 0.01})
    shared = rk.fit(series_batch(), runs, estimate=["k1"], noise={"A": 0.01}, progress=shares.append, **options)
    pd.testing.assert_frame_equal(shared.parameters, alone.parameters)
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1


def test_many_runs_on_two_branches_begin_from_a_few():
    """At the guesses, some of the cold runs have no cold steady state."""
    m = pyo.ConcreteModel()
    m.A, m.T = pyo.Var(initialize=500, bounds=(0, None)), pyo.Var(initialize=350)
    m.Tc, m.k0, m.U = (pyo.Param(initialize=v, mutable=True, within=pyo.PositiveReals) for v in (300, 1.4e9, 0.033))
    rate = m.k0 * pyo.exp(-8750 / m.T) * m.A
    m.mass = pyo.Constraint(expr=rate == (1000 - m.A) / 60)
    m.heat = pyo.Constraint(expr=(350 - m.T) / 60 + 0.209 * rate == m.U * (m.T - m.Tc))
    kelvin = np.append(np.linspace(320, 332, 600), np.linspace(380, 400, 600))
    a = 1000 / (1 + 60 * 1.2e9 * np.exp(-8750 / kelvin))
    runs = pd.DataFrame({"Tc": kelvin - (350 - kelvin + 0.209 * (1000 - a)) / 60 / 0.0349, "T": kelvin, "A": a})
    fit = rk.fit(rk.Model(m, inputs=["Tc"]), runs, estimate=["k0", "U"], noise={"T": 0.3, "A": 3})
    assert fit.parameters.value.tolist() == pytest.approx([1.2e9, 0.0349], rel=1e-5)
