"""The twin of `ops.shrinkage`."""

import sys

from numpy.typing import NDArray
from torch import Tensor

from ..random import Source
from ..shrinkage import KAPPA_TRIES, Hyperprior
from .chain import filter_backward, sample
from .lanes import load, normals, seed_of, store
from .launch import NumbaKernel, empty, table
from .log_variance import draw_components
from .polya_gamma import polya_gamma
from .vector import WIDTH, scratch, spread, sqrt, where

_TINY = sys.float_info.min


@NumbaKernel
def _draw_shrinkage(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    priors: NDArray,
    steps_in: NDArray,
    h_in: NDArray,
    mu_in: NDArray,
    kappa_in: NDArray,
    h_out: NDArray,
    mu_out: NDArray,
    kappa_out: NDArray,
) -> None:
    length = h_in.shape[1]
    eta, seen, filtered = scratch((length,)), scratch((length,)), scratch((3, length))
    for group in range(first, stop, WIDTH):
        seed, steps, hs = seed_of(keys, group, stream), load(steps_in, group), load(h_in, group)
        mus, kappas = load(mu_in, group), load(kappa_in, group)
        draws = normals(seed, 2, (KAPPA_TRIES + 1) * len(priors))
        variates = normals(seed, 1, length * len(priors))
        for i in range(len(priors)):
            prior = priors[i]
            k, mu_mean, mu_sd = prior.column, prior.mu_mean, prior.mu_sd
            kappa_mean, kappa_sd = prior.kappa_mean, prior.kappa_sd
            mu, kappa, h, values, before = mus[0, k], kappas[0, k], hs[k], steps[k], spread(0.0)
            for t in range(length):
                eta[t], before = h[t] - mu - kappa * before, h[t] - mu
            xi = polya_gamma(seed, 1000 * (i + 1), eta)[:length]

            precision = pull = spread(0.0)
            for t in range(1, length):
                precision, pull = precision + xi[t], pull + xi[t] * eta[t]
            precision = xi[0] + (1.0 - kappa) * (1.0 - kappa) * precision + 1 / (mu_sd * mu_sd)
            pull = xi[0] * eta[0] + (1.0 - kappa) * pull + (mu_mean - mu) / (mu_sd * mu_sd)
            mu += (pull + sqrt(precision) * draws[(KAPPA_TRIES + 1) * i]) / precision
            if kappa_sd > 0:
                precision = spread(1 / (kappa_sd * kappa_sd))
                pull = kappa_mean * precision
                for t in range(1, length):
                    weighted = xi[t] * (h[t - 1] - mu)
                    precision += weighted * (h[t - 1] - mu)
                    pull += weighted * (h[t] - mu)
                for j in range(1, KAPPA_TRIES + 1):
                    draw = (pull + sqrt(precision) * draws[(KAPPA_TRIES + 1) * i + j]) / precision
                    kappa = where(abs(draw) < 1.0, draw, kappa)

            for t in range(length):
                xi[t], seen[t] = 1.0 / xi[t], spread(1.0)
            draw_components(seed, i * length, values, seen, max(prior.offset, _TINY), h)
            for t in range(length):
                values[t] = seen[t] * (values[t] - mu)
            filter_backward(seen, values, xi, kappa, filtered)
            sample(filtered, xi, kappa, variates[i * length :], h)
            for t in range(length):
                h[t] += mu
            mus[0, k], kappas[0, k] = mu, kappa
        store(h_out, group, hs)
        store(mu_out, group, mus)
        store(kappa_out, group, kappas)


def draw_shrinkage(
    source: Source,
    steps: Tensor,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    priors: tuple[Hyperprior, ...],
) -> tuple[Tensor, Tensor, Tensor]:
    lanes, length, count = steps.shape
    out = empty(lanes, length, count), empty(lanes, count), empty(lanes, count)
    settings = source.keys, source.stream, table(Hyperprior, priors)
    _draw_shrinkage(lanes, length, *settings, steps, log_step_variance, mu, kappa, *out)
    return out
