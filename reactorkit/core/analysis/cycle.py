"""`cyclic_steady_state`, and the `Cycle` that it returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.analysis.shooting import periodic_state
from reactorkit.core.analysis.targets import checked_targets
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class Cycle(Result):
    """A cyclic steady state, as `cyclic_steady_state` returns it.

    Attributes:
        state: The state just after a jump.
        period: The time between jumps.
        multipliers: The Floquet multipliers, the largest first. One period multiplies each mode of a small upset by one
            of them.
    """

    state: State
    period: float
    multipliers: np.ndarray

    @property
    def stable(self) -> bool:
        """Whether all multipliers lie inside the unit circle."""
        return bool(abs(self.multipliers[0]) < 1)

    @property
    def time_constant(self) -> float:
        """The time constant of the slowest mode; negative if that grows."""
        largest = abs(self.multipliers[0])
        return -self.period / math.log(largest) if largest else 0.0

    @cached_property
    def course(self) -> Trajectory:
        """The trajectory over one period. Its last row comes after the next jump."""
        return simulate(self.state.model, duration=self.period, initial=self.state, points=50)

    def to_frame(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulates one period.

        Args:
            names: By default the outputs and the inputs.

        Returns:
            A row for each time point.
        """
        return self.course.to_frame(names)

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """Draws one period.

        Args:
            names: By default the outputs and the inputs.

        Returns:
            A Matplotlib figure.
        """
        return self.course.plot(names)

    def _shown(self) -> Shown:
        return repr(self)[1:].partition(";")[0], self.course._shown()[1]

    def __repr__(self) -> str:
        verdict = f"{'stable' if self.stable else 'unstable'}, largest multiplier {abs(self.multipliers[0]):.6g}"
        return f"<Cycle: {verdict}; {repr(self.state).removeprefix('<State: ')}"


def cyclic_steady_state(
    model: Model,
    *,
    targets: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    guess: Mapping[str, Any] | None = None,
) -> Cycle:
    """Finds the trajectory that repeats itself from jump to jump, whether it is stable or not.

    Args:
        model: A model with a `Jump`.
        targets: Values to meet just after a jump, by name.
        free: As many inputs, disturbances or parameters to adjust; by default the inputs.
        guess: States to start from. This decides which cycle is found where there are several.

    Returns:
        The cycle, with its Floquet multipliers.

    Raises:
        InputError: The model has no jump, or too many states.
        SolveError: No cycle was found.
    """
    require_model("model", model)
    if (jump := model.equations.jump) is None:
        raise InputError("The model has no jump, so it has no period. Use steady_state, or give it jump=rk.Jump(...).")
    targets, free = checked_targets(model, targets, free)
    state, multipliers = periodic_state(model, targets, free, guess)
    return Cycle(state, jump.period, multipliers).made_with(targets=targets, free=free, guess=guess)
