"""Small tensor helpers that keep a sweep free of host syncs and of thread-dependent sums."""

from typing import Any

import torch
from torch import Tensor


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Python numbers as a tensor on ``like``'s device. The copy does not wait for the device."""
    return torch.tensor(values, dtype=dtype or like.dtype).to(like.device, non_blocking=True)


def total(values: Tensor) -> Tensor:
    """Sum over the last axis, in an order that does not depend on the number of threads."""
    return values.cumsum(-1)[..., -1]


def widest(device: torch.device) -> torch.dtype:
    """The most precise floating type that the device has."""
    return torch.float32 if device.type == "mps" else torch.float64


def wide_sum(values: Tensor) -> Tensor:
    """Sum over all axes but the lanes' in double precision: Metropolis ratios subtract these."""
    return values.flatten(1).sum(1, dtype=widest(values.device))


def choose(accept: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """Per lane, the proposed value where ``accept`` holds and the current one elsewhere."""
    return torch.where(accept.reshape(-1, *[1] * (current.ndim - 1)), proposed, current)
