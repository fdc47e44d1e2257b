"""Multipliers and results, in the forms that Pyomo has for those of IPOPT."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.solution import Point, Solution

SUFFIXES = "dual", "ipopt_zL_out", "ipopt_zU_out"
_Condition = pyo.TerminationCondition
_CONDITIONS = {
    "Infeasible_Problem_Detected": _Condition.infeasible,
    "Diverging_Iterates": _Condition.unbounded,
    "Maximum_Iterations_Exceeded": _Condition.maxIterations,
    "Iteration_Or_Time_Limit_Exceeded": _Condition.maxIterations,
    "Maximum_CpuTime_Exceeded": _Condition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": _Condition.maxTimeLimit,
}


def start_from_suffixes(nlp: CompiledNLP, x: np.ndarray) -> Point:
    """With the multipliers that the model exports, as for IPOPT's `warm_start_init_point`."""

    def exported(name: str, members: list[Any]) -> np.ndarray:
        suffix = nlp.block.component(name)
        values = suffix if isinstance(suffix, pyo.Suffix) and suffix.active and suffix.export_enabled() else None
        return np.array([values.get(member, 0.0) if values else 0.0 for member in members], dtype=float)

    at_bounds = exported("ipopt_zL_in", nlp.variables) + exported("ipopt_zU_in", nlp.variables)
    return Point(x, at_bounds, exported("dual", nlp.constraints))


def results_of(nlp: CompiledNLP, solution: Solution, failure: str) -> Any:
    results = SolverResults()
    results.problem.name = nlp.block.name
    results.problem.number_of_variables = len(nlp.variables)
    results.problem.number_of_constraints = len(nlp.constraints)
    results.problem.number_of_objectives = int(nlp.objective is not None)
    solver = results.solver
    solver.name, solver.time, solver.iterations = "reactorkit", solution.seconds, solution.iterations
    solver.message, solver.error_rc = failure or solution.status, 0
    if failure:
        solver.status = pyo.SolverStatus.warning if solution.status in _CONDITIONS else pyo.SolverStatus.error
        solver.termination_condition = _CONDITIONS.get(solution.status, _Condition.solverFailure)
    else:
        solver.status, solver.termination_condition = pyo.SolverStatus.ok, _Condition.optimal
    return results


def attach(results: Any, nlp: CompiledNLP, solution: Solution, *, by_name: bool) -> None:
    """Stores the solution in the form that `model.solutions.load_from(results)` reads. Names take time to make."""
    point, members = solution.point, [*nlp.variables, *nlp.constraints]
    assert point.bound_duals is not None and point.row_duals is not None
    symbols = [member.name for member in members] if by_name else list(map(str, range(len(members))))
    stored = results.solution.add()
    stored.status = SolutionStatus.optimal
    results._smap = SymbolMap()
    results._smap.addSymbols(zip(members, symbols, strict=True))
    at_lower = np.where(point.bound_duals * nlp.cost_scale > 0, point.bound_duals, 0.0)
    columns = zip(symbols, point.x.tolist(), at_lower.tolist(), (point.bound_duals - at_lower).tolist(), strict=False)
    stored.variable.update({key: {"Value": x, "ipopt_zL_out": low, "ipopt_zU_out": up} for key, x, low, up in columns})
    rows = zip(symbols[len(nlp.variables) :], point.row_duals.tolist(), strict=True)
    stored.constraint.update({key: {"Dual": dual} for key, dual in rows})
    if not hasattr(nlp.block, "solutions"):  # a Block gets them from its first solve
        nlp.block.solutions = ModelSolutions(nlp.block)
