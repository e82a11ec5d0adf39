"""The twin of `ops.polya_gamma`: the same law, from one envelope and as many rounds as it takes."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..random import Source
from .lanes import Vector, Vectors, exp, load, normals, seed_of, store, uniform, zeros
from .launch import NumbaKernel, empty, helper
from .vector import WIDTH, get_lane, polynomial, set_lane, sqrt, where


@helper
def _propose(seed: Vector, block: int, tilt: Vectors, count: int) -> Vectors:
    """One inverse Gaussian proposal for each of the first ``count`` tilts; zero where rejected.

    That law bounds the density of J*(1, z) everywhere, and is accepted at least half the time.
    """
    draws = normals(seed, block, count)
    for t in range(count):
        z, square = 0.5 * abs(tilt[t]), draws[t] * draws[t]
        inverse = z + 0.5 * square + sqrt(square * (z + 0.25 * square))
        near = uniform(seed, block + 1, t) * (inverse + z) < inverse
        draws[t] = where(near, 1.0, inverse) / where(near, inverse, z * z)
    for t in range(count):
        x = draws[t]
        inverse, left = 1.0 / x, x < 4.0
        w = exp(where(left, -4.0 * inverse, 0.5 * inverse - math.pi**2 / 8 * x))
        # Left of 4 the ratio is the series of (2n + 1) w^(n (n + 1) / 2) with alternating signs;
        # right of it the other series needs its first term only.
        w2 = w * w
        w4 = w2 * w2
        tail = polynomial(w4 * w2 * w, (13.0, -15.0)) + 17.0 * w4 * w4 * w4 * w2 * w
        tail = 9.0 - w4 * w * (11.0 - w4 * w2 * tail)
        series = 1.0 - w * (3.0 - w2 * (5.0 - w2 * w * (7.0 - w4 * tail)))
        ratio = where(left, series, (math.pi / 2) ** 1.5 * x * sqrt(x) * w)
        draws[t] = where(uniform(seed, block + 2, t) >= ratio, 0.0, 0.25 * x)
    return draws


@helper
def polya_gamma(seed: Vector, block: int, tilt: Vectors) -> Vectors:
    """PG(1, tilt). Each lane packs its rejected sites together for the next round."""
    count = len(tilt)
    out = _propose(seed, block, tilt, count)
    sites, waiting = np.empty((WIDTH, count), np.int64), np.zeros(WIDTH, np.int64)
    packed = zeros(1, count)[0]
    for i in range(WIDTH):
        kept = 0
        for t in range(count):
            sites[i, kept] = t
            kept += get_lane(out, t, i) == 0.0
        waiting[i] = kept
    for attempt in range(1, 200):
        most = 0
        for i in range(WIDTH):
            most = max(most, waiting[i])
            for j in range(waiting[i]):
                set_lane(packed, j, i, get_lane(tilt, sites[i, j], i))
        if most == 0:
            break
        draws = _propose(seed, block + 3 * attempt, packed, most)
        for i in range(WIDTH):
            kept = 0
            for j in range(waiting[i]):
                site, draw = sites[i, j], get_lane(draws, j, i)
                set_lane(out, site, i, draw)
                sites[i, kept] = site
                kept += draw == 0.0
            waiting[i] = kept
    return out


@NumbaKernel
def _polya_gamma(
    first: int, stop: int, keys: NDArray, stream: int, tilts: NDArray, out: NDArray
) -> None:
    for group in range(first, stop, WIDTH):
        values = load(tilts, group)
        draws = polya_gamma(seed_of(keys, group, stream), 0, values[0])
        for t in range(values.shape[1]):
            values[0, t] = draws[t]
        store(out, group, values)


def draw_polya_gamma(source: Source, tilt: Tensor) -> Tensor:
    out = empty(*tilt.shape)
    _polya_gamma(*tilt.shape, source.keys, source.stream, tilt, out)
    return out
