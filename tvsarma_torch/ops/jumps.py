"""Metropolis moves of a path's large steps, tested against the exact likelihood.

Given its step variances, a jump cannot leave its place, and the likelihood is far from Gaussian
near a unit root. These moves cross both barriers. Each picks pivots with probability
proportional to ``min(step variance, PIVOT_CAP)``, which the move itself leaves unchanged.
"""

import math

import torch
from torch import Tensor

from .hamiltonian import initial_excess
from .likelihood import Layout, Series, log_likelihood, step_sd
from .noise import Source, normal, uniform
from .shrinkage import innovations, z_log_density
from .tensors import choose, constant, wide_sum

SLIDE, LIFT = 0, 1
PIVOT_CAP = 0.1
LOG_REACH = math.log(41)
# A kind of move and the columns that it acts on.
Move = tuple[int, tuple[int, ...]]


def pivots(weights: Tensor, levels: Tensor) -> Tensor:
    """Times ``[lane, count]`` drawn in proportion to ``weights``, from uniform ``levels``."""
    cumulative = weights.cumsum(1)
    return (cumulative[:, None, :-1] < (levels * cumulative[:, -1:])[..., None]).sum(-1)


def _slide(
    steps: Tensor, h: Tensor, weights: Tensor, chosen: Tensor, length: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Move the steps round a pivot, with their variances, earlier or later: a rotation."""
    pivot = pivots(weights, noise[:, :1])
    distance = torch.exp(noise[:, 1:2] * LOG_REACH).long()
    later = noise[:, 2:3] < 0.5
    low = pivot - (4 * noise[:, 3:4] ** 2).long() - torch.where(later, 0, distance)
    high = pivot + 1 + (8 * noise[:, 4:5] ** 2).long() + torch.where(later, distance, 0)
    time = torch.arange(h.shape[1], device=h.device)
    inside = (time >= low) & (time < high) & (low >= 0) & (high <= length)
    origin = low + (time - low - torch.where(later, distance, -distance)) % (high - low)
    index = torch.where(inside[..., None] & chosen, origin[..., None], time[:, None])
    return torch.cat([steps[:, :1], steps[:, 1:].gather(1, index)], 1), h.gather(1, index)


def _lift(column: Tensor, weights: Tensor, noise: Tensor, jump: Tensor) -> tuple[Tensor, Tensor]:
    """Raise or lower a stretch between pivots or ends, by a step in asinh of its first value."""
    rows = torch.arange(column.shape[1], device=column.device)
    first, second = (pivots(weights, noise[:, :2]) + 1).split(1, 1)
    first = torch.where(noise[:, 2:3] < 0.6, 0, first)
    second = torch.where(noise[:, 3:4] < 0.6, column.shape[1], second)
    low, high = torch.minimum(first, second), torch.maximum(first, second)
    old = column.cumsum(1).gather(1, low)
    new = torch.sinh(torch.asinh(old) + 1.5 * torch.exp(-3 * noise[:, 4:5]) * jump)
    sign = (rows == low).to(column.dtype) - (rows == high).to(column.dtype)
    log_jacobian = (high > low) * (torch.log1p(new * new) - torch.log1p(old * old)) / 2
    return column + sign * (new - old), log_jacobian[:, 0]


def move_jumps(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    initial: Tensor,
    moves: tuple[Move, ...],
) -> tuple[Tensor, Tensor]:
    """Make each of ``moves``. Returns the steps and their log variances.

    A `SLIDE` needs its columns' log step variances to be dynamic shrinkage processes.
    """
    h, observed = log_step_variance, series.weight > 0
    length = observed.sum(1, keepdim=True)
    noises = uniform(source, 6 * len(moves), 0).unflatten(1, (len(moves), 6))
    jumps = normal(source, len(moves), 1)
    likelihood = log_likelihood(layout, steps.cumsum(1)[:, 1:], series)

    def shrinkage_prior(log_variance: Tensor, chosen: Tensor) -> Tensor:
        return wide_sum(z_log_density(innovations(log_variance, mu, kappa)).where(chosen, 0))

    def step_prior(column: Tensor, sd: Tensor, own: Tensor) -> Tensor:
        centred = torch.cat([column[:, :1] - own[:, 0], column[:, 1:]], 1)
        return initial_excess(column[:, :1], own)[0][:, 0] - wide_sum((centred / sd) ** 2) / 2

    for i, (kind, columns) in enumerate(moves):
        noise, sd = noises[:, i], step_sd(h, initial)
        chosen = constant([k in columns for k in range(h.shape[2])], h, torch.bool)
        weights = ((sd[:, 1:] ** 2).clamp(max=PIVOT_CAP) * chosen).sum(-1) * observed
        if kind == SLIDE:
            new_steps, new_h = _slide(steps, h, weights, chosen, length, noise)
            ratio = shrinkage_prior(new_h, chosen) - shrinkage_prior(h, chosen)
        else:
            (k,) = columns
            column, ratio = _lift(steps[..., k], weights, noise, jumps[:, i, None])
            prior = sd[..., k], initial[..., k : k + 1]
            ratio = ratio + step_prior(column, *prior) - step_prior(steps[..., k], *prior)
            new_steps, new_h = torch.where(chosen, column[..., None], steps), h
        new_likelihood = log_likelihood(layout, new_steps.cumsum(1)[:, 1:], series)
        accept = noise[:, 5].log() < ratio + new_likelihood - likelihood
        steps, h = choose(accept, new_steps, steps), choose(accept, new_h, h)
        likelihood = choose(accept, new_likelihood, likelihood)
    return steps, h
