"""The dynamic shrinkage process of Kowal, Matteson and Ruppert (2019)."""

import math
from typing import Any

import pyro
import torch
from pyro.distributions import Normal, TransformedDistribution, constraints
from torch import Tensor
from torch.distributions import Transform

from ..ops.checks import check_count, check_tensor
from ..ops.custom import delayed
from ..ops.simulate import autoregression, random_walk
from .parameters import broadcast_parameters
from .z import Z

WALK = "shrinkage_walk"  # the entry of a site's ``infer`` that tells a guide the start and the sds


class _Autoregression(Transform):
    """From innovations to an AR(1) path. It preserves volume."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, mu: Tensor, kappa: Tensor) -> None:
        super().__init__()
        self.mu, self.kappa = mu, kappa

    def _call(self, x: Tensor) -> Tensor:
        return autoregression(x, self.mu, self.kappa)

    def _inverse(self, y: Tensor) -> Tensor:
        centred = y - self.mu[..., None]
        return centred - self.kappa[..., None] * delayed(centred, 1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y.new_zeros(y.shape[:-1])


class DynamicShrinkageProcess(TransformedDistribution):
    """Log variances ``h[t] = μ + κ (h[t-1] - μ) + η[t]``, with ``h[0] = μ + η[0]``.

    The η are independent Z(1/2, 1/2), and κ = 0 gives the horseshoe. The event shape is
    ``[length]``; ``mu`` and ``kappa`` broadcast to the batch shape. Pyro's ``TransformReparam``
    gives the non-centred form, which samples η. `shrinkage_walk` adds the path that h governs.
    """

    arg_constraints = {"mu": constraints.real, "kappa": constraints.interval(-1.0, 1.0)}

    def __init__(
        self,
        mu: Tensor | float,
        kappa: Tensor | float,
        length: int,
        validate_args: bool | None = None,
    ) -> None:
        check_count("length", length)
        self.mu, self.kappa = broadcast_parameters(mu=mu, kappa=kappa)
        half = self.mu.new_full((), 0.5)
        innovations = Z(half, half, validate_args=False).expand((*self.mu.shape, length))
        transform = _Autoregression(self.mu, self.kappa)
        super().__init__(innovations.to_event(1), [transform], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "DynamicShrinkageProcess":
        new = self._get_checked_instance(DynamicShrinkageProcess, _instance)
        mu, kappa = self.mu.expand(batch_shape), self.kappa.expand(batch_shape)
        DynamicShrinkageProcess.__init__(new, mu, kappa, self.event_shape[0], validate_args=False)
        new._validate_args = self._validate_args
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        check_tensor("value", value, self.event_shape[0], like=self.mu)
        return super().log_prob(value)

    @property
    def mean(self) -> Tensor:
        return self.mu[..., None].expand(self.shape())

    @property
    def variance(self) -> Tensor:
        shocks = self.mu.new_full(self.shape(), math.pi**2)
        return autoregression(shocks, torch.zeros_like(self.mu), self.kappa.square())


def shrinkage_walk(
    name: str, initial: Tensor, mu: Tensor | float, kappa: Tensor | float, length: int
) -> Tensor:
    """Sample random walks with dynamic shrinkage steps inside a Pyro model, fully non-centred.

    Steps as small as e⁻²⁰ make a funnel that NUTS and SVI cannot follow. The two latent sites
    here, ``{name}_innovations`` (η) and ``{name}_steps`` (standard normal), have fixed scales.
    Both have the event shape ``[coefficient, length]``.

    Args:
        initial: θ₀, ``[..., coefficient]``; the leading axes belong to the enclosing plates.
        mu, kappa: broadcast with ``initial``.

    Returns:
        The paths ``[..., length, coefficient]``, also recorded as the deterministic site ``name``.
    """
    check_tensor("initial", initial, "coefficient")
    check_count("length", length)
    initial, mu, kappa = broadcast_parameters(initial=initial, mu=mu, kappa=kappa)
    zeros = initial.new_zeros(()).expand(*initial.shape, length)
    innovations = pyro.sample(f"{name}_innovations", Z(loc=zeros).to_event(2))
    log_variance = autoregression(innovations, mu, kappa)
    told: Any = {WALK: (initial, torch.exp(log_variance / 2))}
    steps = pyro.sample(f"{name}_steps", Normal(zeros, 1.0).to_event(2), infer=told)
    paths = random_walk(initial, log_variance, steps)
    return pyro.deterministic(name, paths.mT, event_dim=2)
