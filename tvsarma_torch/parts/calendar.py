"""Regressors that follow from the dates alone, and so need no future values.

Months and quarters have those of X-12-ARIMA (Findley and others, 1998). Each has a long-run mean of
zero at every time of year, so it leaves the seasonal pattern to the model.

============  ====================================================================================
Monday, ...   the number of Mondays less the number of Sundays; and so on to Saturday
leap year     3/4 in a period with 29 February, and -1/4 in any other with February
Easter        the share of the eight days before Western Easter Sunday, less its long-run mean
============  ====================================================================================

Days have a dummy for each public holiday that is seen in two years, and one for all the others.
Shorter steps have one for each three hours of any holiday, since a holiday changes the day's shape.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from dateutil.easter import easter

from .terms import Term

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")
OTHER_HOLIDAYS = "other holidays"
_EASTER_DAYS, _LONG_RUN = 8, range(1600, 2100)
_BLOCK_HOURS = 3


@dataclass(frozen=True)
class DateEffects(Term):
    """A fit's calendar regressors.

    Attributes:
        step: ``"month"``, ``"quarter"``, ``"day"``, or ``"hour"`` for anything shorter.
        country: the code of the holidays, such as ``"US"`` or ``"US-MN"``.
        holidays: those with a column of their own.
    """

    key = "calendar"
    step: str
    country: str = ""
    holidays: tuple[str, ...] = ()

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
        times = _local(times)
        days, place = np.unique(times.date, return_inverse=True)
        columns = np.zeros((len(days), len(self.holidays) + 1))
        for row, names in zip(columns, _holiday_names(self.country, days), strict=True):
            for name in names:
                row[self.holidays.index(name) if name in self.holidays else -1] = 1
        if self.step == "day":
            return columns[place]
        return columns[place] * np.eye(len(self.names))[times.hour // _BLOCK_HOURS]


def step_of(index: pd.Index) -> str | None:
    """The `DateEffects.step` of a regular index, or None if no calendar effect applies to it."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 2:
        return None
    days = np.median(np.diff(_local(index).to_numpy()) / np.timedelta64(1, "D"))
    if days <= 1:
        return "day" if days == 1 else "hour"
    if isinstance(index.freq, pd.offsets.Tick | pd.offsets.Day | pd.offsets.Week):
        return None  # such as 30 days or 13 weeks, which drift against the months
    return "month" if 28 < days <= 32 else "quarter" if 89 <= days <= 93 else None


def date_effects(index: pd.Index, calendar: bool | str, seen: pd.Index) -> DateEffects:
    """What ``calendar=`` asks for. The holidays' own columns are chosen on the times ``seen``."""
    step = step_of(index)
    if step is None:
        raise ValueError(
            "calendar effects need dates that are a quarter, a month, or at most a day apart, "
            f"but the times start with {', '.join(map(str, index[:2]))}"
        )
    if step in ("month", "quarter"):
        if calendar is not True:
            raise ValueError(
                f"a country's holidays are for daily and hourly data. With a step of a {step}, "
                "ask for the calendar without a country: calendar=True, or --calendar"
            )
        return DateEffects(step)
    if not isinstance(calendar, str):
        raise ValueError(
            "the calendar of daily and hourly data is a country's holidays, so name the country: "
            "calendar='US', or --calendar US. A region follows a dash, as in 'DE-BY'"
        )
    days = np.unique(_local(seen).date)
    named = zip(days, _holiday_names(calendar, days), strict=True)
    years = Counter(name for name, _ in {(name, day.year) for day, own in named for name in own})
    often = sorted(name for name, count in years.items() if count > 1)
    return DateEffects(step, calendar, tuple(often) if step == "day" else ())


def _local(index: pd.Index) -> pd.DatetimeIndex:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def _holiday_names(country: str, days: np.ndarray) -> list[list[str]]:
    """Each day's holidays, in English. A day off in lieu has the name of its holiday."""
    try:
        from holidays import country_holidays
    except ImportError:
        raise ImportError("a country's holidays need a package: pip install holidays") from None
    code, _, region = country.partition("-")
    try:
        known = country_holidays(code.upper(), subdiv=region or None)
    except NotImplementedError as error:
        raise ValueError(
            f"there are no holidays for {country!r} ({error}): give an ISO code, such as 'US' or "
            "'DE-BY'"
        ) from None
    english = "en_US" if "en_US" in known.supported_languages else known.default_language
    known = country_holidays(code.upper(), subdiv=region or None, language=english)
    return [[name.partition(" (")[0] for name in known.get_list(day)] for day in days]


def _by_period(index: pd.Index, months: int) -> np.ndarray:
    """A date stands for the calendar period that holds it, or for the one that it ends."""
    times = _local(index)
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
