"""Time indexes: made regular, continued into the future, and written as JSON.

A lag is a number of rows, so every row must be one step after the last.
"""

from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from .grid import Grid, find_grid, label

Data = TypeVar("Data", pd.Series, pd.DataFrame)

MOST_STEPS_PER_ROW = 10


def regularize(data: Data) -> Data:
    """Sort by time and give every skipped time a row of NaN. The input is not changed.

    The index may hold dates (with or without ``freq`` or a time zone), periods, durations,
    numbers or ISO dates as text. Any other labels are kept in their order. Raises ``ValueError``,
    naming the time, if one is missing, repeated or off the grid, or if nine steps in ten are empty.
    """
    index = _as_times(data.index)
    if index.hasnans:
        raise ValueError(f"row {int(index.isna().argmax()) + 1} has no time (NaT or NaN)")
    if index.has_duplicates:
        raise ValueError(_repeated(index))
    data = data.set_axis(index)
    if not _is_time(index) or len(index) < 2:
        return data
    if not index.is_monotonic_increasing:
        data = data.sort_index()
    index = data.index
    grid = find_grid(index)
    if getattr(index, "freq", None) is not None and not isinstance(index, pd.PeriodIndex):
        return data
    size = int(grid.positions[-1]) + 1
    if size > MOST_STEPS_PER_ROW * len(index):
        widest = int(np.diff(grid.positions).argmax())
        raise ValueError(
            f"the times are too sparse: {len(index):,} rows would fill {size:,} steps of "
            f"{grid.step}. The widest gap is from {label(index[widest])} to "
            f"{label(index[widest + 1])}. Correct those times, or resample to a longer step"
        )
    if size > len(index):
        skipped = np.setdiff1d(np.arange(size), grid.positions, assume_unique=True)
        data = data.reindex(index.append(_times(grid, skipped, index)).sort_values())
    return data.set_axis(_with_freq(data.index, grid.freq))


def future_index(index: pd.Index, horizon: int, stop: int | None = None) -> pd.Index:
    """The ``horizon`` times after ``index[stop - 1]`` (the last by default) of a regular index.

    Labels that are not times are continued by their positions.
    """
    stop = len(index) if stop is None else int(stop)
    if horizon < 0 or not 0 < stop <= len(index):
        raise ValueError(
            f"expected horizon >= 0 and 0 < stop <= {len(index)}, got {horizon} and {stop}"
        )
    index = _as_times(index)
    if not _is_time(index):
        return pd.RangeIndex(stop, stop + horizon)
    known = index[stop : stop + horizon]
    if len(known) == horizon:
        return known
    grid = find_grid(index)
    last = len(index) - 1 if len(grid.positions) != len(index) else grid.positions[-1]
    beyond = _times(grid, last + 1 + np.arange(horizon - len(known)), index)
    return _with_freq(known.append(beyond), grid.freq)


def seasonal_periods(index: pd.Index) -> tuple[int, ...]:
    """The seasons that the time step implies, shortest first, whatever the series' length.

    Quarters give (4,), months (12,), weeks (52,), days (7,), business days (5,), hours (24, 168).
    Years, numbers and labels give ().
    """
    index = _as_times(index).dropna().unique()
    if not _is_time(index) or len(index) < 2:
        return ()
    return find_grid(index.sort_values()).periods


