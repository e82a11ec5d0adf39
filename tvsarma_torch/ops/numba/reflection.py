"""The twin of `ops.reflection`."""

import math
import sys

from ..reflection import FARTHEST, LIKELIEST, MARGIN, PULL, Z_VARIANCE
from ..shrinkage import Hyperprior
from .lanes import Vector, Vectors, log, rough_exp, uniform
from .launch import helper, inline, leaf
from .vector import any_lane, at_least, at_most, scratch, spread, where
from .walks import GroupWalks, is_within_limits, limited, z_log_sum

_TINY = sys.float_info.min


@inline
def _is_telling(log_square: Vector) -> Vector:
    return is_within_limits(log_square - MARGIN, log_square + MARGIN)


@leaf
def _reflect_sites(first: int, h: Vectors, kappa: Vector, room: Vectors) -> None:
    """Every other h from ``first``. The loops are short, so that the CPU can overlap their sites.

    The ratio is taken as a product, with ``Z(η) ∝ exp(η / 2) / (1 + growth)``.
    """
    eta, growth, log_squares = room[0], room[1], room[2]
    level, factor, rise = room[3], room[4], room[5]
    count, last = (len(h) + 1 - first) // 2, len(h) - 1
    for i in range(count):
        t = 2 * i + first
        slope, gap = kappa if t < last else spread(0.0), log_squares[t] + LIKELIEST - h[t]
        pull = slope * (eta[t + 1] - slope * gap) - (eta[t] + gap)
        change = 2.0 * (gap + PULL * at_most(at_least(pull, -FARTHEST), FARTHEST))
        rise[t] = change = where(_is_telling(log_squares[t]), change, rise[t])
        factor[2 * i] = rough_exp(change)
        factor[2 * i + 1] = rough_exp(log_squares[t] - limited(h[t]))
    for i in range(count):
        t = 2 * i + first
        fall, square = kappa * rise[t] if t < last else spread(0.0), factor[2 * i + 1]
        tilt, inside = square / factor[2 * i], is_within_limits(h[t], h[t] + rise[t])
        if any_lane(~inside):
            new = limited(h[t] + rise[t])
            clamped = rough_exp(log_squares[t] - new) + (new - limited(h[t]) - rise[t])
            tilt = where(inside, tilt, clamped)
        level[t] *= rough_exp(0.5 * (tilt - square + fall))
        factor[2 * i + 1] = rough_exp(-fall)
    for i in range(count):
        t = 2 * i + first
        own, after = growth[t] * factor[2 * i], growth[t + 1] * factor[2 * i + 1]
        accept = level[t] * (1.0 + own) * (1.0 + after) < (1.0 + growth[t]) * (1.0 + growth[t + 1])
        change = where(accept, rise[t], 0.0)
        h[t], eta[t] = h[t] + change, eta[t] + change
        eta[t + 1] -= kappa * change if t < last else spread(0.0)
        growth[t] = where(accept, own, growth[t])
        growth[t + 1] = where(accept, after, growth[t + 1])


@leaf
def _change(value: Vector, eta: Vectors, loading: Vectors, mean: float, sd: float) -> Vector:
    """That of `ops.reflection._mirror`. Turns the ``loading`` into the proposal's η."""
    precision = spread(Z_VARIANCE / (sd * sd))
    pull = precision * (mean - value)
    for t in range(len(eta)):
        precision, pull = precision + loading[t] * loading[t], pull + loading[t] * eta[t]
    change = 2.0 * pull / precision
    for t in range(len(eta)):
        loading[t] = eta[t] - loading[t] * change
    return change


@helper
def reflect(seed: Vector, block: int, walks: GroupWalks, prior: Hyperprior) -> None:
    k, length = prior.column, walks.h.shape[1]
    h, steps, kappa, at = walks.h[k], walks.steps[k], walks.kappa[k], 2 * k * (length + 1)
    room, before = scratch((6, length + 1)), spread(0.0)
    eta, growth, log_squares, level, trial = room[0], room[1], room[2], room[3], room[4, :length]
    for t in range(length):
        centred = h[t] - walks.mu[k]
        eta[t], before = centred - kappa * before, centred
        growth[t] = rough_exp(eta[t])
    for t in range(length):
        log_squares[t] = log(steps[t + 1] * steps[t + 1] + max(prior.offset, _TINY))
    for t in range(length):
        level[t], room[5, t] = uniform(seed, block, at + t), spread(0.0)
        if any_lane(~_is_telling(log_squares[t])):
            room[5, t] = MARGIN * (uniform(seed, block, at + length + 2 + t) - 0.5)
    eta[length] = growth[length] = spread(0.0)
    for first in range(2):
        _reflect_sites(first, h, kappa, room)

    eta = eta[:length]
    density = z_log_sum(eta)
    for i in range(2 if prior.kappa_sd else 1):  # μ, then κ
        values, limit = (walks.kappa, 1.0) if i else (walks.mu, math.inf)
        mean, sd = (prior.kappa_mean, prior.kappa_sd) if i else (prior.mu_mean, prior.mu_sd)
        trial[0], mu = spread(1.0 - i), walks.mu[k]
        for t in range(length - 1):
            trial[t + 1] = h[t] - mu if i else 1.0 - kappa
        change = _change(values[k], eta, trial, mean, sd)
        new_density = z_log_sum(trial)
        ratio = new_density - density + change * (mean - values[k] - 0.5 * change) / (sd * sd)
        inside = abs(values[k] + change) < limit
        accept = (log(uniform(seed, block, at + length + i)) < ratio) & inside
        values[k] += where(accept, change, 0.0)
        density = where(accept, new_density, density)
        for t in range(0 if i else length):
            eta[t] = where(accept, trial[t], eta[t])
