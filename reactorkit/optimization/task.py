"""What a dynamic optimisation is asked to do, checked against its model."""

from dataclasses import dataclass, field, replace
from typing import Any

from reactorkit.controllers.specification import Limit
from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations, Formula, Quantity, Symbol
from reactorkit.core.nlp.profiles import Profile
from reactorkit.core.results.state import State
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.symbolic.tape import LEAF
from reactorkit.core.transcription.extension import Extension
from reactorkit.errors import InputError
from reactorkit.utils.labels import ADDED
from reactorkit.utils.ramp import Ramp
from reactorkit.utils.validation import non_negative, positive

FINAL_TIME = "the final time"  # a leaf of the tape, which no model can have as a name


@dataclass(frozen=True)
class Task:
    """The checked arguments of `optimize`, which explains them."""

    start: State
    sense: int  # 1 to minimise the end value, -1 to maximise it
    end_value: int | None  # this and the next are slots of the model's tape
    cost: int | None
    shortest: float
    longest: float
    intervals: int
    free_lengths: bool
    limits: list[Limit]
    max_move: dict[str, float]
    move_penalty: dict[str, float]
    takes_over: bool  # the first move counts from the inputs of `start`
    points: int
    solver: Profile
    time_limit: float | None = None
    extend: Extension = None
    schedules: dict[str, Schedule] = field(default_factory=dict)  # of the disturbances
    ramps: list[str] = field(default_factory=list)  # the inputs that are linear within an interval

    @property
    def model(self) -> Model:
        return self.start.model

    @property
    def inputs(self) -> list[Symbol]:
        return [symbol for symbol in self.model.equations.parameters if symbol.name in self.model.inputs]

    @property
    def sloped(self) -> list[bool]:
        """For each of the `inputs`, whether it is a ramp."""
        return [symbol.name in self.ramps for symbol in self.inputs]

    def disturbances(self) -> dict[str, dict[float, float]]:
        """The `schedules` as users write them, each condition with its value at the start."""
        origin, found = self.model.time_origin, {}
        for name, schedule in self.schedules.items():
            first = {} if name.endswith(ADDED) else {origin: schedule.at(origin)}
            later = {time: value for time, value in schedule.given().items() if time > origin}
            found[name] = (Ramp if schedule.is_ramp else dict)(first | later)
        return found

    @property
    def has_fixed_grid(self) -> bool:
        return self.shortest == self.longest and not self.free_lengths


def duration_range(duration: Any) -> tuple[float, float]:
    if not isinstance(duration, list | tuple):
        return (positive("duration", duration),) * 2
    if len(duration) != 2 or None in duration:
        raise InputError(f"duration must be one number, or (shortest, longest) with both given, not {duration!r}.")
    shortest, longest = (
        non_negative("The shortest duration", duration[0]),
        positive("The longest duration", duration[1]),
    )
    if shortest > longest:
        raise InputError(f"duration must be (shortest, longest), not {duration!r}.")
    return shortest, longest


def end_formula(equations: Equations, formula: str | Formula, purpose: str) -> int:
    """It may use "time", unless the model has that name for something of its own."""
    time = Quantity("time", "expression", "", "", (equations.tape.add(LEAF, FINAL_TIME),))
    own = {name: quantity for name, quantity in equations.quantities.items() if quantity.role != "time"}
    return replace(equations, quantities={"time": time} | own).formula(formula, purpose)
