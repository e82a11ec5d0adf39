"""Regressors in any form, aligned with the series' dates."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .frames import as_floats, is_long, pivot, with_time_index


def regressor_columns(exog: Any) -> list[Hashable]:
    """The columns of y that ``exog`` names, if it is a name or a list of names."""
    if isinstance(exog, str):
        return [exog]
    if isinstance(exog, list | tuple) and exog and all(isinstance(name, str) for name in exog):
        return list(exog)
    return []


def default_names(count: int) -> tuple[str, ...]:
    """What regressors are called that came without names."""
    return tuple(f"x{k + 1}" for k in range(count))


def align_regressors(
    exog: Any,
    rows: pd.Series | pd.DataFrame | None,
    index: pd.Index,
    series: tuple[Hashable, ...],
    batch_shape: tuple[int, ...],
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Regressors ``[series or 1, time, regressor]`` on ``index``, NaN where unknown, and names.

    ``rows`` is y as it came, or None if it was an array. Regressors without dates of their own
    follow its rows.
    """
    if columns := regressor_columns(exog):
        if not isinstance(rows, pd.DataFrame):
            raise TypeError("exog can name columns only when y is a DataFrame")
        exog = rows[["unique_id", "ds", *columns] if is_long(rows) else columns]
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if not isinstance(exog, pd.DataFrame):
        return _from_array(as_floats(exog, "exog"), rows, index, series, batch_shape)
    if is_long(exog):
        return _from_long(exog, index, series)
    keyed = "ds" in list(exog.columns)
    exog = with_time_index(exog)
    names = _names(exog.columns)
    values = np.stack(
        [as_floats(exog.iloc[:, k], f"regressor {name!r}") for k, name in enumerate(names)], -1
    )
    numbered = exog.index.dtype.kind in "iu" and not keyed
    if numbered and is_long(rows) and rows is not None and len(exog) == len(rows):
        if set(exog.index) == set(rows.index) and exog.index.is_unique:
            values = values[exog.index.get_indexer(rows.index)]
        return _from_array(values, rows, index, series, batch_shape)[0], names
    if rows is None or (numbered and index.dtype.kind not in "iu"):
        return _from_array(values, rows, index, series, batch_shape)[0], names
    return _on_index(values, exog.index, index)[None], names


def _names(columns: Any) -> tuple[str, ...]:
    """Column names as text, with a number added to any that repeats."""
    if len(columns) == 0:
        raise ValueError("exog has no columns: pass None for a model without regressors")
    names: list[str] = []
    for column in map(str, columns):
        names.append(f"{column}.{len(names) + 1}" if column in names else column)
    return tuple(names)


def _like(times: pd.Index, index: pd.Index) -> pd.Index:
    """``times`` in the type of ``index``, so that equal times match."""
    if isinstance(index, pd.DatetimeIndex):
        if isinstance(times, pd.PeriodIndex):
            return times.to_timestamp()
        if times.dtype.kind == "O":
            return pd.to_datetime(times, utc=index.tz is not None)
    if isinstance(index, pd.PeriodIndex) and times.dtype.kind == "M":
        return pd.DatetimeIndex(times).to_period(index.freq)
    return times


def _on_index(values: np.ndarray, times: pd.Index, index: pd.Index) -> np.ndarray:
    """Move the rows of ``values`` from ``times`` to ``index``."""
    times = _like(times, index)
    if times.has_duplicates:
        raise ValueError(f"the time {times[times.duplicated()][0]} is repeated in exog")
    source = times.get_indexer(index)
    if (source < 0).all():
        found = f"runs from {times[0]} to {times[-1]}" if len(times) else "is empty"
        raise ValueError(
            f"exog has none of y's times: y runs from {index[0]} to {index[-1]}, and exog {found}"
        )
    result = values[source]
    result[source < 0] = np.nan
    return result


def _from_long(
    exog: pd.DataFrame, index: pd.Index, series: tuple[Hashable, ...]
) -> tuple[np.ndarray, tuple[str, ...]]:
    if "ds" not in exog.columns:
        raise ValueError("a long exog needs the columns unique_id and ds; 'ds' is missing")
    columns = [name for name in exog.columns if name not in ("unique_id", "ds")]
    names = _names(columns)
    layers = []
    for column in columns:
        wide = pivot(exog, column).reindex(columns=list(series))
        layers.append(_on_index(as_floats(wide, f"regressor {column!r}"), wide.index, index).T)
    return np.stack(layers, -1), names


def _from_array(
    values: np.ndarray,
    rows: pd.Series | pd.DataFrame | None,
    index: pd.Index,
    series: tuple[Hashable, ...],
    batch_shape: tuple[int, ...],
) -> tuple[np.ndarray, tuple[str, ...]]:
    given, long = values.shape, is_long(rows)
    length = len(index) if rows is None else len(rows)
    if given == (length,) or (given == (*batch_shape, length) and given[0] != length):
        values = values[..., None]
    allowed = [(length,)] if long else [(length,), (*batch_shape, length)]
    if values.shape[:-1] not in allowed:
        shapes = " or ".join(dict.fromkeys(f"[{', '.join(map(str, s))}, k]" for s in allowed))
        raise ValueError(f"expected exog of shape {shapes}, a row for each of y's, got {given}")
    names = _names(default_names(values.shape[-1]))
    if rows is not None and long:
        keys = rows[["unique_id", "ds"]].assign(**dict(zip(names, values.T, strict=True)))
        return _from_long(keys, index, series)
    values = values.reshape(math.prod(values.shape[:-2]), length, len(names))
    if rows is not None:
        values = _on_index(values.swapaxes(0, 1), rows.index, index).swapaxes(0, 1)
    return values, names
