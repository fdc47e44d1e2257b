"""`Trajectory`: a model's trajectory over time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.model.declaration import with_time
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.moments import TIME
from reactorkit.errors import InputError
from reactorkit.utils.times import rounding
from reactorkit.utils.validation import finite, positive


class Trajectory(Result):
    """A model's quantities over time, as `simulate` returns them.

    `trajectory["T"]` is a Series over time or, for a profile, a DataFrame of time by position. Where an input steps or
    a state jumps, the row holds the new value. The last row has the inputs that led up to it. The state before a jump
    has a row of its own, a rounding error earlier.

    Attributes:
        model: The model.
        times: The time points.
        initial: The state before any step at the start.
    """

    def __init__(self, initial: State, times: np.ndarray, x: np.ndarray, z: np.ndarray, known: np.ndarray) -> None:
        self.model, self.initial, self.times = initial.model, initial, times
        self.arrays = x, z, known

    def __getitem__(self, name: str) -> Any:
        quantity = self.model.equations.quantity(name)
        values = self.values_of(quantity.slots)
        index = pd.Index(self.times, name="time")
        if quantity.space is None:
            return pd.Series(values[:, 0], index=index, name=name)
        return pd.DataFrame(values, index, pd.Index(quantity.space.positions, name=quantity.space.name))

    def values_of(self, slots: Sequence[int]) -> np.ndarray:
        """Evaluates expressions along the trajectory.

        Args:
            slots: Their places on the model's tape.

        Returns:
            A row for each time point, and a column for each slot.
        """
        if not len(self.times):
            return np.zeros((0, len(slots)))
        (x, z, known), model = self.arrays, with_time(self.model, slots)
        return model.equations.evaluate(
            slots, x, z, known if model is self.model else np.column_stack([known, self.times])
        )

    def excess_of(self, slots: Sequence[int], lower: Any, upper: Any) -> np.ndarray:
        """Measures how far expressions lie outside their bounds.

        Args:
            slots: Their places on the model's tape.
            lower: One bound, or one for each slot.
            upper: Likewise.

        Returns:
            The largest violation at each time point, or zero.
        """
        values = self.values_of(slots)
        return np.maximum(lower - values, values - upper).max(axis=1, initial=0.0)

    def window_mean(self, name: str, window: float) -> pd.Series:
        """Computes a moving average. The initial value stands for all time before the start.

        Args:
            name: A scalar quantity.
            window: The length of time to average over.

        Returns:
            At each time point, the mean over the window that ends there.
        """
        values = np.append(self.initial[name], self.values_of([self.model.equations.scalar(name)]))
        times = np.append(self.model.time_origin - np.array([positive("window", window), 0.0]), self.times)
        stretches = np.append(values[0], self._between(name, values)) * np.diff(times)
        integral = np.append(0.0, np.cumsum(stretches))
        means = (integral[2:] - np.interp(self.times - window, times, integral)) / window
        return pd.Series(means, pd.Index(self.times, name="time"), name=f"{name}_mean")

    def time_to(self, name: str, value: float) -> float:
        """Finds when a quantity first reaches a value, linearly between the time points.

        Args:
            name: A scalar quantity.
            value: To be reached from either side.

        Returns:
            The time, or NaN if it is never reached.
        """
        gaps = self.values_of([self.model.equations.scalar(name)])[:, 0] - finite("value", value)
        for n in np.flatnonzero(gaps * gaps[0] <= 0)[:1]:
            return float(
                np.interp(0, np.sign(gaps[0]) * -gaps[max(n - 1, 0) : n + 1], self.times[max(n - 1, 0) : n + 1])
            )
        return math.nan

    def _between(self, name: str, values: np.ndarray) -> np.ndarray:
        """The mean from each time point to the next."""
        return values[:-1] if name in self.model.values and not self._is_ramp(name) else (values[:-1] + values[1:]) / 2

    def _is_ramp(self, name: str) -> bool:
        """Whether a condition moves between the time points: three in a row then lie on one sloping line."""
        values, times = self.arrays[2][:, self.model.known_index(name)], self.times
        with np.errstate(all="ignore"):
            slopes = np.diff(values) / np.diff(times)
            is_line = (slopes[1:] != 0) & np.isclose(slopes[1:], slopes[:-1], rtol=1e-6, atol=0)
        return bool(is_line.any())

    @property
    def final(self) -> State:
        """The state at the end, from which another simulation can go on."""
        state = State(self.model, *(array[-1] for array in self.arrays))
        if jump := self.model.equations.jump:
            passed = float(self.initial.since_jump + self.times[-1] - self.model.time_origin)
            if abs(math.remainder(passed, jump.period)) > rounding(passed):
                state.since_jump = passed % jump.period
        return state

    def shown_names(self) -> list[str]:
        """Returns the default names: the outputs, the inputs, and the disturbances that leave their nominal values."""
        model = self.model
        moved = np.any(self.arrays[2] != model.known_vector(), axis=0)
        changed = [name for name, differs in zip(model.values, moved, strict=True) if differs]
        changed = [name for name in changed if model.equations.quantities[name].role != TIME]
        names = dict.fromkeys([*model.outputs, *model.inputs, *changed])
        return [name for name in names if model.equations.quantity(name).space is None]

    def to_frame(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulates scalar quantities and points of profiles.

        Args:
            names: By default the outputs, the inputs and the disturbances that change.

        Returns:
            A row for each time point, and a column for each name.
        """
        names = self.shown_names() if names is None else [names] if isinstance(names, str) else list(names)
        if not names:
            raise InputError("The model has no scalar outputs. Name the columns, as in ['T@0.5'].")
        slots = [self.model.equations.scalar(name) for name in names]
        return pd.DataFrame(self.values_of(slots), pd.Index(self.times, name="time"), names)

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """Draws a panel for each name. A profile is drawn as a map over time and position.

        Args:
            names: By default the outputs, the inputs and the disturbances that change.

        Returns:
            A Matplotlib figure.
        """
        return delegate("plot", self, names)

    def _overview(self) -> pd.DataFrame:
        if not (names := self.shown_names()) or not len(self.times):
            return pd.DataFrame()
        frame = Trajectory.to_frame(self, names)
        columns = {"start": [self.initial[name] for name in names], "end": frame.iloc[-1]}
        return pd.DataFrame(
            {
                "unit": [self.model.unit(name) for name in names],
                **columns,
                "lowest": frame.min(),
                "highest": frame.max(),
            }
        )

    def _shown(self) -> Shown:
        return repr(self).splitlines()[0][1:-1], [self._overview(), *repr(self).splitlines()[1:]]

    def __repr__(self) -> str:
        duration = f"{(self.times - self.model.time_origin).max(initial=0):.6g} {self.model.time_unit}".strip()
        return f"<Trajectory: {len(self.times):,} time points over {duration}>"


class SampleEnds(Trajectory):
    """The ends of the samples of a closed loop. In a mean, each value stands for its whole sample."""

    def _between(self, name: str, values: np.ndarray) -> np.ndarray:
        return values[1:]
