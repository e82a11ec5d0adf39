"""The ARMA recursion and its derivatives, for kernels to call.

One compilation serves every model, because the orders arrive as data: a *tape* of instructions
``node[target] = node[add] + node[left] * node[right]`` that runs the Levinson recursion and
multiplies the factors out. Node 0 is zero and nodes 1 to r are the partial autocorrelations,
negated for AR, so that every polynomial reads ``1 + Σ node L^lag``. Running the tape backward
gives the Jacobian.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..likelihood import LOG_VARIANCE_LIMIT, Layout, log_step_limits
from .lanes import Vector, Vectors, asinh, exp, load, log, zeros
from .launch import helper, inline
from .vector import at_least, at_most, scratch, spread, sqrt, where

_THETA_LIMIT = (8 * np.finfo(np.float64).eps) ** -0.5
_LOWEST, _HIGHEST = log_step_limits(torch.float64)
# Columns of a plan's first table.
SIZE, AR_SIZE, NODES, AR_SPAN, MA_SPAN, DIFFERENCE_SPAN, MEAN, VARIANCE = range(8)
# Integer tables: sizes, the tape, (node, lag) of the AR and of the MA terms, differencing.
Plan = tuple[NDArray, ...]


@cache
def plan_of(layout: Layout) -> Plan:
    structure = layout.structure
    tape: list[tuple[int, ...]] = []

    def emit(add: int, left: int, right: int) -> int:
        tape.append((structure.size + 1 + len(tape), add, left, right))
        return tape[-1][0]

    terms: dict[str, list[tuple[int, int]]] = {"ar": [], "ma": []}
    for factor in structure.factors:
        own: list[int] = []
        for last in range(factor.start + 1, factor.start + factor.order + 1):
            own = [*(emit(a, last, b) for a, b in zip(own, own[::-1], strict=True)), last]
        earlier = list(terms[factor.kind])
        for k, node in enumerate(own, 1):
            terms[factor.kind].append((node, k * factor.period))
            terms[factor.kind] += [
                (emit(0, node, n), lag + k * factor.period) for n, lag in earlier
            ]
    sizes = (
        structure.size,
        sum(f.order for f in structure.factors if f.kind == "ar"),
        structure.size + 1 + len(tape),
        structure.ar_span,
        structure.ma_span,
        structure.difference_span,
        layout.mean_column,
        layout.variance_column,
    )
    # The shortest lag comes last, so that a recursion waits on one multiplication only.
    ar, ma = (sorted(terms[kind], key=lambda term: -term[1]) for kind in ("ar", "ma"))
    tables = ([sizes], 8), (tape, 4), (ar, 2), (ma, 2), (structure.difference_terms, 2)
    return tuple(np.array(rows, dtype=np.int64).reshape(-1, width) for rows, width in tables)


class Work(NamedTuple):
    """One group's series and the buffers that `evaluate` fills. Pre-samples lead their arrays."""

    values: Vectors
    weight: Vectors
    centred: Vectors
    errors: Vectors
    precision: Vectors
    nodes: Vectors


@helper
def load_work(
    plan: Plan, values: NDArray, past_errors: NDArray, weight: NDArray, first: int
) -> Work:
    length, past = weight.shape[1], load(past_errors, first)
    errors = scratch((past.shape[1] + length,))
    for t in range(past.shape[1]):
        errors[t] = past[0, t]
    own, weights = load(values, first)[0], load(weight, first)[0]
    centred = load(values, first)[0] if plan[0][0, MEAN] >= 0 else own
    precision = scratch((length,)) if plan[0][0, VARIANCE] >= 0 else weights
    return Work(own, weights, centred, errors, precision, zeros(plan[0][0, NODES], length))


@helper
def accumulate(steps: Vectors, path: Vectors) -> None:
    total = spread(0.0)
    for t in range(len(steps)):
        total += steps[t]
        path[t] = total


@helper
def paths_of(steps: Vectors) -> Vectors:
    paths = scratch(steps.shape)
    for k in range(len(steps)):
        accumulate(steps[k], paths[k])
    return paths


@inline
def step_variance(log_step_variance: Vector) -> Vector:
    return exp(at_most(at_least(log_step_variance, _LOWEST), _HIGHEST))


