"""The exact sampler: every move of the paths is tested against the exact likelihood."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..ops.jumps import LIFT, SLIDE, Move
from . import readout
from .base import Info, Sampler, columns_of
from .problem import Problem
from .random import Random
from .state import State
from .step_priors import GaussianRandomWalk, hyperprior

LEAPS = 3
TRIES = 4
SLIDES = 3
JOINT_SLIDES = 3
LIFTS = 1
_HAMILTONIAN_TARGET = 0.7
_COLLAPSED_TARGET = 0.5


class ExactSampler(Sampler):
    """Metropolis-within-Gibbs on the model's true posterior, but for the log χ² mixture."""

    default_initial = "uniform"

    def __init__(self, problem: Problem, backend: str = "auto") -> None:
        super().__init__(problem, backend)
        known = [(hyperprior(prior), prior, k) for prior, own in self.groups.values() for k in own]
        self.hyperpriors = tuple((k, *values) for values, _, k in known if values)
        sliding = tuple(
            k for values, prior, k in known if values and not isinstance(prior, GaussianRandomWalk)
        )
        moves: list[Move] = []
        for k in range(self.spec.path_count):
            moves += [(SLIDE, (k,))] * SLIDES * (k in sliding) + [(LIFT, (k,))] * LIFTS
        self.moves = tuple(moves + [(SLIDE, sliding)] * JOINT_SLIDES * (len(sliding) > 1))

    def _default_start(self, state: State, random: Random) -> tuple[State, Tensor]:
        """Chains start apart, and with μ high: a jump is found sooner than it is born."""
        size = self.spec.structure.size
        state.steps[:, 0, :size] = (
            self.initial[:, 0, :size] + self.initial[:, 1, :size] * random.normal(size) / 2
        )
        for group, (prior, columns) in self.groups.items():
            if values := hyperprior(prior):
                own = state.priors[group]
                own["mu"] = values[0] + values[1] * (0.5 + 2.5 * random.uniform(len(columns)))
                own["log_variance"] = own["mu"][:, None].expand(own["log_variance"].shape)
                if "kappa" in own:
                    own["kappa"] = random.correlation(own["kappa"], values[3]).clamp(max=0.8)
        return state, random.normal()

    def _with_hyperparameters(self, state: State, steps: Tensor, **by_path: Tensor) -> State:
        priors = {
            group: own
            | {k: columns_of(v, self.groups[group][1]) for k, v in by_path.items() if k in own}
            for group, own in state.priors.items()
        }
        return replace(state, steps=steps, priors=priors)

    def _hyperparameters(self, state: State) -> tuple[Tensor, ...]:
        mu, kappa = (readout.by_path(self.problem, state, name, 0.0) for name in ("mu", "kappa"))
        return self.log_step_variance(state), mu, kappa

    def tune_stand_in(self, state: State, rate: float | Tensor = 1.0) -> State:
        """Move the Gaussian stand-in for the likelihood toward the one at the current paths."""
        curvature, linear = self.ops.linearize(self.layout, state.steps, self.series(state))
        if not state.tuning:
            angle = torch.full_like(self.count[:, 0], 0.5 / LEAPS)
            tuning = {"angle": angle, "size": torch.full_like(linear[:, 0], 0.5)}
            return replace(state, tuning=tuning | {"curvature": curvature, "linear": linear})
        tuning = dict(state.tuning)
        tuning["curvature"] = tuning["curvature"].lerp(
            curvature, rate[..., None, None] if isinstance(rate, Tensor) else rate
        )
        tuning["linear"] = tuning["linear"].lerp(
            linear, rate[..., None] if isinstance(rate, Tensor) else rate
        )
        return replace(state, tuning=tuning)

    def _retune(self, state: State, new: Tensor) -> State:
        if self.spec.path_count == 0:
            return state
        return self.tune_stand_in(state, new.to(state.steps.dtype))

    def update_paths(self, state: State, random: Random) -> tuple[State, Tensor]:
        """All paths given their step variances (`ops.hamiltonian`); also the acceptance chance."""
        steps, chance = self.ops.hamiltonian(
            random.source(),
            self.layout,
            state.steps,
            self.series(state),
            self.log_step_variance(state),
            self.initial,
            state.tuning["curvature"],
            state.tuning["angle"],
            LEAPS,
        )
        return replace(state, steps=steps), chance

    def update_hyperparameters(self, state: State, random: Random) -> tuple[State, Tensor]:
        """Each μ and κ with its path (`ops.collapsed`); also the chances of having moved."""
        tuning = state.tuning
        steps, h, mu, kappa, chances = self.ops.move_hyperparameters(
            random.source(),
            self.layout,
            state.steps,
            self.series(state),
            *self._hyperparameters(state),
            self.initial,
            tuning["curvature"],
            tuning["linear"],
            tuning["size"],
            self.hyperpriors,
            TRIES,
        )
        return self._with_hyperparameters(state, steps, log_variance=h, mu=mu, kappa=kappa), chances

    def update_jumps(self, state: State, random: Random) -> State:
        """The times of jumps and the levels between them (`ops.jumps`)."""
        steps, h, _ = self.ops.move_jumps(
            random.source(),
            self.layout,
            state.steps,
            self.series(state),
            *self._hyperparameters(state),
            self.initial,
            self.moves,
        )
        return self._with_hyperparameters(state, steps, log_variance=h)

    def _update_all_paths(self, state: State, random: Random, tuning: bool) -> tuple[State, Info]:
        sweep = state.sweep
        if not state.tuning or (tuning and (sweep < 40 or sweep % 4 == 0)):
            state = self.tune_stand_in(state, (5 if sweep < 40 else 20) / (sweep + 5))
        state, chance = self.update_paths(state, random)
        info, gain, learned = {"acceptance": chance}, 2 / (sweep + 10) ** 0.6, {}
        if tuning:
            angle = state.tuning["angle"] * torch.exp(gain * (chance - _HAMILTONIAN_TARGET))
            learned["angle"] = angle.clamp(1e-4, 0.6 * math.pi / LEAPS)
        if self.hyperpriors:
            state, chances = self.update_hyperparameters(state, random)
            info["hyperparameter_acceptance"] = chances.sum(1) / len(self.hyperpriors)
            if tuning:
                size = state.tuning["size"] * torch.exp(gain * (chances - _COLLAPSED_TARGET))
                learned["size"] = size.clamp(0.01, 1.5)
        return self.update_jumps(replace(state, tuning=state.tuning | learned), random), info

    @torch.no_grad()
    def step(self, state: State, warmup: int = 0) -> tuple[State, Info]:
        """One sweep. While ``state.sweep < warmup`` it tunes, and its draws are not valid."""
        random, info = self.random(state), {}
        if self.spec.path_count:
            state, info = self._update_all_paths(state, random, state.sweep < warmup)
        state = self.update_step_priors(state, random)
        state, squares = self.update_unknowns(state, random)
        info["log_likelihood"] = self.log_likelihood(state, squares)
        state = self.update_noise(state, squares, random)
        return replace(state, sweep=state.sweep + 1), info
