import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import lag, lag_block, stirred_tank, tube
from scipy import stats
from scipy.optimize import curve_fit

import reactorkit as rk

INPUTS = np.linspace(-2, 3, 12)
LINE = pd.DataFrame({"u": INPUTS, "x": 1.5 * INPUTS + 0.7 + np.random.default_rng(0).normal(0, 0.1, 12)})


def test_without_noise_it_is_linear_regression():
    fit, line = rk.fit(lag(), LINE, estimate=["gain", "upset"]), stats.linregress(LINE.u, LINE.x)
    assert fit.parameters.value.tolist() == pytest.approx([line.slope, line.intercept])
    assert fit.parameters.std_error.tolist() == pytest.approx([line.stderr, line.intercept_stderr])
    assert fit.parameters.ci95_upper["gain"] == pytest.approx(line.slope + stats.t.ppf(0.975, 10) * line.stderr)
    assert fit.model.values["gain"] == pytest.approx(line.slope)
    assert fit.p_value is None


def test_a_known_noise_sets_the_errors_and_is_tested():
    fit = rk.fit(lag(), LINE, estimate=["gain", "upset"], noise={"x": 0.1})
    assert fit.parameters.std_error["gain"] == pytest.approx(0.1 / math.sqrt(np.sum((INPUTS - INPUTS.mean()) ** 2)))
    chi_square = np.polyfit(LINE.u, LINE.x, 1, full=True)[1][0] / 0.1**2
    assert (fit.sum_of_squares, fit.p_value) == pytest.approx((chi_square, stats.chi2.sf(chi_square, 10)))


def test_a_noise_too_small_for_the_residuals_gives_no_false_precision():
    fit = rk.fit(lag(), LINE, estimate=["gain", "upset"], noise={"x": 0.001})
    assert fit.parameters.std_error["gain"] == pytest.approx(stats.linregress(LINE.u, LINE.x).stderr)
    assert "does not explain the data" in fit.notes[0]


def test_centred_arrhenius_terms_agree_with_scipy():
    def outlet(T, log_factor, energy):
        return 1 / (1 + np.exp(log_factor - energy / 8.314 / T))

    T = np.linspace(320, 380, 15)
    measured = outlet(T, 21, 60_000) + np.random.default_rng(1).normal(0, 0.005, 15)
    best, covariance = curve_fit(outlet, T, measured, (21, 60_000), sigma=np.full(15, 0.005), absolute_sigma=True)
    fit = rk.fit(stirred_tank(), pd.DataFrame({"T": T, "c": measured}), estimate=["k0", "E"], noise={"c": 0.005})
    factor, deviations = math.exp(best[0]), np.sqrt(np.diag(covariance))
    assert fit.parameters.value.tolist() == pytest.approx([factor, best[1]], rel=1e-5)
    assert fit.parameters.std_error.tolist() == pytest.approx([factor * deviations[0], deviations[1]], rel=1e-4)
    assert fit.rate_constants.value["k at 350 K"] == pytest.approx(factor * math.exp(-best[1] / 8.314 / 350), rel=1e-5)


def test_one_temperature_gives_the_rate_constant_but_not_its_parts():
    table = pd.DataFrame({"T": 350, "c": [0.24, 0.25, 0.26]})
    fit = rk.fit(stirred_tank(), table, estimate=["k0", "E"], noise={"c": 0.01})
    assert not fit.parameters.identifiable.any()
    assert fit.parameters[["std_error", "ci95_lower", "ci95_upper"]].isna().all(axis=None)
    assert fit.rate_constants.identifiable.all()
    assert fit.rate_constants.value.iloc[0] == pytest.approx(3)


@pytest.mark.parametrize("table", [LINE, LINE.assign(x=2 * INPUTS)], ids=["noisy", "exact"])
def test_a_parameter_without_effect_is_flagged_and_the_others_come_out(table):
    fit = rk.fit(lag(), table, estimate=["gain", "tau"])
    assert fit.parameters.identifiable.to_dict() == {"gain": True, "tau": False}


def test_a_parameter_on_its_bound_gets_no_interval():
    fit = rk.fit(tube(ranges={"k": (1, 3)}), pd.DataFrame({"c_out": [0.9, 0.91]}), estimate=["k"])
    assert fit.parameters.loc["k", ["value", "remark"]].tolist() == [pytest.approx(1), "on a bound"]


def test_a_start_far_from_the_optimum():
    fit = rk.fit(tube().with_values(k=0.001), pd.DataFrame({"c@0.5": [math.exp(-1.5)] * 2}), estimate=["k"])
    assert fit.model.values["k"] == pytest.approx(3, rel=1e-5)


