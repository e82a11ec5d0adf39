"""The twin of `ops.likelihood.curvature`."""

from numpy.typing import NDArray
from torch import Tensor

from ..likelihood import BLEND, MEAN_STIFFNESS, Layout, Series
from .arma import (
    MA_SPAN,
    MEAN,
    SIZE,
    Plan,
    evaluate_all,
    gradient,
    load_work,
    paths_of,
    plan_of,
    solve,
)
from .lanes import load, store, zeros
from .launch import Kernel, empty
from .vector import WIDTH, scratch, where


@Kernel
def _curvature(
    first: int,
    stop: int,
    plan: Plan,
    steps_in: NDArray,
    values_in: NDArray,
    past_in: NDArray,
    weight_in: NDArray,
    curvature_out: NDArray,
) -> None:
    sizes, ar, length = plan[0], plan[2], weight_in.shape[1]
    span, mean = sizes[0, MA_SPAN], sizes[0, MEAN]
    count = sizes[0, SIZE] + (mean >= 0)
    result, score = scratch((count * count, length)), scratch((count, length + 1))
    for group in range(first, stop, WIDTH):
        work, paths = (
            load_work(plan, values_in, past_in, weight_in, group),
            paths_of(load(steps_in, group)),
        )
        nodes, weight, slow = work.nodes, work.weight, zeros(count, span + length)
        slopes = scratch(nodes.shape)
        evaluate_all(plan, work, paths, 0.0)
        gradient(plan, work, paths, slopes, score)
        precision = work.precision
        for k in range(count):
            for t in range(length):
                slow[k, span + t] = (
                    where(weight[t] > 0.0, -1.0, 0.0) if k == mean else slopes[k + 1, t]
                )
                for j in range(len(ar) if k == mean else 0):
                    slow[k, span + t] -= nodes[ar[j, 0], t]
            solve(plan[3], nodes, slow[k])
        for k in range(count):
            for j in range(count):
                extra = MEAN_STIFFNESS if j == k == mean else 0.0
                for t in range(length):
                    entry = where(
                        weight[t] > 0.0, score[k, t + 1] * score[j, t + 1] / precision[t], 0.0
                    )
                    entry += slow[k, span + t] * slow[j, span + t]
                    result[k * count + j, t] = BLEND * entry + extra
        store(curvature_out, group, result)


def curvature(layout: Layout, steps: Tensor, series: Series) -> Tensor:
    (lanes, length), count = series.weight.shape, layout.error_paths
    out = empty(lanes, length, count * count)
    _curvature(lanes, length, plan_of(layout), steps, *series, out)
    return out.view(lanes, length, count, count)
