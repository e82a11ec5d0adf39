"""The local times at which a series can have a value, and how a seasonal model counts them.

The local clock is cut into *slots* of one step. A *tick* numbers them from a Monday's first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

HOUR = 3_600_000_000  # microseconds, as are all durations here
DAY = 24 * HOUR
_FIRST_MONDAY = 4  # days after 1970-01-01
_LONGEST_CLOCK_CHANGE = 2 * HOUR
# A slot is closed if it never has a value in this many chances or more, and if gaps that fall at
# random would leave any slot so empty with less than this probability.
_FEWEST_CHANCES, _COINCIDENCE = 2, 0.05


def local_clock(times: pd.DatetimeIndex) -> np.ndarray:
    """What the local clock reads, in microseconds since a Monday's midnight."""
    return times.tz_localize(None).as_unit("us").asi8 - _FIRST_MONDAY * DAY


@dataclass(frozen=True)
class Calendar:
    """A week's opening times, less holidays, in the time zone of the times that it is given.

    Attributes:
        step: the length of a slot, which divides a day.
        phase: how long after midnight a day's first slot begins.
        opening: the runs ``(first, stop)`` of the week's slots that are open.
        holidays: closed days, as ISO dates.
    """

    step: int
    phase: int
    opening: tuple[tuple[int, int], ...]
    holidays: tuple[str, ...] = ()

    @classmethod
    def of_week(cls, week: np.ndarray, phase: int) -> Calendar:
        """From the open slots as a mask ``[weekday, slot of the day]``."""
        edges = np.flatnonzero(np.diff(np.r_[False, week.ravel(), False])).tolist()
        return cls(DAY // week.shape[1], phase, tuple(zip(edges[::2], edges[1::2], strict=True)))

    @cached_property
    def week(self) -> np.ndarray:
        week = np.zeros(7 * DAY // self.step, dtype=bool)
        for first, stop in self.opening:
            week[first:stop] = True
        return week.reshape(7, -1)

    @property
    def _counted(self) -> np.ndarray:
        """The week with each open day at full length."""
        return np.outer(self.week.any(1), self.week.any(0))

    @property
    def cycles(self) -> tuple[int, int]:
        """The steps in a day and in a week, when a short day is counted as a full one."""
        day = int(self.week.any(0).sum())
        return day, day * int(self.week.any(1).sum())

    def ticks(self, times: pd.DatetimeIndex) -> np.ndarray:
        return (local_clock(times) - self.phase) // self.step

    def open_slots(self, first: pd.Timestamp, last: pd.Timestamp) -> int:
        """An upper bound on the number of times from ``first`` to ``last``, cheap to find."""
        return int(self.week.sum()) * ((last - first).days // 7 + 2)

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """The times that occur from ``first`` to ``last``, with both ends."""
        low, high = self.ticks(pd.DatetimeIndex([first, last])) // self.week.size
        ticks = np.arange(low, high + 1)[:, None] * self.week.size + np.flatnonzero(self.week)
        clock = (ticks.ravel() * self.step + self.phase + _FIRST_MONDAY * DAY).astype("M8[us]")
        closed = np.isin(clock.astype("M8[D]"), np.array(self.holidays, dtype="M8[D]"))
        times = pd.DatetimeIndex(clock[~closed])
        if first.tz is not None:
            summer = np.ones(len(times), dtype=bool)
            if self.step > HOUR:
                times = times.tz_localize(first.tz, ambiguous=summer, nonexistent="shift_forward")
            else:
                early, late = (times.tz_localize(first.tz, s, "NaT") for s in (summer, ~summer))
                times = early.append(late).dropna().unique().sort_values()
        return times[(times >= first) & (times <= last)].as_unit(first.unit)

    def after(self, time: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """The next ``count`` times that occur."""
        days = 7 * count // int(self.week.sum()) + 1
        while True:
            times = self.between(time, (time + np.timedelta64(days, "D")).as_unit(time.unit))
            if len(times := times[times > time]) >= count:
                return times[:count]
            days *= 2

    def has_slot(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Whether each is on a weekday and at a time of day that are ever open."""
        ticks, rest = np.divmod(local_clock(times) - self.phase, self.step)
        day, slot = np.divmod(ticks, self.week.shape[1])
        return (rest == 0) & self._counted[day % 7, slot]

    def steps(self, times: pd.DatetimeIndex, periods: Sequence[int]) -> np.ndarray:
        """Number consecutive times, from 0, so that lags of these periods keep to the calendar.

        - If a period is the whole clock's day or week (24 for a shop's hours), every slot counts.
        - If one fits the open day or week, every open time of day counts on every open weekday.
          So a holiday, a short day's end and the hour that the clocks skip are steps with no time.
        - Otherwise no season is tied to the calendar, and each time is a step.

        The numbers never fall: when the clocks go back they wait until the clock has caught up.
        """
        size, (day, week) = self.week.shape[1], self.cycles
        whole = size > 1 and bool({size, 7 * size} - {day, week} & set(periods))
        cycle = day if day > 1 else week
        fits = any(not (p % cycle and cycle % p) and HOUR % (p * self.step) for p in periods)
        if not (whole or fits):
            return np.arange(len(times))
        ticks = self.ticks(times)
        if times.tz is not None and self.step <= HOUR:
            back = np.arange(0, _LONGEST_CLOCK_CHANGE, self.step).astype("m8[us]")
            ticks[0] = self.ticks(times[0] - pd.TimedeltaIndex(back)).max()
        ticks = np.maximum.accumulate(ticks)
        if not whole:
            counted = self._counted.cumsum()
            weeks, slots = np.divmod(ticks, self.week.size)
            ticks = weeks * week + counted[slots]
        return ticks - ticks[0]


def open_week(ticks: np.ndarray, size: int) -> np.ndarray:
    """The open slots ``[weekday, size]`` that increasing, distinct ticks show.

    Closed weekdays, closed times of day, and a weekday's own hours are each judged on their own.
    A day with no value at all says nothing about the hours.
    """
    day, slot = np.divmod(ticks, size)
    days = np.bincount(np.unique(day) % 7, minlength=7)
    seen = np.bincount(day % 7 * size + slot, minlength=7 * size).reshape(7, size)
    chances = np.repeat(days[:, None], size, 1)
    chances[day[0] % 7, : slot[0]] -= 1
    chances[day[-1] % 7, slot[-1] + 1 :] -= 1
    passed = np.bincount(np.arange(day[0], day[-1] + 1) % 7, minlength=7)
    weekend = days[:5].all() and not days[5:].any() and passed.sum() > 7
    weekdays = days > 0 if weekend else ~_closed(days, passed)
    hours = ~_closed(seen.sum(0), chances.sum(0))
    return np.outer(weekdays, hours) & ~_closed(seen, chances)


def _closed(seen: np.ndarray, chances: np.ndarray) -> np.ndarray:
    used = seen > 0
    gap_rate = (chances[used].sum() - seen.sum() + 1) / (chances[used].sum() + 2)
    by_chance = used.sum() * gap_rate**chances
    return ~used & (chances >= _FEWEST_CHANCES) & (by_chance < _COINCIDENCE)
