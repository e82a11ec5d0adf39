"""Where to look for an episode, and which readings of it deserve a full fit.

All holds the ARMA model and the errors' scale s as they are. With e the residuals and x a shock's
column, both whitened, and x less its regression on the columns so far (Chen and Liu, 1993),

    t = Σ x e / s²  /  √(Σ x² / s²).
"""

from __future__ import annotations

import numpy as np

from .arima import differenced
from .episodes import EpisodeFit, log_factor, log_prior
from .filter import divided
from .regression import Estimate
from .shock_kinds import PULSE, SEASON, SHIFT, TAILS, Episode, Shock, decay, shock_columns
from .tuning import SEARCH

Odds = dict[Episode, float]  # log odds against there being no such episode
_RIDGE = 1e-9  # keeps columns that the others span from dividing by zero


def _normal_equations(
    fit: EpisodeFit, base: Estimate, scale: np.ndarray, shocks: list[Shock]
) -> tuple[np.ndarray, np.ndarray]:
    """X'X and X'e for new shocks, given the columns of ``base``."""
    columns = fit.arma.whiten(fit.series.w, fit.series.columns(shocks))[1]
    columns /= scale[:, None]
    products, spanned = columns.T @ columns, base.basis.T @ columns
    ridge = _RIDGE * np.diag(products) + np.finfo(float).tiny
    return products - spanned.T @ spanned + np.diag(ridge), (base.errors / scale) @ columns


def strongest(fit: EpisodeFit, scale: np.ndarray, allowed: np.ndarray) -> tuple[int, float]:
    """The position of the largest |t|, and the log odds of a pulse with it."""
    nominees = sorted(
        {
            (int(position), kind)
            for kind, rough in _rough_statistics(fit, scale)
            for position in np.argsort(-rough * allowed)[: SEARCH.nominees]
            if allowed[position]
        }
    )
    if not nominees:
        return 0, -np.inf
    products, sums = _normal_equations(fit, fit.without([], scale), scale, nominees)
    statistics = np.abs(sums) / np.sqrt(np.diag(products))
    best = int(statistics.round(6).argmax())
    odds = log_factor(statistics[best] ** 2, 1) + log_prior(PULSE, 1, fit.series.count)
    return nominees[best][0], float(odds)


def many_pulses(fit: EpisodeFit, scale: np.ndarray, most: int) -> list[Episode]:
    """Forward selection among the likeliest pulses, for as long as their odds are over even."""
    rough = np.max([own for kind, own in _rough_statistics(fit, scale) if kind == PULSE], 0)
    places = np.argsort(-rough * fit.series.seen)[: min(3 * most, fit.series.count)].tolist()
    pulses, chosen = [(place, PULSE) for place in places], []
    products, sums = _normal_equations(fit, fit.without([], scale), scale, pulses)
    least = _RIDGE * np.diag(products)
    for _ in range(most):
        squares = sums**2 / np.maximum(np.diag(products), least)
        best = int(squares.argmax())
        if log_factor(squares[best], 1) + log_prior(PULSE, 1, fit.series.count) < 0:
            break
        slopes = products[best] / products[best, best]
        products, sums = products - np.outer(slopes, products[best]), sums - slopes * sums[best]
        chosen.append(Episode((places[best],), PULSE))
    return chosen


