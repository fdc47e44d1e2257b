"""What a model predicts for an experiment, by the steady solver and the integrator: apart from the fit's NLP."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from reactorkit.core.analysis.nearby import nearby_steady_state
from reactorkit.core.analysis.steady import find_steady_state, is_spurious
from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State, changed_state, declared_state
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.core.simulation.dae import consistent
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.utils.labels import INITIAL

_TOLERANCE, _POINTS = 1e-10, 64


def model_with(model: Model, values: Mapping[str, float]) -> Model:
    return model.with_values({name: value for name, value in values.items() if name in model.values})


def _state_names(equations: Equations) -> list[str]:
    return list(dict.fromkeys(symbol.name for symbol in equations.states))


def with_states(state: State, values: Mapping[str, float], suffix: str = INITIAL) -> State:
    """`state` with those of its states that `values` names with that suffix."""
    symbols = state.model.equations.states
    if not any(name + suffix in values for name in state.model.equations.cached(_state_names)):
        return state
    x = np.array([values.get(symbol.name + suffix, value) for symbol, value in zip(symbols, state.x, strict=True)])
    return State(state.model, x, state.z, state.known)


def as_measured(state: State, experiment: Experiment) -> State:
    """Where there are several steady states, the first readings say which one the plant was in."""
    readings, equations = {m.name: m.value for m in reversed(experiment.measurements)}, state.model.equations
    if equations.states:
        return with_states(state, readings, "")
    read = [readings.get(s.label, np.nan) for s in equations.algebraics]
    is_usable = [s.lower < value < s.upper and value != 0 for s, value in zip(equations.algebraics, read, strict=True)]
    return State(state.model, state.x, np.where(is_usable, read, state.z), state.known)


def needs_steady_state(model: Model, experiment: Experiment, values: Mapping[str, object]) -> bool:
    if experiment.start != "steady":
        return experiment.start is None
    return not all(name + INITIAL in values for name in model.states)


def steady_from(model: Model, guess: State | None, solver: str) -> State:
    """A fit needs many steady states, and most lie near their guess."""
    start = changed_state(declared_state(model), guess or {})
    found = nearby_steady_state(start) or find_steady_state(model, guess=guess, solver=solver)
    return find_steady_state(model, solver=solver) if is_spurious(found, start) else found


def first_guess(model: Model, solver: str) -> State:
    """The steady state or, where there is none, the declared state."""
    try:
        return steady_from(model, None, solver)
    except SolveError:
        return declared_state(model)


def start_of(
    model: Model, experiment: Experiment, values: Mapping[str, float], guess: State | None, solver: str
) -> State:
    """The steady state of a run, or the initial state. `guess` may be on another grid."""
    model = model_with(model, values)
    if needs_steady_state(model, experiment, values):
        state = steady_from(model, guess, solver)
    else:
        state = declared_state(model)
        state = State(model, state.x, changed_state(state, guess).z if guess else state.z, state.known)
    return with_states(state, values) if experiment.start else state


def stepper_for(model: Model, experiment: Experiment) -> Stepper:
    return Stepper(model, _TOLERANCE, experiment.schedules())


def trajectory_of(start: State, experiment: Experiment, times: np.ndarray) -> Trajectory:
    """The run at `times`. A steady one has only one."""
    states = [start]
    if experiment.start:
        stepper = stepper_for(start.model, experiment)
        states = [consistent(stepper.scheduled(start, times[0]), times[0])]
        for time, end in pairwise(times.tolist()):
            states.append(consistent(stepper.scheduled(stepper.advance(states[-1], time, end), end), end))
    return as_rows(states, times)


def as_rows(states: Sequence[State], times: np.ndarray) -> Trajectory:
    return Trajectory(states[0], times, *map(np.array, zip(*((s.x, s.z, s.known) for s in states), strict=True)))


def dense_run(start: State, experiment: Experiment, end: float) -> Trajectory:
    """At times that depend only on its events, with one call of the integrator between two of those."""
    segments = list(stepper_for(start.model, experiment).segments(start, experiment.begins, end, _POINTS, shared=True))
    times = [s.begins + (s.ends - s.begins) * s.fractions[:-1] for s in segments] + [np.array([end])]
    last = segments[-1].end
    rows = [(s.x[:-1], s.z[:-1], s.known[:-1]) for s in segments] + [(last.x[None], last.z[None], last.known[None])]
    return Trajectory(start, np.concatenate(times), *map(np.concatenate, zip(*rows, strict=True)))


def predict(start: State, experiment: Experiment) -> np.ndarray:
    """A value for each measurement."""
    trajectory, measurements = trajectory_of(start, experiment, experiment.events(start.model)), experiment.measurements
    columns = {name: n for n, name in enumerate(sorted({m.name for m in measurements}))}
    values = trajectory.values_of([start.model.equations.scalar(name) for name in columns])
    rows = np.searchsorted(trajectory.times, [m.time or 0.0 for m in measurements])
    return values[rows, [columns[m.name] for m in measurements]]
