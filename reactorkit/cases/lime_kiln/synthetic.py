"""Synthetic records with planted rings, and how well flags find those. Every number here is assumed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from reactorkit.cases.lime_kiln.detection import KINDS, Detection
from reactorkit.cases.lime_kiln.logs import Log

POSITIONS = 24
DRIVER, DRIVER_LAG = "soda", 3  # days from an excursion of the mud's soda to the ring that it may start
_PROCESS = {
    "fuel": (60, 2.5, 30),
    "mud_feed": (25, 1.5, 50),
    "speed": (1.2, 0.03, 80),
    "moisture": (22, 1.5, 60),
    "soda": (0.8, 0.05, 24),
}  # mean, spread, memory in hours
_LAG = 0.85  # what is left of an upset of the shell after an hour


@dataclass(frozen=True)
class Event:
    kind: str
    begins: pd.Timestamp
    ends: pd.Timestamp
    centre: int  # the number of its column, from 0; it reaches the two neighbours too
    rate: float  # K/h at the centre


def _wandering(random: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """With a standard deviation of 1."""
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(shape), axis=0)


def _spans(random: np.random.Generator, hours: int, gap_days: float, lengths: tuple[int, int]) -> list[slice]:
    starts = np.sort(random.integers(0, hours, random.poisson(hours / 24 / gap_days)))
    return [slice(start, min(start + int(random.integers(*lengths)), hours)) for start in starts.tolist()]


def synthetic_record(years: float, seed: int) -> tuple[Log, list[Event]]:
    random, hours = np.random.default_rng(seed), round(years * 365 * 24)
    times, place = pd.date_range("2015-01-01", periods=hours, freq="h", name="time"), np.arange(POSITIONS)
    swings = {name: _wandering(random, (hours,), memory) for name, (_, _, memory) in _PROCESS.items()}
    heat = 6 * np.outer(swings["fuel"], 1.2 - place / POSITIONS) - 3 * np.outer(
        swings["mud_feed"], 0.4 + place / POSITIONS
    )
    shell = 150 + 170 * np.exp(-(((place - 5) / 9) ** 2)) + lfilter([1 - _LAG], [1, -_LAG], heat, axis=0)
    shell += 2 * _wandering(random, (hours, POSITIONS), 12) + 3 * _wandering(
        random, (hours, 1), 200
    )  # coating, weather

    events = []
    for excursion in _spans(random, hours, 18, (12, 36)):
        swings[DRIVER][excursion] += 4
        if random.random() < 0.25:
            continue
        centre, begins = int(random.integers(3, POSITIONS - 3)), excursion.start + 24 * DRIVER_LAG
        depth, reach = random.uniform(20, 60), np.exp(-(((place - centre) / 1.2) ** 2))
        for kind, sign, length in (
            ("growth", -1, int(random.integers(12, 60))),
            ("decay", 1, int(random.integers(10, 36))),
        ):
            shell += sign * depth * np.outer(np.clip((np.arange(hours) - begins) / length, 0, 1), reach)
            if begins + length < hours:
                events.append(Event(kind, times[begins], times[begins + length], centre, depth / length))
            begins += length + int(random.integers(3 * 24, 20 * 24))

    frame = pd.DataFrame({name: mean + spread * swings[name] for name, (mean, spread, _) in _PROCESS.items()}, times)
    running = np.ones(hours)
    for shutdown in _spans(random, hours, 120, (24, 240)):
        running[shutdown] = 0
    frame[["fuel", "mud_feed", "speed"]] *= running[:, None]
    shell = 25 + (shell - 25) * (1 + lfilter([0.25], [1, -0.75], running - 1))[:, None]
    shell += 0.5 * random.standard_normal(shell.shape)
    for steam in _spans(random, hours, 4, (1, 7)):
        first = int(random.integers(POSITIONS))
        shell[steam, first : first + int(random.integers(1, 5))] -= random.uniform(15, 90)
    for stuck in _spans(random, hours, 200, (24, 200)):
        position = random.integers(POSITIONS)
        shell[stuck, position] = shell[stuck.start, position]
    names = [f"shell_{n + 1}" for n in place]
    frame = pd.concat([pd.DataFrame(shell.round(1), times, names), frame.round(4)], axis=1)
    return Log(f"the synthetic record of seed {seed}", frame, dict.fromkeys(names, "degC"), []), events


def tally(detection: Detection, events: list[Event]) -> pd.DataFrame:
    """A flag is right on a day of an event of its kind or the day after, within two positions of its centre.

    An event is found if it has such a flag. It counts as watched if all its days have forecasts.
    """
    rows = {}
    for kind in KINDS:
        flagged, watched, found = detection.flagged(kind), 0, 0
        right = np.zeros(flagged.shape, dtype=bool)
        planted = [event for event in events if event.kind == kind]
        for event in planted:
            days = pd.date_range(event.begins.normalize(), event.ends.normalize() + pd.Timedelta(days=1))
            near = np.outer(flagged.index.isin(days), np.abs(np.arange(POSITIONS) - event.centre) <= 2)
            right |= near
            is_watched = bool(days[:-1].isin(flagged.index).all())
            watched, found = watched + is_watched, found + (is_watched and bool(flagged.to_numpy()[near].any()))
        flags = flagged.to_numpy()
        rows[kind] = {
            "flags": flags.sum(),
            "right": flags[right].sum(),
            "planted": len(planted),
            "watched": watched,
            "found": found,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("kind")


def scores(counts: pd.DataFrame) -> pd.DataFrame:
    return counts.assign(precision=counts.right / counts["flags"], recall=counts.found / counts.watched)
