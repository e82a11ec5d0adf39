"""The prior that is uniform on each factor's stable or invertible region.

It makes the partial autocorrelations independent, with ``(r + 1) / 2`` Beta distributed.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .structure import Structure


@cache
def beta_shapes(structure: Structure) -> tuple[tuple[int, int], ...]:
    """The Beta shapes of each coefficient. An MA factor's are the mirror of an AR factor's."""
    shapes = []
    for f in structure.factors:
        for k in range(1, f.order + 1):
            a, b = (k + 1) // 2, k // 2 + 1
            shapes.append((a, b) if f.kind == "ar" else (b, a))
    return tuple(shapes)


def beta_log_density(theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Log density of θ, up to a constant, when ``(r + 1) / 2`` is Beta(a, b)."""
    return (a - b) * torch.asinh(theta) - (a + b + 1) / 2 * torch.log1p(theta * theta)


def uniform_log_prob(theta: Tensor, structure: Structure) -> Tensor:
    """Log density of unrestricted parameters ``[..., coefficient]`` under the uniform prior."""
    shapes = beta_shapes(structure)
    constant = sum(
        math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - (a + b - 1) * math.log(2)
        for a, b in shapes
    )
    first, second = theta.new_tensor(shapes).reshape(-1, 2).unbind(-1)
    return beta_log_density(theta, first, second).sum(-1) + constant


def sample_uniform(
    structure: Structure,
    shape: tuple[int, ...] = (),
    *,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw unrestricted parameters ``[*shape, coefficient]`` from the uniform prior."""
    theta = torch.empty(*shape, structure.size, dtype=dtype, device=device)
    for k, (a, b) in enumerate(beta_shapes(structure)):
        waits = theta.new_empty((*shape, a + b)).exponential_(generator=generator)
        left, right = waits[..., :a].sum(-1), waits[..., a:].sum(-1)
        theta[..., k] = (left - right) / (2 * torch.sqrt(left * right))
    return theta


@cache
def nearest_normal(a: int, b: int) -> tuple[float, float]:
    """Mean and sd of the normal nearest in Hellinger distance to θ's density for Beta(a, b).

    At the optimum they are the moments of the geometric mean of the two densities.
    """
    grid = np.linspace(-12, 12, 2401)
    target = (a - b) * np.arcsinh(grid) - (a + b + 1) / 2 * np.log1p(grid**2)
    mean, variance = 0.0, 1.0
    for _ in range(100):
        weights = np.exp(target / 2 - (grid - mean) ** 2 / (4 * variance))
        mean = float(np.average(grid, weights=weights))
        variance = float(np.average((grid - mean) ** 2, weights=weights))
    return mean, math.sqrt(variance)
