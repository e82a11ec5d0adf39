"""Hamiltonian Monte Carlo on all paths at once, given their step variances.

The mass matrix is the random walks' prior precision plus a fixed curvature that stands for the
likelihood's, so applying its inverse is one Kalman smoother. The kicks are ``tan(angle / 2)``
and the drifts ``sin(angle)``: were the likelihood Gaussian with that curvature, each leapfrog
step would be an exact rotation, and a total angle of π/2 an independent draw.
"""

import torch
from torch import Tensor

from .likelihood import Layout, Series, step_sd, value_and_gradient
from .noise import Source, normal_like, uniform
from .random_walk import smoother
from .recursion import shift
from .stable_prior import beta_log_density
from .tensors import choose, wide_sum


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
    angle: Tensor,
    leaps: int,
) -> tuple[Tensor, Tensor]:
    """One trajectory of ``leaps`` steps, each of at most ``angle [lane]``.

    Returns the new steps and the acceptance probability.
    """
    sd = step_sd(log_step_variance, initial)
    curvature = torch.cat([torch.zeros_like(curvature[:, :1]), curvature], 1)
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

    jitter, level = uniform(source, 2, 1).unbind(1)
    angle = (angle * torch.exp(-2 * jitter**4))[:, None, None]
    kick, drift = torch.tan(angle / 2), torch.sin(angle)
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
    return choose(level < chance, sd * position + first * centre, steps), chance
