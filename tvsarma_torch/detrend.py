"""A slowly moving mean by local regression, to subtract before fitting a stationary model."""

import math

import numpy as np
from numpy.typing import ArrayLike

_SHORTEST_DEFAULT = 18.0
_REFITS = 4


def local_mean(
    values: ArrayLike,
    bandwidth: float | None = None,
    *,
    period: int | None = None,
    robust: bool = True,
) -> np.ndarray:
    """The local linear regression on time, with tricube weights, of ``[*batch, time]`` values.

    ``bandwidth`` is the half-width of the window, in time steps. The default is 1.5 seasons and
    at least 18 steps, which lets under 2% of a seasonal wave into the mean. The season is
    ``period`` if given, else it is found from each series' autocorrelations.

    ``robust`` refits with less weight on values far from the mean, as lowess does. Without it, a
    collapse such as that of April 2020 pulls the mean down for a whole bandwidth before it.

    NaN is ignored, and the mean is also returned at gaps; it is NaN only where the window holds
    no value. The window looks both ways, so do not score forecasts of a series detrended whole.
    """
    array = np.asarray(values, dtype=np.float64)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"expected values of shape [*batch, time], got {list(array.shape)}")
    if np.isinf(array).any():
        raise ValueError("cannot detrend a series with an infinite value")
    if bandwidth is not None and not 2 <= bandwidth < math.inf:
        raise ValueError(f"bandwidth must be finite and at least 2 time steps, got {bandwidth}")
    if period is not None and period < 1:
        raise ValueError(f"period must be positive, got {period}")

    def smooth(row: np.ndarray) -> np.ndarray:
        if np.isnan(row).all():
            return row
        width = bandwidth or max(_SHORTEST_DEFAULT, 1.5 * (period or _season(row)))
        mean = _regress(row, np.ones(len(row)), width)
        for _ in range(_REFITS if robust else 0):
            misses = np.abs(row - mean)
            scale = 6 * np.nanmedian(misses)
            if scale <= 1e-6 * np.nanmax(misses):
                break
            # Lowess's bisquare, with a floor so that a window full of outliers still has a mean.
            mean = _regress(row, np.clip(1 - (misses / scale) ** 2, 0.01, None) ** 2, width)
        return mean

    return np.apply_along_axis(smooth, -1, array)


def _regress(values: np.ndarray, trust: np.ndarray, bandwidth: float) -> np.ndarray:
    reach = min(math.ceil(bandwidth) - 1, len(values) - 1)
    distance = np.arange(-reach, reach + 1) / bandwidth
    weight = (1 - np.abs(distance) ** 3) ** 3
    seen = ~np.isnan(values)
    level = np.median(values[seen])

    def moment(series: np.ndarray, power: int) -> np.ndarray:
        return np.correlate(np.pad(series, reach), weight * distance**power, "valid")

    mass, centred = np.where(seen, trust, 0.0), np.where(seen, trust * (values - level), 0.0)
    total = moment(mass, 0)
    total = np.where(total > 0, total, np.nan)
    centre, mean = moment(mass, 1) / total, moment(centred, 0) / total
    spread = moment(mass, 2) / total - centre**2
    # Deep in a gap the few values at the window's edge cannot support a slope.
    sloped = spread > 0.1 * centre**2 + 1e-14
    slope = (moment(centred, 1) / total - centre * mean) / np.where(sloped, spread, np.inf)
    return level + mean - slope * centre


def _season(values: np.ndarray) -> int:
    """The shortest lag that has nearly the highest autocorrelation of the changes; 1 if none."""
    changes = np.diff(values)
    seen = ~np.isnan(changes)
    longest = len(changes) // 3
    if seen.sum() < 12:
        return 1
    low, high = np.quantile(changes[seen], [0.02, 0.98])
    changes = np.clip(changes, low, high)
    changes = np.where(seen, changes - changes[seen].mean(), 0.0)
    power = np.abs(np.fft.rfft(changes, 2 * len(changes))) ** 2
    covariance = np.fft.irfft(power)[: longest + 1]
    # A season's peak comes after the autocorrelation has first turned negative.
    first = int((covariance < 0).argmax())
    peak = covariance[first:].max()
    if first == 0 or peak < covariance[0] * max(0.2, 4 / math.sqrt(seen.sum())):
        return 1
    lag = first + int((covariance[first:] >= 0.92 * peak).argmax())
    return lag + int(covariance[lag : lag + lag // 4 + 1].argmax())
