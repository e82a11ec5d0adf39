"""Twins of `ops.hamiltonian` and of the smoother in `ops.random_walk`.

The steps' variances are diagonal, so the filter integrates one coordinate's step out at a time,
by a rank-one update. It needs no matrix factorisation.
"""

from ..hamiltonian import DRIFT, KICK, LEAPS, LOOSEST, RANGE
from .arma import gradient, run_start_tape, run_tapes, set_column, set_start
from .carry import log_joint
from .group import Group, follow
from .lanes import Vector, Vectors, exp, normals, uniform, zeros
from .launch import helper, leaf
from .vector import at_most, scratch, spread, sqrt, where
from .walks import initial_excess, step_variance

# The change of θ₀ over which the target's slope is measured.
_NUDGE = 2.0**-24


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


@leaf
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


@leaf
def _kinetic(curvature: Vectors, sd: Vectors, velocity: Vectors, paths: Vectors) -> Vector:
    total, count = _walk(sd, velocity, paths), len(sd)
    for i in range(count):
        for j in range(count):
            for t in range(curvature.shape[1]):
                total += paths[i, t + 1] * curvature[i * count + j, t] * paths[j, t + 1]
    return 0.5 * total


@helper
def _value_and_gradient(group: Group, slopes: Vectors, out: Vectors) -> Vector:
    """`log_joint` and its gradient. The slopes in θ₀ are measured."""
    plan, work, walks = group.plan, group.work, group.walks
    for k in range(len(out)):
        set_column(plan, work, k, walks.paths[k])
    run_tapes(plan, work)
    value = log_joint(plan, work, group.carry.image, walks)
    gradient(plan, work, walks.paths, slopes, out)
    for k in range(len(out)):
        out[k, 0] = spread(0.0)
    for k in range(plan.size if plan.stationary and plan.ar_span else 0):
        set_start(plan, work, k, walks.paths[k, 0] + _NUDGE)
        run_start_tape(plan, work)
        out[k, 0] = (log_joint(plan, work, group.carry.image, walks) - value) / _NUDGE
        set_start(plan, work, k, walks.paths[k, 0])
    return value


@helper
def trajectory(seed: Vector, group: Group, stiffness: Vector) -> Vector:
    walks, initial, precision = group.walks, group.initial, group.work.precision
    steps, paths, rows = walks.steps, walks.paths, len(group.observed)
    count = group.plan.size + (group.plan.mean_column >= 0)
    shape = (count, rows)
    sd, position, velocity, force = scratch(shape), scratch(shape), scratch(shape), scratch(shape)
    centred, gains = scratch(shape), scratch((rows, count, count + 1))
    curvature, slopes = scratch(group.curvature.shape), scratch(group.work.nodes.shape)
    noise, spread_level = normals(seed, 0, count * rows), uniform(seed, 1, 0)
    scale = exp(stiffness + LOOSEST + RANGE * spread_level * spread_level * spread_level)
    for k in range(count * count):
        for t in range(rows - 1):
            curvature[k, t] = group.curvature[k, t] * (scale * precision[t])
    for k in range(count):
        sd[k, 0] = initial.sd[k]
        for t in range(1, rows):
            sd[k, t] = sqrt(step_variance(walks.h[k, t - 1]))
        for t in range(rows):
            position[k, t], velocity[k, t] = steps[k, t] / sd[k, t], noise[k * rows + t]
        position[k, 0] = (steps[k, 0] - initial.mean[k]) / sd[k, 0]
    _factor(curvature, sd, gains)
    _smooth(gains, sd, velocity, True)

    change = _kinetic(curvature, sd, velocity, centred)
    for leap in range(LEAPS + 1):
        potential = 0.5 * _walk(sd, position, centred)
        for k in range(count):
            for t in range(rows):
                paths[k, t] = centred[k, t] + initial.mean[k]
        potential -= _value_and_gradient(group, slopes, force)
        for k in range(count):
            excess, slope = initial_excess(paths[k, 0], initial, k)
            potential, force[k, 0] = potential - excess, force[k, 0] + slope
            for j in range(count):
                for t in range(rows - 1):
                    force[k, t + 1] += curvature[k * count + j, t] * centred[j, t + 1]
        _smooth(gains, sd, force, False)
        push = KICK if leap == 0 or leap == LEAPS else 2.0 * KICK
        stride = DRIFT if leap < LEAPS else 0.0
        for k in range(count):
            for t in range(rows):
                velocity[k, t] += push * (force[k, t] - position[k, t])
                position[k, t] += stride * velocity[k, t]
        if leap == 0:
            change += potential
        if leap == LEAPS:
            change -= potential + _kinetic(curvature, sd, velocity, centred)

    chance = where(change > -700.0, exp(at_most(change, 0.0)), 0.0)
    accept = uniform(seed, 1, 1) < chance
    for k in range(count):
        steps[k, 0] = where(accept, paths[k, 0], steps[k, 0])
        for t in range(1, rows):
            steps[k, t] = where(accept, sd[k, t] * position[k, t], steps[k, t])
        follow(group, k, steps[k])
    return chance
