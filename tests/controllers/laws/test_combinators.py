"""DualMode and Cascade, and the driver's options that they are used with."""

import numpy as np
import pytest
from example_models import lag, ode

import reactorkit as rk

REGION = [rk.Limit("x", lower=0.8, upper=1.2, at="end")]


class Constant:
    def __init__(self, sample_time=0.1, **inputs):
        self.sample_time, self.inputs, self.track, self.resets = sample_time, inputs, {}, 0

    def step(self, measurements, time=None):
        return self.inputs

    def reset(self):
        self.resets += 1


def pid(**options):
    return rk.PID(**{"input": "u", "track": {"x": 1}, "sample_time": 0.1, "gain": 2, "integral_time": 1} | options)


def test_the_mode_follows_the_region_of_the_mpc():
    mpc = rk.MPC(lag(), sample_time=0.1, horizon=10, track={"x": 1}, limits=REGION, move_penalty=0.1)
    controller = rk.DualMode(outer=mpc, inner=rk.LQR(lag(), sample_time=0.1, track={"x": 1}))
    run = rk.closed_loop(
        plant=lag(), controller=controller, duration=8, disturbances={"upset": {2: 6, 2.1: 0}}, points=1
    )
    is_inside = (run["x"].iloc[:-1] - 1).abs().to_numpy() <= 0.2
    assert list(run.details["mode"] != "outer") == list(is_inside)
    assert np.count_nonzero(np.diff(is_inside)) >= 3
    assert run.final["x"] == pytest.approx(1, abs=1e-4)


def test_any_local_law_starts_from_what_the_outer_one_would_do_and_fades_in():
    outer = Constant(u=9.0)
    controller = rk.DualMode(outer=outer, inner=Constant(u=1.0), region=REGION, fade=0.2)
    assert controller.step({"x": 0})["u"] == 9
    outer.inputs = {"u": 3.0}
    moves = [controller.step({"x": x})["u"] for x in (1, 1, 1, 5, 1)]
    assert moves == pytest.approx([3, 1 + 2 * np.exp(-0.5), 1 + 2 * np.exp(-1), 3, 3])
    assert outer.resets == 2
    abrupt = rk.DualMode(outer=outer, inner=Constant(u=1.0), region=REGION, fade=0)
    assert [abrupt.step({"x": x})["u"] for x in (0, 1)] == [3, 1]


def test_a_pid_takes_over_with_current_errors():
    controller = rk.DualMode(outer=Constant(u=3.0), inner=pid(derivative_time=0.1), region=REGION)
    move = [controller.step({"x": x})["u"] for x in (0.5, 0.7, 0.85)][-1]
    assert move == pytest.approx(3 + 2 * ((0.15 - 0.3) + 0.1 * 0.15 + (0.15 - 2 * 0.3 + 0.5)))


def test_a_bad_measurement_keeps_the_mode_and_is_reported():
    controller = rk.DualMode(outer=Constant(u=3.0), inner=pid(), region=REGION)
    last = controller.step({"x": 1.1, "u": 1.0})
    with pytest.warns(rk.SolveWarning, match="not finite"):
        move = controller.step({"x": np.nan})
    assert (move, move.outcome, move.details["mode"]) == (last, "held", "inner")


def two_lags():
    return ode(lambda q: (q["wall"] - q["x"], q["u"] - q["wall"]), {"x": 0, "wall": 0}, {}, {"u": 0})


def test_a_cascade_hands_down_its_set_points_and_forgets_them_on_reset():
    inner = rk.GMC(two_lags(), sample_time=0.1, track={"wall": 0}, gain=8)
    cascade = rk.Cascade(outer=pid(input="wall", sample_time=0.5, gain=1), inner=inner)
    first, second = (rk.closed_loop(plant=two_lags(), controller=cascade, duration=12, points=1) for _ in range(2))
    set_points = first.set_point("wall")
    assert list(set_points.iloc[:5]) == pytest.approx([1.5] * 5)
    assert set_points.iloc[5] == pytest.approx(1.5 + 1.5 * (1 - first["x"].iloc[5]) - 1)
    assert first.final["x"] == pytest.approx(1, abs=1e-3)
    assert second.to_frame().equals(first.to_frame())
    cascade.reset()
    assert (cascade.track, inner.track) == ({"x": 1}, {"wall": 0})  # a campaign scores by the first


