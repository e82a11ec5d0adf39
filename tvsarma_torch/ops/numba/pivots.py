"""Twins of `ops.pivots`, for kernels to call."""

import math

import numpy as np

from ..pivots import PIVOT_CAP
from .lanes import Vector, log, z_log_density
from .launch import inline, leaf
from .vector import at_least, at_most, where


@inline
def pivot_weight(variance: Vector, observed: Vector) -> Vector:
    return observed * at_most(variance, PIVOT_CAP)


@inline
def death_weight(variance: Vector, eta: Vector, observed: Vector) -> Vector:
    rise = at_least(eta, 0.0)
    return pivot_weight(variance, observed) * rise * rise


@leaf
def log_death(variance: Vector, eta: Vector, total: Vector) -> Vector:
    """From the site's own variance and η, and the total of `death_weight`."""
    chance = at_most(variance, PIVOT_CAP) * eta * eta / total
    return where(eta > 0.0, log(chance / math.pi) + z_log_density(eta), -np.inf)
