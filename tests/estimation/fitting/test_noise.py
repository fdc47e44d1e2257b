"""Noisy conditions, biased sensors, unknown noise and noise that drifts. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from example_models import lag, series_batch
from scipy import stats
from scipy.optimize import least_squares

import reactorkit as rk
from reactorkit.estimation.drift import Drift, Posterior, Series

LINE = ["gain", "upset"]


def drifting(times, correlation_time, random):
    return np.linalg.cholesky(np.exp(-np.abs(times - times[:, None]) / correlation_time)) @ random.standard_normal(
        len(times)
    )


def test_noisy_conditions_are_reconciled_as_in_a_joint_fit():
    random = np.random.default_rng(0)
    model = rk.Reactor([rk.Reaction("A -> B", k=0.01)], "cstr", feed={"A": 1000}, values={"V": 1, "flow": 2e-3})
    true = random.uniform(1e-3, 4e-3, 12)
    runs = pd.DataFrame({"flow": random.normal(true, 2e-4), "A": random.normal(1000 / (1 + 2e-3 / true), 5)})
    fit = rk.fit(model, runs, noise={"A": 5, "flow": 2e-4})

    def errors(p):
        return np.append((1000 / (1 + p[0] / p[1:]) - runs.A) / 5, (p[1:] - runs.flow) / 2e-4)

    best = least_squares(errors, np.append(2e-3, true), jac="3-point", x_scale=1e-3, diff_step=1e-5, xtol=1e-14)
    table = pd.concat([fit.parameters, fit.conditions])
    assert table.value.tolist() == pytest.approx(best.x, rel=1e-5)
    assert table.std_error.tolist() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))), rel=1e-3)
    assert (fit.degrees_of_freedom, list(fit.predict(inputs={"flow": 1e-3}).bands.index)) == (11, [("A", 0)])


@pytest.mark.parametrize("ramps", [[], ["u"]])
def test_each_value_of_a_noisy_schedule_is_reconciled(ramps, tmp_path):
    random, times = np.random.default_rng(1), np.arange(9.0)

    def response(gain, u):
        x, slopes = [gain * u[0]], np.diff(u) * bool(ramps)
        for level, slope in zip(u, slopes, strict=False):
            x.append(gain * level + (x[-1] - gain * (level - slope)) / np.e)
        return np.array(x)

    true = random.uniform(0, 3, 9)
    log = pd.DataFrame({"time": times, "u": random.normal(true, 0.2), "x": random.normal(response(1.5, true), 0.05)})
    fit = rk.fit(lag(), rk.read_table(lag(), log, ramps=ramps), estimate=["gain"], noise={"x": 0.05, "u": 0.2})
    best = least_squares(
        lambda p: np.append((response(p[0], p[1:]) - log.x) / 0.05, (p[1:] - log.u) / 0.2), np.ones(10)
    )
    table = pd.concat([fit.parameters, fit.conditions])
    assert table.value.tolist() == pytest.approx(best.x, abs=2e-3)
    assert table.std_error.tolist() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))), rel=5e-3)
    fit.save(tmp_path / "fit.json")
    assert rk.load(tmp_path / "fit.json").trajectory("run 1").final["x"] == pytest.approx(
        response(best.x[0], best.x[1:])[-1], abs=2e-3
    )
    with pytest.raises(rk.InputError, match="extend= cannot be combined with noise on a condition"):
        rk.fit(lag(), log, estimate=["gain"], noise={"x": 0.05, "u": 0.2}, extend=id)


def test_too_many_noisy_values_are_not_ignored_silently():
    log = pd.DataFrame({"time": np.arange(450.0) / 9, "u": np.sin(np.arange(450)), "x": 0.1})
    options = {"estimate": ["upset"], "noise": {"x": 0.5, "u": 0.2}}
    with pytest.warns(rk.SolveWarning, match=r"u has 450 values in one run.*taken as exact"):
        assert rk.fit(lag(), log, **options).conditions.empty
    with pytest.raises(rk.InputError, match="limit for reconciling them is 400"):
        rk.fit(lag(), log, bias={"u": 0.1}, **options)


@pytest.mark.parametrize(("name", "column"), [("x", lambda gain: 1.0), ("u", lambda gain: -gain)])
def test_a_bias_is_an_intercept_with_a_prior(name, column):
    u = np.linspace(-2, 3, 12)
    x = 1.5 * u + 0.4 + np.random.default_rng(0).normal(0, 0.1, 12)
    fit = rk.fit(lag(), pd.DataFrame({"u": u, "x": x}), estimate=["gain"], noise={"x": 0.1}, bias={name: 0.2})
    best = least_squares(lambda p: np.append((p[0] * u + column(p[0]) * p[1] - x) / 0.1, p[1] / 0.2), [1, 0])
    assert fit.parameters.value[["gain", f"{name}(bias)"]].tolist() == pytest.approx(best.x, rel=1e-4)
    assert fit.parameters.std_error.tolist() == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))), rel=1e-3
    )


def three_species(random, count=30):
    reactions = [rk.Reaction("A -> B", k=1e-3), rk.Reaction("B -> C", k=1e-3)]
    model, flow = (
        rk.Reactor(reactions, "cstr", feed={"A": 1000}, values={"V": 1, "flow": 2e-3}),
        np.geomspace(3e-4, 1e-2, count),
    )
    a = 1000 / (1 + 2e-3 / flow)
    b = 2e-3 * a / (flow + 1e-3)
    return model, pd.DataFrame({"flow": flow, "A": a, "B": b, "C": 1000 - a - b}) + random.normal(
        0, [0, 4, 4, 4], (count, 4)
    )


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda r: -12, "B looks faulty: it reads 1. mol/L too low"),
        (lambda r: r.normal(0, 25, 30), "B looks faulty: its res"),
    ],
)
def test_a_faulty_instrument_is_named(fault, said):
    model, runs = three_species(random := np.random.default_rng(0))
    assert not any("faulty" in note for note in rk.fit(model, runs, noise=dict.fromkeys("ABC", 4)).notes)
    fit = rk.fit(model, runs.assign(B=runs.B + fault(random)), noise=dict.fromkeys("ABC", 4))
    assert pd.Series(fit.notes).str.match(said).sum() == 1


def test_the_noise_of_each_name_is_estimated(tmp_path):
    model, runs = three_species(random := np.random.default_rng(0), 150)
    runs["C"] += random.normal(0, 30, 150)
    fit = rk.fit(model, runs, noise="estimate")
    assert fit.sensors.noise.tolist() == pytest.approx([4, 4, np.hypot(4, 30)], rel=0.15)
    known = rk.fit(model, runs, noise=fit.sensors.noise.to_dict())
    assert fit.parameters.std_error.tolist() == pytest.approx(known.parameters.std_error.tolist(), rel=0.01)
    assert (fit.p_value, fit.quantile > known.quantile) == (None, True)
    fit.save(tmp_path / "fit.json")
    assert rk.load(tmp_path / "fit.json").validate(runs[:9]).p_value > 0.01
    assert rk.fit(model, runs, noise={"A": 4, "B": 4, "C": "estimate"}).p_value > 0.01


def test_one_estimated_noise_is_plain_regression():
    u = np.linspace(-2, 3, 12)
    runs = pd.DataFrame({"u": u, "x": 1.5 * u + np.random.default_rng(0).normal(0, 0.1, 12)})
    fit, line = rk.fit(lag(), runs, estimate=LINE, noise="estimate"), stats.linregress(u, runs.x)
    assert fit.parameters.ci95_upper["gain"] - line.slope == pytest.approx(
        stats.t.ppf(0.975, 10) * line.stderr, rel=0.01
    )


def test_the_algebra_of_a_drift_is_that_of_its_dense_covariance():
    random = np.random.default_rng(0)
    times, matrix = np.cumsum(random.uniform(0.1, 2, 30)), random.normal(size=(30, 2))
    series = Series("x", np.arange(30), np.diff(times), True, True)
    dense = 0.7 * np.exp(-np.abs(times - times[:, None]) / 4) + 0.3 * np.eye(30)
    drift = Drift([series], [Posterior(*map(np.array, ([4.0], [0.7], [2.0], [1.0])))], 1.0)
    whitened, determinant = series.whitened(4, 0.7, matrix)
    assert (whitened, determinant) == (
        pytest.approx(np.linalg.solve(dense, matrix)),
        pytest.approx(np.linalg.slogdet(dense)[1]),
    )
    assert drift.times(matrix) == pytest.approx(2 * dense @ matrix)
    assert drift.squared_trace(30) == pytest.approx(np.sum(dense**2))
    assert np.cov([drift.drawn(30, random) for _ in range(4000)], rowvar=False) == pytest.approx(2 * dense, abs=0.2)


def drifting_line(seed=0):
    """Steady runs at uneven times, in shuffled rows; and the true standard errors of least squares."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.uniform(0.2, 1.8, 300))
    u, covariance = drifting(times, 10, random), 0.01 * np.exp(-np.abs(times - times[:, None]) / 9.5)
    runs = pd.DataFrame({"time": times, "u": u, "x": 1.5 * u + 0.7 + 0.1 * drifting(times, 9.5, random)})
    inverse = np.linalg.pinv(np.column_stack([u, np.ones(300)]))
    return runs.sample(frac=1, random_state=0), np.sqrt(np.diag(inverse @ covariance @ inverse.T))


