"""Blocks that were written for Pyomo's own discretisation and solvers."""

import math

import pyomo.environ as pyo
import pytest
from example_models import block_with_time, lag_block, tube_block
from pyomo import dae
from pyomo.contrib.mpc.examples.cstr.model import create_instance

import reactorkit as rk


def discretised(m, method="collocation", **options):
    transformation = pyo.TransformationFactory(f"dae.{method}")
    transformation.apply_to(m, wrt=m.t, nfe=3, **options)
    return transformation


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("collocation", {"scheme": "LAGRANGE-RADAU"}),
        ("collocation", {"scheme": "LAGRANGE-LEGENDRE"}),
        *(("finite_difference", {"scheme": scheme}) for scheme in ("BACKWARD", "FORWARD", "CENTRAL")),
    ],
)
def test_a_discretisation_in_time_is_set_aside(method, options):
    m = lag_block()
    m.x[0].fix(1)
    discretised(m, method, **options)
    final = rk.simulate(rk.Model(m, inputs=["u"]), duration=1, inputs={"u": 1}).final
    assert final["x"] == pytest.approx(2 - math.exp(-1), rel=1e-6)


def test_reduced_collocation_points_leave_no_input_loose():
    m = lag_block()
    m.x[0].fix(0)
    discretised(m).reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    mpc = rk.MPC(rk.Model(m, inputs=["u"]), sample_time=1, horizon=1, track={"x": 1}, weights=0, terminal_weights=1)
    assert mpc.step({"x": 0})["u"] == pytest.approx(0.5 / (1 - math.exp(-1)), rel=1e-3)


def test_a_tube_that_was_discretised_in_time_and_space():
    m = tube_block()
    discretised(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=5)
    assert rk.steady_state(rk.Model(m, inputs=["c_in"]))["c_out"] == pytest.approx(1.4**-5)


def test_pyomos_own_example_runs_under_mpc():
    with pytest.warns(UserWarning, match="the course of flow_in"):
        model = rk.Model(create_instance(), inputs=["flow_in"], outputs=["conc"])
    assert model.outputs == ["conc[A]", "conc[B]"]
    mpc = rk.MPC(model, sample_time=1, horizon=3, track={"conc[A]": 3}, move_penalty=0.1)
    assert rk.closed_loop(plant=model, controller=mpc, duration=12).final["flow_in"] == pytest.approx(1.5, rel=1e-3)


def test_the_block_can_still_be_discretised_and_solved():
    m = lag_block()
    m.x[0].fix(0)
    rk.Model(m, inputs=["u"])
    assert list(m.t) == list(m.x) == list(m.dx) == list(m.balance) == [0, 1]
    discretised(m)
    m.u.fix(1)
    pyo.assert_optimal_termination(pyo.SolverFactory("reactorkit").solve(m))
    assert (len(m.t), m.x[1].value) == (10, pytest.approx(2 - 2 * math.exp(-1), rel=1e-5))


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, t: m.x[t] <= 1,
        lambda m, t: 2 * m.x[t] <= m.gain,
        lambda m, t: (-m.gain, m.x[t] + m.x[t] ** 3, m.gain) if t else pyo.Constraint.Skip,
    ],
)
def test_a_path_inequality_binds_controllers_and_optimisations_but_not_the_plant(rule):
    m = lag_block()
    m.cap = pyo.Constraint(m.t, rule=rule)
    model = rk.Model(m, inputs=["u"])
    mpc = rk.MPC(model, sample_time=0.5, horizon=3, track={"x": 3})
    assert rk.closed_loop(plant=model, controller=mpc, duration=3).final["x"] == pytest.approx(1, abs=1e-3)
    assert rk.optimize(model, duration=1, intervals=2, maximize="x").objective == pytest.approx(1, abs=1e-6)
    assert rk.steady_state(model.with_values(u=1))["x"] == pytest.approx(2)


def test_a_limit_of_the_same_name_replaces_an_inequality():
    m = lag_block()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    limit = rk.Limit("x", upper=2, name="cap")
    best = rk.optimize(rk.Model(m, inputs=["u"]), duration=1, intervals=2, maximize="x", limits=[limit])
    assert best.objective == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda m: pyo.Constraint(expr=m.x[1] == 1), "final time"),
        (lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 if t == 1 else pyo.Constraint.Skip), "final"),
        (lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.u[t] - m.u[0] <= 1), "several times"),
        (lambda m: pyo.Constraint(expr=m.area <= 1), "several times"),
    ],
)
def test_conditions_of_the_users_own_optimisation_are_left_out_aloud(make, reason):
    m = lag_block()
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.goal, m.wish = pyo.Objective(expr=m.area), make(m)
    with pytest.warns(UserWarning, match=f"Left out of the model: wish .*{reason}"):
        model = rk.Model(m, inputs=["u"])
    assert rk.steady_state(model.with_values(u=2))["x"] == pytest.approx(4)
    assert model.equations.limits == []


def test_a_state_that_is_fixed_at_the_end_and_data_for_an_objective():
    m = lag_block()
    m.wanted = pyo.Param(m.t, initialize={0: 1, 1: 2}, default=0, mutable=True)
    m.x[0].fix(0), m.x[1].fix(3)
    with pytest.warns(UserWarning, match="the fixed value of x"):
        assert rk.Model(m, inputs=["u"]).disturbances == ["upset"]


