"""Runs an executable that speaks IPOPT's AMPL protocol, through Pyomo's NL writer."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.profiles import USER_FILE_VARIABLE, Profile
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.errors import InputError

_STATUSES = {
    pyo.TerminationCondition.optimal: "Solve_Succeeded",
    pyo.TerminationCondition.infeasible: "Infeasible_Problem_Detected",
    pyo.TerminationCondition.unbounded: "Diverging_Iterates",
    pyo.TerminationCondition.maxIterations: "Iteration_Or_Time_Limit_Exceeded",
}


class ExternalIpopt:
    """Writes the problem anew for each solve, and starts from the variables alone."""

    def __init__(self, nlp: CompiledNLP, profile: Profile) -> None:
        executable = shutil.which(profile.executable or "")
        if executable is None:
            raise InputError(
                f"Solver profile {profile.name!r}: cannot find the executable {profile.executable!r}. Put it "
                f"on the PATH, or give its path in your own solver file (--solvers or {USER_FILE_VARIABLE})."
            )
        self._nlp = nlp
        self._solver = pyo.SolverFactory("ipopt", executable=executable)
        self._solver.options.update({"nlp_scaling_method": "user-scaling"} | profile.options)

    def solve(self, start: Point) -> Solution:
        began, nlp = time.perf_counter(), self._nlp
        before = [variable.value for variable in nlp.variables]
        nlp.write_variables(start.x)
        try:
            with self._own_suffixes() as suffixes, self._frozen():
                status, point = self._run(start, suffixes)
            objective = pyo.value(nlp.objective, exception=False) if nlp.objective is not None else 0.0
        finally:
            for variable, value in zip(nlp.variables, before, strict=True):
                variable.set_value(value, skip_validation=True)
        return Solution(point, np.nan if objective is None else objective, status, None, time.perf_counter() - began)

    def _run(self, start: Point, suffixes: dict[str, Any]) -> tuple[str, Point]:
        nlp = self._nlp
        try:
            results = self._solver.solve(nlp.block, load_solutions=False)
        except ApplicationError as error:
            return f"Executable_Failed ({error})", start
        condition = results.solver.termination_condition
        status = _STATUSES.get(condition, f"Executable_Failed ({results.solver.message})")
        if not results.solution:
            return status, start
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo refuses the point that the diagnosis needs
        nlp.block.solutions.load_from(results)
        lower, upper = suffixes["ipopt_zL_out"], suffixes["ipopt_zU_out"]
        return status, Point(
            nlp.read_variables().clip(*nlp.variable_bounds.current()),
            np.array([lower.get(variable, 0.0) + upper.get(variable, 0.0) for variable in nlp.variables]),
            np.array([suffixes["dual"].get(constraint, 0.0) for constraint in nlp.constraints]),
        )

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        nlp, (columns, rows) = self._nlp, self._nlp.frozen
        for column, value in zip(columns, nlp.variable_bounds.current()[0, columns].tolist(), strict=True):
            nlp.variables[column].fix(value, skip_validation=True)
        for row in rows:
            nlp.constraints[row].deactivate()
        try:
            yield
        finally:
            for column in columns:
                nlp.variables[column].unfix()
            for row in rows:
                nlp.constraints[row].activate()

    @contextmanager
    def _own_suffixes(self) -> Iterator[dict[str, Any]]:
        """Stands in for the model's suffixes during one solve, to pass scales and fetch multipliers."""
        nlp, block = self._nlp, self._nlp.block
        own = {name: pyo.Suffix(direction=pyo.Suffix.IMPORT) for name in ("dual", "ipopt_zL_out", "ipopt_zU_out")}
        own["scaling_factor"] = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        replaced = {name: block.component(name) for name in own if block.component(name) is not None}
        for name, suffix in own.items():
            block.del_component(name)
            block.add_component(name, suffix)
        own["scaling_factor"].update(zip(nlp.variables, (1 / nlp.variable_scales).tolist(), strict=True))
        own["scaling_factor"].update(zip(nlp.constraints, nlp.row_scales.tolist(), strict=True))
        try:
            yield own
        finally:
            for name in own:
                block.del_component(name)
            for name, suffix in replaced.items():
                block.add_component(name, suffix)
