"""Small tensor helpers that make a sweep behave alike on every device and number of threads."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._guards import detect_fake_mode
from torch.utils._pytree import tree_map_only

from .fusion import fused

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Never emptied: a captured CUDA graph goes on reading these.
_CONSTANTS: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}


def constant(
    values: Any, like: Tensor, dtype: torch.dtype | None = None, name: Any = None
) -> Tensor:
    """Python numbers as a tensor on ``like``'s device, which must not be written to.

    They are copied there once, so that later sweeps hold no host tensor. An array needs a ``name``.
    """
    dtype = dtype or like.dtype
    if torch.compiler.is_compiling() or type(like) is not Tensor or detect_fake_mode():
        return torch.tensor(values, dtype=dtype).to(like.device, non_blocking=True)
    if (key := (repr(values if name is None else name), dtype, like.device)) not in _CONSTANTS:
        with torch.inference_mode(False), torch._C._DisableFuncTorch():  # it outlives this call
            _CONSTANTS[key] = torch.tensor(values, dtype=dtype).to(like.device)
    return _CONSTANTS[key]


def widest(device: torch.device) -> torch.dtype:
    """The most precise floating type that the device has."""
    return torch.float32 if device.type == "mps" else torch.float64


@fused
def running_sum(values: Tensor) -> Tensor:
    """The cumulative sum over axis 1, added in double precision and rounded once.

    The CPU's ``cumsum`` does so unasked. CUDA's adds float32 in float32, which loses small steps.
    """
    return values.cumsum(1, dtype=widest(values.device)).to(values.dtype)


def total(values: Tensor) -> Tensor:
    """Sum over axis 1, in an order that does not depend on the number of threads."""
    return running_sum(values)[:, -1]


def wide_sum(values: Tensor) -> Tensor:
    """Sum over all axes but the lanes' in double precision: Metropolis ratios subtract these."""
    return values.flatten(1).sum(1, dtype=widest(values.device))


def choose(accept: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """Per lane, the proposed value where ``accept`` holds and the current one elsewhere."""
    return torch.where(accept.reshape(-1, *[1] * (current.ndim - 1)), proposed, current)


def _tf32_is_on() -> bool:
    settings = torch.backends.cuda.matmul
    if torch.__version__ < "2.9":  # torch compares these as versions
        return bool(settings.allow_tf32)
    return bool(settings.fp32_precision == "tf32")


def without_tf32(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a float32 function that multiplies matrices in float64, if the user has TF32 on.

    TF32 keeps three digits, which a recursion near a unit root cannot spare. The setting belongs
    to the whole process, so it is left alone. The first argument gives the type.
    """

    @wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        first = arguments[0]
        if first.dtype != torch.float32 or not _tf32_is_on():
            return function(*arguments, **keywords)
        wide = tree_map_only(Tensor, lambda x: x.to(widest(first.device)), arguments)
        return tree_map_only(Tensor, Tensor.float, function(*wide, **keywords))

    return guarded


@without_tf32
def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, at the full precision of their type."""
    return left @ right
