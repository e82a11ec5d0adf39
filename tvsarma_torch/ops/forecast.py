"""Continue a time-varying seasonal ARIMA process past its last observation.

Every function takes ``[lane, time, ...]``, is handed its random numbers, and reads nothing back
from the device. Histories are ordered oldest first.
"""

import torch
from torch import Tensor

from .polynomials import expand
from .structure import Structure

FENCE_TAIL = 0.025
FENCE_WIDTHS = 10.0


def _filter(terms: Tensor, lags: tuple[int, ...], past: Tensor, values: Tensor) -> Tensor:
    """``values[t] + Σ terms[t, j] values[t - lags[j]]``, all laid out ``[time, ·, lane]``.

    Here and in `_recur`, whatever is older than ``past`` is zero.
    """
    whole, result = torch.cat([past, values]), values.clone()
    for j, lag in enumerate(lags):
        if (first := max(lag - len(past), 0)) < len(values):
            result[first:].addcmul_(terms[first:, j, None], whole[len(past) + first - lag : -lag])
    return result


def _recur(terms: Tensor, lags: tuple[int, ...], past: Tensor, drive: Tensor) -> Tensor:
    """Solve ``x[t] = drive[t] + Σ terms[t, j] x[t - lags[j]]``, a shortest lag at a time."""
    if not lags:
        return drive
    whole, span, stride = torch.cat([past, drive]), len(past), min(lags)
    for start in range(0, len(drive), stride):
        stop = min(start + stride, len(drive))
        for j, lag in enumerate(lags):
            if (first := max(start, lag - span)) < stop:
                earlier = whole[span + first - lag : span + stop - lag]
                whole[span + first : span + stop].addcmul_(terms[first:stop, j, None], earlier)
    return whole[span:]


def _propagate(
    coefficients: Tensor,
    structure: Structure,
    innovations: Tensor,
    mean: Tensor | float,
    pasts: list[Tensor],
) -> Tensor:
    values, errors, levels = pasts
    ar, ma = (terms.permute(1, 2, 0).contiguous() for terms in expand(coefficients, structure))
    drive = _filter(ma, structure.ma_lags, errors, innovations)
    result = _recur(ar, structure.ar_lags, values, drive) + mean
    differences = structure.difference_terms[1:]
    weights = result.new_empty(len(result), len(differences), 1)
    for j, (_, weight) in enumerate(differences):
        weights[:, j].fill_(-weight)
    return _recur(weights, tuple(lag for lag, _ in differences), levels, result)


def continue_series(
    coefficients: Tensor,
    structure: Structure,
    innovations: Tensor,
    mean: Tensor,
    values: Tensor,
    errors: Tensor,
    levels: Tensor,
) -> Tensor:
    """The next values of a series, with its differencing undone: ``[lane, horizon]``.

    Args:
        coefficients: ``[lane, horizon, coefficient]``.
        innovations: the future errors, ``[lane, horizon]``. Zeros give the conditional mean.
        mean: the future mean of the differenced series, ``[lane, horizon]``.
        values: the last differenced values less their mean, ``[lane, ar_span]``.
        errors: the last errors, ``[lane, ma_span]``.
        levels: the last undifferenced values, ``[lane, difference_span]``.
    """
    given = innovations, mean, values, errors, levels
    innovations, mean, *pasts = (x.T.contiguous()[:, None] for x in given)
    return _propagate(coefficients, structure, innovations, mean, pasts)[:, 0].T


def forecast_sd(coefficients: Tensor, structure: Structure, error_sd: Tensor) -> Tensor:
    """The sd of `continue_series` when its errors are independent with sds ``error_sd``.

    Work and memory grow as the square of the horizon.
    """
    horizon, unit = error_sd.shape[1], error_sd.amax(1)
    identity = torch.eye(horizon, dtype=error_sd.dtype, device=error_sd.device)
    impulses = identity[:, :, None] * (error_sd.T / unit).contiguous()
    response = _propagate(coefficients, structure, impulses, 0.0, [impulses[:0]] * 3)
    return (response.square().sum(1).sqrt() * unit).T


def quantiles(samples: Tensor, levels: list[float]) -> Tensor:
    """Interpolated quantiles over axis 0, ``[level, ...]``, with no limit on the size."""
    ordered, last = samples.sort(0).values, len(samples) - 1
    rows = []
    for level in levels:
        below, weight = divmod(level * last, 1)
        rows.append(torch.lerp(ordered[int(below)], ordered[min(int(below) + 1, last)], weight))
    return torch.stack(rows)


def fence(samples: Tensor) -> Tensor:
    """Hold samples (axis 0) within ten times the reach of their central 95% from the median.

    Each side has its own reach. Quantiles inside the central 95% stay as they are, and the tail
    beyond it cannot move the mean from the median by more than a quarter of that reach.
    """
    low, middle, high = quantiles(samples, [FENCE_TAIL, 0.5, 1 - FENCE_TAIL])
    return samples.clamp(*(middle + FENCE_WIDTHS * (end - middle) for end in (low, high)))
