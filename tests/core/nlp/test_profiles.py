import pyomo.environ as pyo
import pytest

from reactorkit.core.nlp.embedded import check_options
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.errors import InputError


def test_a_profile_inherits_what_it_does_not_set():
    default, tight = load_profile("default"), load_profile("tight")
    assert tight.options["tol"] < default.options["tol"]
    assert tight.warm_options == load_profile("warm-start").options


def test_the_users_file_overrides_and_adds(solver_file):
    solver_file(
        "  default: {options: {tol: 1e-5}}\n  mine: {extends: default, options: {expect_infeasible_problem: yes}}"
    )
    mine = load_profile("mine")
    check_options(mine)
    assert mine.options["tol"] == 1e-5
    assert mine.options["max_iter"] == 500
    assert mine.options["expect_infeasible_problem"] == "yes"


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ("  other: {}", "Unknown solver profile 'mine'"),
        ("  mine: {optoins: {}}", "Did you mean 'options'"),
        ("  mine: {extends: mine}", "circle"),
        ("  mine: [", "not valid YAML"),
        ("  mine: {options: {tol: 1e-6, tolerance: 1}}", "does not accept 'tolerance: 1'"),
        ("  mine: {options: {tol: -1.0}}", "does not accept 'tol: -1.0'"),
        ("  mine: {options: {linear_solver: ma57}}", "HSL solvers need the external profile"),
        ("  mine: {executable: no-such-solver}", "cannot find the executable 'no-such-solver'"),
    ],
)
def test_mistakes_are_named(solver_file, profiles, message, capfd):
    solver_file(profiles)
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x**2)
    with pytest.raises(InputError, match=message):
        pyo.SolverFactory("reactorkit", profile="mine").solve(m)
    assert capfd.readouterr().out == ""


def test_a_file_from_a_later_version_is_refused(solver_file):
    solver_file("").write_text("version: 2\nprofiles: {}")
    with pytest.raises(InputError, match="version: Input should be 1, not 2"):
        load_profile("default")
