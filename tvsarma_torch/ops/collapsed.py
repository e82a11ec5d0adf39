"""Moves of one path's μ, κ and η that carry the path with them. docs/moves.md derives them.

Given the path, the variances can hardly move, and the reverse. So a *round* first draws an
*anchor* ``a[t] ~ N(θ[t], 1 / precision[t])``. Given it, the path is Gaussian under its prior, and
is written as ``θ = mean + scale × residuals`` by a scalar Kalman smoother. With the anchor and
those residuals fixed, the target is

    p(μ) p(κ) p(η) × p(anchor | h) × p(y | θ) × N(residuals; 0, I),

where θ is a function of h and the residuals. A move thus keeps what the anchor determines and
rescales the rest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .carry import Carry
from .chain import Filtered, filter_backward
from .likelihood import precision
from .noise import Source, normal, uniform
from .pivots import choose_time, death_weights, log_death
from .recursion import affine_scan
from .shrinkage import Hyperprior, innovations
from .tensors import choose, running_sum, wide_sum
from .walks import Target, Walks, initial_excess, offset_log_density, step_sd

SHIFT, SHEAR, BIRTH = range(3)
# A proposal's sd is its SIZE times the prior's sd, narrowed by up to exp(-RANGE) at random.
MU_SIZE, MU_RANGE = 1.2, 2.0
KAPPA_SIZE, KAPPA_RANGE = 5.0, 1.5  # on the scale of log((1 + κ) / (1 - κ))
# The normal proposal for a newborn jump's h.
BIRTH_MEAN, BIRTH_SD = -1.0, 2.0
# A coefficient's θ is saturated beyond this size: an anchor would drown the ratio in rounding.
SATURATION = 100.0
# The likelihood's curvature in a log variance.
VARIANCE_CURVATURE = 0.5
# A round's blocks of the noise stream.
UNIFORMS, NORMALS, ANCHOR, BLOCKS = range(4)


class Round(NamedTuple):
    """The range of the anchor's log strength, and the number of moves of each kind.

    Attributes:
        shifts: change μ and κ.
        shears: change κ, and μ so that the sum of the steps' sds stays as it is.
        births: make one η large, or redraw a large one from its prior.
    """

    weakest: float
    strongest: float
    shifts: int = 0
    shears: int = 0
    births: int = 0

    @property
    def kinds(self) -> list[int]:
        counts = self.shifts, self.shears, self.births
        return [kind for kind, count in enumerate(counts) for _ in range(count)]


class _Anchor(NamedTuple):
    """What a round draws first and then holds. Arrays in time have a row 0 for the initial value.

    Attributes:
        precision, linear: the anchor, as a Gaussian potential on the centred path.
        saturated: where ``|θ|`` is over the ``limit``, and has no anchor. No move may change it.
    """

    observed: Tensor
    precision: Tensor
    linear: Tensor
    limit: float
    saturated: Tensor


class _Point(NamedTuple):
    """One column's variables, and the two parts of the log target that are not priors."""

    mu: Tensor
    kappa: Tensor
    eta: Tensor
    h: Tensor
    variance: Tensor
    steps: Tensor
    density: Tensor
    evidence: Tensor


class _Noise(NamedTuple):
    """A move's two uniform and two normal draws, each ``[lane, 1]``."""

    size: Tensor
    place: Tensor
    first: Tensor
    second: Tensor


def _is_saturated(path: Tensor, limit: float, observed: Tensor) -> Tensor:
    return (path.abs() > limit) & pad(observed[:, 1:], (1, 0), value=True)


def _draw_anchor(
    source: Source, block: int, carry: Carry, target: Target, walks: Walks, k: int, plan: Round
) -> _Anchor:
    layout, paths, weight = carry.layout, running_sum(walks.steps), carry.series.weight
    observed, path, rows = pad(weight > 0, (1, 0)), paths[..., k], paths.shape[1]
    limit = SATURATION if k < layout.structure.size else math.inf
    saturated = _is_saturated(path, limit, observed)
    if k == layout.variance_column:
        bend = VARIANCE_CURVATURE * observed.to(path.dtype)
    else:
        own = target.curvature[..., k * layout.error_paths + k]
        bend = pad(own * precision(layout, paths[:, 1:], weight), (1, 0))
    level = uniform(source, 1, block + UNIFORMS)
    bend = torch.exp(plan.weakest + (plan.strongest - plan.weakest) * level) * bend * ~saturated
    linear = bend * (path - target.initial.mean[:, k, None])
    linear = linear + bend.sqrt() * normal(source, rows, block + ANCHOR)
    return _Anchor(observed, bend, linear, limit, saturated)


def _prior_change(old: Tensor, new: Tensor, mean: float, sd: float) -> Tensor:
    return (old - new) * (old + new - 2 * mean) / (2 * sd * sd) if sd else torch.zeros_like(old)


def _shift(
    point: _Point, anchor: _Anchor, prior: Hyperprior, noise: _Noise, shear: bool
) -> tuple[_Point, Tensor]:
    """New μ and κ, with the log ratio of their priors and the Jacobian of κ's scale."""
    stride = KAPPA_SIZE * prior.kappa_sd * torch.exp(-KAPPA_RANGE * noise.place) * noise.second
    kappa = torch.tanh(point.kappa.atanh() + stride / 2)
    if shear:
        slopes = torch.stack([point.kappa, kappa], -1).expand(*point.eta.shape, 2)
        centred = affine_scan(slopes, point.eta[..., None])
        sums = torch.logsumexp(centred.where(anchor.observed[..., None], -torch.inf) / 2, 1)
        mu = point.mu + 2 * (sums[:, :1] - sums[:, 1:])
    else:
        mu = point.mu + MU_SIZE * prior.mu_sd * torch.exp(-MU_RANGE * noise.size) * noise.first
    ratio = _prior_change(point.mu, mu, prior.mu_mean, prior.mu_sd)
    ratio = ratio + _prior_change(point.kappa, kappa, prior.kappa_mean, prior.kappa_sd)
    ratio = ratio + torch.log((1 - kappa**2) / (1 - point.kappa**2))
    return point._replace(mu=mu, kappa=kappa), ratio[:, 0]


