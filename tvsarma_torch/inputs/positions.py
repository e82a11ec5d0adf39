"""A panel on the positions that a seasonal model counts, which need not be the times that occur.

A holiday, or the hour that the clocks skip, is a position with no time: the sampler sees a gap.
The hour that comes twice is two times at one position: the sampler sees the first of its values.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ..samplers import Spec
from .panel import Panel


def periods_of(spec: Spec) -> list[int]:
    """Those of its lags, and the whole ones of its pattern."""
    whole = (int(period) for period in spec.seasons if period % 1 == 0)
    return sorted({*(season[3] for season in spec.structure.seasonal_order), *whole})


def positions_of(panel: Panel, periods: Sequence[int], horizon: int = 0) -> np.ndarray:
    """The position of each time of the axis, and of the ``horizon`` times after it."""
    if panel.calendar is None:
        return np.arange(len(panel.index) + horizon)
    times: pd.Index = panel.index.append(panel.future(horizon)) if horizon else panel.index
    return panel.calendar.steps(times, periods)


def positions_ahead(panel: Panel, periods: Sequence[int], horizon: int) -> np.ndarray:
    """``[series, horizon]``: the positions of each series' next times, from 0 for its next one."""
    positions, stops = positions_of(panel, periods, horizon), panel.spans[:, 1:].numpy()
    return np.maximum(positions[stops + np.arange(horizon)] - positions[stops - 1] - 1, 0)


def on_positions(panel: Panel, periods: Sequence[int], sampler: str = "exact") -> Panel:
    """The panel with a column a position; the very same object if its times are its positions.

    One with no time is labelled by the time before it, and its regressors are interpolated.
    """
    positions = positions_of(panel, periods)
    if (np.diff(positions) == 1).all():
        return panel
    every = np.arange(positions[-1] + 1)
    source = np.searchsorted(positions, every)
    closed = positions[source] != every
    source -= closed
    given, spans = panel.values.numpy(), panel.spans.numpy()
    values = np.where(closed, np.nan, given[:, source])
    exog = panel.exog
    if exog is not None:
        own, before = exog[:1] if exog.stride(0) == 0 else exog, source[closed]
        share = (every[closed] - positions[before]) / (positions[before + 1] - positions[before])
        exog = own[:, source]
        exog[:, closed] = own[:, before].lerp(own[:, before + 1], torch.from_numpy(share)[:, None])
        exog = exog.expand(len(values), -1, -1)
    for time in np.flatnonzero(np.diff(positions) == 0) + 1:
        rows = np.flatnonzero(np.isnan(values[:, positions[time]]) & ~np.isnan(given[:, time]))
        values[rows, positions[time]] = given[rows, time]
        if len(rows) and exog is not None and panel.exog is not None:
            exog = exog.contiguous()
            exog[rows, positions[time]] = panel.exog[rows, time]
    spans = np.stack([positions[spans[:, 0]], positions[spans[:, 1] - 1] + 1], 1)
    if sampler == "ffbsx":
        _bridge(values, np.flatnonzero(closed), spans, periods)
    placed = replace(panel, index=panel.index[source], exog=exog, calendar=None)
    return replace(placed, values=torch.from_numpy(values), spans=torch.from_numpy(spans))


def _bridge(
    values: np.ndarray, closed: np.ndarray, spans: np.ndarray, periods: Sequence[int]
) -> None:
    """FFBSx takes no gaps, so a closed position repeats the longest cycle that is behind it."""
    for position in closed:
        for lag in (lag for lag in (1, *periods) if lag <= position):
            rows = (spans[:, 0] <= position - lag) & (position < spans[:, 1])
            values[rows, position] = values[rows, position - lag]
