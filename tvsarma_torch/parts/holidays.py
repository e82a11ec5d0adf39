"""Holidays in daily and shorter data, as a kind of day.

On holiday h, the mean of a series at time t moves by

    (δ + δ[h]) contrast[t] + amount,        δ ~ N(1, 0.25²),    δ[h] ~ N(0, 0.4²).

``contrast[t]`` is the series' typical value on the day of rest (mostly Sunday) at that time of day,
less its typical value on t's day of the week. So a share δ + δ[h] of one makes the holiday a
Sunday, and a share of zero an ordinary day. The amount is what no share explains. Daily data have
one for each holiday, and shorter steps one for each three hours of any holiday.

The contrasts and the amounts' priors are set from each series' own values before it is sampled
(empirical Bayes). The bands do not allow for the contrasts' error.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from .calendar import OTHER_HOLIDAYS, DateEffects, days_apart, local_times
from .public_holidays import day_of_rest, holidays_on
from .terms import SeriesTerm

ANY_HOLIDAY = "any holiday"
_DAY_MINUTES = 24 * 60
no_array = partial(np.zeros, 0)


@dataclass(frozen=True)
class Tuning:
    """Judgements, which no study set. ``experiments.forecast_holidays`` scores them."""

    common_sd: float = 0.25  # of δ
    own_sd: float = 0.4  # of δ[h]
    amount_sd: float = 0.25  # the least for an amount, over the series' sd within a week
    stretch_weeks: int = 13  # a contrast is a median over so many, and so follows growth and season
    shortest_slot: int = 15  # in minutes: shorter steps share a contrast


HOLIDAYS = Tuning()


@dataclass(frozen=True, eq=False)
class DaysOff(SeriesTerm, DateEffects):
    """The columns of the amounts, of δ, and of each δ[h].

    Attributes:
        contrasts: ``[series, stretch, day of the week, slot of the day]``, the latest stretch
            first. That one also serves all later times.
        last_days: ``[series]``, where the stretches are counted back from, in days from 1970.
    """

    priors: np.ndarray = field(default_factory=no_array)
    contrasts: np.ndarray = field(default_factory=no_array)
    last_days: np.ndarray = field(default_factory=no_array)

    @property
    def amount_names(self) -> tuple[str, ...]:
        return super().names

    @property
    def names(self) -> tuple[str, ...]:
        shares = (ANY_HOLIDAY, *self.holidays, OTHER_HOLIDAYS)
        return (*self.amount_names, *(f"day off: {name}" for name in shares))

    def names_on(self, days: np.ndarray) -> list[list[str]]:
        return holidays_on(self.country, days)

    def columns(self, times: pd.Index) -> np.ndarray:
        times = local_times(times)
        named, amounts = self.dummies(times), super().columns(times)
        columns = np.zeros((len(self.priors), len(times), len(self.names)))
        columns[..., : amounts.shape[1]] = amounts
        off = named.any(1)
        # Two holidays on one day are still one day off.
        shares = np.column_stack([np.ones(off.sum()), named[off] / named[off].sum(1)[:, None]])
        columns[:, off, amounts.shape[1] :] = self._contrast(times[off])[..., None] * shares
        return columns

    def _contrast(self, times: pd.DatetimeIndex) -> np.ndarray:
        """``[series, time]``."""
        series, stretches, _, slots = self.contrasts.shape
        age = (self.last_days[:, None] - _day_numbers(times)) // (7 * HOLIDAYS.stretch_weeks)
        stretch, rows = age.clip(0, stretches - 1), np.arange(series)[:, None]
        return self.contrasts[rows, stretch, times.day_of_week.to_numpy(), _slots(times, slots)]

    def learned(self, index: pd.Index, values: np.ndarray) -> DaysOff:
        times = local_times(index)
        minutes = max(days_apart(index) * _DAY_MINUTES, HOLIDAYS.shortest_slot)
        slots = math.ceil(round(_DAY_MINUTES / minutes, 6))
        rest = day_of_rest(self.country, times[-1].year)
        days, off = _day_numbers(times), self.dummies(times).any(1)
        since_rest = days - days[0] + (times[0].day_of_week - rest) % 7
        cells = since_rest * slots + _slots(times, slots)
        shape = (since_rest.max() // 7 + 1, 7, slots)
        stretches = max(1, shape[0] // HOLIDAYS.stretch_weeks)
        contrasts = np.zeros((len(values), stretches, 7, slots))
        last_days, spreads = np.zeros(len(values), np.int64), np.zeros(len(values))
        departures = np.zeros((len(values), off.sum()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a mean of no values is NaN
            for row, y in enumerate(values):
                last = len(y) - 1 - np.isfinite(y)[::-1].argmax()
                weeks = _by_week(np.where(off, np.nan, y), cells, shape)
                found = _contrasts(weeks[: since_rest[last] // 7 + 1], stretches)
                contrasts[row], last_days[row] = np.roll(found, rest, 1), days[last]
                spreads[row] = np.nanstd(weeks - np.nanmean(weeks, (1, 2), keepdims=True))
                departures[row] = y[off] - _bridged(weeks).ravel()[cells[off]]
        term = replace(self, contrasts=contrasts, last_days=last_days)
        return replace(term, priors=term._priors(times[off], departures, np.nan_to_num(spreads)))

    def _priors(
        self, times: pd.DatetimeIndex, departures: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """From the ``departures [series, time]`` of the holidays from the weeks around them.

        An amount is ``N(0, s² + e²)``, where e is its holidays' mean excess: how far they lie
        outside the range from an ordinary day to a day of rest. So a large one is not shrunk away.
        One that the series has not seen takes its mean and variance from the others' e.
        """
        contrast = self._contrast(times)
        excess = departures - departures.clip(contrast.clip(max=0), contrast.clip(min=0))
        amounts = super().columns(times)
        counts = np.isfinite(excess) @ amounts
        means = np.ma.array(np.nan_to_num(excess) @ amounts / counts.clip(1), mask=counts == 0)
        centre = np.where(counts, 0, means.mean(1).filled(0)[:, None])
        size = np.where(counts, means.data, means.std(1).filled(0)[:, None])
        priors = np.tile([0, HOLIDAYS.own_sd], (len(spreads), len(self.names), 1))
        count, least = amounts.shape[1], HOLIDAYS.amount_sd * spreads[:, None]
        priors[:, :count] = np.stack([centre, np.hypot(least, size)], -1)
        priors[:, count] = 1, HOLIDAYS.common_sd
        return priors


def _day_numbers(times: pd.DatetimeIndex) -> np.ndarray:
    return times.to_numpy().astype("M8[D]").astype(np.int64)


def _slots(times: pd.DatetimeIndex, count: int) -> np.ndarray:
    return (60 * times.hour + times.minute).to_numpy() * count // _DAY_MINUTES


def _by_week(y: np.ndarray, cells: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """``[week, day, slot]``: the mean of each cell's values. A week begins on the day of rest."""
    seen, size = np.isfinite(y), math.prod(shape)
    totals = np.bincount(cells[seen], y[seen], size)
    return (totals / np.bincount(cells[seen], minlength=size)).reshape(shape)


