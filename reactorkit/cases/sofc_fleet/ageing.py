"""An ageing curve: that of the model, or the user's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError
from reactorkit.tables.table import PlantTable
from reactorkit.utils.times import steps_within

DAYS = 365  # in a year, as the published numbers of modules imply
_DAYS_OF_A_UNIT_YEAR = 365.25  # as the reader converts
_POINTS, _MAX_LIFE = 2000, 100  # the latter in years


@dataclass(frozen=True)
class Curve:
    """Straight between its points, and zero after the last."""

    days: np.ndarray
    density: np.ndarray  # MW/m2

    @classmethod
    def of(cls, cells: Model) -> "Curve":
        values = cells.values
        if not values["old"] < values["mean"] < values["new"]:
            raise InputError("The mean power density must lie between old and new. Check the three, in W/m2.")
        trajectory = simulate(cells, duration=values["life"], points=_POINTS)
        return cls(trajectory.times * DAYS, trajectory["power_density"].to_numpy() / 1e6)

    @classmethod
    def read(cls, table: PlantTable, area: Any = None) -> "Curve":
        """The last age is the life. `power` is that of `area`, of a column of that name, or of the model's."""
        columns = table.columns
        name = next((name for name in ("power_density", "power") if name in columns), None)
        if name is None or ("age" not in columns and table.clock is None):
            with table.noted_in_errors():
                raise InputError(
                    f"{table.where} needs the columns 'age [day]' and 'power_density [W/m2]', or 'power [MW]'."
                )
        ages = table.given_values("age") if "age" in columns or table.clock is None else table.clock.times
        area = table.given_values("area") if "area" in columns else area or table.model.values["area"]
        if name == "power":
            for row in np.flatnonzero(np.isfinite(columns[name].values) & np.isnan(area))[:1]:
                raise InputError(f"{table.place(row)} has a power but no area. Fill that in.")
        density = table.given_values(name) / (1e6 if name == "power_density" else area)
        rows = np.flatnonzero(np.isfinite(ages) & np.isfinite(density))
        rows = rows[np.argsort(ages[rows], kind="stable")]
        for row in rows[1:][np.diff(ages[rows]) == 0][:1]:
            raise InputError(f"{table.place(row)}: this age stands twice. Keep one row for each.")
        if len(rows) and ages[rows[-1]] > _MAX_LIFE:
            raise InputError(
                f"{table.where} ends at an age of {ages[rows[-1]]:,.0f} years. Give its unit, as in 'age [h]'."
            )
        if len(rows) < 2 or ages[rows[0]] != 0 or ages[rows[-1]] < np.nanmax(ages) or not density[rows].any():
            raise InputError(
                f"{table.where} needs the power at age 0, and at least at the end of life. Add those rows."
            )
        return cls((ages[rows] * _DAYS_OF_A_UNIT_YEAR).round(6), density[rows])

    @property
    def life(self) -> float:
        return float(self.days[-1])

    def at(self, days: np.ndarray) -> np.ndarray:
        return np.interp(days, self.days, self.density, left=0.0, right=0.0)

    def energy(self, days: np.ndarray) -> np.ndarray:
        """The MW days that a square metre has given by these ages."""
        days = np.clip(days, 0, self.life)
        before = np.searchsorted(self.days, days, side="right") - 1
        whole = cumulative_trapezoid(self.density, self.days, initial=0)
        return whole[before] + (days - self.days[before]) * (self.density[before] + self.at(days)) / 2

    @property
    def mean(self) -> float:
        return float(self.energy(np.array(self.life))) / self.life

    def whole_periods(self, days: float) -> int:
        return steps_within(self.life, days)

    def by_period(self, days: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the lowest density in each whole period of a life."""
        edges = np.minimum(days * np.arange(self.whole_periods(days) + 1), self.life)
        lowest = np.minimum(self.at(edges[:-1]), self.at(edges[1:]))
        inside = self.days < edges[-1]
        np.minimum.at(lowest, np.searchsorted(edges, self.days[inside], side="right") - 1, self.density[inside])
        return np.diff(self.energy(edges)) / days, lowest
