"""Values that change in steps."""

import warnings
from bisect import bisect_right
from collections.abc import Mapping
from numbers import Real
from typing import Any

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.utils.times import rounding
from reactorkit.utils.validation import finite, of_type

Steps = float | Mapping[float, float]  # a constant, or {time: the value from then on}


class Schedule:
    def __init__(self, name: str, steps: Any, before: float | None = None) -> None:
        """`before` holds until the first step. Without it, the first value does."""
        if not hasattr(steps, "items"):
            of_type(name, steps, Real, "a number, or {time: value}")
        pairs = list(steps.items()) if hasattr(steps, "items") else [(0.0, steps)]
        if not pairs:
            raise InputError(f"The schedule of {name} is empty. Give a number, or {{time: value}}.")
        pairs = sorted((finite(f"A time in the schedule of {name}", t), finite(name, v)) for t, v in pairs)
        self.times = [time for time, _ in pairs]
        self.values = [value for _, value in pairs]
        self._before = self.values[0] if before is None or not hasattr(steps, "items") else before

    def at(self, time: float) -> float:
        passed = bisect_right(self.times, time + rounding(time))
        return self.values[passed - 1] if passed else self._before


def checked_schedules(model: Model, given: Mapping[str, Steps] | None) -> dict[str, Schedule]:
    schedules = {}
    for name, steps in () if given is None else given.items():
        model.known_index(name)
        schedules[name] = Schedule(name, steps, before=model.values[name])
        for value in min(schedules[name].values), max(schedules[name].values):
            model.checked(name, value)
        if model.time_origin and sum(time < model.time_origin for time in schedules[name].times) > 1:
            start = f"the start at t = {model.time_origin:g}"
            warnings.warn(f"{name} has steps before {start}. Give their times as the block counts them.", stacklevel=5)
    return schedules
