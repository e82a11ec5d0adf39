"""Twins of `ops.random`."""

from numpy.typing import NDArray
from torch import Tensor

from ..random import GAMMA_ROUNDS, Source
from . import lanes
from .lanes import Vector, Vectors, exp, load, log, normals, seed_of, store, zeros
from .launch import NumbaKernel, empty, helper
from .vector import WIDTH, any_lane, scratch, sqrt, where


@NumbaKernel
def _fill(
    first: int, stop: int, keys: NDArray, stream: int, block: int, gaussian: bool, out: NDArray
) -> None:
    count = out.shape[1]
    values = scratch((1, count))
    for group in range(first, stop, WIDTH):
        seed = seed_of(keys, group, stream)
        draws = normals(seed, block, count if gaussian else 0)
        for t in range(count):
            values[0, t] = draws[t] if gaussian else lanes.uniform(seed, block, t)
        store(out, group, values)


def _draw(source: Source, count: int, block: int, gaussian: bool) -> Tensor:
    out = empty(source.keys.shape[0], count)
    _fill(out.shape[0], count // 8, source.keys, source.stream, block, gaussian, out)
    return out


def uniform(source: Source, count: int, block: int = 0) -> Tensor:
    return _draw(source, count, block, False)


def normal(source: Source, count: int, block: int = 0) -> Tensor:
    return _draw(source, count, block, True)


@helper
def gammas(seed: Vector, shape: Vectors) -> Vectors:
    """``[1, count]`` gamma draws."""
    count = len(shape)
    draws = zeros(1, count)
    for attempt in range(GAMMA_ROUNDS):
        z, waiting = normals(seed, 2 * attempt + 1, count), False
        for t in range(count):
            if any_lane(draws[0, t] <= 0.0):
                d = where(shape[t] < 1.0, shape[t] + 1.0, shape[t]) - 1 / 3
                root = 1.0 + z[t] / sqrt(9.0 * d)
                cube = root * root * root
                bound = 0.5 * z[t] * z[t] + d * (1.0 - cube + log(abs(cube)))
                accept = (cube > 0.0) & (log(lanes.uniform(seed, 2 * attempt + 2, t)) < bound)
                draws[0, t] = where(accept & (draws[0, t] <= 0.0), d * cube, draws[0, t])
                waiting |= any_lane(draws[0, t] <= 0.0)
        if not waiting:
            break
    for t in range(count):
        if any_lane(shape[t] < 1.0):
            power = exp(log(lanes.uniform(seed, 0, t)) / shape[t])
            draws[0, t] *= where(shape[t] < 1.0, power, 1.0)
    return draws


@NumbaKernel
def _gamma(
    first: int, stop: int, keys: NDArray, stream: int, shapes: NDArray, out: NDArray
) -> None:
    for group in range(first, stop, WIDTH):
        store(out, group, gammas(seed_of(keys, group, stream), load(shapes, group)[0]))


def gamma(source: Source, shape: Tensor) -> Tensor:
    out = empty(*shape.shape)
    _gamma(*shape.shape, source.keys, source.stream, shape, out)
    return out
