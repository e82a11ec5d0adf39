"""The series of a panel on which a model is chosen."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..inputs.panel import Panel
from ..inputs.transforms import transformed
from ..ops.structure import Structure
from ..samplers import Spec, minimum_length
from ..static.arima import differenced, of_unit_size
from ..static.shocks import without_gross
from .tuning import CHOICE


@dataclass(frozen=True)
class Sample:
    """The series that the choice is made on, and how many values the model may ask for.

    Once shocks have been taken out of the values, ``shifts`` has the steps of each series' shifts.
    """

    values: list[np.ndarray]
    exog: list[np.ndarray]
    room: int
    rows: list[int]
    shifts: tuple[np.ndarray, ...] = ()

    def allows(self, structure: Structure) -> bool:
        return _needed(structure, self.exog[0].shape[1]) <= self.room

    def errors(self, structure: Structure) -> list[np.ndarray]:
        """Each series differenced, less its regression on the differenced regressors."""
        return [
            _less_regression(differenced(values, structure), differenced(exog, structure))
            for values, exog in zip(self.values, self.exog, strict=True)
        ]


@lru_cache(1024)
def _needed(structure: Structure, regressors: int) -> int:
    return minimum_length(Spec(structure), regressors)


def take_sample(
    panel: Panel, rows: list[int], periods: tuple[int, ...], transform: str | None, room: int
) -> Sample:
    places = np.linspace(0, len(rows) - 1, min(len(rows), CHOICE.most_series)).round().astype(int)
    most = max(CHOICE.most_values, CHOICE.fewest_cycles * max(periods, default=0))
    values, exog = [], []
    rows = [rows[place] for place in places]
    for row in rows:
        own = panel.values[row].numpy()
        seen = np.flatnonzero(np.isfinite(own))[-most:]
        span = slice(seen[0], seen[-1] + 1)
        own = without_gross(transformed(panel.values[row, span], transform).numpy())
        own = of_unit_size(own)
        values.append((own - np.nanmean(own)) / (np.nanmax(own) - np.nanmin(own) or 1))
        exog.append(
            np.zeros((len(own), 0)) if panel.exog is None else panel.exog[row, span].numpy()
        )
    return Sample(values, exog, room, rows)


def _less_regression(values: np.ndarray, exog: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    if exog.shape[1] == 0 or seen.sum() < exog.shape[1] + 4:
        return values
    size = np.ptp(exog[seen], axis=0)
    design = (exog - exog[seen].mean(0)) / np.where(size > 0, size, math.inf)
    return values - design @ np.linalg.lstsq(design[seen], values[seen], rcond=1e-10)[0]


def tie_share(values: np.ndarray) -> float:
    return float(np.mean(np.diff(values[np.isfinite(values)]) == 0))


def has_noise(values: np.ndarray) -> bool:
    seen = values[np.isfinite(values)]
    return len(seen) >= 8 and bool(np.ptp(seen) > 1e-10)
