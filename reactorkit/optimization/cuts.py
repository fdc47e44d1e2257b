"""Where the events of a batch fall among intervals whose lengths are unknown.

An event is tied to one interval, which it cuts. If the optimum presses it against an end of that, it moves on to the
neighbour, and the problem is solved again.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.controllers.mpc.timetable import Part, events_of
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.optimization.task import Task

_PRESSED = 1e-6  # of the longest duration


def event_times(task: Task) -> list[float]:
    origin = task.model.time_origin
    return events_of(task.model, task.schedules).ends(origin, origin + task.longest)[:-1]


def homes_of(task: Task, lengths: np.ndarray, earlier: Sequence[int] | None = None) -> list[int]:
    """For each event, its interval; or their number, if it comes after the end."""
    ends, slack = task.model.time_origin + np.cumsum(lengths), _PRESSED * task.longest
    homes = []
    for n, time in enumerate(event_times(task)):
        first, last = (int(np.searchsorted(ends, time + sign * slack)) for sign in (-1, 1))
        homes.append(last if earlier and earlier[n] == first else first)
    return np.maximum.accumulate(homes, dtype=int).tolist() if homes else []


def stretched_parts(
    block: Any, task: Task, begins: Any, lengths: Sequence[Any], homes: Sequence[int]
) -> list[list[Part]]:
    """Also keeps each event within its interval. `begins` and `lengths` are Pyomo expressions."""
    model, times = task.model, event_times(task)
    events, marks = events_of(model, task.schedules), [model.time_origin, *times, model.time_origin + task.longest]
    block.in_order = pyo.ConstraintList()
    describe_with(block.in_order, lambda _: "the place of an event among the intervals")
    found = []
    for k, length in enumerate(lengths):
        passed, cuts = sum(home < k for home in homes), [t for t, home in zip(times, homes, strict=True) if home == k]
        parts = []
        for n, (first, last) in enumerate(pairwise([begins, *cuts, begins + length])):
            before, after = marks[passed + n : passed + n + 2]
            values, changes = events.line_by_name(before, after)
            slopes, span = {name: change / (after - before) for name, change in changes.items()}, last - first
            values = values | {name: values[name] + slope * (first - before) for name, slope in slopes.items()}
            rule = events.jump(before, after) if n < len(cuts) else None
            span = span if cuts else length
            changes = {name: slope * span for name, slope in slopes.items()}
            parts.append(Part(span, values, changes, [(rule, 1.0)] if rule else []))
            if cuts and pyo.is_potentially_variable(span):
                block.in_order.add(span >= 0)
        found.append(parts)
        begins = begins + length
    for time in [t for t, home in zip(times, homes, strict=True) if home == len(lengths)][:1]:
        block.in_order.add(begins <= time)
    return found
