"""Moves of a path's step variances that carry the path with them.

Given the path, the variances can hardly move, and the reverse. So each round first draws an
*anchor*: the path plus noise, with a random multiple of the likelihood's curvature as its
precision. A scalar Kalman filter integrates the path out given the anchor, and the path is
written as its smoothed mean plus standardised residuals. Moves change μ, κ or one innovation η
with those residuals fixed, which keeps what the anchor determines and rescales the rest. Each
is tested against the exact likelihood. A strong anchor suits μ and κ; a weak one lets a jump be
born or die; with none, a path far out where the likelihood is flat comes back in a few moves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .chain import Filtered, filter_backward
from .hamiltonian import initial_excess
from .jumps import PIVOT_CAP, pivots
from .likelihood import Layout, Series, log_likelihood, precision, step_sd
from .noise import Source, normal, uniform
from .recursion import affine_scan, shift
from .shrinkage import Hyperprior, innovations, z_log_density
from .tensors import choose, wide_sum

# The normal proposal for a newborn jump's log variance.
BIRTH_MEAN, BIRTH_SD = -1.0, 2.0
HOLD, SHEAR, SHIFT, BIRTH, GROWTH = range(5)
# The blocks of the noise stream that one round may use.
BLOCKS = 64


class Round(NamedTuple):
    """The range of the anchor's log strength, and the number of moves of each kind.

    Attributes:
        holds: change μ and κ, with a random set of the large h fixed in place of their η.
        shears: change κ, and μ so that the sum of the steps' sds stays as it is.
        shifts: change μ and κ.
        births: make one η large, or redraw a large one from its prior.
        growths: nudge a large η.
    """

    weakest: float
    strongest: float
    holds: int = 0
    shears: int = 0
    shifts: int = 0
    births: int = 0
    growths: int = 0

    @property
    def kinds(self) -> list[int]:
        """The kind of each move, as an index into the counts."""
        return [kind for kind, count in enumerate(self[2:]) for _ in range(count)]


class _Point(NamedTuple):
    """One column's variables. Arrays in time have a row 0 for the initial value."""

    mu: Tensor
    kappa: Tensor
    eta: Tensor
    h: Tensor
    variance: Tensor
    weights: Tensor
    steps: Tensor
    likelihood: Tensor
    rest: Tensor


def _pivot_density(point: _Point, site: Tensor) -> Tensor:
    """Log of the prior density of η at ``site`` times the chance that it is the pivot."""
    eta, chance = (
        point.eta.gather(1, site),
        point.weights.gather(1, site) / point.weights.sum(1, True),
    )
    value = torch.log(chance / math.pi / (1 + torch.exp(-eta))) - eta / 2
    return torch.where(eta > 0, value, -torch.inf)


def _birth_odds(point: _Point, site: Tensor, length: Tensor) -> Tensor:
    """Log of the prior and proposal terms in the ratio of a birth that leaves this point."""
    z = (point.h.gather(1, site) - BIRTH_MEAN) / BIRTH_SD
    return _pivot_density(point, site) + torch.log(length * BIRTH_SD * math.tau**0.5) + z * z / 2


def _prior_change(old: Tensor, new: Tensor, mean: float, sd: float) -> Tensor:
    return (old - new) * (old + new - 2 * mean) / (2 * sd * sd) if sd else torch.zeros_like(old)


def _propose_global(
    kind: int, point: _Point, prior: Hyperprior, observed: Tensor, *noise: Tensor
) -> tuple[_Point, Tensor]:
    """New μ and κ, and the log ratio of their priors."""
    one, two, jump, other = noise
    kappa = (
        point.kappa
        + 1.2 * prior.kappa_sd * torch.exp((-1.5 if kind == SHEAR else -2.5) * two) * other
    )
    inside = kappa.abs() < 1
    kappa = torch.where(inside, kappa, point.kappa)
    if kind == SHEAR:
        slopes = torch.stack([point.kappa, kappa], -1).expand(*point.eta.shape, 2)
        centred = affine_scan(slopes, point.eta[..., None]).where(observed[..., None], -torch.inf)
        before, after = (2 * torch.logsumexp(centred / 2, 1)).split(1, 1)
        mu = point.mu + (before - after)
    else:
        mu = point.mu + 1.2 * prior.mu_sd * torch.exp(-2 * one) * jump
    ratio = _prior_change(point.mu, mu, prior.mu_mean, prior.mu_sd)
    ratio = ratio + _prior_change(point.kappa, kappa, prior.kappa_mean, prior.kappa_sd)
    return point._replace(mu=mu, kappa=kappa), torch.where(inside, ratio, -torch.inf)[:, 0]


def _hold(point: _Point, trial: _Point, held: Tensor) -> _Point:
    """Set the trial's η so that h is unchanged where it is ``held``."""
    centred = affine_scan(trial.kappa * ~held, torch.where(held, point.h - trial.mu, point.eta))
    return trial._replace(
        eta=torch.where(held, centred - trial.kappa * shift(centred, 1), point.eta)
    )


