"""Turns the rows of a plant table into steady experiments."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from reactorkit.core.model.declaration import Model, Noise, as_noise
from reactorkit.core.nlp.problem import check_size
from reactorkit.errors import InputError
from reactorkit.io.model_columns import check_cell, conditions_in, named_columns, row_labels
from reactorkit.io.table import Column, Source, Table

_MARGIN = 5  # standard deviations by which a measurement may lie outside its physical range


@dataclass(frozen=True)
class Measurement:
    name: str
    value: float  # the detection limit, if `below`
    noise: float
    below: bool


@dataclass(frozen=True)
class Experiment:
    label: str
    conditions: dict[str, float] = field(default_factory=dict)
    unknown: list[str] = field(default_factory=list)  # conditions that were left blank
    measurements: list[Measurement] = field(default_factory=list)


@dataclass(frozen=True)
class Campaign:
    experiments: list[Experiment]
    weighted: bool  # whether the noise is known
    notes: list[str]


def read_campaign(model: Model, source: Source, noise: Mapping[str, float | Noise]) -> Campaign:
    table = Table(source)
    experiments = [Experiment(label) for label in row_labels(table)]
    unknowns = len(model.equations.states) + len(model.equations.algebraics) + len(table.columns)
    check_size(len(experiments) * unknowns, f"A fit of {len(experiments):,} runs", "Use fewer, or a coarser grid.")
    columns = named_columns(table, model)
    for name in noise:
        model.equations.quantity(name)
    levels = {name: _noise_of(name, model, noise) for name in columns if name not in model.values}
    if lacking := any(levels.values()) and [name for name, level in levels.items() if level is None]:
        raise InputError(f"The noise of {lacking[0]} is not known. Give it with noise=, or remove the column.")

    for name, column in columns.items():
        if name in levels:
            _add_measurements(experiments, table, column, model, name, levels[name])
            continue
        for experiment, value in zip(experiments, conditions_in(table, column, model, name).tolist(), strict=True):
            if np.isnan(value):
                experiment.unknown.append(name)
            else:
                experiment.conditions[name] = value

    used = [experiment for experiment in experiments if experiment.measurements]
    if not used:
        raise InputError(f"{table.where} has no measurement. Add a column such as {', '.join(model.outputs[:3])}.")
    measurements = [measurement for experiment in used for measurement in experiment.measurements]
    counts = {
        "Rows skipped for having no measurement": len(experiments) - len(used),
        "Blank measurements skipped": len(used) * len(levels) - len(measurements),
        "Blank conditions estimated": sum(len(experiment.unknown) for experiment in used),
        "Measurements below the detection limit": sum(measurement.below for measurement in measurements),
    }
    note = " ".join(f"{what}: {number}." for what, number in counts.items() if number)
    return Campaign(used, any(levels.values()), [note] if note else [])


def _noise_of(name: str, model: Model, given: Mapping[str, float | Noise]) -> Noise | None:
    """A point of a profile has the profile's noise, unless it has its own."""
    found = (levels[key] for levels in (given, model.noise) for key in (name, name.partition("@")[0]) if key in levels)
    level = next(found, None)
    return None if level is None else as_noise(level)


def _add_measurements(
    experiments: list[Experiment], table: Table, column: Column, model: Model, name: str, noise: Noise | None
) -> None:
    readings = table.readings(column, model.unit(name))
    for index, (value, below) in enumerate(zip(readings.values.tolist(), readings.below.tolist(), strict=True)):
        if below and np.isnan(value):
            if noise is None:
                raise InputError(f"{table.place(index, column)}: Nil needs a detection limit. Write it as <LIMIT.")
            value = noise.detection_limit or 3 * noise.absolute
        if not np.isnan(value):
            deviation = noise.of(value) if noise else 1.0
            margin = _MARGIN * noise.absolute if noise else np.inf
            check_cell(table, index, column, model, name, value, margin)
            experiments[index].measurements.append(Measurement(name, value, deviation, below))
