"""Conversions that series and regressors share: to pandas, to floats, and from long to wide."""

from collections.abc import Collection, Hashable
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .time.frames import ROW, as_times, time_column


def as_floats(values: Any, what: str) -> np.ndarray:
    """A float64 array with NaN for what is missing, or a TypeError that shows a non-number."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise TypeError(f"{what} must hold real numbers, got {values.dtype}")
        return values.detach().cpu().to(torch.float64).numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data, what))
    array = np.asarray(values)
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind != "O":
        raise TypeError(f"{what} is not numeric: expected real numbers, got dtype {array.dtype}")
    missing = pd.isna(array)
    for item in array[~np.asarray(missing)]:
        if not isinstance(item, Real | Decimal | np.bool_):
            raise TypeError(f"{what} is not numeric: it holds {item!r:.60} ({type(item).__name__})")
    return np.where(missing, np.nan, array).astype(np.float64)


def as_array(values: Any) -> np.ndarray:
    """Numbers as `as_floats` gives them, or else labels as objects."""
    if not isinstance(values, Tensor | np.ma.MaskedArray) and np.asarray(values).dtype.kind in "OU":
        return np.asarray(values, dtype=object)
    return as_floats(values, "exog")


def as_pandas(data: Any) -> Any:
    """A table or column of Polars, Arrow and the like in pandas; anything else as it is.

    They have no index, so theirs is named `ROW`: their rows go by position, as an array's do.
    """
    if hasattr(type(data), "as_py"):  # one value of an Arrow column
        return data.as_py()
    if isinstance(data, pd.Categorical):
        return pd.Series(data).rename_axis(ROW)
    if isinstance(data, pd.Series | pd.DataFrame | np.ndarray | Tensor | list | tuple | None):
        return data
    table = nw.from_native(data, pass_through=True, allow_series=True)
    if table is data and hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        table = nw.from_arrow(data, backend="pyarrow")  # a record batch, or a stream of them
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.Series):
        result = _column(table).rename(table.name or None)
    elif not isinstance(table, nw.DataFrame):
        return data
    elif table.implementation.is_polars():  # whose own conversion needs Arrow
        result = pd.DataFrame({name: _column(table[name]) for name in table.columns})
    else:
        result = table.to_pandas()
    plain = result.index.name is None and result.index.equals(pd.RangeIndex(len(result)))
    return result.rename_axis(ROW) if plain else result


def _column(column: nw.Series) -> pd.Series:
    kind = column.dtype
    if isinstance(kind, nw.Categorical | nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), getattr(kind, "categories", None)))
    if isinstance(kind, nw.Datetime) and kind.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    return pd.Series(column.to_numpy())


def is_unindexed(data: pd.Series | pd.DataFrame) -> bool:
    return data.index.name == ROW and not is_long(data)


def is_long(frame: Any) -> bool:
    return isinstance(frame, pd.DataFrame) and "unique_id" in list(frame.columns)


def with_time_index(
    frame: pd.DataFrame,
    like: pd.Index | None = None,
    regressors: Collection[Hashable] = (),
    *,
    numbers: bool = False,
) -> pd.DataFrame:
    """A wide frame with its times, as `time_column` and `as_times` find them, in the index."""
    if (column := time_column(frame, regressors, numbers)) is not None:
        frame = frame.set_index(column)
    return frame.set_axis(as_times(frame.index, like))


def with_times(frame: pd.DataFrame, like: pd.Index | None) -> pd.DataFrame:
    """A long frame with its ``ds`` read as times."""
    codes, labels = pd.factorize(frame["ds"], use_na_sentinel=False)
    return frame.assign(ds=as_times(pd.Index(labels, name="ds"), like)[codes])


def pivot(frame: pd.DataFrame, column: Hashable) -> pd.DataFrame:
    """One column of a long frame, laid out wide. Series keep the order in which they appear."""
    series, names = pd.factorize(frame["unique_id"])
    times, index = pd.factorize(frame["ds"])
    for key, missing in (("unique_id", series < 0), ("ds", times < 0)):
        if missing.any():
            raise ValueError(f"row {int(missing.argmax()) + 1} of the long frame has no {key}")
    filled = np.zeros((len(names), len(index)), dtype=bool)
    filled[series, times] = True
    if np.count_nonzero(filled) < len(frame):
        repeated = frame.duplicated(["unique_id", "ds"]).to_numpy()
        name, time = (frame[key].tolist()[int(repeated.argmax())] for key in ("unique_id", "ds"))
        raise ValueError(
            f"series {name!r}: the time {time} is repeated: keep one row for each time"
        )
    try:
        values = as_floats(frame[column], str(column))
    except TypeError:
        values = frame[column].to_numpy(dtype=object)  # the caller finds the series at fault
    wide = np.full((len(index), len(names)), np.nan, dtype=values.dtype)
    wide[times, series] = values
    return pd.DataFrame(wide, index.rename("ds"), names.tolist(), dtype=values.dtype)
