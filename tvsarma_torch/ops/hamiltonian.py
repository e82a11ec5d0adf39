"""Hamiltonian Monte Carlo on the coefficient and mean paths, given their step variances.

The mass matrix is the random walks' prior precision plus a curvature that stands for the
likelihood's, so applying its inverse is one Kalman smoother. The kicks are ``tan(angle / 2)``
and the drifts ``sin(angle)``: were the likelihood Gaussian with that curvature, each leapfrog
step would be an exact rotation, and a trajectory an independent draw.

The curvature is multiplied by a random factor, in place of a tuned step size. A large factor
shortens the move where the data speak and leaves it whole where the prior does, so a chain keeps
moving when it reaches a region stiffer than any that warm-up saw.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .carry import log_joint
from .likelihood import Layout, precision
from .random import Source, normal_like, uniform
from .random_walk import smoother
from .recursion import shift
from .tensors import choose, running_sum, wide_sum
from .walks import Target, Walks, initial_excess, step_sd

LEAPS = 2
KICK, DRIFT = math.tan(math.pi / 4 / LEAPS), math.sin(math.pi / 2 / LEAPS)
# The log of the curvature's factor is the lane's stiffness + LOOSEST + RANGE u³, for uniform u.
LOOSEST, RANGE = -0.3, 6.0


class Slope(NamedTuple):
    """The target's log density without the steps' normal prior, and its gradient in the paths."""

    value: Tensor
    gradient: Tensor


def trajectory(
    source: Source, block: int, layout: Layout, target: Target, walks: Walks, slope: Slope | None
) -> tuple[Walks, Slope, Tensor]:
    """One trajectory, the `Slope` where it ends, and its acceptance probability.

    The next trajectory may take that slope if only h, μ and κ have changed. The pre-sample u stays
    as it is: carrying it would put its whole map into the gradient.
    """
    series, free, paths = (
        target.series,
        layout.error_paths,
        layout.paths(walks.steps, target.series.weight),
    )
    spread, level = uniform(source, 2, block + 1).unbind(1)
    weight = precision(layout, paths[:, 1:], series.weight)
    scale = (
        layout.clock.summed(weight)
        * torch.exp(target.stiffness + LOOSEST + RANGE * spread**3)[:, None]
    )
    curvature = pad(target.curvature * scale[..., None], (0, 0, 1, 0)).unflatten(2, (free, free))
    layout, series = layout._replace(variance_column=-1), series._replace(weight=weight)
    steps, initial = walks.steps[..., :free], target.initial.columns(slice(free))
    sd = step_sd(walks.log_step_variance[..., :free], initial.sd)
    draw, centre, silence = smoother(curvature, sd), initial.mean[:, None], torch.zeros_like(steps)
    first = 1 - shift(torch.ones_like(steps[..., :1]), 1)

    def bend(path: Tensor) -> Tensor:
        return (curvature * path[..., None, :]).sum(-1)

    def density(paths: Tensor) -> Tensor:
        return log_joint(
            layout, layout.clock.paths(paths, weight.shape[1]), series, walks.presample
        )

    def evaluate(path: Tensor) -> Slope:
        value, pullback, *_ = torch.func.vjp(density, path + centre)
        excess, rise = initial_excess(path[:, 0] + initial.mean, initial)
        gradient = pullback(torch.ones_like(value))[0] + first * rise[:, None]
        return Slope(value + wide_sum(excess), gradient)

    def kick(position: Tensor, path: Tensor, slope: Slope) -> Tensor:
        return KICK * (draw(slope.gradient + bend(path), silence) - position)

    def energy(position: Tensor, velocity: Tensor, slope: Slope) -> Tensor:
        path = running_sum(sd * velocity)
        return wide_sum(position**2 + velocity**2 + path * bend(path)) / 2 - slope.value

    position = (steps - first * centre) / sd
    path, velocity = running_sum(sd * position), draw(silence, normal_like(source, steps, block))
    start = end = slope or evaluate(path)
    before, push = energy(position, velocity, start), kick(position, path, start)
    for _ in range(LEAPS):
        velocity = velocity + push
        position = position + DRIFT * velocity
        end = evaluate(path := running_sum(sd * position))
        velocity = velocity + (push := kick(position, path, end))
    chance = (before - energy(position, velocity, end)).clamp(max=0).exp().nan_to_num(0)
    chance = chance.to(steps.dtype)
    accept = level < chance
    steps = choose(accept, sd * position + first * centre, steps)
    slope = Slope(*(choose(accept, new, old) for new, old in zip(end, start, strict=True)))
    return walks._replace(steps=torch.cat([steps, walks.steps[..., free:]], -1)), slope, chance
