"""The four published control cases, and the controllers that are compared in them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from reactorkit.cases.settings import CommaSeparated, StudySettings
from reactorkit.controllers.interface import Controller
from reactorkit.controllers.laws.pid import PID
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.loops.driver import closed_loop
from reactorkit.loops.run import Run

MINUTES = 60  # in an hour, the model's unit of time
OUTLET = "T_top_out"
NOMINAL_OUTLET = 449.6  # K [published]
DURATION = 1.5  # h after the event [assumed: the published plots end then]


@dataclass(frozen=True)
class ControlCase:
    description: str
    set_point: float  # K
    feed_factor: float = 1.0


CASES = {
    1: ControlCase("set point up", 455.0),
    2: ControlCase("set point down", 445.0),
    3: ControlCase("feed +20%", NOMINAL_OUTLET, 1.2),
    4: ControlCase("feed -20%", NOMINAL_OUTLET, 0.8),
}


class TrickleBedSettings(StudySettings):
    """Times are in hours."""

    estimate: Annotated[list[str] | None, CommaSeparated] = None
    plant: Literal["fitted", "nominal"] | None = None  # the kinetics of the simulated plant
    cases: Annotated[list[Annotated[int, Field(ge=1, le=len(CASES))]], CommaSeparated] = list(CASES)
    duration: float = Field(DURATION, gt=0, le=24)
    sample_time: float = Field(0.1, ge=0.001, le=1)
    horizon: int = Field(10, ge=1, le=200)
    move_penalty: float = Field(0.1, ge=0)
    time_limit: float | None = Field(None, gt=0)  # seconds


def published_mpc(
    model: Model,
    *,
    sample_time: float = 0.1,
    horizon: int = 10,
    move_penalty: float = 0.1,
    time_limit: float | None = None,
    solver: str = "default",
) -> MPC:
    """The cost is in K^2 min. The move penalty and the soft end condition are assumed."""
    return MPC(
        model,
        sample_time=sample_time,
        horizon=horizon,
        track={OUTLET: NOMINAL_OUTLET},
        weights=MINUTES,
        terminal_weights=900,
        move_penalty=move_penalty,
        measured=["feed_flow"],
        bias=True,
        # A move sends a sharp front through the bed. The first sample decides the move and the bias, so it
        # is resolved finely; later samples need only be right once the front has passed.
        elements=[max(6, round(sample_time * MINUTES)), 1],
        time_limit=time_limit,
        solver=solver,
    )


def pid(model: Model, sample_minutes: float, integral_minutes: float) -> PID:
    """The published gain, with a derivative time of a thousandth of the integral time."""
    inlet = model.equations.parameters[model.known_index("T_in")]
    return PID(
        input="T_in",
        track={OUTLET: NOMINAL_OUTLET},
        sample_time=sample_minutes / MINUTES,
        gain=0.3,
        integral_time=integral_minutes / MINUTES,
        derivative_time=integral_minutes / MINUTES / 1000,
        bounds=(inlet.lower, inlet.upper),
    )


def run_case(
    start: State,
    controller: Controller,
    case: ControlCase,
    *,
    duration: float = DURATION,
    offset: float = 0.0,
    progress: Callable[[float], object] | None = None,
) -> Run:
    """The event meets the plant at time 0, in the steady state `start`. `offset` is added to the set point."""
    plant = start.model
    controller.track[OUTLET] = case.set_point + offset
    return closed_loop(
        plant=plant,
        controller=controller,
        duration=duration,
        disturbances={"feed_flow": case.feed_factor * plant.values["feed_flow"]},
        initial=start,
        points=max(2, round(controller.sample_time * MINUTES * 10)),
        progress=progress,
    )


def iae(run: Run) -> float:
    """In K min."""
    return run.metrics["iae"][OUTLET] * MINUTES
