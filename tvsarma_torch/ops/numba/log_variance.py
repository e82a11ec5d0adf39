"""Twins of `ops.log_variance`."""

import sys

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..clock import Clock
from ..log_variance import COMPONENTS, SV_MOVES, SV_RANGE, VolatilityPrior, sv_step_sizes
from ..random import Source
from .chain import filter_backward, sample
from .clock import summed
from .lanes import (
    Vector,
    Vectors,
    exp,
    load,
    log,
    normals,
    rough_exp2,
    seed_of,
    store,
    uniform,
    zeros,
)
from .launch import NumbaKernel, empty, helper
from .random import gammas
from .vector import WIDTH, scratch, spread, where

_COMPONENTS = np.array(COMPONENTS)
_COUNT = len(COMPONENTS)
_CHUNK = 64
# Each component's log2 density, as a quadratic, over that of the last and widest one. That
# ratio is bounded, so the ten never underflow together.
_QUADRATICS = np.array([(-c, 2 * c * m, top - c * m * m) for top, m, c in COMPONENTS]) / np.log(2)
_RATIOS = _QUADRATICS - _QUADRATICS[-1]


@helper
def draw_components(
    seed: Vector, position: int, values: Vectors, mask: Vectors, offset: float, current: Vectors
) -> None:
    """Turn ``values`` into Gaussian observations, and ``mask`` into their precisions."""
    gap, cumulative = scratch((_CHUNK,)), zeros(_COUNT, _CHUNK)
    for start in range(0, len(values), _CHUNK):
        count = min(_CHUNK, len(values) - start)
        for i in range(count):
            values[start + i] = log(values[start + i] * values[start + i] + offset)
            gap[i] = values[start + i] - current[start + i]
        for j in range(_COUNT - 1):
            square, slope, constant = _RATIOS[j, 0], _RATIOS[j, 1], _RATIOS[j, 2]
            for i in range(count):
                ratio = rough_exp2((square * gap[i] + slope) * gap[i] + constant)
                cumulative[j + 1, i] = cumulative[j, i] + ratio
        for i in range(count):
            level = uniform(seed, 0, position + start + i) * (cumulative[_COUNT - 1, i] + 1.0)
            chosen, precision = spread(_COMPONENTS[0, 1]), spread(_COMPONENTS[0, 2])
            for j in range(1, _COUNT):
                beyond = cumulative[j, i] < level
                chosen = where(beyond, _COMPONENTS[j, 1], chosen)
                precision = where(beyond, _COMPONENTS[j, 2], precision)
            values[start + i] -= chosen
            mask[start + i] *= 2.0 * precision


@NumbaKernel
def _draw_log_variance(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    offset: float,
    clock: Clock,
    values_in: NDArray,
    mask_in: NDArray,
    current_in: NDArray,
    level_in: NDArray,
    slope_in: NDArray,
    variance_in: NDArray,
    path_out: NDArray,
    innovations_out: NDArray,
) -> None:
    length, (rows, columns) = values_in.shape[1], variance_in.shape[1:]
    filtered = scratch((3, rows))
    for group in range(first, stop, WIDTH):
        seed = seed_of(keys, group, stream)
        values, mask, path = load(values_in, group), load(mask_in, group), load(current_in, group)
        level, slope, variance = (
            load(level_in, group),
            load(slope_in, group),
            load(variance_in, group),
        )
        variates = normals(seed, 1, rows * columns)
        for k in range(columns):
            draw_components(seed, k * length, values[k], mask[k], offset, path[k])
            for t in range(length):
                values[k, t] = mask[k, t] * (values[k, t] - level[0, k])
            summed(clock, mask[k][1:], mask[k][1:rows])
            summed(clock, values[k][1:], values[k][1:rows])
            filter_backward(mask[k][:rows], values[k][:rows], variance[k], slope[0, k], filtered)
            sample(filtered, variance[k], slope[0, k], variates[k * rows :], path[k][:rows])
            for t in range(rows):
                path[k, t] += level[0, k]
                values[k, t] = variates[k * rows + t]
        store(path_out, group, path)
        store(innovations_out, group, values)


def draw_log_variance(
    source: Source,
    values: Tensor,
    mask: Tensor,
    offset: float,
    current: Tensor,
    level: Tensor,
    slope: Tensor,
    variance: Tensor,
    clock: Clock = Clock(),  # noqa: B008
) -> tuple[Tensor, Tensor]:
    out = empty(*variance.shape), empty(*variance.shape)
    offset = max(float(offset), sys.float_info.min)
    arrays = clock, values, mask, current, level, slope, variance
    _draw_log_variance(*values.shape[:2], source.keys, source.stream, offset, *arrays, *out)
    return out


