"""The EKF and MHE, against a textbook Kalman filter. All data are synthetic."""

import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from example_models import lag, ode, scalar_model, series_batch, tank, tube
from scipy.linalg import expm

import reactorkit as rk

A, B = np.array([[-1.0, 0.5], [0.3, -2.0]]), np.array([1.0, 0.0])
NOISE, DRIFT, FIRST = {"a": 0.1, "b": 0.3}, {"a": 0.2, "b": 0.05}, {"a": 1.0, "b": 2.0}
EXACT_MHE = partial(rk.MHE, horizon=3, elements=2, points=5, solver="tight")
both = pytest.mark.parametrize("kind", [rk.EKF, EXACT_MHE], ids=["EKF", "MHE"])


def linear():
    return ode(lambda q: (-q["a"] + 0.5 * q["b"] + q["u"], 0.3 * q["a"] - 2 * q["b"]), {"a": 1, "b": 3}, {}, {"u": 0})


def kalman(readings, inputs, until):
    """From {time: {name: value}}, and {time: the input held up to it}; with Van Loan's discretisation."""
    mean, covariance, now = np.array([1.0, 3.0]), np.diag([1.0, 4.0]), 0.0
    for time in sorted(t for t in {*readings, *inputs} if t <= until):
        blocks = expm(np.block([[-A, np.diag([0.2, 0.05]) ** 2], [np.zeros((2, 2)), A.T]]) * (time - now))
        flow, u, now = blocks[2:, 2:].T, inputs[min(t for t in inputs if t >= time)], time
        mean = flow @ mean + np.linalg.solve(A, (flow - np.eye(2)) @ B) * u
        covariance = flow @ covariance @ flow.T + flow @ blocks[:2, 2:]
        for name, value in readings.get(time, {}).items():
            n = "ab".index(name)
            gain = covariance[n] / (covariance[n, n] + NOISE[name] ** 2)
            mean, covariance = mean + gain * (value - mean[n]), covariance - np.outer(gain, covariance[n])
    return [mean[0], np.sqrt(covariance[0, 0]), mean[1], np.sqrt(covariance[1, 1])]


@both
def test_on_a_linear_model_it_is_the_kalman_filter_whatever_is_missing_or_late(kind):
    random, estimator = np.random.default_rng(0), kind(linear(), measured=NOISE, initial_std=FIRST, process_noise=DRIFT)
    times = np.cumsum([0, *random.uniform(0.1, 0.4, 13)]).tolist()
    # By step: when the lab sample that arrives was taken. One is older than the horizon, and two lie between steps.
    late = {4: [times[2]], 8: [times[1], times[7] - 0.03], 12: [times[5] + 0.05]}
    readings, inputs = {}, {}
    for k, time in enumerate(times):
        inputs[time], a = random.normal(), np.nan if k % 4 == 3 else random.normal(1, 0.5)
        lab = [rk.Reading(random.normal(), taken) for taken in late.get(k, [])]
        readings.setdefault(time, {}).update({} if np.isnan(a) else {"a": a})
        for reading in lab:
            readings.setdefault(reading.taken_at, {})["b"] = reading.value
        estimate = estimator.step({"u": inputs[time], "a": a, "b": lab}, time)
        assert list(estimate.with_std(["a", "b"]).values()) == pytest.approx(kalman(readings, inputs, time), abs=1e-6)


@both
def test_an_exact_disturbance_counts_from_when_it_was_taken(kind):
    estimator = kind(lag(), measured={"x": 0.5, "upset": None})
    assert estimator.step({"upset": 1}, 0)["x"] == pytest.approx(1)
    estimator.step({}, 1), estimator.step({"upset": 0}, 2)
    estimate = estimator.step({"upset": rk.Reading(4, taken_at=0.5)}, 3)
    assert estimate["x"] == pytest.approx((4 - 3 * np.exp(-1.5)) * np.exp(-1), rel=1e-5)


def test_a_replay_of_a_batch_starts_at_time_zero_with_the_guess_given():
    t = np.array([1.0, 2, 3])
    estimator = rk.EKF(
        series_batch(), measured={"A": 0.01}, estimate=["k1"], initial={"k1": 0.7}, initial_std={"k1": 1}
    )
    assert estimator.replay(pd.DataFrame({"time": t, "A": np.exp(-0.7 * t)})).estimates.k1.tolist() == pytest.approx(
        [0.7] * 3
    )


