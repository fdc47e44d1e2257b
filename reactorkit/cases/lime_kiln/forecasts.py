"""Forecasts of one shell temperature from a rolling origin, by an ARMA model with regressors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from reactorkit.cases.lime_kiln.record import KilnSettings
from reactorkit.errors import InputError

FIRST_DAYS, _WINDOW_DAYS, _REFIT_DAYS = 7, 42, 14
_LONG_ORDER, _REGRESSOR_LAGS = 12, 2  # of the autoregression whose residuals stand in for the shocks
_OBSTRUCTED, _WINDOW_HOURS = 7.0, 37  # robust standard deviations from the running median of so many hours
_MOST_MA = 0.97  # the size of a root, which keeps the shocks computable


def statsmodels_tools() -> tuple[Any, Any, Any]:
    try:
        from statsmodels.regression.linear_model import OLS
        from statsmodels.tsa.arima_process import arma2ma
        from statsmodels.tsa.tsatools import lagmat
    except ImportError:
        raise InputError('The forecasts need statsmodels. From the checkout, run: pip install ".[kiln]"') from None
    return OLS, arma2ma, lagmat


def without_obstructions(measured: pd.Series) -> np.ndarray:
    """What the forecasts start from, or a cloud of steam would spoil the hours after it."""
    offsets = measured - measured.rolling(_WINDOW_HOURS, center=True, min_periods=1).median()
    spread = 1.4826 * offsets.abs().median() or offsets.std()
    return measured.mask(offsets.abs() > _OBSTRUCTED * spread).interpolate(limit_direction="both").to_numpy()


def fitted(y: np.ndarray, x: np.ndarray, ar: int, ma: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`a(L) y = b [1, x] + m(L) shock`, by the two regressions of Hannan and Rissanen. Returns a, b and m."""
    ols, _, lagmat = statsmodels_tools()
    given, skipped = np.column_stack([np.ones(len(y)), x]), _LONG_ORDER + ma
    shocks = np.zeros(len(y))
    if ma:
        past = np.hstack([lagmat(y, _LONG_ORDER), given, *(lagmat(column, _REGRESSOR_LAGS) for column in x.T)])
        shocks[_LONG_ORDER:] = ols(y[_LONG_ORDER:], past[_LONG_ORDER:]).fit().resid
    found = ols(y[skipped:], np.hstack([lagmat(y, ar), lagmat(shocks, ma), given])[skipped:]).fit().params
    roots = np.roots(np.append(1.0, found[ar : ar + ma]))
    moving = np.atleast_1d(np.poly(roots * np.minimum(1, _MOST_MA / np.abs(roots).clip(min=1e-12)))).real
    return np.append(1.0, -found[:ar]), found[ar + ma :], moving


def forecast(
    y: np.ndarray, x: np.ndarray, model: tuple[np.ndarray, np.ndarray, np.ndarray], horizon: int
) -> np.ndarray:
    """Of each hour from `horizon` hours before it, with the regressors known throughout.

    Its error is the sum of the shocks since then, each times its impulse response.
    """
    a, b, m = model
    unexplained = lfilter(a, 1, y) - b[0] - x @ b[1:]
    unexplained[: len(a) - 1] = 0.0
    return y - lfilter(statsmodels_tools()[1](a, m, horizon), 1, lfilter([1.0], m, unexplained))


def residuals(measured: pd.Series, process: pd.DataFrame, settings: KilnSettings) -> np.ndarray:
    """Forecast less measured, over one stretch. Its first days only serve to fit, and are NaN."""
    y, x = without_obstructions(measured), process.to_numpy()
    level = y[: 24 * FIRST_DAYS].mean()
    y = modelled = y - level
    if settings.changes:
        modelled, x = np.diff(y, prepend=y[0]), np.diff(x, axis=0, prepend=x[:1])
    forecasts = np.full(len(y), np.nan)
    for origin in range(24 * FIRST_DAYS, len(y), 24 * _REFIT_DAYS):
        first, end = max(0, origin - 24 * _WINDOW_DAYS), origin + 24 * _REFIT_DAYS
        known = slice(first, origin - settings.horizon + 1)
        spread = x[known].std(axis=0)
        # One that has not moved so far has no effect to estimate.
        scaled = (x[first:end] - x[known].mean(axis=0))[:, spread > 0] / spread[spread > 0]
        a, b, m = fitted(modelled[known], scaled[: known.stop - first], settings.ar, settings.ma)
        model = np.convolve(a, [1, -1]) if settings.changes else a, b, m
        forecasts[origin:end] = level + forecast(y[first:end], scaled, model, settings.horizon)[origin - first :]
    return forecasts - measured.to_numpy()
