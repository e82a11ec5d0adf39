"""The twin of `ops.likelihood.linearize`."""

from numpy.typing import NDArray
from torch import Tensor

from ..likelihood import MEAN_STIFFNESS, Layout, Series
from .arma import (
    MA_SPAN,
    MEAN,
    SIZE,
    VARIANCE,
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
def _linearize(
    first: int,
    stop: int,
    plan: Plan,
    offset: float,
    steps_in: NDArray,
    values_in: NDArray,
    past_in: NDArray,
    weight_in: NDArray,
    curvature_out: NDArray,
    linear_out: NDArray,
) -> None:
    sizes, ar, length, count = plan[0], plan[2], weight_in.shape[1], steps_in.shape[2]
    span, mean, variance = sizes[0, MA_SPAN], sizes[0, MEAN], sizes[0, VARIANCE]
    curvature, linear, pull = (
        scratch((count * count, length)),
        scratch((count, length)),
        scratch((count, length + 1)),
    )
    for group in range(first, stop, WIDTH):
        work, paths = (
            load_work(plan, values_in, past_in, weight_in, group),
            paths_of(load(steps_in, group)),
        )
        nodes, precision, slow = work.nodes, work.precision, zeros(count, span + length)
        slopes = scratch(nodes.shape)
        evaluate_all(plan, work, paths, offset)
        gradient(plan, work, paths, offset, slopes, pull)
        for k in range(count):
            for t in range(length):
                if k < sizes[0, SIZE]:
                    slow[k, span + t] = slopes[k + 1, t]
                elif k == mean:
                    slow[k, span + t] = where(precision[t] > 0.0, -1.0, 0.0)
                    for j in range(len(ar)):
                        slow[k, span + t] -= nodes[ar[j, 0], t]
            solve(plan[3], nodes, slow[k])
        for k in range(count):
            for t in range(length):
                total = pull[k, t + 1]
                for j in range(count):
                    entry = precision[t] * slow[k, span + t] * slow[j, span + t]
                    if j == k == mean:
                        entry += MEAN_STIFFNESS * precision[t]
                    elif j == k == variance:
                        entry += where(precision[t] > 0.0, 0.5, 0.0)
                    curvature[k * count + j, t] = entry
                    total += entry * paths[j, t + 1]
                linear[k, t] = total
        store(curvature_out, group, curvature)
        store(linear_out, group, linear)


def linearize(layout: Layout, steps: Tensor, series: Series) -> tuple[Tensor, Tensor]:
    (lanes, length), count = series.weight.shape, steps.shape[2]
    curvature, linear = empty(lanes, length, count * count), empty(lanes, length, count)
    _linearize(
        lanes, length, plan_of(layout), float(layout.offset), steps, *series, curvature, linear
    )
    return curvature.view(lanes, length, count, count), linear
