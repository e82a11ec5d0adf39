"""The twin of `ops.jumps`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import jumps
from . import lanes, vector
from .group import Group, evaluate, follow
from .lanes import Vector, Vectors, asinh, copy, copy_where, exp, log, rough_exp, sinh
from .launch import helper, leaf
from .pivots import death_weight, log_death, pivot_weight
from .sites import add_at, search, take
from .vector import WIDTH, any_lane, at_least, at_most, floor, scratch, spread, sqrt, where
from .walks import (
    accumulate,
    initial_excess,
    is_within_limits,
    limited,
    offset_log_density,
    step_variance,
    z_log_sum,
)

# A change of h that is lost in rounding, so that a split need follow it no further.
_FADED = 1e-9


class _Room(NamedTuple):
    """The steps' ``variance``, a trial's arrays for each path, and two arrays in time."""

    variance: Vectors
    new_steps: Vectors
    new_h: Vectors
    new_variance: Vectors
    cumulative: Vectors
    eta: Vectors


@leaf
def _pivots(group: Group, room: _Room, columns: int) -> None:
    """Fill the cumulative weights of the chosen columns' pivots."""
    total = spread(0.0)
    for t in range(len(room.cumulative)):
        for k in range(len(room.variance)):
            if columns >> k & 1:
                total += pivot_weight(room.variance[k, t], group.observed[t + 1])
        room.cumulative[t] = total


@leaf
def _rotate(values: Vectors, low: Vector, size: Vector, by: Vector, out: Vectors) -> None:
    """``out`` = the values, with each lane's window turned to the right by ``by``."""
    copy(values, out)
    for i in range(WIDTH):
        start, count = int(vector.lane(low, i)), int(vector.lane(size, i))
        turn = int(vector.lane(by, i))
        for j in range(count):
            to = j + turn if j + turn < count else j + turn - count
            vector.set_lane(out, start + to, i, vector.get_lane(values, start + j, i))


@leaf
def _seam(h: Vectors, mu: Vector, kappa: Vector, time: Vector) -> Vector:
    """Log density of the innovation at ``time``; zero past the end."""
    before = where(time > 0.0, take(h, time - 1.0) - mu, 0.0)
    return where(time < len(h), lanes.z_log_density(take(h, time) - mu - kappa * before), 0.0)


@leaf
def _log_prior(group: Group, room: _Room, steps: Vectors, k: int, row: Vector) -> Vector:
    """Log density of the step in ``row``; zero past the end."""
    step, z = take(steps, row), (steps[0] - group.initial.mean[k]) / group.initial.sd[k]
    later = where(row < len(steps), -0.5 * step * step / take(room.variance[k], row - 1.0), 0.0)
    return where(row > 0.0, later, initial_excess(steps[0], group.initial, k)[0] - 0.5 * z * z)


@leaf
def _slide(group: Group, room: _Room, columns: int, uniforms: Vectors) -> Vector:
    place, reach, direction = uniforms[0], uniforms[1], uniforms[2]
    before, after, walks, ratio = uniforms[3], uniforms[4], group.walks, spread(0.0)
    _pivots(group, room, columns)
    pivot, later = search(room.cumulative, place), direction < 0.5
    distance = floor(exp(reach * math.log(jumps.SLIDE_REACH)))
    low = pivot - floor(jumps.SLIDE_BEFORE * before * before) - where(later, 0.0, distance)
    high = pivot + 1.0 + floor(jumps.SLIDE_AFTER * after * after) + where(later, distance, 0.0)
    fits = (low >= 0.0) & (high <= group.length)
    low, high = where(fits, low, 0.0), where(fits, high, 0.0)
    by = where(fits, where(later, distance, high - low - distance), 0.0)
    for k in range(len(walks.h)):
        if columns >> k & 1:
            room.new_steps[k, 0] = walks.steps[k, 0]
            _rotate(walks.steps[k][1:], low, high - low, by, room.new_steps[k][1:])
            _rotate(walks.h[k], low, high - low, by, room.new_h[k])
            _rotate(room.variance[k], low, high - low, by, room.new_variance[k])
            for old, new in ((low, low), (high - by, low + by), (high, high)):
                ratio += _seam(room.new_h[k], walks.mu[k], walks.kappa[k], new)
                ratio -= _seam(walks.h[k], walks.mu[k], walks.kappa[k], old)
    return ratio


