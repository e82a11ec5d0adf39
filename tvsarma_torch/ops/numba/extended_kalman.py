"""The twin of `ops.extended_kalman`."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..extended_kalman import THETA_LIMIT
from ..likelihood import Layout
from ..random import Source
from ..structure import Structure
from ..walks import Initial
from .lanes import load, normals, seed_of, store, zeros
from .launch import NumbaKernel, empty
from .plan import Plan, plan_of
from .vector import WIDTH, at_least, at_most, scratch, spread, sqrt
from .walks import load_initial, step_variance


@NumbaKernel
def _ffbsx(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    values_in: NDArray,
    errors_in: NDArray,
    weight_in: NDArray,
    h_in: NDArray,
    initial_in: Initial,
    steps_out: NDArray,
) -> None:
    tape, ar, ma, node_count = plan.tape, plan.ar, plan.ma, plan.nodes
    length, count = h_in.shape[1:]
    p, q, ar_size = plan.ar_span, plan.ma_span, plan.ar_size
    variance, steps = scratch((count, length + 1)), scratch((count, length + 1))
    jacobians, gains = scratch((length, count)), scratch((length, count))
    scores = scratch((length,))
    nodes, pulls = zeros(1, node_count)[0], scratch((node_count,))
    mean, miss, cross = scratch((count,)), scratch((count,)), scratch((count,))
    for group in range(first, stop, WIDTH):
        seed, initial = seed_of(keys, group, stream), load_initial(initial_in, group)
        values, errors = load(values_in, group)[0], load(errors_in, group)[0]
        h, weight = load(h_in, group), load(weight_in, group)[0]
        variates, error_variates = normals(seed, 0, count * (length + 1)), normals(seed, 1, length)
        covariance = zeros(count, count)
        for k in range(count):
            variance[k, 0] = covariance[k, k] = initial.sd[k] * initial.sd[k]
            for t in range(length):
                variance[k, t + 1] = step_variance(h[k, t])
            for t in range(length + 1):
                steps[k, t] = sqrt(variance[k, t]) * variates[k * (length + 1) + t]
            mean[k], miss[k] = initial.mean[k], steps[k, 0]

        for t in range(length):
            root, error = sqrt(weight[t]), values[p + t]
            for k in range(count):
                miss[k] += steps[k, t + 1]
                covariance[k, k] += variance[k, t + 1]
                point = at_most(at_least(mean[k], -THETA_LIMIT), THETA_LIMIT)
                square = 1.0 + point * point
                signed = (-1.0 if k < ar_size else 1.0) / square * sqrt(square)
                nodes[k + 1], pulls[k + 1] = point * signed, spread(0.0)
                jacobians[t, k], cross[k] = signed * signed * signed, mean[k] - point
            for i in range(len(tape)):
                product = nodes[np.uint64(tape[i].left)] * nodes[np.uint64(tape[i].right)]
                nodes[np.uint64(tape[i].target)] = nodes[np.uint64(tape[i].add)] + product
                pulls[np.uint64(tape[i].target)] = spread(0.0)
            # The pulls are derivatives of the prediction, which is the value less the error.
            for j in range(len(ar)):
                node, lagged = np.uint64(ar[j].node), values[np.uint64(p + t - ar[j].lag)]
                error, pulls[node] = error + nodes[node] * lagged, -lagged
            for j in range(len(ma)):
                node, lagged = np.uint64(ma[j].node), errors[np.uint64(q + t - ma[j].lag)]
                error, pulls[node] = error - nodes[node] * lagged, lagged
            for i in range(len(tape) - 1, -1, -1):
                pull = pulls[np.uint64(tape[i].target)]
                pulls[np.uint64(tape[i].add)] += pull
                pulls[np.uint64(tape[i].left)] += pull * nodes[np.uint64(tape[i].right)]
                pulls[np.uint64(tape[i].right)] += pull * nodes[np.uint64(tape[i].left)]
            innovation, simulated, width = root * error, error_variates[t], spread(1.0)
            for k in range(count):
                jacobians[t, k] *= root * pulls[k + 1]
                innovation -= jacobians[t, k] * cross[k]
                simulated += jacobians[t, k] * miss[k]
            for k in range(count):
                total = spread(0.0)
                for j in range(count):
                    total += covariance[k, j] * jacobians[t, j]
                cross[k], width = total, width + total * jacobians[t, k]
            inverse = 1.0 / width
            scores[t] = (innovation - simulated) * inverse
            for k in range(count):
                gains[t, k] = cross[k] * inverse
                mean[k] += (cross[k] * innovation) * inverse
                miss[k] -= gains[t, k] * simulated
                for j in range(count):
                    covariance[k, j] -= (cross[k] * cross[j]) * inverse

        later = zeros(1, count)[0]
        for t in range(length - 1, -1, -1):
            score = scores[t]
            for k in range(count):
                score -= gains[t, k] * later[k]
            for k in range(count):
                later[k] += jacobians[t, k] * score
                steps[k, t + 1] += variance[k, t + 1] * later[k]
        for k in range(count):
            steps[k, 0] += variance[k, 0] * later[k] + initial.mean[k]
            path, before = spread(0.0), spread(0.0)
            for t in range(length + 1):
                path += steps[k, t]
                excess = path - at_most(at_least(path, -THETA_LIMIT), THETA_LIMIT)
                steps[k, t], before = steps[k, t] - (excess - before), excess
        store(steps_out, group, steps)


def ffbsx(
    source: Source,
    structure: Structure,
    values: Tensor,
    errors: Tensor,
    weight: Tensor,
    log_step_variance: Tensor,
    initial: Initial,
) -> Tensor:
    lanes, length, count = log_step_variance.shape
    out = empty(lanes, length + 1, count)
    arrays = values, errors, weight, log_step_variance, initial
    _ffbsx(lanes, length, source.keys, source.stream, plan_of(Layout(structure)), *arrays, out)
    return out
