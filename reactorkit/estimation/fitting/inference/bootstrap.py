"""Bootstrap intervals: the fit is repeated on resampled data, on the workers that campaigns use."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from reactorkit._version import __version__
from reactorkit.core.parallel.packing import pack, unpacked
from reactorkit.core.parallel.pools import check_workers, spread
from reactorkit.errors import InputError, SolveError, SolveWarning, unknown_name
from reactorkit.estimation.fitting.inference.intervals import COLUMNS, Intervals
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.solvers.choice import solver_for
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.jacobian import Jacobian
from reactorkit.estimation.uncertainty import FROM_PRIOR, NOT_DETERMINED, Uncertainty
from reactorkit.utils.validation import checked_seed, count

FEWEST_SAMPLES, MAX_SAMPLES = 20, 100_000
_FEWEST_RUNS, _FEWEST_FREEDOM = 5, 3


class _Refitter:
    """Each refit starts from the optimum and has its own seed, so that no result depends on the workers."""

    def __init__(self, fit: SolvedFit, resample: str, seed: int) -> None:
        self._setup, self._estimates, self._resample = fit.setup, fit.estimates, resample
        self._freedom, self._may_drift, self._seed = fit.degrees_of_freedom, fit.widening != 1, seed

    @cached_property
    def _solved(self) -> tuple[FitSolver, Any, np.ndarray, np.ndarray]:
        problem = solver_for(self._setup, self._estimates)
        return problem, problem.solve(), problem.errors(), problem.weights[: len(problem.measurements)]

    def __call__(self, sample: int) -> dict[str, float] | str:
        """The estimates, or why the refit failed."""
        problem, optimum, errors, weights = self._solved
        random, shifts = np.random.default_rng([self._seed, sample]), np.zeros(len(errors))
        shifts[len(weights) :] = random.standard_normal(len(problem.priors))
        if self._resample == "runs":
            sizes = [len(experiment.measurements) for experiment in self._setup.experiments]
            weights = weights * np.repeat(random.multinomial(len(sizes), np.full(len(sizes), 1 / len(sizes))), sizes)
        else:
            exact = np.flatnonzero([not m.below and not m.outlier for m in problem.measurements])
            shifts[exact] = errors[exact] + self._new_errors(exact, random)
            shifts[len(weights) :] += errors[len(weights) :]
        problem.weigh(weights, shifts)
        problem.restore(optimum)
        try:
            problem.solve()
        except SolveError as error:
            return str(error)
        found = problem.values(problem.shared)
        return found | dict.fromkeys(self._lost(weights), math.nan) if self._resample == "runs" else found

    def _new_errors(self, exact: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For these rows: drawn from the residuals or, if those drift, from the model of that."""
        (_, _, errors, _), (uncertainty, _, used) = self._solved, self._linearised
        rows = np.cumsum(used)[exact] - 1
        if uncertainty.drift:
            return uncertainty.drift.drawn(int(used.sum()), random)[rows]
        # Fitting has shrunk the residuals, by as much as it has taken degrees of freedom.
        pool, factor = errors[exact], math.sqrt(max(len(exact) / self._freedom, 1))
        if self._setup.measured_conditions:  # whose residuals it shrinks far more than the others
            free = 1 - uncertainty.leverages()[rows]
            pool, factor = (pool / np.sqrt(free.clip(min=1e-12)))[free > 0.2 * free.max()], 1.0
        return random.choice((pool - pool.mean()) * factor, len(exact))

    def _lost(self, weights: np.ndarray) -> list[str]:
        """The parameters that only the runs left out could determine. A refit would leave them where they were."""
        problem, jacobian = self._solved[0], self._linearised[1]
        used = np.append(weights, np.ones(len(problem.priors))) > 0
        whole, part = (
            Uncertainty(np.zeros(len(rows.runs)), rows, problem.scales, weighted=True)
            for rows in (jacobian, jacobian.rows(used))
        )
        gradients = {name: problem.gradient(name) for name in problem.shared.coordinates.symbols}
        return [
            name for name, gradient in gradients.items() if part.deviation(gradient) > 1e3 * whole.deviation(gradient)
        ]

    @cached_property
    def _linearised(self) -> tuple[Uncertainty, Jacobian, np.ndarray]:
        """At the optimum, with the rows that inform it."""
        problem, optimum, _, weights = self._solved
        problem.weigh(weights)
        problem.restore(optimum)
        return problem.uncertainty(may_drift=self._may_drift), problem.sensitivities()[0], problem.informative()


