"""Twins of `ops.log_variance`."""

import sys

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..log_variance import COMPONENTS, SV_MOVES, sv_step_sizes
from ..noise import Source
from .chain import filter_backward, log_evidence, sample
from .lanes import Vector, Vectors, exp, load, log, normals, seed_of, store, uniform, zeros
from .launch import Kernel, empty, helper
from .polya_gamma import polya_gamma
from .vector import WIDTH, scratch, spread, where

_COMPONENTS = np.array(COMPONENTS)
_COUNT = len(COMPONENTS)
_CHUNK = 64


@helper
def _draw_components(
    seed: Vector, position: int, values: Vectors, mask: Vectors, offset: float, current: Vectors
) -> None:
    """Turn ``values`` into Gaussian observations, and ``mask`` into their precisions."""
    gap, cumulative = scratch((_CHUNK,)), zeros(_COUNT + 1, _CHUNK)
    for start in range(0, len(values), _CHUNK):
        count = min(_CHUNK, len(values) - start)
        for i in range(count):
            values[start + i] = log(values[start + i] * values[start + i] + offset)
            gap[i] = values[start + i] - current[start + i]
        for j in range(_COUNT):
            # Relative to the last and widest component, no density underflows before the rest.
            height, mean, half = _COMPONENTS[j, 0], _COMPONENTS[j, 1], _COMPONENTS[j, 2]
            top, centre, width = _COMPONENTS[-1, 0], _COMPONENTS[-1, 1], _COMPONENTS[-1, 2]
            square, slope = width - half, 2 * (half * mean - width * centre)
            constant = height - top - half * mean * mean + width * centre * centre
            for i in range(count):
                ratio = (
                    spread(1.0)
                    if j == _COUNT - 1
                    else exp((square * gap[i] + slope) * gap[i] + constant)
                )
                cumulative[j + 1, i] = cumulative[j, i] + ratio
        for i in range(count):
            level = uniform(seed, 0, position + start + i) * cumulative[_COUNT, i]
            chosen, precision = spread(_COMPONENTS[0, 1]), spread(_COMPONENTS[0, 2])
            for j in range(1, _COUNT):
                beyond = cumulative[j, i] < level
                chosen = where(beyond, _COMPONENTS[j, 1], chosen)
                precision = where(beyond, _COMPONENTS[j, 2], precision)
            values[start + i] -= chosen
            mask[start + i] *= 2.0 * precision


@Kernel
def _draw_log_variance(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    offset: float,
    values_in: NDArray,
    mask_in: NDArray,
    current_in: NDArray,
    level_in: NDArray,
    slope_in: NDArray,
    variance_in: NDArray,
    path_out: NDArray,
    innovations_out: NDArray,
) -> None:
    length, columns = values_in.shape[1:]
    filtered = scratch((3, length))
    for group in range(first, stop, WIDTH):
        seed = seed_of(keys, group, stream)
        values, mask, path = load(values_in, group), load(mask_in, group), load(current_in, group)
        level, slope, variance = (
            load(level_in, group),
            load(slope_in, group),
            load(variance_in, group),
        )
        noise = normals(seed, 1, length * columns)
        for k in range(columns):
            _draw_components(seed, k * length, values[k], mask[k], offset, path[k])
            for t in range(length):
                values[k, t] = mask[k, t] * (values[k, t] - level[0, k])
            filter_backward(mask[k], values[k], variance[k], slope[0, k], filtered)
            sample(filtered, variance[k], slope[0, k], noise[k * length :], path[k])
            for t in range(length):
                path[k, t] += level[0, k]
                values[k, t] = noise[k * length + t]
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
) -> tuple[Tensor, Tensor]:
    out = empty(*values.shape), empty(*values.shape)
    offset = max(float(offset), sys.float_info.min)
    arrays = values, mask, current, level, slope, variance
    _draw_log_variance(*values.shape[:2], source.keys, source.stream, offset, *arrays, *out)
    return out


@Kernel
def _draw_scales(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    h_in: NDArray,
    mu_in: NDArray,
    kappa_in: NDArray,
    variance_out: NDArray,
    sums_out: NDArray,
) -> None:
    length, columns = h_in.shape[1:]
    eta, sums = scratch((columns * length,)), scratch((columns, 7))
    for group in range(first, stop, WIDTH):
        h, mu, kappa = load(h_in, group), load(mu_in, group), load(kappa_in, group)
        for k in range(columns):
            before = spread(0.0)
            for t in range(length):
                now = h[k, t] - mu[0, k]
                h[k, t], eta[k * length + t], before = now, now - kappa[0, k] * before, now
        xi = polya_gamma(seed_of(keys, group, stream), 0, eta)
        for k in range(columns):
            s = sx = sl = sll = sxl = spread(0.0)
            before = h[k, 0]
            sums[k, 5], sums[k, 6] = xi[k * length], xi[k * length] * before
            h[k, 0] = 1.0 / xi[k * length]
            for t in range(1, length):
                weight, now = xi[k * length + t], h[k, t]
                s, sx, sl = s + weight, sx + weight * now, sl + weight * before
                sll, sxl = sll + weight * before * before, sxl + weight * before * now
                h[k, t], before = 1.0 / weight, now
            sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3], sums[k, 4] = s, sx, sl, sll, sxl
        store(variance_out, group, h)
        store(sums_out, group, sums)


def draw_scales(
    source: Source, log_variance: Tensor, mu: Tensor, kappa: Tensor
) -> tuple[Tensor, Tensor]:
    lanes, length, columns = log_variance.shape
    out = empty(lanes, length, columns), empty(lanes, 7, columns)
    _draw_scales(lanes, length, source.keys, source.stream, log_variance, mu, kappa, *out)
    return out


@Kernel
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
        _draw_components(seed, 0, observed, precision, offset, path[0])
        jumps, value, slope = normals(seed, 2, 4 * SV_MOVES), spread(0.0), spread(0.0)
        # The first and the last pass evaluate the current point; those between propose.
        for move in range(-1, SV_MOVES + 1):
            proposing = 0 <= move < SV_MOVES
            for i in range(3):
                trial[i] = point[0, i]
                if proposing:
                    trial[i] += (
                        jumps[4 * move + i] * sizes[i] * exp(-1.5 * uniform(seed, 3, 2 * move))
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
            filter_backward(precision, linear, variance, slope, filtered)
            a, b = trial[0] / level_sd, (slope - centre) / width
            proposed = log_evidence(filtered, variance) - 0.5 * (squares + a * a + b * b)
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
    prior: tuple[float, ...],
) -> tuple[Tensor, Tensor]:
    lanes, length = values.shape
    out = empty(lanes, length), empty(lanes, 3)
    settings = (
        max(float(offset), sys.float_info.min),
        tuple(map(float, prior)),
        sv_step_sizes(length),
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
