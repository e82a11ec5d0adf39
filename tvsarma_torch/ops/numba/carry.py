"""The twin of `ops.carry`, for kernels to call."""

from typing import NamedTuple

import numpy as np

from ..carry import SEASONS
from ..structure import Factor
from .arma import FLOOR, Work, log_likelihood, run_tapes
from .lanes import Vector, Vectors, copy, exp, fill, log
from .launch import helper, leaf
from .plan import Plan
from .presample import backcast, log_determinant, spread_out
from .vector import scratch, spread, sqrt
from .walks import GroupWalks


class Carry(NamedTuple):
    """The standardised ``residuals`` of one group's pre-sample, and room to work in.

    Attributes:
        line: the pre-sample, then the series that continues it.
        columns, gram: one MA factor's regressors and target, and their products in one phase.
        image: see `ops.numba.plan`.
    """

    residuals: Vectors
    line: Vectors
    columns: Vectors
    gram: Vectors
    image: Vectors


@leaf
def _divide(plan: Plan, work: Work, factor: Factor, x: Vectors, first: int, fixed: int) -> None:
    """Divide ``x`` by an MA factor from ``first`` on, with θ₀ before ``fixed`` and θ[t] after."""
    lead, period, nodes = plan.ar_span + plan.ma_span, factor.period, work.nodes
    own, fixed = plan.coefficients[factor.start :], min(fixed, len(x))
    now, before, nearest = x[first:], x[first - period :], work.start[own[0]]
    for t in range(fixed - first):
        total = now[t]
        for k in range(1, factor.order):
            total -= work.start[own[k]] * x[first + t - (k + 1) * period]
        now[t] = total - nearest * before[t]
    now, before, slopes = x[fixed:], x[fixed - period :], nodes[own[0], fixed - lead :]
    if period == 1 and factor.order == 1:
        last = x[fixed - 1]
        for t in range(len(now)):
            now[t] = last = now[t] - slopes[t] * last
        return
    for t in range(len(now)):
        total = now[t]
        for k in range(1, factor.order):
            total -= nodes[own[k], fixed + t - lead] * x[fixed + t - (k + 1) * period]
        now[t] = total - slopes[t] * before[t]


@leaf
def _multiply(plan: Plan, start: Vectors, factor: Factor, x: Vectors) -> None:
    """Apply a factor at θ₀ to the entries of ``x`` that have all their lags."""
    own, period = plan.coefficients[factor.start :], factor.period
    for t in range(len(x) - 1, factor.order * period - 1, -1):
        for k in range(factor.order):
            x[np.uint64(t)] += start[np.uint64(own[k])] * x[np.uint64(t - (k + 1) * period)]


@leaf
def _whiten_phases(plan: Plan, start: Vectors, period: int, x: Vectors) -> None:
    for f in range(len(plan.ar_factors)):
        factor, scale = plan.ar_factors[f], spread(1.0)
        if factor.period % period == 0:
            _multiply(plan, start, factor, x)
            for k in range(factor.order):
                scale *= start[plan.nodes + 1 + factor.start + k]
            for t in range(min(factor.order * factor.period, len(x))):
                x[t] *= scale


@leaf
def _regress(carry: Carry, weights: Vectors, order: int, first: int, period: int) -> Vector:
    """Least squares in one phase. Column ``order`` of the Gram matrix is left holding the
    coefficients; returns its determinant."""
    gram, determinant = carry.gram, spread(1.0)
    for i in range(order):
        for j in range(i, order + 1):
            total, left, right = spread(0.0), carry.columns[i], carry.columns[j]
            for t in range(first, len(weights), period):
                at = np.uint64(t)
                total += weights[at] * left[at] * right[at]
            gram[i, j] = gram[j, i] = total
    for i in range(order):
        determinant *= gram[i, i]
        inverse = 1.0 / gram[i, i]
        for j in range(i + 1, order + 1):
            gram[i, j] *= inverse
            for other in range(order):
                if other != i:
                    gram[other, j] -= gram[other, i] * gram[i, j]
    return determinant


@leaf
def _regress_plainly(
    work: Work, carry: Carry, node: int, first: int, stop: int, period: int
) -> Vector:
    """`_regress` for a factor of order 1 and no whitening, without making its columns."""
    lead, line, weights = len(carry.residuals), carry.line, work.precisions
    slopes, unit, rest = work.nodes[node], spread(1.0), spread(0.0)
    square, product = weights[first], spread(0.0)
    for t in range(first + period, stop, period):
        at = np.uint64(t)
        slope = slopes[np.uint64(t - lead)] if t >= lead else work.start[node]
        unit, rest = FLOOR - slope * unit, line[at] - slope * rest
        square, product = square + weights[at] * unit * unit, product + weights[at] * unit * rest
    carry.gram[0, 1] = product / square
    return square


