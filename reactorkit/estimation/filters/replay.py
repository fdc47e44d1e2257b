"""Steps an estimator through a plant table."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from reactorkit.core.analysis.initial import uses_conditions
from reactorkit.errors import InputError, SolveWarning
from reactorkit.estimation.filters.estimates import Replay
from reactorkit.estimation.filters.history import FilterStep
from reactorkit.estimation.uncertainty import autocorrelation
from reactorkit.tables.reader import Source, as_table
from reactorkit.tables.schedules import only_dynamic_run, run_times

if TYPE_CHECKING:
    from reactorkit.estimation.filters.ekf import EKF

MAX_ROWS = 200_000
_HARMLESS = 0.2  # a correlation; in a long log, even a smaller one is significant


def replay(estimator: "EKF", data: Source) -> Replay:
    """As in a fit, a condition holds from its row on, and a reading belongs to the conditions of its row."""
    model = estimator.model
    table = as_table(model, data)
    with table.noted_in_errors():
        rows = only_dynamic_run(table)
    if len(rows) > MAX_ROWS:
        raise InputError(f"A replay takes up to {MAX_ROWS:,} rows, not {len(rows):,}. Take a part of the table.")
    assert table.clock is not None
    read = [n for n in estimator.measured if n in table.columns and (n in estimator.estimate or n not in model.values)]
    if not read:
        raise InputError(f"{table.where} has no column for any of {', '.join(estimator.measured)}. Check measured=.")
    given = [name for name in table.columns if name in model.values and name not in estimator.estimate]
    known = np.tile(model.known_vector(), (len(rows), 1))
    for name in given:
        values = pd.Series(table.given_values(name)[rows]).ffill().bfill().fillna(model.values[name])
        known[:, model.known_index(name)] = values
    readings = {name: np.where(table.columns[name].below, np.nan, table.columns[name].values)[rows] for name in read}

    estimator.reset()
    times, names = run_times(table, rows), estimator.shown_names
    if uses_conditions(model, estimator.initial) and times[0] > 0:  # they hold at time 0, as in a fit
        estimator._advance(FilterStep(0.0, known[0], known[0]), {}, [])
    found, troubles, surprises, innovations = [], [], {}, {}
    for n, time in enumerate(times.tolist()):
        moment = FilterStep(time, known[max(n - 1, 0)], known[n])
        estimate = estimator._advance(moment, {name: values[n] for name, values in readings.items()}, [])
        found.append(estimate.with_std(names))
        troubles += [f"{table.place(rows[n])}: {estimate.message}"] if estimate.message else []
        last = estimator._history[-1]
        surprises[time], innovations[time] = (last.surprise, len(last.readings)), last.innovations

    total, number = np.sum(list(surprises.values()), axis=0)
    ratio = np.sqrt(total / max(number, 1))
    advice = (
        " Raise the noise or the process noise." if ratio > 1.3 else " Either may be too high." if ratio < 0.7 else ""
    )
    notes = [f"The readings differ from their predictions {ratio:.2f} times as much as the two noises explain.{advice}"]
    notes += [*_patterns(pd.DataFrame(innovations.values())), *table.nominal_note(estimator.estimate)]
    if troubles:
        notes.append(f"Rows with trouble: {len(troubles)}. The first is {troubles[0]}")
        warnings.warn(notes[-1], SolveWarning, stacklevel=3)
    left_out = {
        "Readings below a detection limit, skipped": sum(int(table.columns[name].below.sum()) for name in read),
        "Columns that the estimator does not read": ", ".join(n for n in table.columns if n not in (*read, *given)),
        "Measured names without a column": ", ".join(name for name in estimator.measured if name not in table.columns),
    }
    notes += [f"{what}: {entry}." for what, entry in left_out.items() if entry]
    index = table.moments(table.clock.times[rows]).rename("time")
    result = Replay(pd.DataFrame(found, index), pd.DataFrame(readings, index), estimate, [*notes, *table.notes])
    return result.made_with(estimator=estimator.settings, data=table.where)


def _patterns(innovations: pd.DataFrame) -> list[str]:
    """With the right model and noises, the miss of one reading says nothing of the next."""
    series = {name: column.dropna().to_numpy() for name, column in innovations.items()}
    found = {name: autocorrelation(misses[1:], misses[:-1]) for name, misses in series.items()}
    if not (alike := [f"{name} {value:.2f}" for name, value in found.items() if value and value > _HARMLESS]):
        return []
    return [
        f"Successive misses are alike (correlation of {', '.join(alike)}): the model misses something, or the noise "
        "drifts. The standard deviations are then too small. Take every n-th reading, or raise the process noise."
    ]
