import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import reactorkit as rk
from reactorkit.controllers.mpc.polytope import Polytope


def test_a_product_multiplies_the_probabilities():
    table = rk.Scenarios.product({"a": {1: 0.25, 2: 0.75}, "b": [3, 4]}).to_frame()
    assert table.to_numpy().tolist() == [[1, 3, 0.125], [1, 4, 0.125], [2, 3, 0.375], [2, 4, 0.375]]


def test_corners_with_the_nominal_values():
    corners = rk.Scenarios.corners({"a": (0, 1)}, nominal=True)
    assert corners.values == [{}, {"a": 0}, {"a": 1}]
    assert corners.probabilities == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_sigma_points_have_the_mean_and_the_covariance(size):
    rng, names = np.random.default_rng(size), list("abcde"[:size])
    root = rng.normal(size=(size, size)) * np.logspace(-6, 6, size)[:, None]
    mean, covariance = root[:, 0], pd.DataFrame(root @ root.T, names, names)
    points = rk.Scenarios.sigma_points(dict(zip(names, mean, strict=True)), covariance=covariance.iloc[::-1])
    values, weights = points.to_frame()[names].to_numpy(), points.probabilities
    assert len(points) == 2 * size + 1
    assert np.average(values, axis=0, weights=weights) == pytest.approx(mean, rel=1e-9)
    assert np.atleast_2d(np.cov(values.T, aweights=weights, ddof=0)) == pytest.approx(
        covariance.to_numpy(), rel=1e-8, abs=0
    )


def test_the_sigma_points_of_one_name_are_those_of_gauss_and_hermite():
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    table = rk.Scenarios.sigma_points({"k": 5}, std={"k": 2}).to_frame().sort_values("k")
    assert table.k.tolist() == pytest.approx(5 + 2 * nodes)
    assert table.probability.tolist() == pytest.approx(weights / weights.sum())


def random_polytope(rng, size):
    lowest = rng.normal(size=size)
    highest = lowest + rng.uniform(0.1, 10, size)
    factors = rng.normal(size=(3, size))
    bounds = factors @ (lowest + highest) / 2 + rng.uniform(0.05, 2, 3)
    ranges = dict(zip("abcd", zip(lowest, highest, strict=True), strict=False))
    inequalities = [(dict(zip(ranges, row, strict=True)), bound) for row, bound in zip(factors, bounds, strict=True)]
    return Polytope(ranges, inequalities), {"A_ub": factors, "b_ub": bounds, "bounds": list(ranges.values())}


@pytest.mark.parametrize("seed", range(12))
def test_the_counterpart_equals_the_worst_vertex(seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 4
    polytope, as_given = random_polytope(rng, size)
    slopes = rng.normal(size=(2, size))
    vertices = polytope.vertices().to_frame().drop(columns="probability")
    for slope in slopes:
        assert (vertices @ slope).max() == pytest.approx(-linprog(-slope, **as_given).fun, abs=1e-7)

    m = pyo.ConcreteModel()
    m.support = pyo.Objective(expr=polytope.add_support(m, slopes.tolist()))
    pyo.SolverFactory("reactorkit").solve(m)
    points = np.array([polytope.coordinates(vertex) for vertex in vertices.to_dict("records")])
    assert m.support() == pytest.approx((points @ slopes.T).max(axis=0).sum(), abs=1e-6)


BOX = {"a": (0, 1), "b": (0, 1)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.Scenarios.product({f"p{n}": range(10) for n in range(12)}), "1,000,000,000,000 scen.*sigma_points"),
        (lambda: rk.ScenarioTree(rk.Scenarios.corners(BOX), robust_horizon=5), "1,024 scenarios.*Shorten robust_h"),
        (lambda: rk.ScenarioTree(rk.Scenarios.corners(BOX), robust_horizon=9000), r"about 10\^5419 scenarios"),
        (lambda: rk.AffinePolicy({f"p{n}": (0, 1) for n in range(20)}), "1,048,576 scenarios"),
        (lambda: rk.Scenarios([]), "empty"),
        (lambda: rk.Scenarios([{"a": 1}, {"a": 2}], [0.5, 0.6]), "add up to 1.1"),
        (lambda: rk.Scenarios([{"a": 1}, {"a": 2}], [1.0]), "as many probabilities"),
        (lambda: rk.Scenarios([{"a": float("nan")}]), "a in a scenario must be a finite"),
        (lambda: rk.ScenarioTree({"a": [1, 2]}), "Scenarios.product"),
        (lambda: rk.ScenarioTree([{"a": 1}], objective="wrost"), "Did you mean 'worst'"),
        (lambda: rk.Scenarios.product({"a": 1}), "a needs a list"),
        (lambda: rk.Scenarios.corners({"a": (2, 1)}), "lowest, highest"),
        (lambda: rk.Scenarios.sigma_points({"a": 0, "b": 0}, covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: rk.Scenarios.sigma_points({"a": 0, "b": 0}, std={"a": 1}), "each of a, b"),
        (lambda: rk.AffinePolicy(BOX, inequalities=[({"a": 1, "b": 1}, -1)]), "no room"),
        (lambda: rk.AffinePolicy(BOX, inequalities=[({"c": 1}, 1)]), "Unknown uncertain name 'c'"),
        (lambda: rk.AffinePolicy(BOX, inequalities=({"a": 1}, 1)), "Write each inequality like"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(rk.InputError, match=message):
        make()


def test_a_table_of_scenarios_reads_back():
    scenarios = rk.Scenarios([{"a": 1}, {"b": 2}], [0.25, 0.75])
    again = rk.Scenarios(scenarios.to_frame())
    assert (again.values, again.probabilities) == (scenarios.values, scenarios.probabilities)


def test_vertices_stay_within_their_ranges():
    policy = rk.AffinePolicy({"a": (0.2, 1), "b": (0, 1)}, inequalities=[({"a": 1, "b": 1}, 1.8)])
    assert policy.scenarios.to_frame().a.min() == 0.2
