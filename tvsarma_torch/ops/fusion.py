"""The choice between a torch function and its Triton kernel.

A function marked `fused` is the definition. On a CUDA device with Triton installed, the function
of the same name and file in `ops.triton` runs in its place, unless a derivative is wanted or it
answers ``NotImplemented``. The first calls with each model and set of shapes run both, the
definition on a sample of the lanes. A kernel that fails or disagrees is not used again.
``TVSARMA_KERNELS=0`` turns them all off.
"""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# A lane agrees if all its results are within this share of their size. Rounding can turn a
# rejection sampler's decision, and ruin a wild proposal, so a share of STRAYS need not.
TOLERANCES, STRAYS = {torch.float32: 1e-3, torch.float64: 1e-6}, 0.05
# The calls of each kind that are checked. The first alone may see little but zeros.
CHECKS = 2
# The most lanes that a check looks at, unless those disagree.
CHECKED_LANES = 128
# It comes with torch 2.9. Earlier ones cannot pass a model's orders around as constant tuples.
OLDEST_TRITON = (3, 5)

FUSED: dict[str, Callable[..., Any]] = {}
_device_type: ContextVar[str | None] = ContextVar("device_type", default="cuda")
_checked: Counter[tuple[Any, ...]] = Counter()
_failed: set[str] = set()


@contextmanager
def kernels_on(device_type: str | None) -> Iterator[None]:
    """Use the kernels on this type of device in place of ``"cuda"``, or on none.

    ``"cpu"`` needs Triton's interpreter. On ``"meta"`` nothing runs, so launches can be counted.
    """
    token = _device_type.set(device_type)
    try:
        yield
    finally:
        _device_type.reset(token)


@cache
def _installed() -> bool:
    return os.environ.get("TVSARMA_KERNELS") != "0" and find_spec("triton") is not None


@cache
def _is_usable() -> bool:
    """Whether the installed Triton loads, and is recent enough. If not, it says so."""
    try:
        version = import_module("triton").__version__
    except Exception as error:
        fault = f"Triton does not load ({error})"
    else:
        if tuple(map(int, re.findall(r"\d+", version)[:2])) >= OLDEST_TRITON:
            return True
        oldest = ".".join(map(str, OLDEST_TRITON))
        fault = f"the kernels need Triton {oldest}, which comes with torch 2.9, not {version}"
    warnings.warn(f"plain torch runs, which is slower: {fault}", RuntimeWarning, stacklevel=2)
    return False


def has_kernels(tensor: Tensor) -> bool:
    """Whether the kernels serve this tensor's device."""
    return tensor.device.type == _device_type.get() and _installed() and _is_usable()


def leaves(value: Any) -> Iterator[Any]:
    """The tensors and settings in nested records."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def _fits(tensors: list[Tensor]) -> bool:
    """Kernels take one floating type on one device, and know nothing of derivatives."""
    kinds = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    return (
        len(kinds) <= 1
        and kinds <= TOLERANCES.keys()
        and len({tensor.device for tensor in tensors}) == 1
        and not torch._C._are_functorch_transforms_active()
        and not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))
    )


def _agree(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    if not expected.numel():
        return True
    lanes = len(expected)
    found, expected = (part.reshape(lanes, -1).double() for part in (found, expected))
    size = expected.abs().nan_to_num(0, 0).mean(1, keepdim=True)
    close = (found - expected).abs() <= tolerance * (expected.abs() + size + size.median())
    close = torch.where(expected.isfinite(), close, ~found.isfinite())
    return int((~close.all(1)).sum()) <= min(math.ceil(STRAYS * lanes), (lanes - 1) // 2)


def _can_read(tensor: Tensor) -> bool:
    """Whether a comparison's answer can be brought to the host."""
    capturing = tensor.is_cuda and torch.cuda.is_current_stream_capturing()
    return type(tensor) is Tensor and not tensor.is_meta and not capturing


def kernel_of(name: str) -> Callable[..., Any]:
    """What stands for the function that `FUSED` lists under this name."""
    module, _, function = name.partition(".")
    return getattr(import_module(f"{__package__}.triton.{module}"), function)


def kind_of(name: str, arguments: Any) -> tuple[Any, ...]:
    """All that sets a call apart, but for its values, its noise and its number of lanes."""
    parts = leaves(
        [part._replace(stream=0) if hasattr(part, "stream") else part for part in arguments]
    )
    return name, *((p.device, p.dtype, p.shape[1:]) if torch.is_tensor(p) else p for p in parts)


def _sampled(value: Any, lanes: int) -> Any:
    """Nested tensors at `CHECKED_LANES` of their lanes, spread from the first to the last."""

    def take(tensor: Tensor) -> Tensor:
        if lanes not in tensor.shape[:2]:
            return tensor
        index = torch.arange(CHECKED_LANES, device=tensor.device) * (lanes - 1)
        return tensor.index_select(tensor.shape.index(lanes), index // (CHECKED_LANES - 1))

    return tree_map_only(Tensor, take, value)


def _matches(name: str, arguments: Any, keywords: Any, found: Any) -> bool:
    with kernels_on(None):
        expected = FUSED[name](*arguments, **keywords)
    tensors = filter(torch.is_tensor, leaves((arguments, *keywords.values(), expected)))
    tolerance = max(TOLERANCES.get(tensor.dtype, 0) for tensor in tensors)
    pairs = zip(leaves(found), leaves(expected), strict=True)
    return all(_agree(*pair, tolerance) for pair in pairs)


def _check(name: str, arguments: Any, keywords: Any, found: Any) -> None:
    """Only all the lanes can condemn a kernel: a sample has to guess which axis is theirs."""
    if (lanes := len(next(leaves(found)))) > CHECKED_LANES:
        with suppress(RuntimeError, ValueError, IndexError):
            if _matches(name, *_sampled((arguments, keywords, found), lanes)):
                return
    if not _matches(name, arguments, keywords, found):
        raise ArithmeticError("its result differs from torch's")


def _attempt(name: str, tensors: list[Tensor], arguments: Any, keywords: Any) -> Any:
    """The kernel's result, checked if this is one of the first of its kind."""
    found = kernel_of(name)(*arguments, **keywords)
    kind = kind_of(name, (*arguments, *keywords.items()))
    if found is not NotImplemented and _checked[kind] < CHECKS and _can_read(tensors[0]):
        _check(name, arguments, keywords, found)
        _checked[kind] += 1
    return found


def fused(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a kernel stand for this function, as the module's docstring says."""
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    FUSED[name] = function

    @wraps(function)
    def choose(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling() or not _installed() or name in _failed:
            return function(*arguments, **keywords)
        given = (part for part in leaves((arguments, *keywords.values())) if torch.is_tensor(part))
        if has_kernels(first := next(given)) and _fits(tensors := [first, *given]):
            try:
                if (found := _attempt(name, tensors, arguments, keywords)) is not NotImplemented:
                    return found
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # Triton's compiler and its driver can raise anything
                with kernels_on(None):  # if the arguments are at fault, this says so
                    expected = function(*arguments, **keywords)
                _failed.add(name)
                warnings.warn(
                    f"the Triton kernel for {name} failed on {first.device}, so plain torch takes "
                    f"its place, which is slower. {type(error).__name__}: {error}",
                    RuntimeWarning,
                    stacklevel=2,
                )
                return expected
        return function(*arguments, **keywords)

    return choose
