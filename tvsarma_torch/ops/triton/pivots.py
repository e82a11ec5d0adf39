"""The kernels of `ops.pivots`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import pivots
from .launch import Array, Tile, TritonKernel, at, cells, row
from .random import PI
from .z import innovation_log_density

PIVOT_CAP = tl.constexpr(pivots.PIVOT_CAP)


@triton.jit
def _total(weights: Array, lane: Tile, TIMES: tl.constexpr) -> Tile:
    total = tl.full((), 0, tl.float64)
    for first in range(0, weights.times, TIMES):
        time = first + tl.arange(0, TIMES)
        total += tl.sum(tl.load(at(weights, lane, time), time < weights.times, 0).to(tl.float64), 0)
    return total.to(weights.data.dtype.element_ty)


@TritonKernel
def _choose_time(weights: Array, level: Array, out: Array, TIMES: tl.constexpr) -> None:
    lane, _ = row(weights)
    goal = tl.load(at(level, lane)) * _total(weights, lane, TIMES)
    before, count = tl.full((), 0, tl.float64), tl.full((), 0, tl.int64)
    for first in range(0, weights.times, TIMES):
        time = first + tl.arange(0, TIMES)
        tile = tl.load(at(weights, lane, time), time < weights.times, 0).to(tl.float64)
        below = (before + tl.cumsum(tile, 0)).to(goal.dtype) < goal
        count += tl.sum((below & (time < weights.times - 1)).to(tl.int64), 0)
        before += tl.sum(tile, 0)
    tl.store(at(out, lane), count)


def choose_time(weights: Tensor, level: Tensor) -> Tensor:
    if level.shape != (len(weights), 1):
        return NotImplemented
    out = level.new_empty(level.shape, dtype=torch.long)
    _choose_time.by_row([weights, level], [out])
    return out


@TritonKernel
def _death_weights(variance: Array, eta: Array, observed: Array, out: Array) -> None:
    lane, time, _ = cells(out)
    size, own = tl.load(at(variance, lane, time)), tl.load(at(eta, lane, time))
    size, own = tl.where(size > PIVOT_CAP, PIVOT_CAP, size), tl.where(own < 0, 0, own)
    seen = tl.load(at(observed, lane, time)).to(size.dtype)
    tl.store(at(out, lane, time), seen * size * (own * own))


def death_weights(variance: Tensor, eta: Tensor, observed: Tensor) -> Tensor:
    if eta.ndim != 2 or not variance.shape == eta.shape == observed.shape:
        return NotImplemented
    out = eta.new_empty(eta.shape)
    _death_weights.by_cell([variance, eta, observed], [out])
    return out


@TritonKernel
def _log_death(weights: Array, eta: Array, site: Array, out: Array, TIMES: tl.constexpr) -> None:
    lane, _ = row(weights)
    time = tl.load(at(site, lane))
    own = tl.load(at(eta, lane, time))
    chance = tl.load(at(weights, lane, time)) / _total(weights, lane, TIMES)
    result = tl.log(chance / PI) + innovation_log_density(own)
    tl.store(at(out, lane), tl.where(own > 0, result, float("-inf")))


def log_death(weights: Tensor, eta: Tensor, site: Tensor) -> Tensor:
    if site.shape != (len(weights), 1):
        return NotImplemented
    out = eta.new_empty(site.shape)
    _log_death.by_row([weights, eta, site], [out])
    return out
