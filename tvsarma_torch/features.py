"""Features from a posterior: smoothed ones, and causal ones from fits of the data's prefixes."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .inputs.panel import as_panel
from .inputs.positions import on_positions, periods_of
from .inputs.screening import screen, screen_noise
from .ops.checks import check_count
from .results.dataset import Features, check_windows
from .results.posterior.alerts import ConvergenceWarning, FitWarning
from .results.posterior.posterior import Posterior
from .results.posterior.summaries import path_names

_BATCH_VALUES = 1 << 21
_INHERITED = ("chains", "warmup", "draws", "thin", "sampler", "seed", "dtype", "backend")

Refit = Callable[..., Posterior]


def features(
    fit: Posterior,
    refit: Refit,
    kind: str,
    every: int | None,
    window: int | None,
    stride: int,
    dtype: torch.dtype,
    fit_options: dict[str, Any],
) -> Features:
    """See `Fit.features`. ``refit(panel, **options)`` fits the same model to other data."""
    if kind not in ("causal", "smoothed"):
        raise ValueError(f"expected kind 'causal' or 'smoothed', got {kind!r}")
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"expected a floating-point torch dtype, got {dtype!r}")
    check_windows(window, stride, len(fit.index))
    y = fit.y.cpu().reshape(len(fit.names), -1)
    if kind == "causal":
        values = _causal(fit, refit, y, every, fit_options)
    elif every is not None or fit_options:
        given = ", ".join(["every"] * (every is not None) + list(fit_options))
        raise TypeError(f"smoothed features run no new fit, so they do not take {given}")
    else:
        values = _smoothed(fit)
    names = ["log_sigma" if name == "sigma" else name for name in path_names(fit.result.spec)]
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


def _smoothed(fit: Posterior) -> Tensor:
    """``[series, time, feature]``: the medians, then the widths."""
    medians, widths = [], []
    for name, bands in fit.bands().items():
        median, low, high = (x.log() if name == "sigma" else x for x in bands)
        medians.append(median)
        widths.append(high - low)
    return torch.stack(medians + widths, -1).reshape(len(fit.names), len(fit.index), -1).cpu()


def _causal(
    fit: Posterior, refit: Refit, y: Tensor, every: int | None, given: dict[str, Any]
) -> Tensor:
    count, length = y.shape
    if every is None:
        every = max([12, *periods_of(fit.result.spec)])
    check_count("every", every)
    options = {name: getattr(fit.settings, name) for name in _INHERITED}
    options |= {"device": fit.device, "keep": "summaries", **given}

    values = y.new_full((count, length, 2 * len(path_names(fit.result.spec))), math.nan)
    latest, statuses = values[:, 0].clone(), Counter[str]()
    origins, width = range(every, length, every), max(1, _BATCH_VALUES // y.numel())
    for first in range(0, len(origins), width):
        group = origins[first : first + width]
        if given.get("checkpoint") is not None:
            options["checkpoint"] = Path(given["checkpoint"]) / f"prefixes-{first}"
        ends = _fit_prefixes(fit, refit, y, group, options, statuses)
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
    fit: Posterior,
    refit: Refit,
    y: Tensor,
    origins: range,
    options: dict[str, Any],
    statuses: Counter[str],
) -> Tensor:
    """Fit the data before each origin, as one padded batch: ``[origin, series, feature]``."""
    result, stop = fit.result, origins[-1]
    before = torch.arange(stop) < torch.tensor(origins)[:, None, None]
    prefixes, exog = torch.where(before, y[:, :stop], math.nan), result.panel.exog
    if exog is not None:
        exog = torch.where(before[..., None], exog[:, :stop], 0.0)
    panel = replace(as_panel(prefixes, exog), index=fit.index[:stop])
    # A refit takes the terms off, and adds them again.
    panel = replace(panel, calendar=result.panel.calendar, terms=result.panel.terms)
    placed = on_positions(panel, periods_of(result.spec), options["sampler"])
    try:
        placed = screen(placed, result.spec, result.transform, options["sampler"])
        unfit = screen_noise(placed, result.spec, result.transform).faults
    except ValueError:  # Every one is still too short, or constant so far.
        return y.new_full((len(origins), len(y), 1), math.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fitted = refit(panel, **options)
    if fitted.interrupted:
        raise KeyboardInterrupt
    statuses.update(s for row, s in enumerate(fitted.diagnostics()["status"]) if row not in unfit)
    ends = _smoothed(fitted)[torch.arange(len(fitted.names)), fitted.spans[:, 1] - 1]
    return ends.to(y.dtype).unflatten(0, (len(origins), len(y)))