def test_a_drift_widens_every_kind_of_interval(tmp_path):
    runs, true_errors = drifting_line()
    rk.fit(lag(), rk.read_table(lag(), runs, rows="steady"), estimate=LINE, noise={"x": 0.1}).save(
        tmp_path / "fit.json"
    )
    fit = rk.load(tmp_path / "fit.json")
    assert fit.parameters.std_error.tolist() == pytest.approx(true_errors, rel=0.25)
    assert fit.sensors.autocorrelation["x"] == pytest.approx(0.9, abs=0.04)
    assert fit.p_value > 0.01
    assert not any("skipped" in note for note in fit.notes)
    for intervals in fit.profile(), fit.bootstrap(100, workers=1):
        widths = intervals.parameters.ci95_upper - intervals.parameters.ci95_lower
        assert (widths / 4).tolist() == pytest.approx(true_errors, rel=0.35)
    assert fit.predict(inputs={"u": 0}).bands.std_error.iloc[0] == pytest.approx(
        fit.parameters.std_error["upset"], rel=1e-3
    )
    with pytest.warns(rk.SolveWarning, match="drift from run to run"):
        fit.bootstrap(20, resample="runs", workers=1)


def test_runs_without_dates_get_a_note_and_their_plain_errors():
    fit = rk.fit(lag(), drifting_line()[0].sort_values("time").drop(columns="time"), estimate=LINE, noise={"x": 0.1})
    assert fit.widening == 1
    assert any("too narrow. Give each run its date" in note for note in fit.notes)


