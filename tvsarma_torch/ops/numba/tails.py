"""Twins of `ops.tails`."""

import math

from numpy.typing import NDArray
from torch import Tensor

from ..random import Source
from ..tails import DOF_SIZES, DofPrior
from .lanes import Vector, Vectors, exp, load, log, normals, seed_of, store, uniform, zeros
from .launch import NumbaKernel, empty, leaf
from .random import gammas
from .vector import WIDTH, lane, spread, where, with_lane


@leaf
def _standardise(errors: Vectors, mask: Vectors, log_variance: Vectors) -> Vector:
    """Turn the errors into their squares over their variances, and count them."""
    count, precision = spread(0.0), exp(-log_variance[0])
    for t in range(len(errors)):
        if len(log_variance) > 1:
            precision = exp(-log_variance[t])
        errors[t], count = errors[t] * errors[t] * precision, count + mask[t]
    return count


@leaf
def _student_log_density(dof: Vector, squares: Vectors, count: Vector) -> Vector:
    norm = total = spread(0.0)
    for i in range(WIDTH):
        half = 0.5 * lane(dof, i)
        norm = with_lane(norm, i, math.lgamma(half + 0.5) - math.lgamma(half))
    inverse, product = 1.0 / dof, spread(1.0)
    for t in range(len(squares)):
        product *= 1.0 + squares[t] * inverse
        if t & 3 == 3:  # four factors of 1e70 or less cannot overflow
            total, product = total + log(product), spread(1.0)
    return count * (norm - 0.5 * log(math.pi * dof)) - 0.5 * (dof + 1.0) * (total + log(product))


@NumbaKernel
def _error_log_density(
    first: int,
    stop: int,
    student: bool,
    errors_in: NDArray,
    mask_in: NDArray,
    log_variance_in: NDArray,
    dof_in: NDArray,
    scale_in: NDArray,
    out: NDArray,
) -> None:
    for group in range(first, stop, WIDTH):
        squares, mask = load(errors_in, group)[0], load(mask_in, group)[0]
        log_variance, result = load(log_variance_in, group)[0], zeros(1, 1)
        count, total = _standardise(squares, mask, log_variance), spread(0.0)
        for t in range(len(mask)):
            total -= 0.5 * mask[t] * log_variance[min(t, len(log_variance) - 1)]
            if not student:
                total -= 0.5 * (squares[t] + mask[t] * math.log(math.tau))
        if student:
            total += _student_log_density(load(dof_in, group)[0, 0], squares, count)
        result[0, 0] = total - count * log(load(scale_in, group)[0, 0])
        store(out, group, result)


def error_log_density(
    errors: Tensor, mask: Tensor, log_variance: Tensor, dof: Tensor | None, scale: Tensor
) -> Tensor:
    (lanes, length), out = errors.shape, empty(errors.shape[0])
    arrays = errors, mask, log_variance, scale if dof is None else dof, scale, out
    _error_log_density(lanes, length // 8, dof is not None, *arrays)
    return out


@NumbaKernel
def _draw_tails(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    prior: DofPrior,
    width: float,
    errors_in: NDArray,
    mask_in: NDArray,
    log_variance_in: NDArray,
    dof_in: NDArray,
    dof_out: NDArray,
    tails_out: NDArray,
) -> None:
    for group in range(first, stop, WIDTH):
        seed, current = seed_of(keys, group, stream), load(dof_in, group)
        squares, shapes = load(errors_in, group)[0], load(mask_in, group)[0]
        count = _standardise(squares, shapes, load(log_variance_in, group)[0])
        dof, value, strides = current[0, 0], spread(0.0), normals(seed, 0, len(DOF_SIZES))
        for move in range(-1, len(DOF_SIZES)):  # the first pass evaluates the current point
            proposed = dof
            if move >= 0:
                proposed = 2.0 + (dof - 2.0) * exp(DOF_SIZES[move] * width * strides[move])
            proposed_value = _student_log_density(proposed, squares, count)
            proposed_value += prior.shape * log(proposed - 2.0) - prior.rate * proposed
            if move >= 0:
                accept = log(uniform(seed, 1, move)) < proposed_value - value
                dof = where(accept, proposed, dof)
                proposed_value = where(accept, proposed_value, value)
            value = proposed_value
        for t in range(len(shapes)):
            shapes[t] = 0.5 * (dof + shapes[t])
        tails, current[0, 0] = gammas(seed_of(keys, group, stream ^ 1), shapes), dof
        for t in range(len(shapes)):
            tails[0, t] *= 2.0 / (dof + squares[t])
        store(dof_out, group, current)
        store(tails_out, group, tails)


def draw_tails(
    source: Source, errors: Tensor, mask: Tensor, log_variance: Tensor, dof: Tensor, prior: DofPrior
) -> tuple[Tensor, Tensor]:
    out = empty(*dof.shape), empty(*errors.shape)
    settings = source.keys, source.stream, prior, prior.width
    _draw_tails(*errors.shape, *settings, errors, mask, log_variance, dof, *out)
    return out
