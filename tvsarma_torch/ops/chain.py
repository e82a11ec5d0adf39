"""A scalar Gaussian chain ``x[t] = slope x[t-1] + N(0, variance[t])``, started from zero and
observed through the potentials ``exp(linear[t] x[t] - precision[t] x[t]² / 2)``.

Information flows backward and the steps are drawn forward. No variance is ever inverted, so
variances of e⁻⁴⁰ and unobserved stretches need no care. Arrays are ``[lane, time, ...]``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .recursion import affine_scan, shift


class Filtered(NamedTuple):
    """The potential on ``x[t]`` from times t onward, and ``1 / (1 + variance precision)``."""

    precision: Tensor
    linear: Tensor
    shrink: Tensor
    variance: Tensor
    slope: Tensor

    def log_evidence(self) -> Tensor:
        """Each time's term of the log integral of the potentials over the chain."""
        return (self.shrink.log() + self.variance * self.shrink * self.linear**2) / 2

    def moments(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and sd of each innovation given the potentials and the path before it."""
        spread = self.variance * self.shrink
        return spread * (self.linear - self.precision * self.slope * shift(path, 1)), spread.sqrt()

    def sample(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The path and its innovations for standard normal ``noise``; zeros give the mean."""
        spread = self.variance * self.shrink
        path = affine_scan(self.slope * self.shrink, spread * self.linear + spread.sqrt() * noise)
        mean, sd = self.moments(path)
        return path, mean + sd * noise


def filter_backward(precision: Tensor, linear: Tensor, variance: Tensor, slope: Tensor) -> Filtered:
    """Run the information filter as a scan over maps ``A -> j + f² A / (1 + c A)``."""
    f, c, j = slope.expand(precision.shape), shift(variance, -1), precision
    step = 1
    while step < precision.shape[1]:
        later_f, later_c, later_j = shift(torch.stack([f, c, j], -1), -step).unbind(-1)
        damping = 1 / (1 + c * later_j)
        j = j + f * f * later_j * damping
        f, c = later_f * damping * f, later_f * later_f * damping * c + later_c
        step *= 2
    shrink = 1 / (1 + variance * j)
    return Filtered(
        j, affine_scan(slope * shift(shrink, -1), linear, True), shrink, variance, slope
    )
