"""The quick paths of large models, against the exact ones."""

import numpy as np
import pytest
from example_models import tube

import reactorkit as rk
from reactorkit.estimation.filters import mhe, propagation
from reactorkit.estimation.filters.window import Window

POINTS = {f"c@{position}": 0.005 for position in (0.3, 0.6, 1)}


def estimates(kind, **options):
    """Of a tube whose rate constant is 20% off."""
    model, random = tube(grid=(36, 3)), np.random.default_rng(0)
    plant = rk.steady_state(model.with_values(k=1.2 * model.values["k"]))
    estimator = kind(model, measured=POINTS, estimate=["k"], **options)
    steps = [estimator.step({name: random.normal(plant[name], 0.005) for name in POINTS}, 0.2 * n) for n in range(7)]
    return np.array([list(step.with_std(["k", "c@0.8"]).values()) for step in steps]).reshape(-1, 2).T


def test_the_filter_agrees_with_the_exact_covariance(monkeypatch):
    values, errors = estimates(rk.EKF)
    monkeypatch.setattr(propagation, "LARGE", 1000)
    exact, exact_errors = estimates(rk.EKF)
    assert np.abs((values - exact) / exact_errors).max() < 0.1
    assert errors == pytest.approx(exact_errors, rel=0.03)


def test_the_single_precision_transition_of_a_stiff_chain():
    rates = np.diag(-np.geomspace(1e-3, 1e5, 40)) + np.diag(np.geomspace(1e-3, 1e5, 39), -1)
    flow, spread = propagation.quick_transition(rates, np.eye(40), 1.0)
    exact_flow, exact_spread = (part[0] for part in propagation.transition(rates[None], np.eye(40), 1.0))
    assert flow == pytest.approx(exact_flow, abs=1e-5)
    assert spread == pytest.approx(exact_spread, rel=1e-3, abs=1e-9)


def test_shooting_finds_the_optimum_of_the_nlp(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Window, "solve")
        values, errors = estimates(rk.MHE, horizon=3)
    monkeypatch.setattr(mhe, "LARGE", 1000)
    assert np.abs((values - estimates(rk.MHE, horizon=3)[0]) / errors).max() < 0.03


@pytest.mark.slow
def test_an_active_bound_is_left_to_the_nlp():
    highest = 1.1 * tube().values["k"]
    assert estimates(rk.MHE, horizon=2, bounds={"k": (0, highest)})[0][-2] == pytest.approx(highest, rel=1e-5)
