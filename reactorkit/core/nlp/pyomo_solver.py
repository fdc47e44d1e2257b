"""The solver that `pyomo.environ.SolverFactory("reactorkit")` returns."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults

from reactorkit._version import __version__
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.problem import backend_for
from reactorkit.core.nlp.profiles import Profile, ipopt_options, load_profile
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.errors import InputError, SolveWarning

_Condition = pyo.TerminationCondition
_CONDITIONS = {
    "Infeasible_Problem_Detected": _Condition.infeasible,
    "Diverging_Iterates": _Condition.unbounded,
    "Maximum_Iterations_Exceeded": _Condition.maxIterations,
    "Iteration_Or_Time_Limit_Exceeded": _Condition.maxIterations,
    "Maximum_CpuTime_Exceeded": _Condition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": _Condition.maxTimeLimit,
}


class EmbeddedSolver:
    """Solves continuous Pyomo NLPs, and compiles a model again only when its structure has changed."""

    name = "reactorkit"

    def __init__(self, *, profile: str = "default", options: Mapping[str, Any] | None = None) -> None:
        self.profile = profile
        self.options = Bunch(**(options or {}))
        self._nlp: CompiledNLP | None = None
        self._structure: list[Any] = []
        self._backend: Any = None
        self._backend_profile: Profile | None = None
        self._last: Point | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._nlp = self._backend = None

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        warmstart: bool = False,
        load_solutions: bool = True,
        logfile: str | None = None,
        symbolic_solver_labels: bool = True,  # these two are accepted for Pyomo's sake: messages always
        keepfiles: bool = False,  # use names, and there are no files to keep
    ) -> Any:
        """Starts from the variables' values and, with `warmstart`, from the last solve's multipliers.

        A failed solve gives a `SolveWarning` and leaves the model's values as they were.
        """
        if not model.is_constructed():
            raise InputError("An AbstractModel cannot be solved. Call create_instance first.")
        extra = dict(self.options) | dict(options or {})
        if tee:
            extra.setdefault("print_level", 5)
        if logfile is not None:
            extra |= {"output_file": str(logfile), "file_print_level": 5}
        if timelimit is not None:
            extra["max_wall_time"] = float(timelimit)
        profile = load_profile(self.profile)
        profile = replace(profile, options=profile.options | ipopt_options(extra))

        nlp = self._compiled(model)
        if self._backend is None or profile != self._backend_profile:
            self._backend, self._backend_profile = backend_for(nlp, profile), profile
        x = nlp.read_variables()
        start = replace(self._last, x=x) if warmstart and self._last else Point(x)
        solution = self._backend.solve(start) if nlp.variables else _evaluate_only(nlp)

        results = _results(nlp, solution)
        if not solution.solved:
            warnings.warn(results.solver.message, SolveWarning, stacklevel=2)
            return results
        self._last = solution.point
        if load_solutions:
            _load(nlp, solution.point)
        else:
            _attach(results, nlp, solution.point)
        return results

    def _compiled(self, model: Any) -> CompiledNLP:
        structure = _structure(model)
        same = len(structure) == len(self._structure) and all(
            now is before for now, before in zip(structure, self._structure, strict=True)
        )
        if self._nlp is not None and same:
            self._nlp.read_variable_bounds()
        else:
            self._nlp, self._structure = CompiledNLP(model), structure
            self._backend = self._last = None
        return self._nlp


def _structure(model: Any) -> list[Any]:
    """Objects that all stay the same, by identity, for as long as a compiled copy of the model is valid."""
    whole = model.model()
    parts = [model, *model.component_objects(active=True)]
    parts += [item.expr for item in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)]
    parts += [objective.sense for objective in model.component_data_objects(pyo.Objective, active=True)]
    parts += [expression.expr for expression in whole.component_data_objects(pyo.Expression)]
    parts += [variable.fixed for variable in whole.component_data_objects(pyo.Var)]
    for suffix in model.component_objects(pyo.Suffix):
        if suffix.local_name == "scaling_factor":
            parts += [part for item in suffix.items() for part in item]
    return parts


def _evaluate_only(nlp: CompiledNLP) -> Solution:
    """With every variable fixed there is nothing to solve, but the constraints may still be violated."""
    cost, rows = (value.full().ravel() for value in nlp.values([], nlp.read_data()))
    lower, upper = nlp.row_bounds.current() * nlp.row_scales
    feasible = np.all((rows >= lower - 1e-8) & (rows <= upper + 1e-8))
    status = "Solve_Succeeded" if feasible else "Infeasible_Problem_Detected"
    return Solution(Point(np.zeros(0), np.zeros(0), np.zeros(rows.size)), cost[0] / nlp.cost_scale, status, 0, 0)


def _results(nlp: CompiledNLP, solution: Solution) -> Any:
    results = SolverResults()
    results.problem.name = nlp.block.name
    results.problem.number_of_variables = len(nlp.variables)
    results.problem.number_of_constraints = len(nlp.constraints)
    results.problem.number_of_objectives = int(nlp.objective is not None)
    solver = results.solver
    solver.name, solver.time, solver.iterations = "reactorkit", solution.seconds, solution.iterations
    if solution.solved:
        solver.status, solver.termination_condition = pyo.SolverStatus.ok, _Condition.optimal
        solver.message = solution.status
    else:
        solver.status = pyo.SolverStatus.warning if solution.status in _CONDITIONS else pyo.SolverStatus.error
        solver.termination_condition = _CONDITIONS.get(solution.status, _Condition.solverFailure)
        solver.message = explain_failure(nlp, solution)
    return results


def _suffix_values(nlp: CompiledNLP, point: Point) -> dict[str, tuple[list[Any], list[float]]]:
    assert point.bound_duals is not None and point.row_duals is not None
    at_lower = point.bound_duals * nlp.cost_scale > 0
    return {
        "dual": (nlp.constraints, point.row_duals.tolist()),
        "ipopt_zL_out": (nlp.variables, np.where(at_lower, point.bound_duals, 0.0).tolist()),
        "ipopt_zU_out": (nlp.variables, np.where(at_lower, 0.0, point.bound_duals).tolist()),
    }


def _load(nlp: CompiledNLP, point: Point) -> None:
    nlp.write_variables(point.x)
    for name, (members, values) in _suffix_values(nlp, point).items():
        suffix = nlp.block.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear_all_values()
            suffix.update(zip(members, values, strict=True))


def _attach(results: Any, nlp: CompiledNLP, point: Point) -> None:
    """Stores the solution in the form that `model.solutions.load_from(results)` reads."""
    stored = results.solution.add()
    stored.status = SolutionStatus.optimal
    results._smap = SymbolMap()
    results._smap.addSymbols((member, member.name) for member in (*nlp.variables, *nlp.constraints))
    stored.variable.update({v.name: {"Value": x} for v, x in zip(nlp.variables, point.x.tolist(), strict=True)})
    for name, (members, values) in _suffix_values(nlp, point).items():
        table, key = (stored.constraint, "Dual") if name == "dual" else (stored.variable, name)
        for member, value in zip(members, values, strict=True):
            table.setdefault(member.name, {})[key] = value
