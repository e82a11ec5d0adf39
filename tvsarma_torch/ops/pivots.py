"""The choice of the time that a move acts on. Arrays are ``[lane, time]``.

A *pivot* is a time that is likely to hold a jump. Slides and lifts choose one with the weight
``min(step variance, PIVOT_CAP)``, which they leave unchanged. A death also wants the jump to
start there, and multiplies that weight by ``max(η, 0)²``.
"""

import math

import torch
from torch import Tensor

from .fusion import fused
from .tensors import running_sum
from .z import z_log_density

PIVOT_CAP = 0.1


@fused
def choose_time(weights: Tensor, level: Tensor) -> Tensor:
    """``[lane, 1]``: a time drawn in proportion to ``weights``, from a uniform ``level``."""
    cumulative = running_sum(weights)
    return (cumulative[:, :-1] < level * cumulative[:, -1:]).sum(1, keepdim=True)


def pivot_weights(variance: Tensor, observed: Tensor) -> Tensor:
    return observed * variance.clamp(max=PIVOT_CAP)


@fused
def death_weights(variance: Tensor, eta: Tensor, observed: Tensor) -> Tensor:
    return pivot_weights(variance, observed) * eta.clamp(min=0) ** 2


@fused
def log_death(weights: Tensor, eta: Tensor, site: Tensor) -> Tensor:
    """The log of η's prior density at ``site``, times the chance that a death chooses it."""
    eta, chance = eta.gather(1, site), weights.gather(1, site) / weights.sum(1, keepdim=True)
    return torch.where(eta > 0, torch.log(chance / math.pi) + z_log_density(eta), -torch.inf)
