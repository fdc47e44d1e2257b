"""What scripts and libraries that were written for `SolverFactory("ipopt")` do with a solver."""

import numpy as np
import pyomo.environ as pyo
import pytest

import reactorkit as rk
from reactorkit.diagnostics.toolbox import idaes_tools


@pytest.fixture
def as_ipopt():
    factory = pyo.SolverFactory
    before = {name: (factory.get_class(name), factory.doc(name)) for name in ("ipopt", "ipopt_v2")}
    rk.register_as_ipopt()
    yield
    for name, (kind, doc) in before.items():
        factory.register(name, doc)(kind)


def circle():
    """The most of x + y is 2, at x = y = 1, and rises by 1/2 with the bound."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3, bounds=(0, 9)), pyo.Var(initialize=0.5)
    m.row = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.gain = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return m


@pytest.mark.parametrize(
    "keywords",
    [
        {"options": {"nlp_scaling_method": "user-scaling", "halt_on_ampl_error": "yes", "OF_mu_init": 0.01}},
        {"solver_io": "nl", "symbolic_solver_labels": True, "keepfiles": True, "suffixes": ["dual"]},
        {"writer_config": {"linear_presolve": True, "scale_model": False}, "file_determinism": 30},
    ],
)
def test_keywords_that_leave_the_solution_as_it_is(keywords):
    results = pyo.SolverFactory("reactorkit", solver_io="nl").solve(m := circle(), **keywords)
    assert (m.x.value, m.dual[m.row]) == pytest.approx((1, 0.5))
    m.solutions.store_to(results)
    assert results.solution.variable["y"]["Value"] == pytest.approx(1)


def with_set_options():
    (solver := pyo.SolverFactory("reactorkit")).set_options("max_iter=1 tol=1e-6")
    return solver


@pytest.mark.parametrize(
    ("made", "keywords"),
    [
        (with_set_options, {}),
        (lambda: pyo.SolverFactory("reactorkit", solver_options={"max_iter": 1}), {}),
        *[
            (lambda: pyo.SolverFactory("reactorkit"), keywords)
            for keywords in (
                {"options_string": "max_iter=1"},
                {"options": {"OF_max_iter": 1}},
                {"options": {"maxit": 1}},
            )
        ],
    ],
)
def test_each_way_to_give_an_option(made, keywords):
    with pytest.raises(rk.SolveError, match="Maximum_Iterations_Exceeded"):
        made().solve(circle(), raise_exception_on_nonoptimal_result=True, **keywords)


@pytest.mark.parametrize(
    ("made_with", "keywords", "message"),
    [
        ({}, {"tol": 1e-6}, "go in options=: Unknown keyword 'tol'"),
        ({"keepfile": True}, {}, "Did you mean 'keepfiles'"),
        ({"solver_io": "python"}, {}, "no interface"),
        ({"executable": "no-such-ipopt"}, {}, "cannot find the executable"),
        ({}, {"options": {"linear_solver": "ma57"}}, "HSL"),
    ],
)
def test_refusals(made_with, keywords, message):
    with pytest.raises(rk.InputError, match=message):
        pyo.SolverFactory("reactorkit", **made_with).solve(circle(), **keywords)


def test_timing_a_lacking_suffix_and_a_log_for_each_solve(capsys, tmp_path):
    solver, m = pyo.SolverFactory("reactorkit"), circle()
    with pytest.warns(UserWarning, match="no suffix rc"):
        solver.solve(m, report_timing=True, suffixes=["rc"])
    assert "seconds required for solver" in capsys.readouterr().out
    for _ in range(2):
        solver.solve(m, logfile=(log := tmp_path / "log"))
        assert "Optimal Solution Found" in log.read_text()
        log.unlink()


def test_a_warm_start_from_suffixes():
    m = circle()
    m.ipopt_zL_out, m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.x.setlb(1.2)
    cold = pyo.SolverFactory("reactorkit").solve(m).solver.iterations
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-9}
    warm |= {f"warm_start_{what}_push": 1e-9 for what in ("bound", "mult_bound", "slack_bound")}
    assert pyo.SolverFactory("reactorkit").solve(m, options=warm).solver.iterations <= 2 < cold
    assert m.y.value == pytest.approx(0.56**0.5)


def test_under_the_name_of_ipopt(as_ipopt, pounce, capfd):
    solver = pyo.SolverFactory("ipopt")
    assert solver.available() and solver.version() >= (3, 14)
    assert solver.has_linear_solver("mumps") and not solver.has_capability("integer")
    with pytest.warns(UserWarning, match="has no ma27, and uses MUMPS"):
        solver.solve(circle(), options={"linear_solver": "ma27", "print_level": 5})
    assert capfd.readouterr().out == ""
    for other in pyo.SolverFactory("ipopt", executable=pounce), pyo.SolverFactory("reactorkit", profile="external"):
        assert other.solve(m := circle()).solver.iterations is None
        assert m.x.value == pytest.approx(1)


@pytest.mark.slow
def test_parmest_finds_the_least_squares_line(as_ipopt):
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.experiment import Experiment

    class Point(Experiment):
        def __init__(self, x, y):
            self.x, self.y = x, y

        def get_labeled_model(self):
            m = pyo.ConcreteModel()
            m.a, m.b, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(initialize=1)
            m.a.fix(), m.b.fix()
            m.line = pyo.Constraint(expr=m.y == m.a * self.x + m.b)
            m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
            m.experiment_outputs[m.y] = self.y
            m.unknown_parameters.update((v, pyo.ComponentUID(v)) for v in (m.a, m.b))
            return m

    x, y = [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
    _, theta = parmest.Estimator(list(map(Point, x, y)), obj_function="SSE").theta_est()
    assert [theta["a"], theta["b"]] == pytest.approx(np.polyfit(x, y, 1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The embedded IPOPT has no ma57")
@pytest.mark.parametrize("options", [{}, {"block_solver": "ipopt"}, {"block_solver": "reactorkit"}])
def test_idaes_initialises_a_reactor(as_ipopt, options):
    idaes_tools()
    from idaes.core import FlowsheetBlock
    from idaes.core.initialization import BlockTriangularizationInitializer
    from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.liquid = SaponificationParameterBlock()
    m.fs.reactions = SaponificationReactionParameterBlock(property_package=m.fs.liquid)
    m.fs.tank = tank = CSTR(property_package=m.fs.liquid, reaction_package=m.fs.reactions)
    feed = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 1e-8, "Ethanol": 1e-8}
    for name, value in feed.items():
        tank.inlet.conc_mol_comp[0, name].fix(value)
    tank.inlet.flow_vol.fix(1e-3), tank.inlet.temperature.fix(303.15), tank.inlet.pressure.fix(101325)
    tank.volume.fix(1.5e-3)
    BlockTriangularizationInitializer(constraint_tolerance=1e-4, **options).initialize(tank)
    k_tau = 1.5 * 3.132e6 * np.exp(-43000 / (8.314462618 * 303.15))
    left = (np.sqrt(1 + 400 * k_tau) - 1) / (2 * k_tau)  # 100 - c = k tau c^2
    assert tank.outlet.conc_mol_comp[0, "NaOH"].value == pytest.approx(left, rel=1e-5)
