"""The kernels of `ops.chain`."""

import triton
import triton.language as tl
from torch import Tensor

from ..chain import Filtered
from .launch import Array, Tile, TritonKernel, at, blanks, cells, row
from .recursion import last, scan_tile


@triton.jit
def _join(
    y_aa: Tile,
    y_ac: Tile,
    y_ba: Tile,
    y_bb: Tile,
    y_bc: Tile,
    y_ca: Tile,
    x_aa: Tile,
    x_ac: Tile,
    x_ba: Tile,
    x_bb: Tile,
    x_bc: Tile,
    x_ca: Tile,
) -> Tile:
    """The product x y of two maps of ``(a, b, c)``, scaled so that its entry cc stays one."""
    scale = 1 / (x_ca * y_ac + 1)
    return (
        (x_aa * y_aa + x_ac * y_ca) * scale,
        (x_aa * y_ac + x_ac) * scale,
        (x_ba * y_aa + x_bb * y_ba + x_bc * y_ca) * scale,
        x_bb * y_bb * scale,
        (x_ba * y_ac + x_bb * y_bc + x_bc) * scale,
        (x_ca * y_aa + y_ca) * scale,
    )


@TritonKernel
def _filter_backward(
    precision: Array,
    linear: Array,
    variance: Array,
    slope: Array,
    out_precision: Array,
    out_linear: Array,
    out_shrink: Array,
    TIMES: tl.constexpr,
) -> None:
    lane, column = row(precision)
    later_a = tl.full((), 0, precision.data.dtype.element_ty)
    later_b = later_a
    for first in range(0, precision.times, TIMES):
        time = precision.times - 1 - first - tl.arange(0, TIMES)
        inside = time >= 0
        own_a = tl.load(at(precision, lane, time, column), inside, 0)
        own_b = tl.load(at(linear, lane, time, column), inside, 0)
        s = tl.load(at(slope, lane, time, column), inside, 0)
        q = tl.load(at(variance, lane, time + 1, column), inside & (time + 1 < variance.times), 0)
        maps = own_a * q + s * s, own_a, own_b * q, s, own_b, q
        aa, ac, ba, bb, bc, ca = tl.associative_scan(maps, 0, _join)
        c = ca * later_a + 1
        a, b = (aa * later_a + ac) / c, (ba * later_a + bb * later_b + bc) / c
        shrink = 1 / (1 + tl.load(at(variance, lane, time, column), inside, 0) * a)
        tl.store(at(out_precision, lane, time, column), a, inside)
        tl.store(at(out_linear, lane, time, column), b, inside)
        tl.store(at(out_shrink, lane, time, column), shrink, inside)
        later_a, later_b = last(a), last(b)


def filter_backward(precision: Tensor, linear: Tensor, variance: Tensor, slope: Tensor) -> Filtered:
    if precision.ndim > 3:
        return NotImplemented
    slope, (a, b, shrink) = slope.expand(precision.shape), blanks(precision, 3)
    inputs = [part.expand(precision.shape) for part in (precision, linear, variance, slope)]
    _filter_backward.by_row(inputs, [a, b, shrink])
    return Filtered(a, b, shrink, variance, slope)


@TritonKernel
def _sample_chain(
    precision: Array,
    linear: Array,
    shrink: Array,
    variance: Array,
    slope: Array,
    variates: Array,
    path: Array,
    innovations: Array,
    TIMES: tl.constexpr,
) -> None:
    lane, column = row(path)
    before = tl.full((), 0, path.data.dtype.element_ty)
    for first in range(0, path.times, TIMES):
        time = first + tl.arange(0, TIMES)
        inside = time < path.times
        shrinks = tl.load(at(shrink, lane, time, column), inside, 0)
        spread = tl.load(at(variance, lane, time, column), inside, 0) * shrinks
        s = tl.load(at(slope, lane, time, column), inside, 0)
        b = tl.load(at(linear, lane, time, column), inside, 0)
        shock = tl.sqrt(spread) * tl.load(at(variates, lane, time, column), inside, 0)
        x = scan_tile(s * shrinks, spread * b + shock, before)
        tl.store(at(path, lane, time, column), x, inside)
        tl.debug_barrier()
        earlier = tl.load(at(path, lane, time - 1, column), inside & (time > 0), 0)
        mean = spread * (b - tl.load(at(precision, lane, time, column), inside, 0) * s * earlier)
        tl.store(at(innovations, lane, time, column), mean + shock, inside)
        before = last(x)


def sample(self: Filtered, variates: Tensor) -> tuple[Tensor, Tensor]:
    if variates.ndim > 3 or variates.shape != self.precision.shape:
        return NotImplemented
    path, innovations = blanks(variates, 2)
    _sample_chain.by_row(
        [part.expand(variates.shape) for part in (*self, variates)], [path, innovations]
    )
    return path, innovations


@TritonKernel
def _log_evidence(linear: Array, shrink: Array, variance: Array, out: Array) -> None:
    lane, time, column = cells(out)
    b, shrinks = tl.load(at(linear, lane, time, column)), tl.load(at(shrink, lane, time, column))
    spread = tl.load(at(variance, lane, time, column)) * shrinks
    tl.store(at(out, lane, time, column), (tl.log(shrinks) + spread * (b * b)) / 2)


def log_evidence(self: Filtered) -> Tensor:
    if self.linear.ndim > 3:
        return NotImplemented
    out = self.linear.new_empty(self.linear.shape)
    _log_evidence.by_cell([self.linear, self.shrink, self.variance.expand(out.shape)], [out])
    return out
