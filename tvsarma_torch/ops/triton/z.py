"""The kernel of `ops.z`."""

import triton
import triton.language as tl
from torch import Tensor

from .launch import Array, Tile, TritonKernel, at, cells
from .maths import log1p


@triton.jit
def innovation_log_density(eta: Tile) -> Tile:
    """That of Z(1/2, 1/2), less its constant."""
    return -tl.abs(eta) / 2 - log1p(tl.exp(-tl.abs(eta)))


@TritonKernel
def _z_log_density(values: Array, out: Array) -> None:
    lane, time, column = cells(out)
    eta = tl.load(at(values, lane, time, column))
    tl.store(at(out, lane, time, column), innovation_log_density(eta))


def z_log_density(value: Tensor, a: Tensor | float = 0.5, b: Tensor | float = 0.5) -> Tensor:
    if not 0 < value.ndim <= 3 or any(isinstance(s, Tensor) or s != 0.5 for s in (a, b)):
        return NotImplemented
    out = value.new_empty(value.shape)
    _z_log_density.by_cell([value], [out])
    return out
