"""Open-loop simulation, and the simulated plant of a closed loop."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.results.state import State, changed_state, declared_state, vector_from
from reactorkit.core.results.trajectory import SampleEnds, Trajectory
from reactorkit.core.simulation.integrator import Integrator
from reactorkit.core.simulation.jumps import jump_times, jumped
from reactorkit.core.simulation.schedule import ROUNDING, Schedule, Steps
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.validation import count, positive

Initial = Literal["steady", "declared"] | Mapping[str, Any] | None
MAX_STORED_VALUES = 100_000_000


def default_start(model: Model) -> Literal["steady", "declared"]:
    return "declared" if model.equations.start else "steady"


def initial_state(model: Model, initial: Initial) -> State:
    if initial is None:
        initial = default_start(model)
    if not isinstance(initial, str):
        complete = all(name in initial for name in model.states)
        return changed_state(declared_state(model) if complete else initial_state(model, None), initial)
    if initial not in ("steady", "declared"):
        raise unknown_name("initial state", initial, ("steady", "declared"))
    return steady_state(model) if initial == "steady" else declared_state(model)


def uses_conditions(model: Model, initial: Initial) -> bool:
    """Whether the start comes from the block's initial conditions, and so may depend on values set at time 0."""
    return bool(model.equations.start) and not (isinstance(initial, str) and initial == "steady")


def _continuing_inputs(model: Model, initial: Initial) -> Model:
    """Inputs go on from the values in `initial`, unless the model has been given others than it declared."""
    if initial is None or isinstance(initial, str):
        return model
    untouched = [s for s in model.equations.parameters if s.name in model.inputs and model.values[s.label] == s.value]
    values = vector_from(initial, model.equations, untouched, np.array([symbol.value for symbol in untouched]))
    return model.with_values(dict(zip((symbol.label for symbol in untouched), values.tolist(), strict=True)))


def check_length(model: Model, rows: float, remedy: str) -> None:
    require_model("The model", model)
    equations = model.equations
    values = rows * (1 + len(equations.states) + len(equations.algebraics) + len(equations.parameters))
    if values > MAX_STORED_VALUES:
        raise InputError(f"The run would store {values:.3g} numbers; the limit is {MAX_STORED_VALUES:.0e}. {remedy}")


def checked_schedules(model: Model, given: Mapping[str, Steps] | None) -> dict[str, Schedule]:
    schedules = {}
    for name, steps in () if given is None else given.items():
        model.known_index(name)
        schedules[name] = Schedule(name, steps, before=model.values[name])
        for value in min(schedules[name].values), max(schedules[name].values):
            model.checked(name, value)
    return schedules


