import math

import pyomo.environ as pyo
import pytest
from example_models import block_with_time, lag_block, tube_block
from pyomo import dae
from pyomo.environ import units as u

import reactorkit as rk


def messages(diagnosis, severity):
    return " ".join(finding.message for finding in diagnosis.findings if finding.severity == severity)


def with_balance(rule, **start):
    m = lag_block()
    m.del_component("balance")
    m.balance = pyo.Constraint(m.t, rule=rule)
    for name, value in start.items():
        m.component(name)[0].fix(value)
    return m


def test_a_forgotten_input_is_a_degree_of_freedom():
    diagnosis = rk.check(lag_block())
    assert (diagnosis.ok, diagnosis.degrees_of_freedom) == (False, 1)
    assert "Under-determined by 1: d(x)/dt, u have only balance" in messages(diagnosis, "error")
    assert rk.check(lag_block, inputs=["u"]).ok


def test_a_singular_structure_is_found_with_no_degree_of_freedom():
    m = lag_block()
    m.y, m.v, m.w = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.once = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.twice = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] ** 3 == m.x[t])
    m.split = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] + m.w[t] == 1)
    diagnosis = rk.check(lambda: rk.Model(m, inputs=["u"]))
    assert diagnosis.degrees_of_freedom == 0
    assert "v, w have only split" in messages(diagnosis, "error")
    assert "once, twice have only y" in messages(diagnosis, "error")


def test_a_fast_equilibrium_between_states_has_a_high_index():
    m = block_with_time()
    m.A, m.B, m.rate = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = dae.DerivativeVar(m.A), dae.DerivativeVar(m.B)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == 1 - m.rate[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.rate[t] - m.B[t])
    m.equilibrium = pyo.Constraint(m.t, rule=lambda m, t: m.B[t] == 3 * m.A[t])
    assert "To lower the index, equilibrium was differentiated" in messages(rk.check(m), "note")


def test_a_high_index_that_the_structure_hides():
    m = with_balance(lambda m, t: m.dx[t] == -m.x[t])
    m.v, m.w = pyo.Var(m.t, bounds=(-9, 9)), pyo.Var(m.t, bounds=(-9, 9))
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] + m.w[t] == m.x[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.v[t] + 2 * m.w[t] == m.u[t])
    told = messages(rk.check(m, inputs=["u"]), "error")
    assert "do not determine v, w" in told or "do not determine w, v" in told


@pytest.mark.parametrize(
    ("rate", "told"),
    [
        (lambda x: pyo.log(x - 1), "it takes the log of -0.8, at x = 0.2"),
        (lambda x: 1 / (x - 0.2), "it divides by 0, at x = 0.2"),
        (lambda x: (-x) ** 1.5, "it raises -0.2 to the power 1.5"),
        (lambda x: pyo.exp(1000 / x), "it takes the exp of 5000"),
    ],
)
def test_an_equation_that_is_not_a_number_names_its_operation(rate, told):
    m = with_balance(lambda m, t: m.dx[t] == m.u[t] + rate(m.x[t]), x=0.2)
    assert f"balance is not a number at the initial values: {told}" in messages(rk.check(m, inputs=["u"]), "error")
    with pytest.raises(rk.SolveError, match=f"balance is not a number: {told}"):
        rk.simulate(rk.Model(m, inputs=["u"]), duration=1)


def test_a_constant_that_is_not_a_number():
    m = with_balance(lambda m, t: m.dx[t] == m.u[t] - math.nan * m.x[t])
    assert "balance holds a constant that is nan" in messages(rk.check(m, inputs=["u"]), "error")


def test_an_infinite_slope_is_a_warning():
    m = with_balance(lambda m, t: m.dx[t] == 1 + m.u[t] - pyo.sqrt(m.x[t]), x=0)
    assert "no finite slope at the initial values: it takes the sqrt of 0" in messages(
        rk.check(m, inputs=["u"]), "warning"
    )


@pytest.mark.parametrize("sign", [-1, 1])
def test_an_unstable_start_is_noted(sign):
    m = with_balance(lambda m, t: m.dx[t] == m.u[t] + sign * m.x[t])
    assert ("is unstable: u = 0, x = 0." in messages(rk.check(m, inputs=["u"]), "note")) == (sign > 0)


