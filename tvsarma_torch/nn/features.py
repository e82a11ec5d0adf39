"""Features from a fit: smoothed ones, and causal ones from fits of the data's prefixes."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..fitting.alerts import ConvergenceWarning, FitWarning
from ..fitting.panel import as_panel
from ..fitting.screening import screen
from ..fitting.summaries import path_names
from ..ops.checks import check_count
from .dataset import Features, check_windows

if TYPE_CHECKING:
    from ..fit import Fit

_BATCH_VALUES = 1 << 21
_INHERITED = ("chains", "warmup", "draws", "thin", "sampler", "seed", "dtype", "backend")


def features(
    fit: Fit,
    kind: str = "causal",
    *,
    every: int | None = None,
    window: int | None = None,
    stride: int = 1,
    dtype: torch.dtype = torch.float32,
    **fit_options: Any,
) -> Features:
    """The median and 95% interval width of each coefficient, of log σ and of a varying mean.

    Args:
        kind: ``"smoothed"`` features are read from this fit at no cost. **They have seen the
            future**, and will flatter any forecaster. ``"causal"`` features at time t use only
            the data before t. The model is fitted afresh, scaling and hyperparameters included,
            to prefixes of the data, and the posterior at the end of each is carried forward.
        every: causal prefixes have ``every``, ``2 * every``, ... times. By default the longest
            period, or 12 if that is more. There are no features until a prefix can be fitted.
        window, stride: items are the windows of this length, ``stride`` apart, that have values
            and features throughout. By default an item is a whole series, with a mask.
        dtype: of the features and of y.
        fit_options: passed to ``TVSARMA.fit`` for the prefixes. By default they have this fit's
            chains, run length, sampler, seed, precision and device.
    """
    if kind not in ("causal", "smoothed"):
        raise ValueError(f"expected kind 'causal' or 'smoothed', got {kind!r}")
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"expected a floating-point torch dtype, got {dtype!r}")
    check_windows(window, stride, len(fit.index))
    y = fit.y.cpu().reshape(len(fit.names), -1)
    if kind == "causal":
        values = _causal(fit, y, every, fit_options)
    elif every is not None or fit_options:
        given = ", ".join(["every"] * (every is not None) + list(fit_options))
        raise TypeError(f"smoothed features run no new fit, so they do not take {given}")
    else:
        values = _smoothed(fit)
    names = ["log_sigma" if name == "sigma" else name for name in path_names(fit.model.spec)]
    return Features(
        values.to(dtype),
        y.to(dtype, copy=True),
        names=[*names, *(f"{name}_width" for name in names)],
        series_names=fit.names,
        index=fit.index,
        causal=kind == "causal",
        window=window,
        stride=stride,
    )


def _smoothed(fit: Fit) -> Tensor:
    """``[series, time, feature]``: the medians, then the widths."""
    medians, widths = [], []
    for name, bands in fit.bands().items():
        median, low, high = (x.log() if name == "sigma" else x for x in bands)
        medians.append(median)
        widths.append(high - low)
    return torch.stack(medians + widths, -1).reshape(len(fit.names), len(fit.index), -1).cpu()


def _causal(fit: Fit, y: Tensor, every: int | None, given: dict[str, Any]) -> Tensor:
    count, length = y.shape
    if every is None:
        every = max([12, *(season[3] for season in fit.model.seasonal_order)])
    check_count("every", every)
    options = {name: getattr(fit.settings, name) for name in _INHERITED}
    options |= {"device": fit.device, "keep": "summaries", **given}

    values = y.new_full((count, length, 2 * len(path_names(fit.model.spec))), math.nan)
    latest, statuses = values[:, 0].clone(), Counter[str]()
    origins, width = range(every, length, every), max(1, _BATCH_VALUES // y.numel())
    for first in range(0, len(origins), width):
        group = origins[first : first + width]
        if given.get("checkpoint") is not None:
            options["checkpoint"] = Path(given["checkpoint"]) / f"prefixes-{first}"
        ends = _fit_prefixes(fit, y, group, options, statuses)
        for origin, end in zip(group, ends, strict=True):
            latest = torch.where(end.isfinite().all(-1, keepdim=True), end, latest)
            values[:, origin : origin + every] = latest[:, None]
    if not statuses:
        raise ValueError(
            f"no prefix of these {length} times, taken every {every}, can be fitted: "
            "lower every, or the model's orders"
        )
    if misses := statuses.total() - statuses["ok"]:
        warnings.warn(
            f"{misses:,} of {statuses.total():,} fits of prefixes have not converged, which makes "
            f"their features noisy ({statuses['failed']:,} failed, and keep the features before "
            "them). Pass larger warmup, draws and thin to features()",
            ConvergenceWarning,
            stacklevel=4,
        )
    values[torch.arange(length) >= fit.spans[:, 1:]] = math.nan
    return values


def _fit_prefixes(
    fit: Fit, y: Tensor, origins: range, options: dict[str, Any], statuses: Counter[str]
) -> Tensor:
    """Fit the data before each origin, as one padded batch: ``[origin, series, feature]``."""
    model, stop = fit.model, origins[-1]
    before = torch.arange(stop) < torch.tensor(origins)[:, None, None]
    prefixes, exog = torch.where(before, y[:, :stop], math.nan), fit.exog
    if exog is not None:
        exog = torch.where(before[..., None], exog.cpu().reshape(*y.shape, -1)[:, :stop], 0.0)
    panel = as_panel(prefixes, exog)
    try:
        unfit = screen(panel, model.spec, model.transform, options["sampler"]).faults
    except ValueError:  # Every one is still too short, or constant so far.
        return y.new_full((len(origins), len(y), 1), math.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fitted = model.fit(prefixes, exog, **options)
    if fitted.interrupted:
        raise KeyboardInterrupt
    statuses.update(s for row, s in enumerate(fitted.diagnostics()["status"]) if row not in unfit)
    ends = _smoothed(fitted)[torch.arange(len(fitted.names)), fitted.spans[:, 1] - 1]
    return ends.to(y.dtype).unflatten(0, (len(origins), len(y)))
