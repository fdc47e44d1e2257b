import casadi
import numpy as np
import pytest
from example_models import tube
from scipy import sparse

import reactorkit as rk
from reactorkit.core.kernels import functions, jit
from reactorkit.core.kernels.cholesky import BandedCholesky, Cholesky, NativeCholesky, Pattern, cholesky
from reactorkit.core.kernels.loop import Loop, product
from reactorkit.core.kernels.program import program
from reactorkit.core.symbolic.numeric import MappedCall

both_engines = pytest.mark.parametrize("is_native", [False, True])


@pytest.fixture(autouse=True)
def _machine_code(monkeypatch):
    monkeypatch.setenv("REACTORKIT_FAST", "1")


@both_engines
@pytest.mark.parametrize("count", [1, 5, 100])
def test_a_program_gathers_scatters_and_reduces_as_numpy_does(is_native, count):
    random = np.random.default_rng(count)
    x, factor, places = random.normal(size=count + 2), np.array(3.0), random.integers(count + 2, size=count)
    y, sums, total, most = np.full(count + 1, 7.0), np.full(count + 2, np.nan), np.array(9.0), np.array(1e9)
    first, second, middle = Loop(count), Loop(count), slice(1, count + 1)
    value = first[factor] * first[x, places]
    for _ in range(20):  # long enough to be mapped where the elements are few
        value = casadi.sin(value) + first[x, middle]
    first[y, slice(count)] = value
    second.add(sums, second[y, slice(count)], places)
    second.add(total, 2.0)
    second.largest(most, second[y, slice(count)] ** 2)
    second[x, middle] = 2 * second[x, middle]
    run = program(first, second, is_native=is_native)
    for _ in range(2):  # sums start anew, and what was overwritten is read again
        before, expected = x.copy(), 3 * x[places]
        for _ in range(20):
            expected = np.sin(expected) + x[middle]
        run()
        np.testing.assert_allclose(y, [*expected, 7], rtol=1e-9)
        np.testing.assert_allclose(sums, np.bincount(places, expected, count + 2), rtol=1e-9)
        assert (total, most) == pytest.approx((2 * count, (expected**2).max()))
        assert x.tolist() == [before[0], *(2 * before[middle]), before[-1]]


@both_engines
def test_a_product_adds_to_what_the_program_has_set(is_native):
    matrix = sparse.random(6, 4, 0.5, random_state=0).tocoo()
    vector, result, start = np.arange(4.0), np.zeros(6), Loop(6)
    start[result] = 1.0
    program(start, product(result, matrix.row, matrix.data, vector, matrix.col), Loop(0), is_native=is_native)()
    np.testing.assert_allclose(result, 1 + matrix @ vector)


def every_operation(a, b):
    unary = [name for name in jit.C_FUNCTIONS if name not in ("pow", "atan2")] + ["sqrt", "fabs", "sign", "logic_not"]
    binary = ["atan2", "power", "fmin", "fmax", "copysign", "logic_and", "logic_or"]
    results = [getattr(casadi, name)(a) for name in unary] + [getattr(casadi, name)(a, b) for name in binary]
    results += [a + b, a - b, a * b, a / b, -a, a**2, 2 * a, 1 / a, a**0.3, a < b, a <= b, a == b, a != b]
    return casadi.vertcat(*results, casadi.if_else(a < b, a, 0.1))


def test_machine_code_gives_the_very_numbers_of_casadi():
    a, b, special = casadi.SX.sym("a"), casadi.SX.sym("b"), [0.0, 1.0, -1.0, 0.3, -2.5, 700.0, np.inf, -np.inf, np.nan]
    function = casadi.Function("all", [casadi.vertcat(a, b)], [every_operation(a, b)])
    points = np.array([(first, second) for first in special for second in special])
    np.testing.assert_array_equal(functions.NativeMap(function)(points)[0], function(points.T).full().T)


