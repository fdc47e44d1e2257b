"""`Stepper`: the one way in which a model is carried through time."""

import contextlib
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
from reactorkit.core.simulation.integrator import Integrator, Stalled
from reactorkit.core.simulation.jumps import jump_times, jumped
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.simulation.switches import Switches
from reactorkit.errors import SolveError
from reactorkit.utils.times import rounding

_WATCHED, _DEPTH = 64, 3  # the fewest rows in which switches are looked for, and how often a piece is cut again
_EIGHTHS = [k / 8 for k in range(1, 8)]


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
        self._bounds = np.array([(s.lower, s.upper) for s in model.equations.algebraics]).reshape(-1, 2).T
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
            rows = self._rows(state, time, end - time, count)
            x, z = rows[:, : len(state.x)], rows[:, len(state.x) :]
            state = State(state.model, x[-1], z[-1], state.known)
            if end in jumps:
                state = consistent(jumped(state), end)
            yield Segment(time, end, np.arange(count + 1) / count, x, z, state, end in jumps)
            time = end

    def _rows(self, state: State, time: float, length: float, count: int, depth: int = _DEPTH) -> np.ndarray:
        """The stretch is integrated again in pieces, where a switch acts, or where finer scales may help."""
        n, is_watched = len(state.x), bool(depth and self._switches)
        stride = -(-_WATCHED // count) if is_watched else 1
        if state.z.size:
            x_scales = suited(self._sizes.declared[:n], self._seen[:n]) if self._seen[:n].all() else None
            state = consistent(state, time, x_scales)
        seen = np.maximum(self._seen, self._sizes.of(np.append(state.x, state.z)))
        try:
            integrator = self._model.equations.cached(Integrator, count * stride, self._tolerance)
            rows = integrator.advance(state, time, length, seen)
        except Stalled as error:
            if not (depth and error.reached):
                raise
            return self._in_pieces(state, time, length, count, depth - 1, [error.reached / 2], rescale=True)
        if is_watched and (stops := self._switches.crossings(rows[:, :n], rows[:, n:], state.known)):
            return self._in_pieces(state, time, length, count, depth - 1, stops, rescale=False)
        if state.z.size and self._has_changed_root(rows, state):
            if depth:
                return self._in_pieces(state, time, length, count, depth - 1, _EIGHTHS * (count < 8), rescale=True)
            rows[-1, n:] = consistent(State(state.model, rows[-1, :n], rows[-1, n:], state.known), time + length).z
        self._seen = np.maximum(seen, self._sizes.of(rows))
        return rows[::stride]

    def _has_changed_root(self, rows: np.ndarray, start: State) -> bool:
        """Where two roots pass close by, as in a titration, the integrator may go on along the one out of bounds."""
        n, (lower, upper) = len(start.x), self._bounds
        slack = 10 * self._tolerance * np.abs(rows[:, n:]).max(axis=0)
        outside = np.maximum(lower - rows[:, n:], rows[:, n:] - upper) > slack
        for row in np.flatnonzero((outside & ~outside[0]).any(axis=1))[-1:]:
            with contextlib.suppress(SolveError):
                z = consistent(State(start.model, rows[row, :n], rows[row, n:], start.known)).z
                return bool(np.all((lower <= z) & (z <= upper)) and np.any(np.abs(z - rows[row, n:]) > 100 * slack))
        return False

    def _in_pieces(
        self, state: State, time: float, length: float, count: int, depth: int, stops: list[float], *, rescale: bool
    ) -> np.ndarray:
        """They end at the rows and at the `stops`, which are fractions of the stretch."""
        n, wanted, rows = len(state.x), np.arange(count + 1) / count, [np.append(state.x, state.z)]
        fractions = np.union1d(wanted, [stop for stop in np.round(stops, 9) if np.abs(wanted - stop).min() > 1e-8])
        for first, last in pairwise(fractions.tolist()):
            if rescale:
                self._seen[n:] = 0.0
            state = State(state.model, rows[-1][:n], rows[-1][n:], state.known)
            rows.append(self._rows(state, time + first * length, (last - first) * length, 1, depth)[-1])
        return np.array(rows)[np.searchsorted(fractions, wanted)]

    def advance(self, state: State, time: float, until: float) -> State:
        for segment in self.segments(state, time, until):
            state = segment.end
        return state

    def settle(self, guess: State, until: float) -> State:
        """From a guess at time 0. That may be so far off that it changes in no time, so the stretches begin short."""
        for time, end in pairwise([0.0, *np.geomspace(1e-12 * min(until, self._model.time_span), until, 10).tolist()]):
            self._seen[:] = 0.0
            guess = self.advance(guess, time, end)
        return guess

    def _ends(self, time: float, until: float, jumps: set[float]) -> list[float]:
        first, last = (
            bisect_right(self._steps, time + rounding(time)),
            bisect_left(self._steps, until - rounding(until)),
        )
        steps = self._steps[first:last]
        if jumps:  # a step that falls on a jump is taken with it
            steps = [t for t in steps if not jump_times(self._model, t - 4 * rounding(t), t, self._since_jump)]
        return sorted({*steps, *jumps, until})