@leaf
def _extend(plan: Plan, work: Work, carry: Carry, f: int, first: int, inverse: bool) -> Vector:
    """Put MA factor f's start before entry ``first`` of the line, and divide the line by it."""
    factor, line, residuals = plan.ma_factors[f], carry.line, carry.residuals
    period, order, lead = factor.period, factor.order, plan.ar_span + plan.ma_span
    begin, stop, fixed = first - order * period, min(lead + SEASONS * period, len(line)), lead
    for g in range(len(plan.ar_factors)):
        if plan.ar_factors[g].period % period == 0:
            fixed = len(line)
    plain = order == 1 and fixed == lead
    for i in range(0 if plain else order + 1):
        column = carry.columns[i, :stop]
        fill(column[begin:], spread(FLOOR))
        if i < order:
            fill(column[begin + i * period : begin + (i + 1) * period], spread(1.0))
        else:
            copy(line[first:stop], column[first:])
        _divide(plan, work, factor, column, first, fixed)
        _whiten_phases(plan, work.start, period, column[begin:])
    log_jacobian = spread(0.0)
    for phase in range(begin, begin + period):
        if plain:
            determinant = _regress_plainly(work, carry, factor.start + 1, phase, stop, period)
        else:
            determinant = _regress(carry, work.precisions[:stop], order, phase, period)
        log_scale = -0.5 * log(determinant)
        scale = 1.0 / sqrt(determinant) if order == 1 else exp(log_scale / order)
        log_jacobian += log_scale
        for i in range(order):
            at, mean = phase + i * period, -carry.gram[i, order]
            if inverse:
                residuals[at] = (residuals[at] - mean) / scale
            line[at] = mean + scale * residuals[at]
    needed = max(2 * plan.ar_span, lead) if f == len(plan.ma_factors) - 1 else len(line)
    _divide(plan, work, factor, line[:needed], first, fixed)
    return log_jacobian


@leaf
def _rebuild(plan: Plan, work: Work, carry: Carry, inverse: bool) -> Vector:
    """Fill the line from its last ``ma_span`` pre-sample entries on; return the log Jacobian.

    With ``inverse`` the residuals come in as the factors' starts, and leave standardised.
    """
    first, log_jacobian = plan.ar_span + plan.ma_span, spread(0.0)
    copy(work.centred[plan.ar_span :][: len(carry.line) - first], carry.line[first:])
    for f in range(len(plan.ma_factors)):
        log_jacobian += _extend(plan, work, carry, f, first, inverse)
        first -= plan.ma_factors[f].order * plan.ma_factors[f].period
    return log_jacobian


@helper
def new_carry(plan: Plan, length: int) -> Carry:
    p, lead = plan.ar_span, plan.ar_span + plan.ma_span
    order, reach = 0, p
    for f in range(len(plan.ma_factors)):
        order = max(order, plan.ma_factors[f].order)
        reach = max(reach, SEASONS * plan.ma_factors[f].period)
    size = lead + min(reach, length)
    room = scratch((order + 1, size)), scratch((order + 1, order + 1)), scratch((p + lead,))
    return Carry(scratch((lead,)), scratch((size,)), *room)


@leaf
def pick_up(plan: Plan, work: Work, carry: Carry, presample: Vectors) -> None:
    """Standardise the pre-sample, at the columns that have been set."""
    p, residuals, line = plan.ar_span, carry.residuals, carry.line
    copy(presample, residuals)
    if plan.stationary:
        run_tapes(plan, work)
        first = p
        for f in range(len(plan.ma_factors) - 1, -1, -1):
            _multiply(plan, work.start, plan.ma_factors[f], residuals[first:])
            first += plan.ma_factors[f].order * plan.ma_factors[f].period
        _rebuild(plan, work, carry, True)
        copy(presample[:p], line)
        for t in range(p):
            for j in range(len(plan.ar)):
                residuals[t] += work.start[plan.ar[j].node] * line[t + plan.ar[j].lag]


@leaf
def put_down(plan: Plan, work: Work, carry: Carry, presample: Vectors) -> Vector:
    """Fill the ``presample`` at the columns that have been set; return the log Jacobian."""
    run_tapes(plan, work)
    if not plan.stationary:
        return spread(0.0)
    log_jacobian = _rebuild(plan, work, carry, False)
    copy(carry.residuals[: plan.ar_span], carry.line)
    backcast(plan, work.start, carry.line, plan.ar_span)
    copy(carry.line[: len(presample)], presample)
    return log_jacobian


@leaf
def log_density(plan: Plan, work: Work, carry: Carry, walks: GroupWalks) -> Vector:
    """The twin of `ops.carry.Carry.log_density`, at the columns that have been set."""
    log_jacobian = put_down(plan, work, carry, walks.presample)
    return log_jacobian + log_joint(plan, work, carry.image, walks)


@leaf
def log_presample(plan: Plan, work: Work, image: Vectors, presample: Vectors) -> Vector:
    """``log p(u | θ₀)`` under the stationary law, once the start tape has run. Fills the image."""
    spread_out(plan, work.start, presample, image)
    total, whitened = log_determinant(plan, work.start), image[plan.ar_span :]
    for i in range(len(whitened)):
        total -= 0.5 * work.precisions[i] * whitened[i] * whitened[i]
    return total


@leaf
def log_joint(plan: Plan, work: Work, image: Vectors, walks: GroupWalks) -> Vector:
    """The twin of `ops.carry.log_joint`, once the tapes have run."""
    p, total = plan.ar_span, spread(0.0)
    if plan.stationary:
        total = log_presample(plan, work, image, walks.presample)
        copy(image[:p], work.centred)
        copy(image[2 * p :], work.errors)
    return total + log_likelihood(plan, work, walks.paths)
