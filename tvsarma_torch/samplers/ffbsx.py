"""The paper's Algorithm 1.

It is approximate: θ is drawn with the lagged errors held fixed, though they are functions of θ,
and through a linearisation, with no Metropolis correction.
"""

import sys
from dataclasses import replace

import torch
from torch import Tensor

from ..ops.backend import Backend
from ..parts.random import Random
from ..parts.state import State
from .base import Info, Sampler
from .problem import Problem


class FFBSxSampler(Sampler):
    """Gibbs sampling with the coefficients drawn through the extended Kalman filter."""

    default_initial = "paper"
    default_presample = "independent"
    default_offset = sys.float_info.epsilon

    def __init__(self, problem: Problem, backend: str | Backend = "auto") -> None:
        spec = problem.spec
        for present, what in (
            (problem.gaps.shape[1], "missing values"),
            (problem.exog_centre.shape[1], "regressors"),
            (spec.clock > 1, "a clock"),
            (spec.seasons, "a seasonal pattern (seasons=)"),
            (spec.parts.mean.paths, "a varying mean"),
            (spec.errors != "normal", f"{spec.errors.title()} errors"),
            (spec.priors.initial == "uniform", "the uniform prior on the initial coefficients"),
        ):
            if present:
                raise ValueError(f"sampler='ffbsx' cannot take {what}; use sampler='exact'")
        super().__init__(problem, backend)

    def _default_start(self, state: State, random: Random) -> tuple[State, Tensor]:
        """The paper's: μ and h at their prior mean, and σ² from a static fit."""
        return state, torch.zeros_like(self.count[:, 0])

    def update_coefficients(self, state: State, random: Random) -> State:
        """Draw θ by FFBSx, given the step variances, the noise and the lagged errors."""
        structure, size = self.spec.structure, self.spec.structure.size
        if size == 0:
            return state
        weight, h, initial = state.weight, state.log_step_variance, self.initial
        volatility = self.spec.parts.volatility
        if volatility.paths:
            weight = weight * torch.exp(-volatility.log_variance(state))
            h, initial = h[..., :size], initial.columns(slice(size))
        steps = self.ops.ffbsx(
            random.source(), structure, state.values, state.errors, weight, h, initial
        )
        if volatility.paths:
            steps = torch.cat([steps, state.steps[..., size:]], -1)
        return replace(state, steps=steps)

    @torch.no_grad()
    def step(self, state: State, warmup: int = 0) -> tuple[State, Info]:
        """One sweep. There is nothing to tune, so warm-up sweeps are like the others."""
        random = self.random(state)
        state = self.update_step_priors(self.update_coefficients(state, random), random)
        return self._finish_sweep(state, random, {})