def test_a_drift_within_runs_reaches_their_own_unknowns():
    random, times = np.random.default_rng(3), np.linspace(0.05, 3, 60)
    a, estimate = np.exp(-times), ["k1", rk.Unknown("A(0)", per_run=True)]
    runs = {str(n): pd.DataFrame({"time": times, "A": a + 0.01 * drifting(times, 0.4, random)}) for n in range(5)}
    fit = rk.fit(series_batch(), runs, estimate=estimate, noise={"A": 0.01})
    inverse = np.linalg.pinv(np.column_stack([np.tile(-times * a, 5), np.kron(np.eye(5), a[:, None])]))
    covariance = np.kron(np.eye(5), 1e-4 * np.exp(-np.abs(times - times[:, None]) / 0.4))
    errors = pd.concat([fit.parameters, fit.conditions]).std_error
    assert errors.tolist() == pytest.approx(np.sqrt(np.diag(inverse @ covariance @ inverse.T)), rel=0.15)


@pytest.mark.slow
def test_independent_noise_is_left_alone():
    random, times, widened = np.random.default_rng(0), np.arange(40.0), 0
    for _ in range(12):
        runs = pd.DataFrame({"time": times, "u": np.sin(times / 9), "x": random.normal(np.sin(times / 9), 0.1)})
        widened += (
            rk.fit(lag(), rk.read_table(lag(), runs, rows="steady"), estimate=LINE, noise={"x": 0.1}).widening != 1
        )
    assert widened <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "guess"}, "noise must be"),
        ({"noise": {"x": "guess"}}, "noise must be"),
        ({"noise": {"x": 0.1}, "bias": {"y": 1}}, "Unknown column 'y'"),
        ({"noise": {"x": 0.1}, "bias": {"x": 0}}, "bias of x"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.fit(lag(), pd.DataFrame({"u": [1, 2, 3], "x": [1, 2, 3]}), estimate=["gain"], **options)


def test_a_relative_noise_of_a_condition_does_not_favour_its_low_readings():
    """Weights from the readings would make the gain 2% high, which is 6 standard errors."""
    random = np.random.default_rng(0)
    u = random.uniform(1, 3, 1000)
    runs = pd.DataFrame({"u": u * random.normal(1, 0.1, 1000), "x": random.normal(1.5 * u, 0.005)})
    gain = rk.fit(lag(), runs, estimate=["gain"], noise={"x": 0.005, "u": rk.Noise(1e-3, relative=0.1)}).parameters
    assert gain.value["gain"] == pytest.approx(1 / np.mean(runs.u / runs.x), rel=1e-3)
    assert abs(gain.value["gain"] - 1.5) < 3 * gain.std_error["gain"]
