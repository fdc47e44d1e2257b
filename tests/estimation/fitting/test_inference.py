"""Rankings, bands and designs. The truth is linear regression, a closed form, or Pyomo's own design."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy import stats

import reactorkit as rk

X = np.linspace(0, 2, 12)
TIMES = np.array([0.5, 1, 2, 3, 4])


def polynomial(degree):
    m = pyo.ConcreteModel()
    m.x, m.c = pyo.Param(initialize=1, mutable=True), pyo.Param(range(degree + 1), initialize=0.5, mutable=True)
    m.y = pyo.Expression(expr=sum(m.c[n] * m.x**n for n in m.c))
    return rk.Model(m, estimate=["c"])


def regression(degree, y, sigma=1.0):
    """The coefficients, their covariance for a unit noise, and the sum of squares."""
    matrix = np.vander(X, degree + 1, increasing=True) / np.reshape(sigma, (-1, 1))
    values, (squares,), *_ = np.linalg.lstsq(matrix, y / sigma)
    return values, np.linalg.inv(matrix.T @ matrix), squares


@pytest.fixture(scope="module")
def curve():
    return pd.DataFrame({"x": X, "y": 1 + X + 0.5 * X**2 + 0.05 * np.random.default_rng(1).standard_normal(12)})


@pytest.mark.parametrize("noise", [{"y": 0.05}, None])
def test_a_ranking_has_the_textbook_criteria(curve, noise, tmp_path):
    rk.rank({str(n): rk.fit(polynomial(n), curve, noise=noise) for n in (1, 2, 3)}).save(tmp_path / "rank.json")
    ranking = rk.load(tmp_path / "rank.json")
    table, squares = ranking.to_frame(), np.array([regression(n, curve.y)[2] for n in (1, 2, 3)])
    k, deviance = (np.arange(2, 5), squares / 0.05**2) if noise else (np.arange(3, 6), 12 * np.log(squares / 12))
    aicc = deviance + 2 * k + 2 * k * (k + 1) / (12 - k - 1)
    assert table.sort_index().aicc.tolist() == pytest.approx(aicc)
    assert table.sort_index().bic.tolist() == pytest.approx(deviance + k * math.log(12))
    assert table.weight["2"] == pytest.approx(1 / np.exp((aicc[1] - aicc) / 2).sum())
    gain = squares[1] - squares[2]
    right = stats.chi2.sf(gain / 0.05**2, 1) if noise else stats.f.sf(gain / (squares[2] / 8), 1, 8)
    assert (len(ranking.tests), ranking.tests.p_value["2", "3"]) == (3, pytest.approx(right))


def test_one_relative_noise_serves_all_rivals(curve):
    fits = {n: rk.fit(polynomial(n), curve, noise={"y": rk.Noise(1e-6, 0.02)}) for n in (1, 2)}
    right = regression(1, curve.y, fits[2].residuals.noise.to_numpy())[2]
    assert rk.rank(fits).to_frame().sum_of_squares[1] == pytest.approx(right)


def test_held_out_runs_and_a_tie(curve):
    fits = {n: rk.fit(polynomial(n), curve, noise={"y": 0.5}) for n in (1, 2)}
    ranking = rk.rank(fits, held_out=pd.DataFrame({"x": [5.0], "y": [18.5]}))
    assert "cannot tell" in ranking.notes[0]
    right = (np.polyval(regression(1, curve.y)[0][::-1], 5) - 18.5) ** 2 / 0.25
    assert ranking.fits.held_out[1] == pytest.approx(right)


@pytest.mark.parametrize(
    ("change", "noise", "message"),
    [
        (lambda data: data[1:], 0.05, "different data"),
        (lambda data: data.assign(y=data.y + 1e-3), 0.05, "different data"),
        (lambda data: data.assign(x=data.x + 1), 0.05, "x differs"),
        (lambda data: data, 0.1, "different noises"),
    ],
)
def test_fits_of_different_data_are_refused(curve, change, noise, message):
    first = rk.fit(polynomial(1), curve, noise={"y": 0.05})
    with pytest.raises(rk.InputError, match=message):
        rk.rank({"a": first, "b": rk.fit(polynomial(2), change(curve), noise={"y": noise})})


def test_steady_bands_are_those_of_a_regression(curve, tmp_path):
    fit = rk.fit(polynomial(2), curve)
    fit.predict(inputs={"x": [1, 3]}, derived={"rise": lambda s: s[1]["y"] - s[0]["y"]}).save(tmp_path / "bands.json")
    found, (values, covariance, squares) = rk.load(tmp_path / "bands.json"), regression(2, curve.y)
    row, at, t = found.bands.loc["y", 1], np.array([1, 3, 9]), stats.t.ppf(0.975, 9)
    reach = t * np.sqrt(squares / 9 * (at @ covariance @ at + np.array([0, 1])))
    assert [row.ci95_upper, row.pi95_upper] == pytest.approx(at @ values + reach, rel=1e-6)
    assert found.derived.std_error["rise"] == pytest.approx(math.sqrt(squares / 9 * ((at - 1) @ covariance @ (at - 1))))
    first = math.sqrt(squares / 9 * covariance[0, 0])
    assert fit.residuals.std_error[0] == pytest.approx(first)


def decay_fit(noise=0.02, times=TIMES, **options):
    model = rk.Reactor([rk.Reaction("A -> B", k=1)], initial={"A": 1})
    return rk.fit(model, pd.DataFrame({"time": times, "A": np.exp(-0.5 * times)}), noise={"A": noise}, **options)


@pytest.mark.parametrize(("samples", "tolerance"), [(None, 0.01), (400, 0.15)])
def test_the_bands_of_a_run_and_the_time_to_a_conversion(samples, tolerance):
    fit = decay_fit()
    error = 0.02 / np.linalg.norm(TIMES * np.exp(-0.5 * TIMES))
    derived = {"t95": lambda run: run.time_to("A", 0.05)}
    found = fit.predict(duration=8, times=[2], initial={"A": 1}, derived=derived, samples=samples)
    row, number = found.bands.loc["A", 2.0], found.derived.loc["t95"]
    assert (row.value, number.value) == pytest.approx((1 / math.e, 2 * math.log(20)), rel=1e-4)
    assert row.ci95_upper - row.ci95_lower == pytest.approx(3.92 * 2 / math.e * error, rel=tolerance)
    assert row.pi95_upper - row.pi95_lower == pytest.approx(3.92 * math.hypot(2 / math.e * error, 0.02), rel=tolerance)
    assert number.ci95_upper - number.ci95_lower == pytest.approx(3.92 * 4 * math.log(20) * error, rel=tolerance)


def test_what_the_data_leave_open_has_no_band():
    model = rk.Reactor(["A -> B", "A -> C"], initial={"A": 1})
    fit = rk.fit(model, pd.DataFrame({"time": TIMES, "A": np.exp(-0.5 * TIMES)}), noise={"A": 0.02})
    found = fit.predict(["A", "B"], times=[2])
    assert found.bands.std_error.isna().tolist() == [False, True]
    assert "B lacks an interval" in found.notes[1]


def test_the_band_of_a_fitted_run_allows_for_its_own_unknowns():
    fit = decay_fit(estimate=["k1", rk.Unknown("A(0)", per_run=True)])
    _, confidence = fit.plot().axes[0].collections
    jacobian = np.column_stack([np.ones(5), TIMES]) * np.exp(-0.5 * TIMES)[:, None] / 0.02
    highest = confidence.get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx(1 + 1.96 * math.sqrt(np.linalg.inv(jacobian.T @ jacobian)[0, 0]), rel=1e-3)


@pytest.mark.parametrize("criterion", "DAE")
def test_the_best_sample_of_a_decay_is_at_its_time_constant(criterion, tmp_path):
    design = decay_fit().suggest_runs(1, {"A(0)": (0.5, 3)}, samples=1, duration=7, criterion=criterion)
    design.save(tmp_path / "design.json")
    run = rk.load(tmp_path / "design.json").run()
    assert (run["initial"], run["times"]) == ({"A": 3}, pytest.approx([2], abs=0.01))
    information = np.sum((TIMES * np.exp(-0.5 * TIMES)) ** 2) + (3 * 2 / math.e) ** 2
    assert design.errors.expected_std_error["k1"] == pytest.approx(0.02 / math.sqrt(information), rel=1e-3)


def test_a_design_keeps_a_limit():
    limit = rk.Limit("B", upper=1.7)
    design = decay_fit().suggest_runs(1, {"A(0)": (0.5, 3)}, limits=[limit])
    assert 0.99 < design.runs["A(0)"][1] * (1 - math.exp(-2)) / 1.7 <= 1
    with pytest.raises(rk.SolveError, match="keeps the limits on B"):
        decay_fit().suggest_runs(1, {"A(0)": (2, 3)}, limits=[limit])


def test_a_design_tells_first_order_from_second():
    data = pd.DataFrame({"time": [0.1, 0.2, 0.3], "A": [0.95, 0.905, 0.865]})
    fits = {
        text: rk.fit(rk.Reactor([text], initial={"A": 1}), data, noise={"A": 0.01}) for text in ("A -> B", "2A -> B")
    }
    assert "cannot tell" in rk.rank(fits).notes[0]
    design = fits["A -> B"].suggest_runs(1, {"A(0)": (0.5, 2)}, samples=3, duration=10, rivals=list(fits.values()))
    run = design.run()
    more = pd.DataFrame({"time": run["times"], "A(0)": run["initial"]["A"]})
    both = [data, more.assign(A=more["A(0)"] * np.exp(-fits["A -> B"].model.values["k1"] * more.time))]
    table = rk.rank({text: rk.fit(fit.model, both, noise={"A": 0.01}) for text, fit in fits.items()}).to_frame()
    assert table.weight["A -> B"] > 0.999
    assert "which would settle it" in design.notes[1]


class Series:
    """A -> B -> C at two temperatures in turn, as an experiment of pyomo.contrib.doe."""

    def get_labeled_model(self):
        m = series_block()
        m.A[0].fix(), m.B[0].fix()
        m.level = pyo.Var([0, 1], initialize=330, bounds=(300, 360))
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=12, ncp=3)
        m.held = pyo.Constraint(m.t, rule=lambda m, t: m.T[t] == m.level[int(t > 2)])
        m.level.fix()
        for name in "experiment_outputs", "measurement_error", "experiment_inputs", "unknown_parameters":
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
        for output in (m.B[t] for t in (1, 2, 3, 4)):
            m.experiment_outputs[output], m.measurement_error[output] = None, 0.01
        m.experiment_inputs.update((level, None) for level in m.level.values())
        m.unknown_parameters.update((k, k.value) for k in (m.k1, m.k2))
        return m


def series_block():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 1, 2, 3, 4])
    m.A, m.B, m.T = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=330)
    m.k1, m.k2 = pyo.Var(initialize=1.0, bounds=(0, None)), pyo.Var(initialize=0.4, bounds=(0, None))
    m.dA, m.dB = dae.DerivativeVar(m.A), dae.DerivativeVar(m.B)
    m.first = pyo.Expression(m.t, rule=lambda m, t: m.k1 * pyo.exp(4000 / 330 - 4000 / m.T[t]) * m.A[t])
    m.second = pyo.Expression(m.t, rule=lambda m, t: m.k2 * pyo.exp(6000 / 330 - 6000 / m.T[t]) * m.B[t])
    m.of_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.first[t])
    m.of_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.first[t] - m.second[t])
    m.A[0].fix(), m.B[0].fix(), m.k1.fix(), m.k2.fix()
    return m


def test_a_design_agrees_with_that_of_pyomo():
    from pyomo.contrib.doe import DesignOfExperiments

    times = np.array([0.2, 6.0])
    data = pd.DataFrame({"time": times, "B": (np.exp(-0.4 * times) - np.exp(-times)) / 0.6})
    fit = rk.fit(rk.Model(series_block(), inputs=["T"]), data, estimate=["k1", "k2"], noise={"B": 0.01})
    ours = fit.suggest_runs(1, {"T": (300, 360)}, times=[1, 2, 3, 4], intervals=2)
    prior = np.linalg.inv(fit.covariance.to_numpy())
    options = {"objective_option": "determinant", "scale_nominal_param_value": True, "prior_FIM": prior}
    theirs = DesignOfExperiments(experiment=Series(), solver=pyo.SolverFactory("reactorkit"), **options)
    theirs.run_doe()
    assert ours.runs.loc[1].tolist() == pytest.approx(theirs.results["Experiment Design"], abs=0.5)
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.results["FIM"]))) * [1, 0.4]
    assert ours.errors.expected_std_error.tolist() == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.suggest_runs(1, {"A(0)": (1, 2)}, samples=2, times=[1]), "not both"),
        (lambda fit: fit.suggest_runs(1, {"A(0)": (1, 2)}, intervals=2), "intervals needs"),
        (lambda fit: fit.suggest_runs(1, {"A(0)": (1, 2)}, ramps=["A(0)"]), "Unknown input"),
        (lambda fit: fit.suggest_runs(1, {"A(0)": (1, 2)}, criterion="G"), "Unknown criterion"),
        (lambda fit: fit.suggest_runs(1, {"A(0)": (1, 2)}, rivals=[fit]), "another model"),
        (lambda fit: fit.predict(), "needs duration="),
        (lambda fit: fit.predict(duration=1, inputs={"k1": 2}), "was estimated"),
        (lambda fit: fit.predict(duration=1, times=[2]), "within the run"),
        (lambda fit: fit.predict(duration=1, derived={"all": lambda run: run["A"]}), "one number"),
    ],
)
def test_what_contradicts_itself_is_refused(use, message):
    with pytest.raises(rk.InputError, match=message):
        use(decay_fit())
