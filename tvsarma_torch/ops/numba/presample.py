"""Twins of the stationary law in `ops.presample`, for kernels to call."""

import numpy as np

from ..structure import Factor
from .lanes import Vector, Vectors, fill, log, zeros
from .launch import helper, leaf
from .plan import Plan
from .vector import scratch, spread


@leaf
def spread_out(plan: Plan, start: Vectors, presample: Vectors, image: Vectors) -> None:
    """Fill the ``image`` that `ops.numba.plan` describes, with the ``start`` tape's nodes."""
    fill(image, spread(0.0))
    for j in range(len(plan.bands)):
        band = plan.bands[j]
        node, target, source = start[band.node], image[band.target :], presample[band.source :]
        for i in range(band.count):
            target[i] += node * source[i]


@leaf
def gather_in(plan: Plan, start: Vectors, image: Vectors, presample: Vectors) -> None:
    """The adjoint of `spread_out`."""
    fill(presample, spread(0.0))
    for j in range(len(plan.bands)):
        band = plan.bands[j]
        node, target, source = start[band.node], image[band.target :], presample[band.source :]
        for i in range(band.count):
            source[i] += node * target[i]


@leaf
def backcast(plan: Plan, start: Vectors, line: Vectors, count: int) -> None:
    """Turn the first ``count`` entries of ``line`` from backward innovations into values."""
    ar = plan.ar
    for t in range(count - 1, -1, -1):
        total = line[t]
        for j in range(len(ar)):
            total -= start[np.uint64(ar[j].node)] * line[np.uint64(t + ar[j].lag)]
        line[t] = total


@helper
def _companion_power(plan: Plan, start: Vectors, factor: Factor, power: int) -> Vectors:
    order = factor.order
    rows = zeros(order + power, order)
    for i in range(order):
        rows[i, i] = spread(1.0)
    for t in range(order, order + power):
        for k in range(order):
            coefficient = start[plan.coefficients[factor.start + k]]
            for i in range(order):
                rows[t, i] -= coefficient * rows[t - 1 - k, i]
    return rows[power:]


@helper
def _log_resultant(first: Vectors, second: Vectors) -> Vector:
    """``log |det(I - first ⊗ second)|`` by Gram-Schmidt, which needs no pivoting."""
    width, size = len(second), len(first) * len(second)
    matrix, total = scratch((size, size)), spread(0.0)
    for i in range(size):
        for j in range(size):
            entry = first[i // width, j // width] * second[i % width, j % width]
            matrix[i, j] = (1.0 if i == j else 0.0) - entry
    for i in range(size):
        norm = spread(0.0)
        for j in range(size):
            norm += matrix[i, j] * matrix[i, j]
        total += 0.5 * log(norm)
        for later in range(i + 1, size):
            share = spread(0.0)
            for j in range(size):
                share += matrix[i, j] * matrix[later, j]
            for j in range(size):
                matrix[later, j] -= share / norm * matrix[i, j]
    return total


@helper
def log_determinant(plan: Plan, start: Vectors) -> Vector:
    """The twin of `ops.presample.log_determinant`."""
    total, factors = spread(0.0), plan.ar_factors
    for f in range(len(factors)):
        for k in range(factors[f].order):
            scale = start[plan.nodes + 1 + factors[f].start + k]
            total += (k + 1) * factors[f].period * log(scale)
    for i in range(len(plan.pairs)):
        pair = plan.pairs[i]
        first = _companion_power(plan, start, factors[pair.first], pair.first_power)
        second = _companion_power(plan, start, factors[pair.second], pair.second_power)
        total += pair.phases * _log_resultant(first, second)
    return total
