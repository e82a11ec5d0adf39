"""Exact Pólya-Gamma PG(1, c) draws, by rejection with no data-dependent control flow.

PG(1, c) is J*(1, |c|/2) / 4, whose density is an alternating series that its first term
bounds (Polson, Scott and Windle, 2013). Each proposal here is accepted with probability 0.88
or more, so `ROUNDS` of them all fail with probability under 1e-11.
"""

import math

import torch
from torch import Tensor

from .noise import Source, uniform

ROUNDS = 12
_SPLIT = 0.64
_LEFT_MASS = math.erfc(1 / math.sqrt(2 * _SPLIT))


def _series(decay: Tensor) -> Tensor:
    """``Σ (-1)ⁿ (2n + 1) decay^(n (n + 1) / 2)``, to rounding for decay below 0.002."""
    return 1 - 3 * decay + 5 * decay**3


def polya_gamma(tilt: Tensor, uniform: Tensor) -> Tensor:
    """PG(1, tilt) from ``uniform [*tilt.shape, ROUNDS, 3]``, with entries inside (0, 1)."""
    z = tilt.abs()[..., None] / 2
    first, second, third = uniform[..., 0], uniform[..., 1], uniform[..., 2]

    # A small tilt: a truncated Lévy law left of the split, an exponential right of it.
    rate = math.pi**2 / 8 + z * z / 2
    right_mass = math.pi / 2 * torch.exp(-rate * _SPLIT) / rate
    left = second * (2 * _LEFT_MASS + right_mass) < 2 * _LEFT_MASS
    levy = torch.special.ndtri(first * (_LEFT_MASS / 2)) ** -2
    small = torch.where(left, levy, _SPLIT - first.log() / rate)
    small_bound = torch.where(left, torch.exp(-z * z * small / 2), 1)

    # A large tilt: the inverse Gaussian law bounds the density everywhere.
    square = torch.special.ndtri(first) ** 2
    root = 1 / (z + square / 2 + torch.sqrt(square * (z + square / 4)))
    large = torch.where(second * (1 + z * root) < 1, root, 1 / (z * z * root))
    crossover = (math.pi * large / 2) ** 1.5 * torch.exp(0.5 / large - math.pi**2 * large / 8)
    large_bound = torch.where(large < _SPLIT, 1, crossover)

    draws = torch.where(z < 1, small, large)
    decay = torch.exp(-torch.where(draws < _SPLIT, 4 / draws, math.pi**2 * draws))
    accepted = third < torch.where(z < 1, small_bound, large_bound) * _series(decay)
    return draws.gather(-1, accepted.to(torch.uint8).argmax(-1, keepdim=True))[..., 0] / 4


def draw_polya_gamma(source: Source, tilt: Tensor) -> Tensor:
    """PG(1, tilt) for ``tilt [lane, count]``."""
    count = tilt.shape[1]
    noise = uniform(source, count * ROUNDS * 3).unflatten(1, (count, ROUNDS, 3))
    return polya_gamma(tilt, noise)
