import math

import pyomo.environ as pyo
import pytest
from example_models import block_with_time, lag, lag_block, tube_block
from pyomo import dae

import reactorkit as rk


def test_roles_follow_from_the_block():
    model = lag()
    assert (model.states, model.inputs, model.outputs) == (["x"], ["u"], ["x"])
    assert (model.disturbances, model.parameters) == (["upset"], ["gain", "tau"])
    assert model.describe().loc["gain", "value"] == 2


def test_with_values_leaves_the_original_alone():
    model = lag()
    assert rk.steady_state(model.with_values(u=1, gain=3))["x"] == pytest.approx(3)
    assert rk.steady_state(model.with_values(u=1))["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"gian": 1}, "Did you mean 'gain'"),
        ({"u": 6}, "u = 6 is not physical; it must be from -5 to 5"),
        ({"u": math.nan}, "u must be a finite number"),
        ({"u": "1"}, "u must be a finite number"),
    ],
)
def test_wrong_values_are_named(values, message):
    with pytest.raises(rk.InputError, match=message):
        lag().with_values(values)


def test_nested_and_indexed_blocks():
    m = block_with_time()
    m.feed = pyo.Var(m.t, initialize=8)

    @m.Block([1, 2, 3])
    def tank(b, n):
        b.c = pyo.Var(m.t)
        b.dc = dae.DerivativeVar(b.c)
        upstream = m.feed if n == 1 else m.tank[n - 1].c
        b.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dc[t] == upstream[t] - 2 * b.c[t])

    model = rk.Model(m, inputs=m.feed)
    assert model.states == ["tank[1].c", "tank[2].c", "tank[3].c"]
    assert rk.steady_state(model)["tank[3].c"] == pytest.approx(1)


def test_blocks_indexed_by_time():
    m = block_with_time()
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)

    @m.Block(m.t)
    def kinetics(b, t):
        b.rate = pyo.Var()
        b.law = pyo.Constraint(expr=b.rate == 3 * m.x[t])

    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.kinetics[t].rate)
    m.start = pyo.Constraint(expr=m.x[0] == 2)
    assert rk.simulate(rk.Model(m), duration=1).final["kinetics.rate"] == pytest.approx(6 * math.exp(-3), rel=1e-5)


def test_an_initial_condition_may_be_a_parameter():
    m = lag_block()
    m.x0 = pyo.Param(initialize=1, mutable=True)
    m.start = pyo.Constraint(expr=m.x[0] == 2 * m.x0)
    final = rk.simulate(rk.Model(m, inputs=["u"]).with_values(x0=4), duration=1).final
    assert final["x"] == pytest.approx(8 / math.e, rel=1e-6)


def test_a_mass_matrix_that_couples_the_derivatives():
    m = block_with_time()
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] + m.db[t] == -(m.a[t] + m.b[t]))
    m.gap = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] - m.db[t] == -2 * (m.a[t] - m.b[t]))
    final = rk.simulate(rk.Model(m), duration=1, initial={"a": 1, "b": 0}).final
    assert final["a"] == pytest.approx((math.exp(-1) + math.exp(-2)) / 2, rel=1e-5)


def add(name, make):
    return lambda m: m.add_component(name, make(m))


def replace_balance(rule):
    def change(m):
        m.del_component("balance")
        m.balance = pyo.Constraint(m.t, rule=rule)

    return change


def start_through_an_algebraic(m):
    m.y = pyo.Var(m.t)
    m.double = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == pyo.exp(m.x[t]))
    m.y[0].fix(5)


def lose_the_balance(m):
    m.del_component("balance")
    m.y = pyo.Var(m.t)
    m.dy = dae.DerivativeVar(m.y)
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.x[t] - m.y[t])


def write_an_equation_twice(m):
    m.y, m.v, m.w = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.once = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.twice = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] / 2 == m.x[t])
    m.split = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] + m.w[t] == 1)


