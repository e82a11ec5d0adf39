"""Simulate series from given paths, or paths and series from a model's prior."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .ops import simulate as draw
from .ops.checks import as_tensor_like, check_count, check_tensor
from .ops.paths import check_paths
from .ops.polynomials import constrain
from .ops.stable_prior import beta_shapes, nearest_normal, sample_uniform
from .ops.structure import Structure
from .parts.step_priors import DynamicShrinkage, GaussianRandomWalk, Horseshoe
from .samplers.spec import Spec


class _Model(Protocol):
    spec: Spec


def _generator(seed: int | torch.Generator, device: torch.device) -> torch.Generator:
    if not isinstance(seed, torch.Generator):
        check_count("seed", seed, 0)
        return torch.Generator(device).manual_seed(int(seed))
    if seed.device.type != device.type:
        raise ValueError(f"expected a generator on device {device}, got {seed.device}")
    return seed


def _shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for size in sizes:
        check_count("each size in shape", size)
    return sizes


def _burn_in(burn_in: int | None, structure: Structure) -> int:
    if burn_in is None:
        return draw.default_burn_in(structure)
    check_count("burn_in", burn_in, 0)
    return burn_in


def _tensor(name: str, value: Any, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = like.new_tensor(np.array(value, dtype=np.float64))
        except (TypeError, ValueError):
            raise TypeError(f"expected {name} to hold numbers, got {value!r}") from None
    check_tensor(name, value, like=like)
    if not value.isfinite().all():
        raise ValueError(f"expected {name} to be finite, got NaN or infinity")
    return value


def simulate(
    coefficients: Any,
    sigma: Any = 1.0,
    *,
    order: Sequence[int],
    seasonal_order: Sequence[Any] | None = None,
    mean: Any = 0.0,
    dof: Any = None,
    length: int | None = None,
    shape: int | Sequence[int] = (),
    burn_in: int | None = None,
    seed: int | torch.Generator = 0,
) -> Tensor:
    """Draw series ``[*shape, *batch, time]`` from given paths, differentiably in all of them.

    Args:
        coefficients: ``[*batch, time, coefficient]``, in the order of ``fit.coefficient_names``,
            or ``[coefficient]`` if constant. Lists and arrays are taken as float64.
        sigma: the errors' scale, ``[*batch, time]`` or a number. A time axis may have size 1.
        order, seasonal_order: as for ``TVSARMA``. Differences are summed up from levels of zero.
        mean: of the differenced series, shaped as ``sigma``.
        dof: ``[*batch]`` or a number; if given, each error is σ times a Student t.
        length: the number of times, needed only if every path is constant.
        shape: of independent replicates.
        burn_in: steps run and dropped beforehand, at the first coefficients and σ. The default
            is 200, plus 20 times the longest AR lag, plus the longest MA lag.
        seed: a number or a ``torch.Generator``. Global random state is not used.
    """
    structure = Structure.from_orders(order, seasonal_order)
    tensors = (x for x in (coefficients, sigma, mean, dof) if isinstance(x, Tensor))
    like = next(tensors, torch.empty((), dtype=torch.float64))
    coefficients, sigma = _tensor("coefficients", coefficients, like), _tensor("sigma", sigma, like)
    mean = _tensor("mean", mean, like)
    if (sigma < 0).any():
        raise ValueError(f"expected sigma of 0 or more, got {sigma.min().item()}")
    others = {}
    if dof is not None:
        dof = _tensor("dof", dof, like)[..., None]
        others["dof"] = tuple(dof.shape)
        if (dof <= 0).any():
            raise ValueError(f"expected dof above zero, got {dof.min().item()}")
    paths, size = check_paths(coefficients, sigma, mean, structure, length, **others)
    if length is None and size[-1] == 1:
        raise ValueError("expected a length, since every path is constant")
    y, _ = draw.simulate_series(
        paths.coefficients,
        paths.sigma.expand(*_shape(shape), *size),
        structure,
        mean=paths.mean,
        dof=dof,
        burn_in=_burn_in(burn_in, structure),
        generator=_generator(seed, like.device),
    )
    if not y.isfinite().all():
        raise ValueError("the simulated series overflowed: check that the AR part is stable")
    return y


@dataclass(frozen=True)
class PriorDraws:
    """Draws from a model's prior, named and laid out as in a fit.

    Attributes:
        y, errors, sigma, mean: ``[*shape, time]``. ``y`` is on the scale that the model works
            on, so it is the logged series under ``transform="log"``.
        coefficients, theta, log_step_variance: ``[*shape, time, coefficient]``.
        initial, mu, kappa: ``[*shape, coefficient]``; ``initial`` is θ₀.
        dof: ``[*shape]``, or None under normal errors.

    ``mu``, ``kappa`` and ``log_step_variance`` are NaN where a coefficient has none.
    """

    y: Tensor
    errors: Tensor
    sigma: Tensor
    mean: Tensor
    coefficients: Tensor
    theta: Tensor
    log_step_variance: Tensor
    initial: Tensor
    mu: Tensor
    kappa: Tensor
    dof: Tensor | None


class _Prior:
    """Draws each part of a prior for a batch, with time as the last axis."""

    def __init__(self, spec: Spec, zeros: Tensor, length: int, generator: torch.Generator) -> None:
        self.spec, self.priors = spec, spec.priors
        self.zeros, self.length, self.generator = zeros, length, generator

    def normal(self, *shape: int) -> Tensor:
        return self.zeros.new_empty((*self.zeros.shape, *shape)).normal_(generator=self.generator)

    def log_gamma(self, shape: float, rate: float) -> Tensor:
        return draw.log_gamma_draw(self.zeros + shape, self.generator) - math.log(rate)

    def initial(self) -> Tensor:
        structure, zeros = self.spec.structure, self.zeros
        if self.priors.initial in (None, "uniform"):
            return sample_uniform(
                structure, zeros.shape, generator=self.generator, device=zeros.device
            )
        moments = [nearest_normal(a, b) for a, b in beta_shapes(structure)]
        mean, sd = zeros.new_tensor(moments).reshape(-1, 2).unbind(-1)
        shrink = math.sqrt(0.5) if self.priors.initial == "paper" else 1.0
        return mean + shrink * sd * self.normal(structure.size)

    def walk(self, prior: Any, initial: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Paths from ``initial [*shape, k]``, with their log step variances, μ and κ."""
        if type(prior) not in (DynamicShrinkage, Horseshoe, GaussianRandomWalk):
            raise TypeError(
                "expected DynamicShrinkage, Horseshoe or GaussianRandomWalk as the step prior, "
                f"got {type(prior).__name__}: draw its paths yourself and pass them to simulate"
            )
        mu = prior.mu_mean + prior.mu_sd * self.normal(initial.shape[-1])
        kappa = torch.full_like(mu, math.nan)
        if type(prior) is DynamicShrinkage:
            centre = torch.full_like(mu, prior.kappa_mean)
            kappa = draw.truncated_normal_draw(centre, prior.kappa_sd, self.generator)
        half = mu.new_full((*mu.shape, self.length), 0.5)
        innovations = torch.zeros_like(half)
        if type(prior) is not GaussianRandomWalk:
            innovations = draw.z_draw(half, half, self.generator)
        h = draw.autoregression(innovations, mu, kappa.nan_to_num(0.0))
        return draw.random_walk(initial, h, self.normal(*h.shape[-2:])), h, mu, kappa

    def log_variance(self, level: Tensor | None) -> Tensor:
        priors, kind = self.priors, self.spec.volatility
        if level is None and kind == "constant":
            level = -self.log_gamma(priors.variance_shape, priors.variance_scale)
        elif level is None:
            level = priors.log_variance_sd * self.normal()
        level = level + self.zeros
        if kind == "constant":
            return level[..., None].expand(*level.shape, self.length)
        if kind == "dsp":
            return self.walk(priors.volatility_steps, level[..., None])[0][..., 0, :]
        persistence = draw.truncated_normal_draw(
            self.zeros + priors.sv_persistence_mean, priors.sv_persistence_sd, self.generator
        )
        half = priors.sv_step_dof / 2
        sd = torch.exp(-self.log_gamma(half, half * priors.sv_step_scale**2) / 2)
        steps = sd[..., None] * self.normal(self.length)
        first = steps[..., :1] * torch.rsqrt(1 - persistence[..., None] ** 2)
        return draw.autoregression(torch.cat([first, steps[..., 1:]], -1), level, persistence)

    def mean(self) -> Tensor:
        level = self.zeros[..., None]
        if self.spec.mean != "zero":
            level = self.priors.regression_sd * self.normal(1)
        if self.spec.mean == "varying":
            return self.walk(self.priors.steps, level)[0][..., 0, :]
        return level.expand(*self.zeros.shape, self.length)


