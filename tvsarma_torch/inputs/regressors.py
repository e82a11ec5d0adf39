"""Regressors in any form, aligned with the series' dates."""

import math
from collections.abc import Hashable
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from .categories import Columns, coded, default_names
from .frames import as_array, as_pandas, is_long, is_unindexed, pivot, with_time_index, with_times

_KEYS = ["unique_id", "ds"]
# y as it came, or None if it was an array.
Rows: TypeAlias = pd.Series | pd.DataFrame | None


class Recipients(Protocol):
    """The series that regressors are for, their time axis, and any columns that they must have."""

    @property
    def names(self) -> tuple[Hashable, ...]: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...
    @property
    def index(self) -> pd.Index: ...
    @property
    def exog_columns(self) -> Columns: ...


def regressor_columns(exog: Any) -> list[Hashable]:
    """The columns of y that ``exog`` names, if it is a name or a list of names."""
    if isinstance(exog, str):
        return [exog]
    if isinstance(exog, list | tuple) and exog and all(isinstance(name, str) for name in exog):
        return list(exog)
    return []


def align_regressors(
    exog: Any, rows: Rows, index: pd.Index, recipients: Recipients
) -> tuple[np.ndarray, Columns]:
    """Regressors ``[series or 1, time, column]`` on ``index``, NaN where unknown, and columns.

    Regressors without dates of their own follow y's ``rows``. Labels are still `coded`.
    """
    known, axis = recipients.exog_columns, recipients.index
    if named := regressor_columns(exog):
        if not isinstance(rows, pd.DataFrame):
            raise TypeError("exog can name columns only when y is a DataFrame")
        values, columns = coded(rows[named], known)
        return _by_rows(values, rows, index, recipients), columns
    exog = as_pandas(exog)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if not isinstance(exog, pd.DataFrame):
        values, columns = coded_array(_shaped(as_array(exog), rows, index, recipients), known)
        return _by_rows(values, rows, index, recipients), columns
    if is_long(exog):
        if "ds" not in exog.columns:
            raise ValueError("a long exog needs the columns unique_id and ds; 'ds' is missing")
        values, columns = coded(exog.drop(columns=_KEYS), known)
        return _from_long(values, with_times(exog, axis), index, recipients), columns
    keyed = "ds" in list(exog.columns)
    exog = with_time_index(exog, None if rows is None else axis, [column.name for column in known])
    values, columns = coded(exog, known)
    numbered = exog.index.dtype.kind in "iu" and not keyed
    follows = numbered and is_long(rows) and rows is not None and len(exog) == len(rows)
    if follows and rows is not None and set(exog.index) == set(rows.index) and exog.index.is_unique:
        values = values[exog.index.get_indexer(rows.index)]
    if follows or rows is None or is_unindexed(exog) or (numbered and index.dtype.kind not in "iu"):
        return _by_rows(_shaped(values, rows, index, recipients), rows, index, recipients), columns
    return on_index(values, exog.index, index)[None], columns


def coded_array(values: np.ndarray, known: Columns) -> tuple[np.ndarray, Columns]:
    """As `coded`, for an array ``[..., column]``."""
    count = values.shape[-1]
    flat = values.reshape(math.prod(values.shape[:-1]), count)
    if known and count != len(known):
        raise ValueError(f"expected the regressors {[c.name for c in known]}, got {count} columns")
    names = [column.name for column in known] or default_names(count)
    numbers, columns = coded(pd.DataFrame(flat, columns=list(names)), known)
    return numbers.reshape(values.shape), columns


def on_index(values: np.ndarray, times: pd.Index, index: pd.Index) -> np.ndarray:
    """Move the rows of ``values`` from ``times`` to ``index``."""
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
    values: np.ndarray, keys: pd.DataFrame, index: pd.Index, recipients: Recipients
) -> np.ndarray:
    layers = []
    for column in values.T:
        wide = pivot(keys[_KEYS].assign(x=column), "x").reindex(columns=list(recipients.names))
        layers.append(on_index(wide.to_numpy(), wide.index, index).T)
    return np.stack(layers, -1)


def _shaped(values: np.ndarray, rows: Rows, index: pd.Index, recipients: Recipients) -> np.ndarray:
    """``values`` with a last axis of columns, checked to have a row for each of y's."""
    given, batch_shape = values.shape, recipients.batch_shape
    length = len(index) if rows is None else len(rows)
    if given == () and length == 1:
        return values.reshape(1, 1)
    if given == (length,) or (given == (*batch_shape, length) and given[0] != length):
        values = values[..., None]
    allowed = [(length,)] if is_long(rows) else [(length,), (*batch_shape, length)]
    if values.shape[:-1] not in allowed:
        shapes = " or ".join(dict.fromkeys(f"[{', '.join(map(str, s))}, k]" for s in allowed))
        raise ValueError(f"expected exog of shape {shapes}, a row for each of y's, got {given}")
    return values


def _by_rows(values: np.ndarray, rows: Rows, index: pd.Index, recipients: Recipients) -> np.ndarray:
    if is_long(rows):
        return _from_long(values, rows, index, recipients)
    values = values.reshape(math.prod(values.shape[:-2]), *values.shape[-2:])
    if rows is None:
        return values
    return on_index(values.swapaxes(0, 1), rows.index, index).swapaxes(0, 1)
