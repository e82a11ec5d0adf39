"""Fast maximum-likelihood fits of constant-coefficient seasonal ARMA models."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..ops.structure import Structure

_PARTIAL_LIMIT = 0.995
_STEP = 1e-5


class StaticFit(NamedTuple):
    """``residuals`` are one-step errors over their relative sds, and NaN at gaps.

    ``ar`` and ``ma`` are the multiplied-out polynomials ``1 + c₁L + ...``, and ``angles`` is where
    the search ended.
    """

    log_likelihood: float
    coefficients: np.ndarray
    residuals: np.ndarray
    ar: np.ndarray
    ma: np.ndarray
    angles: np.ndarray

    def whiten(self, w: np.ndarray) -> np.ndarray:
        """The one-step errors of any ``w`` under this model, over their relative sds; 0 at gaps."""
        out = np.empty(len(w))
        _innovations(np.ascontiguousarray(w), self.ar, self.ma, out)
        return out

    def invert(self, w: np.ndarray) -> np.ndarray:
        """``ar(L) / ma(L)`` applied to ``w``, with zeros before it."""
        return _divided(np.convolve(w, self.ar)[: len(w)], self.ma)


def differenced(values: np.ndarray, structure: Structure) -> np.ndarray:
    """Take the differences of ``structure`` along axis 0, which shortens it."""
    span = structure.difference_span
    length = max(len(values) - span, 0)
    terms = [w * values[span - lag :][:length] for lag, w in structure.difference_terms]
    return np.sum(terms, axis=0)


def tamed(values: np.ndarray) -> np.ndarray:
    """Clip what lies beyond about five robust sds from the median."""
    seen = values[np.isfinite(values)]
    if len(seen) == 0:
        return values
    middle = np.median(seen)
    reach = 3 * np.quantile(np.abs(seen - middle), 0.9)
    return np.clip(values, middle - reach, middle + reach) if reach > 0 else values


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is nowhere to write the cache
        return njit(error_model="numpy")(function)


@compiled
def _polynomial(partials: np.ndarray, factors: np.ndarray, kind: int) -> np.ndarray:
    """The product ``1 + c₁L + ...`` of one kind's factors (kind, period, order, start)."""
    result = np.ones(1)
    for f in range(len(factors)):
        if factors[f, 0] != kind:
            continue
        period, order, start = factors[f, 1], factors[f, 2], factors[f, 3]
        own = np.zeros(order + 1)
        own[0] = 1.0
        for k in range(1, order + 1):
            old = own.copy()
            for j in range(1, k + 1):
                own[j] += (2 * kind - 1) * partials[start + k - 1] * old[k - j]
        product = np.zeros(len(result) + order * period)
        for k in range(order + 1):
            for j in range(len(result)):
                product[j + k * period] += own[k] * result[j]
        result = product
    return result