def _work(version: str, packed: bytes, sample: int) -> dict[str, float] | str:
    with unpacked(version, packed) as refit:
        return refit(sample)


def bootstrap(
    fit: SolvedFit,
    samples: int,
    resample: str,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[float], object] | None,
) -> Intervals:
    if count("samples", samples, MAX_SAMPLES) < FEWEST_SAMPLES:
        raise InputError(f"A bootstrap needs at least {FEWEST_SAMPLES} samples, and should have 200 or more.")
    if resample not in ("residuals", "runs"):
        raise unknown_name("value of resample", resample, ("residuals", "runs"))
    check_workers(workers, scheduler)
    runs = len(fit.setup.experiments)
    if resample == "runs" and runs < _FEWEST_RUNS:
        raise InputError(f"Resampling runs needs at least {_FEWEST_RUNS}, and the fit has {runs}. Resample residuals.")
    if fit.degrees_of_freedom < _FEWEST_FREEDOM or fit.residuals.below_limit.all():
        raise InputError(f"A bootstrap needs {_FEWEST_FREEDOM} more measurements than unknowns. Use profile instead.")
    refit = _Refitter(fit, resample, checked_seed(seed))
    tasks = iter(range(samples))
    finished = (
        ((sample, refit(sample)) for sample in tasks)
        if workers == 1
        else spread(partial(_work, __version__, pack(refit)), tasks, workers, scheduler)
    )
    results: dict[int, Any] = {}
    with closing(finished):
        for sample, result in finished:
            results[sample] = "Its worker died." if result is None else result
            if progress:
                progress(len(results) / samples)

    failures = [result for _, result in sorted(results.items()) if isinstance(result, str)]
    if 2 * len(failures) > samples:
        raise SolveError(f"{len(failures)} of {samples} refits failed. The first: {failures[0]}")
    found = {sample: result for sample, result in sorted(results.items()) if not isinstance(result, str)}
    points = pd.DataFrame.from_dict(found, orient="index").rename_axis("sample")
    notes = [f"Bootstrap: {len(points)} refits to resampled {resample}, with seed {seed}."]
    if fit.widening != 1 and resample == "residuals":
        notes.append("Since the residuals drift, new ones were drawn from the model of that drift.")
    elif fit.widening != 1 and any(experiment.date is not None for experiment in fit.setup.experiments):
        notes.append("The errors drift from run to run, so these intervals are too narrow. Resample residuals instead.")
        warnings.warn(notes[-1], SolveWarning, stacklevel=3)
    if failures:
        notes.append(f"{len(failures)} refits failed, so the intervals may be too narrow. The first: {failures[0]}")
        warnings.warn(notes[-1], SolveWarning, stacklevel=3)
    # Plain percentiles are too narrow for few data, by as much as a normal quantile is beside Student's.
    reach = stats.t.ppf(0.975, fit.degrees_of_freedom)
    reach = stats.t.ppf(0.975, runs - 1) * math.sqrt(runs / (runs - 1)) if resample == "runs" else reach
    ends = np.nanquantile(points, stats.norm.cdf([-reach, reach]), axis=0, method="weibull")
    table = fit.parameters.copy()
    # Refits of what is not determined may stay where they start. They count if the linearisation bears them out.
    is_linear = [name not in Coordinates(fit.model, fit.setup.shared).logarithmic for name in table.index]
    is_borne_out = np.array(is_linear) & (np.ptp(ends, axis=0) / (2 * reach * table.std_error)).between(0.5, 2)
    has_interval = table.std_error.notna() & ((table.remark != NOT_DETERMINED) | is_borne_out)
    for column, values in zip(("ci95_lower", "ci95_upper"), ends, strict=True):
        table[column] = np.where(has_interval, values, np.nan)
    table["remark"] = table.remark.where(~has_interval | (table.remark == FROM_PRIOR), "")
    table.loc[has_interval & (points.isna().mean() > 0.025), ["ci95_lower", "ci95_upper"]] = np.nan
    table.loc[has_interval & table.ci95_lower.isna(), "remark"] = "rests on too few runs"
    return Intervals("bootstrap", table[COLUMNS], points, notes).made_with(
        samples=samples, resample=resample, seed=seed
    )
