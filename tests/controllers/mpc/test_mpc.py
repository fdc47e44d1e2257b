import math

import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import block_with_time, double_integrator, lag, lag_block, tank, tube
from pyomo import dae
from scipy.linalg import solve_discrete_are

import reactorkit as rk


def mpc(model=None, **options):
    return rk.MPC(model or lag(), **{"sample_time": 0.25, "horizon": 8, "track": {"x": 1.0}} | options)


def planned(controller, names=(), **state):
    controller.step(state or {"x": 0.0})
    return controller.plan(names)


def test_the_least_integral_is_tanh_1():
    m = block_with_time()
    m.x, m.u, m.spent = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.spending = dae.DerivativeVar(m.x), dae.DerivativeVar(m.spent)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.account = pyo.Constraint(m.t, rule=lambda m, t: m.spending[t] == m.x[t] ** 2 + m.u[t] ** 2)
    model, options = rk.Model(m, inputs=[m.u]), {"sample_time": 0.01, "horizon": 100}
    by_state = planned(rk.MPC(model, terminal_cost="spent", **options), ["spent"], x=1, spent=0)
    by_quadrature = planned(rk.MPC(model, cost=lambda q: q["x"] ** 2 + q["u"] ** 2, **options), x=1)
    assert by_state.spent.iloc[-1] == pytest.approx(math.tanh(1), abs=1e-5)  # stepwise inputs cost O(h^2)
    assert by_quadrature.u.to_numpy() == pytest.approx(by_state.u.to_numpy(), abs=1e-6)
    assert by_quadrature.u.iloc[49] == pytest.approx(-math.sinh(1 - 0.495) / math.cosh(1), abs=1e-4)


def test_with_the_riccati_weight_it_equals_lqr():
    step, Q, R = 0.2, np.diag([1.0, 0.5]), np.array([[0.1]])
    A, B = np.array([[1, step], [0, 1]]), np.array([[step**2 / 2], [step]])
    P = solve_discrete_are(A, B, Q, R)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def form(q, weight):
        x = [q["x[position]"], q["x[speed]"]]
        return sum(weight[i, j] * x[i] * x[j] for i in range(2) for j in range(2))

    model = double_integrator()
    controller = rk.MPC(
        model,
        sample_time=step,
        horizon=3,
        cost=lambda q: form(q, Q) + 0.1 * q["u"] ** 2,
        terminal_cost=lambda q: form(q, P),
        cost_at="samples",
    )
    samples = rk.closed_loop(plant=model, controller=controller, duration=3, points=1).to_frame().iloc[:-1]
    assert samples.u.to_numpy() == pytest.approx(-(samples.iloc[:, :2].to_numpy() @ gain[0]), abs=1e-6)


def test_input_bounds_and_move_limits():
    plan = planned(mpc(track={"x": 100.0}, max_move=2))
    assert plan.u.to_numpy() == pytest.approx([2, 4, 5, 5, 5, 5, 5, 5], abs=1e-6)


def test_the_move_counts_from_the_measured_input():
    assert mpc(track={"x": 100.0}, max_move=2).step({"x": 0, "u": -4})["u"] == pytest.approx(-2)


def test_the_move_penalty_of_one_sample_has_a_closed_form():
    reach = 2 * (1 - math.exp(-0.25))
    controller = mpc(horizon=1, weights=0, terminal_weights=3, move_penalty=0.5)
    assert controller.step({"x": 0})["u"] == pytest.approx(3 * reach / (3 * reach**2 + 0.5), rel=1e-6)


@pytest.mark.parametrize(("moves", "changes"), [(2, [1]), ([1, 3, 2], [1, 4]), (1, [])])
def test_control_horizon_and_blocking(moves, changes):
    inputs = planned(mpc(moves=moves, move_penalty=0.1)).u.to_numpy()
    assert (np.flatnonzero(np.diff(inputs)) + 1).tolist() == changes


