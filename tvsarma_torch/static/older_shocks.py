"""The search of version 0.2.0, whose checkpoints hold draws of shocks but not their positions.

It is kept only so that they can be resumed, and must not change.

The search is that of Chen and Liu (1993), in the form that X-12-ARIMA gave it (Findley and others,
1998): add the shock with the largest t statistic, refit, repeat, and then drop the weakest until
all are significant. With x a shock's column and e the residuals, both whitened by the ARMA model,
x less its regression on the columns so far, and s the errors' scale,

    t = Σ x e / s²  /  √(Σ x² / s²).

Two things keep it from taking what the time-varying model should explain. The scale s is local,
so a large error in a turbulent spell is not a shock. And a shock must also be significant when the
model is fitted to its neighbourhood alone, so a change in the coefficients is not one either.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from statistics import NormalDist

import numpy as np

from ..ops.structure import Structure
from .arima import StaticFit, differenced, quantile
from .regression import Estimate, design, fit_regression, least_squares, local_scale
from .shock_kinds import PULSE, SHIFT, Shock, shock_columns
from .shocks import gaps_as_pulses

_FALSE_SHOCKS, _LENIENCE, _WILDEST_SPELL, _NEIGHBOURHOOD = 0.1, 0.5, 5.0, (40, 4)
_NOMINEES, _MOST_REFUSALS, _REFUSED_REACH = 2, 4, 3


@dataclass(frozen=True)
class _Model:
    """A fitted regression of the differenced series ``w`` on ``fixed`` columns and on shocks."""

    w: np.ndarray
    fixed: np.ndarray
    structure: Structure
    shocks: list[Shock]
    arma: StaticFit
    scale: np.ndarray
    estimate: Estimate

    @property
    def statistics(self) -> np.ndarray:
        """Each shock's |t|."""
        own = slice(self.fixed.shape[1], None)
        effects, sds = self.estimate.effects[own], np.sqrt(np.diag(self.estimate.covariance)[own])
        return np.divide(np.abs(effects), sds, out=np.zeros(len(sds)), where=sds > 0)

    @property
    def columns(self) -> np.ndarray:
        return np.column_stack([self.fixed, _columns(self.shocks, len(self.w), self.structure)])

    def with_shocks(self, shocks: list[Shock]) -> _Model | None:
        return _fit(self.w, self.fixed, self.structure, shocks, self.arma)


