"""The lagged recursion as the custom op ``tvsarma_torch::lagged_recursion``.

With ``A`` the unit lower-triangular matrix that holds ``terms[j, t]`` at ``(t, t - lags[j])``,
the op solves ``A x = drive`` or its transpose. Each is the other's backward pass, so one
compiled kernel gives derivatives of every order: Numba's on the CPU, and Triton's on CUDA. The lag
axis comes first because torch is several times slower along a short last axis.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .fusion import fused, has_kernels
from .recursion import solve_lagged


def _solve(terms: Any, drive: Any, lags: Any, transpose: bool, x: Any) -> None:
    """Four lanes at a time, since each step of one lane must wait for the step before it."""
    lanes, length = drive.shape
    last = lanes - 1
    for p in range(0, lanes, 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        for step in range(length):
            t = np.uint64(length - 1 - step if transpose else step)
            a, b, c, d = drive[p, t], drive[q, t], drive[r, t], drive[s, t]
            for j in range(lags.size):
                if step >= lags[j]:
                    other = t + np.uint64(lags[j]) if transpose else t - np.uint64(lags[j])
                    row = other if transpose else t
                    a -= terms[j, p, row] * x[p, other]
                    b -= terms[j, q, row] * x[q, other]
                    c -= terms[j, r, row] * x[r, other]
                    d -= terms[j, s, row] * x[s, other]
            x[p, t], x[q, t], x[r, t], x[s, t] = a, b, c, d


try:
    _kernel = numba.njit(cache=True, nogil=True)(_solve)
except RuntimeError:  # Numba found no writable folder for its cache.
    _kernel = numba.njit(nogil=True)(_solve)


def _check(terms: Tensor, drive: Tensor, lags: Sequence[int]) -> None:
    """The kernel checks no bounds, so everything that it indexes by is checked here."""
    if drive.ndim != 2 or terms.shape != (len(lags), *drive.shape):
        raise ValueError(
            f"expected terms [{len(lags)}, lane, time] and drive [lane, time], "
            f"got shapes {tuple(terms.shape)} and {tuple(drive.shape)}"
        )
    if terms.dtype != drive.dtype or drive.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            "expected terms and drive both in float32 or both in float64, "
            f"got {terms.dtype} and {drive.dtype}"
        )
    if terms.device != drive.device:
        raise ValueError(f"expected drive on device {terms.device}, got {drive.device}")
    if not lags or min(lags) < 1:
        raise ValueError(f"expected lags of 1 or more, got {list(lags)}")


@fused
def _recur(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
    """The op in plain torch. The transposed system is a recursion in reversed time."""
    if transpose:
        terms = torch.stack([delayed(x.flip(1), lag) for x, lag in zip(terms, lags, strict=True)])
        drive = drive.flip(1)
    result = solve_lagged(terms.permute(1, 2, 0), tuple(lags), drive[..., None])[..., 0]
    return (result.flip(1) if transpose else result).contiguous()


@torch.library.custom_op("tvsarma_torch::lagged_recursion", mutates_args=())
def lagged_recursion(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
    """The op itself, on tensors ``[lag, lane, time]`` and ``[lane, time]``. See `solve`."""
    _check(terms, drive, lags)
    if not drive.is_cpu or has_kernels(drive):
        return _recur(terms, drive, lags, transpose)
    result = drive.new_empty(drive.shape)
    weights, values = (x.contiguous().numpy(force=True) for x in (terms, drive))
    _kernel(weights, values, np.array(lags, dtype=np.int64), transpose, result.numpy())
    return result


@lagged_recursion.register_fake
def _fake(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
    _check(terms, drive, lags)
    return drive.new_empty(drive.shape)


def _fold(run: Any, info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
    """The rule for ``vmap``: fold the mapped axis into the lanes."""
    terms, drive = (
        x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
        for x, dim in zip(inputs[:2], in_dims[:2], strict=True)
    )
    result = run(terms.transpose(0, 1).flatten(1, 2), drive.flatten(0, 1), *inputs[2:])
    return result.reshape(drive.shape), 0


def delayed(values: Tensor, lag: int) -> Tensor:
    """``values[..., t - lag]``, zero before the start."""
    return pad(values, (lag, 0))[..., : values.shape[-1]]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    terms, _, ctx.lags, ctx.transpose = inputs
    ctx.save_for_backward(terms, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
    terms, solution = ctx.saved_tensors
    adjoint = _apply(terms, gradient, ctx.lags, not ctx.transpose)
    if not ctx.needs_input_grad[0]:
        return None, adjoint, None, None
    now, before = (-solution, adjoint) if ctx.transpose else (-adjoint, solution)
    span = max(ctx.lags)
    before = pad(before, (span, 0))
    earlier = torch.stack([before[:, span - lag : -lag] for lag in ctx.lags])
    return now * earlier, adjoint, None, None


lagged_recursion.register_vmap(partial(_fold, lagged_recursion))
lagged_recursion.register_autograd(_backward, setup_context=_save)


class _Recursion(torch.autograd.Function):
    """The op for ``torch.func``, whose ``grad`` and ``jvp`` refuse a registered derivative."""

    @staticmethod
    def forward(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
        return lagged_recursion(terms, drive, lags, transpose)

    backward: Any = staticmethod(_backward)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs, output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        terms, solution = ctx.saved_tensors
        change, drive = tangents[:2]
        for column, lag in zip(change.unbind(0), ctx.lags, strict=True):
            if ctx.transpose:
                drive = drive - pad(column * solution, (0, lag))[..., lag:]
            else:
                drive = drive - column * delayed(solution, lag)
        return _apply(terms, drive, ctx.lags, ctx.transpose)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return _fold(_apply, info, in_dims, *inputs)


def _apply(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
    if torch.compiler.is_compiling():
        return lagged_recursion(terms, drive, lags, transpose)
    return _Recursion.apply(terms, drive, lags, transpose)


def solve(terms: list[Tensor], lags: tuple[int, ...], drive: Tensor) -> Tensor:
    """Solve ``x[t] + Σ terms[j][t] x[t - lags[j]] = drive[t]``, with x zero before the start.

    The terms share one shape, which broadcasts with ``drive [..., time]``. A ``torch.func``
    transform inside ``torch.compile`` cannot differentiate a custom op, so it runs `solve_lagged`.
    Half precision is solved in float32.
    """
    if not lags:
        return drive
    if drive.dtype in (torch.float16, torch.bfloat16):
        return solve([term.float() for term in terms], lags, drive.float()).to(drive.dtype)
    drive, *terms = torch.broadcast_tensors(drive, *terms)
    if torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active():
        return solve_lagged(torch.stack(terms, -1), lags, drive[..., None])[..., 0]
    flat = drive[None].flatten(0, -2)
    stacked = terms[0] if len(lags) == 1 else torch.stack(terms)
    return _apply(stacked.reshape(len(lags), *flat.shape), flat, lags, False).reshape(drive.shape)


def solve_columns(terms: Tensor, lags: tuple[int, ...], drive: Tensor) -> Tensor:
    """`solve_lagged` for ``terms [lane, time, lag]``, through the op if that is a Triton kernel."""
    if not lags or not has_kernels(drive):
        return solve_lagged(terms, lags, drive)
    lanes, _, columns = drive.shape
    shared = terms.permute(2, 0, 1)[:, :, None].expand(-1, -1, columns, -1).flatten(1, 2)
    return _apply(shared, drive.mT.flatten(0, 1), lags, False).unflatten(0, (lanes, columns)).mT
