import pickle

import numpy as np
import pytest
from example_models import lag, ode, tank

import reactorkit as rk
from reactorkit.core.parallel.packing import pack

MODEL = rk.models.VanDeVusse()
TRUE = {"k1": 39.57, "k2": 39.57, "k3": 5.47}
CA = max(np.roots([5.47, 39.57 + 20, -100]))
TARGET = np.array([CA, 39.57 * CA / 59.57])
CASES = [({"k3": 0}, [25.0]), ({"k1": 20, "k2": 20}, [100.0, 200.0])]


def adaptive(estimate, adaptation=1.0, model=MODEL, **options):
    rates = dict(zip(estimate, adaptation, strict=True)) if isinstance(adaptation, list) else adaptation
    usual = {"sample_time": 0.002, "track": dict(zip(["CA", "CB"], TARGET, strict=True)), "integral_gain": 4}
    return rk.AdaptiveControl(model, estimate=estimate, adaptation=rates, **usual | {"predictor_gain": 20} | options)


def drift(x, k):
    return np.array([-k["k1"] * x[0] - k["k3"] * x[0] ** 2, k["k1"] * x[0] - k["k2"] * x[1]])


def flow(x):
    return np.array([5 - x[0], -x[1]])


def random_points(estimate):
    generator = np.random.default_rng(0)
    for _ in range(20):
        yield *generator.uniform(0, 4, (2, 2)), generator.uniform(0, 60, len(estimate)), generator.normal()


def continuous(controller, x, memory):
    law, known = controller._continuous, MODEL.known_vector()
    u = law.move(x, TARGET, known, memory)[:, 0]
    return u[0], law.drift(x, TARGET, known, u) @ np.append(1, memory)


@pytest.mark.parametrize(("estimate", "adaptation"), CASES)
def test_the_lyapunov_function_has_its_closed_form_rate(estimate, adaptation):
    controller = adaptive(estimate, adaptation, gain=1.5)
    for x, predicted, theta, integral in random_points(estimate):
        u, rates = continuous(controller, x, np.r_[predicted, theta, integral])
        z, e, speed = x - TARGET, x - predicted, drift(x, TRUE) + flow(x) * u
        wrong = [TRUE[name] for name in estimate] - theta
        rate = z @ speed + e @ (speed - rates[:2]) + integral * rates[-1] - wrong / adaptation @ rates[2:-1]
        matrix = np.array([[-(59.57 + 5.47 * (x[0] + CA)), 0], [39.57, -59.57]])
        assert rate == pytest.approx(z @ matrix @ z - 1.5 * (flow(x) @ z) ** 2 - 20 * e @ e, rel=1e-9)
        assert rate < 0


@pytest.mark.parametrize(("estimate", "adaptation"), CASES)
def test_the_lyapunov_function_does_not_rise_in_the_sampled_loop(estimate, adaptation):
    run = rk.closed_loop(plant=MODEL, controller=adaptive(estimate, adaptation), duration=1.5, points=1)
    log, x = run.details, run.to_frame(["CA", "CB"])[["CA", "CB"]].to_numpy()[:-1]
    wrong = log[list(estimate)].to_numpy() - [TRUE[name] for name in estimate]
    e = x - log[["CA_predicted", "CB_predicted"]].to_numpy()
    value = (np.hstack([x - TARGET, e, log[["u_integral"]], wrong / np.sqrt(adaptation)]) ** 2).sum(axis=1) / 2
    assert np.diff(value).max() < 0
    assert value[-1] < 1e-2 * value[0]


