"""`optimize`: solves a dynamic optimisation, and refines its collocation until the integrator agrees."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from reactorkit.controllers.specification import (
    Limit,
    Numbers,
    by_input,
    listed_limits,
    refuse_windows,
    with_declared,
    with_formulas,
)
from reactorkit.core.analysis.grid import check_grid
from reactorkit.core.analysis.initial import Initial, started_plant, starting_model
from reactorkit.core.model.collocation import MAX_POINTS
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.model.equations import Formula
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.problem import MAX_VARIABLES, check_size
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.core.simulation.jumps import refuse_jump
from reactorkit.core.simulation.schedule import Schedule, Steps, checked_schedules
from reactorkit.core.transcription.extension import Extension, checked_extension
from reactorkit.errors import InputError, SolveError, SolveWarning, unknown_name
from reactorkit.optimization.cuts import homes_of
from reactorkit.optimization.infeasibility import missed_limits
from reactorkit.optimization.optimum import Optimum
from reactorkit.optimization.problem import BatchProblem, variable_count
from reactorkit.optimization.solution import DiscreteTrajectory, simulated_guess
from reactorkit.optimization.task import Task, duration_range, end_formula
from reactorkit.utils.labels import ADDED, name_of
from reactorkit.utils.validation import count, of_type, positive

_FIRST_ELEMENTS, _REFINEMENTS, _MOST_GROWTH = 20, 5, 4


def optimize(
    model: Model,
    *,
    duration: float | tuple[float, float],
    intervals: int,
    maximize: str | Formula | None = None,
    minimize: str | Formula | None = None,
    cost: str | Formula | None = None,
    limits: Sequence[Limit] = (),
    lengths: Literal["equal", "free"] = "equal",
    max_move: Numbers = None,
    move_penalty: Numbers = None,
    initial: Initial = None,
    guess: Mapping[str, Steps] | None = None,
    tolerance: float = 1e-6,
    points: int = 3,
    solver: str = "default",
    extend: Extension = None,
    ramps: bool | Sequence[str] = False,
    disturbances: Mapping[str, Steps] | None = None,
) -> Optimum:
    """Solves an optimal-control problem: finds the best piecewise-constant or linear inputs, within the model's bounds.

    Args:
        model: The model.
        duration: A number, or `(shortest, longest)` for a free final time.
        intervals: The number of intervals, in each of which the inputs are constant, or linear.
        maximize: A name or a formula, taken at the end. "time" is the duration.
        minimize: The same, in place of `maximize`.
        cost: A name or a formula whose integral is added to `minimize`, or taken from `maximize`.
        limits: Path constraints, and with `at="end"` end-point ones.
        lengths: "free" optimises the length of each interval too.
        max_move: The largest change of an input from one interval to the next.
        move_penalty: On the square of each change. Both count the first only if `initial` names the inputs.
        initial: As in `simulate`.
        guess: Inputs as in `simulate`, and "time" for a free duration. By default the model's, and the middle.
        tolerance: For the collocation error of each interval, as a share of each state's magnitude.
        points: Radau points in each element.
        solver: The name of a solver profile, from solvers.yaml or from the file in `REACTORKIT_SOLVERS`.
        extend: A function that adds constraints or cost terms to the Pyomo model.
        ramps: The inputs that are continuous, and linear within each interval; or True for all.
        disturbances: Schedules of disturbances and parameters, and additions, like the `inputs` of `simulate`.

    Returns:
        A local optimum, with the trajectory under its inputs.

    Raises:
        InputError: There is nothing to optimise, or the problem is too large.
        SolveError: No optimum was found. The message names the limits that cannot be met.

    Examples:
        >>> import reactorkit as rk
        >>> batch = rk.models.BatchReactor(jacket=False)
        >>> best = rk.optimize(batch, duration=200, intervals=1, maximize="MC")
        >>> round(best.objective, 2)  # kmol, at the best constant temperature
        7.02
    """
    require_model("model", model)
    refuse_jump(model, "optimize")
    refuse_windows(listed_limits(limits), "optimize")
    limits_in_force = with_declared(model, limits)
    model = with_formulas(starting_model(model, initial), {"cost": cost}, limits_in_force)
    equations = model.equations
    if not model.inputs or not equations.states:
        raise InputError("A dynamic optimisation needs a model with a state and an input. Check inputs=.")
    if maximize is not None and minimize is not None:
        raise InputError("Give maximize= or minimize=, not both. Join them in one formula, or make one a Limit.")
    purpose, goal = ("minimize", minimize) if maximize is None else ("maximize", maximize)
    if goal is None and cost is None:
        raise InputError("There is nothing to optimise. Give maximize=, minimize= or cost=.")
    if lengths not in ("equal", "free"):
        raise unknown_name("value of lengths", lengths, ("equal", "free"))
    shortest, longest = duration_range(duration)
    if goal == "time" and shortest == longest and cost is None:
        raise InputError("The time is to be optimised, but is fixed. Give duration=(shortest, longest).")
    of_type("disturbances", disturbances, Mapping | pd.DataFrame | None, "{name: values}")
    equations.require_known_until(model.time_origin + longest)
    task = Task(
        start=started_plant(model, initial, disturbances).measure(),
        sense=1 if maximize is None else -1,
        end_value=None if goal is None else end_formula(equations, goal, purpose),
        cost=None if cost is None else equations.formula(cost, "cost"),
        shortest=shortest,
        longest=longest,
        intervals=count("intervals", intervals, MAX_VARIABLES),
        free_lengths=lengths == "free",
        limits=limits_in_force,
        max_move=by_input("max_move", max_move, model),
        move_penalty=by_input("move_penalty", move_penalty, model),
        takes_over=isinstance(initial, Mapping) and all(name in initial for name in model.inputs),
        points=count("points", points, MAX_POINTS),
        solver=load_profile(solver),
        extend=checked_extension(extend),
        schedules=_later_schedules(model, disturbances),
        ramps=_ramp_names(model, ramps),
    )
    tolerance, elements = positive("tolerance", tolerance), [math.ceil(_FIRST_ELEMENTS / intervals)] * intervals
    check_size(variable_count(task, elements), "This optimisation", "Use fewer intervals, or a coarser grid.")
    solve = _best_of_free_lengths if task.free_lengths else _solved
    optimum = solve(task, elements, _first_guess(task, {} if guess is None else guess), tolerance)
    if optimum.error > tolerance:
        optimum.notes.append(
            f"The collocation error is still {optimum.error:.2g} of a state's magnitude, above the tolerance of "
            f"{tolerance:g}. Use more intervals or points."
        )
    for note in optimum.notes:
        warnings.warn(note, SolveWarning, stacklevel=2)
    if warning := check_grid(optimum, optimum._on_grid_of):
        optimum.notes.append(warning)
    aims = {"maximize": maximize, "minimize": minimize, "cost": cost, "limits": limits, "extend": extend}
    moves = {"intervals": intervals, "lengths": lengths, "max_move": max_move, "move_penalty": move_penalty}
    method = {"initial": initial, "guess": guess, "tolerance": tolerance, "points": points, "solver": solver}
    return optimum.made_with(duration=duration, **aims, **moves, **method, ramps=ramps, disturbances=disturbances)


def _ramp_names(model: Model, ramps: bool | Sequence[str]) -> list[str]:
    of_type("ramps", ramps, bool | Sequence, "True, or a list of inputs")
    names = model.inputs * ramps if isinstance(ramps, bool) else [ramps] if isinstance(ramps, str) else list(ramps)
    names = list(map(model.equations.full_name, names))
    for name in set(names) - set(model.inputs):
        raise unknown_name("input", name, model.inputs, "ramps")
    return names


def _later_schedules(model: Model, disturbances: Mapping[str, Steps] | None) -> dict[str, Schedule]:
    """The start has had its additions already."""
    schedules = checked_schedules(model, disturbances)
    for name, schedule in list(schedules.items()):
        if name_of(name) in model.inputs:
            raise InputError(f"{name} is optimised, so it cannot be among the disturbances. Give it as a guess=.")
        if name.endswith(ADDED):
            del schedules[name]
            if later := {time: amount for time, amount in schedule.given().items() if time > model.time_origin}:
                schedules[name] = Schedule(name, later)
    return schedules


def _first_guess(task: Task, guess: Mapping[str, Steps]) -> DiscreteTrajectory:
    of_type("guess", guess, Mapping | pd.DataFrame, "{input: values}")
    model, given = task.model, {task.model.equations.full_name(name): steps for name, steps in guess.items()}
    duration = positive("The guess of the time", given.pop("time", (task.shortest + task.longest) / 2))
    for name in given:
        if name not in model.inputs:
            raise unknown_name("input", name, [*model.inputs, "time"], "guess")
    schedules = checked_schedules(model, {s.label: given.get(s.name, model.values[s.label]) for s in task.inputs})
    length = min(max(duration, task.shortest), task.longest) / task.intervals
    origin, pairs = model.time_origin, list(zip(schedules.values(), task.sloped, strict=True))
    inputs = [
        [s.at(origin + (k + (1 if sloped else 0.5)) * length) for s, sloped in pairs] for k in range(task.intervals)
    ]
    first = np.array([schedule.at(origin) for schedule in schedules.values()]) if task.ramps else None
    return simulated_guess(task, task.start, origin, np.full(task.intervals, length), np.array(inputs), first)


def _best_of_free_lengths(task: Task, elements: list[int], guess: DiscreteTrajectory, tolerance: float) -> Optimum:
    """An interval that shrinks to nothing is a local optimum, so this also starts from the best equal lengths."""
    try:
        equal = _solved(replace(task, free_lengths=False), elements, guess, tolerance)
        optima = [_solved(task, equal._elements, equal._trajectory, tolerance)]
    except SolveError:
        return _solved(task, elements, guess, tolerance)
    with contextlib.suppress(SolveError):
        optima.append(_solved(task, elements, guess, tolerance))
    return min(optima, key=lambda optimum: optimum._cost)


def _solved(task: Task, elements: list[int], guess: DiscreteTrajectory, tolerance: float) -> Optimum:
    try:
        ocp, error = _refined(task, elements, guess, tolerance)
    except SolveError as failure:
        # The trajectory that comes nearest to the limits either shows which are out of reach, or is a better guess.
        if all(limit.penalty is not None for limit in task.limits):
            elements = [n * _MOST_GROWTH for n in elements]
        else:
            try:
                elastic, _ = _refined(task, elements, guess, tolerance, elastic=True)
            except SolveError:
                raise failure from None
            if missed := missed_limits(elastic):
                raise SolveError(missed) from None
            elements, guess = elastic.elements, elastic.trajectory()
        if variable_count(task, elements) > MAX_VARIABLES:
            raise
        ocp, error = _refined(task, elements, guess, tolerance)
    return Optimum(ocp, error)


def _refined(
    task: Task, elements: list[int], guess: DiscreteTrajectory, tolerance: float, *, elastic: bool = False
) -> tuple[BatchProblem, float]:
    """The solved problem, and its largest collocation error."""
    ocp: Any = None
    for _ in range(_REFINEMENTS + 1):
        ocp = _with_events_placed(task, elements, guess, ocp and ocp.homes, elastic=elastic)
        guess = ocp.trajectory()
        errors = guess.errors(task)
        # Radau collocation has the order 2 points - 1. The margin spares a further round.
        growth = (2 * errors / tolerance) ** (1 / (2 * task.points - 1))
        elements = np.ceil(elements * growth.clip(1, _MOST_GROWTH)).astype(int).tolist()
        if errors.max() <= tolerance or variable_count(task, elements) > MAX_VARIABLES:
            break
    return ocp, float(errors.max())


def _with_events_placed(
    task: Task, elements: list[int], guess: DiscreteTrajectory, homes: list[int] | None, *, elastic: bool
) -> BatchProblem:
    """Solved. An event moves on to the next interval for as long as that lowers the cost."""
    ocp = BatchProblem(task, elements, guess, elastic=elastic, homes=homes)
    if not (solution := ocp.solve()).solved:
        remedy = "Check the model's bounds, or give another guess=."
        raise SolveError(f"No optimum was found. {explain_failure(ocp.problem, solution)} {remedy}")
    tried: list[Any] = [ocp.homes]
    while ocp.homes and (homes := homes_of(task, (guess := ocp.trajectory()).lengths, ocp.homes)) not in tried:
        tried.append(homes)
        other, cost = BatchProblem(task, elements, guess, elastic=elastic, homes=homes), ocp.block.cost()
        if not other.solve().solved or other.block.cost() > cost + 1e-6 * abs(cost):
            break
        ocp = other
    return ocp
