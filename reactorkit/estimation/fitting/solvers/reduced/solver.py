"""`ReducedSolver`: solves the runs for each trial of the unknowns, and keeps little more than their residuals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from reactorkit.core.model.collocation import radau_points
from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Symbol
from reactorkit.core.results.state import State
from reactorkit.errors import InputError, SolveError
from reactorkit.estimation.fitting.problem.meshes import POINTS
from reactorkit.estimation.fitting.problem.prediction import model_with
from reactorkit.estimation.fitting.problem.setup import Estimates
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.fitting.solvers.reduced.ageing import Aged, Ageing
from reactorkit.estimation.fitting.solvers.reduced.dynamic_run import Collocated, DynamicRun, columns_of
from reactorkit.estimation.fitting.solvers.reduced.gauss_newton import Linearised, least_squares
from reactorkit.estimation.fitting.solvers.reduced.steady_runs import SteadyRuns
from reactorkit.estimation.jacobian import Jacobian
from reactorkit.utils.labels import BIAS

MAX_NUMBERS = 20_000_000  # of the states that are kept as guesses
_MOST_CHANGES = 10_000_000  # sensitivities of those, which improve the guesses and are kept if they are so few
_BATCHES_A_TASK, _LARGE = 8, 60_000  # the second in variables
_CLOSELY, _ROUGHLY = 1e-5, 3e-3  # standard errors; the second spares a large fit a pass


@dataclass(frozen=True)
class Pass:
    """All runs, solved for one `vector` of the unknowns."""

    vector: np.ndarray
    predicted: np.ndarray
    jacobian: Jacobian  # of the predictions, by the coordinates
    steady: list[tuple[Any, ...]]  # by task: the parameters, the states, and their changes
    dynamic: dict[int, tuple[np.ndarray, Collocated]]  # by run: its unknowns, and its solution
    aged: Aged | None


def _steady_task(
    model: Model, job: SteadyRuns, picked: tuple[np.ndarray, np.ndarray], keeps_changes: bool, **batch: Any
) -> tuple[Any, ...]:
    solved = job.solve(model, **batch)
    changes = solved.of_values.clip(-1e30, 1e30).astype(np.float32) if keeps_changes else None
    return solved.outputs[picked], solved.of_outputs[picked], solved.values, changes


class ReducedSolver(FitSolver):
    """The runs are solved only when a number is first asked for."""

    solution: Pass | None
    most_variables = MAX_NUMBERS

    def _build(self, start: Estimates) -> None:
        setup, model, experiments = self.setup, self.setup.model, self.setup.experiments
        if (size := self.size(self.meshes)) > MAX_NUMBERS:
            sizes = f"The fit has {size:,} values of its states, and the limit is {MAX_NUMBERS:,}"
            raise InputError(f"{sizes}. Use fewer runs or samples, or a coarser grid.")
        self.is_large = size > _LARGE
        self._names = shared = list(self.shared.coordinates.symbols)
        self._own_names = [list(group.coordinates.symbols) for group in self.own.values()]
        self._rows = np.cumsum([0, *(len(experiment.measurements) for experiment in experiments)])
        self._ageing = Ageing(model, setup.calendar, shared, setup.solver) if setup.calendar else None
        varied = [*shared, *{name for names in self._own_names for name in names}]
        columns = columns_of(model, [*varied, *(self._ageing.labels if self._ageing else ())])
        steady, dynamic = (
            SteadyRuns(
                tuple(dict.fromkeys(m.name for e in experiments if bool(e.start) == kind for m in e.measurements)),
                columns,
                setup.solver,
            )
            for kind in (False, True)
        )
        for name in (*steady.outputs, *dynamic.outputs):  # so that workers get a tape that has them
            model.equations.scalar(str(name))
        self._dynamic = {
            n: DynamicRun(model, e, self.meshes[e.label], [*shared, *self._own_names[n]], dynamic)
            for n, e in enumerate(experiments)
            if e.start
        }
        self._build_steady(steady)
        self._keeps_changes = (
            size * len(columns) <= _MOST_CHANGES and size * max(map(len, self._own_names)) <= _MOST_CHANGES
        )
        biased = [name.removesuffix(BIAS) if name.endswith(BIAS) else None for name in shared]
        self._biases = np.array([m.name for m in self.measurements])[:, None] == np.array(biased, dtype=object)
        self._earlier: dict[int, Collocated] = {}  # on another mesh
        self.initialise(start)

    def _build_steady(self, job: SteadyRuns) -> None:
        model, experiments, self._job = self.setup.model, self.setup.experiments, job
        self._steady = runs = np.array([n for n, e in enumerate(experiments) if not e.start], dtype=int)
        self._tasks: list[slice] = []
        if not runs.size:
            return
        length = _BATCHES_A_TASK * job.compiled(model).most
        self._tasks = [slice(*ends) for ends in pairwise([*range(0, len(runs), length), len(runs)])]
        index, outputs = {name: n for n, name in enumerate(model.values)}, {o: n for n, o in enumerate(job.outputs)}
        self._known = np.tile(model.known_vector(), (len(runs), 1))
        self._own_columns = np.full((len(runs), max(map(len, self._own_names))), -1)
        for row, n in enumerate(runs.tolist()):
            conditions, own = experiments[n].conditions, self._own_names[n]
            self._known[row, [index[name] for name in conditions]] = list(conditions.values())
            self._own_columns[row, : len(own)] = [index[name] for name in own]
        self._steady_rows = np.flatnonzero(np.isin(self.runs, runs))
        self._picked = (
            np.searchsorted(runs, self.runs[self._steady_rows]),
            np.array([outputs[self.measurements[row].name] for row in self._steady_rows.tolist()]),
        )
        self._of_known = np.array([[n == index.get(name) for name in self._names] for n in job.columns], dtype=float)
        self._of_known = self._of_known.reshape(len(job.columns), len(self._names))
        if calendar := self.setup.calendar:
            places = {label: n for n, label in enumerate(calendar.labels)}
            self._in_calendar = [places[experiments[n].label] for n in runs.tolist()]

    def remeshed(self, start: Estimates) -> Self:
        finer = super().remeshed(start)
        finer._earlier = {run: solved for run, (_, solved) in self._pass.dynamic.items()}
        return finer

    def _start_from(self, vector: Sequence[float], start: Estimates) -> None:
        self._start, self._guesses = np.array(vector), start.states
        self._present: Pass | SolveError | None = None

    def first_state(self) -> State:
        experiment = self.setup.experiments[0]
        guess, model = self._guesses[experiment.label], model_with(self.setup.model, self.values(self.shared))
        return State(model, guess.x, guess.z, model_with(model, experiment.conditions).known_vector())

    @property
    def _pass(self) -> Pass:
        if self._present is None:
            try:
                self._stand_at(self._solved(self._start, None))
            except SolveError as error:
                self._present = SolveError(f"The fit failed at its start. {error} Start from better values.")
        if isinstance(self._present, SolveError):
            raise self._present
        assert self._present is not None
        return self._present

    def _guess(self, run: int) -> np.ndarray:
        state = self._guesses[self.setup.experiments[run].label]
        return np.append(state.x, state.z)

    def _solved(self, vector: np.ndarray, earlier: Pass | None) -> Pass:
        numbers = vector.tolist()
        points = [(group.coordinates, group.point(numbers)) for group in (self.shared, *self.own.values())]
        shared, *own = (coordinates.values(point) for coordinates, point in points)
        aged = self._ageing.solve(shared, earlier.aged if earlier else None) if self._ageing else None
        known = self._steady_parameters(shared, own, aged) if self._tasks else np.zeros(0)
        moved = {run: np.array([*shared.values(), *own[run].values()]) for run in self._dynamic}
        tasks = [*self._steady_tasks(known, earlier), *self._dynamic_tasks(moved, earlier)]
        results = self.setup.runner.results(self.setup.model, tasks)
        steady, dynamic = (
            results[: len(self._tasks)],
            dict(zip(self._dynamic, results[len(self._tasks) :], strict=True)),
        )

        self._dynamic = {run: solved.run for run, solved in dynamic.items()}

        count, most = len(self.measurements), max(map(len, own))
        predicted, of_shared, of_own = np.zeros(count), self._biases.astype(float), np.zeros((count, most))
        if steady:
            rows, runs = self._steady_rows, self._picked[0]
            predicted[rows], by_known = (np.concatenate([result[n] for result in steady]) for n in (0, 1))
            of_shared[rows] += self._by_shared(by_known, aged)
            places = np.searchsorted(self._job.columns, self._own_columns[runs]) * (self._own_columns[runs] >= 0)
            of_own[rows] = np.take_along_axis(by_known, places, axis=1) * (self._own_columns[runs] >= 0)
        for run, solved in dynamic.items():
            rows = np.arange(*self._rows[run : run + 2])
            predicted[rows], of_own[rows, : len(own[run])] = solved.predicted, solved.jacobian[:, len(shared) :]
            of_shared[rows] += solved.jacobian[:, : len(shared)]
        for run, (coordinates, point) in enumerate(points[1:]):
            if coordinates.logarithmic:
                of_own[self._rows[run] : self._rows[run + 1], : len(point)] @= coordinates.jacobian(point)
        jacobian = Jacobian(of_shared @ points[0][0].jacobian(points[0][1]), of_own, self.runs, self.firsts)
        return Pass(
            vector,
            predicted + self._biases @ np.array([*shared.values()]),
            jacobian,
            [
                (known[task][:, self._job.columns], *result[2:])
                for task, result in zip(self._tasks, steady, strict=True)
            ],
            {run: (moved[run], solved) for run, solved in dynamic.items()},
            aged,
        )

    def _steady_parameters(self, shared: Mapping[str, float], own: list[dict[str, float]], aged: Any) -> np.ndarray:
        known, index = self._known.copy(), list(self.setup.model.values)
        for name in shared.keys() & index:
            known[:, index.index(name)] = shared[name]
        is_own = self._own_columns >= 0
        values = [value for run in self._steady.tolist() for value in own[run].values()]
        known[np.nonzero(is_own)[0], self._own_columns[is_own]] = values
        if self._ageing:
            known[:, self._ageing.columns] = aged.values[self._in_calendar]
        return known

    def _by_shared(self, by_known: np.ndarray, aged: Any) -> np.ndarray:
        if not self._ageing:
            return by_known @ self._of_known
        slow, direct = np.searchsorted(self._job.columns, self._ageing.columns), self._of_known.copy()
        direct[slow], runs = 0.0, np.array(self._in_calendar)[self._picked[0]]
        return sum((by_known[:, k, None] * aged.jacobian[runs, n] for n, k in enumerate(slow)), by_known @ direct)

    def _steady_tasks(self, known: np.ndarray, earlier: Pass | None) -> Iterator[Callable[[Model], Any]]:
        for n, task in enumerate(self._tasks):
            runs, rows = self._steady[task].tolist(), slice(*np.searchsorted(self._picked[0], [task.start, task.stop]))
            if earlier is None:
                guesses = np.array([self._guess(run) for run in runs])
            else:
                before, guesses, changes = earlier.steady[n]
                guesses = _moved(guesses, changes, (known[task][:, self._job.columns] - before)[:, None])
            labels = [self.setup.experiments[run].label for run in runs]
            picked = self._picked[0][rows] - task.start, self._picked[1][rows]
            batch: dict[str, Any] = {
                "guesses": guesses,
                "known": known[task],
                "labels": labels,
                "is_first": earlier is None,
            }
            yield partial(_steady_task, job=self._job, picked=picked, keeps_changes=self._keeps_changes, **batch)

    def _dynamic_tasks(self, moved: Mapping[int, np.ndarray], earlier: Pass | None) -> Iterator[Callable[[Model], Any]]:
        for n, run in self._dynamic.items():
            guess: Any = self._earlier.get(n) or self._guess(n)
            if earlier is not None:
                before, guess = earlier.dynamic[n]
                guess = guess._replace(values=_moved(guess.values, guess.of_values, moved[n] - before), of_values=None)
            values = run.experiment.conditions | dict(zip(run.unknowns, moved[n].tolist(), strict=True))
            yield partial(run.solve, values=values, guess=guess, keeps_changes=self._keeps_changes)

    def _set_terms(self, shifts: np.ndarray) -> None:
        self._readings, self._noises = np.array([(m.value, m.noise) for m in self.measurements]).T

    def _linearised(self, solved: Pass) -> Linearised:
        self._present, roots = solved, np.sqrt(self.weights)
        errors, jacobian = self.errors(), self.sensitivities()[0]
        return Linearised(
            solved.vector, roots * (errors - self._shifts), jacobian.scaled(rows=roots * self.informative()), solved
        )

    def _minimise(self, unknowns: Sequence[Symbol]) -> Pass:
        lower, upper = np.array([(symbol.lower, symbol.upper) for symbol in unknowns]).T
        before = self._pass
        try:
            first = (
                before
                if np.array_equal(inside := before.vector.clip(lower, upper), before.vector)
                else self._towards(inside, before)
            )
            found = least_squares(
                lambda vector, best: self._linearised(self._solved(vector, best.solution)),
                self._linearised(first),
                self.scales,
                (lower, upper),
                _ROUGHLY if self.is_large else _CLOSELY,
            )
            before = found.solution
        finally:
            self._stand_at(before)
        return before

    def _towards(self, vector: np.ndarray, earlier: Pass, halvings: int = 3) -> Pass:
        try:
            return self._solved(vector, earlier)
        except SolveError:
            if not halvings:
                raise
        return self._towards(vector, self._towards((vector + earlier.vector) / 2, earlier, halvings - 1), halvings - 1)

    def restore(self, solution: Pass) -> None:
        self.solution = solution
        self._stand_at(solution)

    def _stand_at(self, solved: Pass) -> None:
        self._present = solved
        self.meshes |= {each.run.experiment.label: each.run.mesh.tolist() for _, each in solved.dynamic.values()}

    def vector(self) -> list[float]:
        return (self._present.vector if isinstance(self._present, Pass) else self._start).tolist()

    def residuals(self) -> np.ndarray:
        return (self._pass.predicted - self._readings) / self._noises

    def _jacobians(self) -> tuple[Jacobian, np.ndarray | None]:
        return self._pass.jacobian.scaled(rows=1 / self._noises), None

    @property
    def aged(self) -> Aged | None:
        return self._pass.aged

    def slow_values(self) -> dict[str, dict[str, float]]:
        if not (self._ageing and self.setup.calendar and (aged := self._pass.aged)):
            return {}
        rows = zip(self.setup.calendar.labels, aged.values.tolist(), strict=False)
        return {label: dict(zip(self._ageing.labels, values, strict=True)) for label, values in rows}

    def _state(self, run: int, values: Mapping[str, float]) -> State:
        model = model_with(self.setup.model, values)
        if run in self._dynamic:
            found = self._pass.dynamic[run][1].start
        else:
            task, row = divmod(int(np.searchsorted(self._steady, run)), self._tasks[0].stop)
            found = self._pass.steady[task][1][row]
        count = len(model.equations.states)
        return State(model, found[:count], found[count:], model.known_vector())

    def element_ends(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        solved = self._pass.dynamic[run][1]
        ends = np.vstack([solved.firsts, solved.values[-1:, -1, : solved.firsts.shape[1]]])
        return solved.kept[: len(self.setup.model.equations.states)], np.stack([ends[:-1], ends[1:]], axis=1)

    def roughness(self, run: int) -> np.ndarray:
        """Of each element: how far its states are from a straight line, over their sizes."""
        solved = self._pass.dynamic[run][1]
        states, firsts = solved.values[..., : solved.firsts.shape[1]], solved.firsts[:, None]
        shares = np.array(radau_points(POINTS))[:, None]
        bends = np.abs(states - firsts - shares * (states[:, -1:] - firsts)).max(axis=1)
        return (bends / np.abs(states).max(axis=(0, 1)).clip(min=1e-300)).max(axis=1)


def _moved(values: np.ndarray, changes: np.ndarray | None, steps: np.ndarray) -> np.ndarray:
    """Along the tangent, unless that is too far to be trusted."""
    if changes is None:
        return values
    moves = np.einsum("...i,...i->...", changes, steps.astype(np.float32))
    sizes = np.abs(values).reshape(-1, values.shape[-1]).max(axis=0) if values.size else 0.0
    return values + moves if np.all(np.abs(moves) <= 0.5 * sizes + 1e-300) else values
