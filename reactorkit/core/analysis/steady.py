"""Steady states, with inputs given or chosen to meet targets."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from reactorkit.core.analysis.grid import check_grid
from reactorkit.core.analysis.nearby import nearby_steady_state
from reactorkit.core.analysis.shooting import periodic_state
from reactorkit.core.analysis.targets import checked_targets
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.model.domain import domain_of
from reactorkit.core.model.scaling import Sizes, Unknowns
from reactorkit.core.model.slicing import Row
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.core.results.state import State, changed_state, declared_state
from reactorkit.core.simulation.dae import consistent, within_domain
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.transcription.blocks import (
    add_equations,
    add_parameters,
    add_sized,
    add_steady_state,
    new_problem,
)
from reactorkit.errors import InputError, SolveError, listed
from reactorkit.utils.validation import finite

# In lengths of the block's time set: to simulate for a better guess, and until the model is at rest.
_FOR_A_GUESS, _TO_REST = 20, 1e6
_BALANCED, _SMOOTHED = 1e-5, 1e-3  # of the terms of an equation; the second where a root was smoothed near zero
_MOST_FOR_STABILITY = 500  # unknowns; the eigenvalues are dense


def steady_state(
    model: Model,
    *,
    targets: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    guess: Mapping[str, Any] | None = None,
    solver: str = "default",
    time: float | None = None,
) -> State:
    """Finds the steady state at the model's values. For other conditions, pass `model.with_values(...)`.

    For a model with a jump, it is the cyclic steady state just after a jump.

    Args:
        model: The model.
        targets: Values to meet, by name.
        free: As many inputs, disturbances or parameters to adjust within their bounds; by default the inputs.
        guess: States to start from. This decides which one is found where there are several.
        solver: The name of a solver profile, from solvers.yaml or from the file in `REACTORKIT_SOLVERS`.
        time: At which the equations are held still, if they depend on it. By default it is the model's first.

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
    if time is not None and model.equations.time is not None:  # any other model is the same at all times
        model.equations.require_known_until(finite("time", time))
        model = model.with_values({TIME: time})
    targets, free = checked_targets(model, targets, free)
    if model.equations.jump:
        return periodic_state(model, targets, free, guess)[0]
    state = find_steady_state(model, targets, free, guess, solver)
    check_grid(state, lambda finer: find_steady_state(finer, {}, [], state, solver))
    return state.made_with(targets=targets, free=free, guess=guess, solver=solver, time=time)


def find_steady_state(
    model: Model,
    targets: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    guess: Mapping[str, Any] | None = None,
    solver: str = "default",
) -> State:
    """`steady_state` for the jobs that need many: it takes checked targets, and does not check the grid."""
    targets, equations = targets or {}, model.equations
    if equations.jump:
        return periodic_state(model, targets, free, guess)[0]
    start = changed_state(declared_state(model), guess or {})
    key = _SteadyProblem, tuple(targets), tuple(free), repr(load_profile(solver))
    if not (equations.states or equations.algebraics or free):
        return start
    if domain_of(equations).switches:
        return _at_rest(start, targets, free)
    if key not in equations.compiled:
        equations.compiled[key] = _SteadyProblem(start, list(targets), free, solver)
    steady = equations.compiled[key]

    def after(spans: float) -> State | None:
        with contextlib.suppress(SolveError):
            return steady.solve(Stepper(model, 1e-8).settle(start, spans * model.time_span), targets)[0]
        return None

    try:
        state, is_isolated = steady.solve(start, targets)
    except SolveError as error:
        if not equations.states or (found := after(_FOR_A_GUESS)) is None:
            remedy = "Check the conditions, the bounds and the guess."
            raise SolveError(f"No steady state was found. {error} {remedy}") from None
        return found
    if targets or not equations.states:
        return state
    if is_isolated:
        return after(_TO_REST) or state if not guess and is_spurious(state, start) else state
    # As in a closed vessel, what is conserved decides among them; so follow the model from its start.
    if (found := after(_TO_REST)) is None:
        raise SolveError("The model has a whole family of steady states, and settles in none from its start.")
    return found