def _rough_statistics(fit: EpisodeFit, scale: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Kinds with |t| at every position, as if the filter had run for ever and nothing were fitted.

    A shock's whitened column is then the same everywhere, and the sums are convolutions. That is
    poor near the start, so it is done again with time reversed, which leaves an ARIMA law as it is.
    """
    series, span, rest = fit.series, fit.series.structure.difference_span, fit.rest
    length, size = len(series.seen), 1 << (2 * len(series.seen)).bit_length()
    pulse = fit.arma.invert(
        differenced(shock_columns([(span, PULSE)], length + span), series.structure)[:, 0]
    )
    shapes = {PULSE: pulse, SHIFT: pulse.cumsum()}
    if series.period:
        shapes[SEASON + series.period] = divided(pulse, np.r_[1, np.zeros(series.period - 1), -1])
    stacked = np.stack(list(shapes.values()))
    spectra = np.fft.rfft([stacked, stacked**2], size).conj()

    def scan(rest: np.ndarray, scale: np.ndarray) -> np.ndarray:
        precision = np.isfinite(rest) / scale**2
        weights = np.zeros((2, 1, length))
        weights[:, 0, span:] = precision * fit.arma.whiten(rest)[0], precision
        products, squares = np.fft.irfft(np.fft.rfft(weights, size) * spectra, size)[..., :length]
        return np.abs(products) / np.sqrt(squares.clip(min=1e-9 * squares.max()))

    # Backwards, a value's error is that of the differenced value which lies a span later.
    later = scale[(np.arange(len(rest)) - span).clip(min=0)]
    pulses, shifts = scan(rest[::-1], later[::-1])[:2, ::-1]
    return [
        *zip(shapes, scan(rest, scale), strict=True),
        (PULSE, pulses),
        (SHIFT, np.roll(shifts, 1)),
    ]


def runs(
    fit: EpisodeFit, base: Estimate, scale: np.ndarray, places: np.ndarray, onsets: int
) -> np.ndarray:
    """``[first, last, tail]``: the log odds of each episode within ``places``; -∞ for none.

    It starts at one of the first ``onsets``. Every column is a sum of pulses at the places and of a
    tail after them, so one set of normal equations serves all.
    """
    count, seen = len(places), fit.series.seen
    shocks = [(place, PULSE) for place in places.tolist()] + [(places[-1] + 1, k) for k in TAILS]
    products, sums = _normal_equations(fit, base, scale, shocks)
    ages = (np.append(places, places[-1] + 1)[:, None] - places)[..., None]
    left = np.where(ages >= 0, decay(np.array(TAILS)) ** ages.clip(min=0), 0)
    tails = np.concatenate([left[:-1], left[-1] * np.eye(len(TAILS))[:, None]])
    crossed, projected = np.tensordot(products, tails, 1), np.tensordot(sums, tails, 1)
    own = (tails * crossed).sum(0)
    priors = np.stack([log_prior(k, np.arange(count) + 1, fit.series.count) for k in TAILS], 1)
    odds = np.full((onsets, count, len(TAILS)), -np.inf)
    for first in range(onsets):
        block, size = slice(first, count), np.arange(1, count - first + 1)[:, None]
        inverse = np.linalg.inv(np.linalg.cholesky(products[block, block]))
        pulses = inverse @ sums[block]
        earlier = size < size.T  # [pulse, last]
        shared = np.tensordot(inverse, crossed[block, block], 1) * earlier[..., None]
        rest = (own[block] - (shared**2).sum(0)).clip(min=_RIDGE * own[block])
        squares = (projected[block] - np.tensordot(pulses, shared, 1)) ** 2 / rest
        squares += (pulses**2 @ earlier)[:, None]
        odds[first, block] = log_factor(squares, size) + priors[: len(size)]
    # What lasts from the first or second value is a mean, or a pulse at the first.
    odds[:, places <= np.flatnonzero(seen)[1], 1:] = -np.inf
    return odds


def seasons(fit: EpisodeFit, base: Estimate, scale: np.ndarray, position: int) -> Odds:
    """The changes of season at that position's phase, which start in its cycle or just before."""
    series, period, odds = fit.series, fit.series.period, {}
    if not period:
        return {}
    phase = np.arange(position % period, len(series.seen), period)
    phase, kind = phase[series.seen[phase]], SEASON + period
    starts = phase[1 : len(phase) - (1 if period in SEARCH.years else 2)]
    near = phase[np.abs(phase - position) < SEARCH.longest_season * period].tolist()
    if not (firsts := [k for k, place in enumerate(near) if place in starts and place <= position]):
        return {}
    products, sums = _normal_equations(fit, base, scale, [(place, kind) for place in near])
    for first in firsts:
        block = slice(first, first + SEARCH.longest_season)
        squares = np.linalg.solve(np.linalg.cholesky(products[block, block]), sums[block]) ** 2
        size = np.arange(len(squares)) + 1
        values = log_factor(squares.cumsum(), size) + log_prior(kind, size, series.count)
        odds[Episode(tuple(near[block][: values.argmax() + 1]), kind)] = float(values.max())
    return odds


def readings(fit: EpisodeFit, base: Estimate, scale: np.ndarray, position: int) -> Odds:
    """The best pulse, shift, fade, spell and change of season that start near a position."""
    places = np.flatnonzero(seen := fit.series.seen)
    at = int(np.searchsorted(places, position))
    first, longest = max(at - SEARCH.reach, 0), min(SEARCH.longest_spell, len(places) // 4)
    places = places[first : at + max(longest, 2)]
    odds = runs(fit, base, scale, places, min(at - first + 2, len(places)))
    start, last, tail = np.indices(odds.shape)
    lone, result = start == last, {}
    for group in (lone & (tail == 0), lone & (tail == 1), lone & (tail > 1), start < last):
        values = np.where(group, odds, -np.inf)
        i, j, k = np.unravel_index(values.round(6).argmax(), odds.shape)
        if np.isfinite(values[i, j, k]):
            result[Episode(tuple(places[i : j + 1].tolist()), TAILS[k])] = float(values[i, j, k])
    if period := fit.series.period:  # the position may be a pulse's echo, or the reverse
        echoes = [
            p for p in (position - period, position + period) if p in range(len(seen)) and seen[p]
        ]
        products, sums = _normal_equations(fit, base, scale, [(p, PULSE) for p in echoes])
        values = log_factor(sums**2 / np.diag(products), 1) + log_prior(PULSE, 1, fit.series.count)
        result |= {Episode((p,), PULSE): float(v) for p, v in zip(echoes, values, strict=True)}
    changes = seasons(fit, base, scale, position)
    return result | dict(sorted(changes.items(), key=lambda item: -item[1])[:1])
