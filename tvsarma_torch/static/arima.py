"""Fits of regressions with constant-coefficient seasonal ARIMA errors, at the posterior mode."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..ops.structure import Structure
from .filter import compiled, divided, regress, run_filter

_PARTIAL_LIMIT = 0.995
_STEP, _MOST_ITERATIONS, _LEAST_GAIN = 1e-5, 40, 2e-3
_LARGEST_WAVE = 7.0  # the log of a prior sd, past which the recursion would lose its precision
_NONE, _UNDIFFERENCED = np.zeros(0), np.ones(1)


class StaticModel(NamedTuple):
    """``y = X β + u``, where u is an ARIMA process and ``β ~ N(0, σ² effect_sds²)``.

    Its parameters are the angles of `polynomials`. If X begins with waves, two more give the sd of
    each as ``exp(size - decay log_orders)``.

    Attributes:
        data: ``[column, step]``: X, and then y.
        seen, used: whether a step has a value, and whether that adds a term to the likelihood.
        difference, factors: the differencing polynomial, and the `factor_table`.
        scale: divides each error, which is approximate. Its geometric mean must be one.
    """

    data: np.ndarray
    seen: np.ndarray
    used: np.ndarray
    difference: np.ndarray
    factors: np.ndarray
    scale: np.ndarray
    effect_sds: np.ndarray = _NONE
    log_orders: np.ndarray = _NONE


class StaticFit(NamedTuple):
    """``residuals`` are one-step errors over their relative sds, and NaN at gaps."""

    log_likelihood: float
    coefficients: np.ndarray
    residuals: np.ndarray
    ar: np.ndarray
    ma: np.ndarray
    angles: np.ndarray

    def whiten(self, w: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Such errors of ``w``, and of other ``columns [step, k]``, with 0 at its gaps."""
        data = np.column_stack([w, *columns]).T.copy()
        errors, variances = run_filter(data, np.isfinite(w), _UNDIFFERENCED, self.ar, self.ma)
        errors /= np.sqrt(variances)
        return errors[0], errors[1:].T

    def log_determinant(self, seen: np.ndarray) -> float:
        """Of the covariance of the values that are ``seen``, over σ²."""
        _, variances = run_filter(np.zeros((0, len(seen))), seen, _UNDIFFERENCED, self.ar, self.ma)
        return float(np.log(variances[seen]).sum())

    def invert(self, w: np.ndarray) -> np.ndarray:
        """``ar(L) / ma(L)`` applied to ``w``, with zeros before it."""
        return divided(np.convolve(w, self.ar)[: len(w)], self.ma)


def differenced(values: np.ndarray, structure: Structure) -> np.ndarray:
    """Take the differences of ``structure`` along axis 0, which shortens it."""
    span = structure.difference_span
    length = max(len(values) - span, 0)
    first, *others = (w * values[span - lag :][:length] for lag, w in structure.difference_terms)
    return sum(others, first)


def _power_of_two(values: np.ndarray) -> float:
    """About the largest size. Dividing by it rounds nothing, and keeps squares within range."""
    return 2.0 ** (math.frexp(np.fmax.reduce(np.abs(values), initial=0))[1] - 1)


def of_unit_size(values: np.ndarray) -> np.ndarray:
    return values / _power_of_two(values)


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


@compiled
def _multiplied_out(angles: np.ndarray, factors: np.ndarray, kind: int) -> np.ndarray:
    """The product ``1 + c₁L + ...`` of one kind's factors (kind, period, order, start)."""
    result = np.ones(1)
    for f in range(len(factors)):
        if factors[f, 0] != kind:
            continue
        period, order, start = factors[f, 1], factors[f, 2], factors[f, 3]
        own = np.zeros(order + 1)
        own[0] = 1.0
        for k in range(1, order + 1):
            old, partial = own.copy(), _PARTIAL_LIMIT * math.sin(angles[start + k - 1])
            for j in range(1, k + 1):
                own[j] += (2 * kind - 1) * partial * old[k - j]
        product = np.zeros(len(result) + order * period)
        for k in range(order + 1):
            for j in range(len(result)):
                product[j + k * period] += own[k] * result[j]
        result = product
    return result


