"""The regressors' future values, matched to a fit's columns, series and dates."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...inputs.categories import Columns, coded, dummies
from ...inputs.frames import as_array, as_pandas, is_long, is_unindexed, with_time_index
from ...inputs.panel import Panel, time_label
from ...inputs.regressors import align_regressors, coded_array
from ...parts.terms import columns_at


def future_times(panel: Panel, horizon: int, first: int) -> tuple[pd.Index, np.ndarray]:
    """The times from position ``first`` on, and each series' next ``horizon`` places among them."""
    stops = panel.spans[:, 1].numpy()
    dates = panel.future(int(stops.max()) - first + horizon, first)
    return dates, np.maximum(stops - first, 0)[:, None] + np.arange(horizon)


def future_regressors(panel: Panel, exog: Any, horizon: int, rows: list[int]) -> Tensor | None:
    """``[series, horizon, regressor]``, checked to be finite for the series in ``rows``.

    Dated frames are matched on each series' own future dates; anything else goes by position.
    The other terms' columns come from the dates.
    """
    given = _given(panel, exog, horizon, rows)
    if not panel.terms:
        return given
    dates, times = future_times(panel, horizon, int(panel.spans[rows, 1].min()))
    each, tables = np.arange(len(times))[:, None], (columns_at(t, dates) for t in panel.terms)
    dated = [torch.from_numpy(table[each % len(table), times]) for table in tables]
    return torch.cat(dated if given is None else [given, *dated], -1)


def _given(panel: Panel, exog: Any, horizon: int, rows: list[int]) -> Tensor | None:
    known = panel.exog_columns
    if not known:
        if exog is not None:
            raise ValueError("exog was given, but the model was fitted without regressors")
        return None
    if exog is None:
        raise ValueError(
            f"the model was fitted with the regressors {', '.join(c.name for c in known)}: "
            f"give their next {horizon} values as exog"
        )
    values, columns = _coded(panel, as_pandas(exog), horizon, rows)
    limits = np.array([len(column.levels) or np.inf for column in known])
    for row, step, k in np.argwhere(~(np.abs(values[rows]) < limits))[:1]:
        value = values[rows[row], step, k]
        when = time_label(panel.future(horizon, int(panel.spans[rows[row], 1])), step)
        head = f"series {panel.names[rows[row]]!r}: regressor {known[k].name!r} is"
        if not np.isfinite(value):
            raise ValueError(
                f"{head} missing or infinite at {when}, step {step + 1} of the forecast"
            )
        raise ValueError(
            f"{head} {columns[k].levels[int(value)]!r} at {when}, a label that the fit never saw, "
            f"so its effect is unknown. It saw {', '.join(map(repr, known[k].levels[:12]))}"
        )
    return torch.from_numpy(dummies(values, known))


def _coded(panel: Panel, exog: Any, horizon: int, rows: list[int]) -> tuple[np.ndarray, Columns]:
    known, batch = panel.exog_columns, panel.batch_shape
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(known[0].name)
    if not isinstance(exog, pd.DataFrame):
        return coded_array(_by_position(as_array(exog), batch, horizon, len(known)), known)
    keyed = is_long(exog) or "ds" in list(exog.columns)
    if not keyed:
        exog = with_time_index(exog, panel.index, [column.name for column in known])
        if goes_by_position(exog, panel, horizon):
            values, columns = coded(exog, known)
            return _by_position(values, batch, horizon, len(known)), columns
    dates, times = future_times(panel, horizon, int(panel.spans[rows, 1].min()))
    table, columns = align_regressors(exog, pd.Series(0.0, dates), dates, panel)
    return table[np.arange(len(times))[:, None] % len(table), times], columns


def goes_by_position(frame: pd.DataFrame, panel: Panel, horizon: int) -> bool:
    """Whether a frame of future values has no times of the fit's kind."""
    if is_unindexed(frame) or frame.index.equals(pd.RangeIndex(horizon)):
        return True
    return (frame.index.dtype.kind in "iu") != (panel.index.dtype.kind in "iu")


def _by_position(
    values: np.ndarray, batch: tuple[int, ...], horizon: int, count: int
) -> np.ndarray:
    given, allowed = values.shape, [(horizon, count), (*batch, horizon, count)]
    if count == 1 and given not in allowed:
        values = values[..., None]
    if values.shape not in allowed:
        shapes = " or ".join(dict.fromkeys(str(list(shape)) for shape in allowed))
        raise ValueError(
            f"expected exog of shape {shapes}, a row for each step ahead, got {list(given)}"
        )
    return np.broadcast_to(values, allowed[1]).reshape(-1, horizon, count)
