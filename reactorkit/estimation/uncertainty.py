"""Standard errors and intervals from the linearised fit, and the verdict on what the data determine."""

import math
from typing import Any

import numpy as np
from scipy import stats

from reactorkit.core.model.equations import Symbol

REJECTED_BELOW = 0.01  # the p-value of the chi-square test
WIDEST_FACTOR = 10  # between the ends of the 95% interval of a positive parameter that counts as determined


class Uncertainty:
    def __init__(self, residuals: np.ndarray, sensitivities: np.ndarray, scales: np.ndarray, *, weighted: bool) -> None:
        """`residuals` are in standard deviations if `weighted`; `scales` are the sizes of the unknowns."""
        self.sum_of_squares = float(residuals @ residuals)
        # Rows of zeros give the decomposition a direction for each unknown, however few the measurements.
        padded = np.vstack([sensitivities * scales, np.zeros((len(scales), len(scales)))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        floor = 1e-10 * max(singular[0], 1e-10)
        self.degrees_of_freedom = freedom = len(residuals) - int(np.sum(singular > floor))
        self.p_value = float(stats.chi2.sf(self.sum_of_squares, freedom)) if weighted and freedom else None

        # The scatter comes from the residuals where the noise is unknown, or too small to explain them.
        self.rejected = self.p_value is not None and self.p_value < REJECTED_BELOW
        if weighted and not self.rejected:
            self.error_factor, self._quantile = 1.0, float(stats.norm.ppf(0.975))
        else:
            self.error_factor = math.sqrt(self.sum_of_squares / freedom) if freedom else math.nan
            self._quantile = float(stats.t.ppf(0.975, freedom)) if freedom else math.nan
        self._root = directions.T / np.maximum(singular, floor) * scales[:, None] * self.error_factor
        self._blind = directions[singular <= floor]
        self._scales = scales

    @property
    def covariance(self) -> np.ndarray:
        return self._root @ self._root.T

    def estimate(
        self, centre: float, gradient: np.ndarray, *, logarithmic: bool, scale: float, on_bound: bool
    ) -> dict[str, Any]:
        """A row of results for a function of the unknowns, or for its exponential if `logarithmic`."""
        deviation = float(np.linalg.norm(gradient @ self._root))
        reach = self._quantile * deviation
        widest = math.log(WIDEST_FACTOR) / 2 if logarithmic else max(abs(centre), scale)
        # Even where residuals of zero make the scatter vanish, a direction that no measurement sees is open.
        scaled = gradient * self._scales
        unseen = np.linalg.norm(self._blind @ scaled) > 1e-6 * np.linalg.norm(scaled)
        value = math.exp(centre) if logarithmic else centre
        if on_bound or unseen or not reach <= widest:
            blank = dict.fromkeys(("std_error", "ci95_lower", "ci95_upper"), math.nan)
            remark = "on a bound" if on_bound else "not determined"
            return {"value": value, **blank, "identifiable": False, "remark": remark}
        lower, upper = np.exp([centre - reach, centre + reach]) if logarithmic else (centre - reach, centre + reach)
        error = deviation * value if logarithmic else deviation
        interval = {"ci95_lower": float(lower), "ci95_upper": float(upper)}
        return {"value": value, "std_error": error, **interval, "identifiable": True, "remark": ""}


def is_on_bound(symbol: Symbol, value: float) -> bool:
    return min(value - symbol.lower, symbol.upper - value) < 1e-5 * symbol.scale
