"""The Pyomo problem of a dynamic optimisation: collocation over intervals whose lengths may be unknown."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.controllers.mpc.limit_rows import LimitRows
from reactorkit.controllers.mpc.optimal_control import OptimalControlProblem
from reactorkit.controllers.mpc.timetable import Part, Timetable, events_of, jumps_within
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.core.nlp.problem import Problem, check_size
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.core.symbolic.operations import WITH_PYOMO
from reactorkit.core.symbolic.tape import walking_expressions
from reactorkit.core.transcription.blocks import CollocationPoint, add_parameters, add_sized
from reactorkit.core.transcription.extension import extended, position_in
from reactorkit.optimization.cuts import homes_of, stretched_parts
from reactorkit.optimization.solution import DiscreteTrajectory
from reactorkit.optimization.task import FINAL_TIME, Task

_PATH_FIRST = 100  # an elastic problem gives up a limit at the end before one along the way


def variable_count(task: Task, elements: Sequence[int]) -> int:
    equations = task.model.equations
    at_each_point = len(equations.states) + len(equations.algebraics)
    return sum(elements) * task.points * at_each_point + task.intervals * len(task.inputs)


class BatchProblem(OptimalControlProblem):
    """Has a sub-block `interval[k]` for each interval. Its mutable Params let a batch go on from a later state.

    With `elastic`, the hard limits may be passed, and the cost is only by how much.
    """

    def __init__(
        self,
        task: Task,
        elements: Sequence[int],
        guess: DiscreteTrajectory,
        *,
        elastic: bool = False,
        homes: Sequence[int] | None = None,
    ) -> None:
        """`homes` are the intervals in which the events fall, if the lengths vary; by default those of the guess."""
        check_size(variable_count(task, elements), "This optimisation", "Use fewer intervals, or a coarser grid.")
        self.task, self.elements, start, model = task, list(elements), task.start, task.model
        limits = [LimitRows(limit, number, start) for number, limit in enumerate(task.limits)]
        if elastic:
            limits = [rows for rows in limits if rows.limit.penalty is None]
            for rows in limits:
                rows.limit = replace(rows.limit, penalty=(1 if rows.limit.at == "end" else _PATH_FIRST) / rows.scale)

        super().__init__("dynamic optimisation", model.equations, start, task.inputs, limits, task.max_move)
        block = self.block
        clock = {"elapsed": 0.0, "least": task.shortest, "most": task.longest, "takes_over": float(task.takes_over)}
        self.clock = add_parameters(block, "clock", clock)
        self.passed = 0  # intervals that are over
        self.inputs: list[dict[str, Any]] = []  # by interval
        self.points: list[list[CollocationPoint]] = []
        self.applied_limits: list[tuple[int, LimitRows, CollocationPoint]] = []  # with their interval
        self._violations: list[Any] = []
        self._move_costs: list[Any] = []
        with walking_expressions():
            self._add_lengths(float(guess.lengths.sum()))
            self.homes = [] if task.has_fixed_grid else list(homes or homes_of(task, guess.lengths))
            self.timetable: Timetable | None = None
            self._parts = self._cut_intervals()
            self._first = self._add_first_inputs()
            self._places: list[list[tuple[int, float]]] = []
            block.interval = pyo.Block(range(task.intervals))
            integral = sum(self._add_interval(k) for k in range(task.intervals))
            self.objective = self._end_value() + task.sense * integral
            cost = 0.0 if elastic else task.sense * self.objective + sum(self._move_costs)
            unused = 0 * sum(variable for inputs in (self._first, *self.inputs) for variable in inputs.values())
            block.cost = pyo.Objective(expr=(own := cost + sum(self._violations) + unused))
            block.at, block.samples, block.lengths = self._at, range(task.intervals), self.lengths
            self.set_guess(guess)
            self.added = extended(block, task.extend)
            if elastic:
                block.cost.expr = own
            self.problem = Problem(block, solver=task.solver, time_limit=task.time_limit)

    def _at(self, name: str, interval: int) -> Any:
        """At the end of an interval."""
        end = self.points[position_in("interval", interval, self.task.intervals)][-1]
        return end.value(end.equations.scalar(name))

    def _add_lengths(self, typical: float) -> None:
        task, block, intervals = self.task, self.block, range(self.task.intervals)
        self.duration: Any = self.clock["most"]  # what is left of it
        if task.has_fixed_grid:
            lengths = add_parameters(block, "length", dict.fromkeys(intervals, task.longest / task.intervals))
            self.lengths = list(lengths.values())
            return
        block.duration = pyo.Var([0], bounds=(self.clock["least"], self.clock["most"]))
        describe_with(block.duration, lambda _: "the duration")
        self.duration = block.duration[0]
        block.scaling_factor[self.duration] = 1 / typical
        self.lengths = [self.duration / task.intervals] * task.intervals
        if task.free_lengths:
            block.length = pyo.Var(intervals, within=pyo.NonNegativeReals)
            describe_with(block.length, lambda k: f"the length of interval {k + 1}")
            self.lengths = list(block.length.values())
            block.scaling_factor.update((length, task.intervals / typical) for length in self.lengths)
            block.sum_of_lengths = pyo.Constraint(expr=sum(self.lengths) == self.duration)

    def _cut_intervals(self) -> list[list[Part]]:
        task, model = self.task, self.task.model
        if model.equations.time is None and not task.schedules:
            return [[Part(length)] for length in self.lengths]
        if not task.has_fixed_grid:
            return stretched_parts(
                self.block, task, model.time_origin + self.clock["elapsed"], self.lengths, self.homes
            )
        events = events_of(model, task.schedules)
        edges = (model.time_origin + task.longest / task.intervals * np.arange(task.intervals + 1)).tolist()
        counts = [len(events.ends(*ends)) for ends in pairwise(edges)]
        self.timetable = Timetable(
            self.block, model, events, counts, [jumps_within(events, *e) for e in pairwise(edges)]
        )
        self.timetable.set(edges)
        return self.timetable.parts

    def _add_first_inputs(self) -> dict[str, Any]:
        """Where the ramps begin."""
        task = self.task
        symbols = [symbol for symbol in task.inputs if symbol.name in task.ramps]
        if task.takes_over or not symbols:
            return {symbol.label: self.previous[symbol.label] for symbol in symbols}
        return add_sized(self.block, "first_input", symbols, [0.0] * len(symbols), "at the start", is_free=True)

    def _with_ramps(self, k: int) -> list[Part]:
        before, passed, parts = self.inputs[k - 1] if k else self._first, 0.0, []
        for part in self._parts[k]:
            share = part.length / self.lengths[k] if self._parts[k][1:] else 1.0
            rises = {label: self.inputs[k][label] - before[label] for label in self._first}
            values = {label: before[label] + passed * rise for label, rise in rises.items()}
            changes = {label: share * rise for label, rise in rises.items()}
            parts.append(part._replace(values={**part.values, **values}, changes={**part.changes, **changes}))
            passed = passed + share
        return parts

    def _add_interval(self, k: int) -> Any:
        """Returns its integral of the cost."""
        task, part, where = self.task, self.block.interval[k], f"in interval {k + 1}"
        self.inputs.append(
            inputs := add_sized(part, "input", task.inputs, [0.0] * len(task.inputs), where, is_free=True)
        )
        moves = [variable - (self.inputs[k - 1] if k else self.previous)[label] for label, variable in inputs.items()]
        if not k:
            pairs = zip(inputs.items(), moves, strict=True)
            moves = [v - self._first[n] if n in self._first else self.clock["takes_over"] * m for (n, v), m in pairs]
        self._limit_moves(part, moves, where)
        priced = [(s.name, move) for s, move in zip(task.inputs, moves, strict=True) if s.name in task.move_penalty]
        self._move_costs += [task.move_penalty[name] * move**2 for name, move in priced]
        start, is_last = self.points[-1][-1].states if k else self.start, k == task.intervals - 1
        name, grid = f"interval {k + 1}", (self.elements[k], task.points)
        stage = self._add_stage(part, start, self.given | inputs, name, self._with_ramps(k), is_last=is_last, grid=grid)
        self._places.append(stage.places)
        self.points.append(stage.points)
        self._violations += stage.penalties
        self.applied_limits += [(k, *entry) for entry in stage.limited]
        if task.cost is None:
            return 0.0
        weighted = zip(stage.weights, stage.points, strict=True)
        return sum(weight * point.value(task.cost) for weight, point in weighted)

    def _end_value(self) -> Any:
        if self.task.end_value is None:
            return 0.0
        end = self.points[-1][-1]
        leaves = end.leaves | {FINAL_TIME: self.clock["elapsed"] + self.duration}
        return end.equations.tape.replay([self.task.end_value], leaves, WITH_PYOMO)[0]

    def places(self) -> np.ndarray:
        """Of the points, at the present lengths."""
        found = []
        for k, (parts, places) in enumerate(zip(self._parts, self._places, strict=True)):
            lengths = np.array([pyo.value(part.length) for part in parts]).clip(min=1e-12 * self.task.longest)
            edges = np.append(0.0, np.cumsum(lengths)) / lengths.sum()
            edges[-1] = 1.0
            found += [k + (edges[n] * (1 - share) + edges[n + 1] * share) for n, share in places]
        return np.array(found)

    def set_guess(self, guess: DiscreteTrajectory) -> None:
        for inputs, values in zip(self.inputs, guess.inputs.tolist(), strict=True):
            for variable, value in zip(inputs.values(), values, strict=True):
                variable.set_value(value, skip_validation=True)
        if not self.task.has_fixed_grid:
            self.duration.set_value(float(guess.lengths.sum()), skip_validation=True)
        if self.task.free_lengths:
            self.block.length.set_values(dict(enumerate(guess.lengths.tolist())), skip_validation=True)
        for n, symbol in enumerate(self.task.inputs):
            if symbol.label in self._first and guess.first is not None and not self.task.takes_over:
                self._first[symbol.label].set_value(float(guess.first[n]), skip_validation=True)
        points = [point for interval in self.points for point in interval]
        for point, x, z in zip(points, *guess.at(self.places()), strict=True):
            point.set_guess(x, z)

    def point_at(self, guess: DiscreteTrajectory) -> Point:
        self.set_guess(guess)
        return Point(self.problem.read_variables())

    def solve(self) -> Solution:
        """From the variables' values, which the solution replaces."""
        solution = self.problem.solve_and_rescale(self.problem.read_variables())
        if solution.solved:
            self.problem.write_variables(solution.point.x)
        return solution

    def plan(self) -> tuple[np.ndarray, np.ndarray]:
        """The lengths of the intervals, and a row of inputs for each."""
        inputs = [[variable.value for variable in inputs.values()] for inputs in self.inputs]
        return np.array([pyo.value(length) for length in self.lengths]), np.array(inputs)

    def trajectory(self) -> DiscreteTrajectory:
        points = [point for interval in self.points for point in interval]
        x = [[pyo.value(entry) for entry in part.values()] for part in (self.start, *(i.states for i in points))]
        z = [[variable.value for variable in point.algebraics.values()] for point in (points[0], *points)]
        first = (
            np.array([pyo.value(value) for value in (self.inputs[0] | self._first).values()]) if self._first else None
        )
        return DiscreteTrajectory(*self.plan(), np.append(0.0, self.places()), np.array(x), np.array(z), first)
