"""`Comparison`: the results of a campaign."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.campaigns import statistics
from reactorkit.campaigns.records import Header, Record, Store, write_campaign
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.errors import InputError, unknown_name


class Comparison(Result):
    """The results of a Monte Carlo campaign, as `compare` returns them.

    Attributes:
        summary: For each (controller, metric) the mean over its finished runs, with a 95% interval.
        differences: The same for each (controller, against, metric), run by run.
        failures: For each (controller, run) that did not finish, the reason.
        notes: What the figures say, and what went wrong.
        folder: Where the runs are saved, if they are.
        resumed: How many closed loops were read from there, and not run again.
    """

    def __init__(self, header: Header, records: Iterable[Record], folder: Path | None, resumed: int) -> None:
        self.header, self.folder, self.resumed = header, folder, resumed
        self.settings, self.packages = header.settings, header.packages
        self._records = sorted(records, key=lambda record: (header.controllers.index(record.controller), record.run))
        self.controllers = list(dict.fromkeys(record.controller for record in self._records))
        index = pd.MultiIndex.from_tuples([(r.controller, r.run) for r in self._records], names=["controller", "run"])
        reasons = pd.Series([record.failure for record in self._records], index, name="failure")
        self.failures = reasons[reasons != ""]
        # A bound has a metric only in the runs that crossed it.
        self._metrics = pd.DataFrame([record.metrics for record in self._records], index, dtype=float).fillna(0.0)
        self._metrics[reasons != ""] = np.nan
        self.summary = statistics.means(self._metrics, self.controllers)
        self.differences = statistics.paired_differences(self._metrics, self.controllers)
        has_limits = any(name.startswith("worst_violation") for name in self._metrics)
        failed = {name: {run for owner, run in self.failures.index if owner == name} for name in self.controllers}
        self.notes = self.troubles()
        if index.get_level_values("run").nunique() == 1:
            self.notes.append("One run gives no intervals, and so no verdict.")
        elif self.failures.empty and self._are_identical():
            self.notes.append("All runs are alike, so there is no verdict. Check that what is random has an effect.")
        else:
            self.notes += statistics.verdicts(self.summary, self.differences, failed)
            self.notes += statistics.caveats(self.summary, failed) if has_limits else []

    def _are_identical(self) -> bool:
        outcomes = self._metrics.drop(columns="solve_time", errors="ignore")
        return bool((outcomes.groupby("controller").nunique() == 1).all(axis=None))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the campaign as a folder that `load` opens, with one JSON file for each closed loop.

        Args:
            path: Of the folder.
            overwrite: Whether a campaign that is there may be replaced.

        Raises:
            InputError: The folder holds a campaign, or cannot be written. It then stays as it was.
        """
        write_campaign(Path(path), self.header, self._records, overwrite)

    def troubles(self) -> list[str]:
        """Returns the notes on failed runs and failed solves."""
        notes = []
        for name in self.controllers:
            own = [record for record in self._records if record.controller == name]
            if failed := [record for record in own if record.failure]:
                bias = " Its figures leave them out, and so flatter it." if len(failed) < len(own) else ""
                first = f"The first, run {failed[0].run}: {failed[0].failure}"
                notes.append(f"{len(failed)} of {len(own)} runs of {name} failed.{bias} {first}")
            if troubled := [record for record in own if record.first_failed_solve]:
                notes.append(
                    f"{name} had failed solves in {len(troubled)} of {len(own)} runs. The first, in run "
                    f"{troubled[0].run} at {troubled[0].first_failed_solve}"
                )
        return notes

    def to_frame(self) -> pd.DataFrame:
        """Returns the metrics of each (controller, run). Those of a failed run are NaN."""
        return self._metrics.copy()

    @property
    def names(self) -> list[str]:
        """The names whose trajectories were kept."""
        return next((list(record.courses) for record in self._records if not record.failure), [])

    def courses(self, name: str) -> pd.DataFrame:
        """Looks up the trajectories of one quantity.

        Args:
            name: One of `names`.

        Returns:
            A row for each finished (controller, run), and a column for the end of each sample.
        """
        if name not in self.names:
            raise unknown_name("saved quantity", name, self.names)
        rows = np.array([record.courses[name] for record in self._records if not record.failure])
        index = self._metrics.index[[not record.failure for record in self._records]]
        return pd.DataFrame(rows, index, pd.Index(self.header.times, name="time"))

    def plot(self, names: Iterable[str] | None = None) -> Any:
        """Draws fan charts, and violations against cost.

        Args:
            names: Of the quantities to draw, from `names`.

        Returns:
            A Matplotlib figure.
        """
        return delegate("plot", self, names)

    def table(self) -> pd.DataFrame:
        """Returns the summary as a table of text, with a column for each controller."""
        cells = pd.Series(
            [statistics.interval_text(row) for _, row in self.summary.iterrows()], self.summary.index, dtype=object
        )
        return cells.unstack("controller").reindex(index=self._metrics.columns, columns=self.controllers)

    def _shown(self) -> Shown:
        return "Means, with 95% intervals", [self.table(), *self.notes]

    def __repr__(self) -> str:
        return "\n".join(["Means, with 95% intervals", self.table().to_string(), *self.notes])


def load_comparison(folder: Path) -> Comparison:
    """Every run that is saved in `folder`, also of an interrupted campaign."""
    store = Store.open(folder)
    if not (records := list(store.all_saved())):
        raise InputError(f"The campaign in {store.folder} has no finished run. Start it again.")
    return Comparison(store.header, records, store.folder, len(records))
