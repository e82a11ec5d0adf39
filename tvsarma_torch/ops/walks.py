"""The random walks as the exact sampler's moves see them: their state and their priors.

``steps [lane, block, path]`` holds each path's initial value and then its increments. They
are the state, rather than the paths, because increments of e⁻²⁰ do not survive differencing.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .fusion import fused
from .likelihood import Observed
from .stable_prior import beta_log_density
from .tensors import wide_sum


class Walks(NamedTuple):
    """All that a move of the paths may change. The fields are those of `samplers.State`.

    ``presample [lane, ar_span + ma_span]`` is the first part of its ``unknowns``.
    """

    steps: Tensor
    log_step_variance: Tensor
    mu: Tensor
    kappa: Tensor
    presample: Tensor


class Initial(NamedTuple):
    """The prior of the paths' initial values, each field ``[lane, path]``.

    It is the normal of ``mean`` and ``sd``. But where the Beta shapes ``a`` and ``b`` are
    positive they define it (`ops.stable_prior`), and the normal approximates it.
    """

    mean: Tensor
    sd: Tensor
    a: Tensor
    b: Tensor

    def columns(self, own: slice) -> "Initial":
        return Initial(*(field[:, own] for field in self))


class Target(NamedTuple):
    """What a move leaves as it is: the data, a prior, and what warm-up has learned.

    Attributes:
        curvature: ``[lane, block, path × path]``, from `ops.likelihood.curvature`.
        stiffness: ``[lane]``: the log of a factor on it, for `ops.hamiltonian`.
    """

    series: Observed
    initial: Initial
    curvature: Tensor
    stiffness: Tensor

    def bend(self, precision: Tensor) -> Tensor:
        """The curvature for errors of that ``precision [lane, block]``, in block 0 too."""
        absent = precision.shape[1] - self.curvature.shape[1]
        return pad(self.curvature, (0, 0, absent, 0)) * precision[..., None]


def log_step_limits(dtype: torch.dtype) -> tuple[float, float]:
    """The range to which log step variances are clamped before they are exponentiated."""
    return (-200.0, 100.0) if dtype == torch.float64 else (-80.0, 30.0)


@fused
def step_sd(log_step_variance: Tensor, initial_sd: Tensor) -> Tensor:
    """The prior sd of each row of ``steps``."""
    clamped = log_step_variance.clamp(*log_step_limits(log_step_variance.dtype))
    return torch.cat([initial_sd[:, None], torch.exp(clamped / 2)], 1)


def offset_log_density(variance: Tensor, offset: float) -> Tensor | float:
    """What adding ``offset`` to each squared step does to the steps' log density."""
    return -offset / 2 * wide_sum(1 / variance) if offset else 0.0


@fused
def initial_excess(value: Tensor, initial: Initial) -> tuple[Tensor, Tensor]:
    """Log ratio of the initial values' prior to its normal approximation, and its slope."""
    mean, sd, a, b = initial
    z, square = (value - mean) / sd, 1 + value * value
    slope = (a - b) * square.rsqrt() - (a + b + 1) * value / square + z / sd
    return (a > 0) * (beta_log_density(value, a, b) + z * z / 2), (a > 0) * slope