@helper
def initial_excess(value: Vector, initial: Vectors) -> tuple[Vector, Vector]:
    """The twin of `ops.hamiltonian.initial_excess`, for one path."""
    a, b = initial[2], initial[3]
    z, square = (value - initial[0]) / initial[1], 1.0 + value * value
    excess = (a - b) * asinh(value) - 0.5 * (a + b + 1.0) * log(square) + 0.5 * z * z
    slope = (a - b) / sqrt(square) - (a + b + 1.0) * value / square + z / initial[1]
    return where(a > 0.0, excess, 0.0), where(a > 0.0, slope, 0.0)


@helper
def set_column(plan: Plan, work: Work, k: int, path: Vectors) -> None:
    """Bring path ``k``, of length ``1 + time``, into the buffers. Follow with `evaluate`."""
    sizes, weight = plan[0], work.weight
    if k == sizes[0, MEAN]:
        values, centred = work.values[sizes[0, AR_SPAN] :], work.centred[sizes[0, AR_SPAN] :]
        for t in range(len(weight)):
            centred[t] = where(weight[t] > 0.0, values[t] - path[t + 1], 0.0)
    elif k == sizes[0, VARIANCE]:
        precision = work.precision
        for t in range(len(weight)):
            level = at_most(at_least(path[t + 1], -LOG_VARIANCE_LIMIT), LOG_VARIANCE_LIMIT)
            precision[t] = weight[t] * exp(-level)
    else:
        sign, partial = -1.0 if k < sizes[0, AR_SIZE] else 1.0, work.nodes[k + 1]
        for t in range(len(weight)):
            theta = at_most(at_least(path[t + 1], -_THETA_LIMIT), _THETA_LIMIT)
            partial[t] = where(weight[t] > 0.0, sign * theta, 0.0) / sqrt(1.0 + theta * theta)


@helper
def run_tape(tape: NDArray, nodes: Vectors) -> None:
    for i in range(len(tape)):
        target, add, left, right = (
            nodes[tape[i, 0]],
            nodes[tape[i, 1]],
            nodes[tape[i, 2]],
            nodes[tape[i, 3]],
        )
        for t in range(len(target)):
            target[t] = add[t] + left[t] * right[t]


@helper
def convolve(terms: NDArray, nodes: Vectors, values: Vectors, out: Vectors) -> None:
    """``out`` = the polynomial applied to ``values``, which are longer by their pre-sample."""
    span = terms[0, 1] if len(terms) else 0
    now = values[span:]
    for t in range(len(out)):
        out[t] = now[t]
    for j in range(len(terms)):
        node, before = nodes[terms[j, 0]], values[span - terms[j, 1] :]
        for t in range(len(out)):
            out[t] += node[t] * before[t]


@helper
def convolve_transposed(terms: NDArray, nodes: Vectors, values: Vectors, out: Vectors) -> None:
    """The adjoint of `convolve`."""
    span = terms[0, 1] if len(terms) else 0
    for t in range(span):
        out[t] = spread(0.0)
    now = out[span:]
    for t in range(len(values)):
        now[t] = values[t]
    for j in range(len(terms)):
        node, before = nodes[terms[j, 0]], out[span - terms[j, 1] :]
        for t in range(len(values)):
            before[t] += node[t] * values[t]


@helper
def solve(terms: NDArray, nodes: Vectors, x: Vectors) -> None:
    """Divide ``x``, led by its pre-sample, by the polynomial, in place.

    A lag-1 term is carried in a register. Unsigned indices spare the check for negative ones.
    """
    if len(terms) == 0:
        return
    span, count = terms[0, 1], len(terms)
    nearest = terms[count - 1, 1] == 1
    last, before = nodes[terms[count - 1, 0] if nearest else 0], x[span - 1]
    for t in range(len(x) - span):
        total = x[span + t]
        for j in range(count - nearest):
            total -= nodes[np.uint64(terms[j, 0]), t] * x[np.uint64(span + t - terms[j, 1])]
        before = total - last[t] * before
        x[np.uint64(span + t)] = before


@helper
def solve_transposed(terms: NDArray, nodes: Vectors, x: Vectors) -> None:
    """The adjoint of `solve`, in place; the pre-sample's entries collect their derivatives."""
    if len(terms) == 0:
        return
    span, count = terms[0, 1], len(terms)
    nearest = terms[count - 1, 1] == 1
    last, after, slope = nodes[terms[count - 1, 0] if nearest else 0], spread(0.0), spread(0.0)
    for t in range(span):
        x[t] = spread(0.0)
    for back in range(len(x) - span):
        row, now = np.uint64(len(x) - span - 1 - back), len(x) - 1 - back
        after = x[np.uint64(now)] - slope * after
        x[np.uint64(now)], slope = after, last[row]
        for j in range(count - nearest):
            x[np.uint64(now - terms[j, 1])] -= nodes[np.uint64(terms[j, 0]), row] * after
    x[span - 1] -= slope * after


