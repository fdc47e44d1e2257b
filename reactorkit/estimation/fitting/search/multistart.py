"""Searches from several starts, spread over the bounds or around the guesses, and keeps the best optimum."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.problem.prediction import predict, start_of
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.fitting.search.outliers import solve_robustly, trimmed_cost
from reactorkit.estimation.fitting.solvers.interface import FitSolver

MAX_STARTS = 1000
_SCREENED_RUNS = 3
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


def _has_run_off(problem: FitSolver) -> bool:
    """Whether a logarithm has no optimum, or one where the data hardly depend on it."""
    if problem.solution is None:
        return True
    uncertainty, coordinates = problem.uncertainty(), problem.shared.coordinates
    gradients = (problem.direction(problem.shared, name) for name in coordinates.logarithmic)
    return any(not uncertainty.deviation(gradient) < 1 for gradient in gradients)


def _rescaled_start(setup: Setup) -> Estimates | None:
    """The guesses times the power of ten that fits best, unless that is 1.

    Rates that are all far too fast or slow for the times in the data leave a search without a gradient to follow.
    """
    energies = {pair.energy for pair in setup.model.arrhenius.values()}
    guesses, costs = Coordinates(setup.model, setup.shared).guesses, {}

    def scaled(power: int) -> dict[str, float]:
        rates = [u for u in setup.shared if u.log and u.name not in energies]
        return guesses | {u.name: float(np.clip(guesses[u.name] * 10.0**power, *u.bounds)) for u in rates}

    for power in sorted(range(-5, 6), key=abs):
        with contextlib.suppress(SolveError):
            residuals = []
            for e in setup.experiments[:_SCREENED_RUNS]:
                values = scaled(power) | e.conditions | Coordinates(setup.model, setup.own_unknowns(e)).guesses
                predicted = predict(start_of(setup.model, e, values, None, setup.solver), e)
                residuals += [(value - m.value) / m.noise for value, m in zip(predicted, e.measurements, strict=True)]
            costs[power] = np.nan_to_num(np.abs(residuals).sum(), nan=np.inf)
    best = min(costs, key=lambda power: costs[power], default=0)
    return Estimates(scaled(best)) if best else None


def _starts(problem: FitSolver, number: int, seed: int) -> Iterator[Estimates | None]:
    yield None  # the problem has the guesses already
    setup = problem.setup
    if any(e.start for e in setup.experiments) and _has_run_off(problem) and (start := _rescaled_start(setup)):
        yield start
    yield from _other_starts(setup, number - 1, seed)


def search(problem: FitSolver, starts: int, seed: int, *, robust: bool) -> pd.DataFrame:
    """Leaves the best optimum in `problem`, and returns where each start ended. The first is the guess."""
    rows: list[dict[str, Any]] = []
    best, lowest, first_error = None, math.inf, None
    for start in _starts(problem, starts, seed):
        try:
            if start:
                problem.initialise(start)
            if robust:
                solve_robustly(problem)
            else:
                problem.solve()
        except SolveError as error:
            first_error = first_error or error
            rows.append({"cost": math.nan})
            continue
        cost = trimmed_cost(problem) if robust else problem.cost()
        rows.append({"cost": cost} | problem.values(problem.shared))
        if cost < lowest:
            best, lowest = problem.solution, cost
    if best is None:
        raise SolveError(f"All {starts} starts failed. The first: {first_error}" if starts > 1 else str(first_error))
    problem.restore(best)
    return pd.DataFrame(rows).rename_axis("start")
