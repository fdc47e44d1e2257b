"""Finds when the condition of a jump turns true."""

from collections.abc import Callable

import numpy as np

from reactorkit.core.model.equations import Equations, JumpRule
from reactorkit.core.results.state import State
from reactorkit.errors import SolveError

ROWS = 128  # in which a condition is watched
_ZOOMS, _MOST_IN_A_ROW = 6, 200
_OVERSHOOT = 1e-6  # of the size of a gap, within which the states come to rest
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # states, algebraics and parameters, at evenly spaced times
Advance = Callable[[State, float, float, np.ndarray], Rows]  # from a state and its time, over a length, with brakes


class Triggers:
    """A condition that has acted must turn false before it acts again."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._rules = [rule for rule in equations.jumps if rule.condition is not None]
        self._slots = equations.conditions
        self._armed, self._in_a_row = np.ones(len(self._rules), dtype=bool), 0
        self._sizes, self.brakes = np.zeros((2, len(self._rules)))  # the largest gaps so far; and of the last search

    def __bool__(self) -> bool:
        return bool(self._rules)

    def due(self, state: State) -> JumpRule | None:
        """The first whose condition has turned true."""
        holds = self._equations.evaluate(self._slots, state.x, state.z, state.known) >= 0
        self._armed |= ~holds
        for n in np.flatnonzero(self._armed & holds)[:1]:
            self._armed[n] = False
            return self._rules[n]
        return None

    def disarm(self, state: State) -> None:
        """For a run that goes on from an earlier one, in which what holds has acted already."""
        self._armed = self._equations.evaluate(self._slots, state.x, state.z, state.known) < 0

    def note_progress(self, share: float, time: float) -> None:
        """`share` is that of the time since the last jump, in the length of the run."""
        self._in_a_row = self._in_a_row + 1 if share < 1e-7 else 0
        if self._in_a_row > _MOST_IN_A_ROW:
            raise SolveError(
                f"At t = {time:.6g} the jumps follow each other without end. Keep their conditions apart, as the "
                "opening and the closing pressure of a valve are, or use Expr_if."
            )

    def first(self, advance: Advance, state: State, time: float, length: float) -> tuple[float, Rows] | None:
        """The time of the first that turns true, with rows that end in the state there."""
        armed, values = self._armed.copy(), (state.x, state.z, state.known)
        sizes = np.abs(self._equations.evaluate(self._slots, *values))
        self._sizes = np.maximum(self._sizes, sizes)
        self.brakes = armed / (_OVERSHOOT * self._sizes).clip(min=1e-100)
        found = self._search(advance, state, time, length, armed, _ZOOMS)
        self._armed = armed
        return found

    def _search(
        self, advance: Advance, state: State, time: float, length: float, armed: np.ndarray, zooms: int
    ) -> tuple[float, Rows] | None:
        rows, step = advance(state, time, length, self.brakes), length / ROWS
        gaps = self._equations.evaluate(self._slots, *rows)
        bends = np.pad(np.abs(np.diff(gaps, 2, axis=0)), ((1, 1), (0, 0)), mode="edge")
        for n in range(1, ROWS + 1):
            armed |= gaps[n - 1] < 0
            holds = (armed & (gaps[n] > 0)).any()  # past zero, so that the opposite condition is false
            if holds and not zooms:
                return time + n * step, (rows[0][: n + 1], rows[1][: n + 1], rows[2][: n + 1])
            # A peak between two rows may reach further than either.
            is_near = (armed & (np.maximum(gaps[n - 1], gaps[n]) + bends[n] > 0)).any() and zooms > _ZOOMS - 2
            if holds or is_near:
                before = State(state.model, *(part[n - 1] for part in rows))
                if found := self._search(advance, before, time + (n - 1) * step, step, armed, zooms - 1):
                    return found
                if holds:
                    return time + n * step, (rows[0][: n + 1], rows[1][: n + 1], rows[2][: n + 1])
        return None
