"""What every controller takes and returns."""

from collections.abc import Mapping
from typing import Any, Literal, Protocol, runtime_checkable

from reactorkit.core.model.declaration import Model
from reactorkit.core.simulation.schedule import Steps
from reactorkit.utils.validation import of_type

Outcome = Literal["ok", "full solve", "cold retry", "last plan", "held", "lost"]  # from best to worst


class Move(dict[str, float]):
    """The inputs to apply, by name, and how they came about.

    `outcome` is "ok", or names the fallback that was taken; `message` then says why. `details` has what the law
    wants logged, such as its mode or its estimates.
    """

    def __init__(
        self,
        inputs: Mapping[str, float],
        outcome: Outcome = "ok",
        message: str = "",
        iterations: int | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(inputs)
        self.outcome, self.message, self.iterations = outcome, message, iterations
        self.details = dict(details or {})


@runtime_checkable
class Controller(Protocol):
    """Any object with these members can run in `closed_loop`."""

    sample_time: float
    track: dict[str, Steps]  # set points by name; may be changed between steps

    def step(self, measurements: Mapping[str, Any], time: float | None = None) -> Move:
        """The inputs to hold until the next sample. Without `time`, samples are counted from 0."""

    def reset(self) -> None:
        """Forgets all earlier steps."""


def prepare(controller: Controller) -> None:
    """Lets a controller that has a `prepare` method work ahead, between two samples."""
    if work_ahead := getattr(controller, "prepare", None):
        work_ahead()


def require_controller(name: str, value: Any) -> None:
    of_type(name, value, Controller, "one controller, with step, reset, sample_time and track")


@runtime_checkable
class Estimator(Protocol):
    """What `closed_loop` needs of an `EKF` or an `MHE`."""

    model: Model
    measured: list[str]
    estimate: list[str]

    @property
    def shown_names(self) -> list[str]: ...

    def step(self, measurements: Mapping[str, Any], time: float) -> Any:
        """A `StateEstimate`."""

    def reset(self) -> None: ...