def _bridged(weeks: np.ndarray) -> np.ndarray:
    """With each empty cell interpolated between the same cells of other weeks."""
    table = pd.DataFrame(weeks.reshape(len(weeks), -1)).interpolate(limit_direction="both")
    return table.to_numpy().reshape(weeks.shape)


def _contrasts(weeks: np.ndarray, stretches: int) -> np.ndarray:
    """``[stretch, day, slot]``: the median of a day of rest less that day, latest stretch first.

    A day is set against the line between the days of rest on either side, which takes out a trend.
    A stretch with no values takes its neighbour's. A series with no day of rest has no contrast.
    """
    before = _bridged(weeks[:, :1])
    after = np.concatenate([before[1:], before[-1:]])
    differences = (before + (after - before) * np.arange(7)[:, None] / 7 - weeks)[::-1]
    filled = np.flatnonzero(np.isfinite(differences).any((1, 2))).max(initial=0) + 1
    whole = np.arange(1, min(filled // HOLIDAYS.stretch_weeks, stretches))
    parts = np.split(differences[:filled], HOLIDAYS.stretch_weeks * whole)
    medians = pd.DataFrame([np.nanmedian(part, 0).ravel() for part in parts])
    medians = medians.reindex(range(stretches)).ffill().bfill().fillna(0.0)
    return medians.to_numpy().reshape(stretches, *weeks.shape[1:])
