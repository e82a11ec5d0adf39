"""The kernel of `ops.carry`: the division by one MA factor, a thread for each lane and phase.

A first pass over the seasons gathers the least-squares problem for the start. A second divides
from the start that was chosen. ``place`` counts from the beginning of that start, and ``time``
from the first observation, so row ``1 + time`` of the paths belongs to it.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..carry import SEASONS, reach_of, whitening_of
from ..likelihood import Layout, Observed
from ..presample import factors_of
from ..tensors import wide_sum
from .launch import Array, Tile, TritonKernel, at, power_of_two, threads
from .likelihood import load_log_variance
from .maths import pick
from .polynomials import ORDER, PERIOD, SIGN, START, load_coefficients, rows

# An MA factor of a higher order has a least-squares problem too large for the registers.
HIGHEST_ORDER = 7
FITTED_SEASONS = tl.constexpr(SEASONS)


@triton.jit
def _dividend(
    line: Tile,
    lane: Tile,
    place: Tile,
    time: Tile,
    FACTOR: tl.constexpr,
    MEAN: tl.constexpr,
    FROZEN: tl.constexpr,
) -> Tile:
    """The value to divide at a place after the start, and the factor's coefficients there."""
    values, paths, weight = line
    index = place - FACTOR[ORDER] * FACTOR[PERIOD]
    inside = index < values.times
    seen = inside & (tl.load(at(weight, lane, time), inside & (time >= 0), 1) > 0)
    if values.times == weight.times:  # the series itself, which no factor has yet extended
        value = tl.load(at(values, lane, index), seen, 0)
        if MEAN >= 0:
            value -= tl.load(at(paths, lane, time + 1, MEAN), seen, 0)
    else:
        value = tl.load(at(values, lane, index), inside, 0)
    if FROZEN:
        coefficients = load_coefficients(paths, lane, 0, inside, FACTOR)
    else:
        coefficients = load_coefficients(paths, lane, tl.maximum(time + 1, 0), seen, FACTOR)
    return value, coefficients


@triton.jit
def _advance(value: Tile, coefficients: Tile, recent: Tile) -> Tile:
    """One season of the division. ``recent`` holds the last quotients, the newest first."""
    for k in tl.static_range(len(recent)):
        value -= coefficients[k] * recent[k]
    kept: Tile = (value,)
    for k in tl.static_range(len(recent) - 1):
        kept += (recent[k],)
    return kept


@triton.jit
def _whiten(
    x: Tile, paths: Array, history: Array, lane: Tile, place: Tile, FACTORS: tl.constexpr
) -> Tile:
    """Pass the columns through each AR factor, whose input is kept in ``history``."""
    for f in tl.static_range(len(FACTORS)):
        column = f * x.shape[1] + tl.arange(0, x.shape[1])[None, :]
        tl.store(at(history, lane, place, column), x)
        tl.debug_barrier()
        whole = place >= FACTORS[f][ORDER] * FACTORS[f][PERIOD]
        own = load_coefficients(paths, lane, 0, place >= 0, FACTORS[f])
        head = x
        for k in tl.static_range(FACTORS[f][ORDER]):
            theta = tl.load(at(paths, lane, 0, FACTORS[f][START] + k))
            head /= tl.sqrt(1 + theta * theta)
            before = at(history, lane, place - (k + 1) * FACTORS[f][PERIOD], column)
            x += own[k] * FACTORS[f][SIGN] * tl.load(before, whole, 0)
        x = tl.where(whole, x, head)
    return x


