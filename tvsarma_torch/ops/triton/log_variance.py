"""The kernel of `ops.log_variance`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..log_variance import COMPONENTS
from ..random import Source
from .launch import Array, Tile, TritonKernel, at, blanks, cells
from .random import seed_of, seeds, uniform_at


@triton.jit
def _log_density(x: Tile, COMPONENT: tl.constexpr) -> Tile:
    gap = x - COMPONENT[1]
    return -(gap * gap) * COMPONENT[2] + COMPONENT[0]


@TritonKernel
def _draw_components(
    keys: Array,
    values: Array,
    current: Array,
    out: Array,
    precision: Array,
    OFFSET: tl.constexpr,
    COMPONENTS: tl.constexpr,
) -> None:
    lane, time, column = cells(out)
    value = tl.load(at(values, lane, time, column))
    observed = tl.log(value * value + OFFSET)
    gap = observed - tl.load(at(current, lane, time, column))
    highest = _log_density(gap, COMPONENTS[0])
    for k in tl.static_range(1, len(COMPONENTS)):
        highest = tl.maximum(highest, _log_density(gap, COMPONENTS[k]))
    zero = tl.full(gap.shape, 0, gap.dtype)
    cumulative: Tile = (zero,)
    for k in tl.static_range(len(COMPONENTS)):
        weight = tl.exp(_log_density(gap, COMPONENTS[k]) - highest)
        cumulative += (cumulative[k] + weight,)
    level = uniform_at(seed_of(keys, lane), 0, column * out.times + time, gap.dtype)
    level *= cumulative[len(COMPONENTS)]
    mean, half_precision = zero + COMPONENTS[0][1], zero + COMPONENTS[0][2]
    for k in tl.static_range(1, len(COMPONENTS)):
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
        COMPONENTS=COMPONENTS,
    )
    return observed, precision
