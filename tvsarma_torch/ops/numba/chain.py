"""Twins of the scalar chain in `ops.chain`, for other kernels to call."""

from .lanes import Vector, Vectors, log
from .launch import leaf
from .vector import any_lane, spread, sqrt, where

_SMALL = 1e-150


@leaf
def filter_backward(
    precision: Vectors, linear: Vectors, variance: Vectors, slope: Vector, out: Vectors
) -> Vector:
    """Fill ``out [3, time]`` with the filtered precision, linear term and shrinkage.

    Returns the log evidence.
    """
    a, b, total, product = spread(0.0), spread(0.0), spread(0.0), spread(1.0)
    for t in range(len(precision) - 1, -1, -1):
        a, b = a + precision[t], b + linear[t]
        shrink = 1.0 / (1.0 + variance[t] * a)
        out[0, t], out[1, t], out[2, t] = a, b, shrink
        total, product = total + variance[t] * shrink * b * b, product * shrink
        a, b = (slope * slope * a) * shrink, (slope * b) * shrink
        if t & 1 and any_lane(product < _SMALL):  # two factors of 1e-60 or more cannot underflow
            total += where(product < _SMALL, log(product), 0.0)
            product = where(product < _SMALL, 1.0, product)
    return 0.5 * (total + log(product))


@leaf
def sample(
    filtered: Vectors, variance: Vectors, slope: Vector, variates: Vectors, path: Vectors
) -> None:
    """Fill ``path``, and turn ``variates`` into its innovations."""
    x = spread(0.0)
    for t in range(len(variance)):
        width = variance[t] * filtered[2, t]
        free = width * filtered[1, t] + sqrt(width) * variates[t]
        variates[t] = free - width * filtered[0, t] * slope * x
        x = (slope * filtered[2, t]) * x + free
        path[t] = x
