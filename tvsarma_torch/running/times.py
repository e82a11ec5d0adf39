"""A result that was sampled on the model's steps, moved to the times that occur."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..inputs.panel import Panel
from ..inputs.positions import periods_of, positions_of
from ..inputs.transforms import transformed
from ..parts.part import GAP, TIME
from ..results.posterior.result import Result, blank, ragged_axis


def on_times(result: Result, panel: Panel) -> Result:
    """Undo `inputs.positions.on_positions`. Two times at one step have the same results."""
    steps, placed = positions_of(panel, periods_of(result.spec)), result.panel
    times = torch.arange(len(steps))
    outside = (times < panel.spans[:, :1]) | (times >= panel.spans[:, 1:])
    arrays = {}
    for key, value in result.arrays.items():
        kind, axis = ragged_axis(result.spec, key)
        if kind == TIME:
            arrays[key] = value.index_select(axis, torch.from_numpy(steps))
            arrays[key].movedim(axis, 1)[outside] = torch.nan
        elif kind != GAP:
            arrays[key] = value
    if panel.gap_counts[result.fitted_rows()].any():
        arrays |= _imputed(result, panel, steps)
    verdicts = list(result.verdicts)
    for row, verdict in enumerate(verdicts):
        if verdict.worst_time is not None:
            step = placed.span(row).start + verdict.worst_time
            worst = int(np.searchsorted(steps[panel.span(row)], step))
            verdicts[row] = replace(verdict, worst_time=worst)
    return replace(result, panel=panel, arrays=arrays, verdicts=tuple(verdicts))


def _imputed(result: Result, panel: Panel, steps: np.ndarray) -> dict[str, Tensor]:
    """The draws and bands of the gaps among the times, without those of the closed steps.

    A gap in an hour that came twice has the value of the other pass, if that was observed.
    """
    placed, count = result.panel, int(panel.gap_counts.max())
    shapes: dict[str, tuple[int, ...]] = {"table/imputed": (len(panel.names), count, 3)}
    if "draws/sigma" in result.arrays:
        shapes["draws/imputed"] = (*result.arrays["draws/sigma"].shape[:3], count)
    arrays = {key: blank(shape, result.settings.dtype) for key, shape in shapes.items()}
    for row in result.fitted_rows():
        span = panel.span(row)
        at = torch.from_numpy(steps[span])[panel.values[row, span].isnan()]
        known = placed.values[row, at]
        drawn = known.isnan()
        rank = placed.values[row, placed.span(row)].isnan().cumsum(0) - 1
        rank = rank[at[drawn] - placed.span(row).start]
        for key, target in arrays.items():
            axis = ragged_axis(result.spec, key)[1] - 1
            own = target[row].movedim(axis, -1)[..., : len(at)]
            own.copy_(transformed(known, result.transform) if key == "draws/imputed" else known)
            if len(rank):
                own[..., drawn] = result.arrays[key][row].movedim(axis, -1)[..., rank]
    return arrays
