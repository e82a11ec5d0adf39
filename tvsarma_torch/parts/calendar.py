"""Regressors that follow from the dates alone, and so need no future values.

Months and quarters have those of X-12-ARIMA (Findley and others, 1998). Each has a long-run mean of
zero at every time of year, so it leaves the seasonal pattern to the model.

============  ====================================================================================
Monday, ...   the number of Mondays less the number of Sundays; and so on to Saturday
leap year     3/4 in a period with 29 February, and -1/4 in any other with February
Easter        the share of the eight days before Western Easter Sunday, less its long-run mean
============  ====================================================================================

`holidays` has the calendar of days and shorter steps, and `weeks` that of weeks. Both build on the
dummies here. Fits from version 0.2.0 have those dummies alone, with the package's own names.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
from dateutil.easter import easter

from .public_holidays import names_on, package_calendar
from .terms import Term

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")
OTHER_HOLIDAYS = "other holidays"
_EASTER_DAYS, _LONG_RUN = 8, range(1600, 2100)
_BLOCK_HOURS = 3
_KEPT_DATES = 8


@dataclass(frozen=True)
class DateEffects(Term):
    """A fit's calendar regressors.

    Attributes:
        step: ``"month"``, ``"quarter"``, ``"week"``, ``"day"``, or ``"hour"`` for anything shorter.
        country: the code of the holidays, such as ``"US"`` or ``"US-MN"``.
        holidays: those with a column of their own.
        dates: some days on which each of those fell. The package renames holidays between its
            versions, and these tell which is meant.
    """

    key = "calendar"
    step: str
    country: str = ""
    holidays: tuple[str, ...] = ()
    dates: tuple[tuple[str, ...], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        if self.step == "day":
            return tuple(f"holiday: {name}" for name in (*self.holidays, OTHER_HOLIDAYS))
        if self.step == "hour":
            starts = range(0, 24, _BLOCK_HOURS)
            return tuple(f"holiday: {h:02d}:00 to {h + _BLOCK_HOURS:02d}:00" for h in starts)
        return tuple(f"calendar: {name}" for name in (*WEEKDAYS, "leap year", "Easter"))

    def columns(self, times: pd.Index) -> np.ndarray:
        if self.step in ("month", "quarter"):
            return _by_period(times, 1 if self.step == "month" else 3)
        times = local_times(times)
        named = self.dummies(times)
        if self.step == "day":
            return named
        return named.max(1, keepdims=True) * np.eye(24 // _BLOCK_HOURS)[times.hour // _BLOCK_HOURS]

    def names_on(self, days: np.ndarray) -> list[list[str]]:
        """Each day's holidays, as the package now names them."""
        known = package_calendar(self.country)
        return [names_on(known, day) for day in days]

    def dummies(self, times: pd.DatetimeIndex) -> np.ndarray:
        """``[time, holiday]``, and a last column for all other holidays."""
        days, place = np.unique(times.date, return_inverse=True)
        numbers, columns = self._numbers(), np.zeros((len(days), len(self.holidays) + 1))
        for row, names in zip(columns, self.names_on(days), strict=True):
            row[[numbers.get(name, -1) for name in names]] = 1
        return columns[place]

    def _numbers(self) -> dict[str, int]:
        """Each holiday's column. One whose name has gone is that which is on most of its dates."""
        numbers = {name: k for k, name in enumerate(self.holidays)}
        for k, own in enumerate(self.dates):
            days = np.array([date.fromisoformat(day) for day in own])
            found = Counter(name for names in self.names_on(days) for name in names)
            for name, count in found.most_common(1):
                if self.holidays[k] not in found and 2 * count > len(days):
                    numbers.setdefault(name, k)
        return numbers

    def naming(self, times: pd.Index, fewest_years: int) -> DateEffects:
        """With a column for each holiday that those times hold in so many years."""
        days = np.unique(local_times(times).date)
        found: dict[str, list[date]] = {}
        for day, names in zip(days, self.names_on(days), strict=True):
            for name in names:
                found.setdefault(name, []).append(day)
        often = sorted(n for n in found if len({day.year for day in found[n]}) >= fewest_years)
        dates = tuple(tuple(map(str, found[name][-_KEPT_DATES:])) for name in often)
        return replace(self, holidays=tuple(often), dates=dates)

    def with_dates(self, index: pd.Index, exog: np.ndarray) -> DateEffects:
        """Version 0.2.0 kept no `dates`. They are in the last columns of its ``exog [time, k]``."""
        if self.dates or not self.holidays:
            return self
        days, columns = local_times(index).date, exog[:, -len(self.names) : -1].T
        dates = tuple(tuple(map(str, days[column == 1][-_KEPT_DATES:])) for column in columns)
        return replace(self, dates=dates)


