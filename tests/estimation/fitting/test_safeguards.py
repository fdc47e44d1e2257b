"""What keeps a fit or an estimator from a wrong answer with a small error. All data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import heater, lag, ode, series_batch, stirred_tank
from scipy.signal import lfilter

import reactorkit as rk

both = pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
TEMPERATURES = np.linspace(345, 355, 5)
CONVERSIONS = pd.DataFrame({"T": TEMPERATURES, "c": 1 / (1 + 1e6 * np.exp(-40_000 / 8.314 / TEMPERATURES))})


def test_a_relative_noise_does_not_favour_low_readings():
    # Weights from the predictions give the mean of x / u. Those from the readings would give 1.89.
    data = pd.DataFrame({"u": [1, 2, 3, 4], "x": np.array([1.6, 2.4, 1.8, 2.2]) * [1, 2, 3, 4]})
    fit = rk.fit(lag(), data, estimate=["gain"], noise={"x": rk.Noise(1e-3, relative=0.15)})
    assert fit.model.values["gain"] == pytest.approx(2, rel=1e-5)
    assert fit.parameters.std_error["gain"] == pytest.approx(0.15 * 2 / np.sqrt(4), rel=0.01)


@both
def test_nor_does_it_in_an_estimator(kind):
    constant = ode(lambda q: [0 * q["x"]], {"x": 2.0}, {})
    estimator = kind(constant, measured={"x": rk.Noise(1e-3, relative=0.15)}, initial_std={"x": 0.1}, process_noise={})
    last = [estimator.step({"x": reading}, time) for time, reading in enumerate([1.6, 2.4, 2.4, 1.6] * 10)][-1]
    assert last["x"] == pytest.approx(2, abs=0.005)  # weights from the readings would give 1.87


@pytest.mark.parametrize(
    ("gas_constant", "pair", "message"),
    [
        (8.314e-3, rk.Arrhenius("k0", "E", 350), r"R T = 2\.868, but.*0.008314 for kJ/mol"),
        (1, rk.Arrhenius("k0", "E", 350), "R T = 345,"),
        (8.314, rk.Arrhenius("k0", "E", 77), "reference in K"),
        (8.314, rk.Arrhenius("k0", "other", 350), "do not hold k0"),
    ],
)
def test_an_arrhenius_pair_must_be_that_of_the_equations(gas_constant, pair, message):
    model = ode(
        lambda q: [1 - q["c"] * (1 + q["k0"] * pyo.exp(-q["E"] / gas_constant / q["T"]))],
        {"c": 0.5},
        {"k0": 1e6, "E": 4800 * gas_constant, "other": 1},
        {"T": 350},
        arrhenius={"k": pair},
    )
    with pytest.raises(rk.InputError, match=message):
        rk.fit(model, CONVERSIONS, estimate=[pair.factor, pair.energy])


def test_a_wide_factor_is_not_blamed_where_its_rate_constant_is_known():
    fit = rk.fit(stirred_tank(), CONVERSIONS, estimate=["k0", "E"], noise={"c": 0.005})
    assert fit.parameters.identifiable.tolist() == [False, True]
    assert "do not fix k0" in repr(fit)
    assert "Do not rely" not in repr(fit)
    assert "\nk at 350 K " in repr(fit)


def test_a_condition_without_a_column_is_named():
    log, held = pd.DataFrame({"time": [0, 1, 2], "T_in": 350, "c": 1.0}), "model's value: flow = 60 m3/h."
    assert any(note.endswith(held) for note in rk.fit(heater(), log).notes)
    assert any(note.endswith(held) for note in rk.EKF(heater(), measured=["c"]).replay(log).notes)
    assert not any(held in note for note in rk.fit(heater(), log.assign(flow=60)).notes)


def test_an_error_names_the_column_that_was_skipped():
    data = pd.DataFrame({"Lot": list("aabb"), "time": [0, 1, 0.5, 1], "flow": 60, "c": 1.0})
    with pytest.raises(rk.InputError, match=r"add a column 'run'.*Columns skipped: 'Lot'.* A tag can"):
        rk.fit(heater(), data)


@pytest.mark.slow
def test_a_failed_fit_says_that_it_looked_for_a_steady_state():
    filling = ode(lambda q: [1 + q["k"] + q["x"] ** 2], {"x": 0}, {"k": 1})
    with pytest.raises(rk.SolveError, match=r"taken as steady runs.*Columns skipped: 'Zeit'"):
        rk.fit(filling, pd.DataFrame({"Zeit": [0.1, 0.2], "x": [0.2, 0.4]}), estimate=["k"])


def test_a_validation_says_when_one_reading_fails_it():
    times = np.linspace(0.2, 2, 10)
    good = pd.DataFrame({"time": times, "A": np.exp(-times) + 0.01 * np.cos(9 * times)})
    fit = rk.fit(series_batch(), good, estimate=["k1"], noise={"A": 0.01})
    assert "The others pass" in fit.validate(good.assign(A=good.A + 0.2 * (good.index == 4))).notes[0]
    assert "The others pass" not in fit.validate(good.assign(A=good.A + 0.2)).notes[0]


@both
def test_a_step_uses_every_condition_that_it_is_given(kind):
    estimator = kind(lag(), measured={"x": 0.1})
    estimator.step(pd.Series({"x": 0.0, "upset": 0.0}), 0)
    estimator.step({"upset": 3.0}, 1)
    assert estimator.step({}, 1.2)["x"] == pytest.approx(3 * (1 - np.exp(-0.2)), rel=1e-4)


def test_a_step_refuses_a_reading_that_it_would_not_use():
    with pytest.raises(rk.InputError, match="does not read T"):
        rk.EKF(heater(), measured=["c"]).step({"c": 1.0, "T": 350.0}, 0)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_a_replay_notices_noise_that_drifts(memory):
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(0).normal(0, 0.1, 200))
    replay = rk.EKF(lag(), measured={"x": 0.1}).replay(pd.DataFrame({"time": np.arange(200) / 10, "x": noise}))
    assert any("Successive misses are alike" in note for note in replay.notes) == bool(memory)
