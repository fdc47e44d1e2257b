"""`Design`: the runs to make next."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.errors import InputError
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.ramp import Ramp

SAMPLE = "take a sample"


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """The next runs, as `Fit.suggest_runs` returns them.

    Attributes:
        runs: The conditions of each run. One that varies has a column for each of its times.
        errors: The standard errors of the parameters now, and as expected after these runs.
        notes: What the runs would gain, and what that assumes.
        plan: If profiles or times were designed, a plant table with a row for each change and each sample. Add the
            measurements to it, and read it with `ramps`.
        ramps: The conditions that are linear between the rows of the `plan`.
        units: Of the columns of the `plan`.
    """

    runs: pd.DataFrame
    errors: pd.DataFrame
    notes: list[str]
    plan: pd.DataFrame | None = None
    ramps: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)

    def run(self, number: int = 1) -> dict[str, Any]:
        """Gives one run of the `plan` in the form that `Fit.predict` takes.

        Args:
            number: Of the run, from 1.

        Returns:
            Its `duration`, `inputs`, `initial` and `times`. `simulate` takes all but the last.

        Raises:
            InputError: There is no plan, or no such run.
        """
        if self.plan is None or number not in self.runs.index:
            raise InputError(f"The design has no plan for run {number}. Its conditions are in runs.")
        rows = self.plan[self.plan.run == number].drop(columns="run").set_index("time")
        times, last = rows.index[rows.pop(SAMPLE)].tolist(), rows[~rows.index.duplicated(keep="last")]
        starts = {name.removesuffix(INITIAL): float(rows[name].iloc[0]) for name in rows if name.endswith(INITIAL)}
        inputs = {n: (Ramp if n in self.ramps else dict)(last[n].to_dict()) for n in rows if not n.endswith(INITIAL)}
        return {
            "duration": float(rows.index[-1] - rows.index[0]),
            "inputs": inputs,
            "initial": starts or None,
            "times": times,
        }

    def to_frame(self) -> pd.DataFrame:
        """Returns a copy of `runs`."""
        return self.runs.copy()

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the standard errors, now and after these runs, and of any plan."""
        return delegate("plot", self)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.runs if self.plan is None else self.plan.set_index(["run", "time"]), self.errors]

    def _shown(self) -> Shown:
        return "The next runs", [*self._tables(), *self.notes]

    def __repr__(self) -> str:
        return "\n".join([*(t.to_string(float_format="{:.5g}".format, na_rep="") for t in self._tables()), *self.notes])
