"""The twin of `ops.jumps`."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..jumps import LOG_REACH, PIVOT_CAP, SLIDE, Move
from ..likelihood import Layout, Series
from ..noise import Source
from .arma import (
    Plan,
    accumulate,
    evaluate,
    evaluate_all,
    initial_excess,
    load_work,
    paths_of,
    plan_of,
    set_column,
    step_variance,
)
from .lanes import (
    Vector,
    Vectors,
    asinh,
    exp,
    load,
    log,
    normals,
    seed_of,
    store,
    uniform,
    z_log_density,
)
from .launch import Kernel, empty, helper
from .sites import add_at, search, take
from .vector import (
    WIDTH,
    at_least,
    at_most,
    floor,
    get_lane,
    lane,
    scratch,
    set_lane,
    spread,
    where,
)


@helper
def _rotate(values: Vectors, low: Vector, size: Vector, by: Vector, spare: Vectors) -> None:
    """Rotate each lane's window to the right by ``by``, between 0 and its ``size``."""
    for i in range(WIDTH):
        start, count, turn = int(lane(low, i)), int(lane(size, i)), int(lane(by, i))
        for j in range(count):
            to = j + turn if j + turn < count else j + turn - count
            set_lane(spare, to, i, get_lane(values, start + j, i))
        for j in range(count):
            set_lane(values, start + j, i, get_lane(spare, j, i))


@helper
def _seam(h: Vectors, mu: Vector, kappa: Vector, index: Vector) -> Vector:
    """Log density of the innovation at ``index``; zero past the end."""
    before = where(index > 0.0, take(h, index - 1.0) - mu, 0.0)
    return where(index < len(h), z_log_density(take(h, index) - mu - kappa * before), 0.0)


@helper
def _step_prior(steps: Vectors, h: Vectors, initial: Vectors, row: Vector) -> Vector:
    """Log density of the step in ``row``; zero past the end."""
    step, z = take(steps, row), (steps[0] - initial[0]) / initial[1]
    later = -0.5 * step * step / step_variance(take(h, row - 1.0))
    return where(row > 0.0, later, initial_excess(steps[0], initial)[0] - 0.5 * z * z)


