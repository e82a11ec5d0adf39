"""The kernel of `ops.presample`."""

import triton.language as tl
from torch import Tensor

from ..structure import Factor
from .launch import Array, TritonKernel, at, cells
from .polynomials import ORDER, PERIOD, SIGN, load_coefficients, rows


@TritonKernel
def _multiply(
    theta: Array, x: Array, out: Array, FACTOR: tl.constexpr, BACKWARD: tl.constexpr
) -> None:
    """Here time is the last axis."""
    lane, series, time = cells(out)
    own = load_coefficients(theta, lane, 0, time >= 0, FACTOR)
    now = time if BACKWARD else time + FACTOR[ORDER] * FACTOR[PERIOD]
    result = tl.load(at(x, lane, series, now))
    for k in tl.static_range(FACTOR[ORDER]):
        other = now + (k + 1) * FACTOR[PERIOD] * (1 if BACKWARD else -1)
        result += own[k] * FACTOR[SIGN] * tl.load(at(x, lane, series, other))
    tl.store(at(out, lane, series, time), result)


def multiply(theta: Tensor, factor: Factor, x: Tensor, backward: bool = False) -> Tensor:
    if x.ndim > 3:
        return NotImplemented
    out = x.new_empty((*x.shape[:-1], x.shape[-1] - factor.order * factor.period))
    given, result = (part if part.ndim == 3 else part[:, None] for part in (x, out))
    _multiply.by_cell(
        [theta[:, None], given], [result], FACTOR=rows([factor])[0], BACKWARD=backward
    )
    return out
