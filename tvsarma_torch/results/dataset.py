"""A fit's posterior as a data set for a ``DataLoader``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from ..ops.checks import check_count


class Features(Dataset[dict[str, Tensor]]):
    """Posterior summaries over time, made by ``fit.features()``. An item is a series or a window.

    Each item is a dict of CPU tensors that ``DataLoader`` can collate:

    - ``features [time, feature]`` and ``y [time]``, both zero where ``mask`` is false;
    - ``mask [time]``: true where y is observed and has features;
    - ``series`` and ``start``: its position in ``series_names`` and on the time axis.

    Attributes:
        values: ``[series, time, feature]``, NaN where there are none.
        y: ``[series, time]``, the data as given to the fit.
        names, series_names, index: labels of the features, the series and the times.
        causal: whether the features at each time depend only on earlier data.
    """

    def __init__(
        self,
        values: Tensor,
        y: Tensor,
        *,
        names: Sequence[str],
        series_names: Sequence[Any],
        index: Any,
        causal: bool,
        window: int | None = None,
        stride: int = 1,
    ) -> None:
        check_windows(window, stride, y.shape[-1])
        self.values, self.y, self.causal = values, y, causal
        self.names, self.series_names, self.index = tuple(names), tuple(series_names), index
        self._mask = values.isfinite().all(-1) & y.isfinite()
        self._window = y.shape[-1] if window is None else window
        if window is None:
            self._items = torch.arange(len(y))[:, None] * torch.tensor([1, 0])
        else:
            complete = self._mask.unfold(-1, window, stride).all(-1)
            self._items = complete.nonzero() * torch.tensor([1, stride])

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, item: int) -> dict[str, Tensor]:
        series, start = self._items[item].tolist()
        at = series, slice(start, start + self._window)
        mask = self._mask[at]
        return {
            "features": torch.where(mask[:, None], self.values[at], 0.0),
            "y": torch.where(mask, self.y[at], 0.0),
            "mask": mask.clone(),
            "series": torch.tensor(series),
            "start": torch.tensor(start),
        }

    def __repr__(self) -> str:
        kind = "causal" if self.causal else "smoothed: they have seen the future"
        return f"Features({len(self)} items of {self._window} times, {list(self.names)}, {kind})"


def check_windows(window: int | None, stride: int, length: int) -> None:
    """Refuse windows that cannot be cut from ``length`` times."""
    check_count("stride", stride)
    if window is None:
        if stride != 1:
            raise ValueError(f"expected a window to go with stride={stride}, got None")
        return
    check_count("window", window)
    if window > length:
        raise ValueError(f"expected a window of at most {length} times, got {window}")
