"""Re-solves a horizon from sample to sample: warm from the shifted last plan, and cold if that fails."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.controllers.horizon import Horizon
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.profiles import Profile
from reactorkit.core.nlp.solution import Point, Solution


class Planner:
    def __init__(self, horizon: Horizon, solver: Profile, time_limit: float | None) -> None:
        self._problem = problem = Problem(horizon.block, solver=solver, time_limit=time_limit)
        self._horizon = horizon
        self._shift_x, self._shift_rows = _shift(horizon, problem.variables), _shift(horizon, problem.constraints)
        self._first_guess = problem.read_variables()
        leaves = horizon.stages[-1]
        self._probabilities = np.array([leaf.probability for leaf in leaves])
        self._input_columns = np.array(  # by scenario, sample and input
            [[[problem.position[v] for v in node.inputs.values()] for node in leaf.lineage()] for leaf in leaves]
        )
        self._state_columns: dict[str, list[int]] = {key: [] for key in horizon.start}
        for column, variable in enumerate(problem.variables):
            if variable.parent_component().local_name == "state":
                self._state_columns[variable.index()].append(column)
        self.reset()

    def reset(self) -> None:
        self._warm: Point | None = None
        self._plan = np.zeros((0, self._input_columns.shape[-1]))

    def solve(self) -> tuple[Solution, list[str]]:
        """Solves with the present Params. Returns the last attempt, and why each failed one did."""
        self.pass_sample()
        failures = []
        for warm in (True, False) if self._warm else (False,):
            solution = self._problem.solve(self._warm if warm and self._warm else self._cold())
            if solution.solved:
                self._warm = solution.point
                self._plan = np.tensordot(self._probabilities, solution.point.x[self._input_columns], axes=1)
                self._problem.write_variables(solution.point.x)
                break
            failures.append(explain_failure(self._problem, solution))
        return solution, failures

    def pass_sample(self) -> None:
        """Moves the last plan on by one sample."""
        self._plan = self._plan[1:]
        if (last := self._warm) is not None:
            assert last.bound_duals is not None and last.row_duals is not None
            x, rows = self._shift_x, self._shift_rows
            self._warm = Point(last.x[x], last.bound_duals[x], last.row_duals[rows])

    def planned_inputs(self) -> Mapping[str, Any] | None:
        """The expected inputs that the last good plan has for this sample, unless it has run out."""
        return dict(zip(self._horizon.previous, self._plan[0].tolist(), strict=True)) if len(self._plan) else None

    def _cold(self) -> Point:
        """The present state and inputs, held over the horizon."""
        x = self._first_guess.copy()
        for key, columns in self._state_columns.items():
            x[columns] = self._horizon.start[key].value
        x[self._input_columns] = [previous.value for previous in self._horizon.previous.values()]
        return Point(x)


def _shift(horizon: Horizon, members: Sequence[Any]) -> np.ndarray:
    """For each variable or constraint, the position of its twin one sample later, or else its own.

    A tree is not shifted: its scenarios would start out too far apart, which costs iterations.
    """
    position = {id(member): n for n, member in enumerate(members)}
    shift, elements = np.arange(len(members)), horizon.specification.elements
    for (now,), (later,) in pairwise(horizon.stages) if len(horizon.branches) == 1 else ():
        pairs = list(zip(now.inputs.values(), later.inputs.values(), strict=True))
        same_grid = elements[now.sample] == elements[later.sample]
        for component in now.block.component_objects((pyo.Var, pyo.Constraint), descend_into=same_grid):
            twin = later.block.find_component(pyo.ComponentUID(component, context=now.block))
            if twin is not None:
                pairs += [(member, twin[index]) for index, member in component.items() if index in twin]
        for member, twin in pairs:
            if id(member) in position and id(twin) in position:
                shift[position[id(member)]] = position[id(twin)]
    return shift
