"""Standard errors and intervals from the linearised fit, and the verdict on what the data determine."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, stats

from reactorkit.estimation.drift import Drift, Regressors, Series, fitted_drift
from reactorkit.estimation.jacobian import Jacobian

REJECTED_BELOW = 0.01  # the p-value of a test
WIDEST_FACTOR = 10  # between the ends of the 95% interval of a positive parameter that counts as determined
# The variance is then a mean over what the drift may be. Such a mixture of normals has about this quantile.
_QUANTILE_OF_A_DRIFT = 1.99
ON_BOUND, NOT_DETERMINED, FROM_PRIOR = "on a bound", "not determined", "set by its prior"


def is_noise_trusted(p_value: float | None, weighted: bool) -> bool:
    """Otherwise the scatter comes from the residuals: the noise is unknown, or too small to explain them."""
    return weighted and not (p_value is not None and p_value < REJECTED_BELOW)


def autocorrelation(now: np.ndarray, before: np.ndarray) -> float | None:
    """The correlation of errors with those before them, if it is surely above zero."""
    if len(now) < 10 or not now.any():
        return None
    correlation = float(2 * now @ before / (now @ now + before @ before))
    return correlation if correlation * math.sqrt(len(now)) > stats.norm.isf(REJECTED_BELOW) else None


class Uncertainty:
    """A gradient is by the unknowns from the column `first` on, which are the shared ones or those of one run."""

    def __init__(
        self,
        residuals: np.ndarray,
        jacobian: Jacobian,
        scales: np.ndarray,
        *,
        weighted: bool,
        held: np.ndarray | None = None,
        series: Sequence[Series] = (),
    ) -> None:
        """`residuals` are in standard deviations if `weighted`; `scales` are the sizes of the unknowns.

        `held` are the gradients of constraints, which leave the unknowns only some directions to move in. The errors
        of the `series` may drift.
        """
        self.sum_of_squares, self._residuals, self._scales = float(residuals @ residuals), residuals, scales
        self._shared = int(jacobian.firsts[0])
        self._free = linalg.null_space(held * scales, rcond=1e-9) if held is not None and len(held) else None
        self._jacobian = jacobian = jacobian.scaled(columns=scales)
        self._own = own = jacobian.eliminated()
        self._unconstrained = own.shared
        if self._free is not None:
            self._jacobian = jacobian.all_shared()
            self._own = own = self._jacobian.eliminated()
        # Rows of zeros give the decomposition a direction for each unknown, however few the measurements.
        padded = np.vstack([own.shared, np.zeros((own.shared.shape[1],) * 2)])
        basis, singular, directions = np.linalg.svd(
            padded if self._free is None else padded @ self._free, full_matrices=False
        )
        directions = directions if self._free is None else directions @ self._free.T
        self._basis = basis[: len(residuals)] * (singular > own.floor)
        self._root = directions.T / np.maximum(singular, own.floor)  # scaled, and for an error factor of 1
        self._blind = directions[singular <= own.floor]
        self.degrees_of_freedom = freedom = len(residuals) - int(np.sum(singular > own.floor)) - own.rank
        self.drift = fitted_drift(residuals, series, Regressors(self._basis, own.basis, jacobian.runs), weighted)
        self.p_value = self._test() if weighted and freedom else None
        if is_noise_trusted(self.p_value, weighted):
            self.error_factor, self.quantile = 1.0, float(stats.norm.ppf(0.975))
        else:
            self.error_factor = math.sqrt(self.sum_of_squares / freedom) if freedom else math.nan
            self.quantile = float(stats.t.ppf(0.975, freedom)) if freedom else math.nan
        # The covariances of the errors in the two bases, over the square of the error factor.
        count = own.basis.shape[1]
        self._middle, self._own_middle = np.eye(len(singular)), np.broadcast_to(np.eye(count), own.roots.shape)
        self._cross = np.zeros((len(own.roots), count, len(singular)))
        if self.drift:
            self._allow_for(self.drift, is_noise_trusted(self.p_value, weighted))

    def _test(self) -> float:
        """Under a drift, by the chi-square distribution with the same mean and variance (Satterthwaite, 1946)."""
        if self.drift is None:
            return float(stats.chi2.sf(self.sum_of_squares, self.degrees_of_freedom))
        basis, own, count = self._basis, self._own.basis, len(self._basis)
        spread, of_own = (self.drift.times(b, within_runs=b is own, of_the_noise=True) for b in (basis, own))
        left = count - np.sum(basis * spread)
        square = self.drift.squared_trace(count) - 2 * np.sum(spread**2) + np.sum((basis.T @ spread) ** 2)
        mean, freedom = max(left - np.sum(own * of_own), 1e-9), max(left**2 / max(square, 1e-9), 1.0)
        return float(stats.chi2.sf(self.sum_of_squares / mean * (freedom := freedom * max(mean / left, 0.1)), freedom))

    def _allow_for(self, drift: Drift, is_trusted: bool) -> None:
        """The sandwich covariance of least squares."""
        self.error_factor, self.quantile = 1.0 if is_trusted else math.sqrt(drift.variance()), _QUANTILE_OF_A_DRIFT
        basis, own, variance = self._basis, self._own.basis, self.error_factor**2
        spread, products = drift.times(basis) / variance, self._jacobian.products
        self._middle = basis.T @ spread + np.diag(~basis.any(axis=0))
        self._cross, self._own_middle = (
            products(own, spread),
            products(own, drift.times(own, within_runs=True)) / variance,
        )
        self._own_middle += np.eye(own.shape[1]) * (np.diagonal(self._own_middle, axis1=1, axis2=2) == 0)[:, None]

    @property
    def covariance(self) -> np.ndarray:
        """Of the shared unknowns."""
        root = (self._root * self._scales[: len(self._root), None])[: self._shared]
        return root @ self._middle @ root.T * self.error_factor**2

    def correlation(self, gradients: np.ndarray) -> np.ndarray:
        """Between the functions of the shared unknowns that have these gradients."""
        spread = (
            gradients * self._scales[: self._shared] @ self._root[: self._shared] @ np.linalg.cholesky(self._middle)
        )
        is_pinned = np.array([self._is_pinned(gradient, 0) for gradient in gradients], dtype=bool)
        spread /= np.where(is_pinned, np.nan, np.linalg.norm(spread, axis=1))[:, None]
        return spread @ spread.T

    def information(self) -> np.ndarray:
        """`R` such that moving the shared unknowns by `d`, with the others refitted, adds `|R d|^2` to the sum.

        Under a drift, `R.T @ R` is the inverse of their covariance for an error factor of 1.
        """
        count = self._shared
        root: Any = np.linalg.qr(np.vstack([self._unconstrained, np.zeros((count, count))]), mode="r")
        if self.drift and self._free is None and count:
            root = np.linalg.solve(np.linalg.cholesky(self._middle), self._basis.T @ self._unconstrained)
        return root / self._scales[:count]

    def largest_shift(self, changes: np.ndarray, *, only_shared: bool = False) -> float:
        """The most that an estimate would move if the residuals changed so, in errors for an error factor of 1."""
        own, jacobian, moves = self._own, self._jacobian, self._root @ (self._basis.T @ changes)
        of_own = (own.roots @ jacobian.products(own.basis, changes[:, None]))[..., 0] - own.following @ moves
        shifts = np.abs(jacobian.joined(moves, of_own)) / np.sqrt(self._variances).clip(min=1e-300)
        free = np.ones(len(shifts), dtype=bool) if self._free is None else np.linalg.norm(self._free, axis=1) > 1e-7
        return float((shifts * free)[: self._shared if only_shared else None].max(initial=0.0))

    def _variance(self, shared: np.ndarray, own: np.ndarray, runs: Any) -> np.ndarray:
        """Of functions with these coefficients, on their last axes, of the errors in the two bases."""
        local = own @ self._own_middle[runs] * own
        return (np.sum((shared @ self._middle + 2 * own @ self._cross[runs]) * shared, -1) + local.sum(-1)).clip(min=0)

    @cached_property
    def _variances(self) -> np.ndarray:
        """Of all scaled unknowns."""
        of_own = self._variance(-self._own.following @ self._root, self._own.roots, slice(None))
        return self._jacobian.joined(np.sum(self._root @ self._middle * self._root, axis=1), of_own)

    def standard_errors(self) -> np.ndarray:
        """Of all unknowns."""
        return np.sqrt(self._variances) * self._scales * self.error_factor

    def _split(self, gradient: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Scaled: by the shared unknowns as a run's own follow them, and by those of that run; and the run."""
        scaled, firsts = gradient * self._scales[first : first + len(gradient)], self._jacobian.firsts
        shared, own = np.zeros(len(self._root)), np.zeros(self._own.basis.shape[1])
        if first < firsts[0]:
            shared[first : first + len(scaled)] = scaled
            return shared, own, 0
        own[: len(scaled)], run = scaled, int(np.searchsorted(firsts, first, "right")) - 1
        return -own @ self._own.following[run], own, run

    def _is_pinned(self, gradient: np.ndarray, first: int) -> bool:
        """Whether the constraints alone set this function."""
        if self._free is None:
            return False
        scaled = self._split(gradient, first)[0]
        return bool(np.linalg.norm(scaled @ self._free) < 1e-7 * np.linalg.norm(scaled))

    def leverages(self) -> np.ndarray:
        """The share of each error that the fit absorbs, if the errors are independent."""
        return np.sum(self._basis**2, axis=1) + np.sum(self._own.basis**2, axis=1)

    def unabsorbed(self, errors: np.ndarray) -> np.ndarray:
        """What a fit would leave of these errors."""
        return self._jacobian.unabsorbed(self._own.basis, errors) - self._basis @ (self._basis.T @ errors)

    def deviations(self) -> np.ndarray:
        """The standard error of each fitted residual, in the units of those."""
        if not self.drift:
            return np.sqrt(self.leverages()) * self.error_factor
        parts = np.array_split(
            np.arange(len(self._basis)), 1 + self._own.basis.size * self._own.basis.shape[1] // 10**6
        )
        runs, own = self._jacobian.runs, self._own.basis
        variances = [self._variance(self._basis[rows, None], own[rows, None], runs[rows])[:, 0] for rows in parts]
        return np.sqrt(np.concatenate(variances)) * self.error_factor

    def deviation(self, gradient: np.ndarray, first: int = 0) -> float:
        shared, own, run = self._split(gradient, first)
        return math.sqrt(self._variance(shared @ self._root, own @ self._own.roots[run], run)) * self.error_factor

    def _is_unseen(self, gradient: np.ndarray, first: int) -> bool:
        """Even where residuals of zero make the scatter vanish, a direction that no measurement sees is open."""
        shared, own, run = self._split(gradient, first)
        blind = np.append(self._blind @ shared, own @ self._own.blind[run])
        return bool(np.linalg.norm(blind) > 1e-6 * np.linalg.norm(np.append(shared, own)))

    def seen_deviation(self, gradient: np.ndarray) -> float:
        """NaN if the data leave it open."""
        return math.nan if self._is_unseen(gradient, 0) else self.deviation(gradient)

    def drifts_without(self, column: np.ndarray) -> bool:
        """Whether the errors would still drift with one more unknown. Its `column` is what the others leave."""
        unit = column / np.linalg.norm(column)
        regressors = Regressors(np.column_stack([self._basis, unit]), self._own.basis, self._jacobian.runs)
        errors = self._residuals - unit * (unit @ self._residuals)
        return self.drift is not None and fitted_drift(errors, self.drift.series, regressors, True) is not None

    def widening(self, gradient: np.ndarray) -> float:
        """By which factor a drift has multiplied the standard error of a function of the shared unknowns."""
        spread = self._split(gradient, 0)[0] @ self._root
        return math.sqrt(spread @ self._middle @ spread / (spread @ spread)) if spread.any() else 1.0

    def estimate(
        self, centre: float, gradient: np.ndarray, first: int, *, logarithmic: bool, on_bound: bool, is_offset: bool
    ) -> dict[str, Any]:
        """A row of results for a function of the unknowns, or for its exponential if `logarithmic`.

        An offset is determined even if its interval holds zero.
        """
        deviation, unseen = self.deviation(gradient, first), self._is_unseen(gradient, first)
        reach = self.quantile * deviation
        widest = math.inf if is_offset else math.log(WIDEST_FACTOR) / 2 if logarithmic else abs(centre)
        value = math.exp(centre) if logarithmic else centre
        on_bound = on_bound or self._is_pinned(gradient, first)
        error = math.nan if on_bound or unseen else deviation * value if logarithmic else deviation
        if on_bound or unseen or not reach <= widest:
            remark, blank = ON_BOUND if on_bound else NOT_DETERMINED, {"ci95_lower": math.nan, "ci95_upper": math.nan}
            return {"value": value, "std_error": error, **blank, "identifiable": False, "remark": remark}
        lower, upper = np.exp([centre - reach, centre + reach]) if logarithmic else (centre - reach, centre + reach)
        interval = {"ci95_lower": float(lower), "ci95_upper": float(upper)}
        return {"value": value, "std_error": error, **interval, "identifiable": True, "remark": ""}
