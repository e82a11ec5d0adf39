"""Linear recursions in time, solved with a number of tensor operations that grows as log T."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import linalg
from .fusion import fused
from .polynomials import merge_lags
from .tensors import constant, product, without_tf32

_BLOCK = 32


def shift(values: Tensor, lag: int, fill: float = 0.0) -> Tensor:
    """Delay ``[lane, time, ...]`` by ``lag`` (advance it if negative), filling the gap."""
    return pad(values, (0, 0) * (values.ndim - 2) + (lag, -lag), value=fill)


@fused
def affine_scan(slope: Tensor, offset: Tensor, reverse: bool = False) -> Tensor:
    """Solve ``x[t] = slope[t] x[t-1] + offset[t]`` from zero, along axis 1.

    With ``reverse`` the recursion runs from the end, on ``x[t+1]``.
    """
    step, length = 1, offset.shape[1]
    while step < length:
        by = -step if reverse else step
        offset = torch.addcmul(offset, slope, shift(offset, by))
        step *= 2
        if step < length:
            slope = slope * shift(slope, by)
    return offset


def matrix_scan(slope: Tensor) -> Callable[[Tensor], Tensor]:
    """Prepare to solve ``x[t] = slope[t] @ x[t-1] + offset[t]`` from zero, along axis -3.

    The returned function maps offsets ``[..., time, d, columns]`` to solutions. The products
    of slopes are formed once and shared by all its calls.
    """
    length = slope.shape[-3]
    powers, step = [], 1
    while step < length:
        powers.append((step, slope))
        if 2 * step < length:
            slope = product(slope, pad(slope, (0, 0, 0, 0, step, -step)))
        step *= 2

    def solve(offset: Tensor) -> Tensor:
        for by, power in powers:
            offset = offset + product(power, pad(offset, (0, 0, 0, 0, by, -by)))
        return offset

    return solve


def lagged(values: Tensor, past: Tensor, lags: tuple[int, ...]) -> Tensor:
    """``[..., time, lag]``: the values at each lag, reaching into ``past`` (oldest first)."""
    if not lags:
        return values.new_zeros(*values.shape, 0)
    whole, start, length = torch.cat([past, values], -1), past.shape[-1], values.shape[-1]
    return torch.stack([whole[..., start - lag : start - lag + length] for lag in lags], -1)


@without_tf32
def solve_lagged(terms: Tensor, lags: tuple[int, ...], drive: Tensor) -> Tensor:
    """Solve ``x[t] + Σ terms[t, j] x[t - lags[j]] = drive[t]``, with x zero before the start.

    ``terms`` is ``[..., time, lag]`` and ``drive`` is ``[..., time, columns]``. Time is cut into
    blocks no shorter than the longest lag. Each is one triangular solve, and a scan carries the
    end of each block into the next. Memory is of the order of time × longest lag.
    """
    if not lags:
        return drive
    terms, lags = merge_lags(terms, lags)
    length, span = drive.shape[-2], max(lags)
    block = max(span, _BLOCK)
    extra = -length % block
    terms = pad(terms, (0, 0, 0, extra)).unflatten(-2, (-1, block))
    drive = pad(drive, (0, 0, 0, extra)).unflatten(-2, (-1, block))
    rows = torch.arange(span, span + block, device=terms.device)
    index = rows[:, None] - constant(lags, terms, torch.long)
    band = terms.new_zeros(*terms.shape[:-1], span + block)
    band = band.scatter(-1, index.expand(terms.shape), terms)
    inner = band[..., span:]
    carry = linalg.solve_triangular(inner, -band[..., :span], upper=False, unitriangular=True)
    local = linalg.solve_triangular(inner, drive, upper=False, unitriangular=True)
    ends = matrix_scan(carry[..., -span:, :])(local[..., -span:, :])
    solution = local + carry @ pad(ends, (0, 0, 0, 0, 1, -1))
    return solution.flatten(-3, -2)[..., :length, :]