def test_the_variance_of_a_stiff_model_settles_at_its_closed_form():
    estimator = rk.EKF(scalar_model(lambda x: -1e7 * x, 0), measured={"x": 1}, process_noise={"x": 3})
    estimator.step({}, 0)
    assert estimator.step({}, 100).std("x") == pytest.approx(3 / np.sqrt(2e7))


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
def test_a_parameter_and_a_hidden_state_are_found(kind):
    t = np.linspace(0, 4, 21)
    b = 1 / (0.8 - 1) * (np.exp(-t) - np.exp(-0.8 * t)) + np.random.default_rng(1).normal(0, 0.003, 21)
    estimator = kind(
        series_batch(), measured={"B": 0.003}, estimate=["k2"], initial_std={"k2": 0.5, "A": 0.2}, process_noise=0
    )
    replay = estimator.replay(pd.DataFrame({"time": t, "B": b}))
    assert abs(replay.final["k2"] - 0.8) < 3 * replay.final.std("k2") < 0.03
    assert replay.to_frame().A.iloc[-1] == pytest.approx(np.exp(-4), rel=0.03)
    assert len(replay.plot().axes) == 3


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
def test_the_state_of_a_dae_from_its_algebraic_output(kind):
    estimator = kind(tank(), measured={"outflow": 0.001}, initial_std={"level": 2})
    for time in range(8):
        estimate = estimator.step({"inflow": 3 if time else 2, "outflow": 3}, time)
    assert (estimate["level"], estimate["outflow"]) == pytest.approx((9, 3), abs=0.01)
    assert estimate.std("level") == pytest.approx(6 * estimate.std("outflow"), rel=0.01)


def test_a_profile_and_its_rate_from_the_outlet():
    estimator = rk.EKF(
        tube(), measured={"c_out": 0.001}, estimate=["k"], initial_std={"k": 1}, process_noise={"k": 0.1}
    )
    for time in np.arange(0, 12, 0.5):
        estimate = estimator.step({"c_out": np.exp(-1.5)}, time)
    assert (estimate["k"], estimate["c@0.5"]) == pytest.approx((1.5, np.exp(-0.75)), rel=1e-3)


def test_mhe_moves_a_correlated_state_when_a_bound_holds_another_back():
    """The constrained optimum is the filter's estimate, projected in the metric of its covariance."""
    options = {"measured": {"a": 0.1}, "initial_std": FIRST, "process_noise": DRIFT}
    free, bounded = rk.EKF(linear(), **options), EXACT_MHE(linear(), **options, bounds={"a": (-0.5, None)})
    for estimator in (free, bounded):
        estimator.step({"a": 1.0}, 0)
    filtered, estimate = (estimator.step({"a": -1.0}, 0.5) for estimator in (free, bounded))
    covariance = filtered._covariance * np.outer([1, 3], [1, 3])
    assert filtered["a"] < -0.6
    assert estimate["a"] == pytest.approx(-0.5)
    assert estimate["b"] == pytest.approx(filtered["b"] + covariance[0, 1] / covariance[0, 0] * (-0.5 - filtered["a"]))


def test_a_failed_mhe_solve_falls_back_on_the_filter(solver_file):
    solver_file("  hasty: {options: {max_iter: 0, print_level: 0}}")
    with pytest.warns(rk.SolveWarning, match="Kalman filter's, since the solve failed.*Maximum_Iterations"):
        estimate = rk.MHE(linear(), measured=NOISE, initial_std=FIRST, solver="hasty").step({"a": 2.0}, 0)
    assert estimate["a"] == pytest.approx(1 + 1 / 1.01)


def test_a_failed_integration_and_unusable_readings_are_not_silent():
    runaway = rk.EKF(scalar_model(lambda x: x**2, 1), measured={"x": 0.1}, initial="declared")
    runaway.step({"x": 1.0}, 0)
    with pytest.warns(rk.SolveWarning, match="estimate was held.*integration failed"):
        assert runaway.step({}, 5)["x"] == 1
    estimator = rk.EKF(lag(), measured={"x": 0.1}, max_delay=1.5)
    for time in range(6):
        estimator.step({"x": 0.0}, time)
    with pytest.warns(rk.SolveWarning, match="x = inf is not physical.*from 1 was left out.*raise max_delay"):
        assert estimator.step({"x": [np.inf, rk.Reading(5.0, 1)]}, 6)["x"] == 0


