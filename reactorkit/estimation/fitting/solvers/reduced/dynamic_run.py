"""One dynamic run, collocated a few elements at a time, with the sensitivities of what it measures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from reactorkit.core.analysis.batches.elements import Collocation, Elements, Stretch
from reactorkit.core.analysis.batches.points import Points
from reactorkit.core.analysis.batches.steady import SteadyStates
from reactorkit.core.model.collocation import radau_points
from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State, declared_state
from reactorkit.core.simulation.dae import consistent
from reactorkit.core.simulation.events import Events
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.estimation.fitting.problem.meshes import POINTS, split
from reactorkit.estimation.fitting.problem.prediction import model_with, needs_steady_state, with_states
from reactorkit.estimation.fitting.solvers.reduced.steady_runs import SteadyRuns
from reactorkit.utils.labels import INITIAL, quantity_of

_MOST_NUMBERS = 2_000_000  # of the sensitivities of the elements that are solved together
_MOST_SPLITS = 12
_AT_REST = 1e-5  # of its size: how far a state would move within the whole run
Inputs = tuple[Stretch, np.ndarray, np.ndarray]  # with the states at its start, and their changes


class _TooLong(SolveError):
    element = 0


class Collocated(NamedTuple):
    """A solved run. It has only the states and algebraics that are `kept`, by element and Radau point."""

    start: np.ndarray  # all states and algebraics
    run: "DynamicRun"  # on the mesh that was used
    values: np.ndarray
    of_values: np.ndarray | None  # by the unknowns, if there is room for them
    kept: np.ndarray
    firsts: np.ndarray  # the states at which each element begins
    predicted: np.ndarray
    jacobian: np.ndarray


def _in_time(equations: Equations, names: tuple[str, ...]) -> Equations:
    """Only the states that reach a measurement."""
    whole = replace(equations.without_limits(in_time=True), compiled={})
    part = whole.needed_for(map(whole.scalar, (*names, *whole.volume)))  # an addition may need a volume
    return part if part.states else whole


class DynamicRun:
    """What does not change from one solve to the next. It holds no model, so that a worker can be sent it."""

    def __init__(
        self, model: Model, experiment: Experiment, mesh: Sequence[float], unknowns: Sequence[str], steady: SteadyRuns
    ) -> None:
        """The `outputs` of `steady` are the names that any dynamic run measures."""
        self.experiment, self.mesh, self.unknowns, self.steady = experiment, np.array(mesh), list(unknowns), steady
        self.times = self.mesh[:-1, None] + np.diff(self.mesh)[:, None] * radau_points(POINTS)
        events, elements = Events(model, experiment.schedules()), list(pairwise(mesh))
        self.jumps = [k for k, element in enumerate(elements) if events.jump(*element)]
        measurements, outputs = experiment.measurements, {name: n for n, name in enumerate(steady.outputs)}
        self.places = np.searchsorted(self.mesh, [m.time or 0.0 for m in measurements])
        self.outputs = np.array([outputs[m.name] for m in measurements], dtype=int)
        self.lines = None if experiment.later_values() else self.scheduled(model, experiment)

    def scheduled(self, model: Model, experiment: Experiment) -> tuple[np.ndarray, np.ndarray]:
        """The columns that change; and by element their values at its start, just inside it, and their changes."""
        events, mesh = Events(model, experiment.schedules()), self.mesh.tolist()
        blank = np.full(len(model.values), np.nan)
        columns, rows = np.flatnonzero(np.isfinite(events.known(blank, mesh[0]))), []
        for time, end in pairwise([*mesh, mesh[-1]]):
            inside, change = events.line(blank, time, end)
            rows.append([events.known(blank, time), inside, np.zeros(len(blank)) if change is None else change])
        return columns, np.array(rows)[..., columns]

    def solve(
        self, model: Model, values: Mapping[str, float], guess: Collocated | np.ndarray, *, keeps_changes: bool
    ) -> Collocated:
        """`guess` is an earlier solution, on any mesh, or else only a start. An element that fails is split."""
        run = self
        for _ in range(_MOST_SPLITS if isinstance(guess, np.ndarray) else 2):
            try:
                return _Pass(run, model, values, keeps_changes).through(guess)
            except _TooLong as error:
                mesh = split(run.mesh, 1 + 3 * (np.arange(len(run.times)) == error.element))
                run = DynamicRun(model, self.experiment, mesh, self.unknowns, self.steady)
        return _Pass(run, model, values, keeps_changes).through(guess)


class _Pass:
    def __init__(self, run: DynamicRun, model: Model, values: Mapping[str, float], keeps_changes: bool) -> None:
        self._run, self._values, self._model = run, values, model_with(model, values)
        self._experiment, whole, columns = run.experiment.with_values(values), model.equations, run.steady.columns
        self._equations = equations = whole.cached(_in_time, run.steady.outputs)
        slots, labels = tuple(map(whole.scalar, map(str, run.steady.outputs))), {*equations.leaves}
        self._elements = equations.cached(Elements, slots, columns, POINTS)
        self._readings = equations.cached(SteadyStates, slots, columns, True)
        self._kept = np.array([symbol.label in labels for symbol in (*whole.states, *whole.algebraics)])
        self._known, self._count = self._model.known_vector(), len(equations.states)
        self._columns, self._lines = run.lines or run.scheduled(model, self._experiment)
        names = list(model.values)
        self._of_known = np.array([[names[n] == name for name in run.unknowns] for n in columns], dtype=float)
        self._of_known = self._of_known.reshape(len(columns), len(run.unknowns))
        self._weights = {}  # of the unknown values of a schedule
        for name, schedule in self._experiment.schedules().items():
            if name in run.unknowns:
                points = run.experiment.value_names(name)
                self._weights[columns.index(names.index(name))] = schedule.weights(
                    np.array([[other == point for other in run.unknowns] for point in (name, *points)], dtype=float)
                )
        shape = len(run.times), POINTS, int(self._kept.sum())
        self._found, self._firsts = np.zeros(shape), np.zeros((shape[0], self._count))
        self._of_found = np.zeros((*shape, len(run.unknowns)), np.float32) if keeps_changes else None
        self._predicted, self._jacobian = np.zeros(len(run.places)), np.zeros((len(run.places), len(run.unknowns)))

    def _start(self, guess: np.ndarray, is_first: bool) -> tuple[State, np.ndarray]:
        """And the changes of all its values."""
        model, run, whole = self._model, self._run, self._model.equations
        count, known = len(whole.states), self._known[None]
        changes = np.zeros((len(guess), len(run.unknowns)))
        if needs_steady_state(model, run.experiment, self._values):
            steady = replace(run.steady, outputs=())
            solved = steady.solve(model, guess[None], known, [run.experiment.label], is_first=is_first)
            values, changes = solved.values[0], solved.of_values[0] @ self._of_known
        else:
            values = np.append(declared_state(model).x, guess[count:])
            if started := [n for n, symbol in enumerate(whole.states) if symbol.label in whole.start]:
                slots = tuple(whole.start[whole.states[n].label] for n in started)
                points = whole.cached(Points, slots, run.steady.columns)
                given = points.given(known, values)
                changes[started] = points.quantities(values[None], given, changes[None], self._of_known[None])[1][0]
        for n, symbol in enumerate(whole.states):
            if (name := symbol.name + INITIAL) in self._values:
                changes[n] = [name == other for other in run.unknowns]
        state = with_states(State(model, values[:count], values[count:], self._known), self._values)
        return consistent(state, float(run.mesh[0])), changes

    def _conditions(self, elements: np.ndarray, shares: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """And their changes: at these shares of each element, or else as they hold from its start on."""
        lines, mesh = self._lines[elements, :, None], self._run.mesh
        moved = lines[:, 0] if shares is None else lines[:, 1] + shares[:, None] * lines[:, 2]
        known = np.tile(self._known, (*moved.shape[:2], 1))
        known[..., self._columns] = moved
        of_known = np.tile(self._of_known, (*moved.shape[:2], 1, 1))
        for column, weights in self._weights.items():
            for n, k in enumerate(elements.tolist()):
                ahead = np.zeros(1) if shares is None else shares * (mesh[k + 1] - mesh[k])
                of_known[n, :, column] = weights.at(mesh[k]) + np.multiply.outer(
                    ahead, np.atleast_1d(weights.slope(mesh[k]))
                )
        return known, of_known

    def _read(self, first: int, values: np.ndarray, changes: np.ndarray) -> None:
        """At the times of the mesh from `first` on. A reading belongs to the conditions of its own row."""
        run = self._run
        rows = np.flatnonzero((first <= run.places) & (run.places < first + len(values)))
        if not rows.size:
            return
        places, which = np.unique(run.places[rows], return_inverse=True)
        known, of_known = (part[:, 0] for part in self._conditions(places, None))
        solved = self._readings.solve(values[places - first], known, of_known, changes[places - first, : self._count])
        if not solved.converged.all():
            raise SolveError(self._where(int(places[solved.converged.argmin()]), "A measured quantity has no value"))
        self._predicted[rows] = solved.outputs[which, run.outputs[rows]]
        self._jacobian[rows] = solved.of_outputs[which, run.outputs[rows]]

    def _where(self, element: int, what: str) -> str:
        return f"{what} at t = {self._run.mesh[element]:.4g} in run {self._run.experiment.label!r}."

    def _guesses(self, earlier: Collocated | np.ndarray) -> np.ndarray | None:
        if isinstance(earlier, np.ndarray):
            return None
        if np.array_equal(earlier.run.mesh, self._run.mesh):
            return earlier.values
        times, values = earlier.run.times.ravel(), earlier.values.reshape(earlier.run.times.size, -1)
        return make_interp_spline(times, values, k=1)(self._run.times.clip(times[0], times[-1]))

    def _jumped(self, element: int, values: np.ndarray, changes: np.ndarray, stretch: Stretch) -> None:
        """In place."""
        rule = Events(self._model, self._experiment.schedules()).jump(*self._run.mesh[element : element + 2].tolist())
        assert rule is not None
        slots = tuple(rule.slots[symbol.label] for symbol in self._equations.states)
        points = self._equations.cached(Points, slots, self._run.steady.columns)
        given = points.given(stretch.known[-1, -1:], values)
        after = points.quantities(values[None], given, changes[None], stretch.of_known[-1, -1:])
        values[: self._count], changes[: self._count] = after[0][0], after[1][0]

    def _solved(
        self, first: int, inputs: Inputs, guesses: np.ndarray | None, last: np.ndarray, seen: np.ndarray
    ) -> Collocation | None:
        """None if fewer elements at a time may do better."""
        level, solve = (
            np.tile(last, (len(inputs[0].lengths), POINTS, 1)),
            partial(self._elements.solve, *inputs, seen=seen),
        )
        if (found := solve(level if guesses is None else guesses, damped=False)) or len(level) > 1:
            return found
        if found := solve(level, damped=True):
            return found
        error = _TooLong(self._where(first, "The collocation has no solution"))
        error.element = first
        raise error

    def through(self, earlier: Collocated | np.ndarray) -> Collocated:
        run, count, is_first = self._run, self._count, isinstance(earlier, np.ndarray)
        start, changes = self._start(earlier if isinstance(earlier, np.ndarray) else earlier.start, is_first)
        last, of_last = np.append(start.x, start.z)[self._kept], changes[self._kept]
        self._read(0, last[None], of_last[None])
        guesses, seen, first = self._guesses(earlier), np.abs(last), 0
        length = most = max(1, min(self._elements.most, _MOST_NUMBERS // (POINTS * max(of_last.size, 1))))
        found: Collocation | None = None
        before: Any = None
        while first < len(run.times):
            end = min(first + length, next((k + 1 for k in run.jumps if k >= first), len(run.times)))
            stretch = Stretch(
                np.diff(run.mesh[first : end + 1]), *self._conditions(np.arange(first, end), self._elements.nodes)
            )
            inputs = stretch, last[:count], of_last[:count]
            if not (found and _is_repeated(inputs, before, seen[:count], _AT_REST * (end - first) / len(run.times))):
                found, before = (
                    self._solved(first, inputs, None if guesses is None else guesses[first:end], last, seen),
                    inputs,
                )
            if found is None:
                length = max(1, (end - first) // 4)
                continue
            self._found[first:end], self._firsts[first:end] = (
                found.values,
                np.vstack([last, found.values[:-1, -1]])[:, :count],
            )
            if self._of_found is not None:
                self._of_found[first:end] = found.changes.clip(-1e30, 1e30)
            values, changes = (part[:, -1].copy() for part in found[:2])
            if end - 1 in run.jumps:
                self._jumped(end - 1, values[-1], changes[-1], stretch)
            self._read(first + 1, values, changes)
            last, of_last, seen = values[-1], changes[-1], np.maximum(seen, np.abs(values).max(axis=0))
            first, length = end, min(2 * length, most)
        parts = self._found, self._of_found, self._kept, self._firsts, self._predicted, self._jacobian
        return Collocated(np.append(start.x, start.z), run, *parts)


def _is_repeated(now: Inputs, before: Inputs, sizes: np.ndarray, tolerance: float) -> bool:
    """A plant at rest goes through the same elements again, which need no solve."""
    if now[0].lengths.shape != before[0].lengths.shape or np.any(np.abs(now[1] - before[1]) > tolerance * sizes):
        return False
    changes = [part[2] / sizes.clip(min=1e-300)[:, None] for part in (now, before)]
    is_settled = np.all(np.abs(changes[0] - changes[1]) <= 100 * tolerance * np.abs(changes[0]).max(axis=0))
    return bool(is_settled) and all(
        np.allclose(a, b, rtol=1e-9, atol=0) for a, b in zip(now[0], before[0], strict=True)
    )


def columns_of(model: Model, unknowns: Sequence[str]) -> tuple[int, ...]:
    """Among the model's values. An initial state has one only if the equations use it."""
    names = {name if name in model.values else quantity_of(name) for name in unknowns}
    return tuple(n for n, name in enumerate(model.values) if name in names)
