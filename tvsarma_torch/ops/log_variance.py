"""Draws of log-variance paths through the mixture approximation to log χ²₁."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .chain import Filtered, filter_backward
from .clock import Clock
from .fusion import fused
from .random import Source, gamma, normal, normal_like, uniform
from .tensors import choose, constant, wide_sum, widest

# Weight, mean and variance of each component (Omori, Chib, Shephard and Nakajima, 2007).
MIXTURE = (
    (0.00609, 1.92677, 0.11265),
    (0.04775, 1.34744, 0.17788),
    (0.13057, 0.73504, 0.26768),
    (0.20674, 0.02266, 0.40611),
    (0.22715, -0.85173, 0.62699),
    (0.18842, -1.97278, 0.98583),
    (0.12047, -3.46788, 1.57469),
    (0.05591, -5.55246, 2.54498),
    (0.01575, -8.68384, 4.16591),
    (0.00115, -14.65000, 7.33342),
)
# Each component's log density is height - half_precision * (x - mean)².
COMPONENTS = tuple((math.log(w / math.sqrt(v)), m, 0.5 / v) for w, m, v in MIXTURE)
SV_MOVES = 8
# The proposal sds for a short series. Each move narrows them by up to exp(-SV_RANGE), at random.
SV_SIZES, SV_RANGE = (0.6, 0.7, 0.6), 1.5


@fused
def draw_components(
    source: Source, values: Tensor, offset: float, current: Tensor
) -> tuple[Tensor, Tensor]:
    """Allocate ``log(values² + offset)`` to components, given the ``current`` log variances.

    Returns each site's Gaussian observation of its log variance, and that one's precision.
    """
    _, length, columns = values.shape
    height, mean, half_precision = constant(COMPONENTS, values).unbind(-1)
    observed = torch.log(values * values + max(offset, torch.finfo(values.dtype).tiny))
    log_density = height - half_precision * ((observed - current)[..., None] - mean) ** 2
    cumulative = log_density.softmax(-1).cumsum(-1, dtype=widest(values.device))
    level = uniform(source, length * columns, 0).unflatten(1, (columns, length)).mT
    component = (cumulative[..., :-1] < level[..., None]).sum(-1)
    return observed - mean[component], 2 * half_precision[component]


def draw_log_variance(
    source: Source,
    values: Tensor,
    mask: Tensor,
    offset: float,
    current: Tensor,
    level: Tensor,
    slope: Tensor,
    variance: Tensor,
    clock: Clock = Clock(),  # noqa: B008
) -> tuple[Tensor, Tensor]:
    """Draw AR(1) log variances h of ``values ~ N(0, exp(h))``, seen where ``mask`` is one.

    ``h - level`` is a chain from zero with the given ``slope [lane, column]`` and innovation
    ``variance``. Other arrays are ``[lane, time, column]``. Returns h and its innovations.
    Under a ``clock``, ``variance`` and the results have row 0 and then a row for each block.
    """
    observed, precision = draw_components(source, values, offset, current)
    precision = precision * mask
    linear = precision * (observed - level[:, None])
    if clock.period > 1:
        precision, linear = (
            torch.cat([x[:, :1], clock.summed(x[:, 1:])], 1) for x in (precision, linear)
        )
    filtered = filter_backward(precision, linear, variance, slope[:, None])
    path, innovations = filtered.sample(normal_like(source, linear, 1))
    return path + level[:, None], innovations


def draw_constant_variance(
    source: Source, squares: Tensor, weight: Tensor, current: Tensor, shape: float, scale: float
) -> tuple[Tensor, Tensor]:
    """Draw a constant log variance ``[lane, 1]`` under an inverse gamma prior.

    ``squares`` sums the squared errors times ``weight``, their precisions at the ``current`` log
    variance. Returns the new log variance and the weights at it.
    """
    count = (weight > 0).sum(1, keepdim=True).to(weight.dtype)
    old = current.exp()
    new = (scale + squares[:, None] * old / 2) / gamma(source, shape + count / 2)
    return new.log(), weight * (old / new)


class VolatilityPrior(NamedTuple):
    """The sd of the level, the normal law of the persistence, and that of the steps' variance."""

    level_sd: float
    persistence_mean: float
    persistence_sd: float
    step_dof: float
    step_scale: float


def sv_step_sizes(length: int, prior: VolatilityPrior) -> tuple[float, ...]:
    """Largest proposal sds for the level, atanh(persistence) and log(step sd).

    The three move together, so none may be wider than its own prior allows.
    """
    narrowing = min(1.0, (300 / length) ** 0.4)
    persistence_sd = prior.persistence_sd / (1 - prior.persistence_mean**2)
    prior_sds = prior.level_sd, persistence_sd, (2 * prior.step_dof) ** -0.5
    return tuple(min(a * narrowing, 2.0 * b) for a, b in zip(SV_SIZES, prior_sds, strict=True))


def draw_stochastic_volatility(
    source: Source,
    values: Tensor,
    mask: Tensor,
    offset: float,
    current: Tensor,
    parameters: Tensor,
    prior: VolatilityPrior,
) -> tuple[Tensor, Tensor]:
    """Update a stationary AR(1) log variance ``[lane, time]`` and its parameters.

    ``parameters [lane, 3]`` are the level, atanh(persistence) and log(step sd). Given the mixture
    components they take Metropolis steps with the path integrated out; the path follows.
    """
    level_sd, centre, width, dof, scale = prior
    length = values.shape[1]
    observed, precision = (
        part[..., 0]
        for part in draw_components(source, values[..., None], offset, current[..., None])
    )
    precision = precision * mask

    def evaluate(point: Tensor) -> tuple[Tensor, Filtered]:
        level, slope, log_sd = point[:, :1], point[:, 1:2].tanh(), point[:, 2:]
        stationary = point[:, 1:2].cosh() ** 2
        variance = (2 * log_sd).exp() * torch.cat([stationary, torch.ones_like(values[:, 1:])], 1)
        gap = observed - level
        filtered = filter_backward(precision, precision * gap, variance, slope)
        log_prior = (
            -((level / level_sd) ** 2 + ((slope - centre) / width) ** 2) / 2
            - stationary.log()
            - dof * (log_sd + scale**2 / 2 * (-2 * log_sd).exp())
        )
        return wide_sum(filtered.log_evidence() - precision * gap**2 / 2) + log_prior[
            :, 0
        ], filtered

    jumps = normal(source, 4 * SV_MOVES, 2).unflatten(1, (SV_MOVES, 4))[..., :3]
    variates = uniform(source, 2 * SV_MOVES, 3).unflatten(1, (SV_MOVES, 2))
    jumps = jumps * constant(sv_step_sizes(length, prior), values)
    jumps = jumps * torch.exp(-SV_RANGE * variates[..., :1])
    value, _ = evaluate(parameters)
    for move in range(SV_MOVES):
        proposed = parameters + jumps[:, move]
        proposed_value, _ = evaluate(proposed)
        accept = variates[:, move, 1].log() < proposed_value - value
        parameters, value = (
            choose(accept, proposed, parameters),
            choose(accept, proposed_value, value),
        )
    path, _ = evaluate(parameters)[1].sample(normal(source, length, 1))
    return path + parameters[:, :1], parameters
