"""Checks on tensor arguments. They read no values, so they cost no host sync and can be traced."""

from typing import Any

import torch
from torch import Tensor


def check_tensor(name: str, value: Any, *axes: str | int, like: Tensor | None = None) -> None:
    """Require a floating-point tensor ``[..., *axes]``, in the dtype and on the device of ``like``.

    An axis is a size, or a name if any size will do.
    """
    if not isinstance(value, Tensor):
        raise TypeError(f"expected {name} to be a tensor, got {type(value).__name__}")
    if like is not None and value.dtype != like.dtype:
        raise TypeError(f"expected {name} of dtype {like.dtype}, got {value.dtype}")
    if not value.is_floating_point():
        raise TypeError(f"expected {name} of a floating-point dtype, got {value.dtype}")
    if like is not None and value.device != like.device:
        raise ValueError(f"expected {name} on device {like.device}, got {value.device}")
    wrong = value.ndim < len(axes)
    for axis, size in zip(axes[::-1], value.shape[::-1]):  # noqa: B905 (torch 2.7)
        wrong = wrong or (not isinstance(axis, str) and axis != size)
    if wrong:
        expected = ", ".join(["...", *map(str, axes)])
        raise ValueError(f"expected {name} of shape [{expected}], got {list(value.shape)}")


def check_mask(mask: Any, length: int, like: Tensor) -> None:
    """Require a boolean tensor ``[..., length]`` on the device of ``like``."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        got = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"expected mask to be a tensor of dtype torch.bool, got {got}")
    if mask.device != like.device:
        raise ValueError(f"expected mask on device {like.device}, got {mask.device}")
    if mask.ndim == 0 or mask.shape[-1] != length:
        raise ValueError(f"expected mask of shape [..., {length}], got {list(mask.shape)}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number no smaller than ``least``."""
    if isinstance(value, bool | float) or not hasattr(value, "__index__"):
        raise TypeError(f"expected {name} to be a whole number, got {value!r}")
    if value < least:
        raise ValueError(f"expected {name} of {least} or more, got {value}")


def as_tensor_like(name: str, value: Any, like: Tensor) -> Tensor:
    """A number as a tensor in the dtype and on the device of ``like``; a tensor, checked."""
    if isinstance(value, (int, float)):  # torch 2.7 cannot compile a union
        return like.new_full((), value)
    check_tensor(name, value, like=like)
    return value


def common_shape(what: str, **shapes: Any) -> torch.Size:
    """Broadcast named shapes, or say which they were."""
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        got = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"expected {what} shapes that broadcast, got {got}") from None


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
