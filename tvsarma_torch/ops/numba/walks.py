"""Twins of `ops.walks`, and a group's share of its records."""

from typing import NamedTuple

import torch

from ..walks import Initial, Walks, log_step_limits
from .lanes import Vector, Vectors, asinh, load, log, rough_exp, store
from .launch import helper, inline, leaf
from .vector import at_least, at_most, scratch, spread, sqrt, where

_LOWEST, _HIGHEST = log_step_limits(torch.float64)


class GroupWalks(NamedTuple):
    """A group's `Walks`, with the path's axis before time's, and the paths that they add up to."""

    steps: Vectors
    h: Vectors
    mu: Vectors
    kappa: Vectors
    presample: Vectors
    paths: Vectors


class GroupInitial(NamedTuple):
    """A group's `Initial`."""

    mean: Vectors
    sd: Vectors
    a: Vectors
    b: Vectors


@leaf
def accumulate(steps: Vectors, path: Vectors) -> None:
    total = spread(0.0)
    for t in range(len(steps)):
        total += steps[t]
        path[t] = total


@helper
def paths_of(steps: Vectors) -> Vectors:
    paths = scratch(steps.shape)
    for k in range(len(steps)):
        accumulate(steps[k], paths[k])
    return paths


@helper
def load_walks(walks: Walks, first: int) -> GroupWalks:
    steps, h = load(walks.steps, first), load(walks.log_step_variance, first)
    mu, kappa = load(walks.mu, first)[0], load(walks.kappa, first)[0]
    return GroupWalks(steps, h, mu, kappa, load(walks.presample, first)[0], paths_of(steps))


@helper
def store_walks(out: Walks, first: int, walks: GroupWalks) -> None:
    store(out.steps, first, walks.steps)
    store(out.log_step_variance, first, walks.h)
    store(out.mu, first, walks.mu[None])
    store(out.kappa, first, walks.kappa[None])
    store(out.presample, first, walks.presample[None])


@helper
def load_initial(initial: Initial, first: int) -> GroupInitial:
    mean, sd = load(initial.mean, first)[0], load(initial.sd, first)[0]
    return GroupInitial(mean, sd, load(initial.a, first)[0], load(initial.b, first)[0])


@inline
def limited(log_step_variance: Vector) -> Vector:
    return at_most(at_least(log_step_variance, _LOWEST), _HIGHEST)


@inline
def is_within_limits(old: Vector, new: Vector) -> Vector:
    return (at_most(old, new) > _LOWEST) & (at_least(old, new) < _HIGHEST)


@inline
def step_variance(log_step_variance: Vector) -> Vector:
    return rough_exp(limited(log_step_variance))


@leaf
def z_log_sum(eta: Vectors) -> Vector:
    """The sum of `z_log_density`."""
    total, product = spread(0.0), spread(1.0)
    for t in range(len(eta)):
        total, product = total + abs(eta[t]), product * (1.0 + rough_exp(-abs(eta[t])))
        if t & 511 == 511:  # factors of two or less cannot overflow sooner
            total, product = total + 2.0 * log(product), spread(1.0)
    return -0.5 * total - log(product)


@leaf
def offset_log_density(variance: Vectors, offset: float) -> Vector:
    total = spread(0.0)
    for t in range(len(variance) if offset else 0):
        total -= 0.5 * offset / variance[t]
    return total


@leaf
def initial_excess(value: Vector, initial: GroupInitial, k: int) -> tuple[Vector, Vector]:
    """The twin of `ops.walks.initial_excess`, for path ``k``."""
    a, b, sd = initial.a[k], initial.b[k], initial.sd[k]
    z, square = (value - initial.mean[k]) / sd, 1.0 + value * value
    excess = (a - b) * asinh(value) - 0.5 * (a + b + 1.0) * log(square) + 0.5 * z * z
    slope = (a - b) / sqrt(square) - (a + b + 1.0) * value / square + z / sd
    return where(a > 0.0, excess, 0.0), where(a > 0.0, slope, 0.0)
