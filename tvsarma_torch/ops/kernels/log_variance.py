"""The kernel of `ops.log_variance`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import log_variance
from ..noise import Source
from .launch import Array, Kernel, Tile, at, blanks, cells
from .noise import seed_of, seeds, uniform_at

COMPONENTS, COUNT = map(tl.constexpr, (log_variance.COMPONENTS, len(log_variance.COMPONENTS)))


@triton.jit
def _log_density(x: Tile, COMPONENT: tl.constexpr) -> Tile:
    gap = x - COMPONENT[1]
    return -(gap * gap) * COMPONENT[2] + COMPONENT[0]


@Kernel
def _draw_components(
    keys: Array, values: Array, current: Array, out: Array, precision: Array, OFFSET: tl.constexpr
) -> None:
    lane, time, column = cells(out)
    value = tl.load(at(values, lane, time, column))
    observed = tl.log(value * value + OFFSET)
    gap = observed - tl.load(at(current, lane, time, column))
    highest = _log_density(gap, COMPONENTS[0])
    for k in tl.static_range(1, COUNT):
        highest = tl.maximum(highest, _log_density(gap, COMPONENTS[k]))
    zero = tl.full(gap.shape, 0, gap.dtype)
    cumulative: Tile = (zero,)
    for k in tl.static_range(COUNT):
        weight = tl.exp(_log_density(gap, COMPONENTS[k]) - highest)
        cumulative += (cumulative[k] + weight,)
    level = uniform_at(seed_of(keys, lane), 0, column * out.times + time, gap.dtype)
    level *= cumulative[COUNT]
    mean, half_precision = zero + COMPONENTS[0][1], zero + COMPONENTS[0][2]
    for k in tl.static_range(1, COUNT):
        mean = tl.where(cumulative[k] < level, COMPONENTS[k][1], mean)
        half_precision = tl.where(cumulative[k] < level, COMPONENTS[k][2], half_precision)
    tl.store(at(out, lane, time, column), observed - mean)
    tl.store(at(precision, lane, time, column), 2 * half_precision)


def draw_components(
    source: Source, values: Tensor, offset: float, current: Tensor
) -> tuple[Tensor, Tensor]:
    observed, precision = blanks(values, 2)
    _draw_components.by_cell(
        [seeds(source), values, current.expand(values.shape)],
        [observed, precision],
        OFFSET=max(float(offset), torch.finfo(values.dtype).tiny),
    )
    return observed, precision
