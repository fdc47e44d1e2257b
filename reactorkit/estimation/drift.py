"""Noise that drifts: the errors of a sensor as white noise plus an Ornstein-Uhlenbeck process, at any times.

The data leave the correlation time, the share that drifts and the size of the noise uncertain. So those are weighed on
a grid by their restricted likelihood (Patterson and Thompson, 1971), and the covariance is the mean over that grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import lapack
from scipy.special import gammaln, logsumexp

_FEWEST = 11  # pairs of successive errors in a series; fewer say too little of a correlation time
_SHARES, _SHARE_ODDS = (1.0, 0.97, 0.9, 0.75, 0.55, 0.3, 0.12), (6, 1, 1, 1, 1, 1, 1)
_TIME_RATIO, _MOST_TIMES = 1.5, 24
_TAPER = 2.5  # a correlation time above the length of the record over this is thought ever less likely
_EVIDENCE = math.log(5)  # the Bayes factor from which a drift counts
_SUSPECT = 0.15  # the p-value of a quick test, above which no grid is tried
_SIZE_RANGE = 8.0  # of the logarithm of a variance that is not known
_NEGLIGIBLE = 1e-3  # of the largest weight


@dataclass(frozen=True)
class Series:
    """The errors of one sensor, in the order of time. They start anew in each dynamic run."""

    name: str
    rows: np.ndarray
    gaps: np.ndarray  # in time, between each and the next; infinite between two dynamic runs
    is_dynamic: bool
    has_noise: bool  # that was stated

    @cached_property
    def within(self) -> np.ndarray:
        return np.isfinite(self.gaps)

    @cached_property
    def usual_gap(self) -> float:
        gaps = self.gaps[self.within & (self.gaps > 0)]
        return float(np.median(gaps)) if gaps.size else math.inf

    @cached_property
    def span(self) -> float:
        return float(np.bincount(np.cumsum(~self.within), np.where(self.within, self.gaps, 0.0)).max(initial=0.0))

    def decays(self, time: float) -> np.ndarray:
        """The correlation of each drift with the next."""
        return np.exp(-np.maximum(self.gaps, 1e-3 * self.usual_gap) / time)

    def precision(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the drift's correlation, which is tridiagonal: its diagonal, and what lies beside that."""
        decays = self.decays(time)
        extra = decays**2 / (1 - decays**2)
        return 1 + np.append(extra, 0) + np.append(0, extra), -decays / (1 - decays**2)

    def correlated(self, time: float, matrix: np.ndarray) -> np.ndarray:
        """The drift's correlation, times a matrix."""
        return lapack.dptsv(*self.precision(time), matrix)[2]

    def whitened(self, time: float, share: float, matrix: np.ndarray) -> tuple[np.ndarray, float]:
        """The inverse of the errors' correlation times a matrix, and the logarithm of its determinant."""
        diagonal, beside = self.precision(time)
        right = diagonal[:, None] * matrix
        right[1:] += beside[:, None] * matrix[:-1]
        right[:-1] += beside[:, None] * matrix[1:]
        pivots, _, solution, _ = lapack.dptsv(share + (1 - share) * diagonal, (1 - share) * beside, right)
        return solution, float(np.log(pivots).sum() + np.log1p(-(self.decays(time) ** 2)).sum())


class Posterior(NamedTuple):
    """Of one series, by the points of the grid that have any weight."""

    times: np.ndarray
    shares: np.ndarray
    variances: np.ndarray  # of the whole error, over that of the noise
    weights: np.ndarray

    def parts(self, *, of_the_noise: bool = False) -> tuple[float, dict[float, float]]:
        """The mean white variance, and that of the drift by its correlation time."""
        weights = self.weights * (1.0 if of_the_noise else self.variances)
        drifting = {t: float(weights @ (self.shares * (self.times == t))) for t in np.unique(self.times).tolist()}
        return float(weights @ (1 - self.shares)), {time: part for time, part in drifting.items() if part}


class Regressors(NamedTuple):
    """What a fit has taken out of the errors, by row: the orthonormal bases of the shared unknowns and of a run's."""

    shared: np.ndarray
    own: np.ndarray
    runs: np.ndarray


