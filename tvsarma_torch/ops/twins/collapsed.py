"""The twin of `ops.collapsed`."""

import math
from typing import NamedTuple

import numpy as np

from ..collapsed import (
    ANCHOR,
    BIRTH,
    BIRTH_MEAN,
    BIRTH_SD,
    KAPPA_RANGE,
    KAPPA_SIZE,
    MU_RANGE,
    MU_SIZE,
    NORMALS,
    SATURATION,
    SHEAR,
    UNIFORMS,
    VARIANCE_CURVATURE,
    Round,
)
from ..shrinkage import Hyperprior
from .arma import set_column
from .chain import filter_backward, log_evidence, sample
from .group import Group, evaluate, follow
from .lanes import (
    Vector,
    Vectors,
    copy,
    copy_where,
    exp,
    log,
    normal_pair,
    normals,
    uniform,
    zeros,
)
from .launch import helper, inline, leaf
from .pivots import death_weights, log_death
from .sites import add_at, search, take
from .vector import any_lane, at_most, floor, scratch, spread, sqrt, where
from .walks import initial_excess, offset_log_density, step_variance


class _Point(NamedTuple):
    """One column's variables. Those in time have a row 0 for the initial value."""

    eta: Vectors
    h: Vectors
    variance: Vectors
    steps: Vectors


class _Anchor(NamedTuple):
    """With ones and zeros for truth, and room for the ``filtered`` chain."""

    precision: Vectors
    linear: Vectors
    saturated: Vectors
    filtered: Vectors
    limit: float


class _Noise(NamedTuple):
    size: Vector
    place: Vector
    first: Vector
    second: Vector


@inline
def _is_saturated(path: Vectors, t: int, limit: float, observed: Vectors) -> Vector:
    return where(abs(path[t]) > limit, observed[t] if t else spread(1.0), 0.0)


@helper
def _draw_anchor(seed: Vector, block: int, group: Group, k: int, plan: Round) -> _Anchor:
    observed, path, size = group.observed, group.walks.paths[k], len(group.observed)
    count = group.plan.size + (group.plan.mean_column >= 0)
    level, limit = uniform(seed, block + UNIFORMS, 0), SATURATION if k < group.plan.size else np.inf
    strength = exp(plan.weakest + (plan.strongest - plan.weakest) * level)
    rows, noise = zeros(3, size), normals(seed, block + ANCHOR, size)
    anchor = _Anchor(rows[0], rows[1], rows[2], scratch((3, size)), limit)
    for t in range(size):
        anchor.saturated[t] = _is_saturated(path, t, limit, observed)
    for t in range(1, size):
        if k == group.plan.variance_column:
            bend = VARIANCE_CURVATURE * observed[t]
        else:
            bend = group.curvature[k * count + k, t - 1] * group.work.precision[t - 1]
        anchor.precision[t] = bend = strength * bend * (1.0 - anchor.saturated[t])
        anchor.linear[t] = bend * (path[t] - group.initial.mean[k]) + sqrt(bend) * noise[t]
    return anchor


@leaf
def _prior_change(old: Vector, new: Vector, mean: float, sd: float) -> Vector:
    return (old - new) * (old + new - 2 * mean) / (2 * sd * sd) if sd > 0 else spread(0.0)


@leaf
def _log_sum_of_sds(kappa: Vector, eta: Vectors, observed: Vectors) -> Vector:
    centred = total = spread(0.0)
    for t in range(1, len(eta)):
        centred = kappa * centred + eta[t]
        total += observed[t] * exp(0.5 * centred)
    return log(total)


@leaf
def _shift(
    group: Group, eta: Vectors, prior: Hyperprior, noise: _Noise, shear: bool
) -> tuple[Vector, Vector, Vector]:
    mu, kappa = group.walks.mu[prior.column], group.walks.kappa[prior.column]
    stride = KAPPA_SIZE * prior.kappa_sd * exp(-KAPPA_RANGE * noise.place) * noise.second
    odds = (1.0 + kappa) / (1.0 - kappa) * exp(stride)
    new_kappa = (odds - 1.0) / (odds + 1.0)
    if shear:
        new_mu = mu + 2.0 * _log_sum_of_sds(kappa, eta, group.observed)
        new_mu -= 2.0 * _log_sum_of_sds(new_kappa, eta, group.observed)
    else:
        new_mu = mu + MU_SIZE * prior.mu_sd * exp(-MU_RANGE * noise.size) * noise.first
    ratio = _prior_change(mu, new_mu, prior.mu_mean, prior.mu_sd)
    ratio += _prior_change(kappa, new_kappa, prior.kappa_mean, prior.kappa_sd)
    return new_mu, new_kappa, ratio + log((1.0 - new_kappa * new_kappa) / (1.0 - kappa * kappa))


@leaf
def _birth_odds(point: _Point, site: Vector, total: Vector, length: Vector) -> Vector:
    z = (take(point.h, site) - BIRTH_MEAN) / BIRTH_SD
    proposal = -0.5 * z * z - log(length * (BIRTH_SD * math.sqrt(math.tau)))
    return log_death(take(point.variance, site), take(point.eta, site), total) - proposal


@leaf
def _fill_h(point: _Point, mu: Vector, kappa: Vector) -> None:
    centred = spread(0.0)
    for t in range(1, len(point.h)):
        centred = kappa * centred + point.eta[t]
        point.h[t] = mu + centred
        point.variance[t] = step_variance(mu + centred)