@leaf
def _lift(group: Group, room: _Room, k: int, uniforms: Vectors, draw: Vector) -> Vector:
    from_start, to_end, size, mirror = uniforms[2], uniforms[3], uniforms[4], uniforms[5]
    steps, lifted, path = group.walks.steps[k], room.new_steps[k], group.walks.paths[k]
    _pivots(group, room, 1 << k)
    one = where(from_start < jumps.LIFT_TO_END, 0.0, search(room.cumulative, uniforms[0]) + 1.0)
    following = search(room.cumulative, uniforms[1]) + 1.0
    other = where(to_end < jumps.LIFT_TO_END, len(steps), following)
    low, high = at_most(one, other), at_least(one, other)
    accumulate(steps, path)
    old = take(path, low)
    centre = asinh(where(mirror < jumps.LIFT_MIRROR, -old, old))
    stride = jumps.LIFT_SIZE * exp(-jumps.LIFT_RANGE * size) * draw
    new = where(high > low, sinh(centre + stride), old)
    ratio = 0.5 * log((1.0 + new * new) / (1.0 + old * old))
    copy(steps, lifted)
    for row, sign in ((low, 1.0), (high, -1.0)):
        add_at(lifted, row, sign * (new - old))
        ratio += _log_prior(group, room, lifted, k, row) - _log_prior(group, room, steps, k, row)
    return ratio


@leaf
def _survey(group: Group, room: _Room, k: int) -> Vector:
    """Fill η, the path and the cumulative `death_weight`; return its total."""
    walks, observed, variance = group.walks, group.observed, room.variance[k]
    h, steps, path = walks.h[k], walks.steps[k], walks.paths[k]
    mu, kappa = walks.mu[k], walks.kappa[k]
    before, total, path[0] = spread(0.0), spread(0.0), steps[0]
    level = steps[0]
    for t in range(len(h)):
        centred = h[t] - mu
        eta, before, level = centred - kappa * before, centred, level + steps[t + 1]
        total += death_weight(variance[t], eta, observed[t + 1])
        room.eta[t], room.cumulative[t], path[t + 1] = eta, total, level
    return total


@leaf
def _echo(group: Group, room: _Room, k: int, site: Vector, change: Vector) -> tuple[Vector, Vector]:
    """Let h and the steps follow a change of η. Returns the steps' drift, and the new total."""
    walks, observed, variance = group.walks, group.observed, room.variance[k]
    steps, h, kappa = walks.steps[k], walks.h[k], walks.kappa[k]
    new_steps, new_h, new_variance = room.new_steps[k], room.new_h[k], room.new_variance[k]
    echo = drift = time = total = spread(0.0)
    for t in range(len(h)):
        push = where(abs(time - site) < 0.5, change, 0.0)
        echo, time, own, step = kappa * echo + push, time + 1.0, variance[t], steps[t + 1]
        felt = where(abs(echo) < _FADED, 0.0, echo)
        if any_lane(abs(felt) > 0.0):
            scale = rough_exp(0.5 * (limited(h[t] + felt) - limited(h[t])))
            drift += observed[t + 1] * step * (scale - 1.0)
            own, step = own * scale * scale, step * scale
        if t & 15 == 0:  # clear of the subnormal numbers, on which CPUs crawl
            echo = felt
        new_h[t], new_variance[t], new_steps[t + 1] = h[t] + felt, own, step
        total += death_weight(own, room.eta[t] + push, observed[t + 1])
    return drift, total