@TritonKernel
def _extend(
    values: Array,
    paths: Array,
    weight: Array,
    early: Array,
    given: Array,
    history: Array,
    quotient: Array,
    residuals: Array,
    log_scales: Array,
    FACTOR: tl.constexpr,
    WHITENING: tl.constexpr,
    MEAN: tl.constexpr,
    VARIANCE: tl.constexpr,
    INVERSE: tl.constexpr,
    WIDTH: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    DTYPE: tl.constexpr = values.data.dtype.element_ty
    FROZEN: tl.constexpr = len(WHITENING) > 0
    index = threads(tl.cast(values.lanes, tl.int64) * FACTOR[PERIOD], THREADS)[:, None]
    lane, phase = index // FACTOR[PERIOD], (index % FACTOR[PERIOD]).to(tl.int32)
    line, back = (values, paths, weight), quotient.times - weight.times

    # The columns are the response to each unit start, and then the quotient from a zero start.
    column = tl.arange(0, WIDTH)[None, :]
    zero = tl.full((THREADS, WIDTH), 0, DTYPE)
    recent: Tile = ()
    for k in tl.static_range(FACTOR[ORDER]):
        recent = (zero + (column == k).to(DTYPE),) + recent
    gram = tl.full((THREADS, WIDTH, WIDTH), 0, DTYPE)
    stop = back + tl.minimum(weight.times, FACTOR[PERIOD] * FITTED_SEASONS)
    for season in range((stop + FACTOR[PERIOD] - 1) // FACTOR[PERIOD]):
        place = season * FACTOR[PERIOD] + phase
        time = place - back
        if season < FACTOR[ORDER]:
            x = zero + (column == season).to(DTYPE)
        else:
            value, own = _dividend(line, lane, place, time, FACTOR, MEAN, FROZEN)
            recent = _advance(tl.where(column == FACTOR[ORDER], value, 0), own, recent)
            x = recent[0]
        x = _whiten(x, paths, history, lane, place, WHITENING)
        precision = tl.load(at(weight, lane, time), (time >= 0) & (place < stop), 0)
        if VARIANCE >= 0:
            nearest = tl.minimum(tl.maximum(time + 1, 0), weight.times)
            precision *= tl.exp(-load_log_variance(paths, lane, nearest, VARIANCE))
        precision += tl.load(at(early, lane, early.times + time), time < 0, 0)
        gram += (x * precision)[:, :, None] * x[:, None, :]

    # Gauss-Jordan elimination leaves the solution in the last column.
    down, across = column[:, :, None], column[:, None, :]
    log_scale = tl.full((THREADS, 1), 0, DTYPE)
    for k in tl.static_range(FACTOR[ORDER]):
        pivot_row = pick(gram, down == k, 1)
        pivot = pick(pivot_row, across == k, 2)
        pivot_row /= pivot
        gram = tl.where(down == k, pivot_row, gram - pick(gram, across == k, 2) * pivot_row)
        log_scale -= tl.log(tl.abs(tl.sum(pivot, 2))) / 2
    tl.store(at(log_scales, lane, phase), log_scale)
    means = -tl.sum(tl.where(across == FACTOR[ORDER], gram, 0), 2)
    scale = tl.exp(log_scale / FACTOR[ORDER])

    latest: Tile = ()
    for k in tl.static_range(FACTOR[ORDER]):
        first = k * FACTOR[PERIOD] + phase
        start, mean = tl.load(at(given, lane, first)), pick(means, column == k, 1)
        if INVERSE:
            tl.store(at(residuals, lane, first), (start - mean) / scale)
        else:
            start = mean + scale * start
        tl.store(at(quotient, lane, first), start)
        latest = (start,) + latest
    for season in range(FACTOR[ORDER], (quotient.times + FACTOR[PERIOD] - 1) // FACTOR[PERIOD]):
        later = season * FACTOR[PERIOD] + phase
        dividend, weights = _dividend(line, lane, later, later - back, FACTOR, MEAN, FROZEN)
        latest = _advance(dividend, weights, latest)
        tl.store(at(quotient, lane, later), latest[0], later < quotient.times)


def _divide(
    layout: Layout, paths: Tensor, series: Observed, given: Tensor, inverse: bool
) -> tuple[Tensor, Tensor, Tensor]:
    structure, factors = layout.structure, factors_of(layout.structure, "ma")
    if not factors or max(factor.order for factor in factors) > HIGHEST_ORDER:
        return NotImplemented
    lanes, weight = len(paths), series.weight[:, : reach_of(structure)]
    values = series.values[:, structure.ar_span :][:, : weight.shape[1]]
    early = series.presample_precision.expand(-1, structure.ar_span + structure.ma_span)
    residuals = given.new_empty(given.shape) if inverse else given
    periods = [factor.period for factor in factors]
    log_scales, stop = given.new_empty((lanes, sum(periods))), structure.ma_span
    for factor, log_scale in zip(factors, log_scales.split(periods, 1), strict=True):
        span, whitening = factor.order * factor.period, whitening_of(structure, factor)
        own, width = slice(stop - span, stop), power_of_two(factor.order + 1)
        quotient = given.new_empty((lanes, span + values.shape[1]))
        fitted = structure.ma_span + min(weight.shape[1], SEASONS * factor.period) + factor.period
        history = given.new_empty((lanes, fitted, width * len(whitening)))
        found = residuals[:, own] if inverse else given.new_empty(0)
        _extend.by_thread(
            lanes * factor.period,
            [values, paths, weight, early, given[:, own]],
            [history, quotient, found, log_scale],
            width * width,
            FACTOR=rows([factor])[0],
            WHITENING=rows(whitening),
            MEAN=layout.mean_column,
            VARIANCE=layout.variance_column,
            INVERSE=inverse,
            WIDTH=width,
        )
        values, stop = quotient, stop - span
    return values, residuals, wide_sum(log_scales)
