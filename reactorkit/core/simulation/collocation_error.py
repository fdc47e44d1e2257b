"""Tests the collocation in time of a problem that is solved in every sample, against the integrator."""

import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.model.scaling import Sizes
from reactorkit.core.results.state import State
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.errors import SolveError

_OF_THE_CHANGE, _OF_THE_SIZE = 0.1, 0.005  # an error counts if it is above both
_TOLERANCE = 1e-7


class CollocationTest:
    """It integrates only the first interval, and those in which a state changes twice as much as in any before."""

    def __init__(self, equations: Equations) -> None:
        self._sizes, self._names = Sizes(equations.states), [symbol.name for symbol in equations.states]
        self.reset()

    def reset(self) -> None:
        self._tested: np.ndarray | None = None

    def is_due(self, start: np.ndarray, end: np.ndarray) -> bool:
        return self._tested is None or bool(np.count_nonzero(np.abs(end - start) > self._tested))

    def finding(self, start: State, end: np.ndarray, length: float) -> str:
        """Why the collocation is too coarse, if it is. That is said once."""
        sizes, changes = self._sizes.of(np.array([start.x, end])), self._sizes.of(end - start.x)
        self._tested = np.maximum(
            np.maximum(2 * changes, _OF_THE_SIZE * sizes), 0 if self._tested is None else self._tested
        )
        try:
            right = Stepper.ahead(start, length, _TOLERANCE, sizes=sizes)[-1].end.x
        except SolveError:
            return ""
        # Against a state that is a trace of its scale, the error may be the solver's tolerance.
        errors, sizes = np.abs(end - right), np.maximum(sizes, self._sizes.of(right))
        allowed = np.maximum(_OF_THE_CHANGE * self._sizes.of(right - start.x), _OF_THE_SIZE * sizes)
        allowed = np.maximum(
            allowed, _TOLERANCE * self._sizes.scales(np.where(sizes > 1e-12 * self._sizes.declared, sizes, 0))
        )
        if not np.any(errors > allowed):
            return ""
        worst, self._tested = int(np.argmax(errors / allowed)), np.full(len(end), np.inf)
        return (
            f"The collocation in time is too coarse: over one sample it takes {self._names[worst]} from "
            f"{start.x[worst]:.5g} to {end[worst]:.5g}, and an integrator to {right[worst]:.5g}. "
            "Raise elements= or points=, for a finer grid."
        )
