"""Twins of `ops.hamiltonian` and of the smoother in `ops.random_walk`.

The steps' variances are diagonal, so the filter integrates one coordinate's step out at a time,
by a rank-one update. It needs no matrix factorisation.
"""

import math

from numpy.typing import NDArray
from torch import Tensor

from ..hamiltonian import LOOSEST, RANGE
from ..likelihood import Layout, Series
from ..noise import Source
from .arma import (
    VARIANCE,
    Plan,
    evaluate,
    gradient,
    initial_excess,
    load_work,
    paths_of,
    plan_of,
    set_column,
    step_variance,
)
from .lanes import Vector, Vectors, exp, load, normals, seed_of, store, uniform, zeros
from .launch import Kernel, empty, helper
from .vector import WIDTH, at_most, scratch, spread, sqrt, where


@helper
def _factor(curvature: Vectors, sd: Vectors, gains: Vectors) -> None:
    """Fill ``gains [time, k]``: the information's column k, then the shrinkage of step k."""
    count, rows = sd.shape
    information = zeros(count, count)
    for t in range(rows - 1, -1, -1):
        if t > 0:
            for i in range(count):
                for j in range(count):
                    information[i, j] += curvature[i * count + j, t - 1]
        for k in range(count - 1, -1, -1):
            variance = sd[k, t] * sd[k, t]
            shrink = 1.0 / (1.0 + variance * information[k, k])
            gains[t, k, count] = shrink
            for i in range(count):
                gains[t, k, i] = information[k, i]
            for i in range(count):
                for j in range(count):
                    information[i, j] -= (gains[t, k, i] * gains[t, k, j] * variance) * shrink
            for i in range(count):
                information[i, k] = information[k, i] = gains[t, k, i] * shrink


@helper
def _smooth(gains: Vectors, sd: Vectors, x: Vectors, drawing: bool) -> None:
    """Turn linear terms into the mean of the whitened steps, or noise into a centred draw."""
    count, rows = sd.shape
    state = zeros(2, count)
    for t in range(-1 if drawing else rows - 1, -1, -1):
        for i in range(count):
            state[0, i] += x[i, t]
        for k in range(count - 1, -1, -1):
            pull = state[0, k] * (sd[k, t] * gains[t, k, count])
            x[k, t] = pull
            for i in range(count):
                state[0, i] -= (gains[t, k, i] * sd[k, t]) * pull
    for t in range(rows):
        for k in range(count):
            step = x[k, t] * sqrt(gains[t, k, count]) if drawing else x[k, t]
            scale = sd[k, t] * gains[t, k, count]
            for i in range(count):
                step -= (scale * gains[t, k, i]) * state[1, i]
            x[k, t] = step
            state[1, k] += sd[k, t] * step


@helper
def _walk(sd: Vectors, whitened: Vectors, paths: Vectors) -> Vector:
    """Fill the centred ``paths``; return the sum of squares of the whitened steps."""
    squares = spread(0.0)
    for k in range(len(sd)):
        total = spread(0.0)
        for t in range(sd.shape[1]):
            total += sd[k, t] * whitened[k, t]
            squares += whitened[k, t] * whitened[k, t]
            paths[k, t] = total
    return squares


@helper
def _kinetic(curvature: Vectors, sd: Vectors, velocity: Vectors, paths: Vectors) -> Vector:
    total, count = _walk(sd, velocity, paths), len(sd)
    for i in range(count):
        for j in range(count):
            for t in range(curvature.shape[1]):
                total += paths[i, t + 1] * curvature[i * count + j, t] * paths[j, t + 1]
    return 0.5 * total