@leaf
def _split_odds(before: Vector, rise: Vector, h: Vector, step: Vector, variance: Vector) -> Vector:
    level = before + rise
    a = (asinh(level) - asinh(before)) / jumps.SPLIT_LEVEL_SD
    b = (h - log(rise * rise)) / jumps.SPLIT_VARIANCE_SD
    prior = -0.5 * (log(variance) + step * step / variance)
    sds = jumps.SPLIT_LEVEL_SD * jumps.SPLIT_VARIANCE_SD * math.sqrt(math.tau)
    return prior + 0.5 * (a * a + b * b + log(1.0 + level * level)) + math.log(sds)


@leaf
def _split(group: Group, room: _Room, k: int, uniforms: Vectors, draws: Vectors) -> Vector:
    """Leaves out the parts of the ratio for θ₀ and the offset."""
    place, born, early = uniforms[0], uniforms[1] < jumps.SPLIT_CHANCE, uniforms[2] < 0.5
    walks, length, total = group.walks, group.length, _survey(group, room, k)
    steps, h, variance = walks.steps[k], walks.h[k], room.variance[k]
    new_steps, new_h, new_variance = room.new_steps[k], room.new_h[k], room.new_variance[k]

    site = floor(at_most(where(early, place * place, place) * length, length - 1.0))
    site = where(born, site, search(room.cumulative, place))
    chance = where(early, sqrt((site + 1.0) / length) - sqrt(site / length), 1.0 / length)
    before, eta = take(walks.paths[k], site), take(room.eta, site)
    rise = sinh(asinh(before) + jumps.SPLIT_LEVEL_SD * draws[0]) - before
    grown = log(rise * rise) + jumps.SPLIT_VARIANCE_SD * draws[1] - take(h, site)
    change = where(born, grown, log(draws[0] * draws[0] / (draws[1] * draws[1])) - eta)
    drift, new_total = _echo(group, room, k, site, change)

    small = sqrt(take(new_variance, site)) * draws[2] - take(new_steps, site + 1.0)
    added = where(born, where(early, -rise, rise) - drift, small)
    add_at(new_steps, site + 1.0, added)
    moved = drift + added
    new_steps[0] = steps[0] - where(early, moved, 0.0)

    rise = where(born, rise, where(early, moved, -moved))
    before = where(born, before, where(early, before - rise, before))
    jump_h = where(born, take(new_h, site), take(h, site))
    jump = where(born, take(new_steps, site + 1.0), take(steps, site + 1.0))
    jump_variance = where(born, take(new_variance, site), take(variance, site))
    death = log_death(jump_variance, where(born, eta + change, eta), where(born, new_total, total))
    odds = _split_odds(before, rise, jump_h, jump, jump_variance) + death
    odds -= log(chance * (jumps.SPLIT_CHANCE / (1 - jumps.SPLIT_CHANCE)))
    return where(death > -np.inf, where(born, odds, -odds), -np.inf)


