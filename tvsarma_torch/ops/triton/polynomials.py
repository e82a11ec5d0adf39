"""`ops.polynomials` inside a kernel. A polynomial is a tuple of tiles, one for each coefficient.

A model's orders are constants, so every loop here is unrolled.
"""

from collections.abc import Iterable

import torch
import triton
import triton.language as tl

from ..polynomials import theta_limit
from ..structure import Factor, Structure
from .launch import Array, Tile, at
from .maths import clamp

SINGLE_LIMIT, DOUBLE_LIMIT = (tl.constexpr(theta_limit(d)) for d in (torch.float32, torch.float64))
# The fields of a factor's row. Its sign is that of its coefficients in the polynomial.
SIGN, PERIOD, ORDER, START = map(tl.constexpr, range(4))
# A model with more multiplied-out terms would not fit a thread's registers.
MOST_TERMS = 32


def rows(factors: Iterable[Factor]) -> tuple[tuple[int, ...], ...]:
    return tuple((-1 if f.kind == "ar" else 1, f.period, f.order, f.start) for f in factors)


def is_small(structure: Structure) -> bool:
    return len(structure.ar_lags) + len(structure.ma_lags) <= MOST_TERMS


@triton.jit
def to_partial(theta: Tile) -> Tile:
    if theta.dtype.primitive_bitwidth == 32:
        theta = clamp(theta, -SINGLE_LIMIT, SINGLE_LIMIT)
    else:
        theta = clamp(theta, -DOUBLE_LIMIT, DOUBLE_LIMIT)
    return theta / tl.sqrt(1 + theta * theta)


@triton.jit
def load_partials(
    paths: Array, lane: Tile, time: Tile, seen: Tile, FIRST: tl.constexpr, COUNT: tl.constexpr
) -> Tile:
    """The partial autocorrelations of adjacent columns; zero where not ``seen``."""
    partials: Tile = ()
    for k in tl.static_range(COUNT):
        partials += (to_partial(tl.load(at(paths, lane, time, FIRST + k), seen, 0)),)
    return partials


@triton.jit
def _levinson(partials: Tile, FIRST: tl.constexpr, FACTOR: tl.constexpr) -> Tile:
    result: Tile = ()
    for k in tl.static_range(FACTOR[ORDER]):
        grown: Tile = ()
        for j in tl.static_range(k):
            grown += (result[j] + partials[FIRST + k] * result[k - 1 - j] * FACTOR[SIGN],)
        result = grown + (partials[FIRST + k],)
    return result


@triton.jit
def load_coefficients(
    paths: Array, lane: Tile, time: Tile, seen: Tile, FACTOR: tl.constexpr
) -> Tile:
    """One factor's stable or invertible coefficients."""
    return _levinson(
        load_partials(paths, lane, time, seen, FACTOR[START], FACTOR[ORDER]), 0, FACTOR
    )


@triton.jit
def expand(partials: Tile, FACTORS: tl.constexpr, KIND: tl.constexpr) -> Tile:
    """The multiplied-out terms of the factors whose sign is ``KIND``."""
    terms: Tile = ()
    for f in tl.static_range(len(FACTORS)):
        if FACTORS[f][SIGN] == KIND:
            own, earlier = _levinson(partials, FACTORS[f][START], FACTORS[f]), terms
            for k in tl.static_range(len(own)):
                terms += (own[k],)
                for j in tl.static_range(len(earlier)):
                    terms += (own[k] * earlier[j] * KIND,)
    return terms
