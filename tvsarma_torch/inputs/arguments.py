"""Checks on single arguments."""

from numbers import Integral, Real
from typing import Any

import torch

from ..ops.checks import check_choice as check_choice


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def probability(level: Any) -> float:
    """A level in per cent as a probability."""
    if isinstance(level, bool) or not isinstance(level, Real):
        raise TypeError(f"level must be a number, got {level!r}")
    if not 1 <= float(level) < 100:
        raise ValueError(f"level is in per cent, from 1 to below 100 (say 95), got {level!r}")
    return float(level) / 100


def as_seed(seed: Any) -> int:
    if whole_number("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed must be below 2**63, got {seed}")
    return int(seed)


def as_device(device: Any, *, here: bool = True) -> torch.device:
    """The device, by default the CPU. Unless it is for other machines, it must exist ``here``."""
    try:
        device = torch.device("cpu" if device is None else device)
        if here:
            torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"device {str(device)!r} cannot be used: {reason}") from error
    return device


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value
