import math

import numpy as np
import pytest
from example_models import lag

import reactorkit as rk


def pid(**options):
    return rk.PID(**{"input": "u", "track": {"x": 1.0}, "sample_time": 0.5, "gain": 2.0, "initial": 3.0} | options)


def test_it_equals_the_position_form():
    errors = np.random.default_rng(0).normal(size=20)
    controller = pid(integral_time=4, derivative_time=0.1)
    moves = [controller.step({"x": 1 - error})["u"] for error in errors]
    assert moves == pytest.approx(3 + 2 * (errors + 0.5 / 4 * errors.cumsum() + 0.1 / 0.5 * np.diff(errors, prepend=0)))


def test_it_does_not_wind_up():
    controller = pid(integral_time=1, bounds=(0, 4))
    assert [controller.step({"x": 0})["u"] for _ in range(50)] == [4] * 50
    assert controller.step({"x": 0.5})["u"] == pytest.approx(4 + 2 * (-0.5 + 0.25))


def test_the_move_limit_and_the_measured_input():
    assert pid(max_move=0.1).step({"x": 0, "u": 10})["u"] == pytest.approx(10.1)


def test_an_unusable_measurement_holds_the_input():
    controller = pid()
    with pytest.warns(rk.SolveWarning, match="x is not finite"):
        assert controller.step({"x": math.nan}) == {"u": 3}
    assert controller.step({"x": 0}) == {"u": 5}


def test_the_iae_of_a_response_without_overshoot():
    """The integral action alone moves u by 1/2 in the end, so the errors add up to that times tauI/Kc."""
    controller = pid(sample_time=0.01, gain=0.5, integral_time=1.0)
    run = rk.closed_loop(plant=lag(), controller=controller, duration=15, points=2)
    assert run.metrics["iae"]["x"] == pytest.approx(0.5 * 1.0 / 0.5, rel=0.01)
    assert run.metrics["input_travel"]["u"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"track": {}}, "one measurement"),
        ({"bounds": (1, 0)}, "lowest, highest"),
        ({"integral_time": 0}, "integral_time must be above zero"),
        ({"initial": None}, "no value of u to start from"),
        ({"track": {"y": 1}}, "no value for y"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        pid(**options).step({"x": 0})
