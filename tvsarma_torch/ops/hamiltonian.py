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

from .likelihood import Layout, Series, precision, step_sd, value_and_gradient
from .noise import Source, normal_like, uniform
from .random_walk import smoother
from .recursion import shift
from .stable_prior import beta_log_density
from .tensors import choose, wide_sum

# The log of the curvature's factor is the lane's stiffness + LOOSEST + RANGE u³, for uniform u.
LOOSEST, RANGE = -0.3, 6.0


def initial_excess(value: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """Log ratio of the initial values' prior to its normal approximation, and its slope."""
    mean, sd, a, b = initial.unbind(1)
    z, square = (value - mean) / sd, 1 + value * value
    slope = (a - b) * square.rsqrt() - (a + b + 1) * value / square + z / sd
    return (a > 0) * (beta_log_density(value, a, b) + z * z / 2), (a > 0) * slope


def hamiltonian(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    initial: Tensor,
    curvature: Tensor,
    stiffness: Tensor,
    leaps: int,
) -> tuple[Tensor, Tensor]:
    """One trajectory of ``leaps`` steps, with ``curvature`` as from `ops.likelihood.curvature`.

    Returns the new steps and the acceptance probability.
    """
    spread, level = uniform(source, 2, 1).unbind(1)
    weight = precision(layout, steps.cumsum(1)[:, 1:], series.weight)
    scale = weight * torch.exp(stiffness + LOOSEST + RANGE * spread**3)[:, None]
    curvature = torch.nn.functional.pad(curvature * scale[..., None, None], (0, 0, 0, 0, 1, 0))
    free = layout.error_paths
    layout, series = layout._replace(variance_column=-1), series._replace(weight=weight)
    steps, held, initial = steps[..., :free], steps[..., free:], initial[..., :free]
    sd = step_sd(log_step_variance[..., :free], initial)
    draw, centre, silence = smoother(curvature, sd), initial[:, :1], torch.zeros_like(steps)
    first = 1 - shift(torch.ones_like(steps[..., :1]), 1)

    def bend(path: Tensor) -> Tensor:
        return (curvature * path[..., None, :]).sum(-1)

    def evaluate(position: Tensor) -> tuple[Tensor, Tensor]:
        path = (sd * position).cumsum(1)
        value, gradient = value_and_gradient(layout, path[:, 1:] + centre, series)
        excess, slope = initial_excess(path[:, 0] + centre[:, 0], initial)
        target = draw(torch.cat([slope[:, None], gradient], 1) + bend(path), silence)
        return wide_sum(position * position) / 2 - value - wide_sum(excess), target - position

    def kinetic(velocity: Tensor) -> Tensor:
        path = (sd * velocity).cumsum(1)
        return wide_sum(velocity * velocity + path * bend(path)) / 2

    kick, drift = math.tan(math.pi / 4 / leaps), math.sin(math.pi / 2 / leaps)
    position, velocity = (steps - first * centre) / sd, draw(silence, normal_like(source, steps))
    potential, force = evaluate(position)
    energy = potential + kinetic(velocity)
    for _ in range(leaps):
        velocity = velocity + kick * force
        position = position + drift * velocity
        potential, force = evaluate(position)
        velocity = velocity + kick * force
    chance = (energy - potential - kinetic(velocity)).clamp(max=0).exp().nan_to_num(0)
    chance = chance.to(steps.dtype)
    steps = choose(level < chance, sd * position + first * centre, steps)
    return torch.cat([steps, held], -1), chance
