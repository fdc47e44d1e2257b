"""`Experiment`: one steady or dynamic run, with its conditions and its measurements."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.utils.labels import at_time
from reactorkit.utils.ramp import Ramp

Start = Literal["steady", "declared"]


@dataclass(frozen=True)
class Measurement:
    name: str
    value: float  # the detection limit, if `below`
    noise: float
    below: bool = False
    time: float | None = None
    outlier: bool = False


@dataclass(frozen=True)
class Experiment:
    label: str
    conditions: dict[str, float]  # at the start, with the initial states that are given
    blanks: list[str]  # conditions to estimate. Those that were read with an error are among the measurements too
    measurements: list[Measurement]
    start: Start | None = None  # None for a steady run
    begins: float = 0.0
    steps: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # later conditions, and additions
    ramps: list[str] = field(default_factory=list)  # the names among `steps` that are linear between their points
    sampled: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # held ones, if they were ramps
    date: float | None = None  # of a steady run

    def events(self, model: Model) -> np.ndarray:
        """The start, and the times of the steps, the model's breakpoints and the measurements."""
        measured = [m.time for m in self.measurements if m.time is not None]
        stepped = [time for steps in self.steps.values() for time, _ in steps]
        times = np.unique([self.begins, *measured, *stepped, *model.equations.breakpoints])
        return times[(self.begins <= times) & (times <= max(measured, default=self.begins))]

    def schedules(self) -> dict[str, Schedule]:
        """Of the conditions that change, and of the additions."""
        given = {name: (Ramp if name in self.ramps else dict)(steps) for name, steps in self.steps.items()}
        return {name: Schedule(name, steps, self.conditions.get(name)) for name, steps in given.items()}

    def first_part(self, share: float) -> "Experiment":
        """With about that share of its measurements."""
        last = sorted(m.time or 0.0 for m in self.measurements)[int(share * (len(self.measurements) - 1))]
        return replace(self, measurements=[m for m in self.measurements if (m.time or 0.0) <= last])

    def value_names(self, name: str) -> list[str]:
        """For the points of a schedule. A ramp has its first value among them."""
        return [at_time(name, t) if n or name not in self.ramps else name for n, (t, _) in enumerate(self.steps[name])]

    def later_values(self) -> dict[str, float]:
        """Of the schedules that are estimated, by their names."""
        estimated = [name for name in self.blanks if name in self.steps]
        pairs = (pair for name in estimated for pair in zip(self.value_names(name), self.steps[name], strict=True))
        return {point: value for point, (_, value) in pairs if point not in self.conditions}

    def with_values(self, values: Mapping[str, float]) -> "Experiment":
        """With these estimates in its schedules."""
        if not (estimated := [name for name in self.blanks if name in self.steps]):
            return self
        points = {name: zip(self.value_names(name), self.steps[name], strict=True) for name in estimated}
        steps = {name: [(time, values[point]) for point, (time, _) in pairs] for name, pairs in points.items()}
        return replace(self, conditions=self.conditions | {n: values[n] for n in estimated}, steps=self.steps | steps)
