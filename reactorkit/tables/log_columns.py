"""`Log`: the columns of a plant's log in the order of time, with what each says between its values."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from reactorkit.errors import InputError, unknown_name
from reactorkit.tables.analyses import analyses_among
from reactorkit.tables.columns import Columns, filled
from reactorkit.tables.schedules import only_dynamic_run
from reactorkit.utils.labels import ADDED
from reactorkit.utils.validation import finite

_FEWEST_CHANGES, _MOST_ADDED_ROWS = 20, 2_000_000


class Log:
    """A column is dense, or held from each value to the next, or has only its own samples.

    `rows` are those of the table. If all that is measured is held, rows are added at regular times.
    """

    def __init__(self, table: Columns, length: float, held: Sequence[str] | None) -> None:
        self.table, self.rows = table, only_dynamic_run(table)
        assert table.clock is not None
        self.times = table.clock.times[self.rows]
        for name in (name for name in table.columns if name.endswith(ADDED)):
            raise InputError(
                f"{table.where} has additions under {name}, so it has no steady runs. Skip that column by a tag."
            )
        present = {name: filled(c)[self.rows] for name, c in table.columns.items()}
        most = max((int(rows.sum()) for name, rows in present.items() if not table.is_given(name)), default=0)
        # Where each tag has times of its own, none is in half of the rows.
        most = most if most > 3 * np.ptp(self.times) / length else len(self.rows)
        is_dense = {name: 2 * rows.sum() >= most for name, rows in present.items()}
        on_change = {n for n in present if not table.is_given(n) and self._comes_in_bursts(n, present[n], length)}
        if held is not None:
            on_change = set(self._known([held] if isinstance(held, str) else held, "held"))
        files = None if table.files is None else table.files[self.rows]
        samples = {name: rows for name, rows in present.items() if name not in on_change}
        self.analyses = analyses_among(table.model, samples, is_dense, files)
        self.held = (
            on_change | {name for name in present if table.is_given(name) and not is_dense[name]} - self.analyses
        )
        self.watched = [name for name in present if (is_dense[name] or name in self.held) and present[name].any()]
        self._is_real = np.ones(len(self.rows), dtype=bool)
        if on_change and all(table.is_given(name) or name in on_change for name in self.watched):
            count = min(int(np.ptp(self.times) / length * 24), _MOST_ADDED_ROWS)
            times = np.append(self.times, np.linspace(self.times[0], self.times[-1], count + 1))
            order = np.argsort(times, kind="stable")
            self._is_real = order < len(self.rows)
            self.times, self.rows = times[order], self.rows[np.cumsum(self._is_real) - 1]

    def _known(self, names: Sequence[str] | Mapping[str, float], option: str) -> list[str]:
        full = list(map(self.table.model.equations.full_name, names))
        for name in set(full) - self.table.columns.keys():
            raise unknown_name("column", name, self.table.columns, option)
        return full

    def _comes_in_bursts(self, name: str, present: np.ndarray, length: float) -> bool:
        """As a tag does that is logged on change: it never repeats a value, and is silent for much of the time."""
        gaps, values = np.diff(self.times[present]), self.table.columns[name].values[self.rows[present]]
        if len(gaps) < _FEWEST_CHANGES or np.median(gaps) > length / 2 or np.mean(np.diff(values) == 0) > 0.01:
            return False
        is_silent = (gaps > 5 * np.median(gaps)) & (gaps > length / 3)
        # A sensor that is read on a schedule has gaps of one length, apart from the times when it was out.
        return bool(gaps[is_silent].sum() > 0.5 * gaps.sum() and self._others_go_on(present, gaps, is_silent))

    def _others_go_on(self, present: np.ndarray, gaps: np.ndarray, is_silent: np.ndarray) -> bool:
        """Rows of other tags lie in the silences, or its gaps are irregular. Otherwise the whole log has paused."""
        between = np.diff(np.flatnonzero(present)) - 1
        return bool(
            np.median(between[is_silent]) > 2 * np.median(between) + 2
            or np.mean(np.isclose(gaps, np.median(gaps), rtol=0.2, atol=0)) < 0.8
        )

    def values(self, name: str) -> np.ndarray:
        values = self.table.columns[name].values[self.rows]
        if name in self.held:
            return pd.Series(values).ffill().to_numpy()
        return values if name in self.watched else np.where(self._is_real, values, np.nan)

    def below(self, name: str) -> np.ndarray:
        return self.table.columns[name].below[self.rows] & self._is_real

    def down(self, limits: Mapping[str, float]) -> np.ndarray:
        """A mask of the rows in which a condition is not physical, or a column is below its limit."""
        table, found = self.table, np.zeros(len(self.rows), dtype=bool)
        limits = dict(zip(self._known(limits, "down"), limits.values(), strict=True))
        for name in {*limits, *(name for name in self.watched if table.is_given(name))}:
            values = table.columns[name].values
            is_out = table.impossible(name) & table.is_given(name)
            is_out |= values < finite(f"The limit of {name} in down", limits[name]) if name in limits else False
            found |= pd.Series(np.where(np.isnan(values), np.nan, is_out)[self.rows]).ffill().to_numpy() > 0
        return found

    def periods(self, marked: np.ndarray) -> np.ndarray:
        """The first time of each series of marked rows, and that of the row after it."""
        edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).clip(max=len(marked) - 1)
        return self.times[edges].reshape(-1, 2)
