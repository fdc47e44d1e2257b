"""An answer that is called optimal satisfies the user's own equations."""

import math

import pyomo.environ as pyo
import pytest
from pyomo import dae

import reactorkit as rk
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.solution import Point


def solve(model, profile="default", **options):
    return pyo.SolverFactory("reactorkit", profile=profile).solve(model, **options)


def at_a_bound(factor):
    m = pyo.ConcreteModel()
    m.k, m.x = pyo.Var(bounds=(0, None), initialize=1 / factor), pyo.Var(initialize=0)
    m.law = pyo.Constraint(expr=m.x == factor * m.k)
    m.cost = pyo.Objective(expr=(m.x + 1) ** 2)
    return m


@pytest.mark.parametrize("factor", [1e3, 1e7, 1e10])
@pytest.mark.parametrize("options", [{}, {"honor_original_bounds": "yes"}])
def test_a_variable_at_its_bound_with_a_large_factor(factor, options):
    m = at_a_bound(factor)
    assert pyo.check_optimal_termination(solve(m, options=options))
    assert m.k.value >= 0
    assert m.x.value == pytest.approx(factor * m.k.value, abs=2e-5)
    assert m.x.value == pytest.approx(0, abs=1e-4 if factor < 1e10 else 0.01)


@pytest.mark.parametrize("solver", ["default", "external"])
def test_the_same_within_a_job(solver, pounce):
    m = at_a_bound(1e7)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.k] = 1e7
    problem = Problem(m, solver=solver)
    solution = problem.solve(Point(problem.read_variables()))
    assert solution.solved
    assert solution.point.x[problem.position[m.x]] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "row", [lambda x: 1e-10 * x**2 == 4e-10, lambda x: 1e-9 * x <= 2e-9, lambda x: 1e-12 * x == 2e-12]
)
def test_a_constraint_of_tiny_numbers_holds_too(row):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.row, m.cost = pyo.Constraint(expr=row(m.x)), pyo.Objective(expr=(m.x - 5) ** 2)
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(2, rel=1e-5)


def test_one_that_cannot_hold_is_named():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.tiny = pyo.Constraint(expr=1e-10 * m.x**2 <= -1e-10)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    with pytest.warns(rk.SolveWarning, match=r"its point breaks: tiny \(off by 2e-10\)"):
        assert not pyo.check_optimal_termination(solve(m))


@pytest.mark.parametrize("row", [lambda x: x**2 == 0, lambda x: x**3 == 0, lambda x: 1e12 * (x + 0.1) == 1e11])
def test_a_multiple_root_and_large_numbers_are_no_breach(row):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.row = pyo.Constraint(expr=row(m.x))
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(0, abs=3e-3)


def test_a_negative_scale_would_maximise():
    m = at_a_bound(1)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.cost] = -1
    with pytest.raises(rk.InputError, match="scaling_factor of cost is -1"):
        solve(m)


CONDITIONS = {
    "at least": lambda p: p >= 1,
    "above": lambda p: p > 0,
    "equal": lambda p: p == 1,
    "within": lambda p: pyo.inequality(0, p, 2, strict=True),
    "a number": lambda p: p,
}


@pytest.mark.parametrize("condition", CONDITIONS.values(), ids=CONDITIONS)
def test_a_switch_on_a_param_follows_it(condition):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(initialize=3), pyo.Param(initialize=0, mutable=True)
    m.row = pyo.Constraint(expr=m.x + pyo.Expr_if(condition(m.on), m.x * pyo.sqrt(2 * m.on - 1), 0) == 4)
    solver, compiled_once = pyo.SolverFactory("reactorkit"), Problem(m, solver="default")
    for m.on, expected in [(0, 4), (1, 2), (0, 4)]:
        solver.solve(m)
        assert m.x.value == pytest.approx(expected)
        assert compiled_once.solve(Point(compiled_once.read_variables() + 1)).point.x == pytest.approx([expected])


