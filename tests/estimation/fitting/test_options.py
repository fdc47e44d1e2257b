"""Bounds, priors, outliers, starts and held-out runs. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from example_models import lag, ode, tube
from scipy import stats

import reactorkit as rk

U = np.linspace(-2, 3, 20)
LINE = pd.DataFrame({"u": U, "x": 1.5 * U + 0.7 + np.random.default_rng(0).normal(0, 0.1, 20)})
BOTH = {"estimate": ["gain", "upset"], "noise": {"x": 0.1}}


def test_a_prior_gives_the_posterior_of_a_linear_model():
    fit = rk.fit(lag(), LINE, estimate=[rk.Unknown("gain", prior=(1.6, 0.02)), "upset"], noise={"x": 0.1})
    design = np.vstack([np.column_stack([U, np.ones(20)]) / 0.1, [1 / 0.02, 0]])
    covariance = np.linalg.inv(design.T @ design)
    assert fit.parameters.value.tolist() == pytest.approx(covariance @ design.T @ np.append(LINE.x / 0.1, 1.6 / 0.02))
    assert fit.parameters.std_error.tolist() == pytest.approx(np.sqrt(np.diag(covariance)) * fit.error_factor)
    assert fit.correlation.iloc[0, 1] == pytest.approx(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))
    assert fit.degrees_of_freedom == 19


def test_a_parameter_that_only_its_prior_determines_is_called_that():
    fit = rk.fit(lag(), LINE, estimate=["gain", "upset", rk.Unknown("tau", prior=(2, 0.1))], noise={"x": 0.1})
    row = fit.parameters.loc["tau"]
    assert (row.value, row.std_error) == pytest.approx((2, 0.1))
    assert (row.identifiable, row.remark) == (False, "set by its prior")


def test_a_bound_holds_and_no_interval_passes_it():
    def gain(upper):
        return rk.fit(lag(), LINE, **BOTH | {"estimate": [rk.Unknown("gain", upper=upper), "upset"]}).parameters.iloc[0]

    best = np.polyfit(U, LINE.x, 1)[0]
    assert gain(1.4)[["value", "remark"]].tolist() == [pytest.approx(1.4), "on a bound"]
    assert gain(best + 0.01)[["ci95_upper", "remark"]].tolist() == [best + 0.01, "interval ends at a bound"]


def test_a_logarithm_changes_the_interval_but_not_the_optimum():
    plain, log = (
        rk.fit(lag(), LINE, estimate=[rk.Unknown("gain", log=log)]).parameters.iloc[0] for log in (False, True)
    )
    assert (log.value, log.std_error) == pytest.approx((plain.value, plain.std_error))
    assert plain.ci95_lower + plain.ci95_upper == pytest.approx(2 * plain.value)
    assert log.ci95_lower * log.ci95_upper == pytest.approx(log.value**2)


@pytest.mark.parametrize("noise", [{"x": 0.1}, None])
@pytest.mark.parametrize("wrong", [[], [19], [0, 7, 18]])
def test_a_robust_fit_is_that_of_the_good_rows(noise, wrong):
    table = LINE.assign(x=LINE.x + np.resize([300, -2], 20) * LINE.index.isin(wrong))
    fit = rk.fit(lag(), table, **BOTH | {"noise": noise}, robust=True)
    assert fit.outliers.index.tolist() == wrong
    assert fit.parameters.value.tolist() == pytest.approx(np.polyfit(LINE.u.drop(wrong), LINE.x.drop(wrong), 1))
    assert fit.degrees_of_freedom == 18 - len(wrong)
    assert all(f"'row {row + 1}'" in " ".join(fit.notes) for row in wrong)


def oscillator():
    return ode(lambda q: (q["v"], -(q["w"] ** 2) * q["x"]), {"x": 1, "v": 0}, {"w": 1})


def test_more_starts_find_the_optimum_that_one_misses():
    t = np.sort(np.random.default_rng(0).uniform(0, 6, 25))
    table, options = pd.DataFrame({"time": t, "x": np.cos(4 * t)}), {"estimate": [rk.Unknown("w", lower=0.5, upper=6)]}
    assert abs(rk.fit(oscillator(), table, **options).model.values["w"] - 4) > 1
    fit = rk.fit(oscillator(), table, starts=12, **options)
    assert fit.model.values["w"] == pytest.approx(4, rel=1e-4)
    assert len(fit.starts) >= 12


def test_an_equally_good_optimum_elsewhere_is_pointed_out():
    model = ode(lambda q: [(q["p"] - 3) ** 2], {"x": 0}, {"p": 1})
    table = pd.DataFrame({"time": [1, 2, 3], "x": [1.01, 1.98, 3.0]})
    fit = rk.fit(model, table, estimate=[rk.Unknown("p", lower=0.5, upper=6)], starts=6, noise={"x": 0.02})
    assert any("Another optimum fits about as well, with other values of p" in note for note in fit.notes)


@pytest.mark.parametrize("noise", [{"x": 0.1}, None])
def test_held_out_runs_take_no_part_and_are_tested_as_chow_did(noise):
    fit = rk.fit(lag(), LINE, **BOTH | {"noise": noise}, hold_out=["row 19", "row 20"])
    (line, (before,), *_), (_, (after,), *_) = (np.polyfit(U[:n], LINE.x[:n], 1, full=True) for n in (18, 20))
    assert fit.parameters.value.tolist() == pytest.approx(line)
    assert fit.validation.residuals.predicted.tolist() == pytest.approx(np.polyval(line, U[18:]))
    p_value = (
        stats.chi2.sf((after - before) / 0.01, 2) if noise else stats.f.sf((after - before) / 2 / (before / 16), 2, 16)
    )
    assert fit.validation.p_value == pytest.approx(p_value)


def test_a_share_is_held_out_and_a_changed_plant_fails_the_validation():
    fit = rk.fit(lag(), LINE, **BOTH, hold_out=0.25)
    assert (len(fit.residuals), len(fit.validation.residuals)) == (15, 5)
    assert "worse than the noise and the intervals explain" in fit.validate(LINE.assign(x=LINE.x + 0.5)).notes[0]


def test_a_blank_condition_of_an_unseen_run_is_estimated():
    fit = rk.fit(tube(), pd.DataFrame({"c_out": [np.exp(-1)] * 2}), estimate=["k"], noise={"c": 0.01, "c_out": 0.01})
    unseen = pd.DataFrame({"c_in": [None], "c@0.5": [3 * np.exp(-0.5)], "c_out": [3 * np.exp(-1)]})
    assert fit.validate(unseen).residuals.residual.abs().max() < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": [rk.Unknown("gain", prior=(1, 1))], "noise": None}, "must be weighed against the data"),
        ({"estimate": [rk.Unknown("gain", lower=2, upper=1)]}, "leave it no room"),
        ({"estimate": [rk.Unknown("gain", guess=5, upper=1)]}, "outside its bounds"),
        ({"estimate": [rk.Unknown("upset", log=True)]}, "guess above zero"),
        ({"estimate": {"gain": (0, 1)}}, "list rk.Unknown"),
        ({"hold_out": ["row 99"]}, "Unknown run 'row 99'"),
        ({"hold_out": 0.99}, "leaves none"),
        ({"hold_out": 3}, "share between 0 and 1"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.fit(lag(), LINE, **BOTH | options)
