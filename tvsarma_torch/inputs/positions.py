"""A panel on the steps that a seasonal model counts, which need not be the times that occur.

A holiday, or the hour that the clocks skip, is a step with no time: the sampler sees a gap. The
hour that comes twice is two times at one step: the sampler sees the first of its values.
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
    """The step of each time of the axis, and of the ``horizon`` times after it."""
    if panel.calendar is None:
        return np.arange(len(panel.index) + horizon)
    times: pd.Index = panel.index.append(panel.future(horizon)) if horizon else panel.index
    return panel.calendar.steps(times, periods)


def positions_ahead(panel: Panel, periods: Sequence[int], horizon: int) -> np.ndarray:
    """``[series, horizon]``: the steps of each series' next times, from 0 for its next step."""
    steps, stops = positions_of(panel, periods, horizon), panel.spans[:, 1:].numpy()
    return np.maximum(steps[stops + np.arange(horizon)] - steps[stops - 1] - 1, 0)


def on_positions(panel: Panel, periods: Sequence[int], sampler: str = "exact") -> Panel:
    """The panel with a column a step; the very same object if its times are its steps.

    A step with no time is labelled by the time before it, and its regressors are interpolated.
    """
    steps = positions_of(panel, periods)
    if (np.diff(steps) == 1).all():
        return panel
    every = np.arange(steps[-1] + 1)
    source = np.searchsorted(steps, every)
    closed = steps[source] != every
    source -= closed
    given, spans = panel.values.numpy(), panel.spans.numpy()
    values = np.where(closed, np.nan, given[:, source])
    exog = panel.exog
    if exog is not None:
        own, before = exog[:1] if exog.stride(0) == 0 else exog, source[closed]
        share = (every[closed] - steps[before]) / (steps[before + 1] - steps[before])
        exog = own[:, source]
        exog[:, closed] = own[:, before].lerp(own[:, before + 1], torch.from_numpy(share)[:, None])
        exog = exog.expand(len(values), -1, -1)
    for time in np.flatnonzero(np.diff(steps) == 0) + 1:
        rows = np.flatnonzero(np.isnan(values[:, steps[time]]) & ~np.isnan(given[:, time]))
        values[rows, steps[time]] = given[rows, time]
        if len(rows) and exog is not None and panel.exog is not None:
            exog = exog.contiguous()
            exog[rows, steps[time]] = panel.exog[rows, time]
    spans = np.stack([steps[spans[:, 0]], steps[spans[:, 1] - 1] + 1], 1)
    if sampler == "ffbsx":
        _bridge(values, np.flatnonzero(closed), spans, periods)
    return replace(
        panel,
        values=torch.from_numpy(values),
        index=panel.index[source],
        spans=torch.from_numpy(spans),
        exog=exog,
        calendar=None,
    )


def _bridge(
    values: np.ndarray, closed: np.ndarray, spans: np.ndarray, periods: Sequence[int]
) -> None:
    """FFBSx takes no gaps, so a closed step repeats the longest cycle that lies behind it."""
    for step in closed:
        for lag in (lag for lag in (1, *periods) if lag <= step):
            rows = (spans[:, 0] <= step - lag) & (step < spans[:, 1])
            values[rows, step] = values[rows, step - lag]