@pytest.mark.parametrize(("estimate", "adaptation"), CASES)
def test_the_matching_law_is_the_published_one(estimate, adaptation):
    controller = adaptive(estimate, adaptation, law="matching", steady_inputs={"u": 20}, gain=1.5)

    def regressor(x):
        return np.array([[-(x[0] ** 2)], [0]] if "k3" in estimate else [[-x[0], 0], [x[0], -x[1]]])

    for x, predicted, theta, integral in random_points(estimate):
        u, rates = continuous(controller, x, np.r_[predicted, theta, integral])
        k, z, steady = TRUE | dict(zip(estimate, theta, strict=True)), x - TARGET, flow(TARGET)
        matrix = np.diag([-k["k3"] * z[0], 0]) + 1.5 * np.diag([k["k1"] + k["k3"] * x[0], k["k2"]])
        assert u == pytest.approx(-steady @ (matrix @ z - steady * 20) / (steady @ flow(x)) + 4 * integral)
        learnt = regressor(x).T @ (x - predicted) + (regressor(x) - regressor(TARGET)).T @ z
        expected = [*(drift(x, k) + flow(x) * u + 20 * (x - predicted)), *(learnt * adaptation), -4 * flow(x) @ z]
        assert rates == pytest.approx(expected)


def test_another_model_with_two_inputs():
    def rates(q):
        return q["u"] - q["a"] * q["x"], q["w"] + q["x"] - q["b"] * q["y"]

    plant = ode(rates, {"x": 0, "y": 0}, {"a": 2, "b": 3}, {"u": 0, "w": 0})
    options = {"sample_time": 0.02, "track": {"y": 2, "x": 1}, "predictor_gain": 5}
    controller = adaptive({"a": 1, "b": 1}, 8.0, plant, **options | {"integral_gain": 0})
    run = rk.closed_loop(plant=plant, controller=pickle.loads(pack(controller)), duration=6, points=1)
    assert list(run.details.iloc[-1][["a", "b"]]) == pytest.approx([2, 3], abs=1e-3)
    assert [run.final[name] for name in "xyuw"] == pytest.approx([1, 2, 2, 5], abs=1e-3)


def test_dither_is_added_and_the_input_keeps_its_bound():
    state = {"CA": 2.0, "CB": 1.0}
    plain = adaptive({"k3": 0}).step(state, 0.5)["u"]
    assert adaptive({"k3": 0}, dither=lambda t: 2 * t).step(state, 0.5)["u"] == pytest.approx(plain + 1)
    pressed = adaptive({"k3": 0}, gain=100)
    moves = [pressed.step(state) for _ in range(5)]
    assert [(move["u"], move.details["u_integral"]) for move in moves] == [(0, 0)] * 5


def test_a_bad_measurement_holds_the_input_and_spoils_no_estimate():
    controller = adaptive({"k3": 1})
    first = controller.step({"CA": 2.0, "CB": 1.0})
    with pytest.warns(rk.SolveWarning, match="CB is not finite"):
        assert controller.step({"CA": 2.0, "CB": np.nan}) == first
    assert controller.step({"CA": 1.8, "CB": 1.0}).details["k3"] == 1


def test_three_constants_cannot_be_told_apart():
    with pytest.warns(rk.SolveWarning, match="only 2 of k1, k2, k3"):
        adaptive(TRUE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: adaptive({"tau": 1}, model=lag(), track={"x": 1}), "tau does not enter linearly in the balance of x"),
        (lambda: adaptive({"gain": 1}, model=lag(), track={"x": 1}), "gain is multiplied by u"),
        (lambda: adaptive({"inflow": 1}, model=tank(), track={"level": 1}), "Unknown disturbance or parameter"),
        (lambda: adaptive({"k3": 0}, track={"CB": 1}), "CA, CB"),
        (lambda: adaptive({"k3": 0}, track={"CA": 1, "CB": 2}), "balance of CB does not close.*u is at its bound of 0"),
        (lambda: adaptive(TRUE, track={"CA": 6, "CB": 1}), "only if all of them are zero"),
        (lambda: adaptive({"k3": 0}, law="matching"), "needs steady_inputs"),
        (lambda: adaptive({"k3": 0}, law="A"), "lyapunov, matching"),
        (lambda: adaptive({"k3": 0}, predictor_gain={"CA": 1}), "predictor_gain of CB"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rk.InputError, match=message):
        call()