def test_a_model_that_blows_up_fails():
    m = with_balance(lambda m, t: m.dx[t] == m.u[t] + m.x[t] ** 2, x=4)
    assert "at t = 0.2" in messages(rk.check(m, inputs=["u"]), "error")  # the pole is at 0.25


def tank_with_units(rate_unit, **derivative):
    m = block_with_time()
    m.c = pyo.Var(m.t, initialize=1, units=u.mol / u.L)
    m.k = pyo.Param(initialize=2, mutable=True, units=rate_unit)
    m.dc = dae.DerivativeVar(m.c, **derivative)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
    m.c[0].fix()
    return m


@pytest.mark.parametrize(("rate_unit", "is_right"), [(1 / u.h, True), (1 / u.s, False), (u.L / u.h, False)])
def test_pyomo_units_must_agree(rate_unit, is_right):
    for m in tank_with_units(rate_unit), tank_with_units(rate_unit, units=u.mol / u.L / u.h):
        told = messages(rk.check(m, units={"t": "h"}), "error")
        assert told == "" if is_right else "The units of decay do not agree: one side has mol/" in told


def test_units_that_cannot_be_checked_are_not_passed_in_silence():
    assert "since a derivative has no unit: decay" in messages(rk.check(tank_with_units(1 / u.h)), "warning")


@pytest.mark.parametrize(("tau", "is_right"), [("h", True), ("min", False), ("kg", False)])
def test_labelled_units_must_agree(tau, is_right):
    units = {"t": "h", "x": "degC", "u": "kW", "gain": "K/kW", "upset": "K", "tau": tau}
    told = messages(rk.check(lag_block(), inputs=["u"], units=units), "warning")
    assert told == "" if is_right else "two terms of balance have different units" in told


def test_a_state_far_from_its_scale_gets_the_scale_to_give():
    m = with_balance(lambda m, t: m.dx[t] == 2e-9 * (1 + m.u[t]) - 50 * m.x[t], x=0)
    assert "scales={'x': 4e-11}" in messages(rk.check(m, inputs=["u"]), "warning")
    assert messages(rk.check(m, inputs=["u"], scales={"x": 4e-11}), "warning") == ""


def test_the_condition_number_is_that_of_the_scaled_jacobian():
    m = block_with_time()
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == 1e11 * (m.b[t] - m.a[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == 1e11 * (m.a[t] - m.b[t]) + 1 - m.b[t])
    assert "condition number of 4e+11" in messages(rk.check(m), "warning")  # of [[-1, 1], [1 - 1e-11, -1]]


def test_the_traps_of_pyomo_dae_are_reported():
    m = tube_block()
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.c_in[t])
    m.total = pyo.Expression(m.t, rule=lambda m, t: sum(m.c[t, z] for z in m.z))
    m.activity, m.mean = pyo.Var(m.z, initialize=1), pyo.Var()
    m.even = pyo.Constraint(m.z, rule=lambda m, z: m.activity[z] == 1 + z)
    m.averaged = pyo.Constraint(expr=m.mean == sum(m.activity[z] for z in m.z) / 2)
    m.forgotten, m.idle = pyo.Var(m.t), pyo.Var(m.t)
    m.rise = dae.DerivativeVar(m.forgotten)
    diagnosis = rk.check(m, inputs=["c_in", "idle"])
    assert (diagnosis.ok, diagnosis.degrees_of_freedom) == (True, 0)
    assert "area is an Integral, which Pyomo takes by the trapezoid rule" in messages(diagnosis, "note")
    for told in (
        "total is not the same",
        "averaged has only the two ends",
        "balance, with rise",
        "input idle is in no",
    ):
        assert told in messages(diagnosis, "warning")


def test_a_missing_boundary_condition_is_named_with_its_position():
    m = tube_block(dispersion=0.1)
    m.outlet.deactivate()
    diagnosis = rk.check(m, inputs=["c_in"])
    assert diagnosis.degrees_of_freedom == 1
    assert "c@1" in messages(diagnosis, "error")


def test_a_wrong_name_is_bad_input_and_no_finding():
    with pytest.raises(rk.InputError, match="Did you mean 'gain'"):
        rk.check(lag_block(), inputs=["gian"])
