"""The detector on synthetic records that played no part in choosing its settings.

The mill's data are private, so its precision cannot be reproduced. The least values here are this project's own.
"""

from functools import partial

import pandas as pd

from reactorkit.cases.checks import Check, holds
from reactorkit.cases.lime_kiln.detection import Detection, lagged_correlations, ranking
from reactorkit.cases.lime_kiln.forecasts import statsmodels_tools
from reactorkit.cases.lime_kiln.record import KilnSettings, Record
from reactorkit.cases.lime_kiln.synthetic import DRIVER, DRIVER_LAG, scores, synthetic_record, tally
from reactorkit.cases.sweep import sweep
from reactorkit.reports.terminal import Reporter

SEEDS = range(100, 104)  # the settings were chosen on 0 to 2
_LEAST = 0.5


def _tested(seed: int) -> tuple[pd.DataFrame, pd.Series]:
    settings = KilnSettings()
    log, events = synthetic_record(settings.years, seed)
    record = Record.of(log, settings)
    detection = Detection.of(record, settings, bool)
    return tally(detection, events), ranking(lagged_correlations(record, detection, settings.max_lag)).iloc[0]


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    statsmodels_tools()
    found = sweep({seed: partial(_tested, seed) for seed in SEEDS}, progress, "Synthetic kiln records").values()
    pooled = scores(sum(counts for counts, _ in found))
    checks = [
        Check(
            f"Synthetic records: {measure} of {kind}, at least {_LEAST}", "", pooled.loc[kind, measure], 1.0, 1 - _LEAST
        )
        for kind in pooled.index
        for measure in ("precision", "recall")
    ]
    is_first = all(top.variable == DRIVER and DRIVER_LAG <= top.lag_days <= DRIVER_LAG + 1 for _, top in found)
    return [
        *checks,
        holds(
            f"Synthetic records: the planted cause ranks first, {DRIVER_LAG} or {DRIVER_LAG + 1} days ahead", is_first
        ),
    ]
