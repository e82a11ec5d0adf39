"""The exact sampler: every move of the paths is tested against the exact likelihood."""

from dataclasses import replace

import torch
from torch import Tensor

from ..ops.collapsed import Round
from ..ops.jumps import LIFT, SLIDE, Move
from ..ops.shrinkage import Hyperprior
from .base import Info, Sampler
from .problem import Problem
from .random import Random
from .state import State

LEAPS = 2
_GLOBAL = Round(-2, 1, holds=2, shears=2, shifts=1)
# Sweeps take turns through these lists of rounds, each made on every path.
ROUNDS = (
    (_GLOBAL, Round(-3.5, -1, births=3, growths=1)),
    (_GLOBAL, Round(-40, -40, shifts=1, births=1, growths=2)),
)
SLIDES = 2
JOINT_SLIDES = 2
LIFTS = 1
# Warm-up measures the curvature at each of its first sweeps, then at every so many.
_EAGER, _EVERY = 40, 4
# A lane whose trajectories are accepted less often than this takes a stiffer mass matrix.
_ACCEPTANCE = 0.6


class ExactSampler(Sampler):
    """Metropolis-within-Gibbs on the model's true posterior, but for the log χ² mixture.

    Warm-up learns the likelihood's average curvature, and how far to trust it. Step sizes are
    drawn at random over wide ranges, since no one size suits all the regions that a chain visits.
    """

    default_initial = "uniform"

    def __init__(self, problem: Problem, backend: str = "auto") -> None:
        super().__init__(problem, backend)
        sliding = tuple(prior.column for prior in self.shrunk)
        moves: list[Move] = []
        for k in range(self.spec.path_count):
            moves += [(SLIDE, (k,))] * SLIDES * (k in sliding) + [(LIFT, (k,))] * LIFTS
        self.moves = tuple(moves + [(SLIDE, sliding)] * JOINT_SLIDES * (len(sliding) > 1))
        self.rounds = [
            tuple(
                (prior, self._suited(plan, prior)) for prior in self.hyperpriors for plan in plans
            )
            for plans in ROUNDS
        ]

    def _suited(self, plan: Round, prior: Hyperprior) -> Round:
        """Without κ there is nothing to shear, and a Gaussian walk has no η."""
        if prior not in self.shrunk:
            return Round(plan.weakest, plan.strongest, shifts=1)
        return plan if prior.kappa_sd else plan._replace(shears=0)

    def _default_start(self, state: State, random: Random) -> tuple[State, Tensor]:
        """Chains start apart, with μ on the high side: a jump dies sooner than it is born."""
        size = self.spec.structure.size
        mean, sd = self.initial[:, 0, :size], self.initial[:, 1, :size]
        state.steps[:, 0, :size] = mean + sd * random.normal(size) / 2
        for prior in self.hyperpriors:
            k, (one, two) = prior.column, random.uniform(2).unbind(1)
            state.mu[:, k] = prior.mu_mean + prior.mu_sd * 2.5 * one
            state.kappa[:, k] = (prior.kappa_mean + prior.kappa_sd * (2.5 * two - 1.5)).clamp(
                -0.9, 0.9
            )
            state.log_step_variance[..., k] = state.mu[:, k, None]
        return state, random.normal()

    def tune(self, state: State, rate: float | Tensor = 1.0) -> State:
        """Move the average curvature toward the one at the current paths."""
        curvature = self.ops.curvature(self.layout, state.steps, self.series(state))
        tuning = state.tuning or {"stiffness": torch.zeros_like(self.count[:, 0])}
        if state.tuning:
            curvature = torch.lerp(state.tuning["curvature"], curvature, rate)  # type: ignore[arg-type]
        return replace(state, tuning=tuning | {"curvature": curvature})

    def _retune(self, state: State, new: Tensor) -> State:
        return self.tune(state, new.to(state.steps.dtype)[..., None, None])

    def update_paths(self, state: State, random: Random) -> tuple[State, Tensor]:
        """The paths given their step variances (`ops.hamiltonian`), and the acceptance chance."""
        steps, chance = self.ops.hamiltonian(
            random.source(),
            self.layout,
            state.steps,
            self.series(state),
            state.log_step_variance,
            self.initial,
            state.tuning["curvature"],
            state.tuning["stiffness"],
            LEAPS,
        )
        return replace(state, steps=steps), chance

    def _walks(self, state: State, random: Random) -> tuple[object, ...]:
        """The arguments that the moves of the step variances share."""
        walks = state.steps, self.series(state), state.log_step_variance, state.mu, state.kappa
        return random.source(), self.layout, *walks, self.initial

    def update_variances(self, state: State, random: Random) -> tuple[State, Tensor]:
        """μ, κ and the large η with their paths (`ops.collapsed`), and the share accepted."""
        rounds = self.rounds[state.sweep % len(self.rounds)]
        steps, h, mu, kappa, share = self.ops.move_variances(
            *self._walks(state, random), state.tuning["curvature"], rounds
        )
        return replace(state, steps=steps, log_step_variance=h, mu=mu, kappa=kappa), share

    def update_jumps(self, state: State, random: Random) -> State:
        """The times of jumps and the levels between them (`ops.jumps`)."""
        steps, h = self.ops.move_jumps(*self._walks(state, random), self.moves)
        return replace(state, steps=steps, log_step_variance=h)

    @torch.no_grad()
    def step(self, state: State, warmup: int = 0) -> tuple[State, Info]:
        """One sweep. While ``state.sweep < warmup`` it tunes, and its draws are not valid."""
        random, sweep, info = self.random(state), state.sweep, {}
        gap = 1 if sweep < _EAGER else _EVERY
        if not state.tuning or (sweep < warmup and sweep % gap == 0):
            state = self.tune(state, 5 * gap / (sweep + 5))
        if self.layout.error_paths:
            state, info["acceptance"] = self.update_paths(state, random)
            if sweep < warmup:
                change = 0.1 * (_ACCEPTANCE - info["acceptance"])
                stiffness = (state.tuning["stiffness"] + change).clamp(0, 8)
                state = replace(state, tuning=state.tuning | {"stiffness": stiffness})
        if self.hyperpriors:
            state, info["variance_acceptance"] = self.update_variances(state, random)
        if self.moves:
            state = self.update_jumps(state, random)
        return self._finish_sweep(state, random, info)
