"""`Events`: the times at which the conditions of a run change their form, or its states jump."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import JumpRule
from reactorkit.core.model.jump import addition, in_turn
from reactorkit.core.simulation.jumps import jump_times
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.pieces import PIECE
from reactorkit.utils.labels import ADDED
from reactorkit.utils.times import is_same_time, rounding


class Events:
    """Of the `schedules` and of the model. `since_jump` is the time from its last regular jump to time 0.

    If that is None, the regular jumps are left out.
    """

    def __init__(
        self, model: Model, schedules: Mapping[str, Schedule] | None = None, since_jump: float | None = 0.0
    ) -> None:
        self._model, self._since_jump, equations, schedules = model, since_jump, model.equations, schedules or {}
        self._conditions = {name: schedule for name, schedule in schedules.items() if not name.endswith(ADDED)}
        self._columns = {model.known_index(name): schedule for name, schedule in self._conditions.items()}
        self._ramps = {column: schedule for column, schedule in self._columns.items() if schedule.is_ramp}
        self.varying = (*self._ramps, *([] if equations.time is None else [equations.time]))  # between two events
        self._amounts: dict[float, dict[str, float]] = {}
        for name in schedules.keys() - self._conditions.keys():
            for time, amount in zip(schedules[name].times, schedules[name].values, strict=True):
                self._amounts.setdefault(time, {})[name.removesuffix(ADDED)] = amount
        self._jump_times = sorted({*self._amounts, *(time for rule in equations.jumps for time in rule.times)})
        self._times = sorted({*equations.breakpoints, *(time for s in schedules.values() for time in s.times)})

    def known(self, known: np.ndarray, time: float) -> np.ndarray:
        """A copy, with the values that hold from `time` on."""
        known = self._model.equations.at_time(known.copy(), time)
        for column, schedule in self._columns.items():
            known[column] = schedule.at(time)
        return known

    def line(self, known: np.ndarray, time: float, until: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Between two events: the first values, and by how much they change, if any does."""
        known = self.known(known, time)
        if not self.varying:
            return known, None
        change, equations = np.zeros(len(known)), self._model.equations
        for column, schedule in self._ramps.items():
            change[column] = schedule.slope(time) * (until - time)
        if equations.time is not None:  # both ends stay within one piece of the equations
            inset = 2 * rounding(max(abs(time), abs(until))) if equations.breakpoints else 0.0
            inset = min(inset, (until - time) / 4)
            known[equations.time], change[equations.time] = time + inset, until - time - 2 * inset
        return known, change if change.any() else None

    def line_by_name(self, time: float, until: float) -> tuple[dict[str, float], dict[str, float]]:
        """The same for a collocation, of what is scheduled and of the time."""
        values = {name: schedule.at(time) for name, schedule in self._conditions.items()}
        changes = {name: s.slope(time) * (until - time) for name, s in self._conditions.items() if s.is_ramp}
        if self._model.equations.time is None:
            return values, changes
        return values | {TIME: time, PIECE: (time + until) / 2}, changes | {TIME: until - time}

    def ends(self, time: float, until: float) -> list[float]:
        """Of the stretches from `time` to `until`."""
        first = bisect_right(self._times, time + rounding(time))
        times = self._times[first : bisect_left(self._times, until - rounding(until))]
        if regular := self._regular(time, until):  # a step that falls on one goes with it
            times = [t for t in times if not self._regular(t - 4 * rounding(t), t)]
        times = [t for t, earlier in zip(times, [time, *times], strict=False) if not is_same_time(t, earlier)]
        return sorted({*times, *regular, until})

    def _regular(self, after: float, until: float) -> list[float]:
        return [] if self._since_jump is None else jump_times(self._model, after, until, self._since_jump)

    def jump(self, after: float, until: float) -> JumpRule | None:
        """At the end of a stretch."""
        equations = self._model.equations
        first, last = (bisect_right(self._jump_times, time + rounding(time)) for time in (after, until))
        rules = self._rules(self._jump_times[first:last])
        if equations.jump and self._regular(after, until):
            rules.insert(0, equations.jump)
        return in_turn(equations, rules) if rules else None

    def first_jump(self, time: float) -> JumpRule | None:
        """The additions at the very start of a run."""
        rules = self._rules([t for t in self._amounts if is_same_time(t, time)], of_the_model=False)
        return in_turn(self._model.equations, rules) if rules else None

    def _rules(self, times: Sequence[float], *, of_the_model: bool = True) -> list[JumpRule]:
        equations, rules = self._model.equations, []
        for time in times:
            rules += [rule for rule in equations.jumps if of_the_model and time in rule.times]
            rules += [addition(equations, self._amounts[time])] if time in self._amounts else []
        return rules
