"""The kernels of `ops.walks`."""

import triton.language as tl
from torch import Tensor

from ..walks import Initial, log_step_limits
from .launch import Array, TritonKernel, at, blanks, cells
from .maths import asinh, clamp, log1p


@TritonKernel
def _step_sd(log_variance: Array, initial: Array, out: Array, LIMITS: tl.constexpr) -> None:
    lane, time, path = cells(out)
    h = clamp(tl.load(at(log_variance, lane, time - 1, path), time > 0, 0), LIMITS[0], LIMITS[1])
    first = tl.load(at(initial, lane, path), time == 0, 0)
    tl.store(at(out, lane, time, path), tl.where(time == 0, first, tl.exp(h / 2)))


def step_sd(log_step_variance: Tensor, initial_sd: Tensor) -> Tensor:
    lanes, length, paths = log_step_variance.shape
    out = initial_sd.new_empty((lanes, 1 + length, paths))
    _step_sd.by_cell([log_step_variance, initial_sd], [out], LIMITS=log_step_limits(out.dtype))
    return out


@TritonKernel
def _initial_excess(
    values: Array, means: Array, sds: Array, first: Array, second: Array, out: Array, slopes: Array
) -> None:
    lane, path, _ = cells(out)
    value, sd = tl.load(at(values, lane, path)), tl.load(at(sds, lane, path))
    a, b = tl.load(at(first, lane, path)), tl.load(at(second, lane, path))
    z, square = (value - tl.load(at(means, lane, path))) / sd, 1 + value * value
    density = (a - b) * asinh(value) - (a + b + 1) / 2 * log1p(value * value)
    slope = (a - b) / tl.sqrt(square) - (a + b + 1) * value / square + z / sd
    used = (a > 0).to(value.dtype)
    tl.store(at(out, lane, path), used * (density + z * z / 2))
    tl.store(at(slopes, lane, path), used * slope)


def initial_excess(value: Tensor, initial: Initial) -> tuple[Tensor, Tensor]:
    if value.shape != initial.mean.shape:
        return NotImplemented
    excess, slope = blanks(value, 2)
    _initial_excess.by_cell([value, *initial], [excess, slope])
    return excess, slope
