"""Finds the stretches of a plant's log in which it was steady, and averages each into a run.

Time is cut into blocks. A stretch is a row of blocks over which the mean of each column stays within its band,
and within each of which the column scatters no more than its noise and that band explain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from reactorkit.core.model.declaration import noise_of
from reactorkit.errors import InputError, listed, unknown_name
from reactorkit.tables.columns import NOISE_MARGIN, Column, Columns
from reactorkit.tables.log_columns import Log
from reactorkit.tables.schedules import only_dynamic_run
from reactorkit.utils.units import as_duration
from reactorkit.utils.validation import count, positive

_BLOCKS, _FEWEST_BLOCKS = 6, 3  # in the shortest stretch
_MAD_TO_SD = 1.4826
Table = TypeVar("Table", bound=Columns)


def steady_runs(
    table: Table,
    duration: float | str,
    bands: Mapping[str, float],
    most: int | None,
    held: Sequence[str] | None,
    down: Mapping[str, float],
) -> Table:
    only_dynamic_run(table)
    assert table.clock is not None
    log = Log(table, length := as_duration("The duration", duration, table.model.time_unit), held)
    rows, times, is_down = log.rows, log.times, log.down(down)
    for name, band in bands.items():
        if name not in table.columns:
            raise unknown_name("column", name, table.columns, "bands")
        positive(f"The band of {name}", band)
    gaps = np.diff(np.unique(times))
    needed = min(_BLOCKS, int(length / np.median(gaps) + 1e-6)) if gaps.size else 0
    if needed < _FEWEST_BLOCKS:
        raise InputError(f"A stretch of {duration} holds under {_FEWEST_BLOCKS} rows of {table.where}. Lengthen it.")
    ticks, block = np.unique(np.floor((times - times[0]) / (length / needed) + 1e-6), return_inverse=True)

    found = {name: _watch(log, name, block, bands.get(name), is_down) for name in log.watched}
    watched = {name: each for name, each in found.items() if each is not None}
    if not watched:
        raise InputError(f"No column of {table.where} has values in half of its rows, so none can show it steady.")
    means, usable = (np.column_stack([each[n] for each in watched.values()]) for n in (0, 1))
    widths = np.array([each[2] for each in watched.values()])
    spans, failures = _stretches(means, usable & (np.bincount(block, is_down) == 0)[:, None], widths, ticks, needed)
    worst = list(watched)[int(failures.argmax())]
    if not spans:
        impossible = table.impossible(worst)
        table.refuse(worst, impossible & (2 * impossible.sum() > len(rows)))
        raise InputError(
            f"{table.where} has no steady stretch of {duration}. {worst} is most often outside its band of "
            f"{watched[worst][2]:.3g}. Shorten the duration, or widen the band."
        )
    found_count = len(spans)
    if most is not None:
        spans = sorted(sorted(spans, key=lambda span: span[0] - span[1])[: count("most", most)])

    # The first and the last block may hold the end of one change and the start of the next.
    edges = np.searchsorted(block, [[first, first + 1, end - 1, end] for first, end in spans])
    columns, sampled = {}, []
    for name, column in table.columns.items():
        parts = edges[:, 1:3] if name in watched else edges[:, [0, 3]]
        columns[name] = _averaged(column, log.values(name), log.below(name), parts)
        if name not in watched:
            columns[name], note = _with_samples(log, name, columns[name], parts)
            sampled += [note] * bool(note)
    ends_in_time = times[edges[:, [0, 3]] - [0, 1]]
    starts, ends = (table.moments(moments.round(9)).astype(str) for moments in ends_in_time.T)
    labels = np.array([f"{start} to {end}" for start, end in zip(starts, ends, strict=True)], dtype=object)
    kept = int((edges[:, 3] - edges[:, 0]).sum())
    note = (
        f"Steady stretches of {duration} or more: {found_count:,}"
        + (f", of which the longest {len(spans):,} are kept" if len(spans) < found_count else "")
        + f". They hold {kept:,} rows, and the other {len(rows) - kept:,} are skipped. Bands: "
        + ", ".join(f"{name} {width:.3g}" for name, width in zip(watched, widths, strict=True))
        + "."
    )
    if 2 * kept < len(rows) and failures.any():
        note += f" {worst} is most often outside its band."
    idle, on_change = log.periods(is_down), sorted(name for name in log.held if not table.is_given(name))
    if idle.size:
        total = f"{np.ptp(idle, axis=1).sum():.4g} {table.model.time_unit}".rstrip()
        note += f" Shutdowns: {len(idle):,}, of {total} in all."
    note += f" Taken as logged on change, and held (or give held): {listed(on_change, 12)}." * bool(on_change)
    notes = [*table.notes, note, *[f"Samples: {'; '.join(sampled)}."] * bool(sampled)]
    firsts = rows[edges[:, 0]]
    places: dict[str, Any] = {"row_numbers": table.row_numbers[firsts], "files": table.files_of_rows()[firsts]}
    runs = replace(table, columns=columns, labels=labels, clock=None, rows="steady", spans=ends_in_time, **places)
    return replace(runs, notes=notes, log=table, dates=replace(table.clock, times=ends_in_time.mean(axis=1)), down=idle)


def _with_samples(log: Log, name: str, means: Column, parts: np.ndarray) -> tuple[Column, str]:
    """Counts the samples that are in no stretch. One without an analysis of a condition takes the last before it."""
    values = log.values(name)
    rows = np.flatnonzero(np.isfinite(values) | log.below(name))
    lost = len(rows) - int(np.diff(np.searchsorted(rows, parts)).sum())
    counts = [f"{lost:,} of {len(rows):,} are in no stretch, and are left out"] * bool(lost)
    if (
        name in log.analyses
        and (is_blank := np.isnan(means.values)).any()
        and np.isfinite(samples := values[rows]).all()
    ):
        last = samples[(np.searchsorted(rows, parts[:, 0]) - 1).clip(min=0)]
        change = float(np.sqrt(np.mean(np.diff(samples) ** 2))) if samples[1:].size else 0.0
        means = replace(means, values=np.where(is_blank, last, means.values), carried=change * is_blank)
        counts.append(f"{is_blank.sum():,} stretches have none, and take the last before, give or take {change:.2g}")
    return means, f"of {name}, {' and '.join(counts)}" * bool(counts)


def _watch(
    log: Log, name: str, block: np.ndarray, band: float | None, is_down: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """A column's mean in each block, whether the block is usable, and the band."""
    table, rows, values = log.table, log.rows, log.values(name)
    present = np.isfinite(values) & (~is_down | (2 * is_down.sum() > len(rows)))
    if present.sum() < 2:
        return None
    sample = values[present][:: max(1, len(values) // 100_000)]
    centre, size = float(np.median(sample)), int(block[-1]) + 1
    level = None if table.is_given(name) else noise_of(name, table.model, {})
    impossible = table.impossible(
        name, 0.0 if table.is_given(name) else NOISE_MARGIN * level.absolute if level else np.inf
    )[rows]
    counts, sums, squares = (np.bincount(block[present], (values[present] - centre) ** n, size) for n in range(3))
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sums / counts
        scatter = np.sqrt(np.maximum(squares / counts - means**2, 0))
    jumps = np.abs(np.diff(values[present]))
    # Values that are rounded coarsely mostly repeat, and their noise shows only in the scatter of a block.
    noise = max(_MAD_TO_SD * float(np.median(jumps)) / np.sqrt(2), float(np.nanpercentile(scatter, 25)))
    if band is None:
        spread = float(np.ptp(np.percentile(sample, [5, 95])))
        band = max(float(level.of(centre)) if level else 0.02 * spread, 1e-6 * abs(centre))
        # Noise that drifts does not average out. It shows in the bends of the means, which a ramp does not have.
        bends = np.abs(np.diff(means[counts > 0], 2))
        drift = min(_MAD_TO_SD * float(np.median(bends)) / np.sqrt(6), noise) if bends.size else 0.0
        band = max(band, 7 * drift, 7 * noise / np.sqrt(np.median(counts[counts > 0])))
    usable = ~(scatter > 2 * noise + band) & (np.bincount(block, impossible, size) == 0)
    return means, usable & ((counts > 0) | (not table.is_given(name))), band


def _stretches(
    means: np.ndarray, usable: np.ndarray, bands: np.ndarray, ticks: np.ndarray, needed: int
) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The first block and the end of each stretch, and how many windows each column has spoilt."""
    if len(means) < needed:
        return [], np.zeros(len(bands))
    shifts = [slice(n, len(means) - needed + 1 + n) for n in range(needed)]
    highest, lowest, fine = means[shifts[0]], means[shifts[0]], usable[shifts[0]]
    for shift in shifts[1:]:
        highest, lowest, fine = np.fmax(highest, means[shift]), np.fmin(lowest, means[shift]), fine & usable[shift]
    fine = fine & ~(highest - lowest > bands)
    starts = np.flatnonzero(fine.all(axis=1) & (ticks[shifts[-1]] - ticks[shifts[0]] == needed - 1))

    spans: list[tuple[int, int]] = []
    end = 0
    while (position := int(np.searchsorted(starts, end))) < len(starts):
        first, reach = int(starts[position]), 2 * needed
        while True:
            part = slice(first, first + reach)
            wander = np.fmax.accumulate(means[part]) - np.fmin.accumulate(means[part])
            good = (usable[part] & ~(wander > bands)).all(axis=1) & (
                ticks[part] - ticks[first] == np.arange(len(wander))
            )
            if not good.all() or len(good) < reach:
                break
            reach *= 4
        end = first + int(np.append(good, False).argmin())
        spans.append((first, end))
    return spans, (~fine).sum(axis=0)


def _averaged(column: Column, values: np.ndarray, below: np.ndarray, parts: np.ndarray) -> Column:
    """A stretch counts as below the detection limit if most of its values are."""
    means, censored = np.full(len(parts), np.nan), np.zeros(len(parts), dtype=bool)
    for n, (first, end) in enumerate(parts.tolist()):
        present = np.isfinite(values[first:end])
        exact = present & ~below[first:end]
        censored[n] = below[first:end].sum() > exact.sum()
        if (chosen := values[first:end][present & ~exact if censored[n] else exact]).size:
            means[n] = chosen[0] + (chosen - chosen[0]).mean()  # exact for a constant
    return replace(column, values=means, below=censored, row_numbers=None)
