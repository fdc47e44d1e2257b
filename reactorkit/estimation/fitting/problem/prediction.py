"""What a model predicts for an experiment, by the steady solver and the integrator: apart from the fit's NLP."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from reactorkit.core.analysis.nearby import nearby_steady_state
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import INITIAL, State, changed_state, declared_state
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.core.simulation.integrator import Integrator
from reactorkit.estimation.fitting.problem.experiments import Experiment

_TOLERANCE = 1e-10


def integrator_of(model: Model) -> Integrator:
    return Integrator.of(model.equations, 1, _TOLERANCE)


def model_with(model: Model, values: Mapping[str, float]) -> Model:
    return model.with_values({name: value for name, value in values.items() if name in model.values})


def with_states(state: State, values: Mapping[str, float], suffix: str = INITIAL) -> State:
    """`state` with those of its states that `values` names with that suffix."""
    symbols = state.model.equations.states
    x = np.array([values.get(symbol.name + suffix, value) for symbol, value in zip(symbols, state.x, strict=True)])
    return State(state.model, x, state.z, state.known)


def needs_steady_state(model: Model, experiment: Experiment, values: Mapping[str, object]) -> bool:
    is_complete = all(name + INITIAL in values for name in model.states)
    return experiment.start is None or (experiment.start == "steady" and not is_complete)


def steady_from(model: Model, guess: State | None, solver: str) -> State:
    """A fit needs many steady states, and most lie near their guess."""
    start = changed_state(declared_state(model), guess or {})
    return nearby_steady_state(start) or steady_state(model, guess=guess, solver=solver)


def start_of(
    model: Model, experiment: Experiment, values: Mapping[str, float], guess: State | None, solver: str
) -> State:
    """The steady state of a run, or the start of its course. `guess` may be on another grid."""
    model = model_with(model, values)
    if needs_steady_state(model, experiment, values):
        state = steady_from(model, guess, solver)
    else:
        state = declared_state(model)
        state = State(model, state.x, changed_state(state, guess).z if guess else state.z, state.known)
    return with_states(state, values) if experiment.start else state


def parameters_at(start: State, experiment: Experiment, times: np.ndarray) -> np.ndarray:
    known = np.tile(start.known, (len(times), 1))
    for name, values in experiment.stepped(times).items():
        known[:, start.model.known_index(name)] = values
    return known


def follow(start: State, experiment: Experiment, times: np.ndarray) -> Trajectory:
    """The course at `times`, which hold the experiment's events."""
    known = parameters_at(start, experiment, times)
    if experiment.start is None:
        return Trajectory(start, times, start.x[None], start.z[None], known)
    integrator, model = integrator_of(start.model), start.model
    states = [integrator.consistent(State(model, start.x, start.z, known[0]), times[0])]
    for n, (time, end) in enumerate(pairwise(times.tolist()), 1):
        x, z = integrator.advance(states[-1], time, end - time)
        states.append(integrator.consistent(State(model, x[-1], z[-1], known[n]), end))
    return Trajectory(states[0], times, np.array([s.x for s in states]), np.array([s.z for s in states]), known)


def predict(start: State, experiment: Experiment) -> np.ndarray:
    """A value for each measurement."""
    course, measurements = follow(start, experiment, experiment.events()), experiment.measurements
    columns = {name: n for n, name in enumerate(sorted({m.name for m in measurements}))}
    values = course.values_of([start.model.equations.scalar(name) for name in columns])
    rows = np.searchsorted(course.times, [m.time or 0.0 for m in measurements])
    return values[rows, [columns[m.name] for m in measurements]]