def raise_the_index(m):
    m.y = pyo.Var(m.t)
    replace_balance(lambda m, t: m.dx[t] == m.y[t])(m)
    m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.u[t])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (replace_balance(lambda m, t: m.dx[t] == m.x[1]), r"uses x\[1\], which is at another time"),
        (replace_balance(lambda m, t: m.dx[t] == pyo.floor(m.x[t])), "uses floor"),
        (add("more", lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1)), "more is left over"),
        (lambda m: m.x[1].setlb(3), "bounds of x vary in time"),
        (start_through_an_algebraic, "y has an initial condition, but is no state"),
        (lambda m: m.dx[0].fix(1), r"dx\[0\] has an initial condition, but is no state"),
        (raise_the_index, "index above 1.*x must satisfy tie, and so no equation determines"),
        (lambda m: m.upset.store_values({1: 3}), "upset varies in time"),
        (replace_balance(lambda m, t: m.dx[t] == math.nan * m.x[t]), "balance holds a constant that is nan"),
        (lambda m: m.gain.set_value(math.nan), "value of gain is nan"),
        (lose_the_balance, "dx is in none. Add the balance of x"),
        (write_an_equation_twice, "structurally singular: none determines [vw], while (once|twice)"),
    ],
)
def test_a_block_that_is_no_model_is_refused_by_name(change, message):
    m = lag_block()
    change(m)
    with pytest.raises(rk.InputError, match=message):
        rk.Model(m, inputs=["u"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "No equation determines.*u.*list it under inputs"),
        ({"inputs": ["v"]}, "Unknown variable or mutable Param 'v'"),
        ({"inputs": ["u", "x"]}, "x has a time derivative"),
        ({"inputs": ["u"], "outputs": ["y"]}, "Unknown name 'y'"),
        ({"inputs": ["u"], "scales": {"x": 0}}, "scale of x must be above zero"),
    ],
)
def test_wrong_declarations_are_named(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.Model(lag_block(), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            add("sum", lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.c_in[t] == sum(m.c[t, z] for z in m.z))),
            "discretise space before declaring it",
        ),
        (lambda m: m.c[0, :].fix(0), "has no initial condition, though other positions have"),
    ],
)
def test_what_would_reach_only_the_ends_of_a_coordinate_is_refused(change, message):
    m = tube_block()
    change(m)
    with pytest.raises(rk.InputError, match=message):
        rk.Model(m, inputs=["c_in"])


def test_values_that_cannot_change_say_why():
    m = lag_block()
    m.most, m.constant = pyo.Param(initialize=5, mutable=True), pyo.Param(initialize=1)
    m.y = pyo.Var(m.t, bounds=(0, m.most))
    model = rk.Model(m, inputs=["u", "y"])
    for name, message in (("most", "sets a bound of y"), ("constant", "mutable=True")):
        with pytest.raises(rk.InputError, match=message):
            model.with_values({name: 2})


def test_a_block_can_be_wrapped_again_but_not_on_another_grid():
    m = tube_block()
    first, second = (rk.Model(m, inputs=["c_in"]) for _ in range(2))
    assert rk.steady_state(first)["c_out"] == rk.steady_state(second)["c_out"]
    with pytest.raises(rk.InputError, match="z is already discretised"):
        rk.Model(m, inputs=["c_in"], grid=(20, 3))


def test_a_coordinate_too_short_for_pyomos_rounding_is_refused():
    m = lag_block()
    m.r = dae.ContinuousSet(bounds=(0, 2e-5))
    with pytest.raises(rk.InputError, match="smaller unit of length"):
        rk.Model(m, inputs=["u"])


@pytest.mark.parametrize("mutable", [True, False])
@pytest.mark.parametrize("value", [2.0, lambda m, t: 2.0, {0: 2.0, 1: 2.0}])
def test_a_param_over_time_that_is_only_initialised(value, mutable):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.feed = pyo.Var(m.t), pyo.Param(m.t, initialize=value, mutable=mutable)
    m.dx = dae.DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed[t] - m.x[t])
    assert rk.steady_state(rk.Model(m))["x"] == pytest.approx(2)
    assert list(m.feed.sparse_keys()) == [0, 1]
