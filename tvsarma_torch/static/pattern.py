"""A regression with a seasonal pattern and constant ARIMA errors, for forecasts that cost little.

The waves are those of the sampled model (`ops.waves`). Each harmonic has a prior variance of its
own, which is estimated, so one that does not stand out from the errors shrinks to nothing.
"""

from typing import NamedTuple

import numpy as np

from ..ops.structure import Structure
from ..ops.waves import basis, seasons_of
from .arima import StaticFit, differenced, fit_static, quantile, tamed
from .filter import run_filter

Slots = dict[float, np.ndarray]  # by period, the slot of each position
_ROUNDS, _SHRINKINGS = 2, 4
_GROSS = 30  # a change of so many times the usual is left out: no season is that sharp
_FEWEST_ERRORS = 12
_VAGUE = 1e-8  # the prior precision of an effect other than a wave, relative to the data's


class PatternFit(NamedTuple):
    """At all of the design's positions: the ``waves``, and the ``mean``, which has the rest too."""

    structure: Structure
    waves: np.ndarray
    mean: np.ndarray
    arma: StaticFit

    def forecast(self, y: np.ndarray, horizon: int) -> np.ndarray:
        """The values after ``y``."""
        rest, structure = y - self.mean[: len(y)], self.structure
        seen = np.append(np.isfinite(rest), np.zeros(horizon, bool))
        times, difference = np.flatnonzero(seen), np.zeros(structure.difference_span + 1)
        for lag, weight in structure.difference_terms:
            difference[lag] = weight
        data = np.interp(np.arange(len(seen)), times, rest[times])[None]
        run_filter(data, seen, difference, self.arma.ar, self.arma.ma)
        return (data[0] + self.mean[: len(seen)])[len(y) :]


def _shrunk(target: np.ndarray, columns: np.ndarray, waves: int) -> np.ndarray:
    """Ridge regression. Its first columns are pairs of ``waves``, each with the ridge

    σ² (1 + the pair's degrees of freedom) / (a² + b²), which is iterated (MacKay, 1992).
    """
    gram, pull = columns.T @ columns, columns.T @ target
    ridge = _VAGUE * np.diag(gram) + 1e-12 * len(target)
    ridge[:waves] += 1e-3 * np.diag(gram)[:waves]
    for _ in range(_SHRINKINGS if waves else 1):
        covariance = np.linalg.inv(gram + np.diag(ridge))
        effects = covariance @ pull
        told = 1 - ridge * np.diag(covariance)  # each effect's degree of freedom
        variance = np.sum((target - columns @ effects) ** 2) / max(len(target) - told.sum(), 1)
        squares, told = (own[:waves].reshape(-1, 2).sum(1) for own in (effects**2, told))
        ridge[:waves] = np.repeat(variance * (told.clip(0) + 1) / (squares + 1e-30), 2) + 1e-12
    return effects


def fit_pattern(
    y: np.ndarray, exog: np.ndarray, slots: Slots, periods: tuple[float, ...], structure: Structure
) -> PatternFit | None:
    """None if too few values or no noise would be left. ``exog`` and ``slots`` may go on past y."""
    w = differenced(y, structure)
    if (seen := np.isfinite(w)).sum() < max(_FEWEST_ERRORS + exog.shape[1], structure.ma_span):
        return None
    w = w / (unit := np.abs(w[seen]).max() or 1.0)
    sizes = np.abs(w - quantile(w[seen], 0.5))
    if usual := quantile(sizes[seen], 0.9):
        seen &= sizes <= _GROSS * usual
    seasons = seasons_of(periods, structure.differenced_periods)
    waves = [basis(season).T[slots[season.period][: len(exog)]] for season in seasons]
    spread = np.abs(exog).max(0, initial=0)
    design = np.column_stack([*waves, exog / np.where(spread, spread, 1), np.ones(len(exog))])
    w, columns = np.where(seen, w, np.nan), differenced(design[: len(y)], structure)
    count, given, arma = design.shape[1] - exog.shape[1] - 1, (w[seen], columns[seen]), None
    for _ in range(_ROUNDS):
        rest = tamed(w - columns @ _shrunk(*given, count))
        if not np.ptp(rest[seen]) > 1e-7 * np.abs(w[seen]).max():
            return None
        arma = fit_static(rest, structure, arma)
        given = arma.whiten(w, columns)
    assert arma is not None
    effects = unit * _shrunk(*given, count)
    return PatternFit(structure, design[:, :count] @ effects[:count], design @ effects, arma)