def test_an_operation_without_a_translation_is_left_to_casadi():
    x, y, each = np.array([5.0, 8.0]), np.zeros(2), Loop(2)
    each[y] = casadi.fmod(each[x], 3)
    program(each, is_native=True)()
    assert y.tolist() == [2, 2]


@pytest.mark.parametrize("key", [(np.zeros(3), np.array([0, 3])), (np.zeros(3), np.array([0, -1])), np.zeros(3)])
def test_a_place_outside_its_array_is_refused(key):
    with pytest.raises(IndexError):
        Loop(2)[key]


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(functions, "_AT_LEAST", 0.0)
    monkeypatch.setattr(functions, "_FOR_EACH", 0.0)


def test_a_mapped_function_changes_to_machine_code_unnoticed(at_once):
    x, points = casadi.SX.sym("x", 2), np.arange(6.0).reshape(3, 2)
    call = MappedCall([x], [casadi.exp(x), casadi.jacobian(x**2, x)])
    for _ in range(2):
        np.testing.assert_allclose(call(points), [np.exp(points), 2 * points])
    assert call._native


@pytest.mark.filterwarnings("ignore:The grid in space")
@pytest.mark.parametrize("dispersion", [None, 0.1])
def test_so_does_an_integrator(dispersion, at_once, monkeypatch):
    def run():
        return rk.simulate(tube(dispersion), duration=1, inputs={"c_in": {0: 2, 0.3: 1, 0.6: 3}}).arrays[0]

    expected, calls, call = run(), [], functions.NativeCallback.eval_buffer
    monkeypatch.setattr("reactorkit.core.simulation.integrator._WORTH_A_CALLBACK", 0)
    monkeypatch.setattr(functions.NativeCallback, "eval_buffer", lambda *given: calls.append(1) or call(*given))
    np.testing.assert_array_equal(run(), expected)
    assert len(calls) > 100


def tree_matrix(scenarios, samples, seed=0):
    """Blocks of 4 along each scenario, all of which begin at one block."""
    parents = [0 if k == 0 else 1 + s * samples + k - 1 for s in range(scenarios) for k in range(samples)]
    links = sparse.coo_matrix((np.ones(len(parents)), (parents, 1 + np.arange(len(parents)))), (len(parents) + 1,) * 2)
    upper = sparse.triu(sparse.kron(links + sparse.eye(len(parents) + 1), np.ones((4, 4))), format="csc")
    upper.eliminate_zeros()
    upper.data = np.random.default_rng(seed).uniform(-1, 1, upper.nnz)
    return upper.sorted_indices()


@pytest.mark.parametrize(
    ("scenarios", "is_native", "kind"),
    [(9, False, Cholesky), (1, False, BandedCholesky), (9, True, NativeCholesky), (1, True, NativeCholesky)],
)
def test_each_factorisation_solves_and_tells_a_definite_matrix(scenarios, is_native, kind, monkeypatch):
    monkeypatch.setattr("reactorkit.core.kernels.cholesky._AT_ONCE", 100)
    upper = tree_matrix(scenarios, 6)
    whole, vector = (upper + sparse.triu(upper, 1).T).toarray(), np.zeros(upper.shape[0])
    factors, entries = cholesky(Pattern(upper), vector, is_native), upper.tocoo()
    assert type(factors) is kind
    for lowest in (0.01, -0.01, 1.0):
        shift = lowest - np.linalg.eigvalsh(whole)[0]
        factors.entries[:] = 0
        factors.entries[factors.places] = upper.data + shift * (entries.row == entries.col)
        assert factors.factorise() == (lowest > 0)
        if lowest > 0:
            vector[:] = right = np.cos(np.arange(len(vector)))
            factors.solve()
            np.testing.assert_allclose(whole @ vector + shift * vector, right, atol=1e-10)


def test_the_work_of_a_factorisation_is_linear_in_the_nodes():
    small, wide, long = (Pattern(tree_matrix(*size)).updates for size in ((9, 20), (90, 20), (9, 200)))
    assert max(wide, long) < 11 * small
