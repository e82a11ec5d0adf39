"""The regressors' future values, matched to a fit's columns, series and dates."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..inputs.frames import as_floats, is_long, with_time_index
from ..inputs.panel import Panel, time_label
from ..inputs.regressors import align_regressors, default_names
from ..time.index import future_index


def future_times(panel: Panel, horizon: int, first: int) -> tuple[pd.Index, np.ndarray]:
    """The times from position ``first`` on, and each series' next ``horizon`` places among them."""
    stops = panel.spans[:, 1].numpy()
    dates = future_index(panel.index, int(stops.max()) - first + horizon, first)
    return dates, np.maximum(stops - first, 0)[:, None] + np.arange(horizon)


def future_regressors(panel: Panel, exog: Any, horizon: int, rows: list[int]) -> Tensor | None:
    """``[series, horizon, regressor]``, checked to be finite for the series in ``rows``.

    Dated frames are matched on each series' own future dates; anything else goes by position.
    """
    names = panel.exog_names
    if not names:
        if exog is not None:
            raise ValueError("exog was given, but the model was fitted without regressors")
        return None
    if exog is None:
        raise ValueError(
            f"the model was fitted with the regressors {', '.join(names)}: "
            f"give their next {horizon} values as exog"
        )
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(names[0])
    stops = panel.spans[:, 1].numpy()
    if isinstance(exog, pd.DataFrame):
        exog = _columns(exog, names)
    if isinstance(exog, pd.DataFrame) and _is_dated(exog, panel, horizon):
        dates, times = future_times(panel, horizon, int(stops[rows].min()))
        table, _ = align_regressors(
            exog, pd.Series(0.0, dates), dates, panel.names, panel.batch_shape
        )
        values = table[np.arange(len(stops))[:, None] % len(table), times]
    else:
        values = _by_position(as_floats(exog, "exog"), panel.batch_shape, horizon, len(names))
    for row, step, column in np.argwhere(~np.isfinite(values[rows]))[:1]:
        dates = future_index(panel.index, horizon, stops[rows[row]])
        raise ValueError(
            f"series {panel.names[rows[row]]!r}: regressor {names[column]!r} is missing or "
            f"infinite at {time_label(dates, step)}, step {step + 1} of the forecast"
        )
    return torch.from_numpy(np.array(values))


def _columns(exog: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """The fit's regressors in the fit's order; by position if the fit was given an array."""
    keys = [key for key in ("unique_id", "ds") if key in list(exog.columns)]
    exog = exog if keys else with_time_index(exog)
    given = [column for column in exog.columns if column not in keys]
    labels = list(map(str, given))
    if len(set(labels)) == len(labels) and set(names) <= set(labels):
        return exog[keys + [given[labels.index(name)] for name in names]]
    unnamed = names == default_names(len(names))
    repeats = len(labels) == len(names) and all(
        name in (label, f"{label}.{k + 1}")
        for k, (name, label) in enumerate(zip(names, labels, strict=True))
    )
    if not (repeats or (unnamed and len(labels) == len(names))):
        raise ValueError(f"expected exog with the columns {list(names)}, got {labels}")
    return exog


def _is_dated(exog: pd.DataFrame, panel: Panel, horizon: int) -> bool:
    if is_long(exog) or "ds" in list(exog.columns):
        return True
    if exog.index.equals(pd.RangeIndex(horizon)):
        return False
    return (exog.index.dtype.kind in "iu") == (panel.index.dtype.kind in "iu")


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
