"""The twin of `ops.collapsed`."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..collapsed import BIRTH, BIRTH_MEAN, BIRTH_SD, BLOCKS, GROWTH, HOLD, SHEAR, Round
from ..jumps import PIVOT_CAP
from ..likelihood import Layout, Series
from ..noise import Source
from ..shrinkage import Hyperprior
from .arma import (
    VARIANCE,
    Plan,
    accumulate,
    evaluate,
    evaluate_all,
    initial_excess,
    load_work,
    paths_of,
    plan_of,
    set_column,
    step_variance,
)
from .chain import filter_backward, log_evidence, sample
from .lanes import (
    Vector,
    Vectors,
    exp,
    load,
    log,
    normals,
    seed_of,
    store,
    uniform,
    z_log_density,
    zeros,
)
from .launch import Kernel, empty, helper, table
from .sites import add_at, search, take
from .vector import WIDTH, any_lane, at_least, at_most, floor, scratch, spread, sqrt, where

# Rows of a point. Row 0 of each is the initial value's, which has no η or h.
_ETA, _H, _VARIANCE, _CUMULATIVE, _STEPS = range(5)


@helper
def _marginal(
    mu: Vector, kappa: Vector, anchor: Vectors, point: Vectors, filtered: Vectors
) -> Vector:
    """Fill a point's variances and pivot weights from its η; return the anchor's log density.

    The anchor's rows are its precision, its linear term, and one where the series is observed.
    """
    x, total = spread(0.0), spread(0.0)
    for t in range(1, point.shape[1]):
        x = kappa * x + point[_ETA, t]
        point[_H, t] = mu + x
    for t in range(1, point.shape[1]):
        point[_VARIANCE, t] = step_variance(point[_H, t])
    for t in range(1, point.shape[1]):
        rise = at_least(point[_ETA, t], 0.0)
        total += anchor[2, t] * at_most(point[_VARIANCE, t], PIVOT_CAP) * rise * rise
        point[_CUMULATIVE, t] = total
    filter_backward(anchor[0], anchor[1], point[_VARIANCE], spread(1.0), filtered)
    return log_evidence(filtered, point[_VARIANCE])


@helper
def _pivot_density(point: Vectors, site: Vector) -> Vector:
    """Log of the prior density of η at ``site`` times the chance that it is the pivot."""
    eta = take(point[_ETA], site)
    weight = at_most(take(point[_VARIANCE], site), PIVOT_CAP) * eta * eta
    odds = weight / point[_CUMULATIVE, point.shape[1] - 1] / (math.pi * (1.0 + exp(-eta)))
    return where(eta > 0.0, log(odds) - 0.5 * eta, -np.inf)


@helper
def _birth_odds(point: Vectors, site: Vector, length: Vector) -> Vector:
    """Log of the prior and proposal terms in the ratio of a birth that leaves this point."""
    z = (take(point[_H], site) - BIRTH_MEAN) / BIRTH_SD
    return (
        _pivot_density(point, site)
        + log(length * (BIRTH_SD * math.sqrt(2 * math.pi)))
        + 0.5 * z * z
    )


@helper
def _prior_change(old: Vector, new: Vector, mean: float, sd: float) -> Vector:
    return (old - new) * (old + new - 2 * mean) / (2 * sd * sd) if sd > 0 else spread(0.0)


@helper
def _log_sum_of_sds(kappa: Vector, eta: Vectors, observed: Vectors) -> Vector:
    x = total = spread(0.0)
    for t in range(1, len(eta)):
        x = kappa * x + eta[t]
        total += observed[t] * exp(0.5 * x)
    return log(total)


@helper
def _hold(
    seed: Vector,
    block: int,
    threshold: Vector,
    mu: Vector,
    kappa: Vector,
    observed: Vectors,
    point: Vectors,
    eta: Vectors,
) -> Vector:
    """Mark large h at random, and set ``eta`` to hold them; return the log ratio of η's prior."""
    x = ratio = spread(0.0)
    for t in range(1, len(eta)):
        variance = point[_VARIANCE, t]
        held = uniform(seed, block, t) * (variance + threshold) < variance * observed[t]
        eta[t] = where(held, point[_H, t] - mu - kappa * x, point[_ETA, t])
        x = kappa * x + eta[t]
        if any_lane(held):
            ratio += z_log_density(eta[t]) - z_log_density(point[_ETA, t])
    return ratio


