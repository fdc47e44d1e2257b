import numpy as np
import pytest
from example_models import double_integrator, lag, ode, tank

import reactorkit as rk

AT_REST = [rk.Limit(f"x[{name}]", lower=0, upper=0, at="end") for name in ("position", "speed")]


def pushed(lower, upper):
    return rk.Limit("u", lower=lower, upper=upper, at="samples")


def integrator():
    return ode(lambda q: [q["u"]], {"x": 0}, {}, {"u": 0})


def test_least_time_is_bang_bang():
    best = rk.optimize(
        double_integrator(), duration=(0, 10), intervals=4, minimize="time", limits=[*AT_REST, pushed(-1, 1)]
    )
    assert (best.objective, best.duration) == pytest.approx((2, 2), abs=1e-5)
    assert list(best.inputs.u) == pytest.approx([-1, -1, 1, 1], abs=1e-5)
    assert max(best.worst_violation.values()) < 1e-6


def test_free_lengths_find_the_switch():
    """It speeds up at 1 for sqrt(1.5), and brakes at 3 for a third of that."""
    options = {"duration": (0, 10), "intervals": 2, "minimize": "time", "limits": [*AT_REST, pushed(-1, 3)]}
    best = rk.optimize(double_integrator(), lengths="free", **options)
    assert (best.inputs.index[1], best.duration) == pytest.approx((1.5**0.5, 1.5**0.5 * 4 / 3), abs=1e-5)
    assert rk.optimize(double_integrator(), **options).duration == pytest.approx(2, abs=1e-5)


def test_a_path_limit_makes_it_coast():
    limits = [*AT_REST, pushed(-1, 1), rk.Limit("x[speed]", lower=-0.5)]
    best = rk.optimize(double_integrator(), duration=(0, 10), intervals=5, minimize="time", limits=limits)
    assert best.duration == pytest.approx(2.5, abs=1e-5)
    assert best["x[speed]"].min() == pytest.approx(-0.5, abs=1e-5)
    free = rk.optimize(
        double_integrator(), duration=(0, 10), intervals=3, lengths="free", minimize="time", limits=limits
    )
    assert list(free.inputs.index) == pytest.approx([0, 0.5, 2], abs=1e-5)


def test_a_soft_limit_that_is_passed_is_shown():
    best = rk.optimize(lag(), duration=1, intervals=1, maximize="x", limits=[rk.Limit("x", upper=6, penalty=1e-3)])
    assert f"soft limit on x is passed by {4 - 10 / np.e:.3g}" in repr(best)


def test_an_integral_cost():
    """The least effort of n equal pieces is 12 n^2 / (n^2 - 1)."""
    best = rk.optimize(double_integrator(), duration=1, intervals=10, cost=lambda q: q["u"] ** 2, limits=AT_REST)
    assert best.objective == pytest.approx(1200 / 99, rel=1e-6)


def test_a_formula_of_the_final_time():
    """(1 - exp(-t)) 10 - t is largest at ln 10."""
    best = rk.optimize(lag(), duration=(0, 9), intervals=1, maximize=lambda q: q["x"] - q["time"], initial={"x": 0})
    assert (best.duration, best.objective) == pytest.approx((np.log(10), 9 - np.log(10)), rel=1e-5)


def test_the_collocation_is_refined_to_the_tolerance():
    stiff = lag().with_values(tau=0.002)
    best = rk.optimize(stiff, duration=1, intervals=2, maximize="x", cost="x", initial={"x": 0}, tolerance=1e-7)
    assert best.error < 1e-7
    assert best.final["x"] == pytest.approx(10, rel=1e-5)
    coarse = rk.optimize(lag(), duration=3, intervals=1, maximize="x", initial={"x": 0}, points=2, tolerance=1e-2)
    fine = rk.optimize(lag(), duration=3, intervals=1, maximize="x", initial={"x": 0}, points=2, tolerance=1e-7)
    assert abs(fine.objective - 10 * (1 - np.exp(-3))) < 2e-6 < abs(coarse.objective - 10 * (1 - np.exp(-3)))


def test_the_first_move_counts_only_from_a_given_input():
    options = {"duration": 3, "intervals": 3, "maximize": "x", "max_move": 1}
    assert list(rk.optimize(lag(), initial={"x": 0, "u": 0}, **options).inputs.u) == pytest.approx([1, 2, 3], abs=1e-5)
    assert list(rk.optimize(lag(), initial={"x": 0}, **options).inputs.u) == pytest.approx([5, 5, 5], abs=1e-5)


def test_the_inputs_replay_in_a_simulation_of_a_dae():
    best = rk.optimize(tank(), duration=4, intervals=4, maximize="outflow", limits=[rk.Limit("level", upper=6.25)])
    assert best.objective == pytest.approx(2.5, abs=1e-5)
    again = rk.simulate(tank(), duration=4, inputs=best.inputs, initial={"level": 4})
    assert again.final["level"] == pytest.approx(6.25, abs=1e-4)
    assert len(best.plot().axes) == 3


def test_an_infeasible_target_names_the_limit_and_what_is_in_the_way():
    with pytest.raises(rk.SolveError, match="limit on x at the end cannot be met") as raised:
        rk.optimize(lag(), duration=(0, 1), intervals=2, minimize="time", limits=[rk.Limit("x", lower=8, at="end")])
    for part in f"reaches {10 * (1 - np.exp(-1)):.5g}", "longest duration of 1", "upper bound of 5 on u":
        assert part in str(raised.value)


def test_a_path_limit_that_blocks_the_target_is_named():
    limits = [rk.Limit("x", lower=2, at="end", name="target"), rk.Limit("x", upper=1, name="ceiling")]
    with pytest.raises(rk.SolveError, match=r"limit on target .* at most 1 on ceiling"):
        rk.optimize(integrator(), duration=1, intervals=2, cost=lambda q: q["u"] ** 2, limits=limits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maximize": None}, "nothing to optimise"),
        ({"minimize": "x"}, "not both"),
        ({"maximize": "y"}, "Unknown name 'y'"),
        ({"maximize": "time"}, "is fixed"),
        ({"duration": (2, 1)}, "shortest, longest"),
        ({"lengths": "any"}, "equal, free"),
        ({"guess": {"x": 1}}, "Unknown input 'x'"),
        ({"intervals": 100_000}, "fewer intervals"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.optimize(lag(), **{"duration": 1, "intervals": 2, "maximize": "x"} | options)