@leaf
def _integrate(anchor: _Anchor, variance: Vectors, offset: float) -> Vector:
    filter_backward(anchor.precision, anchor.linear, variance, spread(1.0), anchor.filtered)
    return log_evidence(anchor.filtered, variance) + offset_log_density(variance[1:], offset)


@leaf
def _standardise(
    point: _Point, filtered: Vectors, path: Vectors, centre: Vector, residuals: Vectors
) -> None:
    before = spread(0.0)
    for t in range(len(path)):
        width = point.variance[t] * filtered[2, t]
        mean = width * (filtered[1, t] - filtered[0, t] * before)
        residuals[t] = (point.steps[t] - (mean if t else mean + centre)) / sqrt(width)
        before = path[t] - centre


@leaf
def _rebuild(group: Group, k: int, point: _Point, anchor: _Anchor, residuals: Vectors) -> Vector:
    """Make the steps and path k from the residuals; count the times that cross the limit."""
    path, centre, crossed = group.walks.paths[k], group.initial.mean[k], spread(0.0)
    copy(residuals, point.steps)
    sample(anchor.filtered, point.variance, spread(1.0), point.steps, path)
    point.steps[0] += centre
    total = spread(0.0)
    for t in range(len(path)):
        path[t] = total = total + point.steps[t]  # as it will be stored, rounding and all
        crossed += abs(_is_saturated(path, t, anchor.limit, group.observed) - anchor.saturated[t])
    set_column(group.plan, group.work, k, path)
    return crossed


@helper
def anchored_round(
    seed: Vector, block: int, group: Group, prior: Hyperprior, plan: Round
) -> Vector:
    k, walks, observed, length = prior.column, group.walks, group.observed, group.length
    path, size = walks.paths[k], len(observed)
    old, new = zeros(4, size), zeros(4, size)
    cumulative, residuals = scratch((size,)), scratch((size,))
    point = _Point(old[0], old[1], old[2], old[3])
    trial = _Point(new[0], new[1], new[2], new[3])
    copy(walks.h[k], point.h[1:])
    copy(walks.steps[k], point.steps)
    before = accepted = spread(0.0)
    for t in range(1, size):
        centred = point.h[t] - walks.mu[k]
        point.eta[t], before = centred - walks.kappa[k] * before, centred
        point.variance[t] = step_variance(point.h[t])
    point.variance[0] = trial.variance[0] = group.initial.sd[k] * group.initial.sd[k]
    anchor = _draw_anchor(seed, block, group, k, plan)
    evidence = _integrate(anchor, point.variance, prior.offset)
    evidence += initial_excess(path[0], group.initial, k)[0]
    _standardise(point, anchor.filtered, path, group.initial.mean[k], residuals)

    moves = plan.shifts + plan.shears + plan.births
    for i in range(moves):
        kind = (i >= plan.shifts) + (i >= plan.shifts + plan.shears)
        first, second = normal_pair(seed, block + NORMALS, i)
        own, at = block + UNIFORMS, 3 * i + 1
        noise = _Noise(uniform(seed, own, at), uniform(seed, own, at + 1), first, second)
        mu, kappa, born = walks.mu[k], walks.kappa[k], noise.size < 0.5
        ratio = site = total = spread(0.0)
        copy(point.eta, trial.eta)
        if kind == BIRTH:
            total = death_weights(point.variance, point.eta, observed, cumulative)
            site = 1.0 + at_most(floor(noise.place * length), length - 1.0)
            site = where(born, site, search(cumulative, noise.place))
            grown = BIRTH_MEAN + BIRTH_SD * first - take(point.h, site)
            redrawn = log(first * first / (second * second)) - take(point.eta, site)
            add_at(trial.eta, site, where(born, grown, redrawn))
        else:
            mu, kappa, ratio = _shift(group, point.eta, prior, noise, kind == SHEAR)
        _fill_h(trial, mu, kappa)
        new_evidence = _integrate(anchor, trial.variance, prior.offset)
        crossed = _rebuild(group, k, trial, anchor, residuals)
        new_evidence += initial_excess(path[0], group.initial, k)[0]
        if kind == BIRTH:
            new_total = death_weights(trial.variance, trial.eta, observed, cumulative)
            odds = _birth_odds(trial, site, new_total, length)
            odds = where(born, odds, -_birth_odds(point, site, total, length))
            ratio += where(site > 0.0, odds, -np.inf)
        density = evaluate(group)
        ratio += (density - group.density[0]) + (new_evidence - evidence)
        accept = (log(uniform(seed, own, at + 2)) < ratio) & (crossed < 0.5) & (abs(kappa) < 1.0)
        if any_lane(accept):
            accepted += where(accept, 1.0, 0.0)
            walks.mu[k] = where(accept, mu, walks.mu[k])
            walks.kappa[k] = where(accept, kappa, walks.kappa[k])
            evidence = where(accept, new_evidence, evidence)
            group.density[0] = where(accept, density, group.density[0])
            for row in range(len(old)):
                copy_where(accept, new[row], old[row])

    copy(point.h[1:], walks.h[k])
    copy(point.steps, walks.steps[k])
    follow(group, k, point.steps)
    return accepted / moves
