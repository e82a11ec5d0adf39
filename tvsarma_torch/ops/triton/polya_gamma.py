"""The kernel of `ops.polya_gamma`. It makes its own noise, and stops when all have accepted."""

import triton
import triton.language as tl
from torch import Tensor

from .. import polya_gamma
from ..random import Source
from .launch import Array, Tile, TritonKernel, at, cells
from .random import PI, seed_of, seeds, uniform_at

ROUNDS, SPLIT = tl.constexpr(polya_gamma.ROUNDS), tl.constexpr(polya_gamma.SPLIT)
LARGE_TILT, LEFT_MASS = tl.constexpr(polya_gamma.LARGE_TILT), tl.constexpr(polya_gamma.LEFT_MASS)


@triton.jit
def _propose(z: Tile, wait: Tile, choice: Tile, level: Tile) -> Tile:
    """A proposal for J*(1, z), and whether it is accepted."""
    rate = z * z / 2 + PI * PI / 8
    right_mass = tl.exp(-rate * SPLIT) * (PI / 2) / rate
    left = choice * (right_mass + LEFT_MASS) < LEFT_MASS
    small = tl.where(left, 1 / (2 * wait + 1 / SPLIT), wait / rate + SPLIT)
    small_bound = tl.where(left, tl.sqrt(small / SPLIT) * tl.exp(-z * z * small / 2), 1)

    cosine = tl.cos(choice * PI)
    square = 2 * wait * cosine * cosine
    root = 1 / (z + square / 2 + tl.sqrt(square * (z + square / 4)))
    share = 1 / (1 + z * root)
    large = tl.where(level < share, root, 1 / (z * z * root))
    within = tl.where(level < share, level / share, (1 - level) / (z * root * share))
    scaled = large * (PI / 2)
    crossover = scaled * tl.sqrt(scaled) * tl.exp(0.5 / large - large * (PI * PI / 8))
    large_bound = tl.where(large < SPLIT, 1, crossover)

    draw = tl.where(z < LARGE_TILT, small, large)
    decay = tl.exp(-tl.where(draw < SPLIT, 4 / draw, draw * (PI * PI)))
    series = 1 - 3 * decay + 5 * decay * decay * decay
    return draw, tl.where(
        z < LARGE_TILT, level < small_bound * series, within < large_bound * series
    )


@TritonKernel
def _polya_gamma(keys: Array, tilt: Array, out: Array) -> None:
    DTYPE: tl.constexpr = out.data.dtype.element_ty
    lane, site, _ = cells(out)
    seed, z = seed_of(keys, lane), tl.abs(tl.load(at(tilt, lane, site))) / 2
    draw, waiting, attempt = z, site >= 0, 0
    while (attempt < 2 * ROUNDS) & (tl.max(waiting.to(tl.int32), 0) > 0):
        batch = attempt // ROUNDS
        position = ((site - batch) * ROUNDS + attempt) * 3
        wait = -tl.log(uniform_at(seed, batch, position, DTYPE))
        choice = uniform_at(seed, batch, position + 1, DTYPE)
        proposal, accepted = _propose(z, wait, choice, uniform_at(seed, batch, position + 2, DTYPE))
        draw = tl.where((waiting & accepted) | (attempt == 0), proposal, draw)
        waiting, attempt = waiting & ~accepted, attempt + 1
    tl.store(at(out, lane, site), draw / 4)


def draw_polya_gamma(source: Source, tilt: Tensor) -> Tensor:
    if tilt.dtype != source.dtype:
        return NotImplemented
    out = tilt.new_empty(tilt.shape)
    _polya_gamma.by_cell([seeds(source), tilt], [out])
    return out
