"""Steady states, with inputs given or chosen to meet targets."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from reactorkit.core.analysis.shooting import periodic_state
from reactorkit.core.analysis.targets import checked_targets
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.model.slicing import Row
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.core.results.state import State, changed_state, declared_state
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.core.transcription.blocks import (
    add_equations,
    add_parameters,
    add_steady_state,
    add_variables,
    new_problem,
)
from reactorkit.errors import SolveError

# In lengths of the block's time set: to simulate for a better guess, and until the model is at rest.
_FOR_A_GUESS, _TO_REST = 20, 1e6


def steady_state(
    model: Model,
    *,
    targets: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    guess: Mapping[str, Any] | None = None,
    solver: str = "default",
) -> State:
    """Finds the steady state at the model's values. For other conditions, pass `model.with_values(...)`.

    For a model with a jump, it is the cyclic steady state just after a jump.

    Args:
        model: The model.
        targets: Values to meet, by name.
        free: As many inputs, disturbances or parameters to adjust within their bounds; by default the inputs.
        guess: States to start from. This decides which one is found where there are several.
        solver: The name of a solver profile, from solvers.yaml or from the file in `REACTORKIT_SOLVERS`.

    Returns:
        The state, whose `model` has the values that were found for `free`.

    Raises:
        InputError: A name is unknown, or `targets` and `free` differ in number.
        SolveError: No steady state was found.

    Examples:
        >>> import reactorkit as rk
        >>> tank = rk.models.VanDeVusse().with_values(k3=0)
        >>> round(rk.steady_state(tank)["CA"], 4)  # 5 u / (u + k1)
        1.6787
        >>> round(rk.steady_state(tank, targets={"CA": 2.5})["u"], 2)  # u = k1
        39.57
    """
    require_model("model", model)
    targets, free = checked_targets(model, targets, free)
    if model.equations.jump:
        return periodic_state(model, targets, free, guess)[0]
    start = changed_state(declared_state(model), guess or {})
    key = _SteadyProblem, tuple(targets), tuple(free), repr(load_profile(solver))
    if key not in model.equations.compiled:
        model.equations.compiled[key] = _SteadyProblem(start, list(targets), free, solver)
    steady = model.equations.compiled[key]

    solution = steady.solve(start, targets)
    if not solution.solved:
        message = explain_failure(steady.problem, solution)
        settled = _settled(start, _FOR_A_GUESS)
        if settled is None or not (solution := steady.solve(settled, targets)).solved:
            raise SolveError(f"No steady state was found. {message} Check the conditions, the bounds and the guess.")
    elif not targets and steady.is_one_of_many(solution):
        # As in a closed vessel, what is conserved decides among them; so follow the model from its start.
        settled = _settled(start, _TO_REST)
        if settled is None or not (solution := steady.solve(settled, targets)).solved:
            raise SolveError("The model has a whole family of steady states, and settles in none from its start.")
    return steady.state(model, solution).made_with(targets=targets, free=free, guess=guess, solver=solver)


def _settled(start: State, spans: float) -> State | None:
    model = start.model
    if model.equations.states:
        with contextlib.suppress(SolveError):
            return Stepper(model, 1e-8).advance(start, 0.0, spans * model.time_span)
    return None


class _SteadyProblem:
    def __init__(self, guess: State, targets: list[str], free: Sequence[str], solver: str) -> None:
        model, equations = guess.model, guess.model.equations
        block = new_problem("steady state")
        self._given = add_parameters(block, "given", {k: v for k, v in model.values.items() if k not in free})
        self._targets = add_parameters(block, "target", dict.fromkeys(targets, 0.0))
        symbols = [
            replace(s, lower=max(s.lower, model.range(s.name)[0]), upper=min(s.upper, model.range(s.name)[1]))
            for s in equations.parameters
            if s.label in free
        ]
        self._free = add_variables(block, "free", symbols, [model.values[s.label] for s in symbols], "")
        self._point = add_steady_state(block, equations, self._given | self._free, guess)
        rows = [Row(equations.scalar(name), f"the target for {name}") for name in targets]
        residuals = [self._point.value(row.slot) - self._targets[n] for row, n in zip(rows, targets, strict=True)]
        add_equations(block, "meet", rows, residuals, "")
        self._solver = solver
        self.problem = Problem(block, solver=solver)

    def solve(self, guess: State, targets: Mapping[str, float]) -> Solution:
        for name, member in (self._given | self._free).items():
            member.set_value(guess.model.values[name])
        for name, target in targets.items():
            self._targets[name].set_value(target)
        self._point.set_guess(guess.x, guess.z)
        if not self.problem.is_balanced():
            self.problem = Problem(self.problem.block, solver=self._solver)
        return self.problem.solve(Point(self.problem.read_variables()))

    def is_one_of_many(self, solution: Solution) -> bool:
        """Whether the Jacobian is singular at the solution."""
        problem = self.problem
        jacobian = problem.jacobian(solution.point.x / problem.variable_scales, problem.read_data())[1].sparse()
        if jacobian.shape != (len(self._point.states) + len(self._point.algebraics),) * 2:
            return True
        try:
            pivots = np.abs(splu(jacobian).U.diagonal())
        except RuntimeError:
            return True
        return bool(pivots.min() < 1e-13 * pivots.max())

    def state(self, model: Model, solution: Solution) -> State:
        self.problem.write_variables(solution.point.x)
        model = model.with_values({name: variable.value for name, variable in self._free.items()})
        return self._point.state(model)
