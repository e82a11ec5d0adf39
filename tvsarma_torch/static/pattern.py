"""A regression with a seasonal pattern and constant ARIMA errors, for forecasts that cost little.

The waves and their prior are those of the sampled model (`ops.waves`, `parts.pattern`), with each
variance at its mode: so a wave that does not stand out from the errors shrinks to nothing.
"""

from typing import NamedTuple

import numpy as np

from ..ops.structure import Structure
from ..ops.waves import Season, basis
from .arima import StaticFit, differenced, fit_static, tamed
from .filter import run_filter

_ROUNDS, _SHRINKINGS = 2, 4
_VAGUE = 1e-8  # the prior precision of an effect other than a wave, relative to the data's


class PatternFit(NamedTuple):
    """``mean [position]`` is the regression with the pattern, at all of the design's positions."""

    structure: Structure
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


def _shrunk(target: np.ndarray, columns: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Ridge regression. The first columns are pairs of waves, whose variances EM finds."""
    gram, pull, waves = columns.T @ columns, columns.T @ target, 2 * len(decay)
    ridge = _VAGUE * np.diag(gram) + 1e-12 * len(target)
    ridge[:waves] += 1e-3 * np.diag(gram)[:waves]
    for _ in range(_SHRINKINGS if waves else 1):
        covariance = np.linalg.inv(gram + np.diag(ridge))
        effects = covariance @ pull
        told = 1 - ridge * np.diag(covariance)  # each effect's degree of freedom
        variance = np.sum((target - columns @ effects) ** 2) / max(len(target) - told.sum(), 1)
        squares, told = (own[:waves].reshape(-1, 2).sum(1) for own in (effects**2, told))
        ridge[:waves] = np.repeat(variance * (told.clip(0) + decay) / (squares + 1e-30), 2) + 1e-12
    return effects


def fit_pattern(
    y: np.ndarray,
    exog: np.ndarray,
    slots: np.ndarray,
    seasons: tuple[Season, ...],
    structure: Structure,
) -> PatternFit | None:
    """None if that leaves no noise. ``exog`` and ``slots [position, season]`` may go on past y."""
    waves = [basis(season).T[slot] for season, slot in zip(seasons, slots.T, strict=False)]
    design = np.column_stack([*waves, exog, np.ones(len(exog))])
    decay = np.full(sum(len(season.harmonics) for season in seasons), 1.0)
    w, columns = differenced(y, structure), differenced(design[: len(y)], structure)
    seen = np.isfinite(w)
    given, arma = (w[seen], columns[seen]), None
    for _ in range(_ROUNDS):
        effects = _shrunk(*given, decay)
        rest = tamed(w - columns @ effects)
        if not np.ptp(rest[seen]) > 1e-9 * np.nanmax(np.abs(y)):
            return None
        arma = fit_static(rest, structure, arma)
        given = arma.whiten(w, columns)
    assert arma is not None
    return PatternFit(structure, design @ _shrunk(*given, decay), arma)
