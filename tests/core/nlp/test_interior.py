import math

import numpy as np
import pyomo.environ as pyo
import pytest
from example_models import tube
from scipy import sparse
from scipy.optimize import lsq_linear

import reactorkit as rk
from reactorkit.core.nlp.embedded import EmbeddedIpopt
from reactorkit.core.nlp.interior.choice import system_for
from reactorkit.core.nlp.interior.condensed_system import CondensedSystem
from reactorkit.core.nlp.interior.method import Newton
from reactorkit.core.nlp.interior.sparse_system import SparseSystem
from reactorkit.core.nlp.interior.triangular import TriangularLU, block_triangular
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.solution import Point

STATES, SIZE = 6, 10  # three variables act on the states, and the last stands in a limit alone


def random_system(seed, kind, curvature=1.0):
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(STATES + 2, SIZE)) * (random.random((STATES + 2, SIZE)) < 0.6)
    jacobian[:STATES, :STATES] += 5 * np.eye(STATES)
    jacobian[:STATES, -1], jacobian[STATES, -1] = 0, 1
    root = random.normal(size=(SIZE, SIZE))
    hessian = curvature * (root @ root.T + np.eye(SIZE))
    upper, rows = sparse.csc_matrix(np.triu(hessian)), sparse.csc_matrix(jacobian)
    patterns = upper.sign().power(2), rows.sign().power(2)
    if kind == "sparse":
        system = SparseSystem(*patterns)
    else:
        system = CondensedSystem(*patterns, *[np.arange(STATES)] * 2, block_triangular(patterns[1][:STATES, :STATES]))
    assert system.linearise(upper.data, rows.data)
    held = np.zeros(STATES + 2 + SIZE, dtype=bool)
    held[[*range(STATES + 1), STATES + 2 + random.integers(STATES, SIZE - 1)]] = True
    return system, hessian, np.vstack([jacobian, np.eye(SIZE)])[held], held, random


@pytest.mark.parametrize("kind", ["sparse", "condensed"])
@pytest.mark.parametrize("seed", range(5))
def test_both_systems_agree_with_a_dense_solve(kind, seed):
    system, hessian, limits, held, random = random_system(seed, kind)
    slope, gap = random.normal(size=SIZE), random.normal(size=len(held)) * held
    matrix = np.block([[hessian, limits.T], [limits, np.zeros((len(limits),) * 2)]])
    expected = np.linalg.solve(matrix, -np.append(slope, gap[held]))
    assert system.factorise(held, 0.0)
    step, change = system.solve(slope, gap)
    assert np.append(step, change[held]) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    assert not change[~held].any()


@pytest.mark.parametrize("kind", ["sparse", "condensed"])
def test_a_maximum_is_refused(kind):
    system, _, _, held, _ = random_system(0, kind, curvature=-1.0)
    assert not system.factorise(held, 0.0)


