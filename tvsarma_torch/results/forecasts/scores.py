"""Proper scores of a forecast, one for each series and step ahead."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...inputs.frames import as_floats, as_pandas, is_long, pivot, with_time_index, with_times
from ...inputs.regressors import on_index
from .regressors import future_times, goes_by_position
from .sampled import SampledForecast

_SORTED_NUMBERS = 4_000_000


def crps(forecast: SampledForecast | Tensor | np.ndarray, actual: Any) -> Tensor:
    """The continuous ranked probability score, in the data's units. Lower is better.

    It is the unbiased estimate of ``E|X - y| - E|X - X'| / 2``, and NaN where ``actual`` is.

    Args:
        forecast: a `Forecast`, or samples ``[sample, ...]`` from any model.
        actual: what happened, shaped as one sample. With a `Forecast` it may be a dated Series
            or DataFrame (wide or long), which is matched on dates and names.
    """
    if isinstance(forecast, SampledForecast):
        samples, actual = forecast.samples, aligned(forecast, actual)
    else:
        floating = isinstance(forecast, Tensor) and forecast.is_floating_point()
        samples = torch.as_tensor(forecast) if floating else _tensor(forecast, "forecast")
        if samples.ndim == 0 or len(samples) == 0:
            raise ValueError(f"expected samples [sample, ...], got shape {list(samples.shape)}")
        actual = _shaped(actual, samples)
    count = len(samples)
    ranks = torch.arange(count, dtype=samples.dtype, device=samples.device)
    weights = (2 * ranks - count + 1) / (count * max(count - 1, 1))
    width = max(1, _SORTED_NUMBERS // count)
    scores = []
    for drawn, seen in zip(
        samples.reshape(count, -1).split(width, 1), actual.reshape(-1).split(width), strict=True
    ):
        misses = (drawn - seen).sort(0).values
        scores.append(misses.abs().mean(0) - weights @ misses)
    return torch.cat(scores).reshape(actual.shape)


def log_score(forecast: SampledForecast, actual: Any) -> Tensor:
    """The log predictive density of each actual value, ``[*batch, horizon]``. Higher is better.

    Given a path of the coefficients, mean and error variances, a forecast is normal. The density
    is the mean of those normals, so it needs no bandwidth and stays smooth in the tails. It is a
    density of the data on their own scale, also under a ``transform``. Where the forecast is held
    at zero, a zero is scored by its probability. The cost grows as the square of the horizon.
    ``actual`` is as for `crps`. A plain forecast has no log score.
    """
    if not isinstance(forecast, SampledForecast):
        raise TypeError(
            f"log_score needs the Forecast from fit.forecast(), got {type(forecast).__name__}"
        )
    return forecast._log_density(aligned(forecast, actual))


def _tensor(values: Any, what: str) -> Tensor:
    return torch.from_numpy(np.array(as_floats(values, what)))


def _shaped(actual: Any, samples: Tensor, what: str = "actual") -> Tensor:
    actual = actual if isinstance(actual, Tensor) else _tensor(actual, what)
    if actual.shape != samples.shape[1:]:
        raise ValueError(
            f"expected {what} of shape {list(samples.shape[1:])}, got {list(actual.shape)}"
        )
    return actual.to(samples)


def aligned(forecast: SampledForecast, actual: Any, what: str = "actual") -> Tensor:
    """Values at the forecast's times, shaped as one of its samples."""
    actual = as_pandas(actual)
    if not isinstance(actual, pd.Series | pd.DataFrame):
        return _shaped(actual, forecast.samples, what)
    panel, horizon = forecast._panel, forecast.horizon
    names = list(panel.names)
    if isinstance(actual, pd.Series):
        actual = actual.to_frame(0)
    if is_long(actual):
        table = pivot(with_times(actual, panel.index), "y")
    else:
        table = with_time_index(actual, panel.index, names, numbers=True)
    if len(names) > 1 or table.shape[1] > 1:
        if absent := [name for name in names if name not in list(table.columns)]:
            raise ValueError(f"{what} has no series {absent[0]!r}")
        table = table.iloc[:, [list(table.columns).index(name) for name in names]]
    if goes_by_position(table, panel, horizon):
        values = as_floats(table, what).T
        return _shaped(values.reshape(*panel.batch_shape, -1), forecast.samples, what)
    dates, times = future_times(panel, horizon, max(int(panel.spans[:, 1].min()), 1))
    try:
        values = on_index(as_floats(table, what), table.index, dates).T
    except ValueError as error:
        raise ValueError(
            f"{what} must hold the forecast's times, from {dates[0]} on, once each"
        ) from error
    values = np.take_along_axis(values, times, 1)
    return _shaped(values.reshape(*panel.batch_shape, horizon), forecast.samples, what)
