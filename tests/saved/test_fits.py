import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from example_models import lag, ode, series_batch

import reactorkit as rk

VERSION_1 = Path(__file__).with_name("version_1") / "fit.json"
TABLES = ["parameters", "rate_constants", "conditions", "residuals", "correlation", "covariance", "starts"]


def rich_fit():
    """Uses every part of the format. The sample of version 1 is this fit."""
    random, t = np.random.default_rng(0), np.array([0.3, 0.6, 1, 2, 3])
    tables = {
        label: pd.DataFrame(
            {"time": t, "k2": [0.4, 0.4, 0.5, 0.5, 0.5], "A": a * np.exp(-1.5 * t) + random.normal(0, 0.01, 5)}
        )
        for label, a in {"=one": 1, "twö": 2, "three": 1.5}.items()
    }
    tables["=one"] = tables["=one"].assign(A=[*tables["=one"].A[:2], 5, tables["=one"].A[3], "<0.05"])
    estimate = [rk.Unknown("k1", upper=9, prior=(1, 2)), rk.Unknown("A(0)", per_run=True)]
    fit = rk.fit(
        series_batch(), tables, estimate=estimate, noise={"A": 0.01}, robust=True, starts=2, hold_out=["three"]
    )
    fit.profile(), fit.bootstrap(20, workers=1)
    return fit


def assert_same(first, second, **tolerance):
    pairs = [(getattr(first, name), getattr(second, name)) for name in TABLES]
    pairs += [
        (first.validation.errors, second.validation.errors),
        (first.validation.residuals, second.validation.residuals),
    ]
    pairs += [(found.parameters, second.intervals[method].parameters) for method, found in first.intervals.items()]
    for one, other in pairs:
        pd.testing.assert_frame_equal(one, other, check_dtype=False, check_index_type=False, **tolerance)


def test_a_saved_fit_loads_whole_and_works_on(tmp_path):
    fit = rich_fit()
    fit.save(tmp_path / "fit.json")
    loaded = rk.load(tmp_path / "fit.json", series_batch().with_values(k2=7))
    assert_same(fit, loaded, check_exact=True)
    assert (loaded.model.values, repr(loaded)) == (fit.model.values, repr(fit))
    assert len(loaded.outliers) == 1
    pd.testing.assert_frame_equal(loaded.bootstrap(20, workers=1).points, fit.intervals["bootstrap"].points)
    assert loaded.scenario_tree().scenarios.values == fit.scenario_tree().scenarios.values
    assert len(loaded.plot().axes) == len(loaded.intervals["profile"].plot().axes) + 2 == 3


def test_version_1_still_opens():
    saved, fit = json.loads(VERSION_1.read_text()), rk.load(VERSION_1, series_batch())
    assert fit.model.values["k1"] == saved["shared"]["k1"] == pytest.approx(1.5, rel=0.02)
    assert (fit.notes, len(fit.residuals), len(fit.outliers)) == (saved["notes"], 10, 1)
    assert list(fit.intervals) == ["profile", "bootstrap"]
    stored = fit.intervals["profile"].parameters
    pd.testing.assert_frame_equal(fit.profile().parameters, stored, rtol=1e-4)


def test_a_fit_opens_without_the_code_of_its_model():
    fit = rk.load(VERSION_1)
    assert rk.simulate(fit.model, duration=1).final["A"] == pytest.approx(np.exp(-fit.model.values["k1"]), rel=1e-6)
    assert (fit.settings["seed"], fit.settings["starts"], fit.settings["hold_out"]) == (0, 2, ["three"])


def test_a_fit_of_a_built_in_model_needs_no_model(tmp_path):
    model = rk.models.HeatExchanger(cells=5).with_values(T_hot_in=170)
    outlet = model.outputs[0]
    fit = rk.fit(
        model, pd.DataFrame({outlet: [rk.steady_state(model)[outlet] + 1]}), estimate=["T_hot_in"], noise={outlet: 0.1}
    )
    fit.save(tmp_path / "fit.json")
    loaded = rk.load(tmp_path / "fit.json").model
    assert (type(loaded), loaded.states) == (type(model), model.states)
    assert rk.steady_state(loaded)[outlet] == pytest.approx(fit.residuals.measured[0])


def test_a_file_is_overwritten_only_on_request(tmp_path):
    fit, path = rk.load(VERSION_1, series_batch()), tmp_path / "fit.json"
    path.write_text("precious")
    with pytest.raises(rk.InputError, match="overwrite=True"):
        fit.save(path)
    assert path.read_text() == "precious"
    fit.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_changed_equations_give_a_warning():
    model = ode(
        lambda q: (-q["k1"] * q["A"] ** 2, q["k1"] * q["A"] - q["k2"] * q["B"]), {"A": 1, "B": 0}, {"k1": 1, "k2": 1}
    )
    with pytest.warns(rk.SolveWarning, match="not those fitted"):
        rk.load(VERSION_1, model)


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        (lambda text: text, lag, "another model: this one has no k1"),
        (lambda text: text[:-40], series_batch, "not a saved result"),
        (lambda text: text.replace('"version": 1', '"version": 2'), series_batch, "version 2.*Upgrade"),
        (lambda text: text.replace('"runs"', '"rins"'), series_batch, "is damaged"),
    ],
)
def test_what_cannot_be_loaded_is_named(tmp_path, change, model, message):
    (tmp_path / "fit.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(rk.InputError, match=message):
        rk.load(tmp_path / "fit.json", model())
