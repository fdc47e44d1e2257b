import math

import pytest

import reactorkit as rk


def law(**options):
    settings = {"floor": 2.0, "gain": 4.0, "integral_time": 0.5, "bounds": (0, 1), "sample_time": 0.1}
    return rk.DissipativePI(input="u", track={"y": 1.0}, force="G", **settings | options)


def test_two_steps_by_hand():
    controller = law()
    assert controller.step({"y": 0.5, "G": 4, "u": 0.2})["u"] == pytest.approx(0.2 + 0.1 * 4 * 0.5 / 4)
    assert controller.step({"y": 0.8, "G": 8})["u"] == pytest.approx(0.25 + 0.1 * 4 * (0.2 + 0.05 / 0.5) / 8)


def test_the_guard_keeps_sign_and_size():
    readings = {"y": 0.5, "G": -0.5, "u": 0.5}
    guarded = law().step(readings)
    assert (guarded["u"], guarded.details["guarded"]) == (pytest.approx(0.6), True)
    assert law(floor=None).step(readings)["u"] == pytest.approx(0.1)


def test_the_integral_rests_at_a_bound():
    controller = law()
    for _ in range(50):
        assert controller.step({"y": 0.0, "G": 2, "u": 1.0})["u"] == 1
    assert controller.step({"y": 1.1, "G": 2, "u": 1.0})["u"] == pytest.approx(0.98)


@pytest.mark.parametrize(("force", "cause"), [(math.nan, "not finite"), (0.0, "G is zero")])
def test_the_input_is_held_where_the_law_has_no_move(force, cause):
    with pytest.warns(rk.SolveWarning, match=cause):
        move = law(floor=None).step({"y": 0.5, "G": force, "u": 0.3})
    assert (move["u"], move.outcome) == (0.3, "held")


@pytest.mark.parametrize(("readings", "message"), [({"y": 1, "G": 1}, "no value of u"), ({"y": 1, "u": 0}, "for G")])
def test_what_is_not_measured_is_named(readings, message):
    with pytest.raises(rk.InputError, match=message):
        law().step(readings)