@helper
def evaluate(plan: Plan, work: Work, paths: Vectors, offset: float) -> Vector:
    """The log-likelihood of the columns that have been set. Fills the errors."""
    sizes, weight, precision = plan[0], work.weight, work.precision
    errors = work.errors[sizes[0, MA_SPAN] :]
    run_tape(plan[1], work.nodes)
    convolve(plan[2], work.nodes, work.centred, errors)
    solve(plan[3], work.nodes, work.errors)
    total = spread(0.0)
    for t in range(len(weight)):
        total += precision[t] * errors[t] * errors[t]
    if sizes[0, VARIANCE] >= 0:
        path = paths[sizes[0, VARIANCE]]
        for t in range(len(weight)):
            level = at_most(at_least(path[t + 1], -LOG_VARIANCE_LIMIT), LOG_VARIANCE_LIMIT)
            total += where(weight[t] > 0.0, level + offset * precision[t] / weight[t], 0.0)
    return -0.5 * total


@helper
def evaluate_all(plan: Plan, work: Work, paths: Vectors, offset: float) -> Vector:
    for k in range(len(paths)):
        set_column(plan, work, k, paths[k])
    return evaluate(plan, work, paths, offset)


@helper
def jacobian(plan: Plan, work: Work, paths: Vectors, out: Vectors) -> None:
    """After `evaluate`, ``out[1 + k]`` is each error's derivative in θₖ with its lags held fixed.

    ``out`` has the shape of the nodes.
    """
    sizes, tape, nodes = plan[0], plan[1], work.nodes
    length = nodes.shape[1]
    for i in range(len(out)):
        for t in range(length):
            out[i, t] = spread(0.0)
    for side in range(2):
        terms, series = plan[2 + side], work.errors if side else work.centred
        for j in range(len(terms)):
            row, before = out[terms[j, 0]], series[terms[0, 1] - terms[j, 1] :]
            for t in range(length):
                row[t] += (1.0 - 2.0 * side) * before[t]
    for i in range(len(tape) - 1, -1, -1):
        target, add, left, right = (
            out[tape[i, 0]],
            out[tape[i, 1]],
            out[tape[i, 2]],
            out[tape[i, 3]],
        )
        left_value, right_value = nodes[tape[i, 2]], nodes[tape[i, 3]]
        for t in range(length):
            add[t] += target[t]
            left[t] += target[t] * right_value[t]
            right[t] += target[t] * left_value[t]
    weight = work.weight
    for k in range(sizes[0, SIZE]):
        sign, row, path = -1.0 if k < sizes[0, AR_SIZE] else 1.0, out[k + 1], paths[k]
        for t in range(length):
            square = 1.0 + path[t + 1] * path[t + 1]
            live = (weight[t] > 0.0) & (abs(path[t + 1]) <= _THETA_LIMIT)
            row[t] = where(live, sign * row[t] / (square * sqrt(square)), 0.0)


@helper
def gradient(plan: Plan, work: Work, paths: Vectors, slopes: Vectors, out: Vectors) -> None:
    """After `evaluate`, fill ``out [path, 1 + time]`` from row 1, for the coefficients and mean.

    ``slopes`` is room for `jacobian`.
    """
    sizes, precision = plan[0], work.precision
    length, span = len(precision), sizes[0, MA_SPAN]
    whole = scratch((span + length,))
    errors, pull = work.errors[span:], whole[span:]
    for t in range(length):
        pull[t] = -precision[t] * errors[t]
    solve_transposed(plan[3], work.nodes, whole)
    jacobian(plan, work, paths, slopes)
    for k in range(sizes[0, SIZE]):
        for t in range(length):
            out[k, t + 1] = pull[t] * slopes[k + 1, t]
    if sizes[0, MEAN] >= 0:
        row, back = out[sizes[0, MEAN]], scratch((len(work.values),))
        convolve_transposed(plan[2], work.nodes, pull, back)
        for t in range(length):
            row[t + 1] = -back[sizes[0, AR_SPAN] + t]
