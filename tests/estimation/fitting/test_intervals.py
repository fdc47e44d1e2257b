"""Profiles, bootstraps, designs and scenario trees. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from example_models import lag, series_batch, stirred_tank
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

import reactorkit as rk

U = np.linspace(-2, 3, 30)
LINE = pd.DataFrame({"u": U, "x": 1.5 * U + 0.7 + np.random.default_rng(0).normal(0, 0.1, 30)})
ENDS = ["ci95_lower", "ci95_upper"]
T = np.linspace(320, 380, 8)
OUTLETS = 1 / (1 + np.exp(21 - 60_000 / 8.314 / T)) + np.random.default_rng(1).normal(0, 0.005, 8)


@pytest.fixture(scope="module")
def line():
    return rk.fit(lag(), LINE, estimate=["gain", "upset"])


@pytest.fixture(scope="module")
def kinetics():
    return rk.fit(stirred_tank(), pd.DataFrame({"T": T, "c": OUTLETS}), estimate=["k0", "E"], noise={"c": 0.005})


def test_the_profile_of_a_linear_model_is_students_interval(line):
    assert line.profile().parameters[ENDS].to_numpy() == pytest.approx(line.parameters[ENDS].to_numpy(), abs=1e-5)


def test_the_profile_of_an_arrhenius_factor_agrees_with_scipy(kinetics):
    def lowest(log_factor):
        def cost(energy):
            return np.sum((1 / (1 + np.exp(log_factor - energy / 8.314 / T)) - OUTLETS) ** 2) / 0.005**2

        return minimize_scalar(cost, bounds=(50_000, 70_000), method="bounded").fun

    centre, limit = np.log(kinetics.model.values["k0"]), kinetics.sum_of_squares + stats.chi2.ppf(0.95, 1)
    ends = [np.exp(brentq(lambda value: lowest(value) - limit, centre, centre + reach)) for reach in (-2, 2)]
    assert kinetics.profile(["k0"]).parameters.loc["k0", ENDS].tolist() == pytest.approx(ends, rel=1e-3)


def test_a_profile_reaches_a_factor_far_from_its_guess():
    T = np.linspace(335, 365, 12)
    table = pd.DataFrame({"T": T, "c": 1 / (1 + 1e15 * np.exp(-100_000 / 8.314 / T))})
    fit = rk.fit(stirred_tank(), table, estimate=["k0", "E"], noise={"c": 0.002})
    assert fit.profile().parameters[ENDS].to_numpy() == pytest.approx(fit.parameters[ENDS].to_numpy(), rel=0.01)


def test_resampling_runs_gives_no_interval_for_what_one_run_determines():
    table = pd.DataFrame({"u": [1] + [0] * 7, "x": [2, *np.random.default_rng(0).normal(0, 0.1, 7)]})
    found = rk.fit(lag(), table, estimate=["gain", "upset"]).bootstrap(30, resample="runs", workers=1).parameters
    assert found.remark.tolist() == ["rests on too few runs", ""]
    assert found.ci95_lower.isna().tolist() == [True, False]


def test_the_next_course_of_a_plant_at_rest_is_its_largest_step():
    t = np.array([0, 0.5, 1, 2, 3])
    test = pd.DataFrame({"time": t, "u": [0, 1, 1, 1, 1], "x": 2 * (1 - np.exp(-(t - 0.5).clip(0)))})
    fit = rk.fit(lag(), test, estimate=["tau"], noise={"x": 0.1})
    assert fit.suggest_runs(1, {"u": (-1, 3)}).runs.u.tolist() == [3]


def test_a_profile_stays_open_where_the_data_set_no_limit():
    """A is gone by the first sample, so its rate has a floor and no ceiling."""
    table = pd.DataFrame({"time": [1, 2, 3], "A": [0.0, 0.0, 0.0]})
    fit = rk.fit(series_batch(), table, estimate=[rk.Unknown("k1", upper=12)], noise={"A": 0.05})
    row = fit.profile().parameters.loc["k1"]
    floor = brentq(lambda k: np.sum(np.exp(-2 * k * table.time)) / 0.05**2 - stats.chi2.ppf(0.95, 1), 1, 10)
    assert row.ci95_lower == pytest.approx(floor, rel=2e-3)
    assert np.isnan(row.ci95_upper)
    assert row.remark == "no upper limit before its bound 12"


def test_a_bootstrap_of_a_line_has_the_spread_of_its_standard_errors(line):
    found = line.bootstrap(400, workers=1)
    assert found.points.std().tolist() == pytest.approx(line.parameters.std_error.tolist(), rel=0.11)  # 3 sd of 400
    assert ((found.parameters[ENDS] - line.parameters[ENDS]).abs().max(axis=1) < 0.5 * line.parameters.std_error).all()


def test_resampling_runs_sees_an_error_that_a_runs_readings_share():
    random, t = np.random.default_rng(2), np.linspace(0.2, 2, 10)
    rates = random.normal(1, 0.1, 8)
    fit = rk.fit(series_batch(), [pd.DataFrame({"time": t, "A": np.exp(-k * t)}) for k in rates], estimate=["k1"])
    spread = fit.bootstrap(100, resample="runs", workers=1).points.k1.std()
    assert spread == pytest.approx(rates.std() / np.sqrt(8), rel=0.22)  # 3 sd of 100
    assert spread > 2 * fit.parameters.std_error["k1"]


def test_workers_do_not_change_a_bootstrap(kinetics):
    here, there = (kinetics.bootstrap(20, seed=3, workers=workers).points for workers in (1, 2))
    pd.testing.assert_frame_equal(here, there, check_exact=True)


def test_a_bootstrap_gives_no_interval_for_what_is_not_determined():
    table = rk.fit(lag(), LINE, estimate=["gain", "tau"]).bootstrap(20, workers=1).parameters
    assert table[ENDS].notna().all(axis=1).to_dict() == {"gain": True, "tau": False}


def test_the_best_runs_for_a_line_are_at_the_ends_of_the_range():
    fit = rk.fit(lag(), pd.DataFrame({"u": [-0.1, 0.1], "x": [0, 1]}), estimate=["gain", "upset"], noise={"x": 0.1})
    design = fit.suggest_runs(4, {"u": (-2, 2)})
    assert design.runs.u.tolist() == [-2, -2, 2, 2]
    assert design.errors.expected_std_error.tolist() == pytest.approx([0.1 / 16.02**0.5, 0.1 / 6**0.5], rel=1e-4)


def test_the_best_run_for_one_rate_lies_inside_the_range():
    """c = 1 / (1 + k) changes most with ln k where k = 1."""
    model = stirred_tank().with_values(E=60_000, k0=np.exp(60_000 / 8.314 / 344))
    fit = rk.fit(model, pd.DataFrame({"T": [344], "c": [0.5]}), estimate=["k0"], noise={"c": 0.01})
    assert fit.suggest_runs(1, {"T": (320, 380)}).runs["T"].tolist() == pytest.approx([344])


def test_a_design_of_batches_has_the_information_of_the_closed_form():
    t = np.array([0.5, 1, 2])
    fit = rk.fit(series_batch(), pd.DataFrame({"time": t, "A": np.exp(-t)}), estimate=["k1"], noise={"A": 0.01})
    design = fit.suggest_runs(1, {"A(0)": (0.5, 3)})
    assert design.runs["A(0)"].tolist() == [3]
    information = (1 + 3**2) * np.sum((t * np.exp(-t) / 0.01) ** 2)
    assert design.errors.expected_std_error["k1"] == pytest.approx(information**-0.5, rel=1e-3)


def test_a_scenario_tree_has_the_covariance_of_the_fit(kinetics):
    tree = kinetics.scenario_tree(robust_horizon=2)
    table = tree.scenarios.to_frame()
    points = np.column_stack([np.log(table.k0) - table.E / 8.314 / 350, np.log(table.E)])
    assert np.cov(points.T, aweights=table.probability, ddof=0) == pytest.approx(kinetics.covariance.to_numpy())
    assert table.iloc[0, :2].tolist() == pytest.approx(kinetics.parameters.value.tolist())
    assert len(tree) == 25


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda fit: fit.scenario_tree(), r"no interval for tau.*scenario_tree\(\['gain'\]\)"),
        (lambda fit: fit.profile(["upset"]), "Unknown estimated parameter 'upset'"),
        (lambda fit: fit.bootstrap(5), "at least 20"),
        (lambda fit: fit.bootstrap(resample="cases"), "Unknown value of resample"),
        (lambda fit: fit.suggest_runs(2, {"gain": (0, 1)}), "Unknown condition 'gain'"),
        (lambda fit: fit.suggest_runs(2, {"u": (1, 0)}), r"must be \(lowest, highest\)"),
        (lambda fit: fit.suggest_runs(2, {"u": (0, 9)}), "u = 9 is not physical"),
        (lambda fit: fit.trajectory("row 1"), "Unknown dynamic run"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(rk.InputError, match=message):
        action(rk.fit(lag(), LINE[:5], estimate=["gain", "tau"]))


@pytest.mark.slow
def test_95_percent_intervals_cover_92_to_98_percent_of_200_campaigns():
    model, t, truth = series_batch(), np.array([0.2, 0.5, 1, 1.7, 2.5, 4]), pd.Series({"k1": 1.5, "k2": 0.3})
    a, b = np.exp(-1.5 * t), 1.5 / (0.3 - 1.5) * (np.exp(-1.5 * t) - np.exp(-0.3 * t))
    hits = {"covariance": [], "profile": []}
    for seed in range(200):
        errors = np.random.default_rng(seed).normal(0, 0.02, (2, len(t)))
        fit = rk.fit(model, pd.DataFrame({"time": t, "A": a + errors[0], "B": b + errors[1]}), estimate=["k1", "k2"])
        for method, table in (("covariance", fit.parameters), ("profile", fit.profile().parameters)):
            hits[method] += truth.between(table.ci95_lower, table.ci95_upper).tolist()
    assert all(0.92 <= np.mean(found) <= 0.98 for found in hits.values())
