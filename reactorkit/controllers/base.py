"""`SampledController`: the bookkeeping of a step, which all controllers of the package share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from reactorkit.controllers.interface import Controller, Move, prepare, require_controller
from reactorkit.core.results.settings import Configured
from reactorkit.core.simulation.schedule import Steps
from reactorkit.errors import SolveWarning


class SampledController(Configured, ABC):
    """Counts the samples and warns of fallbacks. A subclass gives `_decide`, and extends `reset`."""

    sample_time: float
    track: dict[str, Steps]
    _next_time = 0.0
    _compiled: ClassVar[tuple[str, ...]] = ()  # the attributes that `_compile` makes, and that cannot be pickled

    def step(self, measurements: Mapping[str, Any], time: float | None = None) -> Move:
        """Computes the inputs to hold until the next sample.

        A faulty reading or a failed solve does not raise. The controller falls back, and gives a `SolveWarning`.

        Args:
            measurements: Values by name, such as a dict or a `State`. The class says which names it needs. Inputs
                among them count as the ones last applied.
            time: That of the measurements. By default the samples are counted from 0, or from the first time of the
                controller's model.

        Returns:
            The inputs by name, with the `outcome` of the step.

        Raises:
            InputError: A name that the controller needs is absent, or a set point is not valid.
        """
        time = self._next_time if time is None else time
        move = self._decide(measurements, time)
        self._next_time = time + self.sample_time
        if move.outcome != "ok" and (warning := self._warning(move)):
            warnings.warn(warning, SolveWarning, stacklevel=2)
        return move

    def reset(self) -> None:
        """Forgets all earlier steps."""
        self._next_time = getattr(getattr(self, "model", None), "time_origin", 0.0)

    @abstractmethod
    def _decide(self, measurements: Mapping[str, Any], time: float) -> Move: ...

    def _warning(self, move: Move) -> str:
        """For a fallback; empty if a part of the controller has warned already."""
        return f"{type(self).__name__} fallback ({move.outcome}). {move.message}"

    def _compile(self) -> None:
        """Builds what `_compiled` names, and resets."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as a worker's, compiles its own problem, and then starts reset."""
        return {key: value for key, value in vars(self).items() if key not in self._compiled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._compile()


class ControllerPair(SampledController):
    """Two controllers that act as one. Each warns of its own fallbacks."""

    def __init__(self, outer: Controller, inner: Controller) -> None:
        require_controller("outer", outer)
        require_controller("inner", inner)
        self.outer, self.inner = outer, inner
        self.measured = list(dict.fromkeys(name for part in (outer, inner) for name in getattr(part, "measured", ())))

    def reset(self) -> None:
        super().reset()
        self.outer.reset()
        self.inner.reset()

    def prepare(self) -> None:
        """Lets each part that has a `prepare`, such as a real-time `MPC`, work ahead between two samples."""
        prepare(self.outer)
        prepare(self.inner)

    def _warning(self, move: Move) -> str:
        return ""