def simulate_prior(
    model: _Model | Spec,
    length: int,
    shape: int | Sequence[int] = (),
    *,
    sigma: Tensor | float | None = 1.0,
    burn_in: int | None = None,
    seed: int | torch.Generator = 0,
    device: torch.device | str | None = None,
) -> PriorDraws:
    """Draw hyperparameters, paths and series from a model's prior, in float64.

    A fit scales its priors to the data. Here they are taken as written, in units of 1. Their
    tails are heavy: a draw that overflows is kept, and counted in a ``RuntimeWarning``.

    Args:
        length: the number of times.
        shape: of independent draws.
        sigma: fixes the constant σ, or the level (``"sv"``) or start (``"dsp"``) of a changing
            one; the series is differentiable in it. None draws it from its prior, which for a
            constant variance spans hundreds of orders of magnitude unless you narrow it.
        burn_in, seed: as for `simulate`.
    """
    spec = getattr(model, "spec", model)
    if not isinstance(spec, Spec):
        raise TypeError(f"expected a TVSARMA model, got {type(model).__name__}")
    check_count("length", length)
    structure, priors = spec.structure, spec.priors
    zeros = torch.zeros(_shape(shape), dtype=torch.float64, device=device)
    level = None
    if sigma is not None:
        sigma = as_tensor_like("sigma", sigma, zeros)
        if sigma.shape not in ((), zeros.shape):
            raise ValueError(
                f"expected sigma of shape {list(zeros.shape)}, got {list(sigma.shape)}"
            )
        level = 2 * sigma.log()
        if not level.isfinite().all():
            raise ValueError("expected sigma to be finite and above zero")
    prior = _Prior(spec, zeros, length, _generator(seed, zeros.device))

    initial = prior.initial()
    theta, h, mu, kappa = prior.walk(priors.steps, initial)
    held = zeros.new_tensor([name in spec.constant for name in structure.names], dtype=torch.bool)
    theta = torch.where(held, initial[..., None, :], theta.mT)
    h, mu, kappa = (x.masked_fill(held, math.nan) for x in (h.mT, mu, kappa))
    coefficients = constrain(theta, structure)
    scale, mean, dof = torch.exp(prior.log_variance(level) / 2), prior.mean(), None
    if spec.errors == "student":
        dof = 2 + prior.log_gamma(priors.dof_shape, priors.dof_rate).exp()
    y, errors = draw.simulate_series(
        coefficients,
        scale,
        structure,
        mean=mean,
        dof=None if dof is None else dof[..., None],
        burn_in=_burn_in(burn_in, structure),
        generator=prior.generator,
    )
    if overflowed := int((~y.isfinite()).any(-1).sum()):
        message = f"{overflowed} of {zeros.numel()} series drawn from the prior overflowed"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return PriorDraws(y, errors, scale, mean, coefficients, theta, h, initial, mu, kappa, dof)