def _round(
    source: Source,
    block: int,
    layout: Layout,
    paths: Tensor,
    series: Series,
    point: _Point,
    initial: Tensor,
    curvature: Tensor,
    prior: Hyperprior,
    plan: Round,
) -> tuple[_Point, Tensor]:
    """One round on one column; also returns the number of moves accepted."""
    k, moves = prior.column, len(plan.kinds)
    observed = pad(series.weight > 0, (1, 0))
    length, centre = observed.sum(1, True).to(paths.dtype), initial[:, 0]
    rows = torch.arange(paths.shape[1], device=paths.device)
    noise = uniform(source, 4 * moves + 1, block)
    jumps = normal(source, 2 * moves, block + 2).unflatten(1, (moves, 2))
    path, first = paths[..., k] - centre, (rows == 0) * centre
    strength = pad(curvature, (1, 0)) * torch.exp(
        plan.weakest + (plan.strongest - plan.weakest) * noise[:, :1]
    )
    anchor = strength * path + strength.sqrt() * normal(source, len(rows), block + 1)

    def integrate(point: _Point) -> tuple[_Point, Filtered]:
        h = point.mu + affine_scan(point.kappa.expand(point.eta.shape), point.eta)
        variance = step_sd(h[:, 1:, None], initial)[..., 0] ** 2
        weights = observed * variance.clamp(max=PIVOT_CAP) * point.eta.clamp(min=0) ** 2
        filtered = filter_backward(strength, anchor, variance, torch.ones_like(centre))
        return point._replace(h=h, variance=variance, weights=weights), filtered

    def rest(filtered: Filtered, steps: Tensor) -> Tensor:
        return wide_sum(filtered.log_evidence()) + initial_excess(steps[:, :1], initial)[0][:, 0]

    point, filtered = integrate(point)
    point, accepted = (
        point._replace(rest=rest(filtered, point.steps)),
        torch.zeros_like(centre[:, 0]),
    )
    mean, sd = filtered.moments(path)
    residuals = (point.steps - first - mean) / sd
    for move, kind in enumerate(plan.kinds):
        one, two, level, three = noise[:, 4 * move + 1 : 4 * move + 5].split(1, 1)
        jump, other = jumps[:, move].split(1, 1)
        if kind <= SHIFT:
            trial, ratio = _propose_global(kind, point, prior, observed, one, two, jump, other)
            if kind == HOLD:
                threshold = torch.exp(3 * three - 6.5)
                marks = uniform(source, len(rows), block + 3 + move)
                held = observed & (marks * (point.variance + threshold) < point.variance)
                trial = _hold(point, trial, held)
                ratio = ratio + wide_sum(z_log_density(trial.eta) - z_log_density(point.eta))
        else:
            site, born = pivots(point.weights, two), (one < 0.5) & (kind == BIRTH)
            site = torch.where(born, 1 + torch.minimum(two * length, length - 1).long(), site)
            grown = BIRTH_MEAN + BIRTH_SD * jump - point.h.gather(1, site)
            redrawn = torch.log((jump / other) ** 2) - point.eta.gather(1, site)
            change = (
                torch.where(born, grown, redrawn) if kind == BIRTH else 4 * torch.exp(-one) * jump
            )
            trial = point._replace(eta=point.eta.scatter_add(1, site, change))

        trial, filtered = integrate(trial)
        steps = filtered.sample(residuals)[1] + first
        paths = paths.select_scatter(steps.cumsum(1), 2, k)
        likelihood = log_likelihood(layout, paths[:, 1:], series)
        trial = trial._replace(steps=steps, likelihood=likelihood, rest=rest(filtered, steps))
        if kind == HOLD:
            unmarked = (threshold + point.variance) / (threshold + trial.variance)
            ratio = ratio + wide_sum(unmarked.log() * observed)
        elif kind >= BIRTH:
            if kind == BIRTH:
                ratio = torch.where(
                    born, _birth_odds(trial, site, length), -_birth_odds(point, site, length)
                )
            else:
                ratio = _pivot_density(trial, site) - _pivot_density(point, site)
            ratio = torch.where(site > 0, ratio, -torch.inf)[:, 0]
        ratio = ratio + (trial.likelihood - point.likelihood) + (trial.rest - point.rest)
        accept = level[:, 0].log() < ratio
        point = _Point(*(choose(accept, new, old) for new, old in zip(trial, point, strict=True)))
        accepted = accepted + accept
    return point, accepted


def move_variances(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    initial: Tensor,
    curvature: Tensor,
    rounds: tuple[tuple[Hyperprior, Round], ...],
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Make each round on its prior's column, with ``curvature`` from `ops.likelihood.curvature`.

    Returns the steps, their log variances, μ, κ and the share of the moves that were accepted.
    """
    steps, h, mu, kappa = steps.clone(), log_step_variance.clone(), mu.clone(), kappa.clone()
    likelihood, accepted = log_likelihood(layout, steps.cumsum(1)[:, 1:], series), []
    for i, (prior, plan) in enumerate(rounds):
        k, own, paths = prior.column, slice(prior.column, prior.column + 1), steps.cumsum(1)
        if k == layout.variance_column:
            bend = 0.5 * (series.weight > 0).to(steps.dtype)
        else:
            bend = curvature[..., k, k] * precision(layout, paths[:, 1:], series.weight)
        eta = pad(innovations(h[..., own], mu[:, own], kappa[:, own])[..., 0], (1, 0))
        point = _Point(
            mu[:, own], kappa[:, own], eta, eta, eta, eta, steps[..., k], likelihood, likelihood
        )
        point, count = _round(
            source, BLOCKS * i, layout, paths, series, point, initial[..., own], bend, prior, plan
        )
        steps[..., k], h[..., k], mu[:, own], kappa[:, own] = (
            point.steps,
            point.h[:, 1:],
            point.mu,
            point.kappa,
        )
        likelihood = point.likelihood
        accepted.append(count)
    moves = sum(len(plan.kinds) for _, plan in rounds)
    return steps, h, mu, kappa, torch.stack(accepted).sum(0) / moves
