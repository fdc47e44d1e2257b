"""The Pyomo problem of a fit: every experiment, and the weighted sum of the squared residuals and priors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy.sparse.linalg import splu

from reactorkit.core.nlp.problem import Problem, check_size
from reactorkit.core.nlp.solution import Point
from reactorkit.core.results.state import State, declared_state
from reactorkit.core.symbolic.tape import walking_expressions
from reactorkit.core.transcription.blocks import add_parameters, add_variables, new_problem
from reactorkit.core.transcription.extension import extended
from reactorkit.errors import InputError, SolveError, unknown_name
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.estimation.fitting.problem.prediction import model_with, needs_steady_state, steady_from, with_states
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.fitting.solvers.run_block import POINTS, RunBlock
from reactorkit.estimation.fitting.solvers.trust_region import ITERATIONS_PER_BOX, minimise
from reactorkit.utils.times import steps_to_cover

_FEWEST_ELEMENTS = 8
_BINDING = 1e-5  # the slack of a scaled row


@dataclass(frozen=True)
class Group:
    """The unknowns that all runs share, or those of one run."""

    coordinates: Coordinates
    variables: dict[str, Any]  # by label

    def expressions(self) -> dict[str, Any]:
        return {name: self.coordinates.parameter(name, self.variables) for name in self.coordinates.symbols}

    def set(self, values: Mapping[str, float]) -> dict[str, float]:
        values = self.coordinates.guesses | dict(values)
        for label, value in self.coordinates.point(values).items():
            self.variables[label].set_value(value, skip_validation=True)
        return values


def first_mesh(experiment: Experiment) -> list[float]:
    events = experiment.events()
    pieces = np.array([steps_to_cover(gap, np.ptp(events) / _FEWEST_ELEMENTS) for gap in np.diff(events)])
    return split(events, pieces)


def split(mesh: np.ndarray, pieces: np.ndarray) -> list[float]:
    parts = [np.linspace(a, b, max(int(n), 1), endpoint=False) for a, b, n in zip(mesh, mesh[1:], pieces, strict=False)]
    return np.concatenate([*parts, mesh[-1:]]).tolist()


def variable_count(setup: Setup, meshes: Mapping[str, list[float]]) -> int:
    size = len(setup.model.equations.states) + len(setup.model.equations.algebraics)
    return sum(size * (1 + POINTS * (len(meshes[e.label]) - 1)) + len(e.measurements) for e in setup.experiments)


class LeastSquares:
    """Minimises the sum of `weight * (error - shift)^2` over the measurements and then the priors.

    Both are mutable Params, so that a robust fit and a bootstrap solve again without building anything.
    """

    def __init__(self, setup: Setup, start: Estimates, *, centre: bool = True, held: bool = False) -> None:
        """With `held`, the shared parameters stay at their values in `start`."""
        self.setup, self._centre, self._held = setup, centre, held
        meshes = {e.label: start.meshes.get(e.label) or first_mesh(e) for e in setup.experiments}
        remedy = "Use fewer runs or samples, or a coarser grid."
        check_size(variable_count(setup, meshes), "The fit", remedy)
        self.measurements = [m for experiment in setup.experiments for m in experiment.measurements]
        with walking_expressions():
            self._build(meshes)
            self.initialise(start)
            self._problem = Problem(self.block, solver=setup.solver, iteration_limit=ITERATIONS_PER_BOX)
        self._censored = np.array([m.below for m in self.measurements] + [False] * len(self.priors))
        self.mark_outliers(np.array([measurement.outlier for measurement in self.measurements]))

    def remeshed(self, start: Estimates) -> "LeastSquares":
        return LeastSquares(self.setup, start, centre=self._centre, held=self._held)

    def _build(self, meshes: Mapping[str, list[float]]) -> None:
        setup = self.setup
        self.block = block = new_problem("fit")
        block.run = pyo.Block(range(len(setup.experiments)))
        self.shared = self._add_group(block, "parameter", setup.shared, "")
        self.own: dict[str, Group] = {}
        self.runs: list[RunBlock] = []
        for run, experiment in zip(block.run.values(), setup.experiments, strict=True):
            label = experiment.label
            self.own[label] = self._add_group(run, "condition", setup.own_unknowns(experiment), f"in run {label!r}")
            given = {n: e for n, e in self.shared.expressions().items() if n not in experiment.conditions}
            self.runs.append(RunBlock(run, setup, experiment, given | self.own[label].expressions(), meshes[label]))
        groups = [self.shared, *self.own.values()]
        self.unknowns = [(s, g.variables[s.label]) for g in groups for s in g.coordinates.symbols.values()]
        self.priors = [
            (group.coordinates.parameter(name, group.variables) - unknown.prior[0]) / unknown.prior[1]
            for group in groups
            for name, unknown in group.coordinates.unknowns.items()
            if unknown.prior
        ]
        self._residuals = [variable for run in self.runs for variable in run.block.residual.values()]
        self._excesses = [variable for run in self.runs for variable in run.block.excess.values()]
        factor = 1 / setup.size
        for variable in (*self._residuals, *self._excesses):
            block.scaling_factor[variable] = factor
        errors = [*(error for run in self.runs for error in run.errors), *self.priors]
        weights = add_parameters(block, "weight", dict.fromkeys(range(len(errors)), 1.0))
        shifts = add_parameters(block, "shift", dict.fromkeys(range(len(errors)), 0.0))
        block.cost = pyo.Objective(expr=sum(weights[n] * (error - shifts[n]) ** 2 for n, error in enumerate(errors)))
        block.at, block.runs = self._at, [run.experiment.label for run in self.runs]
        block.times = {run.experiment.label: run.times() for run in self.runs}
        self.added = extended(block, setup.extend, sets_bounds=True)
        if self.added.variables:
            name = self.added.variables[0].name
            raise InputError(f"extend adds the variable {name} to a fit. Make it a parameter of the model instead.")

    def _at(self, name: str, run: str | None = None, time: float | None = None) -> Any:
        if run is None:
            if name not in (shared := self.shared.expressions()):
                raise unknown_name("estimated parameter", name, shared, "m.at without a run")
            return shared[name]
        if run not in self.block.runs:
            raise unknown_name("run", run, self.block.runs, "m.at")
        return self.runs[self.block.runs.index(run)].at(name, time)

    def _add_group(self, block: Any, name: str, unknowns: list[Any], where: str) -> Group:
        coordinates = Coordinates(self.setup.model, unknowns, centre=self._centre)
        symbols = list(coordinates.symbols.values())
        return Group(coordinates, add_variables(block, name, symbols, [symbol.value for symbol in symbols], where))

    def initialise(self, start: Estimates) -> None:
        start = replace(
            start,
            shared=self.shared.set(start.shared),
            own={label: group.set(start.own.get(label, {})) for label, group in self.own.items()},
        )
        nominal: State | None = None
        for run in self.runs:
            experiment, values = run.experiment, start.of(run.experiment)
            if (guess := start.states.get(experiment.label)) is None:
                guess = declared_state(self.setup.model)
                if needs_steady_state(self.setup.model, experiment, values):
                    guess = nominal = nominal or self._nominal(start)
                    # Where there are several steady states, the measured states say which one the plant was in.
                    guess = with_states(guess, {m.name: m.value for m in reversed(experiment.measurements)}, "")
            run.initialise(values, guess)
        self.solution: Point | None = None

    def _nominal(self, start: Estimates) -> State:
        """The steady state with the starting parameters or, where there is none, the declared state."""
        model = model_with(self.setup.model, start.shared)
        try:
            return steady_from(model, None, self.setup.solver)
        except SolveError:
            return declared_state(model)

    def _change_measurements(self, field: str, values: np.ndarray) -> None:
        entries = iter(values.tolist())
        for run in self.runs:
            changed = [replace(m, **{field: next(entries)}) for m in run.experiment.measurements]
            run.experiment = replace(run.experiment, measurements=changed)
        self.setup = replace(self.setup, experiments=[run.experiment for run in self.runs])
        self.measurements = [measurement for run in self.runs for measurement in run.experiment.measurements]

    def mark_outliers(self, outliers: np.ndarray) -> None:
        """Gives them no weight, and all others the same."""
        self._change_measurements("outlier", outliers)
        self.weigh(1.0 - outliers)

    def set_noise(self, noises: np.ndarray) -> None:
        self._change_measurements("noise", noises)
        for run in self.runs:
            run.block.noise.store_values({n: m.noise for n, m in enumerate(run.experiment.measurements)})

    def weigh(self, weights: np.ndarray, shifts: np.ndarray | None = None) -> None:
        """`weights` are for the measurements, and `shifts` for those and the priors."""
        self.weights = np.append(weights, np.ones(len(self.priors)))
        self.block.weight.store_values(dict(enumerate(self.weights.tolist())))
        self.block.shift.store_values(0.0 if shifts is None else dict(enumerate(shifts.tolist())))

    def solve(self, fixed: Mapping[str, float] | None = None) -> Point:
        """From the last solution, if there is one. `fixed` holds shared coordinates, by name."""
        if self._held:
            fixed = {name: self.shared.variables[s.label].value for name, s in self.shared.coordinates.symbols.items()}
        unknowns = list(self.unknowns)
        for n, name in enumerate(self.shared.coordinates.symbols):
            if fixed and name in fixed:
                unknowns[n] = replace(unknowns[n][0], lower=fixed[name], upper=fixed[name]), unknowns[n][1]
        self.solution = minimise(self._problem, unknowns, self.solution)
        return self.solution

    def restore(self, solution: Point) -> None:
        self._problem.write_variables(solution.x)
        self.solution = solution

    def misses(self) -> np.ndarray:
        """(predicted - measured) / noise for each measurement."""
        return np.array([variable.value for variable in self._residuals], dtype=float)

    def errors(self) -> np.ndarray:
        """What is squared: for the measurements, and then for the priors."""
        errors = np.append(self.misses(), [pyo.value(prior) for prior in self.priors])
        return np.where(self._censored, errors.clip(min=0), errors)

    def informative(self) -> np.ndarray:
        """Marks the errors that count. A prediction below its detection limit says nothing of the parameters."""
        return (self.weights > 0) & (~self._censored | (self.errors() > 0))

    def cost(self) -> float:
        return self.squares() + float(pyo.value(self.added.cost))

    def squares(self) -> float:
        return float(self.weights @ self.errors() ** 2)

    def estimates(self) -> Estimates:
        own = {label: group.coordinates.values(group.variables) for label, group in self.own.items()}
        found = Estimates(self.shared.coordinates.values(self.shared.variables), own)
        return replace(
            found,
            states={run.experiment.label: run.state(found.of(run.experiment)) for run in self.runs},
            meshes={run.experiment.label: run.mesh.tolist() for run in self.runs},
        )

    def gradient(self, expression: Any) -> np.ndarray:
        """Of an expression in the unknowns alone."""
        variables = [variable for _, variable in self.unknowns]
        return np.array(differentiate(expression, wrt_list=variables, mode="reverse_numeric"), dtype=float)

    def binding(self) -> list[int]:
        """The rows of the added constraints that hold the optimum back."""
        problem, added = self._problem, set(map(id, self.added.constraints))
        rows = [n for n, constraint in enumerate(problem.constraints) if id(constraint) in added]
        return [n for n in rows if problem.constraints[n].slack() * problem.row_scales[n] < _BINDING]

    def binding_names(self) -> list[str]:
        return [self._problem.constraints[row].name for row in self.binding()]

    def sensitivities(self) -> np.ndarray:
        """The derivatives of the errors by the unknowns, with the model's equations held."""
        return self.slopes()[0]

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sensitivities, and the same of the binding constraints."""
        problem, added = self._problem, set(map(id, self.added.constraints))
        equalities = [n for n, row in enumerate(problem.constraints) if row.equality and id(row) not in added]
        whole = problem.unscaled_jacobian(problem.read_variables())
        jacobian, binding = whole[equalities], whole[self.binding()].toarray()
        columns = [problem.position.get(variable) for _, variable in self.unknowns]  # None if it acts on nothing
        free = [n for n in columns if n is not None] + [problem.position[variable] for variable in self._excesses]
        dependent = np.setdiff1d(np.arange(jacobian.shape[1]), free)
        try:
            factors = splu(jacobian[:, dependent].tocsc())
        except (RuntimeError, ValueError):
            raise SolveError(
                "The fit has no standard errors, since the steady equations do not determine the states. A model that "
                "integrates, such as a batch reactor, has no single steady state: give times and initial conditions."
            ) from None
        rows = np.searchsorted(dependent, [problem.position[residual] for residual in self._residuals])
        sensitivities, of_binding = np.zeros((len(rows), len(columns))), np.zeros((len(binding), len(columns)))
        for n, column in enumerate(columns):
            if column is not None:
                changes = -factors.solve(jacobian[:, [column]].toarray().ravel())
                sensitivities[:, n] = changes[rows]
                of_binding[:, n] = binding[:, column] + binding[:, dependent] @ changes
        return np.vstack([sensitivities, *map(self.gradient, self.priors)]), of_binding
