"""Finds the stretches of a plant's log in which it was steady, and averages each into a run.

Time is cut into blocks. A stretch is a row of blocks over which the mean of each column stays within its band,
and within each of which the column scatters no more than its noise and that band explain.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import noise_of
from reactorkit.errors import InputError, unknown_name
from reactorkit.tables.columns import NOISE_MARGIN, Column, Columns
from reactorkit.tables.schedules import only_dynamic_run
from reactorkit.utils.labels import ADDED
from reactorkit.utils.units import as_duration
from reactorkit.utils.validation import count, positive

_BLOCKS, _FEWEST_BLOCKS = 6, 3  # in the shortest stretch
_MAD_TO_SD = 1.4826
Log = TypeVar("Log", bound=Columns)


def steady_runs(table: Log, duration: float | str, bands: Mapping[str, float], most: int | None) -> Log:
    rows = only_dynamic_run(table)
    assert table.clock is not None
    times, length = table.clock.times[rows], as_duration("The duration", duration, table.model.time_unit)
    for name, band in bands.items():
        if name not in table.columns:
            raise unknown_name("column", name, table.columns, "bands")
        positive(f"The band of {name}", band)
    gaps = np.diff(np.unique(times))
    needed = min(_BLOCKS, int(length / np.median(gaps) + 1e-6)) if gaps.size else 0
    if needed < _FEWEST_BLOCKS:
        raise InputError(f"A stretch of {duration} holds under {_FEWEST_BLOCKS} rows of {table.where}. Lengthen it.")
    ticks, block = np.unique(np.floor((times - times[0]) / (length / needed) + 1e-6), return_inverse=True)

    watched = {}
    for name in table.columns:
        if (found := _watch(table, name, rows, block, bands.get(name))) is not None:
            watched[name] = found
    if not watched:
        raise InputError(f"No column of {table.where} has values in half of its rows, so none can show it steady.")
    means, usable = (np.column_stack([found[n] for found in watched.values()]) for n in (0, 1))
    widths = np.array([found[2] for found in watched.values()])
    spans, failures = _stretches(means, usable, widths, ticks, needed)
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
    columns = {}
    for name, column in table.columns.items():
        parts = edges[:, 1:3] if name in watched else edges[:, [0, 3]]
        columns[name] = _averaged(column, _values(table, name, rows), column.below[rows], parts)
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
    firsts = rows[edges[:, 0]]
    places: dict[str, Any] = {"row_numbers": table.row_numbers[firsts], "files": table.files_of_rows()[firsts]}
    runs = replace(table, columns=columns, labels=labels, clock=None, rows="steady", spans=ends_in_time, **places)
    return replace(
        runs, notes=[*table.notes, note], log=table, dates=replace(table.clock, times=ends_in_time.mean(axis=1))
    )


def _values(table: Columns, name: str, rows: np.ndarray) -> np.ndarray:
    """A condition that is logged only now and then holds in between."""
    values = table.columns[name].values[rows]
    is_sparse = 2 * np.isfinite(values).sum() < len(values)
    if name.endswith(ADDED):
        raise InputError(
            f"{table.where} has additions under {name}, so it has no steady runs. Skip that column by a tag."
        )
    return pd.Series(values).ffill().to_numpy() if is_sparse and table.is_given(name) else values


def _watch(
    table: Columns, name: str, rows: np.ndarray, block: np.ndarray, band: float | None
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """A column's mean in each block, whether the block is usable, and the band; or None for a sparse column."""
    values = _values(table, name, rows)
    present = np.isfinite(values)
    if 2 * present.sum() < len(values) or present.sum() < 2:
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
    return replace(column, values=means, below=censored)
