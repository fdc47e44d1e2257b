"""The simultaneous method: one Pyomo NLP holds the unknowns and the states of every run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.linalg import splu

from reactorkit.core.model.equations import Symbol
from reactorkit.core.nlp.problem import MAX_VARIABLES, Problem, check_size
from reactorkit.core.nlp.solution import Point
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.tape import walking_expressions
from reactorkit.core.transcription.blocks import add_parameters, add_variables, new_problem
from reactorkit.core.transcription.extension import extended
from reactorkit.errors import InputError, SolveError, unknown_name
from reactorkit.estimation.fitting.problem.setup import Estimates
from reactorkit.estimation.fitting.solvers.interface import FitSolver, Group
from reactorkit.estimation.fitting.solvers.run_block import RunBlock
from reactorkit.estimation.fitting.solvers.trust_region import ITERATIONS_PER_BOX, minimise
from reactorkit.estimation.jacobian import Jacobian

MAX_UNKNOWNS = 2000  # their sensitivities are dense
_BINDING = 1e-5  # the slack of a scaled row


class SimultaneousSolver(FitSolver):
    """The weights, the shifts and the noises are mutable Params, so that nothing is built again when they change."""

    most_variables = MAX_VARIABLES

    def _build(self, start: Estimates) -> None:
        if (count := len(self.unknowns)) > MAX_UNKNOWNS:
            raise InputError(
                f"As one NLP the fit has {count} unknowns, and the limit is {MAX_UNKNOWNS}. Fill in conditions."
            )
        check_size(self.size(self.meshes), "As one NLP, the fit", "Use fewer runs or samples, or a coarser grid.")
        with walking_expressions():
            self._add_runs()
            self._add_cost()
            self.initialise(start)
            self._problem = Problem(self.block, solver=self.setup.solver, iteration_limit=ITERATIONS_PER_BOX)

    def _add_runs(self) -> None:
        self.block = block = new_problem("fit")
        block.run = pyo.Block(range(len(self.setup.experiments)))
        self._variables: list[Any] = []
        self._shared = self._add_unknowns(block, "parameter", self.shared, "")
        self._runs: list[RunBlock] = []
        for run, experiment in zip(block.run.values(), self.setup.experiments, strict=True):
            label = experiment.label
            own = self._add_unknowns(run, "condition", self.own[label], f"in run {label!r}")
            given = {name: value for name, value in self._shared.items() if name not in experiment.conditions}
            self._runs.append(RunBlock(run, self.setup, experiment, given | own, self.meshes[label]))

    def _add_unknowns(self, block: Any, name: str, group: Group, where: str) -> dict[str, Any]:
        """Returns an expression for each parameter."""
        symbols = self.unknowns[group.columns]
        variables = add_variables(block, name, symbols, [symbol.value for symbol in symbols], where)
        self._variables += variables.values()
        return {parameter: group.coordinates.parameter(parameter, variables) for parameter in group.coordinates.symbols}

    def _add_cost(self) -> None:
        block, runs = self.block, self._runs
        self._residuals = [variable for run in runs for variable in run.block.residual.values()]
        self._excesses = [variable for run in runs for variable in run.block.excess.values()]
        factor = 1 / self.setup.size
        for variable in (*self._residuals, *self._excesses):
            block.scaling_factor[variable] = factor
        errors = [*(error for run in runs for error in run.errors), *self._prior_errors(self._variables)]
        weights = add_parameters(block, "weight", dict.fromkeys(range(len(errors)), 1.0))
        shifts = add_parameters(block, "shift", dict.fromkeys(range(len(errors)), 0.0))
        block.cost = pyo.Objective(expr=sum(weights[n] * (error - shifts[n]) ** 2 for n, error in enumerate(errors)))
        block.at, block.runs = self._at, [run.experiment.label for run in runs]
        block.times = {run.experiment.label: run.times() for run in runs}
        self._added = extended(block, self.setup.extend, sets_bounds=True)
        if self._added.variables:
            name = self._added.variables[0].name
            raise InputError(f"extend adds the variable {name} to a fit. Make it a parameter of the model instead.")

    def _at(self, name: str, run: str | None = None, time: float | None = None) -> Any:
        if run is None:
            if name not in self._shared:
                raise unknown_name("estimated parameter", name, self._shared, "m.at without a run")
            return self._shared[name]
        if run not in self.block.runs:
            raise unknown_name("run", run, self.block.runs, "m.at")
        return self._runs[self.block.runs.index(run)].at(name, time)

    def _start_from(self, vector: Sequence[float], start: Estimates) -> None:
        for variable, value in zip(self._variables, vector, strict=True):
            variable.set_value(value, skip_validation=True)
        for run in self._runs:
            run.initialise(start.of(run.experiment), start.states[run.experiment.label])

    def _set_terms(self, shifts: np.ndarray) -> None:
        self.block.weight.store_values(dict(enumerate(self.weights.tolist())))
        self.block.shift.store_values(dict(enumerate(shifts.tolist())))
        for run, experiment in zip(self._runs, self.setup.experiments, strict=True):
            if experiment is not run.experiment:
                run.block.noise.store_values({n: m.noise for n, m in enumerate(experiment.measurements)})
                run.experiment = experiment

    def _minimise(self, unknowns: Sequence[Symbol]) -> Point:
        return minimise(self._problem, list(zip(unknowns, self._variables, strict=True)), self.solution)

    def restore(self, solution: Point) -> None:
        self._problem.write_variables(solution.x)
        self.solution = solution

    def vector(self) -> list[float]:
        return [variable.value for variable in self._variables]

    def residuals(self) -> np.ndarray:
        return np.array([variable.value for variable in self._residuals], dtype=float)

    def _state(self, run: int, values: Mapping[str, float]) -> State:
        return self._runs[run].state(values)

    def element_ends(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        return self._runs[run].kept, np.array(self._runs[run].element_ends())

    def added_cost(self) -> float | None:
        return None if isinstance(self._added.cost, float) else float(pyo.value(self._added.cost))

    def _binding(self) -> list[int]:
        """The rows of the added constraints that hold the optimum back."""
        problem, added = self._problem, set(map(id, self._added.constraints))
        rows = [n for n, constraint in enumerate(problem.constraints) if id(constraint) in added]
        return [n for n in rows if problem.constraints[n].slack() * problem.row_scales[n] < _BINDING]

    def binding_names(self) -> list[str]:
        return [self._problem.constraints[row].name for row in self._binding()]

    def _jacobians(self) -> tuple[Jacobian, np.ndarray]:
        problem, added = self._problem, set(map(id, self._added.constraints))
        equalities = [n for n, row in enumerate(problem.constraints) if row.equality and id(row) not in added]
        whole = problem.unscaled_jacobian(problem.read_variables())
        jacobian, binding = whole[equalities], whole[self._binding()].toarray()
        columns = [problem.position.get(variable) for variable in self._variables]  # None if it acts on nothing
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
        return Jacobian.of(sensitivities, self.runs, self.firsts), of_binding