@helper
def _unmarked(threshold: Vector, observed: Vectors, old: Vectors, new: Vectors) -> Vector:
    """Log ratio of the chances of `_hold`'s marks, at the new and the old variances."""
    total, product = spread(0.0), spread(1.0)
    for t in range(1, len(old)):
        product *= (threshold + observed[t] * old[t]) / (threshold + observed[t] * new[t])
        if t & 3 == 0:
            total, product = total + log(product), spread(1.0)
    return total + log(product)


@Kernel
def _move_variances(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    offset: float,
    rounds: NDArray,
    steps_in: NDArray,
    values_in: NDArray,
    past_in: NDArray,
    weight_in: NDArray,
    h_in: NDArray,
    mu_in: NDArray,
    kappa_in: NDArray,
    initial_in: NDArray,
    curvature_in: NDArray,
    steps_out: NDArray,
    h_out: NDArray,
    mu_out: NDArray,
    kappa_out: NDArray,
    share_out: NDArray,
) -> None:
    rows, variance = steps_in.shape[1], plan[0][0, VARIANCE]
    count = steps_in.shape[2] - (variance >= 0)
    anchor, filtered, point, trial = (
        zeros(3, rows),
        scratch((3, rows)),
        zeros(5, rows),
        zeros(5, rows),
    )
    observed = anchor[2]
    for group in range(first, stop, WIDTH):
        seed = seed_of(keys, group, stream)
        work = load_work(plan, values_in, past_in, weight_in, group)
        steps, h, initial = load(steps_in, group), load(h_in, group), load(initial_in, group)
        mus, kappas, curvature = (
            load(mu_in, group),
            load(kappa_in, group),
            load(curvature_in, group),
        )
        paths, share, length, precision = paths_of(steps), zeros(1, 1), spread(0.0), work.precision
        likelihood, made = evaluate_all(plan, work, paths, offset), 0
        for t in range(1, rows):
            observed[t] = where(precision[t - 1] > 0.0, 1.0, 0.0)
            length += observed[t]
        for i in range(len(rounds)):
            column, mu_mean, mu_sd, kappa_mean, kappa_sd, _, weakest, strongest = rounds[i, :8]
            k, block, before = int(column), BLOCKS * i, spread(0.0)
            mu, kappa, centre = mus[0, k], kappas[0, k], initial[k, 0]
            strength = exp(weakest + (strongest - weakest) * uniform(seed, block, 0))
            residuals = normals(seed, block + 1, rows)
            point[_VARIANCE, 0] = trial[_VARIANCE, 0] = initial[k, 1] * initial[k, 1]
            for t in range(1, rows):
                bend = (
                    0.5 * observed[t]
                    if k == variance
                    else curvature[k * count + k, t - 1] * precision[t - 1]
                )
                anchor[0, t] = bend = strength * bend
                anchor[1, t] = bend * (paths[k, t] - centre) + sqrt(bend) * residuals[t]
                point[_ETA, t], before = h[k, t - 1] - mu - kappa * before, h[k, t - 1] - mu
            rest, before = _marginal(mu, kappa, anchor, point, filtered), spread(0.0)
            rest += initial_excess(steps[k, 0], initial[k])[0]
            for t in range(rows):
                width = point[_VARIANCE, t] * filtered[2, t]
                step = steps[k, t] if t else steps[k, 0] - centre
                residuals[t] = (step - width * (filtered[1, t] - filtered[0, t] * before)) / sqrt(
                    width
                )
                point[_STEPS, t], before = steps[k, t], paths[k, t] - centre

            moves = int(rounds[i, 8] + rounds[i, 9] + rounds[i, 10] + rounds[i, 11] + rounds[i, 12])
            jumps, made = normals(seed, block + 2, 2 * moves), made + moves
            kind, left = HOLD, rounds[i, 8]
            for move in range(moves):
                while left == 0:
                    kind, left = kind + 1, rounds[i, 9 + kind]
                left -= 1
                one, two = uniform(seed, block, 4 * move + 1), uniform(seed, block, 4 * move + 2)
                jump, other, born = jumps[2 * move], jumps[2 * move + 1], one < 0.5
                new_mu, new_kappa, site = mu, kappa, search(point[_CUMULATIVE], two)
                threshold, ratio = exp(3.0 * uniform(seed, block, 4 * move + 4) - 6.5), spread(0.0)
                for t in range(rows):
                    trial[_ETA, t], trial[_STEPS, t] = point[_ETA, t], residuals[t]
                if kind == BIRTH:
                    site = where(born, 1.0 + floor(two * length), site)
                    grown = BIRTH_MEAN + BIRTH_SD * jump - take(point[_H], site)
                    redrawn = log(jump * jump / (other * other)) - take(point[_ETA], site)
                    add_at(trial[_ETA], site, where(born, grown, redrawn))
                elif kind == GROWTH:
                    add_at(trial[_ETA], site, 4.0 * exp(-one) * jump)
                else:
                    new_kappa += (
                        1.2 * kappa_sd * exp((-1.5 if kind == SHEAR else -2.5) * two) * other
                    )
                    inside = abs(new_kappa) < 1.0
                    new_kappa = where(inside, new_kappa, kappa)
                    if kind == SHEAR:
                        new_mu += 2.0 * _log_sum_of_sds(kappa, point[_ETA], observed)
                        new_mu -= 2.0 * _log_sum_of_sds(new_kappa, point[_ETA], observed)
                    else:
                        new_mu += 1.2 * mu_sd * exp(-2.0 * one) * jump
                    ratio = _prior_change(mu, new_mu, mu_mean, mu_sd)
                    ratio += _prior_change(kappa, new_kappa, kappa_mean, kappa_sd)
                    ratio = where(inside, ratio, -np.inf)
                    if kind == HOLD:
                        marks = block + 3 + move
                        ratio += _hold(
                            seed, marks, threshold, new_mu, new_kappa, observed, point, trial[_ETA]
                        )

                new_rest = _marginal(new_mu, new_kappa, anchor, trial, filtered)
                sample(filtered, trial[_VARIANCE], spread(1.0), trial[_STEPS], paths[k])
                trial[_STEPS, 0] += centre
                for t in range(rows):
                    paths[k, t] += centre
                set_column(plan, work, k, paths[k])
                proposed = evaluate(plan, work, paths, offset)
                new_rest += initial_excess(trial[_STEPS, 0], initial[k])[0]
                if kind == HOLD:
                    ratio += _unmarked(threshold, observed, point[_VARIANCE], trial[_VARIANCE])
                elif kind == BIRTH:
                    ratio = where(
                        born, _birth_odds(trial, site, length), -_birth_odds(point, site, length)
                    )
                elif kind == GROWTH:
                    ratio = _pivot_density(trial, site) - _pivot_density(point, site)
                if kind >= BIRTH:
                    ratio = where(site > 0.0, ratio, -np.inf)
                ratio += (proposed - likelihood) + (new_rest - rest)
                accept = log(uniform(seed, block, 4 * move + 3)) < ratio
                if any_lane(accept):
                    share[0, 0] += where(accept, 1.0, 0.0)
                    mu, kappa = where(accept, new_mu, mu), where(accept, new_kappa, kappa)
                    likelihood, rest = (
                        where(accept, proposed, likelihood),
                        where(accept, new_rest, rest),
                    )
                    for row in range(len(point)):
                        for t in range(rows):
                            point[row, t] = where(accept, trial[row, t], point[row, t])

            mus[0, k], kappas[0, k], steps[k, 0] = mu, kappa, point[_STEPS, 0]
            for t in range(1, rows):
                steps[k, t], h[k, t - 1] = point[_STEPS, t], point[_H, t]
            accumulate(steps[k], paths[k])
            set_column(plan, work, k, paths[k])
        store(steps_out, group, steps)
        store(h_out, group, h)
        store(mu_out, group, mus)
        store(kappa_out, group, kappas)
        share[0, 0] /= made
        store(share_out, group, share)


def move_variances(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    initial: Tensor,
    curvature: Tensor,
    rounds: tuple[tuple[Hyperprior, Round], ...],
) -> tuple[Tensor, ...]:
    out = [empty(*like.shape) for like in (steps, log_step_variance, mu, mu)]
    out.append(empty(mu.shape[0]))
    settings = source.keys, source.stream, plan_of(layout), float(layout.offset), table(rounds)
    arrays = steps, *series, log_step_variance, mu, kappa, initial, curvature.flatten(2)
    _move_variances(*series.weight.shape, *settings, *arrays, *out)
    return tuple(out)
