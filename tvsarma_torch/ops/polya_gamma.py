"""Exact Pólya-Gamma PG(1, c) draws, by rejection with no data-dependent control flow.

PG(1, c) is J*(1, z) / 4 for z = |c| / 2, whose density is an alternating series that its first
term bounds (Polson, Scott and Windle, 2013). Each proposal here is accepted with probability 0.8
or more, so sixteen of them all fail with probability under 1e-11. None needs the normal quantile
function, which not every device has.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .fusion import fused
from .random import Source, uniform

# The proposals in each of two batches. One batch of them all would take twice the memory.
ROUNDS = 8
# The density has one series left of SPLIT, and another right of it.
SPLIT = 0.64
# The two proposals are accepted equally often at z = log 2.
LARGE_TILT = math.log(2)
# The mass, left of the split, of the bound for a small tilt.
LEFT_MASS = 4 * math.sqrt(SPLIT / math.tau) * math.exp(-0.5 / SPLIT)


def _series(decay: Tensor) -> Tensor:
    """``Σ (-1)ⁿ (2n + 1) decay^(n (n + 1) / 2)``, to rounding for decay below 0.002."""
    return 1 - 3 * decay + 5 * decay**3


def _first_accepted(tilt: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """A batch's first accepted proposal for J*(1, z), and whether it has one."""
    z = tilt.abs()[..., None] / 2
    wait, choice, level = -uniform[..., 0].log(), uniform[..., 1], uniform[..., 2]

    # A small tilt: right of the split x is exponential, and left of it 1 / x is.
    rate = math.pi**2 / 8 + z * z / 2
    right_mass = math.pi / 2 * torch.exp(-rate * SPLIT) / rate
    left = choice * (LEFT_MASS + right_mass) < LEFT_MASS
    small = torch.where(left, 1 / (1 / SPLIT + 2 * wait), SPLIT + wait / rate)
    small_bound = torch.where(left, torch.sqrt(small / SPLIT) * torch.exp(-z * z * small / 2), 1)

    # A large tilt: the inverse Gaussian law bounds the density everywhere. It is one of two roots
    # for a χ² draw. The level chooses between them, and is uniform again within that choice.
    square = 2 * wait * torch.cos(math.pi * choice) ** 2
    root = 1 / (z + square / 2 + torch.sqrt(square * (z + square / 4)))
    share = 1 / (1 + z * root)
    large = torch.where(level < share, root, 1 / (z * z * root))
    within = torch.where(level < share, level / share, (1 - level) / (z * root * share))
    crossover = (math.pi * large / 2) ** 1.5 * torch.exp(0.5 / large - math.pi**2 * large / 8)
    large_bound = torch.where(large < SPLIT, 1, crossover)

    draws = torch.where(z < LARGE_TILT, small, large)
    series = _series(torch.exp(-torch.where(draws < SPLIT, 4 / draws, math.pi**2 * draws)))
    accepted = torch.where(
        z < LARGE_TILT, level < small_bound * series, within < large_bound * series
    )
    first = accepted.to(torch.uint8).argmax(-1, keepdim=True)
    return draws.gather(-1, first)[..., 0], accepted.any(-1)


def polya_gamma(tilt: Tensor, uniform: Callable[[int], Tensor]) -> Tensor:
    """PG(1, tilt). ``uniform(batch)`` is ``[*tilt.shape, ROUNDS, 3]``, inside (0, 1)."""
    draws, accepted = _first_accepted(tilt, uniform(0))
    return torch.where(accepted, draws, _first_accepted(tilt, uniform(1))[0]) / 4


@fused
def draw_polya_gamma(source: Source, tilt: Tensor) -> Tensor:
    """PG(1, tilt) for ``tilt [lane, count]``."""
    shape = tilt.shape[1], ROUNDS, 3
    return polya_gamma(
        tilt, lambda batch: uniform(source, math.prod(shape), batch).unflatten(1, shape)
    )
