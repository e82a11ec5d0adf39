"""Reads a whole column of dates or numbered times, using all its rows to settle what one cannot."""

import datetime

import numpy as np
import pandas as pd

from ..time.grid import find_grid, label
from . import numbers
from .options import Options, ReadError, flag, quote
from .spellings import ISO, Spelling, by_format, spell, to_date

_YEARS_AHEAD = 10  # a two-digit year is never taken to be further in the future


def read_dates(cells: np.ndarray, options: Options) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The dates (NaT where a cell is none), and which cells name a year or a quarter among
    shorter periods.
    """
    codes, distinct = pd.factorize(cells)
    coarse = np.zeros(len(distinct), dtype=bool)
    if options.date_format:
        dates = by_format(distinct, options.date_format)
    elif (iso := _all_iso(distinct)) is not None:
        dates = iso
    else:
        spelled = [spell(cell) if len(cell) < 60 else None for cell in distinct]
        spans = np.array([_months_spanned(one) for one in spelled])
        if spans.any():
            coarse = spans > np.bincount(spans[spans > 0]).argmax()
        spelled = [None if skip else one for one, skip in zip(spelled, coarse, strict=True)]
        dates = _apply_offsets(_choose(spelled, distinct, options), spelled, options)
        _check_short_years(dates, spelled, distinct, options)
    return dates.as_unit("us")[codes], coarse[codes]


def _all_iso(cells: np.ndarray) -> pd.DatetimeIndex | None:
    """The fast path, for valid ISO dates that are all local or all in UTC."""
    utc = all(cell.endswith("Z") for cell in cells)
    if not all(ISO.fullmatch(cell[:-1] if utc else cell) for cell in cells):
        return None
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
    return None if dates.hasnans else dates


def _months_spanned(spelling: Spelling | None) -> int:
    if spelling is None:
        return 0
    fields = next(iter(spelling.fields.values()))
    return 3 if "q" in fields else 6 if "h" in fields else 12 if len(fields) == 1 else 1


def _in_order(spelled: list[Spelling | None], order: str) -> pd.DatetimeIndex:
    fields = [one and (one.fields.get("") or one.fields.get(order)) for one in spelled]
    pairs = list(zip(spelled, fields, strict=True))
    years = _centuries({own["y"] for one, own in pairs if one and own and one.short_year})
    days = [
        to_date(own, years[own["y"]] if one.short_year else own["y"]) if one and own else None
        for one, own in pairs
    ]
    clock = np.array([one.seconds if one else np.nan for one in spelled])
    elapsed = np.rint(np.nan_to_num(clock) * 1e6).astype("m8[us]")
    dates = pd.DatetimeIndex(np.array(days, dtype="M8[D]").astype("M8[us]") + elapsed)
    return dates.where(~np.isnan(clock))


def _centuries(short: set[int]) -> dict[int, int]:
    """Full years that lie as close together as they can, and end in the recent past."""
    if not short:
        return {}
    ring = np.array(sorted(short))
    last = int(ring[np.diff(ring, append=ring[0] + 100).argmax()])
    limit = datetime.date.today().year + _YEARS_AHEAD
    end = limit if len(ring) == 100 else limit - (limit - last) % 100
    return {year: end - (end - year) % 100 for year in short}


def _fill(dates: pd.DatetimeIndex) -> float:
    """The share of their own grid that the dates fill."""
    dates = dates.dropna().unique().sort_values()
    try:
        return len(dates) / (find_grid(dates).positions[-1] + 1) if len(dates) > 1 else 1.0
    except ValueError:
        return 0.0


def _ordered(dates: pd.DatetimeIndex) -> bool:
    dates = dates.dropna()
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _choose(
    spelled: list[Spelling | None], cells: np.ndarray, options: Options
) -> pd.DatetimeIndex:
    orders = sorted({order for one in spelled if one for order in one.fields} - {""})
    if not orders:
        return _in_order(spelled, "")
    if options.dayfirst is not None:
        return _in_order(spelled, "day" if options.dayfirst else "month")
    found: dict[str, pd.DatetimeIndex] = {}
    for order in orders:
        dates = _in_order(spelled, order)
        if not any(dates.equals(other) for other in found.values()):
            found[order] = dates
    most = max(dates.notna().sum() for dates in found.values())
    found = {order: dates for order, dates in found.items() if dates.notna().sum() == most}
    reason = "the only order in which all are dates"
    if len(found) > 1:
        fills = {order: _fill(dates) for order, dates in found.items()}
        good = [order for order in found if fills[order] >= 0.8]
        tidy = any(_ordered(found[order]) for order in good)
        if good:
            reason = "the only order in which they run at a regular step"
            found = {
                order: dates
                for order, dates in found.items()
                if fills[order] >= 0.25 and (_ordered(dates) or not tidy)
            }
    if len(found) > 1 and most:
        one, other = list(found.values())[:2]
        at = int(((one != other) & (one.notna() | other.notna())).argmax())
        if pd.isna(one[at]) or pd.isna(other[at]):
            raise ReadError(
                f"the dates mix day-first and month-first forms, as in {quote(cells[at])}"
            )
        year = f", or {flag('date_format', '%y-%m-%d')} or the like" if "year" in found else ""
        raise ReadError(
            f"the dates are ambiguous: {quote(cells[at])} may be {label(one[at])} or "
            f"{label(other[at])}. Pass {flag('dayfirst', True)} or {flag('dayfirst', False)}{year}"
        )
    order, dates = next(iter(found.items()))
    options.note(f"Read the dates {order} first, {reason}.")
    return dates


def _check_short_years(
    dates: pd.DatetimeIndex, spelled: list[Spelling | None], cells: np.ndarray, options: Options
) -> None:
    short = [at for at, one in enumerate(spelled) if one and one.short_year and pd.notna(dates[at])]
    if not short:
        return
    own = dates[short]
    if len(own) > 2 and (own.day == 1).all() and np.mean(np.abs(np.diff(own.year)) == 1) > 0.8:
        first = spelled[short[0]]
        if first and "d" not in next(iter(first.fields.values())):
            raise ReadError(
                f"in dates like {quote(cells[short[0]])} the number may be a day or a year. "
                f"Add the years, give the form with {flag('date_format', '%b-%y')} or the like, "
                f"or number the rows with {flag('time_column', 'none')}"
            )
    options.note(f"Took the two-digit years to run from {own.year.min()} to {own.year.max()}.")


def _apply_offsets(
    dates: pd.DatetimeIndex, spelled: list[Spelling | None], options: Options
) -> pd.DatetimeIndex:
    offsets = {one.offset for one, ok in zip(spelled, dates.notna(), strict=True) if one and ok}
    if offsets <= {None}:
        return dates
    if None in offsets:
        raise ReadError("some times have an offset from UTC and some have none; make them alike")
    minutes = np.array([(one and one.offset) or 0 for one in spelled])
    if np.abs(minutes).max() >= 24 * 60:
        raise ReadError("a time has an offset from UTC of a day or more")
    utc = (dates - minutes.astype("m8[m]")).tz_localize("UTC")
    if options.timezone:
        return utc
    if len(offsets) == 1:
        return utc.tz_convert(datetime.timezone(datetime.timedelta(minutes=offsets.pop() or 0)))
    if _fill(utc) < _fill(dates):
        options.note("Dropped the offsets from UTC, as the times follow the local clock.")
        return dates
    options.note(f"Converted times with several offsets to UTC; {flag('timezone')} sets a zone.")
    return utc


def read_numbered(cells: np.ndarray, dated: bool, options: Options) -> pd.Index:
    """Times written as numbers (NaN or NaT where a cell is none). ``dated`` says that the column's
    name promises calendar dates.
    """
    codes, distinct = pd.factorize(cells)
    found = [numbers.readings(cell) for cell in distinct]
    mark = options.decimal or ("." if all("." in own for own in found if own) else ",")
    values = np.array([float(own.get(mark, "nan")) for own in found])
    values[np.abs(values) > 2.0**62] = np.nan
    known = ~np.isnan(values)
    dates = _as_dates(values[known], dated, options) if known.any() else None
    if dates is None:
        return pd.Index(values[codes])
    return dates.as_unit("us")[np.maximum(np.cumsum(known) - 1, 0)].where(known)[codes]


def _as_dates(values: np.ndarray, dated: bool, options: Options) -> pd.DatetimeIndex | None:
    low, high, whole = values.min(), values.max(), bool((values == np.rint(values)).all())
    if 1500 <= low <= high < 2300:
        years, part = np.divmod(values + 1e-9, 1)
        if whole:
            return _from_months(years, 1) if dated or low >= 1800 else None
        for scale, most, months in ((100, 12, 1), (10, 4, 3)):  # 2000.01 to .12; 2000.1 to .4
            number = part * scale
            if (
                np.abs(number - np.rint(number)).max() < 1e-4
                and 0.9 < number.min() <= number.max() < most + 0.1
            ):
                return _from_months(years, (np.rint(number) - 1) * months + 1)
        for shift in (0.0, 0.5):  # decimal years, at the start or the middle of each month
            if np.abs(values * 12 - shift - np.rint(values * 12 - shift)).max() < 0.07:
                return _from_months(0 * years, np.rint(values * 12 - shift) + 1)
        return None
    if whole:
        for form in ("%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
            if 1500 <= low / 10 ** (len(form) - 2) <= high / 10 ** (len(form) - 2) < 2300:
                dates = by_format(values.astype(np.int64).astype(str), form)
                if dates.notna().mean() > 0.8:
                    return dates
    if 3000 <= low <= high < 110_000 and (dated or (not whole and 20_000 < low <= high < 60_000)):
        options.note("Read the times as a spreadsheet's day numbers, in which 36526 is 2000-01-01.")
        seconds = np.rint((values - 25_569) * 86_400)
        minutes = 60 * np.rint(seconds / 60)
        if np.abs(seconds - minutes).max() <= 5 and len(set(minutes)) == len(set(seconds)):
            seconds = minutes  # the fractions of a day were printed with few digits
        return pd.DatetimeIndex(seconds.astype(np.int64).astype("M8[s]"))
    for unit, per_second in (
        ("seconds", 1.0),
        ("milliseconds", 1e3),
        ("microseconds", 1e6),
        ("nanoseconds", 1e9),
    ):
        if 1e8 <= low / per_second <= high / per_second < 5e9:
            options.note(f"Read the times as {unit} since 1970, in UTC.")
            ticks = np.rint(values / per_second * 1e3).astype(np.int64).astype("M8[ms]")
            return pd.DatetimeIndex(ticks).tz_localize("UTC")
    return None


def _from_months(years: np.ndarray, months: np.ndarray | int) -> pd.DatetimeIndex:
    ticks = ((years - 1970) * 12 + months - 1).astype(np.int64)
    return pd.DatetimeIndex(ticks.astype("M8[M]").astype("M8[s]"))
