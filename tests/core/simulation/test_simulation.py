import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import block_with_time, lag, lag_block, scalar_model, tank, tube
from pyomo import dae

import reactorkit as rk


def test_steps_between_the_kept_instants_are_exact():
    run = rk.simulate(lag(), duration=2, inputs={"u": {0.123: 1, 1.01: 0}, "upset": 0.5}, points=7)
    t = run.times
    response = lambda start: 1 - np.exp(-np.maximum(t - start, 0))  # noqa: E731
    assert run["x"].to_numpy() == pytest.approx(0.5 * response(0) + 2 * response(0.123) - 2 * response(1.01), abs=1e-6)
    assert list(run.to_frame()) == ["x", "u", "upset"]
    assert (run.initial["upset"], run["u"][0.123]) == (0, 1)


def test_a_draining_tank():
    run = rk.simulate(tank(), duration=3, inputs={"inflow": 0})
    assert run["outflow"].to_numpy() == pytest.approx(2 - run.times / 2, abs=1e-5)


def test_robertsons_stiff_kinetics():
    """The values at t = 40 are those of Hairer and Wanner (1996)."""
    m = block_with_time()
    m.y = pyo.Var([1, 2, 3], m.t, initialize=0)
    m.dy = dae.DerivativeVar(m.y, wrt=m.t)

    @m.Constraint([1, 2, 3], m.t)
    def balance(m, n, t):
        net, last = 0.04 * m.y[1, t] - 1e4 * m.y[2, t] * m.y[3, t], 3e7 * m.y[2, t] ** 2
        return m.dy[n, t] == {1: -net, 2: net - last, 3: last}[n]

    m.y[1, 0].fix(1)
    final = rk.simulate(rk.Model(m, scales={"y[2]": 1e-5}), duration=40).final
    assert [final[f"y[{n}]"] for n in (1, 2, 3)] == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=1e-5)


def test_a_profile_starts_from_any_grid_and_is_carried_along():
    positions = np.linspace(0, 1, 50)
    run = rk.simulate(tube(), duration=0.3, initial={"c": pd.Series(1 + positions**2, positions)})
    assert run.final["c@0.9"] == pytest.approx((1 + 0.6**2) * math.exp(-0.6), rel=1e-3)
    assert run["c"].shape == (201, 31)


def test_a_failed_integration_names_the_status_the_time_and_the_equation(capfd):
    with pytest.raises(rk.SolveError, match=r"CV_\w+\) at t = 0.5, where balance is not a number"):
        rk.simulate(lag(), duration=1, inputs={"tau": {0.5: 0}})
    assert capfd.readouterr() == ("", "")


def test_an_algebraic_equation_without_a_solution_is_named():
    with pytest.raises(rk.SolveError, match=r"algebraic equations failed.*valve"):
        rk.simulate(tank(), duration=1, initial={"level": -1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": -1}, "duration must be above zero"),
        ({"inputs": {"x": 1}}, "Unknown input, disturbance or parameter 'x'"),
        ({"inputs": {"u": {0: 1, 0.5: 9}}}, "u = 9 is not physical"),
        ({"initial": "cold"}, "Unknown initial state 'cold'"),
        ({"initial": {"y": 1}}, "Unknown name 'y'"),
        ({"points": 10**9}, "the limit is"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.simulate(lag(), **{"duration": 1} | options)


def test_plots_have_units_on_their_axes():
    model = tube(units={"t": "h", "z": "m", "c": "mol/L", "c_out": "mol/L"})
    figure = rk.simulate(model, duration=1, inputs={"c_in": 2}).plot(["c_out", "c"])
    assert [axes.get_ylabel() for axes in figure.axes] == ["c_out [mol/L]", "z [m]", "c [mol/L]"]
    assert figure.axes[1].get_xlabel() == "time [h]"


def test_inputs_go_on_from_an_initial_state_unless_they_are_given():
    start = rk.steady_state(lag(), targets={"x": 4})
    assert rk.simulate(lag(), duration=30, initial=start).final["x"] == pytest.approx(4)
    assert rk.simulate(lag().with_values(u=1), duration=30, initial=start).final["x"] == pytest.approx(2)
    assert rk.simulate(lag(), duration=30, initial=start, inputs={"u": {20: 0}})["x"][20.0] == pytest.approx(4)


def test_a_scheduled_parameter_reaches_the_initial_condition():
    m = lag_block()
    m.start = pyo.Constraint(expr=m.x[0] == m.gain)
    assert rk.simulate(rk.Model(m, inputs=["u"]), duration=1, inputs={"gain": 5})["x"].iloc[0] == 5


def test_an_early_step_in_a_long_run_from_a_frame():
    steps = pd.DataFrame({"u": [1.0]}, index=[1e-4])
    assert rk.simulate(lag(), duration=1e6, inputs=steps).final["x"] == pytest.approx(2)


def test_a_failure_is_placed_in_time():
    with pytest.raises(rk.SolveError, match=r"at t = (1\.99\d*|2), where balance"):  # it is pumped dry at 2
        rk.simulate(scalar_model(lambda h: -0.5 + 1e-12 * pyo.sqrt(h), 1), duration=2.5, initial="declared")


@pytest.mark.parametrize(
    ("equation", "guess", "root"),
    [(lambda y: y**2 - y == 2, None, 2), (lambda y: y * (y - 1e-7) == 1e-14, 2e-7, (1 + 5**0.5) / 2 * 1e-7)],
)
def test_the_algebraic_root_is_within_its_bounds_at_any_scale(equation, guess, root):
    m = lag_block()
    m.y = pyo.Var(m.t, bounds=(0, None), initialize=guess)
    m.equilibrium = pyo.Constraint(m.t, rule=lambda m, t: equation(m.y[t]))
    run = rk.simulate(rk.Model(m, inputs=["u"]), duration=1, initial="declared")
    assert run.final["y"] == pytest.approx(root, rel=1e-6)
