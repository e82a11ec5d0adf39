"""The Pólya-Gamma distribution PG(1, c) of Polson, Scott and Windle (2013)."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..ops.checks import check_tensor
from ..ops.polya_gamma import ROUNDS, draw_polya_gamma, polya_gamma
from ..ops.random import Source
from .parameters import broadcast_parameters


class PolyaGamma(TorchDistribution):
    """PG(1, ``tilt``), with an exact sampler and a density good to rounding.

    Draws come by rejection, so there is no ``rsample``. ``log_prob`` is differentiable.
    """

    arg_constraints = {"tilt": constraints.real}
    support = constraints.positive

    def __init__(self, tilt: Tensor | float = 0.0, validate_args: bool | None = None) -> None:
        (self.tilt,) = broadcast_parameters(tilt=tilt)
        super().__init__(self.tilt.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "PolyaGamma":
        new = self._get_checked_instance(PolyaGamma, _instance)
        PolyaGamma.__init__(new, self.tilt.expand(batch_shape), validate_args=False)
        new._validate_args = self._validate_args
        return new

    def sample(self, sample_shape: Any = ()) -> Tensor:
        tilt = self.tilt.detach().expand(self._extended_shape(sample_shape))
        shape, least = (*tilt.shape, ROUNDS, 3), torch.finfo(tilt.dtype).eps / 4
        return polya_gamma(tilt, lambda _: tilt.new_empty(shape).uniform_().clamp_min(least))

    def draw(self, source: Source) -> Tensor:
        """`sample` with a sampler's counter-based noise. The first batch axis is the lanes'."""
        tilt = self.tilt.detach()
        return draw_polya_gamma(source, tilt[..., None].flatten(1)).view(tilt.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        """The density has two alternating series. Each is used on its side of ``4x = 2/π``,
        where its fifth term is under 1e-26 of its first.
        """
        if self._validate_args:
            check_tensor("value", value)
            self._validate_sample(value)
        x = 4 * value
        small = x < 2 / math.pi
        decay = torch.where(small, 2 / x, math.pi**2 * x / 2)
        first = math.log(2 * math.pi) - decay / 4
        first = first + torch.where(small, 1.5 * torch.log(2 / (math.pi * x)), 0.0)
        rest = -3 * torch.exp(-2 * decay) + 5 * torch.exp(-6 * decay) - 7 * torch.exp(-12 * decay)
        log_cosh = torch.logaddexp(self.tilt / 2, -self.tilt / 2) - math.log(2)
        return first + torch.log1p(rest) + log_cosh - self.tilt.square() * value / 2

    @property
    def mean(self) -> Tensor:
        """``tanh(c/2) / 2c``, by its series near zero."""
        near = self.tilt.abs() < 0.01
        far, square = torch.where(near, 1.0, self.tilt), self.tilt.square()
        return torch.where(
            near, 1 / 4 - square / 48 + square**2 / 480, (far / 2).tanh() / (2 * far)
        )

    @property
    def variance(self) -> Tensor:
        """``(sinh c - c) / (4c³ cosh²(c/2))``, by its series near zero."""
        near = self.tilt.abs() < 1
        far, close = torch.where(near, 1.0, self.tilt), torch.where(near, self.tilt, 0.0)
        series = sum(close ** (2 * k) / math.factorial(2 * k + 3) for k in range(9))
        sech_squared = 4 * torch.sigmoid(self.tilt) * torch.sigmoid(-self.tilt)
        direct = (2 * (far / 2).tanh() - far * sech_squared) / far**3
        return torch.where(near, series * sech_squared, direct) / 4