@compiled
def polynomials(angles: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The AR and the MA polynomial, whose partial autocorrelations are nearly ``sin(angles)``."""
    ar, ma = np.int64(0), np.int64(1)
    return _multiplied_out(angles, factors, ar), _multiplied_out(angles, factors, ma)


@cache
def factor_table(structure: Structure) -> np.ndarray:
    """A row a factor: whether it is MA, its period, its order and its first coefficient."""
    rows = [(f.kind == "ma", f.period, f.order, f.start) for f in structure.factors]
    return np.array(rows, dtype=np.int64).reshape(-1, 4)


@compiled
def predictions(parameters: np.ndarray, model: StaticModel) -> tuple[np.ndarray, ...]:
    """The one-step errors of y and their variances, and the last β and its covariance."""
    ar, ma = polynomials(parameters, model.factors)
    errors, variances = run_filter(model.data, model.seen, model.difference, ar, ma)
    sds = model.effect_sds.copy()
    for j, log_order in enumerate(model.log_orders):
        sds[j] = math.exp(min(parameters[-2] - parameters[-1] * log_order, _LARGEST_WAVE))
    effects, covariance = regress(errors, variances, model.used, sds)
    return errors[-1], variances, effects, covariance


@compiled
def _residuals(parameters: np.ndarray, model: StaticModel, priors: np.ndarray) -> np.ndarray:
    """A vector r for which ``-n log |r|`` is the log posterior, with β and σ integrated out.

    The likelihood's part is ``e / √v``, times the geometric mean of √v. A prior adds its z score at
    the size of one of those, which makes it a Student law with about n degrees of freedom.
    """
    errors, variances, _, _ = predictions(parameters, model)
    length, used, scale = len(errors), model.used, model.scale
    result, log_total, squares, count = np.zeros(length + len(priors)), 0.0, 0.0, 0
    variance, log_variance = 1.0, 0.0
    for t in range(length):
        if used[t]:
            if variances[t] != variance:  # which is seldom, at a long lag or once it has settled
                variance, log_variance = variances[t], math.log(variances[t])
            result[t] = errors[t] / math.sqrt(variance)
            log_total += log_variance
            squares, count = squares + result[t] ** 2, count + 1
    factor = math.exp(log_total / (2 * count))
    for t in range(length):
        result[t] *= factor / scale[t]
    for j, (mean, sd) in enumerate(priors):
        result[length + j] = (parameters[j] - mean) / sd * math.sqrt(squares / count) * factor
    return result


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
    for i in range(size):  # Gauss-Jordan, which a positive definite matrix lets go unpivoted
        for j in range(size):
            factor = rows[j, i] / rows[i, i]
            for k in range(size + 1 if j != i else 0):
                rows[j, k] -= factor * rows[i, k]
    return rows[:, size] / np.diag(rows)


@compiled
def mode(start: np.ndarray, model: StaticModel, priors: np.ndarray) -> tuple[np.ndarray, ...]:
    """The most probable parameters and their `_residuals`, by Levenberg-Marquardt.

    ``priors [parameter, 2]`` has means and sds. With no rows, this is maximum likelihood.
    """
    theta, damping, count = start.copy(), 1e-2, np.count_nonzero(model.used)
    current = _residuals(theta, model, priors)
    near = np.empty((len(theta), len(current)))
    for _ in range(_MOST_ITERATIONS if len(theta) else 0):
        for k in range(len(theta)):
            moved = theta.copy()
            moved[k] += _STEP
            for t, error in enumerate(_residuals(moved, model, priors)):
                near[k, t] = error
        before, gain = (current**2).sum(), 0.0
        while damping < 1e4:
            moved = theta - _damped_step(near, current, damping * before)
            trial = _residuals(moved, model, priors)
            after = (trial**2).sum()
            if 0 < after < before:
                gain = count / 2 * math.log(before / after)
                theta, current, damping = moved, trial, max(damping / 5, 1e-8)
                break
            damping *= 5
        if gain < _LEAST_GAIN:
            break
    return theta, current


def fit_static(
    w: np.ndarray,
    structure: Structure,
    start: StaticFit | None = None,
    scale: np.ndarray | float = 1.0,
) -> StaticFit:
    """Maximise the exact Gaussian likelihood of ``w``, a differenced series with mean zero.

    A gap counts as equal to its prediction, which is approximate. See `StaticModel` on ``scale``.
    """
    factors, seen = factor_table(structure), np.isfinite(w)
    count, scales = int(seen.sum()), scale * np.ones(len(w))
    top = _power_of_two(w)
    unit = top * math.sqrt((w[seen] / top) @ (w[seen] / top) / count)
    model = StaticModel(w[None] / unit, seen, seen, _UNDIFFERENCED, factors, scales)
    angles = np.where(factors[:, 0], -0.1, 0.2).repeat(factors[:, 2])
    if start is not None:  # but off the limit, where the slope is zero
        angles = np.arcsin(np.sin(start.angles).clip(-0.98, 0.98))
    angles, errors = mode(angles, model, np.zeros((0, 2)))
    log_variance = math.log(errors @ errors / count) + 2 * math.log(unit)
    coefficients = [
        (2 * row[0] - 1) * polynomials(angles, row[None])[row[0]][row[1] :: row[1]]
        for row in factors
    ]
    ar, ma = polynomials(angles, factors)
    return StaticFit(
        -count / 2 * (log_variance + math.log(2 * math.pi) + 1),
        np.concatenate([np.zeros(0), *coefficients]),
        np.where(seen, unit * errors, np.nan),
        ar,
        ma,
        angles,
    )
