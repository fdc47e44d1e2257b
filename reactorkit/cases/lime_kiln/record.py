"""A kiln's record by the hour, and the stretches of it that are valid."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from reactorkit.cases.lime_kiln.logs import Log
from reactorkit.cases.lime_kiln.shell import in_celsius, shell_columns, strays
from reactorkit.cases.settings import CommaSeparated, StudySettings
from reactorkit.errors import InputError, unknown_name

MAX_HOURS, MAX_REGRESSORS = 200_000, 30
_LEAST_USUAL = 100.0  # degC, for a kiln that is nearly always down
_SKIP = "Skip a bad sensor with --tag NAME="
_BRIDGED = 3  # hours without a value, which are interpolated
_COOLING, _WARMING = 6, 24  # hours before and after a shutdown


class KilnSettings(StudySettings):
    """All defaults but those of `min_days`, `outer` and `residuals` are assumed."""

    shell: str | None = None  # how the headers of the shell temperatures begin
    regressors: Annotated[list[str] | None, CommaSeparated] = None
    min_days: int = Field(default=30, ge=10)
    cold: float = Field(default=0.7, ge=0, lt=1)  # below this share of its usual temperature, the kiln is down
    stuck_hours: int = Field(default=12, ge=3)
    horizon: int = Field(default=1, ge=1, le=48)  # hours
    changes: bool = True  # models the changes from hour to hour, so that a ring that stands is no surprise
    ar: int = Field(default=1, ge=1, le=12)
    ma: int = Field(default=1, ge=0, le=6)
    outer: float = Field(default=3.0, gt=1)  # IQRs beyond a quartile, past which a residual is an obstruction
    residuals: int = Field(default=4, ge=0, le=23)  # a day is flagged if it has more
    max_lag: int = Field(default=10, ge=0, le=60)  # days
    years: float = Field(default=5.0, ge=0.2, le=20)  # this and the next are of the synthetic record
    seed: int = Field(default=100, ge=0)


@dataclass(frozen=True)
class Record:
    shell: pd.DataFrame  # a column for each position, in order
    process: pd.DataFrame
    positions: np.ndarray  # the numbers in the headers
    stretches: list[slice]
    lost: pd.DataFrame  # hours, by cause
    notes: list[str]

    @classmethod
    def of(cls, log: Log, settings: KilnSettings) -> "Record":
        positions = shell_columns(log, settings.shell)
        hourly = _by_the_hour(log)
        shell, process = hourly[list(positions)], hourly.drop(columns=list(positions))
        for name in settings.regressors or ():
            if name and name not in process:
                raise unknown_name("process variable", name, process.columns, "regressors")
        process = process.loc[:, process.nunique() > 1]
        causes = _causes(in_celsius(shell, log.units), settings)
        is_valid = ~np.any([cause.any(axis=1) for cause in causes.values()], axis=0)
        stretches = runs_of(is_valid)
        lost = pd.DataFrame(
            [(name, int(cause.any(axis=1).sum()), _worst(cause)) for name, cause in causes.items()],
            columns=["cause", "hours", "most at"],
        )
        if not (kept := [part for part in stretches if part.stop - part.start >= 24 * settings.min_days]):
            raise _no_stretch(log.where, stretches, lost, settings.min_days)
        gaps = pd.concat([process.iloc[part] for part in kept]).isna().sum()
        notes = [
            *strays(positions),
            *([f"{_losses(lost)} {_SKIP}."] if lost.hours.iloc[1:].any() else []),
            *(
                f"{name} lacks {n:,} valid hours, which are filled from its nearest values."
                for name, n in gaps.items()
                if n
            ),
            *(
                f"{name} is left out, since it has no values that vary."
                for name in hourly
                if name not in (*shell, *process)
            ),
        ]
        shell, process = (frame.interpolate(limit_direction="both") for frame in (shell, process))
        return cls(shell, process, np.array(list(positions.values())), kept, lost, notes)

    def regressors(self, settings: KilnSettings) -> list[str]:
        names = [name for name in self.process if settings.regressors is None or name in settings.regressors]
        if len(names) > MAX_REGRESSORS:
            raise InputError(
                f"There are {len(names)} process variables, and the limit is {MAX_REGRESSORS}. Set regressors=."
            )
        return names


def runs_of(flags: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)]


def _by_the_hour(log: Log) -> pd.DataFrame:
    """Means, with a row for every hour. The hours of a log without dates count from the year 2000."""
    frame = log.frame
    times = (
        frame.index
        if isinstance(frame.index, pd.DatetimeIndex)
        else pd.Timestamp(2000, 1, 1) + pd.to_timedelta(frame.index, "h")
    )
    if (hours := (times.max() - times.min()) / pd.Timedelta(hours=1)) > MAX_HOURS:
        raise InputError(
            f"{log.where} spans {hours:,.0f} hours, and the limit is {MAX_HOURS:,}. Check its first and last time."
        )
    return frame.set_axis(times).resample("h").mean()


def _long(flags: np.ndarray, hours: int) -> np.ndarray:
    """Those that stand in a run of at least so many."""
    kept = np.zeros_like(flags)
    for part in runs_of(flags):
        kept[part] = part.stop - part.start >= hours
    return kept


def _causes(shell: pd.DataFrame, settings: KilnSettings) -> dict[str, pd.DataFrame]:
    level = shell.median(axis=1)
    is_cold = (level < settings.cold * max(level.quantile(0.9), _LEAST_USUAL)).to_numpy()
    down = np.convolve(is_cold, np.ones(_COOLING + 1 + _WARMING))[_COOLING : _COOLING + len(shell)] > 0
    is_flat = shell.diff().eq(0) | shell.diff(-1).eq(0)
    causes = {
        "missing": shell.isna().apply(lambda column: _long(column.to_numpy(), min(_BRIDGED + 1, len(shell)))),
        "stuck": is_flat.apply(lambda column: _long(column.to_numpy(), settings.stuck_hours)),
    }
    return {"shutdown": pd.DataFrame({"": down}, shell.index)} | {k: v.mul(~down, axis=0) for k, v in causes.items()}


def _worst(cause: pd.DataFrame) -> str:
    hours = cause.sum().sort_values(ascending=False, kind="stable")
    return (
        "all positions" if hours.min() == hours.max() > 0 and len(hours) > 1 else ", ".join(hours[hours > 0].index[:3])
    )


def _losses(lost: pd.DataFrame) -> str:
    told = [
        f"{row.cause} {row.hours:,} h{f' (most at {row[2]})' if row[2] else ''}"
        for row in lost.itertuples(index=False)
        if row.hours
    ]
    return f"These hours are lost: {'; '.join(told)}." if told else "The whole record is that short."


def _no_stretch(where: str, stretches: list[slice], lost: pd.DataFrame, days: int) -> InputError:
    longest = max((part.stop - part.start for part in stretches), default=0) / 24
    return InputError(
        f"{where} has no stretch of {days} days in which the whole profile is valid; the longest has {longest:.1f}. "
        f"{_losses(lost)} {_SKIP}, lower min_days or cold, or give more hourly rows."
    )