class Drift:
    """The covariance of all errors, in units of their noise. Rows that are in no series have the variance `white`."""

    def __init__(self, series: Sequence[Series], posteriors: Sequence[Posterior], white: float) -> None:
        self.series, self.posteriors, self._white = list(series), list(posteriors), white

    def times(self, matrix: np.ndarray, *, within_runs: bool = False, of_the_noise: bool = False) -> np.ndarray:
        """The covariance times a matrix. `of_the_noise` takes the stated noise for the size of the errors."""
        found = matrix * (1.0 if of_the_noise else self._white)
        for series, posterior in zip(self.series, self.posteriors, strict=True) if matrix.size else ():
            (white, drifting), part = posterior.parts(of_the_noise=of_the_noise), matrix[series.rows]
            is_apart = within_runs and not series.is_dynamic
            terms = (size * (part if is_apart else series.correlated(time, part)) for time, size in drifting.items())
            found[series.rows] = sum(terms, white * part)
        return found

    def squared_trace(self, count: int) -> float:
        """Of the square of the correlation of `count` errors."""
        trace = float(count)
        for series, posterior in zip(self.series, self.posteriors, strict=True):
            ones = np.ones((len(series.rows), 1))
            for (a, first), (b, second) in product(posterior.parts(of_the_noise=True)[1].items(), repeat=2):
                trace += first * second * (series.correlated(a * b / (a + b), ones).sum() - len(ones))
        return trace

    def variance(self) -> float:
        """The mean one of an error."""
        sizes = [posterior.weights @ posterior.variances for posterior in self.posteriors]
        return float(np.average(sizes, weights=[len(series.rows) for series in self.series]))

    def drawn(self, count: int, random: np.random.Generator) -> np.ndarray:
        """New errors, under values that are drawn from the grid."""
        errors = random.standard_normal(count) * math.sqrt(self._white)
        for series, posterior in zip(self.series, self.posteriors, strict=True):
            n = random.choice(len(posterior.weights), p=posterior.weights)
            white, innovations = random.standard_normal((2, len(series.rows)))
            pivots, below, _ = lapack.dpttrf(*series.precision(posterior.times[n]))
            scaled = innovations * np.sqrt(pivots)  # L D^(1/2) times them has the precision as its covariance
            drift = lapack.dpttrs(pivots, below, scaled + np.append(0, below * scaled[:-1]))[0]
            mixed = math.sqrt(posterior.shares[n]) * drift + math.sqrt(1 - posterior.shares[n]) * white
            errors[series.rows] = math.sqrt(posterior.variances[n]) * mixed
        return errors

    def summary(self) -> dict[str, tuple[float, float]]:
        """For each name that probably drifts, the correlation of successive errors, and the correlation time."""
        found = {}
        for series, (times, shares, _, weights) in zip(self.series, self.posteriors, strict=True):
            if (chance := weights @ (shares > 0)) > 0.5:
                successive = weights @ (shares * np.exp(-series.usual_gap / times))
                found[series.name] = float(successive), math.exp(weights @ (np.log(times) * (shares > 0)) / chance)
        return found


def fitted_drift(errors: np.ndarray, series: Sequence[Series], regressors: Regressors, weighted: bool) -> Drift | None:
    """None unless the errors show a drift."""
    series = [each for each in series if each.within.sum() >= _FEWEST and each.usual_gap < math.inf]
    # A steady run's own unknowns absorb a share of each error, and leave no series of their own to correct for.
    free = 1 - np.sum(regressors.own**2, axis=1)
    series = [each for each in series if each.is_dynamic or np.median(free[each.rows]) > 0.02]
    standardised = errors / np.sqrt(free.clip(min=0.02))
    if not series or not _is_suspect(standardised, series):
        return None
    shortest, longest = min(each.usual_gap for each in series) / 2, max(each.span for each in series)
    times = np.geomspace(shortest, longest, min(2 + int(math.log(longest / shortest, _TIME_RATIO)), _MOST_TIMES))
    grid = [(shortest, 0.0), *product(times.tolist(), _SHARES)]
    odds = np.outer(1 / (1 + (_TAPER * times / longest) ** 2), _SHARE_ODDS).ravel()
    tables = [_likelihoods(errors if s.is_dynamic else standardised, s, regressors, grid) for s in series]
    likelihoods, variances = (np.array(part) for part in zip(*tables, strict=True))
    gains = likelihoods[:, 1:] - likelihoods[:, :1]
    evidence, weights = _pooled(gains, np.log(odds / odds.sum()))
    if not evidence > _EVIDENCE:
        return None
    posteriors = []
    for each, own, sizes in zip(series, weights, variances, strict=True):
        kept, (all_times, shares) = own > _NEGLIGIBLE * own.max(), np.array(grid).T
        drifting = (shares * sizes)[kept]
        whole = np.maximum(sizes[kept], float(each.has_noise))  # white noise makes up the stated one
        posteriors.append(Posterior(all_times[kept], drifting / whole, whole, own[kept] / own[kept].sum()))
    return Drift(series, posteriors, 1.0 if weighted else float(np.mean(errors**2)))


