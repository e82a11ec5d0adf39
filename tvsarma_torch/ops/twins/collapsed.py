"""The twin of `ops.collapsed`."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..collapsed import Hyperprior
from ..likelihood import Layout, Series
from ..noise import Source
from .arma import (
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
from .launch import Kernel, empty, helper
from .vector import WIDTH, at_most, scratch, spread, sqrt, where


@helper
def _marginal(
    mu: Vector,
    kappa: Vector,
    prior: NDArray,
    eta: Vectors,
    stand_in: Vectors,
    h: Vectors,
    filtered: Vectors,
) -> Vector:
    """Log density of μ and κ under the stand-in, whose rows are precision, linear and variance."""
    x, one, variance = spread(0.0), spread(1.0), stand_in[2]
    for t in range(len(eta)):
        x = kappa * x + eta[t]
        h[t] = mu + x
    for t in range(len(eta)):
        variance[t + 1] = step_variance(h[t])
    filter_backward(stand_in[0], stand_in[1], variance, one, filtered)
    a = (mu - prior[1]) / prior[2]
    b = (kappa - prior[3]) / prior[4] if prior[4] > 0 else spread(0.0)
    return where(
        abs(kappa) < 1.0, log_evidence(filtered, variance) - 0.5 * (a * a + b * b), -np.inf
    )


@helper
def _remainder(path: Vectors, stand_in: Vectors, initial: Vectors) -> Vector:
    total = initial_excess(path[0], initial)[0]
    for t in range(len(path)):
        x = path[t] - initial[0]
        total -= x * (stand_in[1, t] - 0.5 * stand_in[0, t] * x)
    return total


@Kernel
def _move_hyperparameters(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    offset: float,
    priors: NDArray,
    tries: int,
    steps_in: NDArray,
    values_in: NDArray,
    past_in: NDArray,
    weight_in: NDArray,
    h_in: NDArray,
    mu_in: NDArray,
    kappa_in: NDArray,
    initial_in: NDArray,
    curvature_in: NDArray,
    linear_in: NDArray,
    size_in: NDArray,
    steps_out: NDArray,
    h_out: NDArray,
    mu_out: NDArray,
    kappa_out: NDArray,
    chances_out: NDArray,
) -> None:
    rows, count = steps_in.shape[1:]
    stand_in, filtered, noise = zeros(3, rows), scratch((3, rows)), scratch((rows,))
    eta, trial = scratch((rows - 1,)), scratch((rows - 1,))
    for group in range(first, stop, WIDTH):
        seed, work = (
            seed_of(keys, group, stream),
            load_work(plan, values_in, past_in, weight_in, group),
        )
        steps, h, initial = load(steps_in, group), load(h_in, group), load(initial_in, group)
        mus, kappas, size = load(mu_in, group), load(kappa_in, group), load(size_in, group)
        curvature, linear = load(curvature_in, group), load(linear_in, group)
        paths, chances = paths_of(steps), zeros(1, count)
        likelihood = evaluate_all(plan, work, paths, offset)
        for row in range(len(priors)):
            prior = priors[row]
            k, before = int(prior[0]), spread(0.0)
            mu, kappa, centre = mus[0, k], kappas[0, k], initial[k, 0]
            stand_in[2, 0] = initial[k, 1] * initial[k, 1]
            for t in range(rows - 1):
                given = linear[k, t]
                for j in range(count):
                    given -= curvature[k * count + j, t] * (centre if j == k else paths[j, t + 1])
                stand_in[0, t + 1], stand_in[1, t + 1] = curvature[k * count + k, t], given
                eta[t], before = h[k, t] - mu - kappa * before, h[k, t] - mu

            value, before = _marginal(mu, kappa, prior, eta, stand_in, trial, filtered), spread(0.0)
            for t in range(rows):
                width = stand_in[2, t] * filtered[2, t]
                step = steps[k, t] if t else steps[k, 0] - centre
                noise[t] = (step - width * (filtered[1, t] - filtered[0, t] * before)) / sqrt(width)
                before = paths[k, t] - centre
            jumps = normals(seed, 2 * k, 2 * tries)
            for i in range(tries):
                scale = size[0, k] * exp(-1.5 * uniform(seed, 2 * k + 1, 2 * i))
                new_mu = mu + scale * prior[2] * jumps[2 * i]
                new_kappa = kappa + scale * prior[4] * jumps[2 * i + 1]
                proposed = _marginal(
                    new_mu, at_most(new_kappa, 1.0), prior, eta, stand_in, trial, filtered
                )
                accept = log(uniform(seed, 2 * k + 1, 2 * i + 1)) < proposed - value
                mu, kappa = where(accept, new_mu, mu), where(accept, new_kappa, kappa)
                value = where(accept, proposed, value)

            _marginal(mu, kappa, prior, eta, stand_in, trial, filtered)
            ratio = -likelihood - _remainder(paths[k], stand_in, initial[k])
            sample(filtered, stand_in[2], spread(1.0), noise, paths[k])
            noise[0] += centre
            accumulate(noise, paths[k])
            set_column(plan, work, k, paths[k])
            proposed = evaluate(plan, work, paths, offset)
            ratio += proposed + _remainder(paths[k], stand_in, initial[k])
            moved = (abs(mu - mus[0, k]) > 0.0) & (ratio > -700.0)
            chances[0, k] = where(moved, exp(at_most(ratio, 0.0)), 0.0)
            accept = uniform(seed, 2 * k + 1, 2 * tries) < chances[0, k]
            for t in range(rows):
                steps[k, t] = where(accept, noise[t], steps[k, t])
            for t in range(rows - 1):
                h[k, t] = where(accept, trial[t], h[k, t])
            mus[0, k], kappas[0, k] = (
                where(accept, mu, mus[0, k]),
                where(accept, kappa, kappas[0, k]),
            )
            likelihood = where(accept, proposed, likelihood)
            accumulate(steps[k], paths[k])
            set_column(plan, work, k, paths[k])
        store(steps_out, group, steps)
        store(h_out, group, h)
        store(mu_out, group, mus)
        store(kappa_out, group, kappas)
        store(chances_out, group, chances)


@cache
def _table(priors: tuple[Hyperprior, ...]) -> NDArray:
    return np.array(priors, dtype=np.float64).reshape(-1, 5)


def move_hyperparameters(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    initial: Tensor,
    curvature: Tensor,
    linear: Tensor,
    size: Tensor,
    priors: tuple[Hyperprior, ...],
    tries: int,
) -> tuple[Tensor, ...]:
    out = tuple(empty(*like.shape) for like in (steps, log_step_variance, mu, mu, mu))
    settings = (
        source.keys,
        source.stream,
        plan_of(layout),
        float(layout.offset),
        _table(priors),
        tries,
    )
    arrays = (
        steps,
        *series,
        log_step_variance,
        mu,
        kappa,
        initial,
        curvature.flatten(2),
        linear,
        size,
    )
    _move_hyperparameters(*series.weight.shape, *settings, *arrays, *out)
    return out
