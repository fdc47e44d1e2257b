"""`Calendar`: when the steady runs were made and how long the plant had run by then, for what changes slowly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.analysis.slow import rate_slots
from reactorkit.core.model.declaration import Model
from reactorkit.utils.labels import at_time
from reactorkit.utils.units import convert


@dataclass(frozen=True)
class Calendar:
    """Its lists are by run, in the order of time. Dates count from `origin`, in the model's unit."""

    labels: list[str]
    dates: list[float]
    ages: list[float]  # the time on stream until each date
    edges: list[float]  # and until each run's conditions begin to hold, and until the end
    conditions: dict[str, list[float]]  # as they were read. A blank has the value of the run before
    ends: float
    origin: str | None  # a timestamp, if the tables have those
    laws: dict[str, str] = field(default_factory=dict)  # for each slow name, that of its rate of change
    pieces: dict[str, int] = field(default_factory=dict)  # for each that has no law, and is linear in so many

    def rates(self, model: Model) -> dict[str, int]:
        """The slots, by label."""
        return {
            label: slot for name, rate in self.laws.items() for label, slot in rate_slots(model, name, rate).items()
        }

    def knots(self, name: str) -> dict[str, float]:
        """The dates at which a name without a law has an unknown value, by the name of that.

        The last has the name itself, and so is the value in the fitted model.
        """
        dates = np.linspace(self.dates[0], self.dates[-1], self.pieces[name] + 1).tolist()
        return {at_time(name, date, 6): date for date in dates[:-1]} | {name: dates[-1]}

    def interpolation(self, shared: Sequence[str]) -> dict[str, np.ndarray]:
        """For each name without a law, the weights of the shared parameters in each run and at the end."""
        weights = {name: np.zeros((len(self.dates) + 1, len(shared))) for name in self.pieces}
        for name, matrix in weights.items():
            knots = self.knots(name)
            for knot, unit in zip(knots, np.eye(len(knots)), strict=True):
                matrix[:, list(shared).index(knot)] = np.interp([*self.dates, self.ends], [*knots.values()], unit)
        return weights


def moments_from(origin: str | None, dates: Any, unit: str) -> pd.Index:
    """Timestamps, if there is an origin."""
    if origin is None:
        return pd.Index(dates, dtype=float)
    seconds = np.round(convert(np.asarray(dates, dtype=float), unit or "d", "s"))
    return pd.Timestamp(origin) + pd.to_timedelta(np.where(np.abs(seconds) < 6e9, seconds, np.nan), unit="s")


def calendar_of(
    periods: Mapping[str, tuple[float, float]],
    conditions: Mapping[str, Mapping[str, float]],
    down: np.ndarray,
    record: tuple[float, float, str | None],
) -> Calendar:
    """From the first and last date of each run and of each time that the plant was `down`, which has a row for each.

    `record` has the first date, the last and the origin. Between two runs, the conditions change halfway.
    """
    labels = sorted(periods, key=lambda label: sum(periods[label]))
    down = down[np.argsort(down[:, 0])]
    corners = np.maximum.accumulate(down.ravel())
    idle = np.cumsum(np.diff(corners, prepend=corners[:1]) * (np.arange(len(corners)) % 2))

    def age(dates: Any) -> np.ndarray:
        return dates - (np.interp(dates, corners, idle) if corners.size else 0.0)

    begins, ends = np.array([periods[label] for label in labels]).T
    first, last = age(np.array(record[:2]))
    edges = np.maximum.accumulate([first, *(age(ends[:-1]) + age(begins[1:])) / 2, last]) - first
    table = pd.DataFrame([conditions[label] for label in labels]).ffill().bfill()
    dates = (begins + ends) / 2
    return Calendar(
        labels, dates.tolist(), (age(dates) - first).tolist(), edges.tolist(), table.to_dict("list"), *record[1:]
    )