def _birth(point: _Point, anchor: _Anchor, noise: _Noise) -> tuple[_Point, Tensor, Tensor]:
    """A birth or a death; also its site, and which of the two it is."""
    born, length = noise.size < 0.5, anchor.observed.sum(1, keepdim=True)
    dying = choose_time(death_weights(point.variance, point.eta, anchor.observed), noise.place)
    site = torch.where(born, 1 + torch.minimum((noise.place * length).long(), length - 1), dying)
    grown = BIRTH_MEAN + BIRTH_SD * noise.first - point.h.gather(1, site)
    redrawn = torch.log((noise.first / noise.second) ** 2) - point.eta.gather(1, site)
    eta = point.eta.gather(1, site) + torch.where(born, grown, redrawn)
    return point._replace(eta=point.eta.scatter(1, site, eta)), site, born


def _birth_odds(point: _Point, anchor: _Anchor, site: Tensor) -> Tensor:
    """The log of the prior and proposal terms in the ratio of a birth that leads to ``point``."""
    z, length = (point.h.gather(1, site) - BIRTH_MEAN) / BIRTH_SD, anchor.observed.sum(1, True)
    proposal = -z * z / 2 - torch.log(length.to(z.dtype) * BIRTH_SD * math.sqrt(math.tau))
    weights = death_weights(point.variance, point.eta, anchor.observed)
    return log_death(weights, point.eta, site) - proposal


def anchored_round(
    source: Source,
    block: int,
    carry: Carry,
    target: Target,
    walks: Walks,
    density: Tensor,
    move: tuple[Hyperprior, Round],
) -> tuple[Walks, Tensor, Tensor]:
    """One round on the prior's column: the walks, their ``density``, and the share accepted."""
    (prior, plan), kinds = move, move[1].kinds
    k, own = prior.column, slice(prior.column, prior.column + 1)
    initial, steps, h = target.initial.columns(own), walks.steps[..., k], walks.log_step_variance
    first = pad(initial.mean, (0, h.shape[1]))
    anchor = _draw_anchor(source, block, carry, target, walks, k, plan)

    def integrate(point: _Point) -> tuple[_Point, Filtered]:
        """Find the log density of the anchor, with the path integrated out."""
        variance = step_sd(point.h[:, 1:, None], initial.sd)[..., 0] ** 2
        filtered = filter_backward(anchor.precision, anchor.linear, variance, 1 + 0 * point.mu)
        evidence = wide_sum(filtered.log_evidence())
        evidence = evidence + offset_log_density(variance[:, 1:], prior.offset)
        return point._replace(variance=variance, evidence=evidence), filtered

    def log_target(point: _Point) -> Tensor:
        return point.density + point.evidence + initial_excess(point.steps[:, :1], initial)[0][:, 0]

    mu, kappa = walks.mu[:, own], walks.kappa[:, own]
    eta, unset = pad(innovations(h[..., own], mu, kappa)[..., 0], (1, 0)), steps
    point, filtered = integrate(
        _Point(mu, kappa, eta, pad(h[..., k], (1, 0)), unset, steps, density, unset)
    )
    mean, sd = filtered.moments(running_sum(steps - first))
    residuals, accepted = (steps - first - mean) / sd, 0 * mu[:, 0]
    uniforms = uniform(source, 3 * len(kinds) + 1, block + UNIFORMS).split(1, 1)
    normals = normal(source, 2 * len(kinds), block + NORMALS).split(1, 1)
    for i, kind in enumerate(kinds):
        size, place, level = uniforms[3 * i + 1 : 3 * i + 4]
        noise, ratio = _Noise(size, place, *normals[2 * i : 2 * i + 2]), 0 * accepted
        if kind == BIRTH:
            trial, site, born = _birth(point, anchor, noise)
        else:
            trial, ratio = _shift(point, anchor, prior, noise, kind == SHEAR)
        centred = affine_scan(trial.kappa.expand(eta.shape), trial.eta)
        trial, filtered = integrate(trial._replace(h=trial.mu + centred))
        steps = filtered.sample(residuals)[1] + first
        density = carry.log_density(walks.steps.select_scatter(steps, 2, k))
        trial = trial._replace(steps=steps, density=density)
        if kind == BIRTH:
            odds = _birth_odds(trial, anchor, site), -_birth_odds(point, anchor, site)
            ratio = torch.where(born, *odds).where(site > 0, -torch.inf)[:, 0]
        crossed = (
            _is_saturated(running_sum(steps), anchor.limit, anchor.observed) != anchor.saturated
        )
        ratio = ratio + log_target(trial) - log_target(point)
        accept = (level[:, 0].log() < ratio) & ~crossed.any(1) & (trial.kappa[:, 0].abs() < 1)
        point = _Point(*(choose(accept, new, old) for new, old in zip(trial, point, strict=True)))
        accepted = accepted + accept
    walks = walks._replace(
        steps=walks.steps.select_scatter(point.steps, 2, k),
        log_step_variance=h.select_scatter(point.h[:, 1:], 2, k),
        mu=walks.mu.select_scatter(point.mu[:, 0], 1, k),
        kappa=walks.kappa.select_scatter(point.kappa[:, 0], 1, k),
    )
    return walks, point.density, accepted / len(kinds)