@NumbaKernel
def _draw_constant_variance(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    shape: float,
    scale: float,
    squares_in: NDArray,
    weight_in: NDArray,
    current_in: NDArray,
    level_out: NDArray,
    weight_out: NDArray,
) -> None:
    for group in range(first, stop, WIDTH):
        weight, level, count = load(weight_in, group), load(current_in, group), spread(0.0)
        for t in range(weight.shape[1]):
            count += where(weight[0, t] > 0.0, 0.5, 0.0)
        old, level[0, 0] = exp(level[0, 0]), shape + count
        new = scale + 0.5 * load(squares_in, group)[0, 0] * old
        new /= gammas(seed_of(keys, group, stream), level[0])[0, 0]
        level[0, 0], factor = log(new), old / new
        for t in range(weight.shape[1]):
            weight[0, t] *= factor
        store(level_out, group, level)
        store(weight_out, group, weight)


def draw_constant_variance(
    source: Source, squares: Tensor, weight: Tensor, current: Tensor, shape: float, scale: float
) -> tuple[Tensor, Tensor]:
    lanes, length = weight.shape
    out = empty(lanes, 1), empty(lanes, length)
    settings = source.keys, source.stream, float(shape), float(scale)
    _draw_constant_variance(lanes, length // 8, *settings, squares, weight, current, *out)
    return out


@NumbaKernel
def _draw_stochastic_volatility(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    offset: float,
    prior: tuple[float, ...],
    sizes: tuple[float, ...],
    values_in: NDArray,
    mask_in: NDArray,
    current_in: NDArray,
    parameters_in: NDArray,
    path_out: NDArray,
    parameters_out: NDArray,
) -> None:
    length = values_in.shape[1]
    level_sd, centre, width, dof, scale = prior
    filtered, linear, variance, trial = (
        scratch((3, length)),
        scratch((length,)),
        scratch((length,)),
        scratch((3,)),
    )
    for group in range(first, stop, WIDTH):
        seed, point, path = (
            seed_of(keys, group, stream),
            load(parameters_in, group),
            load(current_in, group),
        )
        observed, precision = load(values_in, group)[0], load(mask_in, group)[0]
        draw_components(seed, 0, observed, precision, offset, path[0])
        jumps, value, slope = normals(seed, 2, 4 * SV_MOVES), spread(0.0), spread(0.0)
        # The first and the last pass evaluate the current point; those between propose.
        for move in range(-1, SV_MOVES + 1):
            proposing = 0 <= move < SV_MOVES
            for i in range(3):
                trial[i] = point[0, i]
                if proposing:
                    trial[i] += (
                        jumps[4 * move + i] * sizes[i] * exp(-SV_RANGE * uniform(seed, 3, 2 * move))
                    )
            growth, step = exp(2.0 * trial[1]), exp(2.0 * trial[2])
            slope, stationary = (
                (growth - 1.0) / (growth + 1.0),
                0.25 * (growth + 1.0 / growth) + 0.5,
            )
            squares = spread(0.0)
            for t in range(length):
                gap = observed[t] - trial[0]
                linear[t], variance[t] = precision[t] * gap, step
                squares += linear[t] * gap
            variance[0] *= stationary
            evidence = filter_backward(precision, linear, variance, slope, filtered)
            a, b = trial[0] / level_sd, (slope - centre) / width
            proposed = evidence - 0.5 * (squares + a * a + b * b)
            proposed -= log(stationary) + dof * (trial[2] + 0.5 * scale * scale / step)
            if proposing:
                accept = log(uniform(seed, 3, 2 * move + 1)) < proposed - value
                proposed = where(accept, proposed, value)
                for i in range(3):
                    point[0, i] = where(accept, trial[i], point[0, i])
            value = proposed
        sample(filtered, variance, slope, normals(seed, 1, length), path[0])
        for t in range(length):
            path[0, t] += point[0, 0]
        store(path_out, group, path)
        store(parameters_out, group, point)


def draw_stochastic_volatility(
    source: Source,
    values: Tensor,
    mask: Tensor,
    offset: float,
    current: Tensor,
    parameters: Tensor,
    prior: VolatilityPrior,
) -> tuple[Tensor, Tensor]:
    lanes, length = values.shape
    out = empty(lanes, length), empty(lanes, 3)
    settings = (
        max(float(offset), sys.float_info.min),
        tuple(map(float, prior)),
        sv_step_sizes(length, prior),
    )
    _draw_stochastic_volatility(
        lanes,
        length,
        source.keys,
        source.stream,
        *settings,
        values,
        mask,
        current,
        parameters,
        *out,
    )
    return out
