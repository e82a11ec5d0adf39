"""The twin of `ops.linear`, which solves the same system by conjugate gradients.

An iteration is one pass of the ARMA recursion and one of its adjoint, so the cost does not grow
with the square of the longest lag or of the number of gaps. When the only unknowns are the
pre-sample ones, the passes stop at the time by which their effect has vanished.
"""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..likelihood import Layout
from ..linear import Regression, Solution
from ..noise import Source
from .arma import (
    AR_SPAN,
    DIFFERENCE_SPAN,
    MA_SPAN,
    MEAN,
    NODES,
    VARIANCE,
    Plan,
    Work,
    convolve,
    convolve_transposed,
    paths_of,
    plan_of,
    run_tape,
    set_column,
    solve,
    solve_transposed,
)
from .lanes import Vectors, load, log, normals, seed_of, store, zeros
from .launch import Kernel, empty, helper
from .vector import WIDTH, any_lane, get_lane, scratch, set_lane, spread, sqrt, where

# Iterations stop when the residual is this small, squared and in units of conditional sds.
_TOLERANCE = 1e-9
_MOST_ITERATIONS = 5000
_VANISHED = 1e-13
# Keeps a decaying response clear of the subnormal numbers, on which some CPUs crawl.
_FLOOR = 1e-140


@helper
def _holes(plan: Plan, gaps: Vectors, x: Vectors, values: Vectors, power: int) -> None:
    """Add gaps' differenced effects to ``values`` (power 0), or gather them with that power."""
    differences = plan[4]
    for j in range(len(gaps)):
        for i in range(WIDTH):
            position = np.float64(get_lane(gaps, j, i)).view(np.int64)
            for term in range(len(differences) if position >= 0 else 0):
                t, sign = (
                    position + differences[term, 0] - plan[0][0, DIFFERENCE_SPAN],
                    differences[term, 1],
                )
                if 0 <= t < len(values):
                    gap, value = get_lane(x, j, i), get_lane(values, t, i)
                    if power == 0:
                        set_lane(values, t, i, value + sign * gap)
                    else:
                        set_lane(x, j, i, gap + (sign if power == 1 else sign * sign) * value)


@helper
def _respond(
    plan: Plan,
    nodes: Vectors,
    design: Vectors,
    gaps: Vectors,
    x: Vectors,
    base: Vectors,
    values: Vectors,
    errors: Vectors,
) -> None:
    """Fill the values and errors that the unknowns ``x`` give on top of ``base``."""
    p, q = plan[0][0, AR_SPAN], plan[0][0, MA_SPAN]
    now = values[p:]
    for i in range(p):
        values[i] = x[i]
    for i in range(q):
        errors[i] = x[p + i]
    for t in range(len(now)):
        now[t] = base[t]
    for k in range(len(design)):
        effect = x[p + q + k]
        for t in range(len(now)):
            now[t] -= design[k, t] * effect
    _holes(plan, gaps, x[p + q + len(design) :], now, 0)
    convolve(plan[2], nodes, values, errors[q:])
    solve(plan[3], nodes, errors)


@helper
def _pull_back(
    plan: Plan,
    nodes: Vectors,
    design: Vectors,
    gaps: Vectors,
    errors: Vectors,
    values: Vectors,
    x: Vectors,
) -> None:
    """The adjoint of `_respond`: from ``errors`` after their pre-sample to ``x``."""
    p, q = plan[0][0, AR_SPAN], plan[0][0, MA_SPAN]
    now = values[p:]
    solve_transposed(plan[3], nodes, errors)
    convolve_transposed(plan[2], nodes, errors[q:], values)
    for i in range(len(x)):
        x[i] = values[i] if i < p else errors[i - p] if i < p + q else spread(0.0)
    for k in range(len(design)):
        total = spread(0.0)
        for t in range(len(now)):
            total -= design[k, t] * now[t]
        x[p + q + k] = total
    _holes(plan, gaps, x[p + q + len(design) :], now, 1)


@helper
def _diagonal(
    plan: Plan, work: Work, design: Vectors, gaps: Vectors, quiet: Vectors, out: Vectors
) -> None:
    """Add to ``out`` a rough diagonal of the data's precision, to precondition with."""
    p, q, precision, nodes = plan[0][0, AR_SPAN], plan[0][0, MA_SPAN], work.precision, work.nodes
    for side in range(2):
        terms = plan[2 + side]
        for j in range(len(terms)):
            for t in range(min(terms[j, 1], len(precision))):
                node = nodes[terms[j, 0], t]
                out[p + side * q + t - terms[j, 1]] += precision[t] * node * node
    errors = work.errors[q:]
    for k in range(p + q, p + q + len(design)):
        unit = zeros(1, len(out))[0]
        unit[k] = spread(1.0)
        _respond(plan, nodes, design, gaps, unit, quiet, work.values, work.errors)
        for t in range(len(precision)):
            out[k] += precision[t] * errors[t] * errors[t]
    _holes(plan, gaps, out[p + q + len(design) :], precision, 2)


