"""Moves of μ and κ with the innovations η fixed and the path all but integrated out.

Under a Gaussian stand-in for the likelihood, a scalar Kalman filter integrates one path out.
Metropolis steps run on that cheap marginal. The path is then carried to the new variances with
its standardised smoothing residuals unchanged, which keeps what the data determine and rescales
what they do not. A last test against the exact likelihood removes the stand-in's error.
"""

import torch
from torch import Tensor

from .chain import Filtered, filter_backward
from .hamiltonian import initial_excess
from .likelihood import Layout, Series, log_likelihood, step_sd
from .log_variance import innovations
from .noise import Source, normal, uniform
from .recursion import affine_scan
from .tensors import choose, wide_sum

# A column, then the normal priors' mean and sd for μ and for κ. An sd of zero fixes κ.
Hyperprior = tuple[int, float, float, float, float]


def move_hyperparameters(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    initial: Tensor,
    curvature: Tensor,
    linear: Tensor,
    size: Tensor,
    priors: tuple[Hyperprior, ...],
    tries: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Move each column of ``priors`` in turn, by ``tries`` proposals of ``size [lane, path]``.

    Returns steps, log step variances, μ, κ and ``[lane, path]`` chances of having moved.
    """
    steps, h, mu, kappa = steps.clone(), log_step_variance.clone(), mu.clone(), kappa.clone()
    chances, one = torch.zeros_like(mu), torch.ones_like(mu[:, :1])
    likelihood = log_likelihood(layout, steps.cumsum(1)[:, 1:], series)

    def move(k: int, mu_mean: float, mu_sd: float, kappa_mean: float, kappa_sd: float) -> Tensor:
        own = slice(k, k + 1)
        paths, centre = steps.cumsum(1), initial[:, 0, own]
        others = paths[:, 1:].clone()
        others[..., k] = centre
        given = linear[..., k] - (curvature[..., k, :] * others).sum(-1)
        given, precision = (
            torch.nn.functional.pad(part, (1, 0)) for part in (given, curvature[..., k, k])
        )
        eta = innovations(h[..., own], mu[:, own], kappa[:, own])[..., 0]

        def evaluate(point: Tensor) -> tuple[Tensor, Tensor, Filtered]:
            trial = point[:, :1] + affine_scan(point[:, 1:].expand(eta.shape), eta)
            variance = step_sd(trial[..., None], initial[..., own])[..., 0] ** 2
            filtered = filter_backward(precision, given, variance, one)
            value = wide_sum(filtered.log_evidence()) - ((point[:, 0] - mu_mean) / mu_sd) ** 2 / 2
            if kappa_sd > 0:
                value = value - ((point[:, 1] - kappa_mean) / kappa_sd) ** 2 / 2
            return torch.where(point[:, 1].abs() < 1, value, -torch.inf), trial, filtered

        def remainder(path: Tensor) -> Tensor:
            excess, _ = initial_excess(path[:, :1] + centre, initial[..., own])
            return excess[:, 0] - wide_sum(path * (given - precision * path / 2))

        start = torch.cat([mu[:, own], kappa[:, own]], 1)
        jumps = normal(source, 2 * tries, 2 * k).unflatten(1, (tries, 2)) * size[:, own, None]
        jumps = torch.stack([jumps[..., 0] * mu_sd, jumps[..., 1] * kappa_sd], -1)
        noise = uniform(source, 2 * tries + 1, 2 * k + 1)
        point, (value, _, before) = start, evaluate(start)
        for i in range(tries):
            proposed = point + jumps[:, i] * torch.exp(-1.5 * noise[:, 2 * i, None])
            proposed_value = evaluate(proposed)[0]
            accept = noise[:, 2 * i + 1].log() < proposed_value - value
            point, value = choose(accept, proposed, point), choose(accept, proposed_value, value)

        _, trial, after = evaluate(point)
        path = paths[..., k] - centre
        mean, sd = before.moments(path)
        centred_steps = torch.cat([path[:, :1], steps[:, 1:, k]], 1)
        new_path, new_steps = after.sample((centred_steps - mean) / sd)
        new_steps = torch.cat([new_steps[:, :1] + centre, new_steps[:, 1:]], 1)
        paths[..., k] = new_steps.cumsum(1)
        new_likelihood = log_likelihood(layout, paths[:, 1:], series)
        ratio = new_likelihood + remainder(new_path) - likelihood - remainder(path)
        chances[:, k] = ratio.clamp(max=0).exp().nan_to_num(0) * (point[:, 0] != start[:, 0])
        accept = noise[:, -1] < chances[:, k]
        steps[..., k] = choose(accept, new_steps, steps[..., k])
        h[..., k] = choose(accept, trial, h[..., k])
        mu[:, k], kappa[:, k] = choose(accept, point, start).unbind(1)
        return choose(accept, new_likelihood, likelihood)

    for prior in priors:
        likelihood = move(*prior)
    return steps, h, mu, kappa, chances