@pytest.mark.parametrize(("penalty", "settles_at"), [(None, 0.6), (10, 0.6), (0.1, 0.8)])
def test_hard_and_soft_path_limits(penalty, settles_at):
    """Each sample costs 0.25 (x - 1)^2 + penalty (x - 0.6), which is least at x = 1 - 2 penalty."""
    limit = rk.Limit("x", upper=0.6, penalty=penalty, at="samples")
    run = rk.closed_loop(plant=lag(), controller=mpc(limits=[limit]), duration=4)
    assert run.final["x"] == pytest.approx(settles_at, abs=1e-3)
    assert run.metrics["worst_violation"]["x"] == pytest.approx(run["x"].max() - 0.6, abs=1e-6)


@pytest.mark.parametrize("penalty", [None, 100])
def test_a_terminal_equality_with_an_economic_cost(penalty):
    limit = rk.Limit("x", lower=1, upper=1, at="end", penalty=penalty)
    plan = planned(mpc(track=None, cost=lambda q: q["u"] ** 2, limits=[limit]), ["x"])
    reach = 2 * (1 - math.exp(-0.25)) * np.exp(-0.25 * np.arange(7, -1, -1))
    assert plan.u.to_numpy() == pytest.approx(reach / (reach @ reach), abs=1e-5)


def test_a_limit_on_a_profile_and_on_a_formula():
    model = tube(grid=(4, 3))
    limits = [rk.Limit("c", upper=3)], [rk.Limit(lambda q: 2 * q["c_in"], upper=6)]
    for limit in limits:
        controller = mpc(model, track={"c_out": 1.0}, limits=limit, elements=4)
        run = rk.closed_loop(plant=model, controller=controller, duration=4)
        assert run.final["c_in"] == pytest.approx(3, rel=0.02)


def test_a_measured_disturbance_is_rejected_at_once():
    options = {"plant": lag(), "duration": 2, "disturbances": {"upset": {0.5: 1}}}
    seen, unseen = (rk.closed_loop(controller=mpc(track={"x": 0}, measured=m), **options) for m in (["upset"], []))
    assert seen.metrics["iae"]["x"] < 1e-6
    assert unseen.metrics["iae"]["x"] > 0.1