def test_a_row_that_is_switched_off_takes_no_degree_of_freedom():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("reactorkit")
    m.x, m.on = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.either = pyo.Constraint(expr=pyo.Expr_if(m.on >= 1, m.x - 1, 0) == 0)
    m.other = pyo.Constraint(expr=pyo.Expr_if(m.on >= 1, 0, m.x - 2) == 0)
    for m.on, expected in [(0, 2), (1, 1)]:
        solver.solve(m)
        assert m.x.value == pytest.approx(expected)


@pytest.mark.parametrize("term", [lambda m: pyo.floor(m.p * m.x), lambda m: pyo.Expr_if(m.p * m.x >= 1, 1, 0)])
def test_a_factor_that_is_zero_for_now_hides_no_variable(term):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=1), pyo.Param(initialize=0, mutable=True)
    m.row = pyo.Constraint(expr=m.x + term(m) == 4)
    with pytest.raises(rk.InputError, match=r"row uses (floor|Expr_if)"):
        solve(m)


def test_fixing_a_variable_of_another_model_is_taken_up():
    m, part, solver = pyo.ConcreteModel(), pyo.ConcreteModel(), pyo.SolverFactory("reactorkit")
    m.x, m.y = pyo.Var(), pyo.Var(initialize=1)
    part.cost = pyo.Objective(expr=(m.x - m.y) ** 2 + (m.y - 3) ** 2)
    for change, expected in [(m.y.fix, 1), (m.y.unfix, 3), (lambda: m.y.fix(2), 2)]:
        change()
        solver.solve(part)
        assert m.x.value == pytest.approx(expected)


@pytest.mark.parametrize("condition", CONDITIONS.values(), ids=CONDITIONS)
def test_a_model_with_a_switch_serves_every_job(condition, tmp_path):
    m = pyo.ConcreteModel()
    m.t, m.on = dae.ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=0, mutable=True)
    m.x, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1, bounds=(0, 10))
    m.dx = dae.DerivativeVar(m.x)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] - pyo.Expr_if(condition(m.on), m.x[t], 0)
    )
    model = rk.Model(m, inputs=["u"], disturbances=["on"])
    assert [rk.steady_state(model.with_values(on=on))["x"] for on in (0, 1, 0)] == pytest.approx([1, 0.5, 1])
    rk.simulate(model, duration=2, inputs={"on": {1: 1}}).save(tmp_path / "step.json")
    assert rk.load(tmp_path / "step.json").final["x"] == pytest.approx((1 + math.exp(-2)) / 2, rel=1e-6)
    mpc = rk.MPC(model, sample_time=1, horizon=2, track={"x": 1}, measured=["on"])
    assert [mpc.step({"x": 1, "on": on})["u"] for on in (0, 1)] == pytest.approx([1, 2], abs=1e-4)


@pytest.fixture
def stray_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("# left from another project\nmax_iter 0  # at once\ntol 1d-9\n")


@pytest.mark.parametrize("profile", ["default", "external"])
def test_an_option_file_counts_only_if_it_is_named(profile, stray_file, pounce):
    assert rk.steady_state(rk.models.VanDeVusse().with_values(k3=0), solver=profile)["CA"] == pytest.approx(
        1.6787, 1e-4
    )
    with pytest.warns(UserWarning, match="ipopt.opt in the working folder is not read"):
        assert pyo.check_optimal_termination(solve(at_a_bound(1), profile))
    with pytest.warns(rk.SolveWarning, match="Iteration"):
        solve(at_a_bound(1), profile, options={"option_file_name": "ipopt.opt"})
    with pytest.raises(rk.InputError, match=r"Cannot read absent\.opt"):
        solve(at_a_bound(1), profile, options={"option_file_name": "absent.opt"})


def test_a_profile_may_name_an_option_file(stray_file, solver_file):
    solver_file("  default:\n    options: {option_file_name: ipopt.opt}")
    problem = Problem(at_a_bound(1), solver="default")
    assert problem.solve(Point(problem.read_variables())).status == "Maximum_Iterations_Exceeded"
