"""A kiln's record by the hour, and the stretches of it that are valid."""

import re
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from reactorkit.errors import InputError, listed, unknown_name
from reactorkit.io.tables.logs import Log
from reactorkit.studies.settings import CommaSeparated

MAX_HOURS, MAX_POSITIONS, MAX_REGRESSORS = 200_000, 100, 30
_BRIDGED = 3  # hours without a value, which are interpolated
_COOLING, _WARMING = 6, 24  # hours before and after a shutdown


class Settings(BaseModel):
    """All defaults but those of `min_days` and `residuals` are assumed."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    shell: str | None = None  # how the headers of the shell temperatures begin
    regressors: Annotated[list[str] | None, CommaSeparated] = None
    min_days: int = Field(default=30, ge=10)
    cold: float = Field(default=0.7, ge=0, lt=1)  # below this share of its usual temperature, the kiln is down
    stuck_hours: int = Field(default=12, ge=3)
    horizon: int = Field(default=1, ge=1, le=48)  # hours
    changes: bool = True  # models the changes from hour to hour, so that a ring that stands is no surprise
    ar: int = Field(default=1, ge=1, le=12)
    ma: int = Field(default=1, ge=0, le=6)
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
    filled: dict[str, int]  # valid hours in which a process variable had no value, and is interpolated

    @classmethod
    def of(cls, log: Log, settings: Settings) -> "Record":
        positions = _shell_columns(log, settings.shell)
        hourly = _by_the_hour(log)
        shell, process = hourly[list(positions)], hourly.drop(columns=list(positions))
        for name in settings.regressors or ():
            if name and name not in process:
                raise unknown_name("process variable", name, process.columns, "regressors")
        process = process.loc[:, process.nunique() > 1]
        causes = _causes(shell, settings)
        is_valid = ~np.any([cause.any(axis=1) for cause in causes.values()], axis=0)
        stretches = runs_of(is_valid)
        lost = pd.DataFrame(
            [(name, int(cause.any(axis=1).sum()), _worst(cause)) for name, cause in causes.items()],
            columns=["cause", "hours", "most at"],
        )
        if not (kept := [part for part in stretches if part.stop - part.start >= 24 * settings.min_days]):
            raise _no_stretch(log.where, len(shell), stretches, lost, settings.min_days)
        gaps = pd.concat([process.iloc[part] for part in kept]).isna().sum()
        filled = {name: int(hours) for name, hours in gaps.items() if hours}
        shell, process = (frame.interpolate(limit_direction="both") for frame in (shell, process))
        return cls(shell, process, np.array(list(positions.values())), kept, lost, filled)

    def regressors(self, settings: Settings) -> list[str]:
        names = [name for name in self.process if settings.regressors is None or name in settings.regressors]
        if len(names) > MAX_REGRESSORS:
            raise InputError(
                f"There are {len(names)} process variables, and the limit is {MAX_REGRESSORS}. Set regressors=."
            )
        return names


def runs_of(flags: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)]


def _shell_columns(log: Log, prefix: str | None) -> dict[str, float]:
    """By default the largest family of headers that differ only in their last number."""
    families: dict[str, dict[str, float]] = {}
    for name in log.frame:
        if parts := re.fullmatch(r"(.*?)(\d+(?:[.,]\d+)?)(\D*)", name):
            family = f"{parts[1]}#{parts[3]}".lower() if prefix is None else name[: len(prefix)]
            families.setdefault(family, {})[name] = float(parts[2].replace(",", "."))
    found = max(families.values(), key=len, default={}) if prefix is None else families.get(prefix, {})
    if len(set(found.values())) < max(len(found), 1 if prefix else 3):
        raise InputError(
            f"Cannot tell the shell temperatures of {log.where} among {listed(list(log.frame), 8)}. Their headers need "
            "one beginning and a position of their own, as in shell_1 or T@12.5; name that beginning with --set shell=."
        )
    if len(found) > MAX_POSITIONS:
        raise InputError(f"{log.where} has {len(found)} positions, and the limit is {MAX_POSITIONS}. Keep fewer.")
    return dict(sorted(found.items(), key=lambda entry: entry[1]))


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


def _causes(shell: pd.DataFrame, settings: Settings) -> dict[str, pd.DataFrame]:
    level = shell.median(axis=1)
    is_cold = (level < settings.cold * level.quantile(0.9)).to_numpy()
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


def _no_stretch(where: str, hours: int, stretches: list[slice], lost: pd.DataFrame, days: int) -> InputError:
    longest = max((part.stop - part.start for part in stretches), default=0) / 24
    told = [
        f"{row.cause} {row.hours:,} h{f' (most at {row[2]})' if row[2] else ''}"
        for row in lost.itertuples(index=False)
        if row.hours
    ]
    causes = f"Of its {hours:,} hours these are lost: {'; '.join(told)}." if told else "The whole record is that short."
    return InputError(
        f"{where} has no stretch of {days} days in which the whole profile is valid; the longest has {longest:.1f}. "
        f"{causes} Skip a bad sensor with --tag NAME=, lower min_days or cold, or give more hourly rows."
    )