def feedback(kind, **options):
    mpc = rk.MPC(lag(), sample_time=0.25, horizon=4, track={"x": 1.0}, measured=["upset"])
    estimator = kind(
        lag(), measured={"x": 0.01}, estimate=["upset"], initial_std={"upset": 1}, process_noise={"upset": 0.02}
    )
    return {"plant": lag(), "controller": mpc, "estimator": estimator, "duration": 8, "noise": {"x": 0.01}} | options


@pytest.mark.parametrize("kind", [rk.EKF, rk.MHE])
def test_in_the_driver_an_unmeasured_upset_leaves_no_offset(kind):
    sampling = {"x": rk.Sampling(every=0.5, delay=0.75, missing=0.2)}
    run = rk.closed_loop(**feedback(kind, disturbances={"upset": 0.8}, sampling=sampling))
    assert run.final["x"] == pytest.approx(1, abs=0.05)
    assert run.estimates.upset.iloc[-1] == pytest.approx(0.8, abs=0.05)
    assert (run.estimates.upset[:1.0] == 0).all()  # the sample of t = 0.5 is the first to show it, and comes at 1.25
    assert "estimate, ±2 sd" in run.plot().axes[0].get_legend_handles_labels()[1]


def test_the_estimator_is_not_shown_the_plant():
    run = rk.closed_loop(**feedback(rk.EKF, disturbances={"upset": 0.8}, sampling={"x": rk.Sampling(missing=1)}))
    assert run.final["x"] == pytest.approx(1.8, abs=0.01)


def test_trouble_in_the_estimator_is_an_event_of_the_run():
    options = feedback(partial(rk.EKF, max_delay=0.25), sampling={"x": rk.Sampling(every=4, delay=2)})
    with pytest.warns(rk.SolveWarning, match="raise max_delay"):
        assert rk.closed_loop(**options).events.outcome.to_dict() == {2: "estimator", 6: "estimator"}


def test_a_campaign_with_an_estimator_repeats_its_closed_loops():
    options = feedback(partial(rk.MHE, horizon=2), duration=1, sampling={"x": rk.Sampling(delay=0.25)})
    run = rk.closed_loop(**copy.deepcopy(options | {"plant": None}) | {"plant": lag()}, seed=[0, 0, 1])
    controllers = {"mpc": options.pop("controller")}
    comparison = rk.compare(controllers=controllers, runs=1, workers=1, **options)
    assert comparison.to_frame().input_travel.iloc[0] == pytest.approx(run.metrics["input_travel"]["u"])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: rk.EKF(lag(), measured=["x"]), "noise of x is not known"),
        (lambda: rk.EKF(lag(), measured=["upset"]), "needs a measured output"),
        (lambda: rk.EKF(lag(), measured={"x": 1}, estimate=["x"]), "always estimated"),
        (lambda: rk.EKF(lag(), measured={"x": 1}, process_noise={"gain": 1}), "Unknown state or estimated parameter"),
        (lambda: rk.EKF(lag(), measured={"x": 1}, estimate=["gain"], initial_std={}, process_noise=0), "never move"),
        (lambda: rk.MHE(lag(), measured={"x": 1}, horizon=10**6), "the limit is 200,000"),
        (lambda: rk.EKF(lag(), measured={"x": 1}).step({"X": 1}, 0), "Did you mean 'x'"),
        (lambda: rk.EKF(lag(), measured={"x": 1}).step({"x": rk.Reading(1, 2)}, 0), "after the present time"),
        (lambda: rk.EKF(lag(), measured={"x": 1}).replay(pd.DataFrame({"x": [1]})), "has no times"),
        (lambda: rk.closed_loop(**feedback(rk.EKF, estimator=rk.EKF(lag(), measured={"x": 1}))), "reads upset"),
        (
            lambda: rk.closed_loop(**feedback(rk.EKF, estimator=None, sampling={"x": rk.Sampling()})),
            "give an estimator",
        ),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(rk.InputError, match=message):
        action()