@Kernel
def _move_jumps(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    offset: float,
    moves: NDArray,
    steps_in: NDArray,
    values_in: NDArray,
    past_in: NDArray,
    weight_in: NDArray,
    h_in: NDArray,
    mu_in: NDArray,
    kappa_in: NDArray,
    initial_in: NDArray,
    steps_out: NDArray,
    h_out: NDArray,
) -> None:
    length, count = h_in.shape[1:]
    weights, cumulative, spare = scratch((count, length)), scratch((length,)), scratch((length,))
    noise, stale = scratch((6,)), np.zeros(count, np.int64)
    for group in range(first, stop, WIDTH):
        seed, work = (
            seed_of(keys, group, stream),
            load_work(plan, values_in, past_in, weight_in, group),
        )
        steps, h, initial = load(steps_in, group), load(h_in, group), load(initial_in, group)
        mu, kappa, jumps = load(mu_in, group), load(kappa_in, group), normals(seed, 1, len(moves))
        paths, observed, mask = paths_of(steps), spread(0.0), work.weight
        likelihood = evaluate_all(plan, work, paths, offset)
        for t in range(length):
            observed += where(mask[t] > 0.0, 1.0, 0.0)
            for k in range(count):
                weights[k, t] = where(
                    mask[t] > 0.0, at_most(step_variance(h[k, t]), PIVOT_CAP), 0.0
                )

        for move in range(len(moves)):
            sliding, columns = moves[move, 0] == SLIDE, moves[move, 2 : 2 + moves[move, 1]]
            for i in range(6):
                noise[i] = uniform(seed, 0, 6 * move + i)
            total = spread(0.0)
            for t in range(length):
                for k in columns:
                    total += weights[k, t]
                cumulative[t] = total
            pivot, ratio = search(cumulative, noise[0]), spread(0.0)
            size = by = change = ratio
            if sliding:
                distance, later = floor(exp(noise[1] * LOG_REACH)), noise[2] < 0.5
                low = pivot - floor(4.0 * noise[3] * noise[3]) - where(later, 0.0, distance)
                high = pivot + 1.0 + floor(8.0 * noise[4] * noise[4]) + where(later, distance, 0.0)
                fits = (low >= 0.0) & (high <= observed)
                low, high = where(fits, low, 0.0), where(fits, high, 0.0)
                size = high - low
                by = where(fits, where(later, distance, size - distance), 0.0)
                for k in columns:
                    for index in (low, high - by, high):
                        ratio -= _seam(h[k], mu[0, k], kappa[0, k], index)
                    for values in (steps[k][1:], h[k], weights[k]):
                        _rotate(values, low, size, by, spare)
                    for index in (low, low + by, high):
                        ratio += _seam(h[k], mu[0, k], kappa[0, k], index)
            else:
                k = columns[0]
                one = where(noise[2] < 0.6, 0.0, pivot + 1.0)
                other = where(noise[3] < 0.6, length + 1.0, search(cumulative, noise[1]) + 1.0)
                low, high = at_most(one, other), at_least(one, other)
                accumulate(steps[k], paths[k])
                old = take(paths[k], low)
                growth = exp(asinh(old) + 1.5 * exp(-3.0 * noise[4]) * jumps[move])
                new = where(high > low, 0.5 * (growth - 1.0 / growth), old)
                change, ratio = new - old, 0.5 * log((1.0 + new * new) / (1.0 + old * old))
                for t in range(length + 1):
                    paths[k, t] = steps[k, t]
                for row, sign in ((low, 1.0), (high, -1.0)):
                    add_at(paths[k], row, sign * change)
                    ratio += _step_prior(paths[k], h[k], initial[k], row)
                    ratio -= _step_prior(steps[k], h[k], initial[k], row)

            for k in columns:
                accumulate(steps[k] if sliding else paths[k], paths[k])
                stale[k] = 2
            for k in range(count):
                if stale[k] == 1:
                    accumulate(steps[k], paths[k])
                if stale[k] > 0:
                    set_column(plan, work, k, paths[k])
                    stale[k] -= 1
            proposed = evaluate(plan, work, paths, offset)
            accept = log(noise[5]) < ratio + proposed - likelihood
            likelihood = where(accept, proposed, likelihood)
            for k in columns:
                if sliding:
                    for values in (steps[k][1:], h[k], weights[k]):
                        _rotate(values, low, where(accept, 0.0, size), size - by, spare)
                else:
                    add_at(steps[k], low, where(accept, change, 0.0))
                    add_at(steps[k], high, where(accept, -change, 0.0))
        store(steps_out, group, steps)
        store(h_out, group, h)


@lru_cache(maxsize=256)
def _table(moves: tuple[Move, ...], count: int) -> NDArray:
    """A row a move: its kind, its number of columns, and those."""
    table = np.zeros((len(moves), count + 2), np.int64)
    for row, (kind, columns) in zip(table, moves, strict=True):
        row[: 2 + len(columns)] = kind, len(columns), *columns
    return table


def move_jumps(
    source: Source,
    layout: Layout,
    steps: Tensor,
    series: Series,
    log_step_variance: Tensor,
    mu: Tensor,
    kappa: Tensor,
    initial: Tensor,
    moves: tuple[Move, ...],
) -> tuple[Tensor, Tensor]:
    lanes, length, count = log_step_variance.shape
    out = empty(*steps.shape), empty(lanes, length, count)
    settings = (
        source.keys,
        source.stream,
        plan_of(layout),
        float(layout.offset),
        _table(moves, count),
    )
    _move_jumps(
        lanes, length, *settings, steps, *series, log_step_variance, mu, kappa, initial, *out
    )
    return out