def _at_rest(start: State, targets: Mapping[str, float], free: Sequence[str]) -> State:
    """For equations with a switch, which IPOPT cannot take: where the model settles, or Newton's method from there."""
    model, stepper = start.model, Stepper(start.model, 1e-9)
    state = earlier = consistent(start)
    if start.x.size:
        earlier = stepper.settle(state, _TO_REST * model.time_span)
        state = stepper.settle(earlier, _TO_REST * model.time_span)
    if found := nearby_steady_state(state, targets, free):
        return found
    if targets or not np.allclose(state.x, earlier.x, rtol=1e-6, atol=0):
        raise SolveError("No steady state was found for these equations with an Expr_if. Give a guess, or use tanh.")
    return state  # on the switch itself


def is_spurious(state: State, start: State) -> bool:
    """Whether it is unstable and has lost what started positive, as a washed-out culture or a negative root has."""
    sizes = Sizes(state.model.equations.states)
    is_lost = (start.x > 0) & (state.x <= 1e-12 * sizes.of(start.x)) & (np.abs(state.x) >= 0.01 * sizes.of(state.x))
    if not is_lost.any() or len(state.x) + len(state.z) > _MOST_FOR_STABILITY:
        return False
    with contextlib.suppress(SolveError, np.linalg.LinAlgError):
        return bool(np.linalg.eigvals(reduced_jacobian(state, [], [])).real.max() > 0)
    return False


def _require_balances(state: State, targets: Mapping[str, float]) -> None:
    """Judges each equation against the size of its own terms. Where those all vanish, it must hold at zero."""
    equations, values = state.model.equations, np.append(state.x, state.z)
    unknowns, rows = equations.cached(Unknowns), [*equations.rates, *equations.residuals]
    holds, share = np.zeros(len(rows), dtype=bool), _SMOOTHED if domain_of(equations).guards else _BALANCED
    for trial in (values, np.where(np.abs(values) < _SMOOTHED * unknowns.declared, 0.0, values)) if rows else ():
        residuals = equations.evaluate(
            [row.slot for row in rows], trial[: len(state.x)], trial[len(state.x) :], state.known
        )
        holds |= np.abs(residuals) <= share * unknowns.of(unknowns.terms(trial, state.known))
    missed = [row.label for row, is_met in zip(rows, holds, strict=True) if not is_met]
    for name, target in targets.items():
        size = abs(target) or equations.magnitude(equations.scalar(name), state.x, state.z, state.known)
        missed += [f"the target for {name}"] * (not abs(state[name] - target) <= _BALANCED * size)
    if missed:
        raise SolveError(f"IPOPT's answer is within its tolerance, but does not satisfy {listed(missed, 3)}.")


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
        self._free = add_sized(block, "free", symbols, [model.values[s.label] for s in symbols], "", is_free=True)
        self._point = add_steady_state(block, equations, self._given | self._free, guess)
        rows = [Row(equations.scalar(name), f"the target for {name}") for name in targets]
        residuals = [self._point.value(row.slot) - self._targets[n] for row, n in zip(rows, targets, strict=True)]
        add_equations(block, "meet", rows, residuals, "")
        self.problem = Problem(block, solver=solver)

    def solve(self, guess: State, targets: Mapping[str, float]) -> tuple[State, bool]:
        """The steady state, and whether it is isolated.

        IPOPT's tolerances refer to the scales. So Newton's method confirms its answer, or else it is solved again with
        the scales of that answer.
        """
        for name, member in (self._given | self._free).items():
            member.set_value(guess.model.values[name])
        for name, target in targets.items():
            self._targets[name].set_value(target)
        self._point.set_guess(guess.x, guess.z)
        problem, x = self.problem, self.problem.read_variables()
        problem.rescale(x)
        solution = problem.solve(Point(x))
        if solution.solved:
            if state := self._confirmed(guess.model, solution, targets):
                return state, True
            solution = problem.solve_and_rescale(solution.point.x)
        if not solution.solved:
            raise SolveError(explain_failure(problem, solution))
        if state := self._confirmed(guess.model, solution, targets):
            return state, True
        state = within_domain(self._state(guess.model, solution))
        _require_balances(state, targets)
        return state, not self._is_one_of_many(solution)

    def _confirmed(self, model: Model, solution: Solution, targets: Mapping[str, float]) -> State | None:
        with contextlib.suppress(InputError):  # a free value has left its range
            return nearby_steady_state(self._state(model, solution), targets, list(self._free))
        return None

    def _is_one_of_many(self, solution: Solution) -> bool:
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

    def _state(self, model: Model, solution: Solution) -> State:
        self.problem.write_variables(solution.point.x)
        model = model.with_values({name: variable.value for name, variable in self._free.items()})
        return self._point.state(model)
