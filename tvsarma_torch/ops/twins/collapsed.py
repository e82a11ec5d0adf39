"""The twin of `ops.collapsed`."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..collapsed import BIRTH_MEAN, BIRTH_SD, Round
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
from .lanes import Vector, Vectors, exp, load, log, normals, seed_of, store, uniform, zeros
from .launch import Kernel, empty, helper, table
from .sites import add_at, search, take
from .vector import WIDTH, any_lane, at_least, at_most, floor, scratch, spread, sqrt, where

# Rows of a point. Row 0 of each is the initial value's, which has no η or h.
_ETA, _H, _VARIANCE, _CUMULATIVE, _STEPS = range(5)


@helper
def _marginal(
    mu: Vector, kappa: Vector, anchor: Vectors, point: Vectors, filtered: Vectors
) -> Vector:
    """Fill a point's variances and pivot weights from its η; return the anchor's log density."""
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
            anchor[2, t] = where(precision[t - 1] > 0.0, 1.0, 0.0)
            length += anchor[2, t]
        for i in range(len(rounds)):
            (
                column,
                mu_mean,
                mu_sd,
                kappa_mean,
                kappa_sd,
                _,
                weakest,
                strongest,
                shifts,
                births,
                growths,
            ) = rounds[i]
            k, before = int(column), spread(0.0)
            mu, kappa, centre = mus[0, k], kappas[0, k], initial[k, 0]
            strength = exp(weakest + (strongest - weakest) * uniform(seed, 3 * i, 0))
            residuals = normals(seed, 3 * i + 1, rows)
            point[_VARIANCE, 0] = trial[_VARIANCE, 0] = initial[k, 1] * initial[k, 1]
            for t in range(1, rows):
                bend = (
                    0.5 * anchor[2, t]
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

            moves = int(shifts + births + growths)
            jumps, made = normals(seed, 3 * i + 2, 2 * moves), made + moves
            for move in range(moves):
                one, two = uniform(seed, 3 * i, 4 * move + 1), uniform(seed, 3 * i, 4 * move + 2)
                jump, other, born = jumps[2 * move], jumps[2 * move + 1], one < 0.5
                new_mu, new_kappa, site = mu, kappa, search(point[_CUMULATIVE], two)
                ratio, possible = spread(0.0), site > 0.0
                for t in range(rows):
                    trial[_ETA, t], trial[_STEPS, t] = point[_ETA, t], residuals[t]
                if move < shifts:
                    new_mu = mu + 1.2 * mu_sd * exp(-2.0 * one) * jump
                    new_kappa = kappa + 1.2 * kappa_sd * exp(-2.5 * two) * other
                    ratio = _prior_change(mu, new_mu, mu_mean, mu_sd)
                    ratio += _prior_change(kappa, new_kappa, kappa_mean, kappa_sd)
                    possible = abs(new_kappa) < 1.0
                    new_kappa = where(possible, new_kappa, kappa)
                elif move < shifts + births:
                    site = where(born, 1.0 + floor(two * length), site)
                    grown = BIRTH_MEAN + BIRTH_SD * jump - take(point[_H], site)
                    redrawn = log(jump * jump / (other * other)) - take(point[_ETA], site)
                    add_at(trial[_ETA], site, where(born, grown, redrawn))
                    possible = site > 0.0
                else:
                    add_at(trial[_ETA], site, 4.0 * exp(-one) * jump)

                new_rest = _marginal(new_mu, new_kappa, anchor, trial, filtered)
                sample(filtered, trial[_VARIANCE], spread(1.0), trial[_STEPS], paths[k])
                trial[_STEPS, 0] += centre
                for t in range(rows):
                    paths[k, t] += centre
                set_column(plan, work, k, paths[k])
                proposed = evaluate(plan, work, paths, offset)
                new_rest += initial_excess(trial[_STEPS, 0], initial[k])[0]
                if move >= shifts + births:
                    ratio = _pivot_density(trial, site) - _pivot_density(point, site)
                elif move >= shifts:
                    ratio = where(
                        born, _birth_odds(trial, site, length), -_birth_odds(point, site, length)
                    )
                ratio += (proposed - likelihood) + (new_rest - rest)
                accept = possible & (log(uniform(seed, 3 * i, 4 * move + 3)) < ratio)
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
