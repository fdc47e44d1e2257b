"""Standard errors and intervals from the linearised fit, and the verdict on what the data determine."""

import math
from typing import Any

import numpy as np
from scipy import linalg, stats

REJECTED_BELOW = 0.01  # the p-value of a test
WIDEST_FACTOR = 10  # between the ends of the 95% interval of a positive parameter that counts as determined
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
    def __init__(
        self,
        residuals: np.ndarray,
        sensitivities: np.ndarray,
        scales: np.ndarray,
        *,
        weighted: bool,
        held: np.ndarray | None = None,
    ) -> None:
        """`residuals` are in standard deviations if `weighted`; `scales` are the sizes of the unknowns.

        `held` are the gradients of constraints, which leave the unknowns only some directions to move in.
        """
        self.sum_of_squares = float(residuals @ residuals)
        # Rows of zeros give the decomposition a direction for each unknown, however few the measurements.
        padded = np.vstack([sensitivities * scales, np.zeros((len(scales), len(scales)))])
        self._free = linalg.null_space(held * scales, rcond=1e-9) if held is not None and len(held) else None
        _, singular, directions = np.linalg.svd(
            padded if self._free is None else padded @ self._free, full_matrices=False
        )
        directions = directions if self._free is None else directions @ self._free.T
        floor = 1e-10 * singular.max(initial=1e-10)
        self.degrees_of_freedom = freedom = len(residuals) - int(np.sum(singular > floor))
        self.p_value = float(stats.chi2.sf(self.sum_of_squares, freedom)) if weighted and freedom else None
        if is_noise_trusted(self.p_value, weighted):
            self.error_factor, self.quantile = 1.0, float(stats.norm.ppf(0.975))
        else:
            self.error_factor = math.sqrt(self.sum_of_squares / freedom) if freedom else math.nan
            self.quantile = float(stats.t.ppf(0.975, freedom)) if freedom else math.nan
        self._root = directions.T / np.maximum(singular, floor) * scales[:, None]  # for an error factor of 1
        self._blind = directions[singular <= floor]
        self._scales, self._sensitivities = scales, sensitivities

    @property
    def covariance(self) -> np.ndarray:
        return self._root @ self._root.T * self.error_factor**2

    def correlation(self, gradients: np.ndarray) -> np.ndarray:
        """Between the functions of the unknowns that have these gradients."""
        spread = gradients @ self._root
        spread /= np.where(self._is_pinned(gradients), np.nan, np.linalg.norm(spread, axis=1))[:, None]
        return spread @ spread.T

    def information(self, shared: int) -> np.ndarray:
        """`R` such that moving the first unknowns by `d`, with the others refitted, adds `|R d|^2` to the sum."""
        scaled = self._sensitivities * self._scales
        first, others = scaled[:, :shared], scaled[:, shared:]
        if others.size:
            first = first - others @ np.linalg.lstsq(others, first, rcond=1e-10)[0]
        return np.linalg.qr(np.vstack([first, np.zeros((shared, shared))]), mode="r") / self._scales[:shared]

    def largest_shift(self, changes: np.ndarray) -> float:
        """The most that an estimate would move if the residuals changed so, in errors for an error factor of 1."""
        moves = self._root @ ((self._sensitivities @ self._root).T @ changes)
        free = ~self._is_pinned(np.eye(len(moves)))
        return float(np.abs(moves[free] / np.linalg.norm(self._root[free], axis=1)).max(initial=0.0))

    def _is_pinned(self, gradients: np.ndarray) -> np.ndarray:
        """Whether the constraints alone set each of these functions."""
        scaled = gradients * self._scales
        moved = scaled if self._free is None else scaled @ self._free
        return np.linalg.norm(moved, axis=1) < 1e-7 * np.linalg.norm(scaled, axis=1)

    def deviations(self) -> np.ndarray:
        """The standard error of each fitted residual, in the units of those."""
        return np.linalg.norm(self._sensitivities @ self._root, axis=1) * self.error_factor

    def deviation(self, gradient: np.ndarray) -> float:
        return float(np.linalg.norm(gradient @ self._root)) * self.error_factor

    def estimate(self, centre: float, gradient: np.ndarray, *, logarithmic: bool, on_bound: bool) -> dict[str, Any]:
        """A row of results for a function of the unknowns, or for its exponential if `logarithmic`."""
        deviation = self.deviation(gradient)
        reach = self.quantile * deviation
        widest = math.log(WIDEST_FACTOR) / 2 if logarithmic else abs(centre)
        # Even where residuals of zero make the scatter vanish, a direction that no measurement sees is open.
        scaled = gradient * self._scales
        unseen = np.linalg.norm(self._blind @ scaled) > 1e-6 * np.linalg.norm(scaled)
        value = math.exp(centre) if logarithmic else centre
        on_bound = on_bound or bool(self._is_pinned(gradient[None])[0])
        error = math.nan if on_bound or unseen else deviation * value if logarithmic else deviation
        if on_bound or unseen or not reach <= widest:
            remark, blank = ON_BOUND if on_bound else NOT_DETERMINED, {"ci95_lower": math.nan, "ci95_upper": math.nan}
            return {"value": value, "std_error": error, **blank, "identifiable": False, "remark": remark}
        lower, upper = np.exp([centre - reach, centre + reach]) if logarithmic else (centre - reach, centre + reach)
        interval = {"ci95_lower": float(lower), "ci95_upper": float(upper)}
        return {"value": value, "std_error": error, **interval, "identifiable": True, "remark": ""}