def test_the_blocks_of_a_chain_are_ordered_so_that_nothing_lies_below_them():
    chain = sparse.kron(sparse.eye(8) + sparse.eye(8, k=-1), np.ones((3, 3))).tocsc()
    random = np.random.default_rng(0)
    shuffled = chain[random.permutation(24)][:, random.permutation(24)]
    rows, columns, _ = block_triangular(shuffled)
    below, beside = shuffled[rows][:, columns].nonzero()
    assert (below // 3 <= beside // 3).all()
    assert block_triangular(sparse.csc_matrix([[1.0, 0], [1, 0]])) is None


def test_a_long_chain_is_solved_in_pieces():
    random, size = np.random.default_rng(0), 9000
    chain = sparse.kron(sparse.eye(size // 3) + sparse.eye(size // 3, k=-1), np.ones((3, 3))).tocsc()
    chain.eliminate_zeros()
    chain.data = random.uniform(-1, 1, chain.nnz)
    chain = (chain + 6 * sparse.eye(size)).tocsc()[random.permutation(size)][:, random.permutation(size)]
    numbered = chain.copy()
    numbered.data = np.arange(1.0, chain.nnz + 1)
    rows, columns, cuts = block_triangular(numbered.copy())
    assert len(cuts) == 4
    factors, ordered = TriangularLU(numbered[rows][:, columns], cuts), chain[rows][:, columns]
    assert factors.factorise(chain.data)
    vector, units = random.normal(size=size), sparse.eye(size).tocsc()[:, [0, *cuts[1:-1], size - 1]]
    np.testing.assert_allclose(ordered @ factors.solve(vector), vector, atol=1e-12)
    np.testing.assert_allclose(ordered.T @ factors.solve_transposed(vector), vector, atol=1e-12)
    np.testing.assert_allclose(ordered @ factors.solve_columns(units), units.toarray(), atol=1e-12)
    assert not factors.factorise(0 * chain.data)


@pytest.fixture
def ipopt_solves(monkeypatch):
    """The starts from which IPOPT has had to iterate."""
    starts, solve = [], EmbeddedIpopt.solve
    monkeypatch.setattr(EmbeddedIpopt, "solve", lambda self, start: starts.append(start) or solve(self, start))
    return starts


def circle(solver="default"):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.radius = pyo.Param(initialize=1, mutable=True)
    m.inside = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.radius**2)
    m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    problem = Problem(m, solver=solver)
    return m, problem, problem.solve(Point(problem.read_variables())).point


@pytest.mark.parametrize(("solver", "by_ipopt"), [("default", 1), ("tight", 1), ("ipopt-only", 2)])
def test_a_warm_start_gives_the_optimum_and_its_multiplier(solver, by_ipopt, ipopt_solves):
    m, problem, first = circle(solver)
    m.radius = 1.2
    solution = problem.solve(first)
    assert solution.status == "Solve_Succeeded"
    assert solution.point.x == pytest.approx([0.72, 0.96], abs=1e-7)
    assert (solution.objective, *solution.point.row_duals) == pytest.approx((6, 5 / 2.4), abs=1e-6)
    assert len(ipopt_solves) == by_ipopt


def test_ipopt_rejects_a_point_that_is_no_solution(monkeypatch):
    m, problem, first = circle()
    monkeypatch.setattr(Newton, "converge", lambda self, scaled, start, *limits: (start, 0))
    m.radius = 1.2
    assert problem.solve(first).point.x == pytest.approx([0.72, 0.96], abs=1e-7)


def test_newton_steps_do_not_end_on_a_hump():
    """As `depth` passes zero, the minimum near x = 0 turns into a maximum between two valleys."""
    m = pyo.ConcreteModel()
    m.x, m.depth = pyo.Var(initialize=0.1), pyo.Param(initialize=-1, mutable=True)
    m.cost = pyo.Objective(expr=m.x**4 / 4 - m.depth * m.x**2 / 2 - 0.01 * m.x)
    problem = Problem(m, solver="default")
    first = problem.solve(Point(problem.read_variables())).point
    m.depth = 1
    assert problem.solve(first).point.x == pytest.approx([np.roots([1, 0, -1, -0.01]).max()])


def test_steps_that_keep_failing_are_tried_less_often(monkeypatch):
    _, problem, point = circle()
    tried = []
    monkeypatch.setattr(Newton, "converge", lambda self, *arguments: tried.append(arguments[3] > 0) or (None, 0))
    for _ in range(17):
        point = problem.solve(point).point
    assert np.flatnonzero(tried).tolist() == [0, 1, 2, 8, 16]


def test_changing_bounds_are_followed_as_by_bounded_least_squares(ipopt_solves):
    random = np.random.default_rng(0)
    design, m = random.normal(size=(12, 6)), pyo.ConcreteModel()
    m.x, m.target = pyo.Var(range(6), bounds=(-0.3, 0.3)), pyo.Param(range(12), initialize=0, mutable=True)
    m.cost = pyo.Objective(
        expr=sum((sum(a * m.x[j] for j, a in enumerate(design[i])) - m.target[i]) ** 2 for i in range(12))
    )
    problem, patterns = Problem(m, solver="default"), set()
    point = problem.solve(Point(np.zeros(6))).point
    for target in random.normal(size=(20, 12)):
        m.target.store_values(dict(enumerate(target.tolist())))
        point, expected = problem.solve(point).point, lsq_linear(design, target, (-0.3, 0.3), method="bvls")
        assert point.x == pytest.approx(expected.x, abs=1e-7)
        patterns.add(tuple(expected.active_mask))
    assert len(patterns) > 15
    assert len(ipopt_solves) == 1


def test_a_wide_problem_is_condensed_and_gives_the_moves_of_ipopt(ipopt_solves):
    model = tube(grid=(12, 3))
    options = {"sample_time": 0.3, "horizon": 10, "track": {"c_out": {0: 0.5, 0.6: 0.1}}, "move_penalty": 0.1}
    options |= {"max_move": 0.4, "limits": [rk.Limit("c@0.5", upper=0.7, penalty=10)]}
    controller = rk.MPC(model, **options)
    assert isinstance(system_for(controller._planner._problem), CondensedSystem)
    start = rk.steady_state(model)
    del ipopt_solves[:]
    ours = rk.closed_loop(plant=model, controller=controller, duration=1.5, initial=start)
    assert len(ipopt_solves) <= 2  # of five: the first, and the one that meets the new set point
    theirs = rk.closed_loop(
        plant=model, controller=rk.MPC(model, solver="ipopt-only", **options), duration=1.5, initial=start
    )
    assert ours["c_in"].to_numpy() == pytest.approx(theirs["c_in"].to_numpy(), abs=1e-5)
    assert not math.isclose(ours["c_in"].min(), ours["c_in"].max(), abs_tol=0.3)
