"""The twin of `ops.waves`, and its adjoint, for `ops.numba.linear` to call."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arma import Work
from .lanes import Vector, Vectors, fill
from .launch import helper, leaf
from .plan import Plan
from .vector import WIDTH, get_lane, scratch, set_lane, spread

_FLATTEST = 1e-4  # an MA factor's squared gain counts as at least this, in a preconditioner


class Pattern(NamedTuple):
    """One group's slots, and room for a season's table and for the pattern before differencing.

    Attributes:
        slots: ``[season, time, lane]``.
        alike: ``[season]``: whether all lanes have the same slots, so that whole vectors can move.
    """

    slots: NDArray
    alike: NDArray
    table: Vectors
    line: Vectors


@helper
def load_pattern(plan: Plan, slots_in: NDArray, first: int) -> Pattern:
    last, length, count = slots_in.shape[0] - 1, slots_in.shape[1], len(plan.seasons)
    slots, alike, most = np.empty((count, length, WIDTH), np.uint32), np.empty(count, np.bool_), 0
    for s in range(count):
        alike[s], most = True, max(most, plan.seasons[s].slots)
        for t in range(length):
            for i in range(WIDTH):
                slots[s, t, i] = np.float64(slots_in[min(first + i, last), t, s]).view(np.int64)
                alike[s] &= slots[s, t, i] == slots[s, t, 0]
    return Pattern(slots, alike, scratch((most,)), scratch((length,)))


@leaf
def _look_up(pattern: Pattern, s: int, source: Vectors, target: Vectors, adjoint: bool) -> None:
    """Add the table's value to each time; or, for the ``adjoint``, each time's to the table."""
    slots = pattern.slots[s]
    if pattern.alike[s] and adjoint:
        for t in range(len(slots)):
            target[slots[t, 0]] += source[t]
    elif pattern.alike[s]:
        for t in range(len(slots)):
            target[t] += source[slots[t, 0]]
    else:
        for t in range(len(slots)):
            for i in range(WIDTH):
                slot = np.int64(slots[t, i])
                read, write = (t, slot) if adjoint else (slot, t)
                set_lane(target, write, i, get_lane(target, write, i) + get_lane(source, read, i))


@leaf
def subtract(plan: Plan, pattern: Pattern, amplitudes: Vectors, values: Vectors) -> None:
    """Take the differenced pattern from ``values``."""
    line = pattern.line
    fill(line, spread(0.0))
    for s in range(len(plan.seasons)):
        season = plan.seasons[s]
        table = pattern.table[: season.slots]
        fill(table, spread(0.0))
        for k in range(0, season.waves, 2):
            a, b = amplitudes[season.first + k], amplitudes[season.first + k + 1]
            cos = plan.basis[season.entry + k * season.slots :]
            sin = cos[season.slots :]
            for j in range(len(table)):
                table[j] += a * cos[j] + b * sin[j]
        _look_up(pattern, s, table, line, False)
    for term in range(len(plan.differences)):
        weight = float(plan.differences[term].weight)
        before = line[plan.difference_span - plan.differences[term].lag :]
        for t in range(len(values)):
            values[t] -= weight * before[t]


@leaf
def gather(plan: Plan, pattern: Pattern, values: Vectors, amplitudes: Vectors) -> None:
    """The adjoint of `subtract`."""
    line = pattern.line
    fill(line, spread(0.0))
    for term in range(len(plan.differences)):
        weight = float(plan.differences[term].weight)
        before = line[plan.difference_span - plan.differences[term].lag :]
        for t in range(len(values)):
            before[t] -= weight * values[t]
    for s in range(len(plan.seasons)):
        season = plan.seasons[s]
        table = pattern.table[: season.slots]
        fill(table, spread(0.0))
        _look_up(pattern, s, line, table, True)
        half = len(table) // 2
        far = table[half:]
        for k in range(0, season.waves, 2):
            cos = plan.basis[season.entry + k * season.slots :]
            sin, far_cos, far_sin = cos[season.slots :], cos[half:], cos[season.slots + half :]
            a = b = c = d = spread(0.0)  # four sums, which do not wait on each other
            for j in range(half):
                a, b = a + table[j] * cos[j], b + table[j] * sin[j]
                c, d = c + far[j] * far_cos[j], d + far[j] * far_sin[j]
            for j in range(half, len(far)):
                c, d = c + far[j] * far_cos[j], d + far[j] * far_sin[j]
            amplitudes[season.first + k], amplitudes[season.first + k + 1] = a + c, b + d


@leaf
def _gain(terms: NDArray, nodes: Vectors, angle: float) -> Vector:
    """``|1 + Σ node exp(i angle lag)|²``."""
    real, imaginary = spread(1.0), spread(0.0)
    for j in range(len(terms)):
        real += nodes[terms[j].node] * math.cos(angle * terms[j].lag)
        imaginary += nodes[terms[j].node] * math.sin(angle * terms[j].lag)
    return real * real + imaginary * imaginary


@helper
def add_diagonal(plan: Plan, work: Work, out: Vectors) -> None:
    """Whittle's precision of each amplitude: half the errors', times the filter's squared gain."""
    total, nodes, precision = spread(0.0), scratch((plan.nodes,)), work.precision
    for t in range(len(precision)):
        total += precision[t]
    for i in range(plan.nodes):
        mean, own = spread(0.0), work.nodes[i]
        for t in range(len(precision)):
            mean += precision[t] * own[t]
        nodes[i] = mean / total
    for k in range(len(plan.angles)):
        angle, real, imaginary = plan.angles[k], 0.0, 0.0
        for j in range(len(plan.differences)):
            real += plan.differences[j].weight * math.cos(angle * plan.differences[j].lag)
            imaginary += plan.differences[j].weight * math.sin(angle * plan.differences[j].lag)
        gain = _gain(plan.ar, nodes, angle) / (_gain(plan.ma, nodes, angle) + _FLATTEST)
        gain *= 0.5 * total * (real * real + imaginary * imaginary)
        out[2 * k] += gain
        out[2 * k + 1] += gain
