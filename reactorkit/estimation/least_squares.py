"""The Pyomo problem of a fit: the steady state of every experiment, and the sum of squared residuals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.linalg import splu

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations, Symbol
from reactorkit.core.model.slicing import Row
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.state import State, declared_state
from reactorkit.core.steady import steady_state
from reactorkit.core.transcription import Instant, add_equations, add_steady_state, add_variables, new_problem
from reactorkit.errors import SolveError
from reactorkit.estimation.coordinates import Coordinates, plain_symbol
from reactorkit.estimation.experiments import Campaign, Experiment
from reactorkit.estimation.search import ITERATIONS_PER_BOX, minimise


def _without_limits(equations: Equations) -> Equations:
    """Keeps only the bounds at zero. Others are operating limits, and would bias a run that exceeded them."""

    def freed(symbols: list[Symbol]) -> list[Symbol]:
        return [replace(s, lower=-np.inf if s.lower else 0.0, upper=np.inf if s.upper else 0.0) for s in symbols]

    return replace(equations, states=freed(equations.states), algebraics=freed(equations.algebraics))


class LeastSquares:
    def __init__(self, model: Model, campaign: Campaign, coordinates: Coordinates, solver: str) -> None:
        experiments = self._experiments = campaign.experiments
        values = [measurement.value for experiment in experiments for measurement in experiment.measurements]
        # Without a noise to divide by, the residuals are in the units of the data, however small those are.
        self._residual_scale = 1.0 if campaign.weighted else 0.01 * float(np.abs(values).max()) or 1.0
        self._model, self._solver = model, solver
        self.block = block = new_problem("fit")
        symbols = list(coordinates.symbols.values())
        self.shared = add_variables(block, "parameter", symbols, [symbol.value for symbol in symbols], "")
        self._parameters = {name: coordinates.parameter(name, self.shared) for name in coordinates.symbols}
        self.unknowns: list[tuple[Symbol, Any]] = list(zip(symbols, self.shared.values(), strict=True))
        self.residuals: list[Any] = []  # (predicted - measured) / noise
        self._instants: list[Instant] = []
        self._squares: list[Any] = []
        block.run = pyo.Block(range(len(experiments)))
        self._equations = _without_limits(model.equations)
        self._nominal = declared_state(model)
        self._nominal = self._first_guess(model)
        for run, experiment in zip(block.run.values(), experiments, strict=True):
            self._add_experiment(run, experiment)
        block.cost = pyo.Objective(expr=sum(self._squares))
        self._problem = Problem(block, solver=solver, iteration_limit=ITERATIONS_PER_BOX)

    def _first_guess(self, model: Model) -> State:
        """The steady state with the starting parameters or, where there is none, the nominal guess."""
        try:
            return steady_state(model, guess=self._nominal, solver=self._solver)
        except SolveError:
            return self._nominal

    def _add_experiment(self, run: Any, experiment: Experiment) -> None:
        model, where = self._model.with_values(experiment.conditions), f"in run {experiment.label!r}"
        symbols = [plain_symbol(model, name) for name in experiment.unknown]
        conditions = add_variables(run, "condition", symbols, [symbol.value for symbol in symbols], where)
        self.unknowns += zip(symbols, conditions.values(), strict=True)
        # As NumPy numbers, so that a division by zero becomes a NaN in a named row.
        numbers = {name: np.float64(value) for name, value in model.values.items()}
        guess = self._first_guess(model)
        with np.errstate(all="ignore"):
            instant = add_steady_state(run, self._equations, numbers | self._parameters | conditions, guess, where)
        self._instants.append(instant)

        measurements = experiment.measurements
        rows = [Row(model.equations.scalar(m.name), f"the residual of {m.name}") for m in measurements]
        misses = [(instant.value(row.slot) - m.value) / m.noise for row, m in zip(rows, measurements, strict=True)]
        run.residual = pyo.Var(range(len(rows)), initialize=dict(enumerate(map(pyo.value, misses))))
        add_equations(run, "measured", rows, [miss - run.residual[n] for n, miss in enumerate(misses)], where)
        self.residuals += run.residual.values()

        # Below a detection limit, only the part of the prediction that exceeds the limit counts.
        censored = [n for n, measurement in enumerate(measurements) if measurement.below]
        run.excess = pyo.Var(censored, initialize={n: max(run.residual[n].value, 0.0) for n in censored})
        run.exceeds = pyo.Constraint(censored, rule=lambda run, n: run.excess[n] >= run.residual[n])
        describe_with(run.exceeds, lambda n: f"the detection limit of {measurements[n].name} {where}")
        for variable in (*run.residual.values(), *run.excess.values()):
            self.block.scaling_factor[variable] = 1 / self._residual_scale
        self._squares += [(run.excess if n in censored else run.residual)[n] ** 2 for n in range(len(rows))]

    def solve(self) -> None:
        minimise(self._problem, self.unknowns)

    def fitted_model(self) -> Model:
        return self._model.with_values(
            {name: np.clip(pyo.value(value), *self._model.range(name)) for name, value in self._parameters.items()}
        )

    def states(self) -> list[State]:
        model = self.fitted_model()
        return [
            instant.state(model.with_values(e.conditions | {name: v.value for name, v in run.condition.items()}))
            for instant, e, run in zip(self._instants, self._experiments, self.block.run.values(), strict=True)
        ]

    def sensitivities(self) -> np.ndarray:
        """The derivatives of the residuals by the unknowns, with the model's equations held."""
        problem = self._problem
        equalities = [row for row, constraint in enumerate(problem.constraints) if constraint.equality]
        jacobian = problem.unscaled_jacobian(problem.read_variables())[equalities]
        columns = [problem.position.get(variable) for _, variable in self.unknowns]  # None if it acts on nothing
        excesses = [problem.position[v] for run in self.block.run.values() for v in run.excess.values()]
        dependent = np.setdiff1d(np.arange(jacobian.shape[1]), [n for n in columns if n is not None] + excesses)
        try:
            factors = splu(jacobian[:, dependent].tocsc())
        except (RuntimeError, ValueError):
            raise SolveError(
                "The fit has no standard errors, since the steady equations do not determine the states. "
                "A model that integrates, such as a batch reactor, has no single steady state."
            ) from None
        rows = np.searchsorted(dependent, [problem.position[residual] for residual in self.residuals])
        sensitivities = np.zeros((len(rows), len(columns)))
        for n, column in enumerate(columns):
            if column is not None:
                sensitivities[:, n] = -factors.solve(jacobian[:, [column]].toarray().ravel())[rows]
        return sensitivities