def test_bias_correction_removes_the_offset_of_a_one_step_controller():
    options = {"horizon": 1, "weights": 0, "terminal_weights": 1}
    plant = lag().with_values(gain=1.6)
    with_bias, without = (rk.closed_loop(plant=plant, controller=mpc(bias=b, **options), duration=6) for b in (1, 0))
    decay = math.exp(-0.25)
    assert without.final["x"] == pytest.approx(0.8 / (1 - 0.2 * decay), rel=1e-5)
    assert with_bias.final["x"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("preview", [False, True])
def test_only_preview_moves_before_a_set_point_does(preview):
    controller = mpc(track={"x": {0: 0, 1: 1}}, move_penalty=0.1, preview=preview)
    run = rk.closed_loop(plant=lag(), controller=controller, duration=5)
    assert (run["x"][1.0] > 0.1) == preview
    assert run.final["x"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("cost_at", ["points", "samples"])
def test_a_dae_with_a_tracked_algebraic_variable(cost_at):
    controller = mpc(tank(), track={"outflow": 1.5}, sample_time=1, cost_at=cost_at)
    assert rk.closed_loop(plant=tank(), controller=controller, duration=10).final["level"] == pytest.approx(
        2.25, rel=1e-4
    )


def test_plant_and_controller_on_different_grids():
    controller = mpc(tube(grid=(3, 2)), track={"c_out": 0.2}, move_penalty=0.01, elements=[2, 1])
    run = rk.closed_loop(plant=tube(grid=(12, 3)), controller=controller, duration=8)
    assert run.final["c_in"] == pytest.approx(0.2 * math.e**2, rel=0.01)


def test_in_the_users_own_loop_with_a_changing_set_point():
    controller, x = mpc(), 0.0
    for sample in range(30):
        controller.track["x"] = 1 if sample < 15 else -2
        x += (1 - math.exp(-0.25)) * (2 * controller.step({"x": x})["u"] - x)
    assert x == pytest.approx(-2, abs=1e-6)


def test_warm_steps_take_fewer_iterations_and_reset_forgets():
    controller = mpc(tank(), track={"level": 9.0}, move_penalty=0.1)
    first, again = (rk.closed_loop(plant=tank(), controller=controller, duration=6) for _ in range(2))
    assert first.samples.iterations.median() <= 3 < first.samples.iterations.iloc[0]
    assert again.to_frame().equals(first.to_frame())


def test_the_external_profile_gives_the_same_move(pounce):
    moves = [mpc(tank(), track={"level": 4.2}, solver=s).step({"level": 4})["inflow"] for s in ("default", "external")]
    assert moves[1] == pytest.approx(moves[0], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"track": None}, "something to minimise"),
        ({"track": {"X": 1}}, "Did you mean 'x'"),
        ({"track": {"x": math.inf}}, "x must be a finite number"),
        ({"track": {"upset": 1}}, "No input of the model affects"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 100_000}, "400,000 variables, and the limit is 200,000"),
        ({"sample_time": 0}, "sample_time must be above zero"),
        ({"moves": [5, 5]}, "cover 10 samples"),
        ({"max_move": {"x": 1}}, "max_move: Unknown input 'x'"),
        ({"weights": -1}, "weights of x must be zero or more"),
        ({"measured": ["u"]}, "Unknown disturbance or parameter 'u'"),
        ({"cost": lambda q: pyo.ceil(q["u"])}, "cost uses ceil"),
        ({"cost": lambda q: np.exp(q["u"])}, "Use pyomo.environ.exp"),
        ({"track": ["x"]}, "track must be {name: set point}"),
        ({"limits": {"x": (0, 1)}}, "must be a Limit"),
        ({"limits": [rk.Limit("upset", upper=1)]}, "no move can keep it"),
        ({"solver": "fast"}, "Unknown solver profile 'fast'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        mpc(**options)


def test_a_missing_state_and_a_wrong_limit_are_named():
    with pytest.raises(rk.InputError, match="no value for x"):
        mpc().step({"y": 1})
    with pytest.raises(rk.InputError, match="lower must not exceed upper"):
        rk.Limit("x", lower=2, upper=1)


def test_an_idle_soft_limit_does_not_disturb_the_tracking_of_a_trace():
    model = rk.Model(lag_block(bounds=(-1e-3, 1e-3)), inputs=["u"], scales={"x": 1e-4})
    controller = mpc(model, track={"x": 2e-4}, limits=[rk.Limit("x", upper=9e-4, penalty=100)])
    assert rk.closed_loop(plant=model, controller=controller, duration=3).final["x"] == pytest.approx(2e-4, rel=1e-3)


def test_an_input_that_only_a_terminal_limit_depends_on():
    m = lag_block()
    m.v = pyo.Var(m.t, bounds=(0, 1))
    plan = planned(mpc(rk.Model(m, inputs=["u", "v"]), limits=[rk.Limit("v", lower=0.9, at="end")]))
    assert plan.v.iloc[-1] >= 0.9


def test_a_steep_squared_limit_that_does_not_bind_leaves_a_plant_at_rest():
    model = rk.models.JacketedCSTR()
    rest, limits = rk.steady_state(model), [rk.Limit("TR", upper=145, penalty=1e4, squared=True)]
    options = {"track": {"Cb": rest["Cb"]}, "move_penalty": {"F": 1e-7, "Q": 1e-12}, "limits": limits}
    move = rk.MPC(model, sample_time=0.005, horizon=20, **options).step(rest)
    assert move == pytest.approx({"F": rest["F"], "Q": rest["Q"]}, rel=1e-3)
