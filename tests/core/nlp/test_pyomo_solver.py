import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.core.expr.calculus.derivatives import differentiate

import reactorkit  # noqa: F401
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.errors import InputError, SolveWarning


def solve(model, **options):
    return pyo.SolverFactory("reactorkit").solve(model, **options)


def hs071(sense=pyo.minimize):
    """Problem 71 of Hock and Schittkowski (1981)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.least = pyo.Param(mutable=True, initialize=25)
    m.radius = pyo.Param(mutable=True, initialize=40)
    x = m.x
    m.cost = pyo.Objective(expr=sense * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense)
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= m.least)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == m.radius)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


HS071_SOLUTION = [1, 4.7429994, 3.8211503, 1.3794082]


@pytest.mark.parametrize("imports", ["reactorkit, pyomo.environ", "pyomo.environ, reactorkit"])
def test_the_solver_registers_in_either_import_order(imports):
    code = f"import {imports}; assert pyomo.environ.SolverFactory('reactorkit').available()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, reactorkit.cli; assert not {'pyomo', 'casadi', 'pandas', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_published_optimum(capfd):
    m = hs071()
    assert pyo.check_optimal_termination(solve(m))
    assert [v.value for v in m.x.values()] == pytest.approx(HS071_SOLUTION, abs=1e-6)
    assert pyo.value(m.cost) == pytest.approx(17.0140173)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scaled", [False, True])
def test_duals_are_the_slopes_of_the_optimal_objective(sense, scaled):
    m = hs071(sense)
    if scaled:
        m.scaling_factor = pyo.Suffix()
        m.scaling_factor.update([(m.x[0], 7), (m.x[2], 0.1), (m.sphere, 0.01), (m.cost, 3)])
    solver = pyo.SolverFactory("reactorkit", profile="tight")
    solver.solve(m)
    duals, step, slopes = [m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]], 1e-5, []
    for change in (
        lambda: m.least.set_value(25 + step),
        lambda: m.radius.set_value(40 + step),
        lambda: m.x[0].setlb(1 + step),
    ):
        before = pyo.value(m.cost)
        change()
        solver.solve(m)
        slopes.append((pyo.value(m.cost) - before) / step)
    assert duals == pytest.approx(slopes, rel=1e-3)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_agree_with_an_ampl_executable_called_by_pyomo(sense, pounce):
    ours, theirs = hs071(sense), hs071(sense)
    solve(ours)
    pyo.SolverFactory("ipopt", executable=pounce).solve(theirs)
    for name in ("product", "sphere"):
        assert ours.dual[ours.component(name)] == pytest.approx(theirs.dual[theirs.component(name)], rel=1e-5)


def test_external_profile_solves_with_a_real_executable(pounce):
    m = hs071()
    assert pyo.check_optimal_termination(pyo.SolverFactory("reactorkit", profile="external").solve(m))
    assert [v.value for v in m.x.values()] == pytest.approx(HS071_SOLUTION, abs=1e-6)
    assert m.dual[m.product] == pytest.approx(0.55229366, rel=1e-5)
    m.least = 700
    with pytest.warns(SolveWarning, match="Worst constraints.*product"):
        pyo.SolverFactory("reactorkit", profile="external").solve(m)


FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_smooth_function(name):
    root = 1.4 if name == "acosh" else 0.4
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=root + 0.2)
    m.equation = pyo.Constraint(expr=getattr(pyo, name)(m.x) == getattr(math, name)(root))
    solve(m)
    assert m.x.value == pytest.approx(root)


def random_expression(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, leaves, depth - 1) for _ in range(2))
    forms = [a + b, a - 2 * b, a * b, a / (2 + b**2), pyo.sin(a) * a, -a, (1 + a**2) ** pyo.cos(b), a / 3]
    return forms[rng.integers(len(forms))]


@pytest.mark.parametrize("seed", range(15))
def test_values_and_derivatives_match_pyomos_own(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=lambda m, i: rng.uniform(0.5, 1.5))
    m.x[4].fix()
    m.p = pyo.Param(mutable=True, initialize=0.3)
    m.named = pyo.Expression(expr=m.x[0] * m.x[1] + m.p)
    leaves = [*m.x.values(), m.p, m.named, 1.5]
    m.rows = pyo.Constraint(range(6), rule=lambda m, i: m.x[i % 4] + random_expression(rng, leaves, 3) <= 1)
    m.cost = pyo.Objective(expr=m.x[0] + random_expression(rng, leaves, 3))
    nlp = CompiledNLP(m)
    m.p, m.x[4] = 0.8, 1.1  # after compiling
    x, data, weights = nlp.read_variables(), nlp.read_data(), rng.normal(size=7)

    def gradient(expression):
        return differentiate(expression, wrt_list=nlp.variables, mode="reverse_symbolic")

    def numbers(expressions):
        return np.array([[pyo.value(entry) for entry in gradient(e)] for e in expressions])

    bodies = [row.body for row in m.rows.values()]
    values, jacobian = nlp.jacobian(x, data)
    assert values.full().ravel() == pytest.approx([pyo.value(body) for body in bodies])
    assert jacobian.full() == pytest.approx(numbers(bodies))
    assert pytest.approx(numbers([m.cost.expr])) == nlp.gradient(x, data)[1].full().T
    lagrangian = sum(w * e for w, e in zip(weights.tolist(), [m.cost.expr, *bodies], strict=True))
    hessian = numbers([entry + 0.0 * m.x[0] + m.x[1] for entry in gradient(lagrangian)])
    hessian[:, nlp.position[m.x[1]]] -= 1  # x[1] was added so that no entry is a bare number
    assert nlp.hessian(x, data, weights[0], weights[1:]).full() == pytest.approx(np.triu(hessian), abs=1e-9)


def test_new_numbers_reuse_the_compiled_problem_and_warm_start():
    m, solver = hs071(), pyo.SolverFactory("reactorkit")
    cold = solver.solve(m).solver.iterations
    compiled = solver._nlp
    m.radius = 40.1
    warm = solver.solve(m, warmstart=True).solver.iterations
    assert solver._nlp is compiled
    assert warm <= 3 < cold
    assert sum(v.value**2 for v in m.x.values()) == pytest.approx(40.1)


def test_every_structural_change_is_taken_up():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("reactorkit")
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(initialize=1)
    m.y.fix()
    m.target = pyo.Expression(expr=m.y)
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2 + (m.y - 3) ** 2)
    changes = [
        (lambda: None, 1),
        (lambda: m.y.fix(2), 2),
        (m.y.unfix, 3),
        (lambda: m.target.set_value(2 * m.y), 6),
        (lambda: m.add_component("cap", pyo.Constraint(expr=m.x <= 5)), 5),
        (lambda: m.cap.set_value(m.x <= 4), 4),
        (lambda: m.cap.deactivate(), 6),
        (lambda: m.x.setub(0.5), 0.5),
    ]
    for change, expected in changes:
        change()
        solver.solve(m)
        assert m.x.value == pytest.approx(expected, abs=1e-6)


def test_linear_programme_with_a_range_and_a_parameter_in_a_bound():
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(mutable=True, initialize=1)
    m.x, m.y = pyo.Var(bounds=(0, m.cap)), pyo.Var(within=pyo.NonNegativeReals)
    m.total = pyo.Constraint(expr=(1, m.x + m.y, 4))
    m.profit = pyo.Objective(expr=3 * m.x + m.y, sense=pyo.maximize)
    solver = pyo.SolverFactory("reactorkit")
    for cap, profit in [(1, 6), (2, 8)]:
        m.cap = cap
        solver.solve(m)
        assert pyo.value(m.profit) == pytest.approx(profit)


def test_deferred_loading():
    m = hs071()
    results = solve(m, load_solutions=False)
    assert m.x[1].value == 5
    m.solutions.load_from(results)
    assert m.x[1].value == pytest.approx(HS071_SOLUTION[1])
    assert m.dual[m.product] == pytest.approx(0.55229366, rel=1e-5)


@pytest.mark.parametrize(
    ("steps", "advance"),
    [(150, lambda x: x + 0.005 * (pyo.tanh(x) - x)), (3000, lambda x: x / (1 + 1e-4 * x))],
    ids=["sums", "quotients"],
)
def test_deeply_nested_expressions_that_share_nodes(steps, advance):
    def shoot(value):
        for _ in range(steps):
            value = advance(value)
        return value

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    m.equation = pyo.Constraint(expr=shoot(m.x) == 0.3)
    solve(m)
    assert shoot(m.x.value) == pytest.approx(0.3)


def regulator():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.cost = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dcost = dae.DerivativeVar(m.x), dae.DerivativeVar(m.cost)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.running = pyo.Constraint(m.t, rule=lambda m, t: m.dcost[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.x[0].fix(1)
    m.cost[0].fix(0)
    m.objective = pyo.Objective(expr=m.cost[1])
    return m


def test_optimal_control_in_plain_pyomo_reaches_tanh_1():
    m = regulator()
    with pytest.raises(InputError, match="dx is not discretised"):
        solve(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    solve(m)
    assert m.cost[1].value == pytest.approx(math.tanh(1), abs=1e-8)


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (lambda m: pyo.Constraint(expr=pyo.floor(m.x) == 1), "bad uses floor"),
        (lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x >= 0, m.x, 0) == 1), "bad uses Expr_if"),
        (lambda m: pyo.Constraint(expr=m.outside(m.x) == 1), "bad uses outside"),
        (lambda m: pyo.Constraint(expr=m.x + m.whole == 1), "whole is an integer variable"),
        (lambda m: pyo.Constraint(expr=m.x * m.empty == 1), "empty has no value"),
        (lambda m: pyo.Objective(expr=m.x), "several active objectives"),
        (lambda m: pyo.SOSConstraint(var=m.pair, sos=1), "bad is a SOSConstraint"),
    ],
)
def test_refusals_name_the_component(component, message):
    m = pyo.ConcreteModel()
    m.x, m.whole, m.pair = pyo.Var(), pyo.Var(within=pyo.Integers), pyo.Var([1, 2])
    m.empty = pyo.Param(mutable=True)
    m.outside = pyo.ExternalFunction(lambda x: x)
    m.cost = pyo.Objective(expr=m.x**2)
    m.bad = component(m)
    with pytest.raises(InputError, match=message):
        solve(m)


def test_fixed_integers_and_switches_on_constants_are_allowed():
    m = pyo.ConcreteModel()
    m.x, m.whole = pyo.Var(), pyo.Var(within=pyo.Integers)
    m.whole.fix(3)
    m.p = pyo.Param(mutable=True, initialize=2.5)
    target = pyo.floor(m.p) + pyo.Expr_if(m.whole >= 2, 10, 20) + m.whole
    m.cost = pyo.Objective(expr=(m.x - target) ** 2)
    solve(m)
    assert m.x.value == pytest.approx(15)


def test_an_infeasible_model_warns_by_name_and_keeps_its_values():
    m = hs071()
    m.least = 700
    with pytest.warns(SolveWarning, match=r"Infeasible_Problem_Detected.*product \(off by"):
        results = solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert m.x[1].value == 5


def test_other_failures_are_named():
    m = hs071()
    with pytest.warns(SolveWarning, match="Maximum_Iterations_Exceeded"):
        assert solve(m, options={"max_iter": 1}).solver.termination_condition == "maxIterations"
    m.root = pyo.Constraint(expr=pyo.sqrt(m.x[0] - 20) == 1)
    with pytest.warns(SolveWarning, match="Not a number.*root"):
        solve(m)
    m.x[2].setlb(6)
    with pytest.warns(SolveWarning, match=r"lower bound of x\[2\]"):
        solve(m)


def test_a_model_with_every_variable_fixed_is_still_checked():
    m = hs071()
    m.x.fix()
    with pytest.warns(SolveWarning, match="sphere"):
        solve(m)
    m.radius = 52
    assert pyo.check_optimal_termination(solve(m))


def test_a_constraint_on_fixed_variables_alone_is_checked_but_takes_no_degree_of_freedom():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var()
    m.square, m.given = pyo.Constraint(expr=m.x**2 == m.y), pyo.Constraint(expr=m.y == 2)
    m.y.fix(2)
    solve(m)
    assert m.x.value == pytest.approx(2**0.5)
    m.y.fix(3)
    with pytest.warns(SolveWarning, match=r"Worst constraints: given \(off by 1\)\."):
        solve(m)


def test_a_log_file(tmp_path):
    solve(hs071(), logfile=tmp_path / "ipopt.log", keepfiles=True)
    assert "Optimal Solution Found" in (tmp_path / "ipopt.log").read_text()


@pytest.mark.slow
def test_a_fine_collocation_that_the_scaling_of_mumps_finds_singular():
    m = regulator()
    m.u.setlb(-1), m.u.setub(1)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=300, ncp=3)
    solve(m)
    assert m.cost[1].value == pytest.approx(math.tanh(1), abs=1e-6)
