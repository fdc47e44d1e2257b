"""On-line re-optimisation of a batch, over a shrinking horizon."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from reactorkit.controllers.base import SampledController
from reactorkit.controllers.interface import Move, Outcome
from reactorkit.controllers.measurements import AppliedInputs, StateReader
from reactorkit.controllers.specification import measured_names
from reactorkit.core.simulation.schedule import Steps
from reactorkit.errors import InputError, SolveError
from reactorkit.optimization.cuts import event_times
from reactorkit.optimization.optimum import Optimum, input_table
from reactorkit.optimization.shrinking_horizon import ShrinkingHorizon
from reactorkit.optimization.solution import NEGLIGIBLE
from reactorkit.utils.times import rounding
from reactorkit.utils.validation import of_type, positive


class Reoptimizer(SampledController):
    """A controller that solves the problem of an `Optimum` again from the present state, over the rest of the batch.

    After the end of the batch the inputs are held, which counts as a fallback.

    `step` needs the states and the names in `measured`. After a solve, `details` of the move has "objective" and
    "final_time".

    Args:
        optimum: What `optimize` returned.
        sample_time: How often the inputs may change. By default the length of an interval, if that is fixed.
        every: The time between solves, in which the last plan is followed; by default each sample.
        measured: The disturbances or parameters to read from the measurements; others stay nominal.
        time_limit: Seconds for one attempt at a solve. A step that fails makes up to three.

    Raises:
        InputError: The intervals are not fixed, and no `sample_time` is given or the batch has events; or an input is a
            ramp.
    """

    _compiled = ("_horizon",)

    def __init__(
        self,
        optimum: Optimum,
        *,
        sample_time: float | None = None,
        every: float | None = None,
        measured: Sequence[str] = (),
        time_limit: float | None = None,
    ) -> None:
        of_type("optimum", optimum, Optimum, "what optimize returns")
        seconds = None if time_limit is None else positive("time_limit", time_limit)
        self._task = task = replace(optimum._task, time_limit=seconds)
        self._elements, self._trajectory = optimum._elements, optimum._trajectory
        if sample_time is None and not task.has_fixed_grid:
            raise InputError("The intervals of this optimum change from solve to solve. Give sample_time=.")
        if task.ramps or (not task.has_fixed_grid and event_times(task)):
            raise InputError(
                "A Reoptimizer holds its inputs in each sample, and needs a fixed duration and equal intervals if the "
                "batch has breakpoints or schedules. Optimise without ramps=, and with those."
            )
        self.sample_time = positive(
            "sample_time", task.longest / task.intervals if sample_time is None else sample_time
        )
        self._every = self.sample_time if every is None else positive("every", every)
        self.model, self.limits, self.measured = task.model, task.limits, measured_names(task.model, measured)
        for name in task.schedules.keys() & self.measured:
            raise InputError(f"{name} has a schedule in this optimum, so it cannot be measured too. Keep one.")
        self.track: dict[str, Steps] = {}
        self._state_reader = StateReader(self.model, self.measured)
        self._compile()

    def _compile(self) -> None:
        self._horizon = ShrinkingHorizon(self._task, self._elements, self._trajectory)
        self.reset()

    def reset(self) -> None:
        """Goes back to the off-line optimum, which serves until a solve succeeds."""
        super().reset()
        self._horizon.reset()
        self._applied = AppliedInputs(self.model, self._task.inputs)
        self._plan = input_table(self._task, 0.0, self._trajectory.lengths, self._trajectory.inputs)
        self._ends_at = float(self._trajectory.lengths.sum())
        self._last = np.array([self.model.values[symbol.label] for symbol in self._task.inputs])
        self._due, self._has_moved, self._is_over = -math.inf, False, False

    def plan(self) -> pd.DataFrame:
        """Returns the inputs of the last good solve, by the time at which each interval starts."""
        return self._plan.set_axis(self._plan.index + self.model.time_origin)

    def to_pyomo(self) -> Any:
        """Returns a copy of the Pyomo model of the last solve."""
        return self._horizon.to_pyomo()

    def _decide(self, measurements: Mapping[str, Any], time: float) -> Move:
        task, time = self._task, time - self.model.time_origin
        self._last = self._applied.read(measurements, self._last)
        now, move = time + rounding(time, self.sample_time), Move({})
        was_over = self._is_over
        if self._due <= now < task.longest:
            move = self._solve(measurements, time)
            self._due = time + self._every
        if now >= task.longest or (was_over and self._is_over):
            move = Move({}, "held", "The batch is over, so the inputs are held. End the run with duration= or until=.")
        inputs = self._last
        if now < self._ends_at:
            inputs = self._mean_inputs(time)
            if self._has_moved or task.takes_over:
                reach = np.array([task.max_move.get(symbol.name, np.inf) for symbol in task.inputs])
                inputs = inputs.clip(self._last - reach, self._last + reach)
        self._last = inputs.clip(*np.array([(symbol.lower, symbol.upper) for symbol in task.inputs]).T)
        self._has_moved = True
        move.update(zip(self._plan.columns, self._last.tolist(), strict=True))
        return move

    def _mean_inputs(self, time: float) -> np.ndarray:
        """Of the plan over one sample, whose ends need not be those of an interval."""
        edges = np.append(self._plan.index, self._ends_at)
        edges[0] = -np.inf
        overlaps = np.diff(edges.clip(time, time + self.sample_time))
        overlaps[overlaps < 1e-6 * overlaps.max()] = 0
        return overlaps / overlaps.sum() @ self._plan.to_numpy()

    def _solve(self, measurements: Mapping[str, Any], time: float) -> Move:
        """A move without inputs, which tells how it went."""
        task, horizon = self._task, self._horizon
        try:
            state = self._state_reader.read(measurements, task.start)
            solution, failure = horizon.solve(state, time, self._last, self._has_moved or task.takes_over)
        except SolveError as error:
            fallback: Outcome = "last plan" if time < self._ends_at else "held"
            return Move({}, fallback, str(error))
        lengths, inputs = horizon.ocp.plan()
        self._ends_at, self._is_over = time, bool(lengths.sum() <= NEGLIGIBLE * task.longest)
        if not self._is_over:  # or it is best to stop now, and the inputs mean nothing
            self._plan, self._ends_at = input_table(task, time, lengths, inputs), time + float(lengths.sum())
        ends_at = self.model.time_origin + self._ends_at
        details = {"objective": float(pyo.value(horizon.ocp.objective)), "final_time": ends_at}
        return Move({}, "cold retry" if failure else "ok", failure, solution.iterations, details)
