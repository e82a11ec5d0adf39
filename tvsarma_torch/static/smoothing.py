"""A trend and drifting seasons, by penalised least squares (Whittaker smoothers, backfitted).

    Σₜ wₜ (yₜ - Tₜ - ΣSₜ)²  +  λ Σₜ (Δ²Tₜ)²  +  Σₜ (1 - gₜ) / gₜ² · (Sₜ - Sₜ₋ₛ)²

The last term is the local level of each phase. Its forecasts smooth exponentially with the *gain*
g, as do those of a seasonal difference whose MA coefficient is g - 1. The weights w are Student's.
"""

import numpy as np

from .filter import compiled

# Judgements, which no study set.
_ROUNDS, _DOF = 8, 4
_GAINS = 0.02, 0.7  # a season that took all of an error would leave no remainder
_SHORTEST_TREND, _LONGEST_TREND = 12, 2000  # in steps; past the second, rounding would show
_NORMAL_MAD = 0.6745
_RIDGE = 1e-9  # for a phase that was never seen


@compiled
def _solve_banded(bands: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A⁻¹ target, by elimination, for a positive definite A[t + lag, t] = bands[lag, t]."""
    bands, x, (width, length) = bands.copy(), target.copy(), bands.shape
    for t in range(length):
        for lag in range(1, min(width, length - t)):
            ratio = bands[lag, t] / bands[0, t]
            x[t + lag] -= ratio * x[t]
            for other in range(lag, width):
                bands[other - lag, t + lag] -= ratio * bands[other, t]
    for t in range(length - 1, -1, -1):
        for lag in range(1, min(width, length - t)):
            x[t] -= bands[lag, t] * x[t + lag]
        x[t] /= bands[0, t]
    return x


def smooth_trend(y: np.ndarray, weights: np.ndarray, cutoff: float) -> np.ndarray:
    """It keeps half of a wave whose period is ``cutoff``: λ = (2 sin(π / cutoff))⁻⁴."""
    bands, rows = np.zeros((3, len(y))), np.ones(len(y) - 2)
    for lag, products in enumerate(([1, 4, 1], [-2, -2], [1])):
        bands[lag, : len(y) - lag] = np.convolve(rows, products)
    bands *= (2 * np.sin(np.pi / cutoff)) ** -4
    bands[0] += weights
    return _solve_banded(bands, weights * y)


def smooth_season(y: np.ndarray, weights: np.ndarray, period: int, gain: np.ndarray) -> np.ndarray:
    """Each phase's local level."""
    order = np.argsort(np.arange(len(y)) % period, kind="stable")
    own = gain[order].clip(*_GAINS)
    ties = np.where(order >= period, (1 - own) / own**2, 0)  # to the cycle before
    later = np.append(ties[1:], 0)
    bands, season = np.stack([weights[order] + ties + later + _RIDGE, -later]), np.empty(len(y))
    season[order] = _solve_banded(bands, (weights * y)[order])
    return season


def _centred(season: np.ndarray, period: int) -> np.ndarray:
    """Less its mean over the cycle about each time, which belongs to the trend."""
    longer = np.concatenate([season[:period], season, season[-period:]])
    window = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    return season - np.convolve(longer, window / period, "same")[period:-period]


def trend_and_seasons(
    y: np.ndarray, gains: dict[int, np.ndarray], longest: float
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """For ``y [time]`` with gaps, and ``gains [time]`` by period.

    The trend's cutoff is twice the ``longest`` period of any season, drifting or not.
    """
    seen, centre = np.isfinite(y), np.nanmedian(y)
    y, weights = np.where(seen, y - centre, 0), seen.astype(float)
    seasons = {period: np.zeros(len(y)) for period in sorted(gains) if period <= len(y)}
    cutoff = np.clip(2 * longest, _SHORTEST_TREND, _LONGEST_TREND)
    for _ in range(_ROUNDS):
        trend = smooth_trend(y - sum(seasons.values()), weights, cutoff)
        for period, old in seasons.items():
            rest = y - trend - sum(seasons.values()) + old
            seasons[period] = _centred(smooth_season(rest, weights, period, gains[period]), period)
        remainder = y - trend - sum(seasons.values())
        if (scale := np.median(np.abs(remainder[seen])) / _NORMAL_MAD) > 0:
            sizes = np.abs(remainder / scale).clip(max=1e3)
            weights = seen * (_DOF + 1) / (_DOF + sizes**2)
    return trend + centre, seasons
