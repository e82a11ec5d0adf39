"""The kernels of `ops.likelihood`."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import likelihood
from ..likelihood import Layout, Observed
from .launch import Array, Tile, TritonKernel, at, cells, programs_for, threads
from .maths import clamp
from .polynomials import expand, is_small, load_partials, rows

LOG_VARIANCE_LIMIT = tl.constexpr(likelihood.LOG_VARIANCE_LIMIT)


@triton.jit
def load_log_variance(paths: Array, lane: Tile, time: Tile, COLUMN: tl.constexpr) -> Tile:
    return clamp(tl.load(at(paths, lane, time, COLUMN)), -LOG_VARIANCE_LIMIT, LOG_VARIANCE_LIMIT)


@TritonKernel
def _terms(
    weight: Array, paths: Array, out: Array, FACTORS: tl.constexpr, SIZE: tl.constexpr
) -> None:
    lane, time, _ = cells(weight)
    partials = load_partials(paths, lane, time, tl.load(at(weight, lane, time)) > 0, 0, SIZE)
    both = expand(partials, FACTORS, -1) + expand(partials, FACTORS, 1)
    for j in tl.static_range(len(both)):
        tl.store(at(out, lane, time, j), both[j])


def terms(layout: Layout, paths: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    structure = layout.structure
    if not structure.size or not is_small(structure) or weight.shape != paths.shape[:-1]:
        return NotImplemented
    split = len(structure.ar_lags)
    out = paths.new_empty((*weight.shape, split + len(structure.ma_lags)))
    constants = {"FACTORS": rows(structure.factors), "SIZE": structure.size}
    _terms(programs_for(weight), [weight, paths], [out], **constants)
    return out[..., :split], out[..., split:]


@TritonKernel
def _log_likelihood(
    paths: Array,
    values: Array,
    past_errors: Array,
    weight: Array,
    centred: Array,
    errors: Array,
    out: Array,
    FACTORS: tl.constexpr,
    SIZE: tl.constexpr,
    AR_LAGS: tl.constexpr,
    MA_LAGS: tl.constexpr,
    MEAN: tl.constexpr,
    VARIANCE: tl.constexpr,
    OFFSET: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    """A thread a lane. ``centred`` and ``errors`` are its own past, for the lags to read."""
    lane, p = threads(out.lanes, THREADS), values.times - weight.times
    total = tl.full((THREADS,), 0, tl.float64)
    for time in range(weight.times):
        precision = tl.load(at(weight, lane, time))
        error = tl.load(at(values, lane, p + time))
        if MEAN >= 0:
            error -= tl.load(at(paths, lane, time, MEAN))
        error = tl.where(precision > 0, error, 0)
        partials = load_partials(paths, lane, time, precision > 0, 0, SIZE)
        if len(AR_LAGS) > 0:
            tl.store(at(centred, lane, time), error)
            error -= _lagged_sum(
                expand(partials, FACTORS, -1), values, p, centred, lane, time, AR_LAGS
            )
        if len(MA_LAGS) > 0:
            ma = expand(partials, FACTORS, 1)
            error -= _lagged_sum(ma, past_errors, past_errors.times, errors, lane, time, MA_LAGS)
            tl.store(at(errors, lane, time), error)
        square = precision * (error * error)
        if VARIANCE >= 0:
            level = load_log_variance(paths, lane, time, VARIANCE)
            square = tl.where(precision > 0, level + (square + OFFSET) * tl.exp(-level), 0)
        total += square.to(tl.float64)
        tl.debug_barrier()
    tl.store(at(out, lane), -total / 2)


@triton.jit
def _lagged_sum(
    terms: Tile, past: Array, span: Tile, own: Array, lane: Tile, time: Tile, LAGS: tl.constexpr
) -> Tile:
    """``Σ terms[j] own[time - LAGS[j]]``, reaching into the first ``span`` times of ``past``."""
    total = terms[0] * 0
    for j in tl.static_range(len(LAGS)):
        if time >= LAGS[j]:
            value = tl.load(at(own, lane, time - LAGS[j]))
        else:
            value = tl.load(at(past, lane, span + time - LAGS[j]))
        total += terms[j] * value
    return total


def log_likelihood(layout: Layout, paths: Tensor, series: Observed) -> Tensor:
    structure, (lanes, length) = layout.structure, series.weight.shape
    if not is_small(structure) or len(paths) != lanes:
        return NotImplemented
    spans = structure.ar_span, structure.ma_span
    pasts = [paths.new_empty((lanes, length if span else 0)) for span in spans]
    out = paths.new_empty(lanes, dtype=torch.float64)
    _log_likelihood.by_thread(
        lanes,
        [paths, series.values, series.past_errors, series.weight],
        [*pasts, out],
        FACTORS=rows(structure.factors),
        SIZE=structure.size,
        AR_LAGS=structure.ar_lags,
        MA_LAGS=structure.ma_lags,
        MEAN=layout.mean_column,
        VARIANCE=layout.variance_column,
        OFFSET=float(layout.offset),
    )
    return out
