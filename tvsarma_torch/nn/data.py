"""What a global forecaster is given: a panel, and perhaps another model's forecasts of it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..inputs.frames import as_pandas, is_long, is_unindexed
from ..inputs.panel import Panel, as_panel, as_table, time_label
from ..inputs.regressors import on_index
from ..inputs.screening import fault, is_plain, nothing_fitted
from ..inputs.transforms import takes


def read(y: Any, exog: Any, base: Any, transform: str | None) -> tuple[Panel, Tensor | None]:
    """The panel, whose faults are the series that get no forecast, and ``base [series, time]``."""
    panel = as_panel(y, exog)
    faults, seen = dict(panel.faults), ~panel.values.isnan()
    for row in range(len(panel.names)):
        cause = fault(panel, row, 1, transform, "exact")
        negative = transform and (panel.values[row] < 0).any()  # even a constant is then no use
        if cause and (negative or not is_plain(cause)):
            faults.setdefault(row, cause)
    if base is not None:
        base = _on_axis(_column(y, base) if isinstance(base, str) else base, panel)
        for row, time in (seen & ~base.isnan() & ~usable_base(base, transform)).nonzero().tolist():
            faults.setdefault(row, bad_base(base[row, time], panel.index, time, transform))
        for row in (~(seen & ~base.isnan()).any(1)).nonzero()[:, 0].tolist():
            faults.setdefault(row, "base has no value at any of its times")
    if len(faults) == len(panel.names):
        raise ValueError(nothing_fitted(panel, faults))
    return replace(panel, faults=dict(sorted(faults.items()))), base


def usable_base(base: Tensor, transform: str | None) -> Tensor:
    return base.isfinite() & takes(base, transform)


def bad_base(value: Tensor, index: pd.Index, time: int, transform: str | None) -> str:
    why = f", which transform={transform!r} cannot take" * bool(value.isfinite())
    return f"base is {value:g} at {time_label(index, time)}{why}"


def as_y(base: Any) -> Any:
    """A long frame's one column of forecasts, whatever it is called, as ``y``."""
    if not is_long(base := as_pandas(base)):
        return base
    others = [name for name in base.columns if name not in ("unique_id", "ds")]
    if len(others) != 1:
        raise ValueError(f"a long base has unique_id, ds and one column of forecasts, got {others}")
    return base.rename(columns={others[0]: "y"})


def _column(y: Any, name: str) -> pd.DataFrame:
    if not is_long(y := as_pandas(y)) or name not in y.columns:
        raise ValueError(f"base={name!r} must name a column of a long y")
    return y[["unique_id", "ds", name]]


def _on_axis(base: Any, panel: Panel) -> Tensor:
    """Matched on names and dates where it has them, and else by position."""
    table = as_table(as_y(base), [], panel.index)
    frame = table.frame
    for column, cause in table.faults.items():
        raise ValueError(f"base of series {frame.columns[column]!r}: {cause}")
    if not table.batch_shape and len(panel.names) > 1:
        raise ValueError(f"base is one series, but y has {len(panel.names):,}: give one for each")
    if table.rows is not None and max(len(panel.names), frame.shape[1]) > 1:
        frame = frame.reindex(columns=panel.ids)
    values = frame.to_numpy()
    if table.rows is not None and not is_unindexed(frame):
        try:
            values = on_index(values, frame.index, panel.index)
        except ValueError as error:
            raise ValueError(str(error).replace("exog", "base")) from None
    if values.T.shape != panel.values.shape:
        raise ValueError(
            f"a base without dates needs a value for each of y's, {list(panel.values.shape)} "
            f"series by times, got {list(values.T.shape)}"
        )
    return torch.from_numpy(np.array(values.T, order="C"))
