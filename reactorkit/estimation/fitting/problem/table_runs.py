"""Turns one plant table into experiments: steady runs, and dynamic ones."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm

from reactorkit.core.analysis.linearization import MAX_UNKNOWNS
from reactorkit.core.analysis.steady import find_steady_state
from reactorkit.core.model.declaration import Model, Noise
from reactorkit.core.model.jump import addition
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.schedule import require_variable
from reactorkit.core.symbolic.moments import TIME
from reactorkit.errors import InputError, SolveError, listed
from reactorkit.estimation.fitting.problem.experiments import Experiment, Measurement, Start
from reactorkit.tables.columns import NOISE_MARGIN, filled
from reactorkit.tables.moved_cells import moved_cells, unused_initial_states
from reactorkit.tables.schedules import (
    counts_from_start,
    given_columns,
    looks_like_a_ramp,
    ramp_of,
    rows_by_run,
    run_times,
    schedule_of,
)
from reactorkit.tables.table import PlantTable
from reactorkit.utils.labels import ADDED, INITIAL

MAX_MEASUREMENTS, MAX_VALUES = 2_000_000, 400  # the second of the noisy conditions of one dynamic run
_SETTLED = 1e-3  # what may be left of an upset


def _late_starts(experiments: Sequence[Experiment], origin: float) -> list[str]:
    """Times such as years, or the hours of a plant's life, do not count from the start of a run."""
    for experiment in (e for e in experiments if e.start and e.begins == origin):
        times = [measurement.time or 0.0 for measurement in experiment.measurements]
        if 0 < 3 * np.ptp(times) < min(times) - origin:
            warnings.warn(
                note := f"The first measurement is at t = {min(times):g}, long after the start at t = {origin:g}. If "
                "the run began later, subtract that time from the column, or let the block's time set begin there.",
                stacklevel=5,
            )
            return [note]
    return []


