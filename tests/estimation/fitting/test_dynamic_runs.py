"""Fits over time, against SciPy on closed forms. All data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import heater, lag, lag_block, ode, series_batch, tank, tube
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import reactorkit as rk
from reactorkit.estimation.fitting.solvers.simultaneous import SimultaneousSolver


def series(t, k1, k2, first=1.0):
    return first * np.exp(-k1 * t), first * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def agrees(table, residuals, guess):
    best = least_squares(residuals, guess, jac="3-point", xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (table.value - best.x).abs().div(errors).max() < 0.02
    assert table.std_error.tolist() == pytest.approx(errors, rel=2e-3)


def test_shared_and_own_parameters_an_unknown_start_and_irregular_times():
    random, tables, parts = np.random.default_rng(0), {}, []
    for label, (k2, first) in {"one": (0.3, 1.0), "two": (0.6, 2.0)}.items():
        times = [np.sort(random.uniform(0.1, 5, size)) for size in (6, 9)]
        values = [series(t, 1.5, k2, first)[n] + random.normal(0, 0.01, len(t)) for n, t in enumerate(times)]
        tables[label] = pd.concat(pd.DataFrame({"time": t, n: v}) for n, t, v in zip("AB", times, values, strict=True))
        parts.append((times, values))
    estimate = ["k1", rk.Unknown("k2", per_run=True), rk.Unknown("A(0)", per_run=True)]
    fit = rk.fit(series_batch(), tables, estimate=estimate, noise={"A": 0.01, "B": 0.01})

    def residuals(p):
        runs = zip(parts, (p[1:3], p[3:5]), strict=True)
        return np.concatenate([series(t[n], p[0], *own)[n] - v[n] for (t, v), own in runs for n in (0, 1)]) / 0.01

    assert list(fit.conditions.index) == [("one", "k2"), ("one", "A(0)"), ("two", "k2"), ("two", "A(0)")]
    agrees(pd.concat([fit.parameters, fit.conditions]), residuals, [1.5, 0.3, 1, 0.6, 2])
    assert fit.trajectory("two")["A"].iloc[0] == pytest.approx(fit.conditions.value["two", "A(0)"])


def test_a_given_initial_state_holds_and_a_blank_one_is_estimated():
    t = np.array([1.0, 2, 1, 2])
    table = pd.DataFrame(
        {"run": ["a", "", "b", ""], "time": t, "A(0)": [2, None, None, None], "A": [2, 2, 5, 5] * np.exp(-t / 2)}
    )
    fit = rk.fit(series_batch(), table, estimate=["k1"], noise={"A": 0.01})
    assert (fit.model.values["k1"], fit.conditions.value["b", "A(0)"]) == pytest.approx((0.5, 5), rel=1e-4)


def test_steady_runs_and_a_step_test_in_one_fit():
    random, t = np.random.default_rng(1), np.arange(0, 6, 0.25)

    def response(gain, tau):  # steady at u = 1, with steps to 3 at t = 1 and to 0 at t = 3.1
        return gain * (1 + sum(size * (1 - np.exp(-(t - at).clip(0) / tau)) for at, size in ((1, 2), (3.1, -3))))

    steady = pd.DataFrame({"u": [1, 2, 4], "x": 1.5 * np.array([1, 2, 4]) + random.normal(0, 0.05, 3)})
    measured = response(1.5, 0.7) + random.normal(0, 0.05, len(t))
    test = pd.concat([pd.DataFrame({"time": [0, 1, 3.1], "u": [1, 3, 0]}), pd.DataFrame({"time": t, "x": measured})])
    fit = rk.fit(lag(), [steady, test], estimate=["gain", "tau"], noise={"x": 0.05})
    agrees(fit.parameters, lambda p: np.append(response(*p) - measured, p[0] * steady.u - steady.x) / 0.05, [1, 1])
    assert list(fit.states) == ["table 1, row 1", "table 1, row 2", "table 1, row 3", "table 2"]


def test_readings_just_before_and_after_a_step_keep_their_own_conditions():
    m = lag_block()
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.x[t] + m.gain * m.u[t])
    table = pd.DataFrame({"time": [0, 1, 1], "u": [0, 0, 1], "y": [0, 0, 3]})
    assert rk.fit(rk.Model(m, inputs=["u"]), table, estimate=["gain"]).model.values["gain"] == pytest.approx(3)


def test_an_algebraic_output_of_a_dae():
    t = np.linspace(0, 8, 9)
    level = solve_ivp(lambda _, h: 3 - np.sqrt(h), (0, 8), [1.5], t_eval=t, rtol=1e-11, atol=1e-11).y[0]
    table = pd.DataFrame({"time": t, "inflow": 3, "outflow": np.sqrt(level)})
    fit = rk.fit(tank(), table, estimate=["level(0)"], noise={"outflow": 0.01})
    assert fit.parameters.value["level(0)"] == pytest.approx(1.5, rel=1e-4)


def test_a_course_of_a_distributed_model():
    t = np.linspace(0, 0.8, 5)  # the outlet still sees the uniform profile that the tube began with
    table = pd.DataFrame({"time": t, "c_out": np.exp(-3 * t)})
    fit = rk.fit(tube(grid=(20, 3)), table, estimate=["k"], initial="declared", noise={"c_out": 0.01})
    assert fit.model.values["k"] == pytest.approx(3, rel=2e-3)


def fast_start():
    t = np.array([1.0, 2, 4, 8])
    model = ode(lambda q: (-q["k"] * q["A"] ** 2, q["A"]), {"A": 1, "B": 0}, {"k": 30})
    return model, pd.DataFrame({"time": t, "B": np.log(1 + 50 * t) / 50}), {"estimate": ["k"], "noise": {"B": 1e-5}}


def test_the_steps_in_time_are_refined_until_the_integrator_agrees():
    model, table, options = fast_start()
    assert rk.fit(model, table, **options).model.values["k"] == pytest.approx(50, rel=1e-5)


def test_steps_that_cannot_be_refined_give_a_warning(monkeypatch):
    model, table, options = fast_start()
    monkeypatch.setattr(SimultaneousSolver, "most_variables", 10)
    with pytest.warns(rk.SolveWarning, match="differs from an integrator.*would pass the limit"):
        fit = rk.fit(model, table, **options)
    assert abs(fit.model.values["k"] - 50) > 1
    assert any("Do not rely on the intervals" in note for note in fit.notes)


def test_a_grid_in_space_that_biases_the_fit_gives_a_warning():
    table, options = pd.DataFrame({"c_out": [np.exp(-2)] * 2}), {"estimate": ["k"], "noise": {"c_out": 0.001}}
    with pytest.warns(rk.SolveWarning, match="grid is too coarse"):
        rk.fit(tube(grid=(4, 1)), table, **options)
    assert "Twice the elements in space" in rk.fit(tube(), table, **options).notes[1]


@pytest.mark.parametrize(("spacing", "runs"), [("D", 4), ("min", 1)])
def test_timestamps_mean_steady_runs_only_if_the_plant_settles_in_between(spacing, runs):
    table = pd.DataFrame({"flow": 60, "c": [1.0] * 4}, pd.date_range("2024-01-01", periods=4, freq=spacing))
    assert len(rk.fit(heater(), table).states) == runs
    assert len(rk.fit(heater(), rk.read_table(heater(), table, rows="dynamic")).states) == 1


def test_residuals_that_follow_each_other_are_pointed_out():
    t = np.linspace(0.1, 5, 40)
    table = pd.DataFrame({"time": t, "A": np.exp(-t) + 0.01 * np.sin(3 * t)})
    assert "Successive residuals are alike" in rk.fit(series_batch(), table, estimate=["k1"]).notes[1]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"time": [1, None], "A": [1, 1]}, {}, "row 2, column 'time': each row of a run needs a time"),
        ({"time": [1, 3, 2], "k2": [1, 2, 3], "A": 1}, {}, "row 3, column 'time': the time is earlier"),
        ({"time": [1, 2], "A(0)": [1, 2], "A": 1}, {}, r"A\(0\) has several values"),
        ({"A(0)": [1], "A": [1]}, {}, "gives initial states, but no times"),
        ({"A": [1]}, {"estimate": ["A(0)"]}, "Steady runs have no initial state"),
        ({"time": [1], "A": [1]}, {"estimate": ["A"]}, r"write 'A\(0\)'"),
        ({"time": [1], "A": [1]}, {"initial": "cold"}, "Unknown initial state"),
        ({"time": np.arange(40_000), "A": 1}, {"extend": id}, "the limit is 200,000"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.fit(series_batch(), pd.DataFrame(table), **{"estimate": ["k1"]} | options)
