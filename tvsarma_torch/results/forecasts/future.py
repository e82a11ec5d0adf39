"""One draw a lane of everything that a forecast is conditionally Gaussian on.

The shrinkage prior's log variances have exponential tails, so its steps have no finite variance.
The limits here keep every path finite and bind only far beyond anything that has been seen.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.forecast import continue_series, forecast_sd
from ...ops.polynomials import constrain
from ...ops.recursion import affine_scan
from ...ops.tensors import running_sum
from ...samplers import Random, Spec

# σ stays within this factor of the present (upwards, of the typical error if that is larger), and
# the sd of a path's step stays below this many typical errors.
GROWTH_LIMIT = 20.0
# How far θ and log σ² may always move, though that takes them outside the range that they have had.
_SLACK = 0.1
# The steps for which a changing coefficient may stay far outside that range, if it starts there.
_GRACE = 24


@dataclass(frozen=True)
class Future:
    """Given these paths, ``[lane, horizon, ...]``, the errors are independent and normal."""

    spec: Spec
    origin: Mapping[str, Tensor]
    coefficients: Tensor
    mean: Tensor
    error_sd: Tensor

    def values(self, noise: Tensor) -> Tensor:
        """The series less its regression, from standard normal ``noise [lane, horizon]``."""
        pasts = (self.origin[name] for name in ("values", "errors", "levels"))
        shocks = self.error_sd * noise
        return continue_series(self.coefficients, self.spec.structure, shocks, self.mean, *pasts)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and sd of `values`."""
        sd = forecast_sd(self.coefficients, self.spec.structure, self.error_sd)
        return self.values(torch.zeros_like(sd)), sd


def draw_future(
    spec: Spec,
    origin: Mapping[str, Tensor],
    horizon: int,
    random: Random,
    ranges: Tensor | None = None,
) -> Future:
    """Continue the coefficients, mean and volatility from ``sampler.origin`` under their priors.

    Each path keeps within its ``ranges [lane, path, 2]``, or else near its own last value. The
    data say little of a jump in the last steps, so a few draws end at a unit root. After `_GRACE`
    steps, a coefficient is therefore no further from its range than that is wide.
    """
    moves = _moves(spec, origin, horizon, random)
    if ranges is not None:
        low, high = (ranges - origin["paths"][..., None]).unbind(-1)
        slack = torch.full_like(low, _SLACK)
        if spec.mean == "varying":  # which moves in typical errors
            for end in (low, high):
                end[:, spec.mean_column] /= origin["scale"]
            slack[:, spec.mean_column] = 0
        moves = moves.clamp(low.minimum(-slack)[:, None], high.maximum(slack)[:, None])
        width = (high - low).maximum(slack)
        for k in range(spec.structure.size):
            if any(k in columns for _, columns in spec.groups.values()):
                moves[:, _GRACE:, k].clamp_((low - width)[:, k, None], (high + width)[:, k, None])
    size = spec.structure.size
    theta = origin["paths"][:, None, :size] + moves[..., :size]
    mean = origin["mean"][:, None].expand(-1, horizon)
    if spec.mean == "varying":
        mean = mean + origin["scale"][:, None] * moves[..., spec.mean_column]
    error_sd = torch.exp(_log_variance(spec, origin, moves, random) / 2)
    if spec.errors == "student":
        half = origin["dof"][:, None].expand(-1, horizon) / 2
        error_sd = error_sd * torch.sqrt(half / random.gamma(half.contiguous()))
    return Future(spec, origin, constrain(theta, spec.structure), mean, error_sd)


def _moves(spec: Spec, origin: Mapping[str, Tensor], horizon: int, random: Random) -> Tensor:
    """How far each random walk has gone since the origin, ``[lane, horizon, path]``."""
    paths = origin["paths"]
    steps = paths.new_zeros(len(paths), horizon, spec.path_count)
    for group, (prior, columns) in spec.groups.items():
        head = f"{group}."
        state = {k.removeprefix(head): v for k, v in origin.items() if k.startswith(head)}
        sd = torch.exp(prior.forecast(state, horizon, random) / 2).clamp(max=GROWTH_LIMIT)
        drawn = sd * random.normal(horizon, len(columns))
        for k, column in enumerate(columns):
            steps[..., column] = drawn[..., k]
    return running_sum(steps)


def _log_variance(
    spec: Spec, origin: Mapping[str, Tensor], moves: Tensor, random: Random
) -> Tensor:
    now, horizon = origin["log_variance"][:, None], moves.shape[1]
    if spec.volatility == "constant":
        return now.expand(-1, horizon)
    if spec.volatility == "dsp":
        change = moves[..., spec.variance_column]
    else:
        level, persistence, step_sd = (
            origin[f"sv_{name}"][:, None] for name in ("level", "persistence", "step_sd")
        )
        drive = (1 - persistence) * (level - now) + step_sd * random.normal(horizon)
        change = affine_scan(persistence.expand(-1, horizon), drive)
    room, typical = 2 * math.log(GROWTH_LIMIT), 2 * origin["scale"].log()[:, None]
    return (now + change).clamp(now - room, torch.maximum(now, typical) + room)
