"""Updates of a shrinkage process, given the steps that it scales. The manual derives them.

Each proposes the mirror image of one variable in a centre that is near its conditional mode and
does not depend on it. That map is its own inverse and keeps volume, so the ratio is that of the
densities. It needs no step size, and takes the variable further than an independent draw would.
"""

import math

import torch
from torch import Tensor

from .random import Source, uniform
from .recursion import shift
from .shrinkage import Hyperprior, innovations
from .tensors import constant, widest
from .walks import Walks, log_step_limits
from .z import z_log_density

# A step d puts the middle of its h at log d² + LIKELIEST. The neighbours then move that by PULL
# times their own preference, of which at most FARTHEST counts, since Z has long tails.
LIKELIEST, PULL, FARTHEST = 1.1, 0.22, 6.0
# A step whose log square is within MARGIN of h's limits does not say where h is. That h takes a
# uniform step, from a range of the same width.
MARGIN = 10.0
Z_VARIANCE = math.pi**2


def _reflect_sites(
    h: Tensor, eta: Tensor, kappa: Tensor, log_squares: Tensor, log_levels: Tensor, strides: Tensor
) -> Tensor:
    """Each h after a move that holds its neighbours. Arrays are ``[lane, time, column]``."""
    slope, after = shift(kappa[:, None].expand(h.shape), -1), shift(eta, -1)
    gap, (lowest, highest) = log_squares + LIKELIEST - h, log_step_limits(h.dtype)
    pull = slope * (after - slope * gap) - (eta + gap)
    change = 2 * (gap + PULL * pull.clamp(-FARTHEST, FARTHEST))
    change = change.where(
        log_squares.clamp(lowest + MARGIN, highest - MARGIN) == log_squares, strides
    )
    old, new = h.clamp(lowest, highest), (h + change).clamp(lowest, highest)
    ratio = ((log_squares - old).exp() - (log_squares - new).exp() + old - new) / 2
    ratio = ratio + z_log_density(eta + change) - z_log_density(eta)
    ratio = ratio + z_log_density(after - slope * change) - z_log_density(after)
    return torch.where(log_levels < ratio, h + change, h)


def _mirror(
    value: Tensor, eta: Tensor, loading: Tensor, prior: tuple[Tensor, Tensor], log_level: Tensor
) -> Tensor:
    """Reflect μ or κ, a rise in which lowers η by ``loading``, in its least-squares estimate."""
    mean, sd = prior
    weight = Z_VARIANCE / sd**2
    pull = (loading * eta).sum(1) + weight * (mean - value)
    change = 2 * pull / ((loading * loading).sum(1) + weight)
    terms = z_log_density(eta - loading * change[:, None]) - z_log_density(eta)
    ratio = terms.sum(1, dtype=widest(eta.device)) + change * (mean - value - change / 2) / sd**2
    return torch.where(log_level < ratio, value + change, value)


def reflect(source: Source, block: int, walks: Walks, priors: tuple[Hyperprior, ...]) -> Walks:
    """Update h at the even times, h at the odd times, μ and κ, in the columns of ``priors``."""
    _, length, count = walks.log_step_variance.shape
    index = constant([prior.column for prior in priors], walks.mu, torch.long)
    _, mu_mean, mu_sd, kappa_mean, kappa_sd, offset = constant(priors, walks.mu).unbind(1)
    h, mu, kappa = walks.log_step_variance[..., index], walks.mu[:, index], walks.kappa[:, index]
    variates = (
        uniform(source, 2 * count * (length + 1), block).unflatten(1, (count, -1)).mT[..., index]
    )
    levels, strides = variates[:, : length + 2].log(), MARGIN * (variates[:, length + 2 :] - 0.5)
    sizes = torch.hypot(walks.steps[:, 1:, index], offset.sqrt())
    log_squares = 2 * sizes.clamp(min=torch.finfo(h.dtype).tiny ** 0.5).log()
    even = torch.arange(length, device=h.device)[:, None] % 2 == 0
    for chosen in (even, ~even):
        eta = innovations(h, mu, kappa)
        h = _reflect_sites(h, eta, kappa, log_squares, levels[:, :length], strides).where(chosen, h)
    loading = 1 - shift(kappa[:, None].expand(h.shape), 1)
    mu = _mirror(mu, innovations(h, mu, kappa), loading, (mu_mean, mu_sd), levels[:, -2])
    loading, eta = shift(h - mu[:, None], 1), innovations(h, mu, kappa)
    new = _mirror(kappa, eta, loading, (kappa_mean, kappa_sd), levels[:, -1])
    kappa = torch.where((new.abs() < 1) & (kappa_sd > 0), new, kappa)
    return walks._replace(
        log_step_variance=walks.log_step_variance.index_copy(2, index, h),
        mu=walks.mu.index_copy(1, index, mu),
        kappa=walks.kappa.index_copy(1, index, kappa),
    )
