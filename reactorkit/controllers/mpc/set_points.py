"""The set points over a horizon."""

from collections.abc import Mapping
from typing import Any

from reactorkit.controllers.specification import Specification
from reactorkit.core.model.declaration import Model
from reactorkit.core.simulation.schedule import Schedule, Steps
from reactorkit.errors import InputError


class SetPoints:
    def __init__(self, model: Model, specification: Specification, preview: bool) -> None:
        self._model, self._specification = model, specification
        self._ahead = specification.sample_time if preview else 0.0
        self._track: Any = None
        self._values: dict[tuple[str, int], float] = {}

    def at(self, track: Mapping[str, Steps], time: float) -> dict[tuple[str, int], float]:
        """By name and sample. While they are constant, this is the very same dict."""
        snapshot = [(name, type(s), tuple(s.items()) if hasattr(s, "items") else s) for name, s in track.items()]
        if snapshot != self._track:
            self._schedules, self._track = self._checked(track), snapshot
            self._is_constant = all(len(schedule.times) == 1 for schedule in self._schedules.values())
        elif self._is_constant:
            return self._values
        horizon, self._values = self._specification.horizon, {}
        for name, schedule in self._schedules.items():
            # The integral over a sample aims at the middle of a ramp. The last set point is for the terminal cost.
            shift = 0.5 * (schedule.is_ramp and self._specification.cost_at != "samples")
            places = [*(k + shift for k in range(horizon)), horizon - (not schedule.is_ramp)]
            self._values |= {(name, k): schedule.at(time + place * self._ahead) for k, place in enumerate(places)}
        return self._values

    def _checked(self, track: Mapping[str, Steps]) -> dict[str, Schedule]:
        if track.keys() != self._specification.weights.keys():
            raise InputError("Set points may change between steps, but the tracked names may not. Build a new MPC.")
        schedules = {name: Schedule(name, steps) for name, steps in track.items()}
        for name, schedule in schedules.items():
            for value in schedule.values:
                self._model.checked(name, value)
        return schedules
