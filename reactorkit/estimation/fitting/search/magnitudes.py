"""Frees a fit from the magnitudes of its guesses, which set the scales of the search and may be decades off."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from reactorkit.core.model.scaling import FAR
from reactorkit.errors import InputError, SolveError
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.problem.prediction import predict, start_of
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.fitting.solvers.choice import solver_for
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.utils.labels import BIAS

_DECADES, _MOST_FOR_PAIRS, _MOST_UNKNOWNS = 12, 4, 100
_MOST_MEASUREMENTS, _MOST_DYNAMIC_RUNS, _MOST_STEADY_RUNS = 40, 3, 12
_POOR = 0.01  # the share of the data's variation that is left, above which a fit may have lost its way
_ROUNDS, _MOST_FAILURES = 3, 30


def has_run_off(problem: FitSolver) -> bool:
    """Whether a parameter has no optimum, or one where the data hardly depend on it."""
    if problem.solution is None:
        return True
    uncertainty, coordinates, values = problem.uncertainty(), problem.shared.coordinates, problem.values(problem.shared)
    errors = zip(coordinates.symbols, uncertainty.standard_errors().tolist(), strict=False)
    return any(
        not e < (1.0 if n in coordinates.logarithmic else abs(values[n])) for n, e in errors if not n.endswith(BIAS)
    )


def is_poor(problem: FitSolver) -> bool:
    if problem.solution is None:
        return True
    scaled = pd.Series([m.value / m.noise for m in problem.measurements], [m.name for m in problem.measurements])
    variation = ((scaled - scaled.groupby(level=0).transform("mean").to_numpy()) ** 2).sum()
    return problem.squares() > max(_POOR * variation, _explained_by_noise(problem))


def misses_its_noise(problem: FitSolver) -> bool:
    return 0 < _explained_by_noise(problem) < problem.squares()


def _explained_by_noise(problem: FitSolver) -> float:
    """The most that the squares can well be, or 0 if the noise is not known."""
    return 4.0 * len(problem.measurements) * (problem.setup.weighted and not problem.setup.estimated_noise)


def _misfit(setup: Setup) -> Callable[[Mapping[str, float]], float]:
    """Of some of the runs, by the integrator or the steady solver."""
    runs = []
    for is_dynamic, most in (True, _MOST_DYNAMIC_RUNS), (False, _MOST_STEADY_RUNS):
        kind = [e for e in setup.experiments if bool(e.start) == is_dynamic]
        runs += kind[:: math.ceil(len(kind) / most) or 1]
    runs = [
        replace(e, measurements=e.measurements[:: 1 + 6 * (len(e.measurements) // _MOST_MEASUREMENTS)]) for e in runs
    ]
    given = [e.conditions | Coordinates(setup.model, setup.own_unknowns(e)).guesses for e in runs]

    failures = 0

    def misfit(values: Mapping[str, float]) -> float:
        nonlocal failures
        if failures >= _MOST_FAILURES:  # they are slow
            return math.inf
        total = 0.0
        try:
            for run, own in zip(runs, given, strict=True):
                predicted = predict(start_of(setup.model, run, {**values, **own}, None, setup.solver), run)
                total += sum(abs(p - m.value) / m.noise for p, m in zip(predicted, run.measurements, strict=True))
        except (SolveError, InputError):
            failures += 1
            return math.inf
        return total if math.isfinite(total) else math.inf

    return misfit


@np.errstate(all="ignore")
def scanned(setup: Setup, *, together: bool) -> dict[str, float] | None:
    """The guesses times the powers of ten that fit best, unless those are all 1.

    Values that are decades off leave a search without a gradient to follow. `together` tries only a common factor.
    """
    energies = {pair.energy for pair in setup.model.arrhenius.values()}
    best = first = Coordinates(setup.model, setup.shared).guesses
    unknowns = [u for u in setup.shared if first[u.name] and u.name not in energies and (u.log or not together)]
    directions = [dict.fromkeys(unknowns, 1)]
    if not together and unknowns[1:]:
        pairs = combinations(unknowns, 2) if len(unknowns) <= _MOST_FOR_PAIRS else ()
        directions += [*({u: 1} for u in unknowns), *({a: 1, b: sign} for a, b in pairs for sign in (1, -1))]
    misfit, powers = _misfit(setup), range(-5, 6) if together else range(-_DECADES, _DECADES + 1, 2)
    lowest = misfit(best) if unknowns else 0.0
    for _ in range(_ROUNDS if directions[1:] else 1):
        before = best
        for direction in directions if unknowns else ():
            for steps in (powers,) if together else (powers, (-1, 1)):
                centre = best
                for power in sorted(set(steps) - {0}, key=lambda power: (abs(power), power)):
                    moved = {
                        u.name: np.clip(centre[u.name] * 10.0 ** (power * n), *u.bounds) for u, n in direction.items()
                    }
                    trial = centre | {name: float(value) for name, value in moved.items()}
                    if (cost := misfit(trial)) < 0.999 * lowest:
                        best, lowest = trial, cost
        if best is before:
            break
    return None if best is first else best


def _with_guesses(setup: Setup, guesses: Mapping[str, float]) -> Setup:
    return replace(setup, unknowns=[replace(u, guess=guesses.get(u.name, u.guess)) for u in setup.unknowns])


def from_other_magnitudes(problem: FitSolver, solve: Callable[[FitSolver], object]) -> FitSolver | None:
    """The fit from the best powers of ten, which searches the logarithms of positive values first."""
    setup, equations = problem.setup, problem.setup.model.equations
    for _ in range(2 if len(equations.states) + len(equations.algebraics) <= _MOST_UNKNOWNS else 0):
        if (guesses := scanned(setup, together=False)) is None and setup is not problem.setup:
            break
        setup = _with_guesses(setup, guesses or {})
        logarithmic = [replace(u, log=u.log or (not u.per_run and (u.guess or 0) > 0)) for u in setup.unknowns]
        if guesses is None and logarithmic == setup.unknowns:
            break
        with contextlib.suppress(SolveError):
            solve(rough := solver_for(replace(setup, unknowns=logarithmic), Estimates()))
            setup = _with_guesses(setup, (found := rough.estimates()).shared)
            if not (has_run_off(rough) and is_poor(rough)):
                solve(fine := solver_for(setup, found))
                return fine
    return None


def at_own_scale(problem: FitSolver, solve: Callable[[FitSolver], object]) -> FitSolver:
    """Solved again from its estimates, where these are far from the scales that the guesses have set."""
    for _ in range(_ROUNDS):
        group = problem.shared
        sizes = dict(zip(group.coordinates.symbols, problem.sizes().tolist(), strict=False))
        symbols = {
            name: s for name, s in group.coordinates.symbols.items() if name not in group.coordinates.logarithmic
        }
        far = [name for name, s in symbols.items() if not 1 / (10 * FAR) < sizes[name] / s.scale < 10 * FAR]
        if not (far := [name for name in far if not name.endswith(BIAS)]):
            break
        found = problem.estimates()
        guesses = {name: math.copysign(sizes[name], found.shared[name]) for name in far}
        try:
            solve(again := solver_for(_with_guesses(problem.setup, guesses), found))
        except SolveError:
            break
        problem = again
    return problem
