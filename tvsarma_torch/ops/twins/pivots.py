"""Twins of `ops.pivots`, for kernels to call."""

import math

import numpy as np

from ..pivots import PIVOT_CAP
from .lanes import Vector, Vectors, log, z_log_density
from .launch import inline, leaf
from .vector import at_least, at_most, spread, where


@inline
def pivot_weight(variance: Vector, observed: Vector) -> Vector:
    return observed * at_most(variance, PIVOT_CAP)


@leaf
def death_weights(
    variance: Vectors, eta: Vectors, observed: Vectors, cumulative: Vectors
) -> Vector:
    """Fill their ``cumulative`` sums, and return the total."""
    total = spread(0.0)
    for t in range(len(observed)):
        rise = at_least(eta[t], 0.0)
        total += pivot_weight(variance[t], observed[t]) * rise * rise
        cumulative[t] = total
    return total


@leaf
def log_death(variance: Vector, eta: Vector, total: Vector) -> Vector:
    """From the site's own variance and η, and the total of `death_weights`."""
    chance = at_most(variance, PIVOT_CAP) * eta * eta / total
    return where(eta > 0.0, log(chance / math.pi) + z_log_density(eta), -np.inf)
