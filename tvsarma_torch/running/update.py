"""Appending observations to a fit, and going on from its last state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..inputs.arguments import whole_number
from ..inputs.panel import Panel, Table, as_table, from_frame, time_label, with_regressors
from ..inputs.regressors import align_regressors, default_names, regressor_columns
from ..inputs.screening import screen
from ..posterior.result import Result
from ..time.index import future_index, regularize
from .chunk import Continuation
from .driver import Execution, sample
from .plan import plan_chunks

WARMUP_DIVISOR, SAMPLING_DIVISOR = 10, 4


def update(
    old: Result,
    y_new: Any,
    exog: Any,
    warmup: int | None,
    draws: int | None,
    thin: int | None,
    execution: Execution,
) -> Result:
    """A new result for the longer series. ``old`` is left as it was."""
    first_warmup, first_draws, first_thin = old.first_run
    sweeps = max(first_draws * first_thin // SAMPLING_DIVISOR, min(first_draws, 20))
    short_thin = max(1, sweeps // first_draws)
    cpu = execution.device.type == "cpu"
    settings = replace(
        old.settings,
        warmup=whole_number(
            "warmup", first_warmup // WARMUP_DIVISOR if warmup is None else warmup, 0
        ),
        draws=whole_number("draws", min(first_draws, sweeps) if draws is None else draws, 1),
        thin=whole_number("thin", short_thin if thin is None else thin, 1),
        doublings=0,
        backend=old.settings.backend if cpu else "torch",
        device_type=execution.device.type,
        updates=old.settings.updates + 1,
    )
    panel = screen(_extend(old, y_new, exog), old.spec, old.transform, settings.sampler)
    chunks = plan_chunks(old.spec, settings, panel, [last.rows for last in old.states])

    def continuation(rows: list[int]) -> Continuation:
        return Continuation(old.last_state(rows), old.panel.lengths[rows], old.first_lengths[rows])

    task = replace(old, settings=settings, panel=panel)
    return sample(task, chunks, execution, continuation=continuation)


def _new_frame(panel: Panel, table: Table) -> tuple[pd.DataFrame, dict[int, str]]:
    """The new values on their own times, with the fit's series as columns 0, 1, ..."""
    frame = table.frame
    if len(frame) == 0:
        raise ValueError("y_new has no observations")
    if table.rows is None:
        if table.batch_shape != panel.batch_shape and {frame.shape[1], len(panel.names)} != {1}:
            raise ValueError(
                f"expected y_new of shape [{', '.join(map(str, (*panel.batch_shape, 'time')))}], "
                f"got {(*table.batch_shape, len(frame))}"
            )
        frame = frame.set_axis(future_index(panel.index, len(frame)))
        return frame.set_axis(range(len(panel.names)), axis=1), {}
    rows = {name: row for row, name in enumerate(panel.names)}
    if not table.batch_shape and len(rows) == 1:
        places = [0]
    elif unknown := [name for name in frame.columns if name not in rows]:
        raise ValueError(f"y_new has the series {unknown[0]!r}, which the fit does not have")
    else:
        places = [rows[name] for name in frame.columns]
    frame = frame.set_axis(places, axis=1).reindex(columns=range(len(rows)))
    # Row by row, the times are checked and parsed without a grid being guessed from so few.
    times = frame.index
    if times.dtype.kind not in "iufMm" and not isinstance(times, pd.PeriodIndex):
        times = pd.Index([regularize(frame.iloc[k : k + 1]).index[0] for k in range(len(frame))])
    if getattr(times, "tz", None) is not None and getattr(panel.index, "tz", None) is not None:
        times = times.tz_convert(panel.index.tz)
    if panel.index[:1].append(times[:1]).dtype == object and panel.index.dtype != object:
        raise TypeError(f"expected y_new with times of type {panel.index.dtype}, got {times.dtype}")
    if times.has_duplicates:
        raise ValueError(f"the time {times[times.duplicated()][0]} is repeated in y_new")
    return frame.set_axis(times), {places[k]: cause for k, cause in table.faults.items()}


def _extend(old: Result, y_new: Any, exog: Any) -> Panel:
    panel = old.panel
    table = as_table([y_new] if isinstance(y_new, float | int) else y_new, regressor_columns(exog))
    new, faults = _new_frame(panel, table)
    fitted = old.fitted_rows()
    faults |= {row: v.cause for row, v in enumerate(old.verdicts) if not v.draws}
    index = panel.index.append(new.index[~new.index.isin(panel.index)]).rename(panel.index.name)
    index = regularize(pd.Series(0, index)).index
    if not index[: len(panel.index)].equals(panel.index):
        raise ValueError(
            f"y_new has times before or between the fit's, which run from {panel.index[0]} to "
            f"{panel.index[-1]}: an update only appends"
        )
    values = np.full((len(panel.names), len(index)), np.nan)
    values[:, : len(panel.index)] = panel.values.numpy()
    given = new.reindex(index).to_numpy().T
    past = np.arange(len(index)) < panel.spans[:, 1:].numpy()
    revised = past & ~np.isnan(given) & (given != values)
    if len(clash := np.argwhere(revised[fitted])):
        raise ValueError(
            f"series {panel.names[fitted[clash[0, 0]]]!r}: y_new changes the value at "
            f"{time_label(index, clash[0, 1])}, but an update only appends. Give it later times "
            "(or an array, which follows on), or fit again"
        )
    if len(index) == len(panel.index) and np.isnan(given[~past]).all():
        raise ValueError("y_new has no observations after the end of the fitted series")
    frame = pd.DataFrame(np.where(past, values, given).T, index)
    longer = replace(from_frame(frame, panel.batch_shape, faults), names=panel.names)
    if (exog is None) != (panel.exog is None):
        raise ValueError(
            f"the fit has the regressors {panel.exog_names}: pass their new values as exog"
            if exog is None
            else "the fit has no regressors, so an update cannot take exog"
        )
    if panel.exog is None:
        return longer
    added, names = align_regressors(exog, table.rows, new.index, panel.names, panel.batch_shape)
    if set(names) == set(panel.exog_names):
        added = added[..., [names.index(name) for name in panel.exog_names]]
    elif names != default_names(len(panel.exog_names)):
        raise ValueError(f"expected the regressors {panel.exog_names}, got {names}")
    regressors = np.full((*values.shape, len(names)), np.nan)
    regressors[:, index.get_indexer(new.index)] = added
    known = torch.from_numpy(past[:, : len(panel.index), None])
    head = torch.from_numpy(regressors[:, : len(panel.index)])
    head.copy_(torch.where(known, panel.exog, head))
    return with_regressors(longer, regressors, panel.exog_names)
