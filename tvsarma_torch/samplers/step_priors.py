"""Priors on the steps of a random-walk path, each with its own Gibbs block."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..ops.recursion import affine_scan
from .random import Random

PriorState = dict[str, Tensor]


@runtime_checkable
class StepPrior(Protocol):
    """A scale mixture of normals: each step is ``N(0, exp(log_variance))`` given the state.

    The state is a dict of tensors, each ``[lane, time, path]`` or ``[lane, path]``. Its entry
    ``"log_variance"`` is ``[lane, time, path]``; entries ``"mu"`` and ``"kappa"`` are reported
    as ``fit.mu`` and ``fit.kappa``. Take all randomness from ``random``.
    """

    def start(self, steps: Tensor, random: Random) -> PriorState:
        """A first state. ``steps [lane, time, path]`` gives the shape, dtype and device."""

    def update(self, state: PriorState, steps: Tensor, random: Random) -> PriorState:
        """A Markov move that leaves the state's conditional given ``steps`` invariant."""

    def forecast(self, state: PriorState, horizon: int, random: Random) -> Tensor:
        """``[lane, horizon, path]`` future log variances, from the state at the last time."""


@dataclass(frozen=True)
class _Centred:
    """What the shipped priors share: log variances about a global μ with a normal prior."""

    mu_mean: float = -15.0
    mu_sd: float = 3.0

    def __post_init__(self) -> None:
        for name, value in ((f.name, getattr(self, f.name)) for f in fields(self)):
            if name == "offset" and value is None:
                continue
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, got {value!r}")
            low, high = {"mu_mean": (-60, 20), "kappa_mean": (-1, 1)}.get(name, (0, math.inf))
            if not low < float(value) < high:
                raise ValueError(f"{name} must lie between {low} and {high}, got {value!r}")

    def start(self, steps: Tensor, random: Random) -> PriorState:
        mu = torch.full_like(steps[:, 0], self.mu_mean)
        return {"log_variance": torch.full_like(steps, self.mu_mean), "mu": mu}


@dataclass(frozen=True)
class GaussianRandomWalk(_Centred):
    """Steps of one variance ``exp(μ)``, with ``μ ~ N(mu_mean, mu_sd²)``."""

    mu_mean: float = -9.0

    def update(self, state: PriorState, steps: Tensor, random: Random) -> PriorState:
        """Propose μ from its likelihood, an inverse gamma law, and accept on its prior."""
        old, length = state["mu"], steps.shape[1]
        squares = (steps * steps).cumsum(1)[:, -1].clamp(min=torch.finfo(steps.dtype).tiny)
        new = torch.log(squares / 2 / random.gamma(torch.full_like(old, length / 2)))
        ratio = ((old - self.mu_mean) ** 2 - (new - self.mu_mean) ** 2) / (2 * self.mu_sd**2)
        mu = torch.where(random.uniform(old.shape[1]).log() < ratio, new, old)
        return {"log_variance": mu[:, None].expand(steps.shape), "mu": mu}

    def forecast(self, state: PriorState, horizon: int, random: Random) -> Tensor:
        return state["mu"][:, None].expand(-1, horizon, -1)


def _update_shrinkage(
    prior: "Horseshoe | DynamicShrinkage", state: PriorState, steps: Tensor, random: Random
) -> PriorState:
    """Draw ξ, μ, κ, the mixture components and h, each from its full conditional.

    Given ``ξ ~ PG(1, η)`` the log variances are a Gaussian AR(1). The only approximation is the
    normal mixture for ``log(step² + offset) - h``.
    """
    h, mu = state["log_variance"], state["mu"]
    kappa = state["kappa"] if "kappa" in state else torch.zeros_like(mu)
    variance, sums = random.ops.draw_scales(random.source(), h, mu, kappa)
    s, sx, sl, sll, sxl, first, first_x = sums.unbind(1)

    rest = 1 - kappa
    precision = first + rest * rest * s + prior.mu_sd**-2
    pull = first_x + rest * (sx - kappa * sl) + (prior.mu_mean - mu) / prior.mu_sd**2
    change = (pull + precision.sqrt() * random.normal(mu.shape[1])) / precision
    new = {"mu": mu + change}
    if isinstance(prior, DynamicShrinkage):
        shared = change * (change * s - sl)
        precision = sll - change * sl + shared + prior.kappa_sd**-2
        pull = sxl - change * sx + shared + prior.kappa_mean / prior.kappa_sd**2
        kappa = new["kappa"] = random.correlation(pull / precision, precision.rsqrt())

    seen = steps.new_ones(()).expand(steps.shape)
    new["log_variance"], _ = random.ops.draw_log_variance(
        random.source(), steps, seen, prior.offset or 0.0, h, new["mu"], kappa, variance
    )
    return new


@dataclass(frozen=True)
class Horseshoe(_Centred):
    """The static horseshoe: ``h[t] = μ + η[t]`` with ``η ~ Z(1/2, 1/2, 0, 1)``.

    ``offset`` is as in `DynamicShrinkage`.
    """

    offset: float | None = None

    def update(self, state: PriorState, steps: Tensor, random: Random) -> PriorState:
        return _update_shrinkage(self, state, steps, random)

    def forecast(self, state: PriorState, horizon: int, random: Random) -> Tensor:
        return state["mu"][:, None] + random.z(horizon, state["mu"].shape[1])


@dataclass(frozen=True)
class DynamicShrinkage(_Centred):
    """The dynamic shrinkage process: ``h[t] = μ + κ (h[t-1] - μ) + η[t]``, ``h[1] = μ + η[1]``.

    κ is normal, truncated to (-1, 1). ``offset`` is added to each squared step before its log
    is taken: by default none in the exact sampler, and machine epsilon in ``ffbsx``.
    """

    kappa_mean: float = 0.5
    kappa_sd: float = 0.3
    offset: float | None = None

    def start(self, steps: Tensor, random: Random) -> PriorState:
        kappa = torch.full_like(steps[:, 0], self.kappa_mean)
        return {**super().start(steps, random), "kappa": kappa}

    def update(self, state: PriorState, steps: Tensor, random: Random) -> PriorState:
        return _update_shrinkage(self, state, steps, random)

    def forecast(self, state: PriorState, horizon: int, random: Random) -> Tensor:
        mu, kappa = state["mu"][:, None], state["kappa"][:, None]
        eta = random.z(horizon, mu.shape[2])
        first = eta[:, :1] + kappa * (state["log_variance"][:, -1:] - mu)
        return mu + affine_scan(kappa.expand(eta.shape), torch.cat([first, eta[:, 1:]], 1))


def hyperprior(prior: StepPrior) -> tuple[float, float, float, float] | None:
    """Mean and sd of μ's and of κ's prior for a shipped prior; None for any other.

    A subclass may have changed the law, so it does not count.
    """
    if type(prior) is DynamicShrinkage:
        return prior.mu_mean, prior.mu_sd, prior.kappa_mean, prior.kappa_sd
    if type(prior) is Horseshoe or type(prior) is GaussianRandomWalk:
        return prior.mu_mean, prior.mu_sd, 0.0, 0.0
    return None