def older_shocks(
    y: np.ndarray, exog: np.ndarray, structure: Structure, mean: bool, room: int
) -> list[Shock]:
    """At most ``room`` shocks of ``y [step]``, in order of time. NaN is a gap."""
    w = differenced(y, structure)
    seen = w[np.isfinite(w)]
    most = min(room, len(seen) // 10, max(10, len(seen) // 200), 30)
    # Where most values are the same, any other would pass for a shock.
    if most < 1 or 2 * np.count_nonzero(seen == np.median(seen)) > len(seen):
        return []
    allowed, (filled, exog) = _candidates(y, structure), gaps_as_pulses(y, exog)
    w = differenced(filled, structure)
    fixed = design(exog, structure, mean)
    w = w - np.median(seen) * mean
    model = _fit(w / np.nanmax(np.abs(w)), fixed, structure, [], None)
    if model is None:
        return []
    critical, refusals = -NormalDist().inv_cdf(_FALSE_SHOCKS / (4 * len(seen))), 0
    while len(model.shocks) < most and refusals < _MOST_REFUSALS:
        if (larger := _with_another(model, allowed, critical - _LENIENCE)) is None:
            break
        step, kind = larger.shocks[-1]
        if _local_statistic(larger) >= critical - _LENIENCE:
            model, allowed[kind, step] = larger, False
        else:
            allowed[kind, np.abs(np.arange(len(y)) - step) <= _REFUSED_REACH] = False
            refusals += 1
    while model.shocks and model.statistics.min() < critical:
        weakest = model.shocks[model.statistics.argmin()]
        if (model := model.with_shocks([s for s in model.shocks if s != weakest])) is None:
            return []
    return _one_a_step(model.shocks, _candidates(y, structure))


def _one_a_step(shocks: list[Shock], allowed: np.ndarray) -> list[Shock]:
    """In order. A pulse and a shift at one step are the same regression as two shifts in a row."""
    result = set(shocks)
    for step in sorted(step for step, kind in shocks if kind == PULSE):
        if (step, SHIFT) in result and allowed[SHIFT, step + 1]:
            result = result - {(step, PULSE)} | {(step + 1, SHIFT)}
    return sorted(result)


def _candidates(y: np.ndarray, structure: Structure) -> np.ndarray:
    """``[kind, step]``: whether y has a value there, and the shock shows in its differences."""
    span, allowed = structure.difference_span, np.tile(np.isfinite(y), (2, 1))
    allowed[SHIFT, np.flatnonzero(allowed[SHIFT])[[0, 1, -1]]] = False  # a mean, and two pulses
    complete = np.pad(np.isfinite(differenced(y, structure)), span)
    for kind in (PULSE, SHIFT) if span else ():
        lags = np.flatnonzero(_columns([(span, kind)], span + 1, structure))
        allowed[kind] &= reduce(np.logical_or, (complete[lag:][: len(y)] for lag in lags))
    return allowed


def _columns(shocks: list[Shock], length: int, structure: Structure) -> np.ndarray:
    """The shocks' columns, differenced to ``length``."""
    return differenced(shock_columns(shocks, length + structure.difference_span), structure)


def _fit(
    w: np.ndarray,
    fixed: np.ndarray,
    structure: Structure,
    shocks: list[Shock],
    start: StaticFit | None,
    ceiling: float = np.inf,
) -> _Model | None:
    columns = np.column_stack([fixed, _columns(shocks, len(w), structure)])
    if (found := fit_regression(w, columns, structure, arma=start)) is None:
        return None
    plain, arma = found
    target, columns = arma.whiten(w, columns)
    # Each shock counts once as a wild error. Else a spell would be worn down, a value at a time.
    errors = plain.errors + 0 * w
    for k, (step, _) in enumerate(shocks, fixed.shape[1]):
        if (at := step - structure.difference_span) >= 0:
            errors[at] += columns[at, k] * plain.effects[k]
    scale = local_scale(errors)
    scale = scale.clip(max=min(ceiling, _WILDEST_SPELL * quantile(scale, 0.75)))
    return _Model(w, fixed, structure, shocks, arma, scale, least_squares(target, columns, scale))


def _with_another(model: _Model, allowed: np.ndarray, least: float) -> _Model | None:
    """The model with one more shock, whose |t| is ``least`` or more once it is fitted.

    Until then a shock's own echo can look like a spell, so a second try ignores the spells.
    """
    calm = model.scale.clip(max=quantile(model.scale, 0.5))
    target, columns = model.arma.whiten(model.w, model.columns)
    blind = replace(model, scale=calm, estimate=least_squares(target, columns, calm))
    for view in (model, blind):
        shock, statistic = _strongest(view, allowed)
        larger = model.with_shocks([*model.shocks, shock]) if statistic >= least else None
        if larger is not None and larger.statistics[-1] >= least:
            return larger
    return None


def _strongest(model: _Model, allowed: np.ndarray) -> tuple[Shock, float]:
    """The next shock and its |t|. A rough statistic nominates a few for the exact one."""
    nominees = sorted(
        {
            (int(step), kind)
            for rough in _rough_statistics(model)
            for kind in (PULSE, SHIFT)
            for step in np.argsort(-rough[kind] * allowed[kind])[:_NOMINEES]
            if allowed[kind, step]
        }
    )
    if not nominees:
        return (0, PULSE), 0.0
    _, columns = model.arma.whiten(model.w, _columns(nominees, len(model.w), model.structure))
    columns, basis = columns / model.scale[:, None], model.estimate.basis
    rest = columns - basis @ (basis.T @ columns)
    size = np.linalg.norm(rest, axis=0)
    size[size <= 1e-6 * np.linalg.norm(columns, axis=0)] = np.inf
    statistics = np.abs((model.estimate.errors / model.scale) @ rest) / size
    best = int(statistics.round(9).argmax())
    return nominees[best], float(statistics[best])


def _rough_statistics(model: _Model) -> tuple[np.ndarray, np.ndarray]:
    """|t| at every ``[kind, step]``, as if the filter had run for ever and nothing were fitted.

    A shock's whitened column is then the same at every step, and the sums are convolutions. That is
    poor near the start, so it is done again with time reversed, which leaves an ARIMA law as it is.
    """
    w, structure, span = model.w, model.structure, model.structure.difference_span
    length = len(w) + span
    pulse = model.arma.invert(_columns([(span, PULSE)], length, structure)[:, 0])
    shapes = np.stack([pulse, pulse.cumsum()])

    def sums(weights: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        size = 1 << (2 * length).bit_length()
        spectrum = np.fft.rfft(np.concatenate([np.zeros(span), weights]), size)
        return np.fft.irfft(spectrum * np.fft.rfft(shapes, size).conj(), size)[:, :length]

    def scan(rest: np.ndarray, scale: np.ndarray) -> np.ndarray:
        precision = np.isfinite(rest) / scale**2
        squares = sums(precision, shapes**2)
        products = sums(precision * model.arma.whiten(rest)[0], shapes)
        return np.abs(products) / np.sqrt(squares.clip(min=1e-9 * squares.max()))

    rest = w - model.columns @ model.estimate.effects
    # Backwards, a value's error is that of the differenced value which lies a span later.
    later = model.scale[(np.arange(len(w)) - span).clip(min=0)]
    backward = scan(rest[::-1], later[::-1])[:, ::-1].copy()
    backward[SHIFT] = np.roll(backward[SHIFT], 1)
    return scan(rest, model.scale), backward


def _local_statistic(model: _Model) -> float:
    """The |t| of the latest shock, when the model is fitted to its neighbourhood alone."""
    structure, span, length = model.structure, model.structure.difference_span, len(model.w)
    least, lags = _NEIGHBOURHOOD
    reach = max(least, lags * max(span, structure.ar_span, structure.ma_span))
    first = max(min(model.shocks[-1][0] - span - reach, length - 2 * reach), 0)
    near = slice(first, first + 2 * reach)
    fixed = model.fixed[near][:, model.fixed[near].any(0)]
    if length < 3 * reach or np.isfinite(model.w[near]).sum() < reach + fixed.shape[1]:
        return float(model.statistics[-1])
    shocks = [(step - first, kind) for step, kind in model.shocks]
    shocks = [shock for shock in shocks if 0 <= shock[0] < 2 * reach + span]
    ceiling = _WILDEST_SPELL * quantile(model.scale, 0.75)
    local = _fit(model.w[near], fixed, structure, shocks, None, ceiling)
    return np.inf if local is None else float(local.statistics[-1])
