"""The mean field against single cells, and the fit of the J division time."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from reactorkit.cases.settings import CommaSeparated, StudySettings
from reactorkit.cases.t_cell.single_cells import ensemble, one_mouse
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.model.declaration import Noise
from reactorkit.errors import InputError
from reactorkit.estimation.fitting.fitter import fit
from reactorkit.estimation.fitting.problem.reading import Data
from reactorkit.estimation.fitting.result import Fit
from reactorkit.estimation.unknowns import Unknown
from reactorkit.models.t_cells import TCells
from reactorkit.tables.table import PlantTable

_MANY = 10  # cells
_GUESS = 9.0  # h, between the strains
_COUNTED_DAYS, _MICE_A_DAY, _COUNTING_ERROR = (4, 5, 6, 7, 8), 3, 0.1  # all assumed


class TCellSettings(StudySettings):
    strains: Annotated[list[Literal["wild-type", "knockout"]], CommaSeparated] = ["wild-type", "knockout"]
    mice: int = Field(default=100, ge=2, le=5000)
    days: float = Field(default=8.0, ge=1, le=30)
    noise: float = Field(default=0.2, gt=0)  # of a count, as a share: that of counting, and that between mice [assumed]
    seed: int = Field(default=0, ge=0)


@dataclass(frozen=True)
class Response:
    mean_field: pd.DataFrame  # by hour
    mice: pd.DataFrame  # by mouse and hour

    @classmethod
    def of(cls, model: TCells, settings: TCellSettings) -> "Response":
        hours = round(24 * settings.days)
        mean_field = (
            simulate(model, duration=hours, points=hours).to_frame(model.outputs).set_axis(np.arange(hours + 1.0))
        )
        return cls(mean_field, ensemble(model, mean_field.index.to_numpy(), settings.mice, settings.seed))

    def agreement(self) -> pd.DataFrame:
        """For each kind of cell, in the hour in which the mean field has the most; for naive cells, half."""
        rows = {}
        for name, trajectory in self.mean_field.items():
            hour = (trajectory - trajectory.iloc[0] / 2).abs().idxmin() if name == "naive" else trajectory.idxmax()
            counts = self.mice[name].xs(hour, level="time")
            rows[name] = hour, trajectory[hour], counts.mean(), counts.sem()
        columns = ["hour", "mean_field", "single_cells", "std_error"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("cells")


def doubling_time(J: pd.Series) -> float:
    """Over the last day."""
    return 24 / math.log2(J.iloc[-1] / J.iloc[-25]) if J.iloc[-1] > J.iloc[-25] > 0 else math.nan


def synthetic_counts(model: TCells, seed: int) -> pd.DataFrame:
    """Each count of J is from another simulated mouse, as a spleen is counted only once."""
    random, hours = np.random.default_rng([seed, 0, 1]), 24.0 * np.repeat(_COUNTED_DAYS, _MICE_A_DAY)
    counts = [one_mouse(model, np.array([hour]), random).J.iloc[0] for hour in hours]
    return pd.DataFrame({"time": hours, "J": np.round(counts * random.normal(1, _COUNTING_ERROR, len(hours)))})


def check_counts(model: TCells, table: PlantTable) -> None:
    """The noise is a share of each count, so one zero among many cells would outweigh all the others."""
    if table.clock is None:
        with table.noted_in_errors():
            raise InputError(f"{table.where} needs the time since vaccination. Name that column 'time [day]'.")
    times, trajectory = table.clock.times, None
    for name in (name for name in model.outputs if name in table.columns):
        column = table.columns[name]
        for row in np.flatnonzero((column.values == 0) & ~column.below & (times > 0)).tolist():
            trajectory = trajectory or simulate(model.with_values(J_division=_GUESS), duration=np.nanmax(times))
            if (expected := np.interp(times[row], trajectory.times, trajectory[name])) > _MANY:
                raise InputError(
                    f"{table.place(row, column.header)} is 0, where the model has about {expected:,.0f} cells. "
                    "Leave it blank, or write a limit of detection if it is above that."
                )


def fit_division(model: TCells, counts: Data, settings: TCellSettings, solver: str) -> Fit:
    noise = dict.fromkeys(model.outputs, Noise(1.0, relative=settings.noise))
    unknown = Unknown("J_division", guess=_GUESS, lower=3, upper=100)
    return fit(model, counts, estimate=[unknown], noise=noise, solver=solver)
