"""The twin of `ops.hamiltonian`.

It follows the *momentum* ``Lᵀ V``, where ``M = L Lᵀ``, which is standard normal. A kick is then one
backward pass of the smoother, and a drift one forward pass. The steps' variances are diagonal, so
the filter integrates one coordinate's step out at a time, and needs no matrix factorisation.
"""

from typing import NamedTuple

from ..hamiltonian import DRIFT, KICK, LEAPS, LOOSEST, RANGE
from .arma import gradient, run_start_tape, run_tapes, set_column, set_start
from .carry import log_joint, log_presample
from .clock import summed
from .group import Group
from .lanes import Vector, Vectors, copy, copy_where, exp, normals, rough_exp, uniform
from .launch import helper, leaf, unrolled
from .vector import at_most, scratch, spread, sqrt, where
from .walks import initial_excess, limited

# The change of θ₀ over which the target's slope is measured.
_NUDGE = 2.0**-24


class Orbit(NamedTuple):
    """Room for one group's trajectories, ``[path, 1 + block]`` unless said otherwise.

    Attributes:
        value, force: the target at the walks' steps and its gradient, which outlast a trajectory.
        root, gains: a row of ``L⁻ᵀ``: a whitened step is ``root × momentum`` less the gains
            ``[1 + block, path × path]`` times the paths so far.
        slopes: room for `jacobian`.
        precision: ``[block]``: the sum of its errors' precisions.
    """

    value: Vectors
    force: Vectors
    new_force: Vectors
    position: Vectors
    momentum: Vectors
    sd: Vectors
    root: Vectors
    gains: Vectors
    slopes: Vectors
    precision: Vectors


@helper
def new_orbit(group: Group) -> Orbit:
    count, rows = group.plan.error_paths, len(group.observed)
    a = scratch((6, count, rows))
    rest = scratch((rows, count * count)), scratch(group.work.nodes.shape), scratch((rows - 1,))
    return Orbit(scratch((1,)), a[0], a[1], a[2], a[3], a[4], a[5], *rest)


@unrolled
def _factor(count: int, room: Vectors, orbit: Orbit, group: Group, scale: Vector) -> None:
    """Fill the root and the gains, for this multiple of the curvature."""
    curvature, precision = group.curvature, orbit.precision
    for i in range(count * count):  # the information about the paths, from later times
        room[i] = spread(0.0)
    for back in range(len(orbit.gains)):
        t = max(len(orbit.gains) - 1 - back, 0)
        weight = scale * precision[max(t - 1, 0)] if t else spread(0.0)
        for i in range(count * count):
            room[i] += curvature[i, max(t - 1, 0)] * weight
        for last in range(count):
            k = count - 1 - last
            sd = orbit.sd[k, t]
            shrink = 1.0 / (1.0 + sd * sd * room[k * count + k])
            orbit.root[k, t] = sqrt(shrink)
            for i in range(count):
                room[count * count + i] = room[k * count + i]
            for i in range(count):
                own = room[count * count + i]
                orbit.gains[t, k * count + i] = own * sd * shrink
                for j in range(count):
                    if i == k or j == k:
                        room[i * count + j] *= shrink
                    else:
                        room[i * count + j] -= (own * room[count * count + j] * (sd * sd)) * shrink


@unrolled
def _kick(count: int, room: Vectors, orbit: Orbit, force: Vectors, size: float) -> Vector:
    """Returns the rise of the kinetic energy."""
    rise = spread(0.0)
    for i in range(count):
        room[i] = spread(0.0)
    for back in range(len(orbit.gains)):
        t = max(len(orbit.gains) - 1 - back, 0)
        for i in range(count):
            room[i] += force[i, t]
        for last in range(count):
            k = count - 1 - last
            pull = orbit.sd[k, t] * room[k] - orbit.position[k, t]
            for i in range(count):
                room[i] -= orbit.gains[t, k * count + i] * pull
            change, old = size * orbit.root[k, t] * pull, orbit.momentum[k, t]
            orbit.momentum[k, t] = old + change
            rise += change * (old + 0.5 * change)
    return rise