@compiled
def _autocovariances(ar: np.ndarray, ma: np.ndarray, count: int) -> np.ndarray:
    """Lags ``0..count`` at unit error variance, by running Levinson's recursion down and up."""
    p, q = len(ar) - 1, len(ma) - 1
    work, reflections, variance = ar.copy(), np.zeros(p + 1), 1.0
    for k in range(p, 0, -1):
        r = reflections[k] = work[k]
        variance /= 1 - r * r
        for j in range(1, k // 2 + 1):
            a, b = work[j], work[k - j]
            work[j], work[k - j] = (a - r * b) / (1 - r * r), (b - r * a) / (1 - r * r)
    pure = np.zeros(count + q + 1)
    pure[0] = variance
    for k in range(1, len(pure)):
        if k <= p:
            for j in range(1, k // 2 + 1):
                a, b = work[j], work[k - j]
                work[j], work[k - j] = a + reflections[k] * b, b + reflections[k] * a
        for j in range(1, min(k, p) + 1):
            pure[k] -= work[j] * pure[k - j]
    result = np.zeros(count + 1)
    for i in range(q + 1):
        for j in range(q + 1 if ma[i] != 0 else 0):
            for k in range(count + 1 if ma[j] != 0 else 0):
                result[k] += ma[i] * ma[j] * pure[abs(k + i - j)]
    return result


@compiled
def _innovations(w: np.ndarray, ar: np.ndarray, ma: np.ndarray, out: np.ndarray) -> float:
    """Fill ``out`` with standardised one-step errors, and return the sum of their log variances.

    This is the Kalman filter in Chandrasekhar's form, whose cost is linear in the longest lag.
    Its three vectors slide along their buffers instead of being shifted.
    """
    size = max(len(ar) - 1, len(ma))
    gamma = _autocovariances(ar, ma, size)
    variance, gain, total = gamma[0], gamma[1:].copy(), 0.0
    state, change = np.zeros(len(w) + size), np.zeros(len(w) + size)
    for j in range(size):
        change[j] = gain[j]
    lags = np.nonzero(ar)[0][1:]
    for t in range(len(w)):
        for lag in lags:
            state[t + size] -= ar[lag] * state[t + size - lag]
            change[t + size] -= ar[lag] * change[t + size - lag]
        error = 0.0
        if not math.isnan(w[t]):
            error = w[t] - state[t]
            total += math.log(variance)
        out[t] = error / math.sqrt(variance)
        weight, ratio = error / variance, change[t] / variance
        ratio = 0.0 if abs(ratio) < 1e-100 else ratio
        ahead, moving = state[t + 1 : t + 1 + size], change[t + 1 : t + 1 + size]
        for j in range(size):
            old = gain[j]
            ahead[j] += weight * old
            gain[j] -= ratio * moving[j]
            moving[j] -= ratio * old
        variance *= 1 - ratio * ratio
    return total


@compiled
def _divided(values: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
    result, lags = values.copy(), np.nonzero(polynomial)[0][1:]
    for t in range(len(values)):
        for lag in lags:
            if lag <= t:
                result[t] -= polynomial[lag] * result[t - lag]
    return result


def _partials(theta: np.ndarray) -> np.ndarray:
    return _PARTIAL_LIMIT * np.sin(theta)


def fit_static(
    w: np.ndarray,
    structure: Structure,
    start: StaticFit | None = None,
    scale: np.ndarray | float = 1.0,
) -> StaticFit:
    """Maximise the exact Gaussian likelihood of ``w``, a differenced series with mean zero.

    A missing value counts as equal to its prediction and adds no term, which is approximate. So
    is a ``scale`` that varies: it divides each error, and must have a geometric mean of one.
    """
    factors = np.array(
        [(f.kind == "ma", f.period, f.order, f.start) for f in structure.factors], dtype=np.int64
    ).reshape(-1, 4)
    count, size = int(np.isfinite(w).sum()), structure.size
    unit = math.sqrt(np.nanmean(w * w))
    w = np.ascontiguousarray(w / unit)

    def errors(theta: np.ndarray) -> np.ndarray:
        """Scaled so that least squares on them is maximum likelihood."""
        out, partials = np.empty(len(w)), _partials(theta)
        ar, ma = _polynomial(partials, factors, 0), _polynomial(partials, factors, 1)
        total = _innovations(w, ar, ma, out)
        return out / scale * math.exp(total / (2 * count))

    theta = np.array(
        [0.2 if f.kind == "ar" else -0.1 for f in structure.factors for _ in range(f.order)]
    )
    if start is not None:  # but off the limit, where the slope is zero
        theta = np.arcsin(np.sin(start.angles).clip(-0.98, 0.98))
    current, damping = errors(theta), 1e-2
    for _ in range(40 if size else 0):  # Levenberg-Marquardt
        slopes = np.array([errors(theta + h) - current for h in _STEP * np.eye(size)]) / _STEP
        curvature, gradient, gain = slopes @ slopes.T, slopes @ current, 0.0
        while damping < 1e4 and np.isfinite(curvature).all():
            step = np.linalg.solve(curvature + damping * count * np.eye(size), gradient)
            trial = errors(theta - step)
            if 0 < trial @ trial < current @ current:
                gain = count / 2 * math.log((current @ current) / (trial @ trial))
                theta, current, damping = theta - step, trial, max(damping / 5, 1e-8)
                break
            damping *= 5
        if gain < 2e-3:
            break
    log_variance = math.log(current @ current / count) + 2 * math.log(unit)
    coefficients = [
        (2 * row[0] - 1) * _polynomial(_partials(theta), row[None], row[0])[row[1] :: row[1]]
        for row in factors
    ]
    return StaticFit(
        -count / 2 * (log_variance + math.log(2 * math.pi) + 1),
        np.concatenate([np.zeros(0), *coefficients]),
        np.where(np.isnan(w), np.nan, unit * current),
        _polynomial(_partials(theta), factors, 0),
        _polynomial(_partials(theta), factors, 1),
        theta,
    )
