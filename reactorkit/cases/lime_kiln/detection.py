"""From residuals to flagged days, and the process variables that go before them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from reactorkit.cases.lime_kiln.forecasts import residuals
from reactorkit.cases.lime_kiln.record import KilnSettings, Record

KINDS = "growth", "decay"
_FEWEST_DAYS = 20  # for a correlation


def by_quartiles(errors: np.ndarray, outer: float = 3.0) -> dict[str, np.ndarray]:
    """For each column of one stretch. A ring insulates, so its growth leaves the shell below the forecast."""
    first, third = np.nanquantile(errors, [0.25, 0.75], axis=0)
    spread = third - first
    return {
        "growth": (errors >= third + spread) & (errors <= third + outer * spread) & (spread > 0),
        "decay": (errors >= first - outer * spread) & (errors <= first - spread) & (spread > 0),
        "ignored": (errors < first - outer * spread) | (errors > third + outer * spread),
    }


@dataclass(frozen=True)
class Detection:
    counts: dict[str, pd.DataFrame]  # of such residuals, by day and position; only the days that have forecasts
    most: int  # that leave a day unflagged

    @classmethod
    def of(cls, record: Record, settings: KilnSettings, progress: Callable[[float], object]) -> "Detection":
        shell, process = record.shell, record.process[record.regressors(settings)]
        marks = {kind: np.full(shell.shape, np.nan) for kind in (*KINDS, "ignored")}
        total, done = sum(part.stop - part.start for part in record.stretches), 0
        for part in record.stretches:
            errors = np.column_stack(
                [residuals(shell[name].iloc[part], process.iloc[part], settings) for name in shell]
            )
            for kind, found in by_quartiles(errors, settings.outer).items():
                marks[kind][part] = np.where(np.isnan(errors), np.nan, found)
            progress((done := done + len(errors)) / total)
        tables = {kind: pd.DataFrame(found, shell.index, shell.columns).dropna() for kind, found in marks.items()}
        return cls(
            {kind: t.groupby(t.index.normalize()).sum().astype(int) for kind, t in tables.items()}, settings.residuals
        )

    def flagged(self, kind: str) -> pd.DataFrame:
        return self.counts[kind] > self.most

    def flags(self, kinds: tuple[str, ...] = KINDS) -> pd.DataFrame:
        found = pd.concat({kind: self.counts[kind].stack() for kind in kinds}, names=["kind", "day", "position"])
        return found[found > self.most].rename("residuals").reset_index().sort_values(["day", "kind"], kind="stable")


def lagged_correlations(record: Record, detection: Detection, max_lag: int) -> pd.DataFrame:
    """By lag in days and process variable: with the indicator, which is a day's growth flags less its decay flags."""
    indicator = detection.flagged("growth").sum(axis=1) - detection.flagged("decay").sum(axis=1)
    valid = pd.concat([record.process.iloc[part] for part in record.stretches])
    daily = valid.resample("D").mean()
    with np.errstate(invalid="ignore", divide="ignore"):  # where nothing is flagged
        rows = {
            lag: {name: column.corr(indicator, min_periods=_FEWEST_DAYS) for name, column in daily.shift(lag).items()}
            for lag in range(max_lag + 1)
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("lag [day]")


def ranking(correlations: pd.DataFrame) -> pd.DataFrame:
    """Each variable at its strongest lag, the strongest first."""
    lags = correlations.dropna(axis=1, how="all").abs().idxmax()
    rows = [(name, lag, correlations.loc[lag, name]) for name, lag in lags.items()]
    return pd.DataFrame(sorted(rows, key=lambda row: -abs(row[2])), columns=["variable", "lag_days", "correlation"])
