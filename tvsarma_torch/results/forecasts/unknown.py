"""Regressors that never varied in the fitted data, and so have an unknown effect.

The sampler leaves such a regressor out. That is right while it goes on as before: constant, or
repeating what differencing and the mean take out. Where its future departs from that, a forecast
adds the departure times an effect drawn from the prior.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...inputs.positions import on_positions, periods_of
from ...ops.structure import Structure
from ..posterior.alerts import FitWarning
from ..posterior.result import Result

_ROUNDING = 1e-9


def unknown_terms(result: Result, exog: Tensor | None, ahead: np.ndarray) -> Tensor | None:
    """``[series, horizon, regressor]``: the terms to multiply by a standard normal. It warns.

    As in a fit, the prior sd of a regressor's term is ``regression_sd`` sds of the series.
    """
    unknown = result.unknown_effects()
    if exog is None or not unknown.any():
        return None
    spec = result.spec
    panel = on_positions(replace(result.panel, shocks=None), periods_of(spec))
    terms = torch.zeros_like(exog)
    for row in torch.where(unknown.any(1))[0].tolist():
        y, _, past = panel.left_aligned([row], result.transform)
        assert past is not None
        seen, future = ~y[0].isnan().numpy(), exog[row][:, unknown[row]].numpy()
        usual = continued(past[0][:, unknown[row]].numpy(), seen, spec.structure, ahead[row])
        departure = future - usual
        departure[np.abs(departure) <= _ROUNDING * np.abs(usual).max(0)] = 0
        size = np.abs(departure).max(0)
        sd = spec.priors.regression_sd * float(y[0][seen].std())
        terms[row][:, unknown[row]] = torch.from_numpy(sd * departure / np.where(size, size, 1))
    if not len(found := terms.any(1).nonzero()):
        return None
    row, column = found[0].tolist()
    others = f" (and {len(found) - 1:,} more such cases)" * (len(found) > 1)
    warnings.warn(
        f"series {panel.names[row]!r}: regressor {panel.exog_names[column]!r} never varied in the "
        f"fitted data but does in the forecast{others}. Its effect is unknown, so the bands at "
        "those times are as wide as the prior",
        FitWarning,
        stacklevel=4,
    )
    return terms


def continued(
    past: np.ndarray, seen: np.ndarray, structure: Structure, ahead: np.ndarray
) -> np.ndarray:
    """Values at positions ``ahead`` that keep ``past [position, k]`` constant if differenced."""
    span, length = structure.difference_span, len(past)
    lags, weights = np.array(structure.difference_terms).T
    windows = np.arange(span, length)[:, None] - lags
    complete = seen[windows].all(1)
    usual = np.median(weights @ past[windows[complete] if complete.any() else windows], 0)
    values = np.concatenate([past, np.zeros((ahead.max() + 1, past.shape[1]))])
    for at in (*np.flatnonzero(~seen[span:]) + span, *range(length, len(values))):
        values[at] = usual - weights[1:] @ values[at - lags[1:]]
    return values[length + ahead]