def test_control_from_and_until():
    options = {"control_from": 1, "until": lambda q: q["x"] > 1}
    controller = Constant(u=1.0)
    controller.track = {"x": 2}
    run = rk.closed_loop(plant=lag(), controller=controller, duration=9, **options)
    assert (run.samples.index[0], run.times[-1]) == pytest.approx((1, 1.7))  # x passes 1 after ln 2
    assert run["x"].loc[:1].max() == pytest.approx(0, abs=1e-7)
    assert run.metrics["iae"]["x"] == pytest.approx(2 * (1 - np.exp(-0.7)), rel=1e-4)


def test_each_name_comes_from_the_estimator_that_finds_it():
    plain = rk.EKF(lag(), measured={"x": 0.01})
    finder = rk.EKF(
        lag(), measured={"x": 0.01}, estimate=["upset"], initial_std={"upset": 1}, process_noise={"x": 0.01}
    )
    controller = rk.GMC(lag(), sample_time=0.1, track={"x": 1}, gain=2, measured=["upset"])
    run = rk.closed_loop(
        plant=lag(), controller=controller, estimator=[plain, finder], disturbances={"upset": {0: 0.5}}, duration=4
    )
    assert run.estimates.upset.iloc[-1] == pytest.approx(0.5, abs=1e-3)
    seen = run.estimates.x.iloc[-1]
    assert run.final["u"] == pytest.approx((2 * (1 - seen) + seen - 0.5) / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.DualMode(outer=Constant(), inner=pid()), "no region"),
        (lambda: rk.DualMode(outer=Constant(0.2), inner=pid(), region=REGION), "one sample time"),
        (lambda: rk.DualMode(outer=pid(track={"x": 2}), inner=pid(), region=REGION), "different set points"),
        (lambda: rk.DualMode(outer=pid(), inner=pid(), region=[rk.Limit("x", lower=1, upper=1)]), "one point"),
        (lambda: rk.Cascade(outer=Constant(0.25), inner=pid()), "whole multiple"),
        (lambda: rk.Cascade(outer=pid(), inner=pid()), "Both controllers track x"),
        (lambda: rk.Cascade(outer=Constant(y=1), inner=pid()).step({"x": 0}), "inner must track"),
        (lambda: rk.closed_loop(plant=lag(), controller=pid(), duration=1, control_from=1), "no sample"),
        (lambda: rk.closed_loop(plant=lag(), controller=pid(), duration=1, until=3), "must be a function"),
        (lambda: rk.closed_loop(plant=lag(), controller=pid(), duration=1, until=bool), "true at the start"),
        (lambda: rk.compare(plant=lag(), controllers={"a": Constant(u=1)}, duration=1), "terminal_cost="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rk.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_laws_run_in_a_campaign_and_resume(tmp_path):
    model = ode(lambda q: [q["u"] - q["k"] * q["x"]], {"x": 0}, {"k": 1}, {"u": 0})
    common = {"sample_time": 0.1, "track": {"x": 1}}
    best = rk.optimize(model, duration=2, intervals=20, cost=lambda q: (q["x"] - 1) ** 2 + 0.01 * q["u"] ** 2)
    controllers = {
        "gmc": rk.GMC(model, gain=3, **common),
        "dual": rk.DualMode(outer=pid(), inner=rk.LQR(model, **common), region=REGION),
        "adaptive": rk.AdaptiveControl(model, estimate={"k": 0}, adaptation=5, predictor_gain=5, **common),
        "reoptimizer": rk.Reoptimizer(best),
    }
    options = {"plant": model, "duration": 2, "disturbances": {"k": {1: 1.5}}}
    alone = {name: rk.closed_loop(controller=one, **options).at_samples["x"] for name, one in controllers.items()}
    campaign = {
        "controllers": controllers,
        "runs": 1,
        "workers": 1,
        "folder": tmp_path,
        "terminal_cost": "x",
        **options,
    }
    rk.compare(**campaign)
    comparison = rk.compare(**campaign)
    assert comparison.resumed == 4
    costs = comparison.to_frame().reset_index().set_index("controller").cost.to_dict()
    assert costs == pytest.approx({name: x.iloc[-1] for name, x in alone.items()}, rel=1e-5)
    errors = comparison.to_frame().reset_index().set_index("controller").rms_error.to_dict()
    assert errors == pytest.approx({name: np.sqrt(np.mean((x - 1) ** 2)) for name, x in alone.items()}, rel=1e-5)