def step_of(index: pd.Index) -> str | None:
    """The `DateEffects.step` of a regular index, or None if no calendar effect applies to it."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 2:
        return None
    days = days_apart(index)
    if days <= 1 or days == 7:
        return "week" if days == 7 else "day" if days == 1 else "hour"
    if isinstance(index.freq, pd.offsets.Tick | pd.offsets.Day | pd.offsets.Week):
        return None  # such as 30 days or 13 weeks, which drift against the months
    return "month" if 28 < days <= 32 else "quarter" if 89 <= days <= 93 else None


def checked_step(index: pd.Index, calendar: bool | str) -> str:
    """`step_of`, if ``calendar=`` suits it."""
    step = step_of(index)
    if step is None:
        raise ValueError(
            "calendar effects need dates that are a quarter, a month, a week, or at most a day "
            f"apart, but the times start with {', '.join(map(str, index[:2]))}"
        )
    if step in ("month", "quarter") and calendar is not True:
        raise ValueError(
            f"a country's holidays are for weekly, daily and hourly data. With a step of a {step}, "
            "ask for the calendar without a country: calendar=True, or --calendar"
        )
    if step in ("day", "hour") and not isinstance(calendar, str):
        raise ValueError(
            "the calendar of daily and hourly data is a country's holidays, so name the country: "
            "calendar='US', or --calendar US. A region follows a dash, as in 'DE-BY'"
        )
    return step


def date_effects(index: pd.Index, calendar: bool | str, seen: pd.Index) -> DateEffects:
    """The columns that all series share. The holidays' own are chosen on the times ``seen``."""
    term = DateEffects(checked_step(index, calendar), calendar if isinstance(calendar, str) else "")
    return term.naming(seen, 2) if term.step == "day" else term


def days_apart(index: pd.Index) -> float:
    return float(np.median(np.diff(local_times(index).to_numpy()) / np.timedelta64(1, "D")))


def local_times(index: pd.Index) -> pd.DatetimeIndex:
    """On the local clock. A period is its first moment."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp(how="start")
    return index.tz_localize(None)


def _by_period(index: pd.Index, months: int) -> np.ndarray:
    """A date stands for the calendar period that holds it, or for the one that it ends."""
    times = local_times(index)
    month = times.to_numpy().astype("M8[M]")
    if not isinstance(index, pd.PeriodIndex):
        month = month - np.where(times.day >= 26, months - 1, (times.month - 1) % months)
    first, stop = month.astype("M8[D]"), (month + months).astype("M8[D]")
    counts = np.stack([np.busday_count(first, stop, own) for own in np.eye(7, dtype=bool)], 1)
    each = month[:, None] + np.arange(months)
    years, number = np.divmod(each.astype(np.int64) + 12 * 1970, 12)
    length = ((each + 1).astype("M8[D]") - each.astype("M8[D]")).astype(np.int64)
    leap = np.where(number == 1, length - 28.25, 0).sum(1)
    shares = np.array([_easter_shares(year) for year in years.flat]) - _usual_easter()
    spring = shares[np.arange(number.size), number.ravel()].reshape(number.shape).sum(1)
    return np.column_stack([counts[:, :6] - counts[:, 6:], leap, spring])


@cache
def _easter_shares(year: int) -> np.ndarray:
    """The share of the days before Easter that each month has."""
    days = np.array(easter(int(year)), dtype="M8[D]") - np.arange(1, _EASTER_DAYS + 1)
    return np.bincount(days.astype("M8[M]").astype(np.int64) % 12, minlength=12) / _EASTER_DAYS


@cache
def _usual_easter() -> np.ndarray:
    return np.mean([_easter_shares(year) for year in _LONG_RUN], 0)