@Kernel
def _hamiltonian(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    leaps: int,
    steps_in: NDArray,
    values_in: NDArray,
    past_in: NDArray,
    weight_in: NDArray,
    h_in: NDArray,
    initial_in: NDArray,
    curvature_in: NDArray,
    stiffness_in: NDArray,
    steps_out: NDArray,
    chance_out: NDArray,
) -> None:
    rows, variance = steps_in.shape[1], plan[0][0, VARIANCE]
    count, chance = steps_in.shape[2] - (variance >= 0), scratch((1, 1))
    kick, drift = math.tan(math.pi / 4 / leaps), math.sin(math.pi / 2 / leaps)
    shape = (count, rows)
    sd, position, velocity, force = scratch(shape), scratch(shape), scratch(shape), scratch(shape)
    centred, gains = scratch(shape), scratch((rows, count, count + 1))
    for group in range(first, stop, WIDTH):
        seed, work = (
            seed_of(keys, group, stream),
            load_work(plan, values_in, past_in, weight_in, group),
        )
        steps, h, initial = load(steps_in, group), load(h_in, group), load(initial_in, group)
        curvature, slopes = load(curvature_in, group), scratch(work.nodes.shape)
        paths, noise, u = (
            paths_of(steps),
            normals(seed, 0, count * rows),
            uniform(seed, 1, 0),
        )
        if variance >= 0:
            set_column(plan, work, variance, paths[variance])
        scale = exp(load(stiffness_in, group)[0, 0] + LOOSEST + RANGE * u * u * u)
        precision = work.precision
        for k in range(count * count):
            for t in range(rows - 1):
                curvature[k, t] *= scale * precision[t]
        for k in range(count):
            sd[k, 0] = initial[k, 1]
            for t in range(1, rows):
                sd[k, t] = sqrt(step_variance(h[k, t - 1]))
            for t in range(rows):
                position[k, t], velocity[k, t] = steps[k, t] / sd[k, t], noise[k * rows + t]
            position[k, 0] = (steps[k, 0] - initial[k, 0]) / sd[k, 0]
        _factor(curvature, sd, gains)
        _smooth(gains, sd, velocity, True)

        change = _kinetic(curvature, sd, velocity, centred)
        for leap in range(leaps + 1):
            potential = 0.5 * _walk(sd, position, centred)
            for k in range(count):
                for t in range(rows):
                    paths[k, t] = centred[k, t] + initial[k, 0]
                set_column(plan, work, k, paths[k])
            potential -= evaluate(plan, work, paths, 0.0)
            gradient(plan, work, paths, slopes, force)
            for k in range(count):
                excess, force[k, 0] = initial_excess(paths[k, 0], initial[k])
                potential -= excess
                for j in range(count):
                    for t in range(rows - 1):
                        force[k, t + 1] += curvature[k * count + j, t] * centred[j, t + 1]
            _smooth(gains, sd, force, False)
            push = kick if leap == 0 or leap == leaps else 2.0 * kick
            stride = drift if leap < leaps else 0.0
            for k in range(count):
                for t in range(rows):
                    velocity[k, t] += push * (force[k, t] - position[k, t])
                    position[k, t] += stride * velocity[k, t]
            if leap == 0:
                change += potential
            if leap == leaps:
                change -= potential + _kinetic(curvature, sd, velocity, centred)

        chance[0, 0] = where(change > -700.0, exp(at_most(change, 0.0)), 0.0)
        accept = uniform(seed, 1, 1) < chance[0, 0]
        for k in range(count):
            steps[k, 0] = where(accept, paths[k, 0], steps[k, 0])
            for t in range(1, rows):
                steps[k, t] = where(accept, sd[k, t] * position[k, t], steps[k, t])
        store(steps_out, group, steps)
        store(chance_out, group, chance)


def hamiltonian(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    initial: Tensor,
    curvature: Tensor,
    stiffness: Tensor,
    leaps: int,
) -> tuple[Tensor, Tensor]:
    out = empty(*steps.shape), empty(steps.shape[0])
    settings = source.keys, source.stream, plan_of(layout), leaps
    arrays = steps, *series, log_step_variance, initial, curvature.flatten(2), stiffness
    _hamiltonian(*series.weight.shape, *settings, *arrays, *out)
    return out
