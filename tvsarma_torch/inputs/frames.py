"""Conversions that series and regressors share: to floats, and from long frames to wide."""

from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor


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


def is_long(frame: Any) -> bool:
    return isinstance(frame, pd.DataFrame) and "unique_id" in list(frame.columns)


def with_time_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the times to the index, if they are in a column ``ds`` or in the one column of dates."""
    if "ds" in list(frame.columns):
        return frame.set_index("ds")
    dated = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
    ]
    if len(dated) == 1 and frame.index.dtype.kind in "iu":
        return frame.set_index(dated[0])
    return frame


def pivot(frame: pd.DataFrame, column: Hashable) -> pd.DataFrame:
    """One column of a long frame, laid out wide. Series keep the order in which they appear."""
    for key in ("unique_id", "ds"):
        if (missing := frame[key].isna().to_numpy()).any():
            raise ValueError(f"row {int(missing.argmax()) + 1} of the long frame has no {key}")
    if (repeated := frame.duplicated(["unique_id", "ds"]).to_numpy()).any():
        name, time = (frame[key].tolist()[int(repeated.argmax())] for key in ("unique_id", "ds"))
        raise ValueError(
            f"series {name!r}: the time {time} is repeated: keep one row for each time"
        )
    series, names = pd.factorize(frame["unique_id"])
    times, index = pd.factorize(frame["ds"])
    try:
        values = as_floats(frame[column], str(column))
    except TypeError:
        values = frame[column].to_numpy(dtype=object)  # the caller finds the series at fault
    wide = np.full((len(index), len(names)), np.nan, dtype=values.dtype)
    wide[times, series] = values
    return pd.DataFrame(wide, index.rename("ds"), names.tolist(), dtype=values.dtype)