def index_to_json(index: pd.Index) -> dict[str, Any]:
    """A dictionary of JSON types from which ``index_from_json`` builds an equal index."""
    name = index.name if isinstance(index.name, str | int | None) else str(index.name)
    record: dict[str, Any] = {"name": name}
    if isinstance(index, pd.PeriodIndex):
        record |= {"kind": "period", "freq": index.freqstr, "ticks": _pack(index.asi8)}
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        freq = None
        with suppress(ValueError):  # a custom calendar has no name that rebuilds it
            freq = index.freqstr if to_offset(index.freqstr) == index.freq else None
        kind = "datetime" if isinstance(index, pd.DatetimeIndex) else "timedelta"
        record |= {"kind": kind, "unit": index.unit, "freq": freq, "ticks": _pack(index.asi8)}
        record["zone"] = _zone_name(getattr(index, "tz", None))
    elif index.dtype.kind in "iu":
        record |= {"kind": "integer", "ticks": _pack(index.to_numpy(dtype=np.int64))}
    else:
        plain = [v if isinstance(v, str | int | float) else str(v) for v in index.tolist()]
        record |= {"kind": "labels", "values": plain}
    return record


def index_from_json(record: dict[str, Any]) -> pd.Index:
    """The inverse of ``index_to_json``."""
    kind, name = record["kind"], record["name"]
    if kind == "labels":
        return pd.Index(record["values"], name=name)
    packed = record["ticks"]
    if isinstance(packed, dict):
        ticks = packed["first"] + packed["step"] * np.arange(packed["length"], dtype=np.int64)
    else:
        ticks = np.array(packed, dtype=np.int64)
    if kind == "integer":
        return pd.Index(ticks, name=name)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(ticks, freq=record["freq"], name=name)
    if kind not in ("datetime", "timedelta"):
        raise ValueError(f"unknown kind of time index: {kind!r}")
    letter = "M" if kind == "datetime" else "m"
    index = pd.Index(ticks.view(f"{letter}8[{record['unit']}]"), name=name)
    if record["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(record["zone"])
    return _with_freq(index, record["freq"])


def _as_times(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        raise ValueError("expected one level of times in the index, got a MultiIndex")
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name)
    if index.dtype.kind == "M" and not isinstance(index, pd.DatetimeIndex):
        return pd.DatetimeIndex(index)
    if index.dtype.kind == "f" and np.isfinite(index).all() and (index == np.rint(index)).all():
        return index.astype(np.int64)
    if _is_time(index) or not len(index):
        return index
    kind = index.inferred_type
    if kind == "integer":
        return index.astype(np.int64)
    if kind == "period":
        return pd.PeriodIndex(index)
    if kind == "string" and index.str.match(r"\d{4}-\d\d(-\d\d|$)").all():
        zoned = index.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$").all()
        return pd.to_datetime(index, format="ISO8601", utc=bool(zoned))
    if kind in ("date", "datetime", "datetime64"):
        zones = {getattr(time, "tzinfo", None) for time in index}
        return pd.to_datetime(index, utc=len(zones) > 1)
    return index


def _is_time(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iufMm"


def _repeated(index: pd.Index) -> str:
    time = index[int(index.duplicated().argmax())]
    message = f"the time {label(time)} is repeated: keep one row for each time"
    if isinstance(time, pd.Timestamp) and time.tz is None and time != time.normalize():
        message += ". If the clocks went back then, give the times their time zone"
    return message


def _times(grid: Grid, positions: np.ndarray, like: pd.Index) -> pd.Index:
    times = grid.times(positions).rename(like.name)
    return times.as_unit(like.unit) if like.dtype.kind in "Mm" else times


def _with_freq(index: pd.Index, freq: object) -> pd.Index:
    if freq is not None:
        with suppress(ValueError):  # dates that a holiday has moved do not conform
            return type(index)(index, freq=freq)
    return index


def _pack(ticks: np.ndarray) -> dict[str, int] | list[int]:
    steps = np.unique(np.diff(ticks))
    if len(steps) == 1:
        return {"first": int(ticks[0]), "step": int(steps[0]), "length": len(ticks)}
    return ticks.tolist()


def _zone_name(zone: Any) -> str | None:
    if zone is None:
        return None
    for attribute in ("key", "zone", "_filename"):  # zoneinfo, pytz, dateutil
        if name := getattr(zone, attribute, None):
            return str(name).rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    if not offset:
        return "UTC"
    minutes = round(offset.total_seconds() / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"
