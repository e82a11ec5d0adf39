"""The kernel of `ops.extended_kalman`: the filter and the backward pass, in one launch."""

import triton
import triton.language as tl
from torch import Tensor

from .. import extended_kalman
from ..structure import Structure
from .launch import Array, Tile, TritonKernel, at, blanks, power_of_two, threads
from .maths import apply, clamp, pick
from .polynomials import expand, is_small, rows, to_partial
from .random_walk import MOST_PATHS

THETA_LIMIT = tl.constexpr(extended_kalman.THETA_LIMIT)


@triton.jit
def _observe(
    point: Tile,
    regressors: Array,
    lane: Tile,
    time: Tile,
    FACTORS: tl.constexpr,
    SIZE: tl.constexpr,
) -> Tile:
    """The prediction and its Jacobian.

    The prediction is affine in each partial autocorrelation, so raising one by 1 changes it by
    exactly its slope. Column k of the tile has the k-th raised.
    """
    path, partial = tl.arange(0, point.shape[1])[None, :], to_partial(point)
    plain: Tile = ()
    raised: Tile = ()
    for k in tl.static_range(SIZE):
        own = pick(partial, path == k, 1)
        plain += (own,)
        raised += (own + (path == k).to(point.dtype),)
    terms = expand(plain, FACTORS, -1) + expand(plain, FACTORS, 1)
    moved = expand(raised, FACTORS, -1) + expand(raised, FACTORS, 1)
    prediction, slope = plain[0] * 0, point * 0
    for j in tl.static_range(len(terms)):
        regressor = tl.load(at(regressors, lane, time, j))
        prediction += terms[j] * regressor
        slope += (moved[j] - terms[j]) * regressor
    square = 1 + point * point
    return prediction, slope / (square * tl.sqrt(square))


@TritonKernel
def _extended_kalman(
    values: Array,
    regressors: Array,
    weight: Array,
    start: Array,
    sd: Array,
    step_noise: Array,
    error_noise: Array,
    jacobians: Array,
    gains: Array,
    scores: Array,
    out: Array,
    FACTORS: tl.constexpr,
    SIZE: tl.constexpr,
    WIDTH: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    lane, path = threads(sd.lanes, THREADS)[:, None], tl.arange(0, WIDTH)[None, :]
    real, diagonal = path < SIZE, path[:, :, None] == path[:, None, :]
    first_mean = tl.load(at(start, lane, path), real, 0)
    first_sd = tl.load(at(sd, lane, 0, path), real, 0)
    first_free = first_sd * tl.load(at(step_noise, lane, 0, path), real, 0)
    mean, miss = first_mean, first_free
    covariance = tl.where(diagonal, (first_sd * first_sd)[:, :, None], 0)
    for time in range(values.times):
        step_sd = tl.load(at(sd, lane, time + 1, path), real, 0)
        miss += step_sd * tl.load(at(step_noise, lane, time + 1, path), real, 0)
        covariance += tl.where(diagonal, (step_sd * step_sd)[:, :, None], 0)
        point = clamp(mean, -THETA_LIMIT, THETA_LIMIT)
        prediction, jacobian = _observe(point, regressors, lane, time, FACTORS, SIZE)
        prediction += tl.sum(jacobian * (mean - point), 1, keep_dims=True)
        root = tl.sqrt(tl.load(at(weight, lane, time)))
        innovation = root * (tl.load(at(values, lane, time)) - prediction)
        jacobian *= root
        simulated = tl.sum(jacobian * miss, 1, keep_dims=True)
        simulated += tl.load(at(error_noise, lane, time))
        cross = apply(covariance, jacobian)
        spread = tl.sum(cross * jacobian, 1, keep_dims=True) + 1
        gain = cross / spread
        mean, miss = mean + gain * innovation, miss - gain * simulated
        covariance -= cross[:, :, None] * cross[:, None, :] / spread[:, :, None]
        tl.store(at(jacobians, lane, time, path), jacobian, real)
        tl.store(at(gains, lane, time, path), gain, real)
        tl.store(at(scores, lane, time), (innovation - simulated) / spread)
    tl.debug_barrier()
    pull = first_mean * 0
    for step in range(values.times):
        back = values.times - 1 - step
        seen = tl.sum(tl.load(at(gains, lane, back, path), real, 0) * pull, 1, keep_dims=True)
        score = tl.load(at(scores, lane, back))
        pull += tl.load(at(jacobians, lane, back, path), real, 0) * (score - seen)
        own_sd = tl.load(at(sd, lane, back + 1, path), real, 0)
        free = own_sd * tl.load(at(step_noise, lane, back + 1, path), real, 0)
        tl.store(at(out, lane, back + 1, path), free + own_sd * own_sd * pull, real)
    tl.store(at(out, lane, 0, path), first_free + first_sd * first_sd * pull + first_mean, real)


def _draw_steps(
    structure: Structure,
    values: Tensor,
    regressors: Tensor,
    weight: Tensor,
    start: Tensor,
    sd: Tensor,
    variates: tuple[Tensor, Tensor],
) -> Tensor:
    size, width = structure.size, power_of_two(structure.size)
    if size > MOST_PATHS or not is_small(structure):
        return NotImplemented
    out = sd.new_empty(sd.shape)
    _extended_kalman.by_thread(
        len(sd),
        [values, regressors, weight, start, sd, *variates],
        [*blanks(sd[:, 1:], 2), *blanks(weight, 1), out],
        width * width,
        FACTORS=rows(structure.factors),
        SIZE=size,
        WIDTH=width,
    )
    return out
