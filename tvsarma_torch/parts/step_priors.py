"""Priors on the steps of a random-walk path, each with its own Gibbs block."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..ops.recursion import affine_scan
from ..ops.shrinkage import Hyperprior
from ..ops.tensors import total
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

    def _hyperprior(self) -> Hyperprior:
        return Hyperprior(0, **{f.name: float(getattr(self, f.name) or 0) for f in fields(self)})


@dataclass(frozen=True)
class GaussianRandomWalk(_Centred):
    """Steps of one variance ``exp(μ)``, with ``μ ~ N(mu_mean, mu_sd²)``."""

    mu_mean: float = -9.0

    def update(self, state: PriorState, steps: Tensor, random: Random) -> PriorState:
        """Propose μ from its likelihood, an inverse gamma law, and accept on its prior."""
        old, length = state["mu"], steps.shape[1]
        squares = total(steps * steps).clamp(min=torch.finfo(steps.dtype).tiny)
        new = torch.log(squares / 2 / random.gamma(torch.full_like(old, length / 2)))
        ratio = ((old - self.mu_mean) ** 2 - (new - self.mu_mean) ** 2) / (2 * self.mu_sd**2)
        mu = torch.where(random.uniform(old.shape[1]).log() < ratio, new, old)
        return {"log_variance": mu[:, None].expand(steps.shape), "mu": mu}

    def forecast(self, state: PriorState, horizon: int, random: Random) -> Tensor:
        return state["mu"][:, None].expand(-1, horizon, -1)


def _update_shrinkage(
    prior: Hyperprior, state: PriorState, steps: Tensor, random: Random
) -> PriorState:
    priors = tuple(prior._replace(column=k) for k in range(steps.shape[2]))
    kappa = state["kappa"] if prior.kappa_sd else torch.zeros_like(state["mu"])
    h, mu, kappa = random.shrinkage(steps, state["log_variance"], state["mu"], kappa, priors)
    return {"log_variance": h, "mu": mu} | ({"kappa": kappa} if prior.kappa_sd else {})


@dataclass(frozen=True)
class Horseshoe(_Centred):
    """The static horseshoe: ``h[t] = μ + η[t]`` with ``η ~ Z(1/2, 1/2, 0, 1)``.

    ``offset`` is as in `DynamicShrinkage`.
    """

    offset: float | None = None

    def update(self, state: PriorState, steps: Tensor, random: Random) -> PriorState:
        return _update_shrinkage(self._hyperprior(), state, steps, random)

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
        return _update_shrinkage(self._hyperprior(), state, steps, random)

    def forecast(self, state: PriorState, horizon: int, random: Random) -> Tensor:
        mu, kappa = state["mu"][:, None], state["kappa"][:, None]
        eta = random.z(horizon, mu.shape[2])
        first = eta[:, :1] + kappa * (state["log_variance"][:, -1:] - mu)
        return mu + affine_scan(kappa.expand(eta.shape), torch.cat([first, eta[:, 1:]], 1))


def hyperprior(prior: StepPrior) -> Hyperprior | None:
    """The priors on μ and κ of a shipped prior; None for any other.

    A subclass may have changed the law, so it does not count.
    """
    shipped = isinstance(prior, _Centred) and type(prior) in (
        DynamicShrinkage,
        Horseshoe,
        GaussianRandomWalk,
    )
    return prior._hyperprior() if shipped else None  # type: ignore[attr-defined]


def reported_kappa(prior: StepPrior, kappa: Tensor) -> Tensor:
    """NaN under a shipped prior that has no κ, for which the state holds zero."""
    known = hyperprior(prior)
    return kappa * torch.nan if known and not known.kappa_sd else kappa


def on_clock(prior: StepPrior, period: int) -> StepPrior:
    """The prior for steps ``period`` times apart, under which a path moves about as far in a year.

    Normal steps add their variances, so μ rises by ``log period``. Those of the shrinkage priors
    have a Cauchy's tails and add their scales, so it rises twice as far. A user's prior is taken
    to be for the blocks already.
    """
    if period == 1 or not isinstance(prior, _Centred) or not hyperprior(prior):
        return prior
    power = 1 if isinstance(prior, GaussianRandomWalk) else 2
    return replace(prior, mu_mean=prior.mu_mean + power * math.log(period))