@leaf
def _warp(group: Group, room: _Room, k: int, uniforms: Vectors, draw: Vector) -> Vector:
    """Leaves out the parts of the ratio for θ₀ and the offset."""
    walks, variance, largest = group.walks, room.variance[k], spread(0.0)
    steps, h, path, kappa = walks.steps[k], walks.h[k], walks.paths[k], walks.kappa[k]
    new_steps, new_h, new_variance = room.new_steps[k], room.new_h[k], room.new_variance[k]
    edge = jumps.WARP_EDGE * exp(jumps.WARP_REACH * uniforms[0] * uniforms[0])
    _survey(group, room, k)
    for t in range(len(path)):
        largest = at_least(largest, abs(path[t]))
    if not any_lane(largest > edge):
        return spread(-np.inf)
    log_factor = jumps.WARP_SIZE * exp(-jumps.WARP_RANGE * uniforms[1]) * draw
    factor, inner = exp(log_factor), at_most(at_least(path[0], -edge), edge)
    was_beyond = abs(path[0]) > edge
    new_steps[0] = inner + factor * (path[0] - inner)
    ratio, before = where(was_beyond, log_factor, 0.0) - z_log_sum(room.eta), spread(0.0)
    for t in range(len(h)):
        new_inner, beyond = at_most(at_least(path[t + 1], -edge), edge), abs(path[t + 1]) > edge
        scale, log_scale = where(beyond, factor, 1.0), where(beyond, log_factor, 0.0)
        crossing = (abs(new_inner - inner) > 0.0) & (beyond | was_beyond)
        if any_lane(crossing):
            share = at_most(at_least((new_inner - inner) / steps[t + 1], 0.0), 1.0)
            scale = where(crossing, share + factor * (1.0 - share), scale)
            change = where(crossing, log(scale) - log_scale, 0.0)
            log_scale, ratio = log_scale + change, ratio - change
        new_steps[t + 1], new_variance[t] = steps[t + 1] * scale, variance[t] * scale * scale
        new_h[t] = h[t] + 2.0 * log_scale
        outside = where(is_within_limits(h[t], new_h[t]), 0.0, -np.inf)
        ratio += where(beyond | crossing, outside, 0.0)
        room.eta[t] += 2.0 * (log_scale - kappa * before)
        inner, was_beyond, before = new_inner, beyond, log_scale
    return where(largest > edge, ratio + z_log_sum(room.eta), -np.inf)


@helper
def move_jumps(seed: Vector, block: int, group: Group, moves: NDArray) -> None:
    walks, (count, length) = group.walks, group.walks.h.shape
    trial = scratch(walks.steps.shape), scratch(walks.h.shape), scratch(walks.h.shape)
    room = _Room(scratch(walks.h.shape), *trial, scratch((length,)), scratch((length,)))
    uniforms = scratch((jumps.UNIFORMS,))
    draws = lanes.normals(seed, block + 1, jumps.NORMALS * len(moves))
    for k in range(count if len(moves) else 0):
        for t in range(length):
            room.variance[k, t] = step_variance(walks.h[k, t])
    stale = 0  # the columns that still hold a trial's path
    for i in range(len(moves)):
        kind, columns, offset, last = moves[i].kind, moves[i].columns, moves[i].offset, 0
        for j in range(jumps.UNIFORMS):
            uniforms[j] = lanes.uniform(seed, block, jumps.UNIFORMS * i + j)
        for k in range(count):
            if columns >> k & 1:
                last = k
            elif stale >> k & 1:
                follow(group, k, walks.steps[k])
        if kind == jumps.SLIDE:
            ratio = _slide(group, room, columns, uniforms)
        elif kind == jumps.LIFT:
            ratio = _lift(group, room, last, uniforms, draws[jumps.NORMALS * i])
        elif kind == jumps.SPLIT:
            ratio = _split(group, room, last, uniforms, draws[jumps.NORMALS * i :])
        else:
            ratio = _warp(group, room, last, uniforms, draws[jumps.NORMALS * i])
        if not any_lane(ratio > -np.inf):
            stale &= columns
            continue
        if kind >= jumps.SPLIT:
            ratio += _log_prior(group, room, room.new_steps[last], last, spread(0.0))
            ratio -= _log_prior(group, room, walks.steps[last], last, spread(0.0))
            ratio += offset_log_density(room.new_variance[last], offset)
            ratio -= offset_log_density(room.variance[last], offset)
        for k in range(count):
            if columns >> k & 1:
                follow(group, k, room.new_steps[k])
        density, stale = evaluate(group), columns
        accept = log(uniforms[jumps.UNIFORMS - 1]) < ratio + density - group.density[0]
        group.density[0] = where(accept, density, group.density[0])
        for k in range(count if any_lane(accept) else 0):
            if columns >> k & 1:
                copy_where(accept, room.new_steps[k], walks.steps[k])
                if kind != jumps.LIFT:
                    copy_where(accept, room.new_h[k], walks.h[k])
                    copy_where(accept, room.new_variance[k], room.variance[k])
    for k in range(count):
        if stale >> k & 1:
            follow(group, k, walks.steps[k])
