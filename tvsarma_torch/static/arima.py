"""Fast maximum-likelihood fits of constant-coefficient seasonal ARMA models."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..ops.structure import Structure

_PARTIAL_LIMIT = 0.995
_STEP, _MOST_ITERATIONS, _LEAST_GAIN = 1e-5, 40, 2e-3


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
        return divided(np.convolve(w, self.ar)[: len(w)], self.ma)


def differenced(values: np.ndarray, structure: Structure) -> np.ndarray:
    """Take the differences of ``structure`` along axis 0, which shortens it."""
    span = structure.difference_span
    length = max(len(values) - span, 0)
    first, *others = (w * values[span - lag :][:length] for lag, w in structure.difference_terms)
    return sum(others, first)


def quantile(values: np.ndarray, share: float) -> float:
    """NumPy's, for a vector with no NaN, without the checks that take most of its time."""
    below, weight = divmod(share * (len(values) - 1), 1)
    pair = np.sort(values)[int(below) :][:2]
    return float(pair[0] + weight * (pair[-1] - pair[0]))


def tamed(values: np.ndarray) -> np.ndarray:
    """Clip what lies beyond about five robust sds from the median."""
    seen = values[np.isfinite(values)]
    if len(seen) == 0:
        return values
    middle = quantile(seen, 0.5)
    reach = 3 * quantile(np.abs(seen - middle), 0.9)
    return np.clip(values, middle - reach, middle + reach) if reach > 0 else values


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is nowhere to write the cache
        return njit(error_model="numpy")(function)


@compiled
def _multiplied_out(partials: np.ndarray, factors: np.ndarray, kind: int) -> np.ndarray:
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
def autocovariances(ar: np.ndarray, ma: np.ndarray, count: int) -> np.ndarray:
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
    gamma = autocovariances(ar, ma, size)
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
def divided(values: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
    result, lags = values.copy(), np.nonzero(polynomial)[0][1:]
    for t in range(len(values)):
        for lag in lags:
            if lag <= t:
                result[t] -= polynomial[lag] * result[t - lag]
    return result


@compiled
def polynomials(angles: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The AR and the MA polynomial, whose partial autocorrelations are nearly ``sin(angles)``."""
    partials = np.empty(len(angles))
    for k in range(len(angles)):
        partials[k] = _PARTIAL_LIMIT * math.sin(angles[k])
    return _multiplied_out(partials, factors, np.int64(0)), _multiplied_out(
        partials, factors, np.int64(1)
    )


@cache
def factor_table(structure: Structure) -> np.ndarray:
    """A row a factor: whether it is MA, its period, its order and its first coefficient."""
    rows = [(f.kind == "ma", f.period, f.order, f.start) for f in structure.factors]
    return np.array(rows, dtype=np.int64).reshape(-1, 4)


@compiled
def _damped_step(near: np.ndarray, errors: np.ndarray, damping: float) -> np.ndarray:
    """Solve ``(J'J + damping I) step = J' errors``, with J = (near - errors) / `_STEP`."""
    size = len(near)
    rows = np.zeros((size, size + 1))
    for i in range(size):
        rows[i, i] = damping
        for t in range(len(errors)):
            slope = (near[i, t] - errors[t]) / _STEP
            rows[i, size] += slope * errors[t]
            for j in range(size):
                rows[i, j] += slope * (near[j, t] - errors[t]) / _STEP
    step = np.empty(size)
    for i in range(size):  # Gauss-Jordan, which a positive definite matrix lets go unpivoted
        for j in range(size):
            factor = rows[j, i] / rows[i, i]
            for k in range(size + 1 if j != i else 0):
                rows[j, k] -= factor * rows[i, k]
    for i in range(size):
        step[i] = rows[i, size] / rows[i, i]
    return step


@compiled
def _power(errors: np.ndarray) -> float:
    total = 0.0
    for error in errors:
        total += error * error
    return total


@njit(inline="always")  # into a caller that names ``errors``, which Numba can then cache
def minimised(
    errors: Callable[..., np.ndarray], given: tuple[Any, ...], start: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg-Marquardt: the θ with the highest ``-count log |errors(θ, given)|``, and those."""
    theta, damping = start.copy(), 1e-2
    current = errors(theta, given)
    near = np.empty((len(theta), len(current)))
    for _ in range(_MOST_ITERATIONS if len(theta) else 0):
        for k in range(len(theta)):
            moved = theta.copy()
            moved[k] += _STEP
            for t, error in enumerate(errors(moved, given)):
                near[k, t] = error
        before, gain = _power(current), 0.0
        while damping < 1e4:
            moved = _damped_step(near, current, damping * before)
            for k in range(len(theta)):
                moved[k] = theta[k] - moved[k]
            trial = errors(moved, given)
            if 0 < _power(trial) < before:
                gain = count / 2 * math.log(before / _power(trial))
                theta, current, damping = moved, trial, max(damping / 5, 1e-8)
                break
            damping *= 5
        if gain < _LEAST_GAIN:
            break
    return theta, current


@compiled
def _scaled_errors(angles: np.ndarray, given: tuple[Any, ...]) -> np.ndarray:
    """Errors on which least squares is maximum likelihood."""
    w, factors, scale, count = given
    out, (ar, ma) = np.empty(len(w)), polynomials(angles, factors)
    factor = math.exp(_innovations(w, ar, ma, out) / (2 * count))
    for t in range(len(w)):
        out[t] *= factor / scale[t]
    return out


@compiled
def _most_likely(angles: np.ndarray, given: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    return minimised(_scaled_errors, given, angles, given[-1])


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
    factors, seen = factor_table(structure), w[np.isfinite(w)]
    count, unit = len(seen), math.sqrt(seen @ seen / len(seen))
    w, scales = w / unit, scale * np.ones(len(w))
    angles = np.array(
        [0.2 if f.kind == "ar" else -0.1 for f in structure.factors for _ in range(f.order)]
    )
    if start is not None:  # but off the limit, where the slope is zero
        angles = np.arcsin(np.sin(start.angles).clip(-0.98, 0.98))
    angles, errors = _most_likely(angles, (w, factors, scales, count))
    log_variance = math.log(errors @ errors / count) + 2 * math.log(unit)
    coefficients = [
        (2 * row[0] - 1) * polynomials(angles, row[None])[row[0]][row[1] :: row[1]]
        for row in factors
    ]
    ar, ma = polynomials(angles, factors)
    return StaticFit(
        -count / 2 * (log_variance + math.log(2 * math.pi) + 1),
        np.concatenate([np.zeros(0), *coefficients]),
        np.where(np.isnan(w), np.nan, unit * errors),
        ar,
        ma,
        angles,
    )