def _is_suspect(errors: np.ndarray, series: Sequence[Series]) -> bool:
    """Whether successive errors are correlated, in all series together or in one."""
    scores = []
    for each in series:
        own = errors[each.rows]
        successive = (own[1:] * own[:-1])[each.within].mean() / (np.mean(own**2) or 1.0)
        scores.append(successive * math.sqrt(each.within.sum()))
    limit, single = stats.norm.isf([_SUSPECT, _SUSPECT / len(series)])
    return sum(scores) / math.sqrt(len(scores)) > limit or max(scores) > single


def _likelihoods(
    errors: np.ndarray, series: Series, regressors: Regressors, grid: Sequence[tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """By the points of the grid: the logarithm of the restricted likelihood, and the mean variance."""
    rows, weighted = series.rows, series.has_noise
    left, singular, _ = np.linalg.svd(regressors.shared[rows], full_matrices=False)
    # A direction that other sensors determine has taken next to nothing from this one.
    shared, own = left[:, singular > 0.3], regressors.own[rows, : series.is_dynamic * regressors.own.shape[1]]
    starts = np.flatnonzero(np.diff(regressors.runs[rows], prepend=-1))
    ends = np.append(starts[1:], len(rows))
    own = own.copy()
    for first, end in zip(starts, ends, strict=True) if own.size else ():
        left, singular, _ = np.linalg.svd(own[first:end], full_matrices=False)
        own[first:end] = np.pad(left * (singular > 0.3), ((0, 0), (0, own.shape[1] - len(singular))))
    if np.sum(own**2) > len(rows) / 4 or own.shape[1] > 20:
        own, errors = own[:, :0], errors / np.sqrt((1 - np.sum(regressors.own**2, axis=1)).clip(min=0.02))
    count, freedom = own.shape[1], len(rows) - shared.shape[1] - round(float(np.sum(own**2)))
    if freedom < 4:
        return np.zeros(len(grid)), np.full(len(grid), 1.0 if weighted else np.mean(errors**2))
    matrix, determinants, squares = np.column_stack([own, shared, errors[rows]]), [], []
    for time, share in grid:
        whitened, determinant = series.whitened(time, share, matrix)
        gram = matrix[:, count:].T @ whitened[:, count:]
        if count:
            by_run = np.add.reduceat(own[:, :, None] * whitened[:, None], starts)
            inner, tied = by_run[..., :count] + 1e-12 * np.eye(count), by_run[..., count:]
            gram -= np.einsum("rki,rkj->ij", tied, np.linalg.solve(inner, tied))
            determinant += np.linalg.slogdet(inner)[1].sum()
        inner = gram[:-1, :-1] + 1e-12 * np.eye(len(gram) - 1)
        determinants.append(determinant + np.linalg.slogdet(inner)[1])
        squares.append(max(gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(inner, gram[:-1, -1]), 1e-300))
    half = np.array(squares) / 2
    unknown = gammaln(freedom / 2) - freedom / 2 * np.log(half) - math.log(_SIZE_RANGE)
    either = np.logaddexp(unknown, -half) if weighted else unknown  # the stated noise may be the right one, or not
    chance = np.exp(unknown - either)
    return either - np.array(determinants) / 2, chance * 2 * half / (freedom - 2) + 1 - chance


def _pooled(gains: np.ndarray, odds: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence for any drift, and by series the weights of white noise and of the grid.

    Three accounts weigh alike at first: all sensors drift in one way; some do; or some drift, each in its own way.
    """
    alike = odds + gains.sum(axis=0)
    some = odds + (either := np.logaddexp(0, gains) - math.log(2)).sum(axis=0)
    each = np.column_stack([np.zeros(len(gains)), odds + gains]) - math.log(2)
    accounts = np.array([logsumexp(alike), logsumexp(some), logsumexp(each, axis=1).sum()])
    drifting = np.exp(some - accounts[1] + gains - math.log(2) - either)
    weights = [
        np.tile(np.append(0, np.exp(alike - accounts[0])), (len(gains), 1)),
        np.column_stack([(1 - drifting.sum(axis=1)).clip(min=0), drifting]),
        np.exp(each - logsumexp(each, axis=1, keepdims=True)),
    ]
    total = float(logsumexp(accounts))
    evidence = total - math.log(3) + math.log(2) * (len(gains) == 1) * (total > math.log(3))
    return evidence, np.tensordot(np.exp(accounts - total), weights, 1)