@unrolled
def _drift(count: int, room: Vectors, orbit: Orbit, mean: Vectors, paths: Vectors) -> Vector:
    """Also fills the ``paths``. Returns the fall of the whitened steps' log density."""
    fall = spread(0.0)
    for i in range(count):  # the velocity of each path, and then the path
        room[i], room[count + i] = spread(0.0), mean[i]
    for t in range(len(orbit.gains)):
        for k in range(count):
            velocity = orbit.root[k, t] * orbit.momentum[k, t]
            for i in range(count):
                velocity -= orbit.gains[t, k * count + i] * room[i]
            change, old, sd = DRIFT * velocity, orbit.position[k, t], orbit.sd[k, t]
            orbit.position[k, t] = old + change
            fall += change * (old + 0.5 * change)
            room[k] += sd * velocity
            room[count + k] += sd * (old + change)
            paths[k, t] = room[count + k]
    return fall


@leaf
def _near_start(group: Group, slopes: Vectors) -> Vector:
    """What `log_joint` takes from θ₀, given its ``slopes`` in the early values and errors."""
    plan, image, p = group.plan, group.carry.image, group.plan.ar_span
    run_start_tape(plan, group.work)
    total = log_presample(plan, group.work, image, group.walks.presample)
    for i in range(len(slopes)):
        total += slopes[i] * image[i if i < p else p + i]
    return total


@helper
def _value_and_gradient(group: Group, slopes: Vectors, out: Vectors) -> Vector:
    """`log_joint` with `initial_excess`, and its gradient. The slopes in θ₀ are measured."""
    plan, work, walks = group.plan, group.work, group.walks
    for k in range(len(out)):
        set_column(plan, work, k, walks.paths[k])
    run_tapes(plan, work)
    value = log_joint(plan, work, group.carry.image, walks)
    early = gradient(plan, work, walks.paths, slopes, out)
    for k in range(len(out)):
        excess, out[k, 0] = initial_excess(walks.paths[k, 0], group.initial, k)
        value += excess
    if plan.stationary and plan.ar_span:
        here = _near_start(group, early)
        for k in range(plan.size):
            set_start(plan, work, k, walks.paths[k, 0] + _NUDGE)
            out[k, 0] += (_near_start(group, early) - here) / _NUDGE
            set_start(plan, work, k, walks.paths[k, 0])
    return value


@helper
def trajectory(
    seed: Vector, block: int, group: Group, orbit: Orbit, stiffness: Vector, first: bool
) -> Vector:
    """Leaves the paths and the work's columns at the proposal. The ``first`` fills the orbit."""
    walks, initial, (count, rows) = group.walks, group.initial, orbit.sd.shape
    if first:
        orbit.value[0] = _value_and_gradient(group, orbit.slopes, orbit.force)
        summed(group.plan.clock, group.work.precision, orbit.precision)
    variates, level = normals(seed, block, count * rows), uniform(seed, block + 1, 0)
    for k in range(count):
        sd, position, steps, h = orbit.sd[k], orbit.position[k], walks.steps[k], walks.h[k]
        sd[0], position[0] = initial.sd[k], (steps[0] - initial.mean[k]) / initial.sd[k]
        for t in range(rows - 1):
            sd[t + 1] = rough_exp(0.5 * limited(h[t]))
            position[t + 1] = steps[t + 1] / sd[t + 1]
        copy(variates[k * rows : (k + 1) * rows], orbit.momentum[k])
    _factor(count, orbit, group, exp(stiffness + LOOSEST + RANGE * level * level * level))

    energy, value = _kick(count, orbit, orbit.force, KICK), spread(0.0)
    for leap in range(LEAPS):
        energy += _drift(count, orbit, initial.mean, walks.paths)
        value = _value_and_gradient(group, orbit.slopes, orbit.new_force)
        energy += _kick(count, orbit, orbit.new_force, 2.0 * KICK if leap < LEAPS - 1 else KICK)
    change = value - orbit.value[0] - energy

    chance = where(change > -700.0, exp(at_most(change, 0.0)), 0.0)
    accept = uniform(seed, block + 1, 1) < chance
    orbit.value[0] = where(accept, value, orbit.value[0])
    for k in range(count):
        sd, position, steps = orbit.sd[k], orbit.position[k], walks.steps[k]
        copy_where(accept, orbit.new_force[k], orbit.force[k])
        steps[0] = where(accept, walks.paths[k, 0], steps[0])
        for t in range(1, rows):
            steps[t] = where(accept, sd[t] * position[t], steps[t])
    return chance
