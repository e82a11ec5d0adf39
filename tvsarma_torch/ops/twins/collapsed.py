"""The twin of `ops.collapsed`."""

import math
from typing import NamedTuple

import numpy as np

from ..collapsed import (
    ANCHOR,
    BIRTH,
    BIRTH_MEAN,
    BIRTH_SD,
    FREE_LIMIT,
    FRESH,
    KAPPA_RANGE,
    KAPPA_SIZE,
    MARK_THRESHOLD,
    MARKS,
    MU_RANGE,
    MU_SIZE,
    NORMALS,
    RENEWAL,
    RENEWAL_WIDTH,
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
    z_log_density,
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
    residuals: Vectors
    steps: Vectors


class _Anchor(NamedTuple):
    """With ones and zeros for truth, and room for the ``filtered`` chain."""

    precision: Vectors
    linear: Vectors
    saturated: Vectors
    markable: Vectors
    marked: Vectors
    filtered: Vectors
    limit: Vector
    holds: bool


class _Noise(NamedTuple):
    size: Vector
    place: Vector
    first: Vector
    second: Vector


@inline
def _between(log_range: tuple[float, float], level: Vector) -> Vector:
    return exp(log_range[0] + (log_range[1] - log_range[0]) * level)


@inline
def _is_saturated(path: Vectors, t: int, limit: Vector, observed: Vectors) -> Vector:
    return where(abs(path[t]) > limit, observed[t] if t else spread(1.0), 0.0)


@helper
def _draw_anchor(
    seed: Vector, block: int, group: Group, variance: Vectors, k: int, plan: Round
) -> _Anchor:
    observed, path, size = group.observed, group.walks.paths[k], len(group.observed)
    count = group.plan.size + (group.plan.mean_column >= 0)
    strength = _between((plan.weakest, plan.strongest), uniform(seed, block + UNIFORMS, 0))
    limit = _between(SATURATION, uniform(seed, block + UNIFORMS, 1))
    threshold = _between(MARK_THRESHOLD, uniform(seed, block + UNIFORMS, 2))
    if not plan.holds or k >= group.plan.size:
        limit = spread(FREE_LIMIT if k < group.plan.size else np.inf)
    rows, noise, filtered = zeros(5, size), normals(seed, block + ANCHOR, size), scratch((3, size))
    anchor = _Anchor(rows[0], rows[1], rows[2], rows[3], rows[4], filtered, limit, plan.holds)
    for t in range(size):
        anchor.saturated[t] = _is_saturated(path, t, limit, observed)
    for t in range(1, size):
        if k == group.plan.variance_column:
            bend = VARIANCE_CURVATURE * observed[t]
        else:
            bend = group.curvature[k * count + k, t - 1] * group.work.precision[t - 1]
        anchor.precision[t] = bend = strength * bend * (1.0 - anchor.saturated[t])
        anchor.linear[t] = bend * (path[t] - group.initial.mean[k]) + sqrt(bend) * noise[t]
    for t in range(1, size if plan.holds else 0):
        anchor.markable[t] = observed[t] * (1.0 - anchor.saturated[t - 1]) / threshold
        odds = anchor.markable[t] * variance[t]
        anchor.marked[t] = where(uniform(seed, block + MARKS, t) * (1.0 + odds) < odds, 1.0, 0.0)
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
def _renew(
    seed: Vector, block: int, point: _Point, anchor: _Anchor, noise: _Noise, length: Vector
) -> None:
    middle, half = noise.place * length, _between(RENEWAL_WIDTH, noise.size)
    for t in range(len(point.eta)):
        inside = (abs(t - middle) < half) & (anchor.marked[t] <= 0.0)
        if t and any_lane(inside):
            above, below = normal_pair(seed, block, 2 * t)
            point.eta[t] = where(inside, log(above * above / (below * below)), point.eta[t])
        inside = inside & (anchor.saturated[t] > 0.0)
        if any_lane(inside):
            fresh = normal_pair(seed, block, 2 * t + 1)[0]
            point.residuals[t] = where(inside, fresh, point.residuals[t])


@leaf
def _birth_odds(point: _Point, site: Vector, total: Vector, length: Vector) -> Vector:
    z = (take(point.h, site) - BIRTH_MEAN) / BIRTH_SD
    proposal = -0.5 * z * z - log(length * (BIRTH_SD * math.sqrt(math.tau)))
    return log_death(take(point.variance, site), take(point.eta, site), total) - proposal


@leaf
def _fill_h(old: _Point, new: _Point, mu: Vector, kappa: Vector, marks: Vectors) -> Vector:
    centred = ratio = spread(0.0)
    for t in range(1, len(new.h)):
        marked = marks[t] > 0.0
        if any_lane(marked):
            new.eta[t] = where(marked, old.h[t] - mu - kappa * centred, new.eta[t])
            ratio += where(marked, z_log_density(new.eta[t]) - z_log_density(old.eta[t]), 0.0)
        centred = kappa * centred + new.eta[t]
        new.h[t] = mu + centred
    for t in range(1, len(new.h)):
        new.variance[t] = step_variance(new.h[t])
    return ratio


@leaf
def _integrate(anchor: _Anchor, variance: Vectors, offset: float) -> Vector:
    total, product = offset_log_density(variance[1:], offset), spread(1.0)
    for t in range(1, len(variance) if anchor.holds else 0):
        product *= 1.0 + anchor.markable[t] * variance[t]
        if t & 3 == 0:  # four factors of 1e50 or less cannot overflow
            total, product = total - log(product), spread(1.0)
    filter_backward(anchor.precision, anchor.linear, variance, spread(1.0), anchor.filtered)
    return log_evidence(anchor.filtered, variance) + total - log(product)


@leaf
def _standardise(point: _Point, filtered: Vectors, path: Vectors, centre: Vector) -> None:
    before = spread(0.0)
    for t in range(len(path)):
        width = point.variance[t] * filtered[2, t]
        mean = width * (filtered[1, t] - filtered[0, t] * before)
        point.residuals[t] = (point.steps[t] - (mean if t else mean + centre)) / sqrt(width)
        before = path[t] - centre


@leaf
def _rebuild(group: Group, k: int, point: _Point, anchor: _Anchor) -> Vector:
    """Make the steps and path k from the residuals; count the times that cross the limit."""
    path, centre, crossed = group.walks.paths[k], group.initial.mean[k], spread(0.0)
    copy(point.residuals, point.steps)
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
    old, new, cumulative = zeros(5, size), zeros(5, size), scratch((size,))
    point = _Point(old[0], old[1], old[2], old[3], old[4])
    trial = _Point(new[0], new[1], new[2], new[3], new[4])
    copy(walks.h[k], point.h[1:])
    copy(walks.steps[k], point.steps)
    before = accepted = spread(0.0)
    for t in range(1, size):
        centred = point.h[t] - walks.mu[k]
        point.eta[t], before = centred - walks.kappa[k] * before, centred
        point.variance[t] = step_variance(point.h[t])
    point.variance[0] = trial.variance[0] = group.initial.sd[k] * group.initial.sd[k]
    anchor = _draw_anchor(seed, block, group, point.variance, k, plan)
    evidence = _integrate(anchor, point.variance, prior.offset)
    evidence += initial_excess(path[0], group.initial, k)[0]
    _standardise(point, anchor.filtered, path, group.initial.mean[k])

    moves = plan.shifts + plan.shears + plan.renewals + plan.births
    for i in range(moves):
        kind = (i >= plan.shifts) + (i >= plan.shifts + plan.shears) + (i >= moves - plan.births)
        first, second = normal_pair(seed, block + NORMALS, i)
        own, at = block + UNIFORMS, 3 * i + 3
        noise = _Noise(uniform(seed, own, at), uniform(seed, own, at + 1), first, second)
        mu, kappa, born = walks.mu[k], walks.kappa[k], noise.size < 0.5
        ratio = site = total = spread(0.0)
        copy(point.eta, trial.eta)
        copy(point.residuals, trial.residuals)
        if kind == BIRTH:
            total = death_weights(point.variance, point.eta, observed, cumulative)
            site = 1.0 + at_most(floor(noise.place * length), length - 1.0)
            site = where(born, site, search(cumulative, noise.place))
            grown = BIRTH_MEAN + BIRTH_SD * first - take(point.h, site)
            redrawn = log(first * first / (second * second)) - take(point.eta, site)
            add_at(trial.eta, site, where(born, grown, redrawn))
        elif kind == RENEWAL:
            _renew(seed, block + FRESH + i, trial, anchor, noise, length)
        else:
            mu, kappa, ratio = _shift(group, point.eta, prior, noise, kind == SHEAR)
        ratio += _fill_h(point, trial, mu, kappa, anchor.marked)
        new_evidence = _integrate(anchor, trial.variance, prior.offset)
        crossed = _rebuild(group, k, trial, anchor)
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
