"""Values that change in steps or along ramps, and amounts that are added at given times."""

import copy
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from numbers import Real
from typing import Any

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.jump import addition
from reactorkit.core.symbolic.moments import TIME
from reactorkit.errors import InputError
from reactorkit.utils.labels import ADDED
from reactorkit.utils.ramp import Ramp
from reactorkit.utils.times import rounding
from reactorkit.utils.validation import finite, of_type

Steps = float | Mapping[float, float]  # a constant, {time: the value from then on}, or a Ramp


class Schedule:
    def __init__(self, name: str, steps: Any, before: float | None = None) -> None:
        """`before` holds until the first step. Without it, or before a ramp, the first value does."""
        if not hasattr(steps, "items"):
            of_type(name, steps, Real, "a number, {time: value} or a Ramp")
        pairs = list(steps.items()) if hasattr(steps, "items") else [(0.0, steps)]
        if not pairs:
            raise InputError(f"The schedule of {name} is empty. Give a number, or {{time: value}}.")
        pairs = sorted((finite(f"A time in the schedule of {name}", t), finite(name, v)) for t, v in pairs)
        self.times = [time for time, _ in pairs]
        self.values = [value for _, value in pairs]
        self.is_ramp = isinstance(steps, Ramp)
        self._before = self.values[0] if before is None or self.is_ramp or not hasattr(steps, "items") else before

    def at(self, time: float) -> float:
        if not (passed := bisect_right(self.times, time + rounding(time))):
            return self._before
        return self.values[passed - 1] + (
            self.slope(time) * max(time - self.times[passed - 1], 0) if self.is_ramp else 0
        )

    def slope(self, time: float) -> float:
        """From `time` on."""
        if not self.is_ramp or (n := bisect_right(self.times, time + rounding(time))) in (0, len(self.times)):
            return 0.0
        return (self.values[n] - self.values[n - 1]) / (self.times[n] - self.times[n - 1])

    def weights(self, directions: Any) -> "Schedule":
        """Its derivative, from those of the value before the first time and of each later one."""
        changed = copy.copy(self)
        changed._before, *changed.values = directions
        return changed

    def given(self) -> dict[float, float]:
        """In the form that users write."""
        return (Ramp if self.is_ramp else dict)(zip(self.times, self.values, strict=True))


def checked_schedules(model: Model, given: Mapping[str, Steps] | None) -> dict[str, Schedule]:
    """By full name. That of an addition ends in (+), and its values are the amounts."""
    schedules = {}
    for short, steps in () if given is None else given.items():
        if (name := model.equations.full_name(short)) in schedules:
            raise InputError(f"{short} and {name} are the same quantity. Give one schedule.")
        if str(name).endswith(ADDED):
            schedules[name] = _additions(model, name, steps)
            continue
        model.known_index(name)
        schedules[name] = Schedule(name, steps, before=model.values[name])
        for value in min(schedules[name].values), max(schedules[name].values):
            model.checked(name, value)
        later = [value for time, value in schedules[name].given().items() if time > model.time_origin]
        if any(value != schedules[name].at(model.time_origin) for value in later):
            require_variable(model, name)
        if name == TIME and model.equations.time is not None:
            raise InputError("The time runs by itself. To start later, use model.with_values(time=...).")
        early = sum(time < model.time_origin for time in schedules[name].times)
        if model.time_origin and early > 1 and model.equations.time is None:
            start = f"the start at t = {model.time_origin:g}"
            warnings.warn(f"{name} has steps before {start}. Give their times as the block counts them.", stacklevel=5)
    return schedules


def require_variable(model: Model, name: str) -> None:
    if name in model.equations.constant:
        raise InputError(
            f"{name} cannot change within a run, since the index was reduced with its derivative as zero. Give it one "
            "value, or make it a state."
        )


def _additions(model: Model, name: str, amounts: Any) -> Schedule:
    if not hasattr(amounts, "items") or isinstance(amounts, Ramp):
        raise InputError(f"{name} must be {{time: amount}}. For a steady dosing, give the model a feed.")
    addition(model.equations, {name.removesuffix(ADDED): 0.0})
    schedule = Schedule(name, amounts)
    if schedule.times[0] < model.time_origin and not model.has_begun:
        raise InputError(f"{name} at t = {schedule.times[0]:g} is before the start, at t = {model.time_origin:g}.")
    return schedule
