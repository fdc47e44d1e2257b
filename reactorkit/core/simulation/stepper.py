"""`Stepper`: the one way in which a model is carried through time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.core.simulation.dae import consistent
from reactorkit.core.simulation.integrator import Integrator
from reactorkit.core.simulation.jumps import jump_times, jumped
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.utils.times import rounding


class Segment(NamedTuple):
    """The solution from one event to the next. `x` and `z` have a row for each of the evenly spaced `fractions`."""

    begins: float
    ends: float
    fractions: np.ndarray  # from 0 to 1
    x: np.ndarray
    z: np.ndarray
    end: State  # after the jump, if there is one; it has the inputs and parameters of the whole segment
    has_jumped: bool

    def state(self, row: int) -> State:
        return State(self.end.model, self.x[row], self.z[row], self.end.known)


class Stepper:
    """Integrates from event to event. The events are the steps of the `schedules`, and the model's jumps."""

    def __init__(
        self, model: Model, tolerance: float, schedules: Mapping[str, Schedule] | None = None, since_jump: float = 0.0
    ) -> None:
        """`since_jump` is the time from the last jump to time 0."""
        self._model, self._tolerance, self._since_jump = model, tolerance, since_jump
        self._schedules = {model.known_index(name): schedule for name, schedule in (schedules or {}).items()}
        self._steps = sorted({time for schedule in self._schedules.values() for time in schedule.times})

    def scheduled(self, state: State, time: float) -> State:
        """`state` with the values that hold from `time` on. Its algebraic variables are then only a guess."""
        known = state.known.copy()
        for column, schedule in self._schedules.items():
            known[column] = schedule.at(time)
        return State(state.model, state.x, state.z, known)

    def segments(
        self, state: State, time: float, until: float, points: int = 1, *, shared: bool = False
    ) -> Iterator[Segment]:
        """Each has `points` rows after its first. If they are `shared`, it has about its share of that many."""
        span, jumps = until - time, set(jump_times(self._model, time, until, self._since_jump))
        ends = self._ends(time, until, jumps)
        for end in ends:
            count = points
            if shared and len(ends) > 1:  # rounded up to a power of two, so that few integrators are compiled
                count = 2 ** max(0, math.ceil(math.log2(points * (end - time) / span)))
            integrator = self._model.equations.cached(Integrator, count, self._tolerance)
            state = self.scheduled(state, time)
            x, z = integrator.advance(state, time, end - time)
            state = State(state.model, x[-1], z[-1], state.known)
            if end in jumps:
                state = consistent(jumped(state), end)
            yield Segment(time, end, integrator.fractions, x, z, state, end in jumps)
            time = end

    def advance(self, state: State, time: float, until: float) -> State:
        for segment in self.segments(state, time, until):
            state = segment.end
        return state

    def _ends(self, time: float, until: float, jumps: set[float]) -> list[float]:
        first, last = (
            bisect_right(self._steps, time + rounding(time)),
            bisect_left(self._steps, until - rounding(until)),
        )
        steps = self._steps[first:last]
        if jumps:  # a step that falls on a jump is taken with it
            steps = [t for t in steps if not jump_times(self._model, t - 4 * rounding(t), t, self._since_jump)]
        return sorted({*steps, *jumps, until})
