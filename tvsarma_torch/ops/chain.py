"""A scalar Gaussian chain ``x[t] = slope x[t-1] + N(0, variance[t])``, started from zero and
observed through the potentials ``exp(linear[t] x[t] - precision[t] x[t]² / 2)``.

Information flows backward and the steps are drawn forward. No variance is ever inverted, so
variances of e⁻⁴⁰ and unobserved stretches need no care. Arrays are ``[lane, time, ...]``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .fusion import fused
from .recursion import affine_scan, shift


class Filtered(NamedTuple):
    """The potential on ``x[t]`` from times t onward, and ``1 / (1 + variance precision)``."""

    precision: Tensor
    linear: Tensor
    shrink: Tensor
    variance: Tensor
    slope: Tensor

    @fused
    def log_evidence(self) -> Tensor:
        """Each time's term of the log integral of the potentials over the chain."""
        return (self.shrink.log() + self.variance * self.shrink * self.linear**2) / 2

    def moments(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and sd of each innovation given the potentials and the path before it."""
        spread = self.variance * self.shrink
        return spread * (self.linear - self.precision * self.slope * shift(path, 1)), spread.sqrt()

    @fused
    def sample(self, variates: Tensor) -> tuple[Tensor, Tensor]:
        """The path and its innovations for standard normal ``variates``; zeros give the mean."""
        spread = self.variance * self.shrink
        free = spread * self.linear + spread.sqrt() * variates
        path = affine_scan(self.slope * self.shrink, free)
        mean, sd = self.moments(path)
        return path, mean + sd * variates


@fused
def filter_backward(precision: Tensor, linear: Tensor, variance: Tensor, slope: Tensor) -> Filtered:
    """Run the information filter as one scan.

    Write the filtered precision and linear term as ``a / c`` and ``b / c``. A step back in time
    is then linear in ``(a, b, c)``, so the filter is a product of 3 × 3 matrices.
    """
    q, slope = shift(variance, -1), slope.expand(precision.shape)
    zero = torch.zeros_like(q)
    entries = [precision * q + slope * slope, zero, precision]
    entries += [linear * q, slope, linear, q, zero, zero + 1]
    maps, step = torch.stack(entries, -1).unflatten(-1, (3, 3)), 1
    while step < maps.shape[1]:
        joined = (maps[:, :-step, ..., None] * maps[:, step:, ..., None, :, :]).sum(-2)
        maps = torch.cat([joined / joined[..., 2:, 2:], maps[:, -step:]], 1)
        step *= 2
    a, b = maps[..., 0, 2], maps[..., 1, 2]
    return Filtered(a, b, 1 / (1 + variance * a), variance, slope)
