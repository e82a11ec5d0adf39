"""The errors' law given their variances: normal, or Student t as a scale mixture of normals.

``errors`` and ``mask`` are ``[lane, time]``, and ``log_variance`` is that or ``[lane, 1]``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .random import Source, gamma, normal, uniform
from .tensors import total

# The proposal sds of a sweep's Metropolis steps on log(dof - 2), under the default prior.
DOF_SIZES = (1.2, 0.5, 0.1)


class DofPrior(NamedTuple):
    """A gamma law for the degrees of freedom less 2."""

    shape: float
    rate: float

    @property
    def width(self) -> float:
        """Its width on the log scale, as a share of the default's, and at most one."""
        return min(1.0, math.sqrt(2 / self.shape))


def _student_log_density(dof: Tensor, squares: Tensor, count: Tensor) -> Tensor:
    """``[lane]``: that of ``count`` standard t variables with these ``squares``."""
    norm = torch.lgamma((dof + 1) / 2) - torch.lgamma(dof / 2) - torch.log(math.pi * dof) / 2
    return count * norm - (dof + 1) / 2 * total(torch.log1p(squares / dof[:, None]))


def error_log_density(
    errors: Tensor, mask: Tensor, log_variance: Tensor, dof: Tensor | None, scale: Tensor
) -> Tensor:
    """``[lane]``: that of the errors times ``scale [lane]``. Without ``dof`` they are normal."""
    squares, count = errors * errors * torch.exp(-log_variance), total(mask)
    if dof is None:
        standard = -(total(squares) + count * math.log(math.tau)) / 2
    else:
        standard = _student_log_density(dof, squares, count)
    return standard - total(mask * log_variance) / 2 - count * scale.log().to(count.dtype)


def draw_tails(
    source: Source, errors: Tensor, mask: Tensor, log_variance: Tensor, dof: Tensor, prior: DofPrior
) -> tuple[Tensor, Tensor]:
    """Metropolis steps on ``log(dof - 2)``, with the mixture integrated out, and then the mixture.

    Returns the dof, and each error's multiplier of its precision, which is
    ``Gamma((dof + 1) / 2, rate (dof + error² / σ²) / 2)``.
    """
    squares, count = errors * errors * torch.exp(-log_variance), total(mask)

    def log_density(dof: Tensor) -> Tensor:
        log_prior = prior.shape * torch.log(dof - 2) - prior.rate * dof
        return _student_log_density(dof, squares, count) + log_prior

    strides, levels = normal(source, len(DOF_SIZES), 0), uniform(source, len(DOF_SIZES), 1)
    value = log_density(dof)
    for move, size in enumerate(DOF_SIZES):
        proposed = 2 + (dof - 2) * torch.exp(size * prior.width * strides[:, move])
        proposed_value = log_density(proposed)
        accept = levels[:, move].log() < proposed_value - value
        dof, value = torch.where(accept, proposed, dof), torch.where(accept, proposed_value, value)
    draws = gamma(source._replace(stream=source.stream ^ 1), (dof[:, None] + mask) / 2)
    return dof, 2 * draws / (dof[:, None] + squares)
