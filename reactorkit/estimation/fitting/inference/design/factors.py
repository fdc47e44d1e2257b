"""What a design may choose, and the run that one choice stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reactorkit.core.analysis.initial import default_start
from reactorkit.core.simulation.schedule import require_variable
from reactorkit.errors import InputError, unknown_name
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.experiments import Experiment, Measurement
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.validation import count, finite, non_negative, of_type, positive

MAX_FACTORS, MAX_SAMPLES = 60, 100
LEVELS = 20  # steps across a range
_WIDE = 100  # the ratio of its ends, from which a range is divided by its logarithm
Levels = tuple[float, ...]  # from 0 to LEVELS, for each factor


@dataclass(frozen=True)
class Factors:
    ranges: dict[str, list[float]]
    knots: dict[str, list[float]]  # the times at which each has a value of its own
    ramps: list[str]
    measure: list[str]
    times: list[float]  # of the samples, if those are given
    samples: int  # to choose otherwise
    begins: float
    ends: float | None  # None for a steady run

    def __len__(self) -> int:
        return sum(map(len, self.knots.values()))

    @property
    def has_profile(self) -> bool:
        return len(self) > len(self.ranges)

    @property
    def has_plan(self) -> bool:
        return bool(self.samples) or self.has_profile

    def neighbours(self) -> list[int]:
        """The factors that are followed by a later value of the same condition."""
        names = [name for name, times in self.knots.items() for _ in times]
        return [k for k in range(len(names) - 1) if names[k] == names[k + 1]]

    def profiles(self, levels: Levels) -> dict[str, dict[float, float]]:
        shares = iter(levels)
        return {
            name: {time: _between(ends, next(shares) / LEVELS) for time in self.knots[name]}
            for name, ends in self.ranges.items()
        }

    def columns(self, levels: Levels) -> dict[str, float]:
        profiles = self.profiles(levels).items()
        return {f"{n} at {t:g}" if len(own) > 1 else n: value for n, own in profiles for t, value in own.items()}

    def experiment(self, fit: SolvedFit, levels: Levels, times: Sequence[float]) -> Experiment:
        """A run that starts steady is a step test, since a plant that stays at rest shows no dynamics."""
        model = fit.setup.model
        start = None if self.ends is None else fit.setup.start or default_start(model)
        conditions: dict[str, float] = {}
        steps: dict[str, list[tuple[float, float]]] = {}
        for name, profile in self.profiles(levels).items():
            is_stepped = start == "steady" and name in model.values and not name.endswith(INITIAL)
            conditions[name] = model.values[name] if is_stepped else profile[self.begins]
            steps |= {name: list(profile.items())} if is_stepped or len(profile) > 1 else {}
        every: Any = times if start else [None]
        readings = [Measurement(name, 0.0, 1.0, time=time) for time in every for name in self.measure]
        return Experiment("new", conditions, [], readings, start, self.begins if start else 0.0, steps, self.ramps)


def _between(ends: Sequence[float], share: float) -> float:
    low, high = ends
    is_wide = 0 < _WIDE * low <= high
    return min(low * (high / low) ** share if is_wide and share < 1 else low + share * (high - low), high)


def checked_factors(
    fit: SolvedFit,
    ranges: Mapping[str, Sequence[float]],
    measure: Sequence[str] | None,
    times: Sequence[float] | None,
    *,
    samples: int | None,
    duration: float | None,
    intervals: int | Mapping[str, int],
    ramps: Sequence[str],
) -> Factors:
    model, origin, full_name = fit.model, fit.model.time_origin, fit.model.equations.full_name
    if samples is not None and times is not None:
        raise InputError("Give the times of the samples, or their number, but not both.")
    last = fit.setup.experiments[-1]
    earlier = sorted({(m.time or 0.0) - last.begins + origin for m in last.measurements})
    if times is None:  # like the last run, if all were dynamic
        times = earlier if all(experiment.start for experiment in fit.setup.experiments) else []
    what = "A time" + " since the start" * bool(origin)
    times = [origin + non_negative(what, finite("A time", time) - origin) for time in times]
    ends = max(times, default=None) if duration is None else origin + positive("duration", duration)
    if samples is not None:
        times = []
    if ends is None if samples is not None else ends is not None and (not times or max(times) > ends):
        raise InputError("A dynamic run needs samples= and duration=, or times= that lie within its duration.")
    measure = fit._outputs if measure is None else [measure] if isinstance(measure, str) else measure
    count("The number of names to measure", len(measure))

    of_type("ranges", ranges, Mapping, "{condition: (lowest, highest)}")
    choices = [*model.values, *(state + INITIAL for state in model.states if ends is not None)]
    choices = [name for name in dict.fromkeys(choices) if name not in (*fit.estimates.shared, "time")]
    checked = {}
    for short, pair in ranges.items():
        if (name := full_name(short)) not in choices:
            raise unknown_name("condition", name, choices, "ranges")
        if np.shape(pair) != (2,) or not finite(name, pair[0]) <= finite(name, pair[1]):
            raise InputError(f"The range of {name} must be (lowest, highest), not {pair!r}.")
        checked[name] = [model.checked(name.removesuffix(INITIAL), end) for end in pair]

    varying = [name for name in checked if name in (*model.inputs, *model.disturbances) and ends is not None]
    ramps = [full_name(name) for name in ([ramps] if isinstance(ramps, str) else ramps)]
    counts = (
        {full_name(n): k for n, k in intervals.items()}
        if isinstance(intervals, Mapping)
        else dict.fromkeys(varying, intervals)
    )
    if not isinstance(intervals, Mapping) and intervals != 1 and not varying:
        raise InputError("intervals needs a dynamic run, and an input or a disturbance among the ranges.")
    knots = {name: [origin] for name in checked}
    for name in (*counts, *ramps):
        if name not in varying or ends is None:
            raise unknown_name("input or disturbance of a dynamic run", name, varying, "intervals or ramps")
        number = count("intervals", counts.get(name, 1), MAX_FACTORS)
        knots[name] = np.linspace(origin, ends, number + 1)[: number + (name in ramps)].tolist()
        if knots[name][1:]:
            require_variable(model, name)
    chosen = 0 if samples is None else count("samples", samples, MAX_SAMPLES)
    factors = Factors(checked, knots, ramps, list(map(full_name, measure)), times, chosen, origin, ends)
    count(
        "The number of ranges" if len(factors) == len(checked) else "The number of values to choose",
        len(factors) or chosen,
        MAX_FACTORS if len(factors) else MAX_SAMPLES,
    )
    return factors
