"""The lagged recursion as the custom op ``tvsarma_torch::lagged_recursion``.

With ``A`` the unit lower-triangular matrix that holds ``terms[t, j]`` at ``(t, t - lags[j])``,
the op solves ``A x = drive`` or its transpose. Each is the other's backward pass, so one
compiled kernel gives derivatives of every order.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .recursion import solve_lagged


def _solve(terms: Any, drive: Any, lags: Any, transpose: bool, x: Any) -> None:
    lanes, length = drive.shape
    for lane in range(lanes):
        if transpose:
            for t in range(length - 1, -1, -1):
                total = drive[lane, t]
                for j in range(lags.size - 1, -1, -1):
                    later = t + lags[j]
                    if later < length:
                        total -= terms[lane, later, j] * x[lane, later]
                x[lane, t] = total
        else:
            for t in range(length):
                total = drive[lane, t]
                for j in range(lags.size - 1, -1, -1):
                    if t >= lags[j]:
                        total -= terms[lane, t, j] * x[lane, t - lags[j]]
                x[lane, t] = total


try:
    _kernel = numba.njit(cache=True, nogil=True)(_solve)
except RuntimeError:  # Numba found no writable folder for its cache.
    _kernel = numba.njit(nogil=True)(_solve)


def _check(terms: Tensor, drive: Tensor, lags: Sequence[int]) -> None:
    """The kernel checks no bounds, so everything that it indexes by is checked here."""
    if drive.ndim != 2 or terms.shape != (*drive.shape, len(lags)):
        raise ValueError(
            f"expected terms [lane, time, {len(lags)}] and drive [lane, time], "
            f"got shapes {tuple(terms.shape)} and {tuple(drive.shape)}"
        )
    if terms.dtype != drive.dtype or drive.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            "expected terms and drive both in float32 or both in float64, "
            f"got {terms.dtype} and {drive.dtype}"
        )
    if terms.device != drive.device:
        raise ValueError(f"expected drive on device {terms.device}, got {drive.device}")
    if any(lag < 1 for lag in lags):
        raise ValueError(f"expected lags of 1 or more, got {list(lags)}")


@torch.library.custom_op("tvsarma_torch::lagged_recursion", mutates_args=(), device_types="cpu")
def lagged_recursion(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
    """The op itself, on CPU tensors ``[lane, time, lag]`` and ``[lane, time]``. See `solve`."""
    _check(terms, drive, lags)
    result = drive.new_empty(drive.shape)
    _kernel(
        terms.contiguous().numpy(force=True),
        drive.contiguous().numpy(force=True),
        np.array(lags, dtype=np.int64),
        transpose,
        result.numpy(),
    )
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
    result = run(terms.flatten(0, 1), drive.flatten(0, 1), *inputs[2:])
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
    return torch.stack([now * delayed(before, lag) for lag in ctx.lags], -1), adjoint, None, None


lagged_recursion.register_vmap(partial(_fold, lagged_recursion))
lagged_recursion.register_autograd(_backward, setup_context=_save)


class _Recursion(torch.autograd.Function):
    """The op for ``torch.func``, whose ``grad`` and ``jvp`` refuse a registered derivative."""

    @staticmethod
    def forward(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
        return lagged_recursion(terms, drive, lags, transpose)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs, output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return _backward(ctx, *gradients)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        terms, solution = ctx.saved_tensors
        change, drive = tangents[:2]
        for column, lag in zip(change.unbind(-1), ctx.lags, strict=True):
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


def solve(terms: Tensor, lags: tuple[int, ...], drive: Tensor) -> Tensor:
    """Solve ``x[t] + Σ terms[t, j] x[t - lags[j]] = drive[t]``, with x zero before the start.

    ``terms`` is ``[..., time, lag]`` and broadcasts with ``drive``, ``[..., time]``. The CPU runs
    the compiled op and other devices run `solve_lagged`. Half precision is solved in float32.
    """
    if terms.shape[-1] != len(lags):
        raise ValueError(f"expected terms [..., time, {len(lags)}], got {tuple(terms.shape)}")
    if not lags:
        return drive
    if drive.dtype in (torch.float16, torch.bfloat16):
        return solve(terms.float(), lags, drive.float()).to(drive.dtype)
    shape = torch.broadcast_shapes(terms.shape[:-1], drive.shape)
    terms, drive = terms.expand(*shape, len(lags)), drive.expand(shape)
    if drive.device.type != "cpu":
        return solve_lagged(terms, lags, drive[..., None])[..., 0]
    terms, drive = terms[None].flatten(0, -3), drive[None].flatten(0, -2)
    return _apply(terms, drive, lags, False).reshape(shape)
