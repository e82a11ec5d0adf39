"""Tests for how much differencing a series needs. All of them skip NaNs and resist outliers."""

from __future__ import annotations

import math

import numpy as np

from ..effects.static import tamed

KPSS_LIMITS = (0.463, 0.739)  # the statistic's 5% and 1% points


def kpss(values: np.ndarray) -> float:
    """The KPSS statistic against a stationary level, with ``4 (n/100)^¼`` Bartlett lags."""
    x = values[np.isfinite(values)]
    if len(x) < 3 or np.ptp(x) == 0:
        return 0.0
    x = (x - x.mean()) / np.ptp(x)
    lags = min(int(4 * (len(x) / 100) ** 0.25), len(x) - 1)
    long_run = x @ x + 2 * sum((1 - k / (lags + 1)) * (x[k:] @ x[:-k]) for k in range(1, lags + 1))
    return float((x.cumsum() ** 2).sum() / (len(x) * long_run))


def _pattern(values: np.ndarray, period: int, robust: bool = False) -> np.ndarray:
    """The mean, or median, of each value's season."""
    cycles = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period)
    cycles = np.where(np.isnan(cycles).all(0), 0.0, cycles)
    return np.resize((np.nanmedian if robust else np.nanmean)(cycles, axis=0), len(values))


def adjusted(values: np.ndarray, periods: tuple[int, ...]) -> np.ndarray:
    """Remove each fixed seasonal pattern seen four times: it would hide a drifting level."""
    for period in periods:
        if np.isfinite(values).sum() >= 4 * period:
            values = values - _pattern(values, period)
    return values


def _explained(values: np.ndarray, period: int, base: int) -> float:
    """The adjusted R² of seasonal means at ``period``, over those at its divisor ``base``."""
    count = int(np.isfinite(values).sum())
    if count < period + 6:
        return 0.0
    if count >= 4 * period:
        pattern = _pattern(values, period, robust=True)
        values = pattern + tamed(values - pattern)
    rest, whole = (
        np.nansum((values - _pattern(values, s)) ** 2) / (count - s) for s in (period, base)
    )
    return float(1 - rest / whole) if whole > 1e-20 else 0.0


def seasonal_strength(values: np.ndarray, period: int, base: int = 1) -> float:
    """The share of a series' variation that a fixed pattern explains, beyond that of ``base``.

    It is measured on the changes, and, given five cycles, on the series less its moving average
    over a cycle, which shows a smooth pattern under noise. The larger counts.
    """
    seen = np.isfinite(values)
    if seen.sum() < 2 or np.ptp(values[seen]) == 0:
        return 0.0
    values = (values - values[seen].mean()) / np.ptp(values[seen])
    strengths = [0.0, _explained(np.diff(values), period, base)]
    if len(values) >= 5 * period:
        total, count = (
            np.convolve(x, np.ones(period), "valid") for x in (np.nan_to_num(values), seen)
        )
        trend = total / np.where(count >= period / 2, count, math.nan)
        strengths.append(_explained(values[period // 2 :][: len(trend)] - trend, period, base))
    return max(strengths)
