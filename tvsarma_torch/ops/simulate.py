"""Simulation of series and of the prior's paths, batched and differentiable.

Each function that draws takes a ``torch.Generator``; None means torch's global one.
"""

import math

import torch
from torch import Tensor

from .custom import solve
from .series import from_errors, integrate
from .structure import Structure
from .tensors import widest


def log_gamma_draw(shape: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """The log of a Gamma(shape, 1) draw, reparameterised, and finite however small the shape."""
    wait = shape.new_empty(shape.shape).exponential_(generator=generator)
    return torch._standard_gamma(shape + 1, generator).log() - wait / shape


def z_draw(a: Tensor, b: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """A Z(a, b) draw. The logit of a Beta draw would stop at 15.9 in float32; this does not."""
    return log_gamma_draw(a, generator) - log_gamma_draw(b, generator)


def error_draw(
    sigma: Tensor, dof: Tensor | None = None, generator: torch.Generator | None = None
) -> Tensor:
    """Errors in the shape of ``sigma``: normal, or σ times a Student t if ``dof`` is given."""
    variates = torch.randn(sigma.shape, generator=generator, dtype=sigma.dtype, device=sigma.device)
    errors = sigma * variates
    if dof is None:
        return errors
    half = (dof / 2).expand(sigma.shape)
    return errors * torch.exp((half.log() - log_gamma_draw(half, generator)) / 2)


def truncated_normal_draw(
    mean: Tensor, sd: float, generator: torch.Generator | None = None
) -> Tensor:
    """Normal draws truncated to (-1, 1), in the shape of ``mean``, which lies inside it."""
    width = math.sqrt(2) * sd
    low, high = torch.erf((-1 - mean) / width), torch.erf((1 - mean) / width)
    uniform = mean.new_empty(mean.shape).uniform_(generator=generator)
    limit = 1 - torch.finfo(mean.dtype).eps
    return (mean + width * torch.erfinv(torch.lerp(low, high, uniform))).clamp(-limit, limit)


def autoregression(innovations: Tensor, level: Tensor, persistence: Tensor) -> Tensor:
    """``h[t] = level + persistence (h[t-1] - level) + innovations[t]``, starting from the level.

    ``innovations`` is ``[..., time]`` and the others are ``[...]``.
    """
    return level[..., None] + solve([-persistence[..., None]], (1,), innovations)


def random_walk(initial: Tensor, log_variance: Tensor, variates: Tensor) -> Tensor:
    """``x[t] = x[t-1] + exp(log_variance[t] / 2) variates[t]`` along the last axis."""
    steps = torch.exp(log_variance / 2) * variates
    return initial[..., None] + steps.cumsum(-1, dtype=widest(steps.device)).to(steps.dtype)


def default_burn_in(structure: Structure) -> int:
    """200 steps, 20 times the longest AR lag, and the longest MA lag."""
    return 200 + 20 * structure.ar_span + structure.ma_span


def simulate_series(
    coefficients: Tensor,
    sigma: Tensor,
    structure: Structure,
    *,
    mean: Tensor | float = 0.0,
    dof: Tensor | None = None,
    burn_in: int = 0,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Draw ``(series, errors)`` in the shape of ``sigma``, which is ``[..., time]``.

    The differenced series starts from zero ``burn_in`` steps early, at the first coefficients
    and σ. ``mean`` is added to it, and it is then summed up from levels of zero.
    """
    early = error_draw(sigma[..., :1].expand(*sigma.shape[:-1], burn_in), dof, generator)
    errors = error_draw(sigma, dof, generator)
    if coefficients.shape[-2] > 1:
        first = coefficients[..., :1, :].expand(*coefficients.shape[:-2], burn_in, -1)
        coefficients = torch.cat([first, coefficients], -2)
    values = from_errors(torch.cat([early, errors], -1), coefficients, structure)
    return integrate(values[..., burn_in:] + mean, structure), errors