def test_a_name_stands_for_its_members_and_a_reference_for_its_target():
    m = block_with_time()

    @m.Block([1, 2])
    def tank(b, n):
        b.c, b.feed = pyo.Var(m.t, ["A", "B"]), pyo.Var(m.t, initialize=n)
        b.dc = dae.DerivativeVar(b.c, wrt=m.t)
        b.balance = pyo.Constraint(m.t, ["A", "B"], rule=lambda b, t, i: b.dc[t, i] == b.feed[t] - b.c[t, i])

    m.second_feed = pyo.Reference(m.tank[2].feed[:])
    units = {"tank[1].c[B]": "mol/L", "tank.c": "g/L"}
    model = rk.Model(m, time="t", inputs=["tank[1].feed", "second_feed"], outputs=["tank[2].c"], units=units)
    assert (model.inputs, model.outputs) == (["tank[1].feed", "tank[2].feed"], ["tank[2].c[A]", "tank[2].c[B]"])
    assert [model.unit(name) for name in model.states] == ["g/L", "mol/L", "g/L", "g/L"]


def test_a_name_without_a_value_says_why():
    m = tube_block()
    m.total = pyo.Expression(m.t, rule=lambda m, t: sum(m.c[t, z] for z in m.z))
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.c_in[t])
    m.forgotten, m.volume = pyo.Var(m.t), pyo.Param(initialize=2)
    m.rise = dae.DerivativeVar(m.forgotten)
    with pytest.raises(rk.InputError, match=r"volume is a constant.*mutable=True"):
        rk.Model(m, inputs=["c_in", "volume"])
    state = rk.steady_state(rk.Model(m, inputs=["c_in"]))
    for name, why in {"total": "discretise space before", "area": "add a state", "forgotten": "with rise"}.items():
        with pytest.raises(rk.InputError, match=why):
            state[name]


def test_members_that_were_deactivated_stay_so():
    m = lag_block()
    m.spare = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1)
    m.spare[:].deactivate()
    assert rk.steady_state(rk.Model(m, inputs=["u"]).with_values(u=2))["x"] == pytest.approx(4)


def test_equations_that_were_added_after_discretising():
    m = lag_block()
    discretised(m)
    m.y, m.z, m.looped = pyo.Var(m.t), pyo.Var(m.t), pyo.Constraint(m.t)
    m.later = pyo.Constraint(m.t - {0}, rule=lambda m, t: m.y[t] == 3 * m.x[t])
    for t in m.t:
        m.looped[t] = m.z[t] == m.y[t] + 1
    assert rk.steady_state(rk.Model(m, inputs=["u"]).with_values(u=2))["z"] == pytest.approx(13)
    m.balance.deactivate()
    m.listed = pyo.ConstraintList(rule=lambda m: (m.dx[t] == m.u[t] for t in m.t))
    with pytest.raises(rk.InputError, match=r"listed\[2\] is a balance for one time alone"):
        rk.Model(m, inputs=["u"])


def test_a_conserved_sum_may_use_a_fixed_initial_value():
    m = lag_block()
    m.x[0].fix(3)
    m.used = pyo.Var(m.t)
    m.conserved = pyo.Constraint(m.t, rule=lambda m, t: m.used[t] + m.x[t] == m.x[0])
    model = rk.Model(m, inputs=["u"])
    assert rk.simulate(model, duration=1).final["used"] == pytest.approx(3 - 3 / math.e, rel=1e-6)
    later = rk.simulate(model, duration=1, initial=rk.simulate(model, duration=1, initial={"x": 5}).final)
    assert later.final["used"] == pytest.approx(5 - 5 / math.e**2, rel=1e-6)


def test_an_initial_profile_that_reaches_only_two_boundary_points_is_refused():
    m = tube_block(dispersion=0.1)
    m.c[0, :].fix(0)
    with pytest.raises(rk.InputError, match="has no initial condition, though other positions have"):
        rk.Model(m, inputs=["c_in"])


def test_a_pulse_in_a_mutable_param_is_not_flattened():
    m = lag_block()
    m.pulse, m.y = pyo.Param(m.t, mutable=True, initialize=lambda m, t: 4 * (0.2 < t < 0.8)), pyo.Var(m.t)
    m.seen = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] + m.pulse[t])
    run = rk.simulate(rk.Model(m, inputs=["u"]), duration=1)
    assert run["y"].tolist() == [4 * (0.2 < t < 0.8) for t in run.times + 1e-9]


def test_an_input_that_is_fixed_at_the_start_keeps_its_nominal_value():
    m = tube_block()
    m.c_in[0].fix(0)
    assert rk.Model(m, inputs=["c_in"]).values["c_in"] == 1


def test_a_path_inequality_is_scored_under_any_controller():
    m = lag_block()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    pid = rk.PID(input="u", track={"x": 3}, sample_time=0.5, gain=0.2, integral_time=0.5)
    run = rk.closed_loop(plant=rk.Model(m, inputs=["u"]), controller=pid, duration=10)
    assert run.metrics["worst_violation"] == {"cap": pytest.approx(run["x"].max() - 1)}
