"""Regression with constant-coefficient ARMA errors, whose size may change over time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..ops.structure import Structure
from .arima import StaticFit, differenced, fit_static, quantile, tamed
from .filter import compiled
from .tuning import SEARCH

_SCALES = np.geomspace(1 / 4, 64, 41)  # the states of the local scale, in typical errors
_RANK_TOLERANCE = 1e-9


class Estimate(NamedTuple):
    """Weighted least squares on whitened values.

    Attributes:
        effects, sds: each column's coefficient and its standard error, for errors of unit weight.
        errors: the whitened residuals, not weighted.
        basis: orthonormal, for the span of the whitened and weighted columns.
    """

    effects: np.ndarray
    sds: np.ndarray
    errors: np.ndarray
    basis: np.ndarray


def design(exog: np.ndarray, structure: Structure, mean: bool) -> np.ndarray:
    """The regressors' differences, and then ones if there is a mean."""
    columns = differenced(exog, structure)
    return np.column_stack([columns, np.ones((len(columns), int(mean)))])


def least_squares(target: np.ndarray, columns: np.ndarray, scale: np.ndarray) -> Estimate:
    """Minimise ``Σ ((target - columns @ effects) / scale)²``. Columns may be collinear, or zero."""
    weighted = columns / scale[:, None]
    size = np.linalg.norm(weighted, axis=0)
    size[size == 0] = math.inf
    left, values, right = np.linalg.svd(weighted / size, full_matrices=False)
    kept = values > _RANK_TOLERANCE
    basis, root = left[:, kept], right[kept].T / values[kept] / size[:, None]
    effects = root @ (basis.T @ (target / scale))
    return Estimate(effects, np.linalg.norm(root, axis=1), target - columns @ effects, basis)


def fit_regression(
    w: np.ndarray,
    columns: np.ndarray,
    structure: Structure,
    scale: np.ndarray | float = 1.0,
    arma: StaticFit | None = None,
) -> tuple[Estimate, StaticFit] | None:
    """The regression of ``w`` and the ARMA model of the rest, or None if that holds no noise.

    Generalised least squares and maximum likelihood take turns: twice from white noise, or once
    from ``arma``. Wild values are clipped for the second. ``scale`` weighs the last regression.
    """
    seen, ones = np.isfinite(w), np.ones(len(w))
    for _ in range(1 if arma else 2):
        given = (*arma.whiten(w, columns), ones) if arma else (w[seen], columns[seen], ones[seen])
        rest = tamed(w - columns @ least_squares(*given).effects)
        if not np.ptp(rest[seen]) > 1e-9 * np.abs(w[seen]).max():
            return None
        arma = fit_static(rest, structure, arma)
    assert arma is not None
    return least_squares(*arma.whiten(w, columns), scale * ones), arma


def relative_scale(w: np.ndarray, structure: Structure) -> np.ndarray:
    """The `local_scale` of a static fit to ``w``, as `fit_static` takes it.

    A comparison of models that ignores it is decided by the series' most turbulent spell.
    """
    scale = local_scale(fit_static(w - np.nanmean(w), structure).residuals)
    return scale / np.exp(np.log(scale[np.isfinite(w)]).mean())


def local_scale(errors: np.ndarray) -> np.ndarray:
    """The sd of ``errors`` at each time, which follows a spell but not a few wild values.

    It is the posterior mean in a hidden Markov chain on `_SCALES`. NaN is skipped.
    """
    sizes = np.abs(errors[np.isfinite(errors)])
    typical = max(1.4826 * quantile(sizes, 0.5), 1e-6 * float(sizes.max()), 1e-300)
    scale = typical * _smoothed(errors / typical, _SCALES, SEARCH.switch, SEARCH.wild)
    times = np.flatnonzero(np.isfinite(errors))
    edge = min(SEARCH.edge, len(times) // 3)
    return scale[np.arange(len(errors)).clip(times[edge], times[-1 - edge])]


@compiled
def _smoothed(errors: np.ndarray, scales: np.ndarray, switch: float, wild: float) -> np.ndarray:
    """Forward and backward passes. A wild error is Cauchy, at four times the scale."""
    length, count = len(errors), len(scales)
    likelihood, forward = np.ones((length, count)), np.empty((length, count))
    belief = np.full(count, 1 / count)
    for t in range(length):
        total = 0.0
        for k in range(count):
            if not math.isnan(errors[t]):
                square = (errors[t] / scales[k]) ** 2
                usual = (1 - wild) * math.exp(-min(square, 200) / 2) / math.sqrt(2 * math.pi)
                likelihood[t, k] = (usual + wild / (4 * math.pi * (1 + square / 16))) / scales[k]
            forward[t, k] = belief[k] * likelihood[t, k]
            total += forward[t, k]
        for k in range(count):
            belief[k] = (1 - switch) * forward[t, k] / total + switch / count
    result, backward = np.empty(length), np.ones(count)
    for t in range(length - 1, -1, -1):
        mass = mean = total = 0.0
        for k in range(count):
            mass += forward[t, k] * backward[k]
            mean += forward[t, k] * backward[k] * scales[k]
            backward[k] *= likelihood[t, k]
            total += backward[k]
        result[t] = mean / mass
        for k in range(count):
            backward[k] = (1 - switch) * backward[k] / total + switch / count
    return result