@Kernel
def _draw_linear(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    presample: bool,
    steps_in: NDArray,
    weight_in: NDArray,
    base_in: NDArray,
    design_in: NDArray,
    gaps_in: NDArray,
    prior_in: NDArray,
    guess_in: NDArray,
    unknowns_out: NDArray,
    values_out: NDArray,
    errors_out: NDArray,
    squares_out: NDArray,
    likelihood_out: NDArray,
) -> None:
    sizes, length, count = plan[0], base_in.shape[1], guess_in.shape[1]
    p, q, mean = sizes[0, AR_SPAN], sizes[0, MA_SPAN], sizes[0, MEAN]
    all_values, all_errors, squares = (
        zeros(1, p + length),
        scratch((1, q + length)),
        scratch((1, 1)),
    )
    values, errors, nodes = all_values[0], all_errors[0], zeros(sizes[0, NODES], length)
    residual, direction, product = scratch((count,)), scratch((count,)), scratch((count,))
    quiet, now = scratch((length,)), errors[q:]
    for t in range(length):
        quiet[t] = spread(_FLOOR)
    for group in range(first, stop, WIDTH):
        seed, paths = seed_of(keys, group, stream), paths_of(load(steps_in, group))
        weight, base, design = (
            load(weight_in, group)[0],
            load(base_in, group)[0],
            load(design_in, group),
        )
        gaps, prior, unknowns = (
            load(gaps_in, group)[0],
            load(prior_in, group)[0],
            load(guess_in, group),
        )
        precision = scratch((length,)) if sizes[0, VARIANCE] >= 0 else weight
        work, x, diagonal = (
            Work(values, weight, values, errors, precision, nodes),
            unknowns[0],
            load(prior_in, group)[0],
        )
        for k in range(len(paths)):
            if k != mean:
                set_column(plan, work, k, paths[k])
        run_tape(plan[1], nodes)
        for t in range(length if mean >= 0 else 0):
            base[t] -= where(weight[t] > 0.0, paths[mean, t + 1], 0.0)
        _diagonal(plan, work, design, gaps, quiet, diagonal)

        for i in range(0 if presample else p + q):
            diagonal[i] = spread(np.inf)
        shocks, horizon = normals(seed, 1, count), length
        if count == p + q:
            _respond(plan, nodes, design, gaps, shocks, quiet, values, errors)
            while horizon > 0 and not any_lane(abs(now[horizon - 1]) > _VANISHED):
                horizon -= 1
        short_values, short_errors = values[: p + horizon], errors[: q + horizon]
        noise = normals(seed, 0, horizon)
        _respond(plan, nodes, design, gaps, x, base, short_values, short_errors)
        for t in range(horizon):
            now[t] = sqrt(precision[t]) * noise[t] - precision[t] * now[t]
        _pull_back(plan, nodes, design, gaps, short_errors, short_values, residual)
        norm = spread(0.0)
        for i in range(count):
            residual[i] += sqrt(prior[i]) * shocks[i] - prior[i] * x[i]
            direction[i] = residual[i] / diagonal[i]
            norm += residual[i] * direction[i]

        for _ in range(_MOST_ITERATIONS):
            live = norm > _TOLERANCE
            if not any_lane(live):
                break
            _respond(plan, nodes, design, gaps, direction, quiet, short_values, short_errors)
            for t in range(horizon):
                now[t] *= precision[t]
            _pull_back(plan, nodes, design, gaps, short_errors, short_values, product)
            bend, new_norm = spread(0.0), spread(0.0)
            for i in range(count):
                product[i] += prior[i] * direction[i]
                bend += product[i] * direction[i]
            stride = where(live, norm / bend, 0.0)
            for i in range(count):
                x[i] += stride * direction[i]
                residual[i] -= stride * product[i]
                new_norm += residual[i] * residual[i] / diagonal[i]
            for i in range(count):
                direction[i] = (
                    residual[i] / diagonal[i] + where(live, new_norm / norm, 0.0) * direction[i]
                )
            norm = where(live, new_norm, 0.0)

        _respond(plan, nodes, design, gaps, x, base, values, errors)
        total, logs, factor = spread(0.0), spread(0.0), spread(1.0)
        for t in range(length):
            factor *= where(weight[t] > 0.0, precision[t] * (1 / math.tau), 1.0)
            if t & 7 == 7 or t == length - 1:
                logs, factor = logs + log(factor), spread(1.0)
            now[t] = where(weight[t] <= 0.0, 0.0, now[t])
            total += precision[t] * now[t] * now[t]
            if mean >= 0:
                values[p + t] += where(weight[t] > 0.0, paths[mean, t + 1], 0.0)
        squares[0, 0] = total
        store(unknowns_out, group, unknowns)
        store(values_out, group, all_values)
        store(errors_out, group, all_errors)
        store(squares_out, group, squares)
        squares[0, 0] = 0.5 * (logs - total)
        store(likelihood_out, group, squares)


def draw_linear(
    source: Source,
    layout: Layout,
    steps: Tensor,
    weight: Tensor,
    regression: Regression,
    guess: Tensor,
    presample: bool = True,
) -> Solution:
    (lanes, length), structure = weight.shape, layout.structure
    values, errors = (
        empty(lanes, structure.ar_span + length),
        empty(lanes, structure.ma_span + length),
    )
    out = Solution(empty(*guess.shape), values, errors, empty(lanes), empty(lanes))
    arrays = steps, weight, *regression, guess
    _draw_linear(
        lanes, length, source.keys, source.stream, plan_of(layout), presample, *arrays, *out
    )
    return out
