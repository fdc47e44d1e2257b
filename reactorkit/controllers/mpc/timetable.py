"""Cuts the intervals of an optimal-control problem into parts, which end at the events in time."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import JumpRule
from reactorkit.core.simulation.events import Events
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.transcription.blocks import add_parameters


class Part(NamedTuple):
    """`values` are those at its start, of the time and of what is scheduled. They move by their `changes`."""

    length: Any
    values: Mapping[str, Any] = {}
    changes: Mapping[str, Any] = {}
    jumps: Sequence[tuple[JumpRule, Any]] = ()  # at its end, each with 1 if it acts and else 0


def events_of(model: Model, schedules: Mapping[str, Schedule] | None = None) -> Events:
    """Regular jumps come at the end of each sample, and are none of these."""
    return Events(model, schedules, since_jump=None)


class Timetable:
    """Params for intervals of known lengths, so that the events can move through them without a new problem."""

    def __init__(
        self, block: Any, model: Model, events: Events, counts: Sequence[int], jumps: Sequence[Sequence[JumpRule]]
    ) -> None:
        """By interval: the number of its parts, and the jumps that it may have."""
        self._model, self._events = model, events
        values, changes = events.line_by_name(model.time_origin, model.time_origin)
        block.timetable = pyo.Block([(k, n) for k, count in enumerate(counts) for n in range(count)])
        self.parts: list[list[Part]] = [[] for _ in counts]
        for (k, _), own in block.timetable.items():
            acts = add_parameters(own, "acts", dict.fromkeys(range(len(jumps[k])), 0.0))
            length = add_parameters(own, "length", {0: 0.0})[0]
            line = add_parameters(own, "at_start", values), add_parameters(own, "change", changes)
            self.parts[k].append(Part(length, *line, list(zip(jumps[k], acts.values(), strict=True))))

    def has_room(self, edges: Sequence[float]) -> bool:
        intervals = zip(pairwise(edges), self.parts, strict=True)
        return all(len(self._events.ends(*ends)) <= len(parts) for ends, parts in intervals)

    def set(self, edges: Sequence[float]) -> None:
        """To the intervals between these times. Spare parts halve the longest."""
        self._model.equations.require_known_until(edges[-1])
        for (first, last), parts in zip(pairwise(edges), self.parts, strict=True):
            times = [first, *self._events.ends(first, last)]
            while len(times) <= len(parts):
                n = int(np.argmax(np.diff(times)))
                times.insert(n + 1, (times[n] + times[n + 1]) / 2)
            for (begins, ends), part in zip(pairwise(times), parts, strict=True):
                part.length.set_value(ends - begins)
                for params, numbers in zip(part[1:3], self._events.line_by_name(begins, ends), strict=True):
                    for name, number in numbers.items():
                        params[name].set_value(number)
                due = self._events.jump(begins, ends) if part.jumps else None
                for rule, acts in part.jumps:
                    acts.set_value(float(due is not None and due.slots == rule.slots))


def jumps_within(events: Events, begins: float, ends: float) -> list[JumpRule]:
    """The different ones."""
    rules = filter(None, (events.jump(*stretch) for stretch in pairwise([begins, *events.ends(begins, ends)])))
    return list({tuple(rule.slots.values()): rule for rule in rules}.values())


def parts_of_a_sample(model: Model, sample_time: float, begins: float) -> int:
    """The most that any sample needs, if they follow each other from that time."""
    events, samples = events_of(model), {(time - begins) // sample_time for time in model.equations.breakpoints}
    return max((len(events.ends(begins + k * sample_time, begins + (k + 1) * sample_time)) for k in samples), default=1)
