"""Searches from several starts, spread over the bounds or around the guesses, and keeps the best optimum."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.fitting.search.magnitudes import (
    at_own_scale,
    from_other_magnitudes,
    has_run_off,
    is_poor,
    misses_its_noise,
    scanned,
)
from reactorkit.estimation.fitting.search.outliers import solve_robustly, trimmed_cost
from reactorkit.estimation.fitting.solvers.choice import SMALL, solver_for, suits_the_nlp
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.fitting.solvers.reduced.ageing import FAST
from reactorkit.estimation.fitting.solvers.reduced.solver import ReducedSolver

MAX_STARTS = 1000
_FEW_RUNS, _MANY_RUNS, _FEWEST_TIMES = 24, 200, 8
_WORTH_A_TRY = 15 * SMALL  # variables, of an NLP that may do better
# Where there are no bounds to fill: factors for a logarithm, and multiples of the scale for another parameter.
_FACTOR, _ENERGY_FACTOR, _SCALES = 100, 3, 3


def _other_starts(setup: Setup, number: int, seed: int) -> Iterator[Estimates]:
    coordinates = Coordinates(setup.model, setup.unknowns)
    energies = {pair.energy for pair in setup.model.arrhenius.values()}
    ends = []
    for name, symbol in coordinates.symbols.items():
        lower, upper = coordinates.unknowns[name].bounds
        reach = _SCALES * symbol.scale
        if name in coordinates.logarithmic:
            lower, reach = lower if lower > 0 else -math.inf, math.log(_ENERGY_FACTOR if name in energies else _FACTOR)
        reach = math.inf if math.isfinite(upper - lower) else reach
        ends.append((max(symbol.lower, symbol.value - reach), min(symbol.upper, symbol.value + reach)))
    low, high = np.array(ends).T
    for shares in qmc.LatinHypercube(len(ends), seed=seed).random(number):
        labels = [symbol.label for symbol in coordinates.symbols.values()]
        values = coordinates.values(dict(zip(labels, (low + shares * (high - low)).tolist(), strict=True)))
        own = {e.label: {u.name: values[u.name] for u in setup.own_unknowns(e) if u.per_run} for e in setup.experiments}
        yield Estimates({unknown.name: values[unknown.name] for unknown in setup.shared}, own)


def _from_a_part(problem: FitSolver) -> Estimates | None:
    """A large fit begins where that of a few of its steady runs, and of the start of its dynamic ones, ends."""
    setup = problem.setup
    steady, dynamic = ([e for e in setup.experiments if bool(e.start) == kind] for kind in (False, True))
    if not isinstance(problem, ReducedSolver) or setup.calendar or not (problem.is_large or len(steady) > _MANY_RUNS):
        return None
    parts = [*steady[:: max(1, len(steady) // _FEW_RUNS)], *(e.first_part(1 / 8) for e in dynamic[:_FEW_RUNS])]
    smaller = replace(setup, experiments=parts)
    with contextlib.suppress(SolveError):
        part: FitSolver
        if dynamic or not suits_the_nlp(smaller, SMALL):
            (part := ReducedSolver(smaller, Estimates())).solve()
        else:  # a small model, for which every other way is quick too
            part = search(solver_for(smaller, Estimates()), 1, 0, robust=False)[0]
        if not has_run_off(part):
            return Estimates(part.values(part.shared))
    return None


def _from_growing_horizons(problem: FitSolver) -> Estimates | None:
    """A run that oscillates or is unstable has many optima, or no solution at the guess. Its first part is kinder."""
    setup, start = problem.setup, Estimates()
    longest = max((len({m.time for m in e.measurements}) for e in setup.experiments if e.start), default=0)
    shares = [2.0**-n for n in range(6, 0, -1) if 2.0**-n * longest >= _FEWEST_TIMES]
    with contextlib.suppress(SolveError):
        for share in shares if shares and not setup.extend and is_poor(problem) else ():
            parts = [e.first_part(share) if e.start else e for e in setup.experiments]
            (part := ReducedSolver(replace(setup, experiments=parts), start)).solve()
            start = start if has_run_off(part) else Estimates(part.values(part.shared))
    return start if start.shared else None


def _ageing_less(problem: FitSolver) -> Estimates | None:
    """Guesses that spend a slow state at once mislead the search. One parameter is then decades too large."""

    def is_too_fast() -> bool:
        try:
            return isinstance(problem, ReducedSolver) and problem.aged is not None and problem.aged.fastest > FAST
        except SolveError:
            return True

    if problem.setup.calendar and problem.setup.calendar.laws and is_too_fast():
        guesses = problem.shared.coordinates.guesses
        for factor, unknown in product((1e-3, 1e-6, 1e-9), problem.setup.shared):
            start = Estimates({unknown.name: float(np.clip(factor * guesses[unknown.name], *unknown.bounds))})
            problem.initialise(start)
            if not is_too_fast():
                return start
        problem.initialise(Estimates())
    return None


def _starts(problem: FitSolver, number: int, seed: int) -> Iterator[Estimates | None]:
    yield (better := _from_a_part(problem) or _ageing_less(problem))  # or else the problem has the guesses already
    if better and problem.solution is None:
        yield Estimates()
    setup = problem.setup
    if grown := _from_growing_horizons(problem):
        yield grown
    if any(e.start for e in setup.experiments) and has_run_off(problem) and (start := scanned(setup, together=True)):
        yield Estimates(start)
    yield from _other_starts(setup, number - 1, seed)


def search(problem: FitSolver, starts: int, seed: int, *, robust: bool) -> tuple[FitSolver, pd.DataFrame]:
    """The problem at the best optimum, and where each start ended. The first is the guess, or a better one.

    A run that is unstable or oscillates may mislead a search that follows it from its start. The whole NLP need not
    follow it, and so is tried if that search fails, or explains little of a dynamic run.
    """
    if not isinstance(problem, ReducedSolver):
        return _searched(problem, starts, seed, robust=robust)
    whole = replace(problem.setup, is_simultaneous=True)
    try:
        found = _searched(problem, starts, seed, robust=robust)
    except SolveError:
        if not suits_the_nlp(whole):
            raise
        return _searched(solver_for(whole, Estimates()), starts, seed, robust=robust)
    if any(e.start for e in whole.experiments) and is_poor(found[0]) and suits_the_nlp(whole, _WORTH_A_TRY):
        with contextlib.suppress(SolveError):
            other = _searched(solver_for(whole, Estimates()), starts, seed, robust=robust)
            return other if other[1].cost.min() < 0.9 * found[1].cost.min() else found
    return found


def _may_have_strayed(problem: FitSolver) -> bool:
    """Far from the optimum, measured conditions go astray, and a steady run of an NLP can begin on the wrong branch."""
    if problem.setup.measured_conditions and is_poor(problem):
        return True
    is_steady = not all(experiment.start for experiment in problem.setup.experiments)
    return is_steady and not isinstance(problem, ReducedSolver) and misses_its_noise(problem)


def _searched(problem: FitSolver, starts: int, seed: int, *, robust: bool) -> tuple[FitSolver, pd.DataFrame]:
    solve: Callable[[FitSolver], object] = solve_robustly if robust else FitSolver.solve

    def row(solver: FitSolver) -> dict[str, Any]:
        return {"cost": trimmed_cost(solver) if robust else solver.cost()} | solver.values(solver.shared)

    rows: list[dict[str, Any]] = []
    best, lowest, first_error = None, math.inf, None
    for start in _starts(problem, starts, seed):
        try:
            if start:
                problem.initialise(start)
            solve(problem)
        except SolveError as error:
            first_error = first_error or error
            rows.append({"cost": math.nan})
            continue
        rows.append(row(problem))
        if rows[-1]["cost"] < lowest:
            best, lowest, position = problem.solution, rows[-1]["cost"], len(rows) - 1
    problem.solution = None
    if best is not None:
        problem.restore(best)
        rows[position] = row(problem := at_own_scale(problem, solve))
    is_lost = is_poor(problem) and has_run_off(problem)
    if is_lost and (other := from_other_magnitudes(problem, solve)) and row(other)["cost"] < 0.9 * lowest:
        rows.append(row(problem := other))
    if problem.solution is None:
        raise SolveError(f"All {starts} starts failed. The first: {first_error}" if starts > 1 else str(first_error))
    if _may_have_strayed(problem):
        found, cost = problem.solution, row(problem)["cost"]
        with contextlib.suppress(SolveError):
            problem.initialise(Estimates(problem.values(problem.shared)))
            solve(problem)
            if row(problem)["cost"] < 0.9 * cost:
                found, rows = problem.solution, [*rows, row(problem)]
        problem.restore(found)
    return problem, pd.DataFrame(rows).rename_axis("start")
