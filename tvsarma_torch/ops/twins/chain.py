"""Twins of the scalar chain in `ops.chain`, for other kernels to call."""

from .lanes import Vector, Vectors, log
from .launch import leaf
from .vector import spread, sqrt


@leaf
def filter_backward(
    precision: Vectors, linear: Vectors, variance: Vectors, slope: Vector, out: Vectors
) -> None:
    """Fill ``out [3, time]`` with the filtered precision, linear term and shrinkage."""
    a, b = spread(0.0), spread(0.0)
    for t in range(len(precision) - 1, -1, -1):
        a, b = a + precision[t], b + linear[t]
        shrink = 1.0 / (1.0 + variance[t] * a)
        out[0, t], out[1, t], out[2, t] = a, b, shrink
        a, b = (slope * slope * a) * shrink, (slope * b) * shrink


@leaf
def log_evidence(filtered: Vectors, variance: Vectors) -> Vector:
    total, product = spread(0.0), spread(1.0)
    for t in range(len(variance)):
        total += variance[t] * filtered[2, t] * filtered[1, t] * filtered[1, t]
        product *= filtered[2, t]
        if t & 3 == 3:  # four factors of 1e-60 or more cannot underflow
            total, product = total + log(product), spread(1.0)
    return 0.5 * (total + log(product))


@leaf
def sample(
    filtered: Vectors, variance: Vectors, slope: Vector, noise: Vectors, path: Vectors
) -> None:
    """Fill ``path``, and turn ``noise`` into its innovations."""
    x = spread(0.0)
    for t in range(len(variance)):
        width = variance[t] * filtered[2, t]
        free = width * filtered[1, t] + sqrt(width) * noise[t]
        noise[t] = free - width * filtered[0, t] * slope * x
        x = (slope * filtered[2, t]) * x + free
        path[t] = x
