"""The Gibbs block of a dynamic shrinkage process, given the steps that it scales.

It draws ξ, μ, κ, the mixture components and h in turn. Given ``ξ ~ PG(1, η)`` the log variances
are a Gaussian AR(1). The one approximation is the mixture for ``log(step² + offset) - h``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .fusion import fused
from .log_variance import draw_log_variance
from .polya_gamma import draw_polya_gamma
from .random import Source, normal
from .recursion import shift
from .tensors import constant

# κ takes the last of this many normal draws that falls inside (-1, 1), and stays if none does.
KAPPA_TRIES = 7


class Hyperprior(NamedTuple):
    """One path's normal priors on μ and κ. A ``kappa_sd`` of zero holds κ where it is."""

    column: int
    mu_mean: float
    mu_sd: float
    kappa_mean: float = 0.0
    kappa_sd: float = 0.0
    offset: float = 0.0


@fused
def innovations(log_variance: Tensor, mu: Tensor, kappa: Tensor) -> Tensor:
    """η of a dynamic shrinkage process ``[lane, time, column]``, with ``h₁ = μ + η₁``."""
    centred = log_variance - mu[:, None]
    return centred - kappa[:, None] * shift(centred, 1)


def draw_shrinkage(
    source: Source,
    steps: Tensor,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    priors: tuple[Hyperprior, ...],
    *,
    polya_gamma: Callable[[Source, Tensor], Tensor] = draw_polya_gamma,
) -> tuple[Tensor, Tensor, Tensor]:
    """Update h, μ and κ of the columns in ``priors``, given ``steps [lane, time, path]``."""
    index = constant([prior.column for prior in priors], steps, torch.long)
    _, mu_mean, mu_sd, kappa_mean, kappa_sd, offset = constant(priors, steps).unbind(1)
    h, level, slope = log_step_variance[..., index], mu[:, index], kappa[:, index]
    eta = innovations(h, level, slope)
    xi = polya_gamma(source._replace(stream=source.stream ^ 1), eta.flatten(1)).view(eta.shape)
    variates = normal(source, (KAPPA_TRIES + 1) * len(priors), 2).unflatten(1, (len(priors), -1))

    # A change of μ moves the first innovation one for one, and the others by 1 - κ.
    loading = 1 - slope[:, None] * shift(torch.ones_like(eta), 1)
    precision = (xi * loading**2).sum(1) + mu_sd**-2
    pull = (xi * loading * eta).sum(1) + (mu_mean - level) / mu_sd**2
    level = level + (pull + precision.sqrt() * variates[..., 0]) / precision

    now = h - level[:, None]
    before = shift(now, 1)
    precision = (xi * before**2).sum(1) + kappa_sd**-2
    pull = (xi * before * now).sum(1) + kappa_mean / kappa_sd**2
    pull, precision = pull[..., None], precision[..., None]
    for draw in ((pull + precision.sqrt() * variates[..., 1:]) / precision).unbind(-1):
        slope = torch.where((draw.abs() < 1) & (kappa_sd > 0), draw, slope)

    values = torch.hypot(steps[..., index], offset.sqrt())
    h, _ = draw_log_variance(source, values, torch.ones_like(h), 0.0, h, level, slope, 1 / xi)
    return (
        log_step_variance.index_copy(2, index, h),
        mu.index_copy(1, index, level),
        kappa.index_copy(1, index, slope),
    )
