"""The dissipative PI law, which sets the rate of an input from the balance of a storage function."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from reactorkit.controllers.interface import Move
from reactorkit.controllers.measurements import present_input, reading
from reactorkit.core.results.settings import Configured
from reactorkit.core.simulation.schedule import Schedule, Steps
from reactorkit.errors import InputError, SolveWarning
from reactorkit.utils.validation import finite, of_type, positive


class DissipativePI(Configured):
    """`du/dt = gain * (e + integral of e / integral_time) / max(force, floor)`, with `e` the set point less the output.

    The integral rests while the input is at a bound. See docs/control-laws.md.

    Args:
        input: Its present value is read from the measurements; where they lack it, the last move is used.
        force: The name of the measured quantity by which the input acts on the storage.
        floor: Guards against a force that vanishes or changes its sign. None runs without that guard.
        gain: Negative where raising the input lowers the output.
    """

    incremental = True  # each move is a change from the present input

    def __init__(
        self,
        *,
        input: str,
        track: Mapping[str, Steps],
        force: str,
        floor: float | None,
        sample_time: float,
        gain: float,
        integral_time: float | None = None,
        bounds: tuple[float, float],
    ) -> None:
        of_type("track", track, Mapping, "{name: set point}")
        if len(track) != 1:
            raise InputError(f"This law tracks one measurement, not {len(track)}. Use an MPC for several.")
        if not finite("The lower bound", bounds[0]) < finite("The upper bound", bounds[1]):
            raise InputError(f"bounds must be (lowest, highest), not {bounds}.")
        for name, steps in track.items():
            Schedule(name, steps)
        self.input, self.track, self.force, self.bounds = input, dict(track), force, bounds
        self.sample_time, self.gain = positive("sample_time", sample_time), finite("gain", gain)
        self.floor = -math.inf if floor is None else positive("floor", floor)
        self.integral_time = math.inf if integral_time is None else positive("integral_time", integral_time)
        self.reset()

    def reset(self) -> None:
        self._integral, self._last, self._next_time = 0.0, math.nan, 0.0

    def step(self, measurements: Mapping[str, Any], time: float | None = None) -> Move:
        time = self._next_time if time is None else time
        ((name, steps),) = self.track.items()
        if math.isnan(present := present_input(measurements, self.input, self.bounds, self._last)):
            raise InputError(f"There is no value of {self.input} to start from. Check the name, and measure it.")
        for needed in name, self.force:
            if needed not in measurements:
                raise InputError(f"There is no value for {needed}, which the law reads. Add it to the measurements.")
            if np.ndim(measurements[needed]):
                raise InputError(f"{needed} is a profile. Give a position, as in '{needed}@0'.")
        self._next_time = time + self.sample_time

        error, force = Schedule(name, steps).at(time) - reading(measurements, name), reading(measurements, self.force)
        if not math.isfinite(error + force) or not (divisor := max(force, self.floor)):
            cause = f"{self.force} is zero" if math.isfinite(error + force) else f"{name} or {self.force} is not finite"
            warnings.warn(message := f"{cause}, so {self.input} is held.", SolveWarning, stacklevel=2)
            return Move(self._limited(present), "held", message)
        wanted = present + self.sample_time * self.gain * (error + self._integral / self.integral_time) / divisor
        inputs = self._limited(wanted)
        if self._last == wanted:
            self._integral += self.sample_time * error
        return Move(inputs, details={"guarded": force < self.floor, "integral": self._integral})

    def _limited(self, value: float) -> dict[str, float]:
        self._last = float(min(max(value, self.bounds[0]), self.bounds[1]))
        return {self.input: self._last}
