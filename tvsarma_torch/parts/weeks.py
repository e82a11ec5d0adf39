"""The calendar of weekly data: Easter, Christmas, and a country's holidays.

====================  ============================================================================
Easter                the week that holds Western Easter Sunday; the week before; the week after
Christmas             the week that holds 25 December; the week before; each week's share of the
                      seven days before, and of the seven after
working days lost     with a country: the holidays, or their days in lieu, that miss the weekend
a holiday's name      with a country: the week that holds it, if the data have it in two years
====================  ============================================================================

An effect is ``N(0, s² + e²)``, where s is half the sd of the weekly changes and e is a rough
estimate of the effect. So a large effect is not shrunk away, and one not yet seen is small.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pandas as pd
from dateutil.easter import easter

from .calendar import DateEffects, local_times
from .holidays import no_array
from .public_holidays import holidays_on, weekend
from .terms import SeriesTerm

# The days that each column counts, from its feast.
_EASTER = {"before Easter": [-7], "Easter": [0], "after Easter": [7]}
_CHRISTMAS = {
    "week before Christmas": [-7],
    "before Christmas": range(-7, 0),
    "Christmas": [0],
    "after Christmas": range(1, 8),
}


@dataclass(frozen=True)
class Tuning:
    """Judgements, which no study set."""

    effect_sd: float = 0.5  # s, over the sd of the weekly changes
    ridge: float = 0.1  # in the rough estimate, since two holidays may share every week
    evidence: float = 10.0  # the fall in n log(squared error) that overturns a label's usual sense


WEEKS = Tuning()


@dataclass(frozen=True, eq=False)
class Weeks(SeriesTerm, DateEffects):
    """``leads [series]``: the days from a week's first to its label, which are 0 or 6."""

    priors: np.ndarray = field(default_factory=no_array)
    leads: np.ndarray = field(default_factory=no_array)

    @property
    def names(self) -> tuple[str, ...]:
        own = ("working days lost", *self.holidays) if self.country else ()
        feasts = (f"calendar: {name}" for name in (*_EASTER, *_CHRISTMAS))
        return (*feasts, *(f"holiday: {name}" for name in own))

    def names_on(self, days: np.ndarray) -> list[list[str]]:
        return holidays_on(self.country, days, in_lieu=False)

    def columns(self, times: pd.Index) -> np.ndarray:
        leads, place = np.unique(self.leads, return_inverse=True)
        return np.stack([self._read_with(times, lead) for lead in leads])[place]

    def _read_with(self, times: pd.Index, lead: int) -> np.ndarray:
        days = days_of_weeks(times, lead)
        columns = []
        for feast, windows in ((easter, _EASTER), (lambda year: date(year, 12, 25), _CHRISTMAS)):
            years = range(days.year.min() - 1, days.year.max() + 1)
            feasts = np.array([feast(year) for year in years], "M8[D]")
            for window in windows.values():
                columns.append(
                    days.isin((feasts[:, None] + np.array(window)).ravel()) / len(window)
                )
        if self.country:
            worked = [day.weekday() not in weekend(self.country, day.year) for day in days.date]
            off = [bool(names) for names in holidays_on(self.country, days.date)]
            columns += [np.logical_and(worked, off), *self.dummies(days).T[:-1]]
        return np.column_stack(columns).reshape(len(times), 7, -1).sum(1)

    def learned(self, index: pd.Index, values: np.ndarray) -> Weeks:
        """A Monday begins its week and any other date ends it, unless a series shows otherwise.

        Each reading is judged by a regression of second differences, which take out a smooth
        season. A period says itself which days it holds.
        """
        readings = [0, 6] if local_times(index)[0].day_of_week == 0 else [6, 0]
        readings = [0] if isinstance(index, pd.PeriodIndex) else readings
        designs = [np.diff(self._read_with(index, lead), 2, 0) for lead in readings]
        priors, leads = np.zeros((len(values), len(self.names), 2)), np.zeros(len(values), np.int64)
        for row, y in enumerate(values):
            changes, bends = np.diff(y), np.diff(y, 2)
            seen = np.isfinite(bends)
            fits = [_ridge(design[seen], bends[seen]) for design in designs]
            other = fits[-1][1] * np.exp(WEEKS.evidence / max(seen.sum(), 1)) < fits[0][1]
            least = WEEKS.effect_sd * np.nanstd(changes) if np.isfinite(changes).any() else 0
            leads[row], priors[row, :, 1] = (
                readings[int(other)],
                np.hypot(least, fits[int(other)][0]),
            )
        return replace(self, priors=priors, leads=leads)


def days_of_weeks(times: pd.Index, lead: int) -> pd.DatetimeIndex:
    """The seven days of each week in turn."""
    labels = local_times(times).to_numpy().astype("M8[D]")
    return pd.DatetimeIndex((labels[:, None] + np.arange(7) - lead).ravel())


def _ridge(design: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The effects, and the sum of squared errors."""
    gram = design.T @ design + WEEKS.ridge * np.eye(design.shape[1])
    effects = np.linalg.solve(gram, design.T @ y)
    return effects, float(np.sum((y - design @ effects) ** 2))
