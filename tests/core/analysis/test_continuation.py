import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import chemostat, lag, ode, scalar_model, tank, tube

import reactorkit as rk


def branches_of(rate, start=1.0, span=(-1, 1)):
    return rk.continuation(scalar_model(rate, start, p=0.3), "p", span, starts=30)


def found_at(branches, value):
    return [(pytest.approx(state["x"], abs=1e-8), state.stable) for state in branches.at(value)]


def test_a_cubic_has_two_folds_and_an_unstable_middle():
    branches = branches_of(lambda x, p: p + x - x**3)
    special = branches.special_points()
    assert list(special.kind) == ["fold", "fold"]
    assert list(special.p) == pytest.approx(np.array([-2, 2]) / 27**0.5, abs=1e-10)
    assert list(special.x) == pytest.approx(np.array([1, -1]) / 3**0.5, abs=1e-6)
    assert found_at(branches, 0) == [(-1, True), (0, False), (1, True)]
    assert branches.at(0)[0].eigenvalues == pytest.approx([-2])
    frame = branches.to_frame()
    assert (frame.p.min(), frame.p.max()) == (-1, 1)
    assert np.abs(frame.p + frame.x - frame.x**3).max() < 1e-9
    assert list(frame.growth) == pytest.approx(list(1 - 3 * frame.x**2))


def test_a_curve_that_turns_back_outside_the_range_is_followed():
    branches = rk.continuation(scalar_model(lambda x, p: p + x - x**3, 1, p=0), "p", (0, 0.02), starts=1)
    assert branches.to_frame().branch.nunique() == 3


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x, p: p * x - x**3, [(-0.5, True), (0, False), (0.5, True)]),
        (lambda x, p: p * x - x**2, [(0, False), (0.25, True)]),
    ],
)
def test_a_crossing_curve_is_taken_up_at_its_branch_point(rate, expected):
    # From zero, only the switch at the branch point leads to the other curve.
    branches = rk.continuation(scalar_model(rate, 0, p=-0.5), "p", (-1, 1), starts=1)
    assert found_at(branches, 0.25) == expected
    assert branches.special_points().to_dict("list")["kind"] == ["branch point"]
    assert branches.special_points().p[0] == pytest.approx(0, abs=1e-6)


def test_an_isola_is_found_and_closed():
    branches = branches_of(lambda x, p: (x - 3) * (0.04 - x**2 - (p - 0.2) ** 2), start=3)
    assert found_at(branches, 0.2) == [(-0.2, True), (0.2, False), (3, True)]
    assert list(branches.special_points().p) == pytest.approx([0, 0.4], abs=1e-9)


def test_the_brusselator_starts_to_oscillate_at_one_plus_a_squared():
    def rates(q):
        return q["a"] - (q["b"] + 1) * q["x"] + q["x"] ** 2 * q["y"], q["b"] * q["x"] - q["x"] ** 2 * q["y"]

    branches = rk.continuation(ode(rates, {"x": 1, "y": 1}, {"a": 1.5, "b": 1}), "b", (0, 5), starts=5)
    ((kind, value),) = branches.special_points([]).itertuples(index=False)
    assert (kind, value) == ("Hopf", pytest.approx(3.25, abs=1e-6))
    assert branches.at(3.25)[0].eigenvalues == pytest.approx([1.5j, -1.5j], abs=1e-8)
    figure = branches.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["stable", "unstable", "Hopf"]


def test_algebraic_variables_are_eliminated_from_the_stability():
    (state,) = rk.continuation(tank(), "inflow", (0, 4), starts=5).at(3)
    assert (state["level"], state.eigenvalues[0]) == pytest.approx((9, -1 / 6))
    assert rk.simulate(state.model, duration=1, initial=state).final["level"] == pytest.approx(9)


def test_a_chemostat_from_no_flow_to_washout():
    branches = rk.continuation(chemostat(), "D", (0, 1), starts=10)
    assert branches.special_points().D.iloc[-1] == pytest.approx(5 / 11, abs=1e-6)
    assert [(pytest.approx(s["X"], abs=1e-9), s.stable) for s in branches.at(1 / 3)] == [(0, False), (4, True)]
    assert branches.to_frame().X.max() == pytest.approx(5, abs=1e-3)
    assert "At D = 0 a whole family" in repr(branches)


def test_a_profile():
    (state,) = rk.continuation(tube(grid=(4, 3)), "k", (0, 3), starts=2).at(1)
    assert (state["c_out"], state.stable) == (pytest.approx(np.exp(-1), rel=1e-5), True)


def test_states_beyond_a_range_are_left_out_with_a_note():
    model = ode(lambda q: [q["p"] - q["x"]], {"x": 0.5}, {"p": 0.5}, ranges={"x": (0, 1)})
    branches = rk.continuation(model, "p", (0, 2), starts=2)
    assert branches.to_frame().p.max() == pytest.approx(1, abs=1e-6)
    assert branches.at(1.5) == []
    assert "range of x" in repr(branches)


def test_a_curve_that_breaks_off_warns():
    with pytest.warns(rk.SolveWarning, match="A branch ends at p = .*no value"):
        branches_of(lambda x, p: pyo.sqrt(p) - x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.continuation(lag(), "gian", (0, 1)), "Did you mean 'gain'"),
        (lambda: rk.continuation(lag(), "u", (1, 0)), r"\(lowest, highest\)"),
        (lambda: rk.continuation(lag(), "u", (0, 9)), "from -5 to 5"),
        (lambda: rk.continuation(lag(), "u", (0, 1), starts=1).at(2), "from 0 to 1"),
        (lambda: rk.continuation(tube(grid=(170, 3)), "k", (0, 1)), "limited to 500"),
        (
            lambda: rk.continuation(ode(lambda q: (-q["k"] * q["a"], q["a"]), {"a": 1, "b": 0}, {"k": 1}), "k", (1, 2)),
            "conserved",
        ),
        (
            lambda: rk.continuation(
                ode(lambda q: (q["b"] - q["k"] * q["a"], q["k"] * q["a"] - q["b"]), {"a": 1, "b": 0}, {"k": 1}),
                "k",
                (1, 2),
                starts=1,
            ),
            "conserved",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rk.InputError, match=message):
        call()
