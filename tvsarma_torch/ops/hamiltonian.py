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

import torch
from torch import Tensor
from torch.nn.functional import pad

from .carry import log_joint
from .likelihood import Layout, precision
from .noise import Source, normal_like, uniform
from .random_walk import smoother
from .recursion import shift
from .tensors import choose, running_sum, wide_sum
from .walks import Target, Walks, initial_excess, step_sd

LEAPS = 2
KICK, DRIFT = math.tan(math.pi / 4 / LEAPS), math.sin(math.pi / 2 / LEAPS)
# The log of the curvature's factor is the lane's stiffness + LOOSEST + RANGE u³, for uniform u.
LOOSEST, RANGE = -0.3, 6.0


def trajectory(
    source: Source, layout: Layout, target: Target, walks: Walks
) -> tuple[Walks, Tensor]:
    """One trajectory, and its acceptance probability ``min(1, exp(-ΔH))``.

    The pre-sample u stays as it is: carrying it would put its whole map into the gradient.
    """
    series, free, paths = target.series, layout.error_paths, running_sum(walks.steps)
    spread, level = uniform(source, 2, 1).unbind(1)
    weight = precision(layout, paths[:, 1:], series.weight)
    scale = weight * torch.exp(target.stiffness + LOOSEST + RANGE * spread**3)[:, None]
    curvature = pad(target.curvature * scale[..., None], (0, 0, 1, 0)).unflatten(2, (free, free))
    layout, series = layout._replace(variance_column=-1), series._replace(weight=weight)
    steps, initial = walks.steps[..., :free], target.initial.columns(slice(free))
    sd = step_sd(walks.log_step_variance[..., :free], initial.sd)
    draw, centre, silence = smoother(curvature, sd), initial.mean[:, None], torch.zeros_like(steps)
    first = 1 - shift(torch.ones_like(steps[..., :1]), 1)

    def bend(path: Tensor) -> Tensor:
        return (curvature * path[..., None, :]).sum(-1)

    def density(paths: Tensor) -> Tensor:
        return log_joint(layout, paths, series, walks.presample)

    def evaluate(position: Tensor) -> tuple[Tensor, Tensor]:
        path = running_sum(sd * position)
        value, pullback, *_ = torch.func.vjp(density, path + centre)
        excess, slope = initial_excess(path[:, 0] + initial.mean, initial)
        gradient = pullback(torch.ones_like(value))[0] + first * slope[:, None]
        force = draw(gradient + bend(path), silence) - position
        return wide_sum(position * position) / 2 - value - wide_sum(excess), force

    def kinetic(velocity: Tensor) -> Tensor:
        path = running_sum(sd * velocity)
        return wide_sum(velocity * velocity + path * bend(path)) / 2

    position, velocity = (steps - first * centre) / sd, draw(silence, normal_like(source, steps))
    potential, force = evaluate(position)
    energy = potential + kinetic(velocity)
    for _ in range(LEAPS):
        velocity = velocity + KICK * force
        position = position + DRIFT * velocity
        potential, force = evaluate(position)
        velocity = velocity + KICK * force
    chance = (energy - potential - kinetic(velocity)).clamp(max=0).exp().nan_to_num(0)
    chance = chance.to(steps.dtype)
    steps = choose(level < chance, sd * position + first * centre, steps)
    return walks._replace(steps=torch.cat([steps, walks.steps[..., free:]], -1)), chance