def test_a_blank_condition_is_estimated_and_a_blank_measurement_skipped():
    table = pd.DataFrame(
        {
            "run": ["a", "b", "c"],
            "c_in": [2, None, 1],
            "c@0.5": [None, 5 * math.exp(-0.5), None],
            "c_out": [2 / math.e, 5 / math.e, None],
        }
    )
    fit = rk.fit(tube(), table, estimate=["k"], noise={"c": 0.01, "c_out": 0.01})
    assert (fit.model.values["k"], fit.conditions.value["b", "c_in"]) == pytest.approx((1, 5), rel=1e-5)
    assert fit.states["b"]["c@0"] == pytest.approx(5, rel=1e-5)
    assert "no measurement: 1. Blank measurements skipped: 1. Blank conditions estimated: 1." in fit.notes[-1]


@pytest.mark.parametrize(("cell", "gain"), [("<5", 1.0), ("<0.5", 0.75), ("Nil", 0.65), ("nil", 0.65)])
def test_a_detection_limit_counts_only_when_exceeded(cell, gain):
    """Nil is below three times the noise. An exceeded limit weighs like a second measurement."""
    fit = rk.fit(lag(), pd.DataFrame({"u": 1, "x": ["1.0", cell]}), estimate=["gain"], noise={"x": 0.1})
    assert fit.model.values["gain"] == pytest.approx(gain, abs=1e-6)
    assert fit.degrees_of_freedom == (gain != 1)


def test_a_failed_fit_names_the_run(solver_file):
    solver_file("  hasty: {options: {max_iter: 1, print_level: 0}}")
    table = pd.DataFrame({"run": ["Monday"], "c_out": [0.5]})
    with pytest.raises(rk.SolveError, match=r"The fit failed.*Maximum_Iterations.*balance@[\d.]+ in run 'Monday'"):
        rk.fit(tube(), table, estimate=["k"], solver="hasty")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"c_out": [1]}, {"estimate": None}, "Name the parameters.*k"),
        ({"c_out": [1]}, {"estimate": ["K"]}, "Did you mean 'k'"),
        ({"run": ["a", "Mean"], "c_out": [1, 1]}, {}, "row 2: 'Mean' looks like a summary"),
        ({"c_in": [1]}, {}, "has no measurement"),
        ({"c_out": [1], "k": [1]}, {}, "k has a column"),
        ({"c_out": [1], "C_OUT": [1]}, {}, "two columns for c_out"),
        ({"c_oot": [1]}, {}, "Unknown column 'c_oot'. Did you mean 'c_out'"),
        ({"c": [1]}, {}, "c is a profile"),
        ({"c@2": [1]}, {}, "from 0 to 1"),
        ({"c_out": [1, 1], "c_in": [1, -1]}, {}, "row 2, column 'c_in': c_in = -1 is not physical"),
        ({"c_out": [1], "c_in": ["Nil"]}, {}, "a condition needs a number"),
        ({"c_out": ["Nil"]}, {}, "Nil needs a detection limit"),
        ({"c_out": [1], "c@0.5": [1]}, {"noise": {"c": 1}}, "noise of c_out is not known"),
        ({"c_out": [1]}, {"noise": {"c_out": 0}}, "noise must be above zero"),
        ({"c_out": [1] * 7000}, {"extend": id}, "As one NLP.*the limit is"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.fit(tube(), pd.DataFrame(table), **{"estimate": ["k"]} | options)


@pytest.mark.parametrize("size", [1e-6, 1, 1e5])
def test_an_unweighted_fit_does_not_depend_on_the_units(size):
    model = rk.Model(lag_block(bounds=(None, None)), inputs=["u"], scales={"x": size})
    fit = rk.fit(model, LINE * size, estimate=["gain"])
    assert fit.model.values["gain"] == pytest.approx(LINE.u @ LINE.x / (LINE.u @ LINE.u), rel=1e-6)


def test_an_operating_limit_on_a_state_does_not_bias_the_fit():
    m = lag_block()
    m.x.setub(4)
    m.reading = pyo.Expression(m.t, rule=lambda m, t: m.x[t] / 10)
    table = pd.DataFrame({"u": [1, 2], "reading": [0.3, 0.6]})
    assert rk.fit(rk.Model(m, inputs=["u"]), table, estimate=["gain"]).model.values["gain"] == pytest.approx(3)


def test_the_range_of_an_arrhenius_factor_holds_in_the_fit_and_in_its_model():
    T = np.linspace(320, 380, 5)
    table = pd.DataFrame({"T": T, "c": 1 / (1 + 1e9 * np.exp(-60_000 / 8.314 / T))})
    fit = rk.fit(stirred_tank(ranges={"k0": (0, 1e7)}), table, estimate=["k0", "E"])
    assert fit.parameters.loc["k0", ["value", "remark"]].tolist() == [pytest.approx(1e7, rel=1e-4), "on a bound"]
    assert rk.steady_state(fit.model)["c"] == pytest.approx(fit.residuals.predicted[2])


def test_an_outlier_is_named():
    table = LINE.assign(x=LINE.x + 5 * (LINE.index == 4))
    note = rk.fit(lag(), table, estimate=["gain", "upset"], noise={"x": 0.1}).notes[0]
    assert "x in run 'row 5'" in note
    assert "check that reading" in note
