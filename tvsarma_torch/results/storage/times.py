"""A time index and its calendar as JSON, and back."""

from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ...inputs.time.calendar import Calendar
from ...inputs.time.grid import WEEKDAYS
from ...inputs.time.index import with_freq
from .zones import zone_from_json, zone_to_json

# The offsets that no name rebuilds.
_OFFSETS = {
    name: getattr(pd.offsets, name)
    for name in (
        *("DateOffset", "BusinessHour", "CustomBusinessHour", "CustomBusinessDay"),
        *("CustomBusinessMonthBegin", "CustomBusinessMonthEnd"),
    )
}


def calendar_from_json(record: dict[str, Any] | None) -> Calendar | None:
    if record is None:
        return None
    opening = tuple((first, stop) for first, stop in record["opening"])
    return Calendar(record["step"], record["phase"], opening, tuple(record["holidays"]))


def index_to_json(index: pd.Index) -> dict[str, Any]:
    """A dictionary of JSON types from which ``index_from_json`` builds an equal index."""
    name = index.name if isinstance(index.name, str | int | None) else str(index.name)
    record: dict[str, Any] = {"name": name}
    if isinstance(index, pd.PeriodIndex):
        record |= {"kind": "period", "freq": index.freqstr, "ticks": _pack(index.asi8)}
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        freq = _freq_to_json(index)
        kind = "datetime" if isinstance(index, pd.DatetimeIndex) else "timedelta"
        record |= {"kind": kind, "unit": index.unit, "freq": freq, "ticks": _pack(index.asi8)}
        record["zone"] = zone_to_json(index) if getattr(index, "tz", None) else None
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
        index = index.tz_localize("UTC").tz_convert(zone_from_json(record["zone"]))
    freq = record["freq"]
    if isinstance(freq, dict):
        freq = _OFFSETS[freq["offset"]](**freq["keywords"])
    return with_freq(index, freq)


def _freq_to_json(index: pd.Index) -> str | dict[str, Any] | None:
    """The freq's name, or else the offset's class and keywords."""
    freq = index.freq
    if freq is None:
        return None
    days = getattr(freq, "calendar", None)
    with suppress(ValueError):
        if days is None and to_offset(index.freqstr) == freq:
            return index.freqstr
    if type(freq) not in _OFFSETS.values():
        return None
    keywords: dict[str, Any] = {k: v for k, v in freq.kwds.items() if type(v) is int}
    if days is not None:
        names = list(compress(WEEKDAYS, days.weekmask))
        spelled = sorted(str(freq.weekmask).split()) == sorted(names)  # offsets compare the text
        keywords["weekmask"] = freq.weekmask if spelled else " ".join(names)
        keywords["holidays"] = list(map(str, freq.holidays or days.holidays))
    if isinstance(freq, pd.offsets.BusinessHour):
        keywords |= {end: [f"{t:%H:%M}" for t in getattr(freq, end)] for end in ("start", "end")}
    return {"offset": type(freq).__name__, "keywords": keywords | {"n": freq.n}}


def _pack(ticks: np.ndarray) -> dict[str, int] | list[int]:
    steps = np.unique(np.diff(ticks))
    if len(steps) == 1:
        return {"first": int(ticks[0]), "step": int(steps[0]), "length": len(ticks)}
    return ticks.tolist()
