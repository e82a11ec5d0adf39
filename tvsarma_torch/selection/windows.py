"""The paper's screen for orders: the best static model in each of a row of windows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.arguments import whole_number
from ..inputs.panel import as_panel
from ..inputs.positions import on_positions
from ..ops.structure import Structure
from ..static.arima import differenced
from .search import Candidate, as_periods, scored, stepwise

_WINDOW_CYCLES, _STEP_CYCLES, _PLAIN_CYCLE = 7, 3, 12  # the paper's


def screen_orders(
    y: Any,
    periods: int | Sequence[int] | None = None,
    *,
    max_order: Sequence[int] = (3, 0, 3),
    max_seasonal_order: Sequence[int] = (2, 0, 2),
    window: int | None = None,
    step: int | None = None,
) -> pd.DataFrame:
    """The orders that AICc picks for a constant-coefficient model, window by window.

    The largest orders seen bound those that a time-varying model needs. A window that spans a
    break tends to overstate them. The result has a row a series and window: unique_id, start, end,
    p, q, then P12 and Q12 (and so on for each period), and aicc. A window that is constant, nearly
    empty or not finite has no orders.

    Args:
        y: anything that `TVSARMA.fit` takes.
        periods: the seasonal periods; by default those that the dates imply.
        max_order: ``(p, d, q)``: the largest p and q, and the differencing to apply.
        max_seasonal_order: ``(P, D, Q)`` likewise, for every period.
        window: its length in observations; by default 7 of the longest cycle, or 84.
        step: between windows; by default 3 cycles, or 36. The last window ends with the series.
    """
    panel = as_panel(y)
    seasons = as_periods(periods, panel.index)
    panel = on_positions(panel, seasons)
    if not np.iterable(max_seasonal_order) or len(max_seasonal_order) != 3:
        raise ValueError(f"max_seasonal_order must be (P, D, Q), got {max_seasonal_order!r}")
    largest = Structure.from_orders(max_order, [(*max_seasonal_order, s) for s in seasons])
    cycle = max(seasons, default=_PLAIN_CYCLE)
    window = whole_number("window", _WINDOW_CYCLES * cycle if window is None else window, 8)
    step = whole_number("step", _STEP_CYCLES * cycle if step is None else step, 1)
    if (longest := int(panel.lengths.max())) < window:
        raise ValueError(f"window is {window}, but the longest series has {longest} times")
    bounds = [largest.order, *[tuple(max_seasonal_order)] * len(seasons)]
    labels = ["p", "q", *(f"{letter}{s}" for s in seasons for letter in "PQ")]
    rows = []
    for row, (first, stop) in enumerate(panel.spans.tolist()):
        starts = range(first, stop - window + 1, step)
        for start in sorted({*starts, stop - window}) if starts else ():
            w = differenced(panel.values[row, start : start + window].numpy(), largest)
            orders, value = _best(w, seasons, bounds)
            ends = panel.index[start], panel.index[start + window - 1]
            found: list[Any] = orders or [pd.NA] * len(labels)
            rows.append((panel.names[row], *ends, *found, value))
    frame = pd.DataFrame(rows, columns=["unique_id", "start", "end", *labels, "aicc"])
    return frame.astype(dict.fromkeys(labels, "Int64"))


def _best(
    w: np.ndarray, periods: tuple[int, ...], bounds: list[tuple[int, ...]]
) -> tuple[list[int], float]:
    seen = w[~np.isnan(w)]
    if len(seen) < 4 or np.isinf(seen).any() or np.ptp(seen) == 0:
        return [], math.nan
    differences = [d for _, d, _ in bounds]

    def criterion(candidate: Candidate) -> float:
        return scored(w, candidate.structure(periods, differences), candidate.mean)[0]

    means = (True, False) if sum(differences) < 2 else (False,)
    best, value = next(iter(stepwise(criterion, [(p, q) for p, _, q in bounds], means).items()))
    return [order for pair in best.orders for order in pair], value
