"""Turns plant tables into experiments: steady runs, and dynamic ones."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.linalg import expm

from reactorkit.core.analysis.initial import default_start
from reactorkit.core.analysis.linearization import MAX_UNKNOWNS
from reactorkit.core.analysis.steady import find_steady_state
from reactorkit.core.model.declaration import Model, Noise, noise_of
from reactorkit.core.model.jump import addition
from reactorkit.core.nlp.problem import check_size
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.schedule import Schedule, require_variable
from reactorkit.core.symbolic.moments import TIME
from reactorkit.errors import InputError, SolveError, listed, unknown_name
from reactorkit.tables.columns import NOISE_MARGIN, Column
from reactorkit.tables.moved_cells import moved_cells, unused_initial_states
from reactorkit.tables.reader import Source, as_table
from reactorkit.tables.related import join_related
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
from reactorkit.utils.ramp import Ramp

Data = Source | Sequence[Source] | Mapping[str, Source]
Start = Literal["steady", "declared"]
_SETTLED = 1e-3  # what may be left of an upset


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
    blanks: list[str]  # conditions to estimate
    measurements: list[Measurement]
    start: Start | None = None  # None for a steady run
    begins: float = 0.0
    steps: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # later conditions, and additions
    ramps: list[str] = field(default_factory=list)  # the names among `steps` that are linear between their points
    sampled: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # held ones, if they were ramps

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


def read_experiments(
    model: Model, data: Data, noise: Mapping[str, float | Noise], start: Start | None, estimated: Collection[str]
) -> tuple[list[Experiment], bool, list[str]]:
    """The experiments, whether their noise is known, and notes on how the tables were read."""
    if start not in (None, "steady", "declared"):
        raise unknown_name("initial state", start, ("steady", "declared"))
    for name in noise:
        model.equations.quantity(name)
    is_list = isinstance(data, list | tuple)
    tables: dict[str | int, PlantTable]
    if isinstance(data, list | tuple):
        tables = dict(enumerate(join_related([as_table(model, source) for source in data]), 1))
    else:
        sources = data if isinstance(data, Mapping) else {"": data}
        tables = {key: as_table(model, source) for key, source in sources.items()}
    if not tables:
        raise InputError("There is no table to fit. Give a file or a DataFrame, or a list of them.")
    measured = [n for t in tables.values() for n, c in t.columns.items() if not t.is_given(n) and _filled(c).any()]
    levels = {name: noise_of(name, model, noise) for name in measured}
    if lacking := any(levels.values()) and [name for name, level in levels.items() if level is None]:
        raise InputError(f"The noise of {lacking[0]} is not known. Give it with noise=, or remove the column.")

    experiments: dict[str, Experiment] = {}
    notes = []
    for key, table in tables.items():
        source = (
            key if isinstance(key, str) else f"table {key}" if table.where == "the table" else Path(table.where).name
        )
        reader = _TableReader(model, table, levels, start or default_start(model))
        with table.noted_in_errors():
            found = reader.experiments()
        for experiment in found:
            is_own = table.labels is not None and experiment.label and (len(tables) == 1 or is_list)
            label = experiment.label if is_own else ", ".join(filter(None, [source, experiment.label])) or "run 1"
            while label in experiments:
                label = f"{label} ({source})"
            experiments[label] = replace(experiment, label=label)
        notes += [*table.nominal_note(estimated), *reader.notes]
    return list(experiments.values()), any(levels.values()), list(dict.fromkeys(notes))


def _late_starts(experiments: Sequence[Experiment], origin: float) -> list[str]:
    """Times such as years, or the hours of a plant's life, do not count from the start of a run."""
    for experiment in (e for e in experiments if e.start and e.begins == origin):
        times = [measurement.time or 0.0 for measurement in experiment.measurements]
        if 0 < 3 * np.ptp(times) < min(times) - origin:
            warnings.warn(
                note := f"The first measurement is at t = {min(times):g}, long after the start at t = {origin:g}. If "
                "the run began later, subtract that time from the column, or let the block's time set begin there.",
                stacklevel=6,
            )
            return [note]
    return []


def _filled(column: Column) -> np.ndarray:
    return np.isfinite(column.values) | column.below


class _TableReader:
    def __init__(self, model: Model, table: PlantTable, levels: Mapping[str, Noise | None], start: Start) -> None:
        self._model, self._table, self._start = model, table, start
        self._levels = {name: levels[name] for name in table.columns if name in levels}
        self.notes = list(table.notes)

    def experiments(self) -> list[Experiment]:
        table, equations = self._table, self._model.equations
        dynamic, steady = ({}, np.arange(len(table))) if table.clock is None else rows_by_run(table)
        if dynamic and self._are_settled(dynamic):
            dynamic, steady = {}, np.arange(len(table))
        size = len(equations.states) + len(equations.algebraics) + len(table.columns)
        check_size(len(steady) * size, f"A fit of {len(steady):,} runs", "Use fewer, or a coarser grid.")
        check_size(
            sum(map(len, dynamic.values())) * len(self._levels) // 10,  # blank cells may be nine in ten
            f"A fit of {len(table):,} samples",
            "Take a part of the table, or its steady stretches.",
        )
        self._given = given_columns(table)
        self._readings = {name: self._checked(name, level) for name, level in self._levels.items()}
        found = [self._steady(label, row) for label, row in zip(table.row_labels(steady), steady.tolist(), strict=True)]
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
        return used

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
