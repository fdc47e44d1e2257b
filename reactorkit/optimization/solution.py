"""Inputs and states over a number of intervals: a guess for a solve, or its result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from reactorkit.core.model.scaling import FAR, Unknowns, suited
from reactorkit.core.results.state import State
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.errors import SolveError
from reactorkit.optimization.task import Task
from reactorkit.utils.ramp import Ramp
from reactorkit.utils.times import rounding

NEGLIGIBLE = 1e-6  # of a duration, for the length of an interval
_POINTS, _TOLERANCE = 16, 1e-10


@dataclass(frozen=True)
class DiscreteTrajectory:
    lengths: np.ndarray  # of the intervals
    inputs: np.ndarray  # a row for each interval
    places: np.ndarray  # where `x` and `z` have a row; 2.5 is the middle of the third interval
    x: np.ndarray
    z: np.ndarray
    first: np.ndarray | None = None  # if some inputs are ramps, their values at the start; a row has those at an end

    def schedules(self, task: Task, begins: float) -> dict[str, Any]:
        """Of the inputs. Intervals that have shrunk to nothing are left out, but for the step that they give a ramp."""
        kept = self.lengths >= NEGLIGIBLE * self.lengths.sum()
        starts = (begins + np.append(0.0, np.cumsum(self.lengths[kept])[:-1])).tolist()
        edges = (begins + np.append(0.0, np.cumsum(self.lengths.clip(min=1e-9 * self.lengths.sum())))).tolist()
        found: dict[str, Any] = {}
        for n, (symbol, is_sloped) in enumerate(zip(task.inputs, task.sloped, strict=True)):
            if is_sloped and self.first is not None:
                found[symbol.label] = Ramp(zip(edges, [float(self.first[n]), *self.inputs[:, n].tolist()], strict=True))
            else:
                found[symbol.label] = dict(zip(starts, self.inputs[kept, n].tolist(), strict=True))
        return found

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = np.interp(places, self.places, np.arange(len(self.places)))
        before = position.astype(int).clip(max=len(self.places) - 2)
        share = (position - before)[:, None]
        x, z = ((1 - share) * rows[before] + share * rows[before + 1] for rows in (self.x, self.z))
        return x, z

    def scales(self, task: Task) -> np.ndarray:
        """Of the states. What rounding in its own balance could explain is no size."""
        unknowns, n, known = task.model.equations.cached(Unknowns), len(task.start.x), task.start.known.copy()
        known[[task.model.known_index(symbol.label) for symbol in task.inputs]] = self.inputs[
            np.abs(self.inputs).sum(axis=1).argmax()
        ]
        rows = np.hstack([self.x, self.z])
        sizes = unknowns.of(rows)
        if np.any(sizes * FAR < unknowns.declared):
            sizes = np.maximum(sizes, 1e10 * unknowns.rounding(rows[-1], known, self.lengths.sum()))
        return np.maximum(suited(unknowns.declared, sizes), sizes)[:n]

    def errors(self, task: Task) -> np.ndarray:
        """For each interval, how far its end is from where the integrator gets from its start, in scaled states.

        One run through all intervals would not do, since an unstable model magnifies any error.
        """
        x, z = self.at(np.arange(len(self.lengths) + 1))
        scales, errors = self.scales(task), np.full(len(self.lengths), np.inf)
        for k, interval in enumerate(_intervals(task, task.model.time_origin, self.lengths, self.inputs, self.first)):
            if (ahead := _advanced(State(task.model, x[k], z[k], task.start.known), *interval, scales)) is not None:
                errors[k] = np.abs((ahead[0][-1] - x[k + 1]) / scales).max()
        return errors


def simulated_guess(
    task: Task, start: State, begins: float, lengths: np.ndarray, inputs: np.ndarray, first: np.ndarray | None = None
) -> DiscreteTrajectory:
    """Where the integration fails, the state is held."""
    x, z = [start.x[None]], [start.z[None]]
    for interval in _intervals(task, begins, lengths, inputs, first):
        state = State(start.model, x[-1][-1], z[-1][-1], start.known)
        ahead = _advanced(state, *interval, np.abs(np.vstack(x)).max(axis=0))
        for rows, more in zip((x, z), ahead or (None, None), strict=True):
            rows.append(np.tile(rows[-1][-1], (_POINTS, 1)) if more is None else more[1:])
    places = np.arange(len(lengths) * _POINTS + 1) / _POINTS
    return DiscreteTrajectory(lengths, inputs, places, np.vstack(x), np.vstack(z), first)


def _intervals(
    task: Task, begins: float, lengths: np.ndarray, inputs: np.ndarray, first: np.ndarray | None
) -> Iterator[tuple[dict[str, Schedule], float, float]]:
    """The schedules, the start and the end of each."""
    for k, length in enumerate(lengths.tolist()):
        before, ends = inputs[k - 1] if k else first, begins + length
        schedules = dict(task.schedules)
        for n, (symbol, is_sloped) in enumerate(zip(task.inputs, task.sloped, strict=True)):
            ramp = Ramp({begins: before[n], ends: inputs[k, n]}) if is_sloped and before is not None else None
            schedules[symbol.label] = Schedule(symbol.label, ramp or {begins: inputs[k, n]})
        yield schedules, begins, ends
        begins = ends


def _advanced(
    start: State, schedules: dict[str, Schedule], begins: float, ends: float, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows at evenly spaced times."""
    rows, times = [np.append(start.x, start.z)[None]], [np.array([begins])]
    try:
        stepper = Stepper(start.model, _TOLERANCE, schedules, sizes=sizes)
        for segment in stepper.segments(start, begins, ends, _POINTS) if ends > begins + rounding(begins) else ():
            rows += [np.hstack([segment.x, segment.z])[1:-1], np.append(segment.end.x, segment.end.z)[None]]
            times.append(segment.begins + (segment.ends - segment.begins) * segment.fractions[1:])
    except SolveError:
        return None
    wanted = np.linspace(begins, ends, _POINTS + 1) - 1e-9 * (ends - begins)
    nearest = np.searchsorted(np.concatenate(times), wanted).clip(max=sum(map(len, times)) - 1)
    nearest[-1] = -1
    x, z = np.hsplit(np.vstack(rows)[nearest], [len(start.x)])
    return x, z
