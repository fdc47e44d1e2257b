import math

import pytest
from example_controllers import Echo
from example_models import lag, tube

import reactorkit as rk


class Constant:
    """A user's own controller, which returns a plain dict."""

    sample_time = 0.1

    def __init__(self, inputs, set_point=2.0):
        self.inputs, self.track, self.seen = inputs, {"x": set_point}, []

    def reset(self):
        self.seen.clear()

    def step(self, measurements, time=None):
        self.seen.append(measurements["upset"])
        return self.inputs


def test_metrics_and_a_last_sample_that_is_cut_short():
    run = rk.closed_loop(plant=lag(), controller=Constant({"u": 1}), duration=0.95)
    assert run.times[-1] == 0.95
    assert run.metrics["iae"]["x"] == pytest.approx(2 * (1 - math.exp(-0.95)), rel=1e-5)
    assert run.metrics["final_error"]["x"] == pytest.approx(-2 * math.exp(-0.95), rel=1e-5)
    assert run.metrics["input_travel"] == {"u": 1}
    assert list(run.to_frame()) == ["x", "u", "x_set_point"]


@pytest.mark.parametrize("time", [0.3, 0.6, 0.7])
def test_a_step_on_a_sample_is_seen_at_that_sample_despite_rounding(time):
    controller = Constant({"u": 0}, set_point={0: 0, time: 1})
    run = rk.closed_loop(
        plant=lag().with_values(tau=1e9), controller=controller, duration=1, disturbances={"upset": {time: 1}}
    )
    assert controller.seen.index(1) == round(time * 10)
    assert run.metrics["iae"]["x"] == pytest.approx(1 - time)


def test_a_failure_of_the_plant_keeps_the_run_so_far():
    with pytest.raises(rk.SolveError, match=r"at t = 0\.5") as caught:
        rk.closed_loop(plant=lag(), controller=Constant({"u": 1}), duration=1, disturbances={"tau": {0.5: 0}})
    assert caught.value.run.final["x"] == pytest.approx(2 * (1 - math.exp(-0.5)), rel=1e-5)


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({"v": 1}, {}, "Unknown input 'v'"),
        ({"u": 1}, {"disturbances": {"u": 2}}, "cannot be among the disturbances"),
        ({"u": 1}, {"duration": 1e9}, "the limit is"),
    ],
)
def test_mistakes_are_named(inputs, options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.closed_loop(plant=lag(), controller=Constant(inputs), **{"duration": 1} | options)


def test_the_plot_shows_the_set_point_and_the_limits():
    model = lag(bounds=(-1, 1))
    controller = rk.MPC(model, sample_time=0.5, horizon=3, track={"x": 1}, limits=[rk.Limit("x", upper=0.9)])
    state, moved = rk.closed_loop(plant=model, controller=controller, duration=2).plot().axes
    assert {line.get_label(): line.get_ydata()[0] for line in state.lines[1:]} == {"set point": 1, "limit": 0.9}
    assert [line.get_ydata()[0] for line in moved.lines[1:]] == [-1, 1]


def test_the_plant_holds_an_input_within_its_bounds():
    pid = rk.PID(input="u", track={"x": {0: 50, 5: 0}}, sample_time=0.1, gain=0.1, integral_time=0.1)
    inputs = rk.closed_loop(plant=lag(), controller=pid, duration=6)["u"]
    assert inputs.max() == 5
    assert inputs[5.0] < 5  # not wound up


def test_a_takeover_at_an_operating_point_is_bumpless():
    pid = rk.PID(input="u", track={"x": 4}, sample_time=0.1, gain=1, integral_time=1)
    run = rk.closed_loop(plant=lag(), controller=pid, duration=2, initial=rk.steady_state(lag(), targets={"x": 4}))
    assert run.metrics["iae"]["x"] < 1e-6


def test_noise_reaches_the_controller_alone_and_has_its_size():
    run = rk.closed_loop(plant=lag().with_values(gain=0), controller=Echo(0), duration=400, noise={"x": 0.1}, points=1)
    assert run["x"].abs().max() == 0
    assert run.at_samples["u"].std() == pytest.approx(0.1, rel=0.11)  # three standard errors


def test_the_ends_of_samples_have_the_values_that_led_up_to_them():
    run = rk.closed_loop(plant=lag(), controller=Echo(0), duration=2.5, disturbances={"upset": [1, 2, 3]})
    assert run.at_samples["upset"].to_dict() == {1: 1, 2: 2, 2.5: 3}
    assert run["upset"][1.0] == 2


def test_noise_on_a_profile_reaches_its_points():
    pid = rk.PID(input="c_in", track={"c@1": math.exp(-2)}, sample_time=0.1, gain=1)
    run = rk.closed_loop(plant=tube(), controller=pid, duration=0.5, noise={"c": 0.1})
    assert run.at_samples["c_in"].std() > 0.02


@pytest.mark.parametrize(
    ("move", "error", "message"),
    [(1.0, rk.InputError, "What step returns must be"), ({"u": math.nan}, rk.SolveError, "gave u = nan")],
)
def test_an_unusable_move_is_named(move, error, message):
    controller = Echo(0)
    controller.step = lambda *_: move
    with pytest.raises(error, match=message):
        rk.closed_loop(plant=lag(), controller=controller, duration=1)


def test_an_interrupt_keeps_the_samples_that_were_done():
    def interrupt(done):
        if done == 0.3:
            raise KeyboardInterrupt

    pid = rk.PID(input="u", track={"x": 1}, sample_time=1, gain=0.2, integral_time=1)
    with pytest.raises(KeyboardInterrupt, match="first 3 of 10 samples") as caught:
        rk.closed_loop(plant=lag(), controller=pid, duration=10, progress=interrupt)
    assert caught.value.run.to_frame().equals(rk.closed_loop(plant=lag(), controller=pid, duration=3).to_frame())
