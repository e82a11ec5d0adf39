"""Finds the regular grid that sorted, distinct times lie on."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .calendar import DAY, HOUR, Calendar, local_clock, open_week

MOST_STEPS_PER_ROW = 10
_DAY = pd.Timedelta(days=1)
WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()  # noqa: SIM905
_SECOND = HOUR // 3600
_DAYS_OF_SLACK = 4  # how far a holiday weekend can move a monthly date


@dataclass(frozen=True)
class Grid:
    """``positions``: the step that each given time is at, the first at 0. ``times``: the inverse,
    for any steps. ``periods``: the seasons that the step implies. ``freq``: pandas' name, if any.
    ``calendar``: which local times occur, if some do not or the clocks may change.
    """

    positions: np.ndarray
    times: Callable[[np.ndarray], pd.Index]
    periods: tuple[int, ...]
    step: str
    freq: str | pd.DateOffset | pd.Timedelta | None = None
    calendar: Calendar | None = None


class _OffGrid(ValueError):
    def __init__(self, position: int, step: str) -> None:
        self.position, self.step = position, step


def label(time: object) -> str:
    """A time as a person would write it: no clock at midnight."""
    if isinstance(time, pd.Timestamp) and time.tz is None and time == time.normalize():
        return str(time.date())
    return str(time)


def find_grid(index: pd.Index) -> Grid:
    """The grid of an increasing index of dates, periods, durations or numbers."""
    try:
        if isinstance(index, pd.PeriodIndex):
            return _period_grid(index)
        if len(index) < 2 and getattr(index, "freq", None) is None and index.dtype.kind in "Mm":
            raise ValueError("one date alone does not show the time step; set the index's freq")
        if isinstance(index, pd.DatetimeIndex):
            return _date_grid(index)
        if isinstance(index, pd.TimedeltaIndex):
            return _elapsed_grid(index)
        return _number_grid(index)
    except _OffGrid as error:
        raise ValueError(
            f"the time {label(index[error.position])} is off the grid: the others are "
            f"{error.step} apart. Correct or drop that row, or resample the series to one step"
        ) from None


def _lattice(ticks: np.ndarray, describe: Callable[[int], str]) -> tuple[np.ndarray, int]:
    """Positions and step of increasing integers. A rare short gap is a stray, not the step."""
    gaps = np.diff(ticks)
    if not len(gaps):
        return np.zeros(1, dtype=np.int64), 1
    sizes, counts = np.unique(gaps, return_counts=True)
    step = int(sizes[counts.argmax()])
    if sizes[0] > 0 and counts[0] > max(2, len(gaps) // 20) and not (gaps % sizes[0]).any():
        step = int(sizes[0])
    if sizes[0] == 0:
        raise _OffGrid(int(gaps.argmin()) + 1, describe(max(step, 1)))
    phase = (ticks - ticks[0]) % step
    if phase.any():
        phases, counts = np.unique(phase, return_counts=True)
        raise _OffGrid(int((phase != phases[counts.argmax()]).argmax()), describe(step))
    return (ticks - ticks[0]) // step, step


def _count(number: int, unit: str) -> str:
    return f"{number} {unit}" + ("" if number == 1 else "s")


def _duration(step: pd.Timedelta) -> str:
    for unit, code in (("week", "W"), ("day", "D"), ("hour", "h"), ("minute", "min")):
        if not step % pd.Timedelta(1, code):
            return _count(step // pd.Timedelta(1, code), unit)
    return f"{step.total_seconds():g} s"


def _seasons(step: int | pd.Timedelta, *cycles: int | pd.Timedelta) -> tuple[int, ...]:
    return tuple(int(cycle // step) for cycle in cycles if cycle > step and not cycle % step)


def _fixed_seasons(step: pd.Timedelta) -> tuple[int, ...]:
    minute, hour = pd.Timedelta(minutes=1), pd.Timedelta(hours=1)
    if step >= 7 * _DAY:
        return _seasons(step, 364 * _DAY)
    if step >= 5 * minute:
        return _seasons(step, _DAY, 7 * _DAY)
    return _seasons(step, hour, _DAY) if step >= minute else _seasons(step, minute, hour)


def _number_grid(index: pd.Index) -> Grid:
    values = index.to_numpy()
    if index.dtype.kind in "iu":
        values = values.astype(np.int64)
        positions, step = _lattice(values, str)
        return Grid(positions, lambda k: pd.Index(values[0] + k * step), (), str(step))
    # Decimal years and the like are printed with few digits, so they only nearly lie on a grid.
    gaps = np.diff(values) if len(values) > 1 else np.ones(1)
    usual = np.quantile(gaps, 0.25, method="lower")
    steps = np.maximum(np.rint(gaps / gaps[np.abs(gaps / usual - 1) < 0.3].mean()), 1)
    size = gaps.sum() / steps.sum()
    stray = np.abs(gaps / size - steps) > 0.15
    if stray.any():
        raise _OffGrid(int(stray.argmax()) + 1, f"{usual:g}")
    positions = np.concatenate([[0], np.cumsum(steps)])[: len(values)].astype(np.int64)
    return Grid(positions, lambda k: pd.Index(values[0] + k * size), (), f"{size:g}")


def _period_grid(index: pd.PeriodIndex) -> Grid:
    first = int(index.asi8[0])
    unit = index.freqstr.lstrip("0123456789")
    positions, step = _lattice(index.asi8, lambda n: f"{n} periods of {unit}")
    step = step if len(index) > 1 else index.freq.n

    def times(k: np.ndarray) -> pd.Index:
        return pd.PeriodIndex.from_ordinals(first + k * step, freq=index.freq)

    sample = _date_grid(times(np.arange(24)).to_timestamp())
    return Grid(positions, times, sample.periods, sample.step)


def _elapsed_grid(index: pd.Index) -> Grid:
    def duration(ticks: int) -> pd.Timedelta:
        return pd.Timedelta(np.timedelta64(ticks, index.unit))

    if len(index) == 1:
        index = index.append(index + index.freq)
    positions, ticks = _lattice(index.asi8, lambda n: _duration(duration(n)))
    step = duration(ticks)

    def times(k: np.ndarray) -> pd.Index:
        return index[0] + pd.TimedeltaIndex((k * ticks).astype(f"m8[{index.unit}]"))

    weekly = isinstance(index, pd.DatetimeIndex) and not step % (7 * _DAY)
    freq = pd.offsets.Week(step.days // 7, weekday=index[0].day_of_week) if weekly else step
    if not weekly and not step % _DAY:
        freq = pd.offsets.Day(step.days)
    return Grid(positions, times, _fixed_seasons(step), _duration(step), freq)


def _date_grid(index: pd.DatetimeIndex) -> Grid:
    if index.freq is not None and not isinstance(index.freq, pd.offsets.Tick | pd.offsets.Day):
        return _offset_grid(index, index.freq)
    if index.freq is not None and len(index) < 30:
        # Too few dates to tell 28 days from a month, or days from business days: ask the freq.
        longer = pd.date_range(index[0], periods=30, freq=index.freq, unit=index.unit)
        return _date_grid(longer)
    calendar = _daily_calendar(index)
    if calendar and not calendar.week.all() and (grid := _opening_grid(index, calendar)):
        return grid
    if index.tz is None:
        return _clock_grid(index)
    clocks_change = index.tz.utcoffset(None) is None
    if calendar and clocks_change and calendar.week.all() and not HOUR % calendar.step:
        return replace(_zoned_grid(index), calendar=calendar)
    return _zoned_grid(index)


def _daily_calendar(index: pd.DatetimeIndex) -> Calendar | None:
    """The calendar of times that lie on a step of the local clock, several of them to a day."""
    clock = np.unique(local_clock(index))
    try:
        step = _lattice(clock, str)[1]
    except _OffGrid:
        return None
    if not _SECOND <= step < DAY or DAY % step:
        return None
    return Calendar.of_week(open_week(clock // step, DAY // step), int(clock[0] % step))


def _opening_grid(index: pd.DatetimeIndex, calendar: Calendar) -> Grid | None:
    """Opening hours as consecutive steps, unless the times are too sparse to show them."""
    first, last = index[0], index[-1]
    if calendar.open_slots(first, last) > MOST_STEPS_PER_ROW * len(index) + calendar.week.size:
        return None
    positions = calendar.between(first, last).get_indexer(index)
    if (positions < 0).any():
        return None

    def times(k: np.ndarray) -> pd.Index:
        return index[:1].append(calendar.after(first, int(k.max())))[k]

    step = pd.Timedelta(microseconds=calendar.step)
    cycles = calendar.cycles[: 2 if step >= pd.Timedelta(minutes=5) else 1]
    periods = tuple(sorted(set(cycles) - {1}))
    return Grid(positions, times, periods, f"{_duration(step)} of opening time", None, calendar)


def _zoned_grid(index: pd.DatetimeIndex) -> Grid:
    # Hours follow elapsed time through a change of the clocks; days and months follow the clock.
    daily = (index[1:] - index[:-1]).median() >= pd.Timedelta(hours=23)
    first, second = (_local_grid, _elapsed_grid) if daily else (_elapsed_grid, _local_grid)
    try:
        return first(index)
    except _OffGrid:
        with suppress(_OffGrid):
            return second(index)
        raise


def _offset_times(first: pd.Timestamp, freq: object) -> Callable[[np.ndarray], pd.Index]:
    return lambda k: pd.date_range(first, periods=int(k.max()) + 1, freq=freq)[k]


def _offset_grid(index: pd.DatetimeIndex, offset: pd.DateOffset) -> Grid:
    times = _offset_times(index[0], offset)
    if grid := _business_grid(index, offset):
        return replace(grid, freq=offset)
    try:
        sample = _clock_grid(pd.DatetimeIndex(times(np.arange(60)).tz_localize(None), freq=None))
        periods, step = sample.periods, sample.step
    except (ValueError, OverflowError):
        periods, step = (), offset.freqstr
    return Grid(np.arange(len(index)), times, periods, step, offset)


def _business_grid(index: pd.DatetimeIndex, offset: pd.DateOffset) -> Grid | None:
    """The grid of business days or hours, with the holidays that the offset knows."""
    if not isinstance(offset, pd.offsets.BusinessDay | pd.offsets.BusinessHour) or offset.n != 1:
        return None
    days = offset.calendar or np.busdaycalendar()
    first = index[0].tz_localize(None)
    usual = pd.offsets.CustomBusinessDay(weekmask=days.weekmask.tolist())
    if hourly := isinstance(offset, pd.offsets.BusinessHour):
        usual = pd.offsets.CustomBusinessHour(
            1, False, usual.weekmask, start=offset.start, end=offset.end
        )
    clock = local_clock(pd.date_range(first, first + 14 * _DAY, freq=usual))
    step = HOUR if hourly else DAY
    week = np.zeros((7, DAY // step), dtype=bool)
    week.flat[clock // step % week.size] = True
    calendar = Calendar.of_week(week, int(clock[0] % step))
    calendar = replace(calendar, holidays=tuple(map(str, days.holidays)))
    if np.ptp(clock % step) or not calendar.between(index[0], index[-1]).equals(index):
        return None
    grid = _opening_grid(index, calendar)
    return grid if hourly or not grid else replace(grid, step="1 business day")


def _local_grid(index: pd.DatetimeIndex) -> Grid:
    clock = index.tz_localize(None)
    # Where the clocks jump at midnight, that day starts at one o'clock.
    starts = (index - pd.Timedelta(seconds=1)).tz_localize(None).normalize() < clock.normalize()
    grid = _clock_grid(clock.where(~starts, clock.normalize()))

    def times(k: np.ndarray) -> pd.Index:
        summer = np.ones(len(k), dtype=bool)
        return grid.times(k).tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")

    return replace(grid, times=times)


def _clock_grid(index: pd.DatetimeIndex) -> Grid:
    gaps = ((index[1:] - index[:-1]) / _DAY).to_numpy()
    even = bool((gaps == gaps[0]).all())
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    same_day = index.day.nunique() == 1 or index.is_month_end.all()
    # Every four weeks or every 30 days is not monthly: such dates drift through the month.
    drifts = not same_day and (even or (usual == 28 and not (gaps % 28).any()))
    if usual >= 26 and not drifts:
        try:
            return _month_grid(index)
        except _OffGrid:
            if (gaps % usual).any():
                raise
    if (index - index.normalize()).nunique() == 1:
        if 12 < usual < 19 and not even:
            for name in ("SMS", "SMS-16", "SME"):
                halves = pd.date_range(index[0], index[-1], freq=name, unit=index.unit)
                if index.isin(halves).all():
                    times = _offset_times(index[0], name)
                    return Grid(halves.get_indexer(index), times, (24,), "half a month", name)
        if usual < 7 and (days := _working_days(index)):
            return _weekday_grid(index, days)
    return _elapsed_grid(index)


def _working_days(index: pd.DatetimeIndex) -> list[int]:
    """The days of the week that occur, if the others are absent too regularly to be gaps."""
    days = sorted(set(index.day_of_week))
    span = (index[-1] - index[0]).days
    if days == [0, 1, 2, 3, 4] and span >= 7:
        return days
    return days if 1 < len(days) < 7 and span >= 28 else []


def _weekday_grid(index: pd.DatetimeIndex, days: list[int]) -> Grid:
    mask = " ".join(WEEKDAYS[day] for day in days)
    dates = index.to_numpy().astype("M8[D]")
    clock = index[0] - index[0].normalize()

    def times(k: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(np.busday_offset(dates[0], k, weekmask=mask)) + clock

    positions = np.busday_count(dates[0], dates, weekmask=mask)
    week = np.isin(np.arange(7), days)[:, None]
    calendar = Calendar.of_week(week, clock // pd.Timedelta(microseconds=1))
    if days == [0, 1, 2, 3, 4]:
        return Grid(positions, times, (5,), "1 business day", "B", calendar)
    return Grid(positions, times, (len(days),), f"1 day ({mask})", None, calendar)


def _month_grid(index: pd.DatetimeIndex) -> Grid:
    months = index.to_numpy().astype("M8[M]")
    dates = index.to_numpy().astype("M8[D]")
    day = int(np.quantile(index.day, 0.5, method="lower"))
    rules: list[tuple[int, str | None, str | None]] = [
        (1, None, "MS"),
        (31, None, "ME"),
        (1, "forward", "BMS"),
        (31, "backward", "BME"),
        (day, None, None),
    ]

    def place(month: np.ndarray, day: int, roll: Any) -> np.ndarray:
        date = np.minimum(month.astype("M8[D]") + (day - 1), (month + 1).astype("M8[D]") - 1)
        return date if roll is None else np.busday_offset(date, 0, roll=roll)

    day, roll, name = max(rules, key=lambda rule: (place(months, *rule[:2]) == dates).sum())
    stray = np.abs((place(months, day, roll) - dates).astype(np.int64)) > _DAYS_OF_SLACK

    def describe(n: int) -> str:
        return _count(n // 12, "year") if n % 12 == 0 else _count(n, "month")

    ticks = months.astype(np.int64)
    if stray.any():
        raise _OffGrid(int(stray.argmax()), describe(max(1, int(np.median(np.diff(ticks))))))
    positions, step = _lattice(ticks, describe)
    clock = index[-1] - index[-1].normalize()

    def times(k: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(place(months[0] + k * step, day, roll)) + clock

    freq = None
    if name is not None:
        anchor = index[0].month
        if step == 3:  # pandas names quarters by their first month of the year, or their last
            anchor = (anchor - 1) % 3 + (10 if day == 31 else 1)
        month = pd.Timestamp(2000, anchor, 1).month_name()[:3].upper()
        unit = {3: "Q", 12: "Y"}.get(step)
        freq = f"{name.replace('M', unit)}-{month}" if unit else f"{step}{name}"
    return Grid(positions, times, _seasons(step, 12), describe(step), freq)
