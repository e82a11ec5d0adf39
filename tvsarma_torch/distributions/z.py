"""The Z distribution of Barndorff-Nielsen, Kent and Sørensen (1982)."""

from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..ops.checks import check_tensor
from ..ops.simulate import z_draw
from ..ops.z import z_log_density, z_quantile
from .parameters import broadcast_parameters


class Z(TorchDistribution):
    """``loc + scale · logit(B)`` for ``B ~ Beta(a, b)``.

    The default, Z(1/2, 1/2, 0, 1), is the log of a squared half-Cauchy variable, and drives the
    dynamic shrinkage process. Draws and densities stay accurate far into the tails in float32.
    """

    arg_constraints = {
        "a": constraints.positive,
        "b": constraints.positive,
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real
    has_rsample = True

    def __init__(
        self,
        a: Tensor | float = 0.5,
        b: Tensor | float = 0.5,
        loc: Tensor | float = 0.0,
        scale: Tensor | float = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        self.a, self.b, self.loc, self.scale = broadcast_parameters(a=a, b=b, loc=loc, scale=scale)
        self._halves = all(not isinstance(shape, Tensor) and shape == 0.5 for shape in (a, b))
        super().__init__(self.a.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Z":
        new = self._get_checked_instance(Z, _instance)
        a, b, loc, scale = (p.expand(batch_shape) for p in (self.a, self.b, self.loc, self.scale))
        Z.__init__(new, a, b, loc, scale, validate_args=False)
        new._validate_args, new._halves = self._validate_args, self._halves
        return new

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        return self.loc + self.scale * z_draw(self.a.expand(shape), self.b.expand(shape))

    def icdf(self, value: Tensor) -> Tensor:
        """The quantile function, through which the samplers and the forecasts draw."""
        if not self._halves:
            raise NotImplementedError("Z has a quantile function only with its default a and b")
        return self.loc + self.scale * z_quantile(value)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            check_tensor("value", value)
            self._validate_sample(value)
        z = (value - self.loc) / self.scale
        log_beta = self.a.lgamma() + self.b.lgamma() - (self.a + self.b).lgamma()
        return z_log_density(z, self.a, self.b) - log_beta - self.scale.log()

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * (self.a.digamma() - self.b.digamma())

    @property
    def variance(self) -> Tensor:
        return self.scale.square() * (torch.polygamma(1, self.a) + torch.polygamma(1, self.b))