class Plant:
    """Steps a model through time under schedules, and keeps its course."""

    def __init__(self, model: Model, initial: Initial, schedules: Mapping[str, Steps] | None, tolerance: float) -> None:
        if not model.equations.states:
            raise InputError("The model has no time derivative, so there is nothing to simulate. Use steady_state.")
        self.model = model = _continuing_inputs(model, initial)
        self.time = 0.0
        self._tolerance = positive("tolerance", tolerance)
        self._schedules = checked_schedules(model, schedules)
        self._breaks = np.unique([time for schedule in self._schedules.values() for time in schedule.times])
        # An initial condition may depend on what is scheduled, but a steady start is the one before any step.
        start = initial_state(
            model.with_values(self._scheduled()) if uses_conditions(model, initial) else model, initial
        )
        start = State(model, start.x, start.z, model.known_vector())
        self._initial = self._state = self._consistent(start)
        if model.equations.jump and isinstance(initial, State):
            self._initial.since_jump = initial.since_jump % model.equations.jump.period
        self.since_jump = self._initial.since_jump  # at time 0
        self._rows: list[tuple[np.ndarray, ...]] = []
        self._ends = [tuple(part[:0] for part in self._present_row())]

    def _with(self, values: Mapping[str, float]) -> State:
        known = self._state.known.copy()
        for name, value in values.items():
            known[self.model.known_index(name)] = value
        return State(self.model, self._state.x, self._state.z, known)

    def _scheduled(self) -> dict[str, float]:
        return {name: schedule.at(self.time) for name, schedule in self._schedules.items()}

    @property
    def state(self) -> State:
        """At the end of the last advance."""
        return self._state

    def measure(self) -> State:
        """The present state, under the last inputs and the present disturbances."""
        return self._consistent(self._with(self._scheduled()))

    def _consistent(self, state: State) -> State:
        if not state.z.size:
            return state
        return Integrator.of(self.model.equations, 1, self._tolerance).consistent(state, self.time)

    def advance(self, until: float, inputs: Mapping[str, float], points: int, *, ends_sample: bool = True) -> None:
        """Stops at each step of a schedule and at each jump, and keeps about `points` instants."""
        span, jumps = until - self.time, set(jump_times(self.model, self.time, until, self.since_jump))
        inside = self._breaks[(self._breaks > self.time * (1 + ROUNDING)) & (self._breaks < until * (1 - ROUNDING))]
        if jumps:
            check_length(self.model, 2 * len(jumps), "Shorten it: each jump keeps two instants.")
            apart = [
                t for t in inside.tolist() if not jump_times(self.model, t * (1 - 4 * ROUNDING), t, self.since_jump)
            ]
            inside = np.array(sorted({*apart, *jumps} - {until}))
        for end in (*inside.tolist(), until):
            length = end - self.time
            # Rounded up to a power of two, so that few integrators are compiled.
            share = points if not inside.size else 2 ** max(0, int(np.ceil(np.log2(points * length / span))))
            integrator = Integrator.of(self.model.equations, share, self._tolerance)
            state = self._with({**self._scheduled(), **inputs})
            x, z = integrator.advance(state, self.time, length)
            times = self.time + length * integrator.fractions
            self._rows.append((times[:-1], x[:-1], z[:-1], np.tile(state.known, (share, 1))))
            self._state, self.time = State(self.model, x[-1], z[-1], state.known), end
            if end in jumps:
                self._rows.append((np.nextafter([end], 0), *self._present_row()[1:]))
                self._state = self._consistent(jumped(self._state))
        if ends_sample:
            self._ends.append(self._present_row())

    def _present_row(self) -> tuple[np.ndarray, ...]:
        return np.array([self.time]), self._state.x[None], self._state.z[None], self._state.known[None]

    def ends(self) -> Trajectory:
        """The instant at which each sample ended, with the inputs and disturbances that led up to it."""
        return SampleEnds(self._initial, *(np.concatenate(parts) for parts in zip(*self._ends, strict=True)))

    def course(self) -> tuple[Any, ...]:
        """The arguments of a `Trajectory`."""
        return self._initial, *(np.concatenate(parts) for parts in zip(*self._rows, self._present_row(), strict=True))


def simulate(
    model: Model,
    *,
    duration: float,
    inputs: Mapping[str, Steps] | None = None,
    initial: Initial = None,
    points: int = 200,
    tolerance: float = 1e-8,
) -> Trajectory:
    """Integrates the model from time 0.

    Args:
        inputs: For any input, disturbance or parameter, a number or `{time: the value from then on}`;
            or a DataFrame indexed by time.
        initial: "steady" (at the model's own values), "declared" (the block's initial conditions and values),
            or states by name. The default is "declared" if the block has initial conditions, else "steady".
            Inputs among the names go on as they are, unless `inputs` or `with_values` gives them.
        points: The least number of instants to keep.
    """
    duration = positive("duration", duration)
    check_length(model, count("points", points), "Ask for fewer points.")
    plant = Plant(model, initial, inputs, tolerance)
    plant.advance(duration, {}, points)
    settings = {"duration": duration, "inputs": inputs, "initial": initial, "points": points, "tolerance": tolerance}
    return Trajectory(*plant.course()).made_with(**settings)
