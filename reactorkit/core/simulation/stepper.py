"""`Stepper`: the one way in which a model is carried through time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.scaling import Unknowns, suited
from reactorkit.core.results.state import State
from reactorkit.core.simulation.dae import consistent
from reactorkit.core.simulation.integrator import Integrator
from reactorkit.core.simulation.jumps import jump_times, jumped
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.simulation.switches import Switches
from reactorkit.utils.times import rounding

_WATCHED, _DEPTH = 64, 3  # the fewest rows in which switches are looked for, and how often a piece is cut again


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
        self,
        model: Model,
        tolerance: float,
        schedules: Mapping[str, Schedule] | None = None,
        since_jump: float = 0.0,
        sizes: np.ndarray | None = None,
    ) -> None:
        """`since_jump` is the time from the last jump to time 0. `sizes` are those of the states, if they are known."""
        self._sizes, self._switches = model.equations.cached(Unknowns), model.equations.cached(Switches)
        self._seen = np.zeros(len(self._sizes.declared))  # the largest values so far, which the tolerance follows
        if sizes is not None:
            self._seen[: len(sizes)] = sizes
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
            state = self.scheduled(state, time)
            rows = self._rows(state, time, end - time, count, _DEPTH if self._switches else 0)
            x, z = rows[:, : len(state.x)], rows[:, len(state.x) :]
            state = State(state.model, x[-1], z[-1], state.known)
            if end in jumps:
                state = consistent(jumped(state), end)
            yield Segment(time, end, np.arange(count + 1) / count, x, z, state, end in jumps)
            time = end

    def _rows(self, state: State, time: float, length: float, count: int, depth: int) -> np.ndarray:
        """Where a switch acts, the stretch is integrated again in pieces that end there."""
        n, stride = len(state.x), -(-_WATCHED // count) if depth else 1
        if state.z.size:
            x_scales = suited(self._sizes.declared[:n], self._seen[:n]) if self._seen[:n].all() else None
            state = consistent(state, time, x_scales)
        seen = np.maximum(self._seen, self._sizes.of(np.append(state.x, state.z)))
        rows = self._model.equations.cached(Integrator, count * stride, self._tolerance).advance(
            state, time, length, seen
        )
        if not depth or not (stops := self._switches.crossings(rows[:, :n], rows[:, n:], state.known)):
            self._seen = np.maximum(seen, self._sizes.of(rows))
            return rows[::stride]
        wanted, pieces = np.arange(count + 1) / count, [rows[0]]
        fractions = np.union1d(wanted, [stop for stop in np.round(stops, 9) if np.abs(wanted - stop).min() > 1e-8])
        for first, last in pairwise(fractions.tolist()):
            state = State(state.model, pieces[-1][:n], pieces[-1][n:], state.known)
            pieces.append(self._rows(state, time + first * length, (last - first) * length, 1, depth - 1)[-1])
        return np.array(pieces)[np.searchsorted(fractions, wanted)]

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