class TableRuns:
    def __init__(
        self,
        model: Model,
        table: PlantTable,
        levels: Mapping[str, Noise | None],
        start: Start,
        biased: Collection[str],
        *,
        are_steady: bool,
    ) -> None:
        self._model, self._table, self._start, self.notes = model, table, start, list(table.notes)
        self._biased, self.cautions = set(biased), list[str]()
        self._levels = {name: levels[name] for name in table.columns if name in levels and not table.is_given(name)}
        self._noisy = {name: level for name in table.columns if name in model.values and (level := levels.get(name))}
        with table.noted_in_errors():
            self._dynamic_rows, rows = ({}, np.arange(len(table))) if table.clock is None else rows_by_run(table)
        if self._dynamic_rows and (are_steady or self._are_settled(self._dynamic_rows)):
            self._dynamic_rows, rows = {}, np.arange(len(table))
        self._steady_rows = dict(zip(table.row_labels(rows), rows.tolist(), strict=True))
        self.dates = None if self._dynamic_rows else table.dates or table.clock
        self.down = np.zeros((0, 2)) if table.down is None else table.down

    @property
    def record(self) -> np.ndarray:
        """Its first and its last date."""
        clock = self._table.log.clock if self._table.log is not None else self.dates
        return np.array([np.nanmin(clock.times), np.nanmax(clock.times)]) if clock else np.zeros(0)

    def period(self, experiment: Experiment) -> np.ndarray:
        """The first and the last date of a steady run; NaN if it has none."""
        if self.dates is None:
            return np.full(2, np.nan)
        row = self._steady_rows[experiment.label]
        return self.dates.times[[row, row]] if self._table.spans is None else self._table.spans[row]

    def experiments(self) -> list[Experiment]:
        table, dynamic, steady = self._table, self._dynamic_rows, np.array([*self._steady_rows.values()], dtype=int)
        if (count := sum(int(filled(table.columns[name]).sum()) for name in self._levels)) > MAX_MEASUREMENTS:
            raise InputError(
                f"{table.where} has {count:,} measurements, and the limit of a fit is {MAX_MEASUREMENTS:,}. Take a "
                "part of the table, or its steady stretches."
            )
        self._given = given_columns(table)
        self._readings = {name: self._checked(name, level) for name, level in self._levels.items()}
        found = [self._steady(label, row) for label, row in self._steady_rows.items()]
        found += [self._dynamic(label, rows) for label, rows in dynamic.items()]
        used = [experiment for experiment in found if experiment.measurements]
        if not used:
            example = ", ".join(self._model.outputs[:3])
            raise InputError(f"{table.where} has no measurement. Add a column such as {example}.")

        measurements = [measurement for experiment in used for measurement in experiment.measurements]
        rows_used = len(table) - sum(experiment.start is None for experiment in found if not experiment.measurements)
        counts = {
            "Runs skipped for having no measurement": len(found) - len(used),
            "Blank measurements skipped": rows_used * (len(table.columns) - len(self._given)) - len(measurements),
            "Blank conditions estimated": sum(len(experiment.blanks) for experiment in used),
            "Measurements below the detection limit": sum(measurement.below for measurement in measurements),
        }
        if dynamic:
            origin = "the steady state at its first conditions" if self._start == "steady" else "the declared state"
            when, first = "at its first row", self._model.time_origin
            if table.clock and table.clock.origin is None:
                when = f"at time {0 if counts_from_start(table) else first:g}"
                self.notes += _late_starts(used, first)
            ramps = [name for name, column in table.columns.items() if column.is_ramp]
            between = f"{listed(ramps)} is linear between its values, and any other" if ramps else "A"
            self.notes.append(
                f"Each dynamic run starts {when}, from {origin}. {between} condition holds until its next value."
            )
        begins = {experiment.label: experiment.begins for experiment in used if experiment.start}
        self.notes += moved_cells(table, self._given, [(dynamic[label], time) for label, time in begins.items()])
        self.notes += unused_initial_states(table, steady)
        if note := " ".join(f"{what}: {number}." for what, number in counts.items() if number):
            self.notes.append(note)
        return list(map(self._with_noisy_conditions, used)) if self._noisy else used

    def _with_noisy_conditions(self, experiment: Experiment) -> Experiment:
        """Each of their values becomes an unknown, and its reading a measurement of that."""
        names, readings, steps = [n for n in self._noisy if n in experiment.conditions], [], dict(experiment.steps)
        row, last = self._steady_rows.get(experiment.label), max(m.time or 0.0 for m in experiment.measurements)
        for name in names:
            column, first = self._table.columns[name], experiment.conditions[name]
            points: list[Any] = [(experiment.begins if experiment.start else None, first)]
            if name in steps:  # a ramp needs the point after the last reading, and a step does not
                is_ramp = name in experiment.ramps
                steps[name] = steps[name][: sum(time <= last for time, _ in steps[name]) + is_ramp]
                points += [(time, value) for time, value in steps[name][is_ramp:] if time <= last]
                steps = {key: own for key, own in steps.items() if own}
            for time, value in points:
                noise = float(self._noisy[name].of(value) if row is None or column.noise is None else column.noise[row])
                noise = math.hypot(noise, 0.0 if row is None or column.carried is None else column.carried[row])
                readings.append(Measurement(name, value, noise, time=time))
        if len(readings) > MAX_VALUES and (changing := [name for name in names if name in steps]):
            finding = (
                f"{listed(changing)} has {len(readings):,} values in one run, and the limit for reconciling them is "
                f"{MAX_VALUES}. Write only its changes, or take the steady stretches."
            )
            if not self._biased.isdisjoint(changing):
                raise InputError(finding)
            self.cautions.append(f"{finding} It is taken as exact, which may bias the estimates.")
            names, readings = [n for n in names if n not in changing], [m for m in readings if m.name not in changing]
            steps = experiment.steps
        measurements = sorted([*experiment.measurements, *readings], key=lambda m: m.time or 0.0)
        sampled = {name: points for name, points in experiment.sampled.items() if name not in names}
        blanks = [*experiment.blanks, *names]
        return replace(experiment, blanks=blanks, measurements=measurements, steps=steps, sampled=sampled)

    def _are_settled(self, dynamic: Mapping[str, np.ndarray]) -> bool:
        """Whether timestamps merely say when each steady run was made."""
        model, table, clock = self._model, self._table, self._table.clock
        assert clock is not None
        if not model.equations.states:
            return True
        if model.equations.time is not None or any(c.is_ramp or n.endswith(ADDED) for n, c in table.columns.items()):
            return False
        if clock.origin is None or table.rows or self._start != "steady" or len(model.equations.states) > MAX_UNKNOWNS:
            return False
        gaps = np.concatenate([np.diff(clock.times[rows]) for rows in dynamic.values()])
        if gaps.any():
            try:
                rates = reduced_jacobian(find_steady_state(model), [], [])
            except SolveError:
                return False
            scales = np.array([symbol.scale for symbol in model.equations.states])
            with np.errstate(all="ignore"):
                if not np.abs(expm(rates * scales / scales[:, None] * gaps[gaps > 0].min())).max() < _SETTLED:
                    return False
        self.notes.append(
            f"No two timestamps of {table.where} are closer than the model takes to settle, so each row is a "
            "steady run. If they are the samples of a dynamic run, give the option rows=dynamic."
        )
        return True

    def _checked(self, name: str, noise: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """The values, with a limit for each "Nil", and their standard deviations."""
        table, column = self._table, self._table.columns[name]
        values, is_nil = column.values.copy(), column.below & np.isnan(column.values)
        if noise:
            values[is_nil] = noise.detection_limit or 3 * noise.absolute
        elif is_nil.any():
            place = table.place(int(is_nil.argmax()), column.header)
            raise InputError(f"{place}: Nil needs a detection limit. Write it as <LIMIT.")
        table.refuse(name, table.impossible(name, NOISE_MARGIN * noise.absolute if noise else np.inf))
        if column.noise is not None:
            return values, column.noise
        return values, noise.of(values) if noise else np.ones(len(values))

    def _measurements(self, rows: np.ndarray, times: Sequence[float | None]) -> list[Measurement]:
        return [
            Measurement(name, float(values[row]), float(noises[row]), bool(self._table.columns[name].below[row]), time)
            for row, time in zip(rows.tolist(), times, strict=True)
            for name, (values, noises) in self._readings.items()
            if not np.isnan(values[row])
        ]

    def _steady(self, label: str, row: int) -> Experiment:
        table, given = self._table, {name: float(values[row]) for name, values in self._given.items()}
        for name in (name for name in given if name.endswith(ADDED) and abs(given[name]) > 0):
            raise InputError(f"{table.place(row, name)}: an addition needs a time. Add a column 'time'.")
        given = {name: value for name, value in given.items() if not name.endswith((INITIAL, ADDED))}
        conditions = {name: value for name, value in given.items() if not np.isnan(value)}
        if table.clock and self._model.equations.time is not None and np.isfinite(time := table.clock.times[row]):
            conditions[TIME] = float(time) + self._model.time_origin * counts_from_start(table)
        if any(name.endswith(INITIAL) for name in self._given) and table.clock is None:
            raise InputError(f"{self._table.where} gives initial states, but no times. Add a column 'time'.")
        return Experiment(
            label, conditions, [n for n in given if n not in conditions], self._measurements(np.array([row]), [None])
        )

    def _dynamic(self, label: str, rows: np.ndarray) -> Experiment:
        times = run_times(self._table, rows)
        table, model, ramps, sampled = self._table, self._model, [], {}
        conditions, blanks, steps = {}, [], {}
        for name, column in self._given.items():
            values = column[rows]
            changes = list(schedule_of(table, name, times, values).items())
            if name.endswith(ADDED):
                if changes:
                    addition(model.equations, {name.removesuffix(ADDED): 0.0})
                    steps[name] = changes
                continue
            if np.isnan(values).all():
                blanks.append(name)
                continue
            conditions[name] = first = float(values[np.isfinite(values)][0])
            if all(value == first for _, value in changes):
                continue
            if name.endswith(INITIAL):
                raise InputError(f"{table.where}: {name} has several values in one run. Keep one.")
            require_variable(model, name)
            is_ramp = table.columns[name].is_ramp
            steps[name] = changes[not is_ramp and changes[0][1] == first :]
            ramps += [name] * bool(is_ramp)
            if is_ramp is None and looks_like_a_ramp(times, values):
                sampled[name] = list(ramp_of(times, values).items())
        # A plant that starts steady stays so until its first row, unless its equations change.
        is_at_rest = self._start == "steady" and not any(name.endswith(INITIAL) for name in self._given)
        begins = float(times[0]) if is_at_rest and model.equations.time is None else model.time_origin
        model.equations.require_known_until(float(times[-1]))
        measurements = self._measurements(rows, times.tolist())
        return Experiment(label, conditions, blanks, measurements, self._start, begins, steps, ramps, sampled)
