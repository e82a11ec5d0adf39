"""A time zone as JSON, and back: by its name if that rebuilds it, and else by its offsets."""

import hashlib
import io
import struct
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import tzfile

_DAY = 86_400
# The seconds from 1970, in whole days, that a zone file of the first version holds: 1902 to 2037.
_REACH = 2**31 // _DAY * _DAY - _DAY


def zone_to_json(index: pd.DatetimeIndex) -> str | dict[str, list[int]]:
    """The machine's own zone, for one, has no name that would mean the same on another."""
    for form in (_name, _changes):
        with suppress(KeyError, ValueError, OSError):  # the name is not known
            rebuilt = index.tz_convert(zone_from_json(record := form(index)))
            if rebuilt.tz_localize(None).equals(index.tz_localize(None)):
                return record
    raise ValueError(
        f"the time zone {index.tz!r} cannot be saved: fit on an index with a named zone, such as "
        "y.tz_convert('Europe/Berlin')"
    )


def zone_from_json(record: str | dict[str, list[int]]) -> Any:
    """What ``tz_convert`` takes. Offsets go through a zone file, as in RFC 8536."""
    if isinstance(record, str):
        return record
    changes, offsets = record["changes"], record["offsets"]
    kinds = list(dict.fromkeys(offsets))  # the first holds before any change
    content = struct.pack(">4s16x6l", b"TZif", 0, 0, 0, len(changes), len(kinds), 1)
    content += struct.pack(f">{len(changes)}l", *changes) + bytes(map(kinds.index, offsets[1:]))
    content += b"".join(struct.pack(">l2x", offset) for offset in kinds) + b"\0"
    # pandas takes zones of one name for the same.
    return tzfile(io.BytesIO(content), f"saved-{hashlib.sha256(content).hexdigest()[:12]}")


def _name(index: pd.DatetimeIndex) -> str:
    zone = index.tz
    for attribute in ("key", "zone", "_filename"):  # zoneinfo, pytz, dateutil
        if name := getattr(zone, attribute, None):
            return str(name).rpartition("zoneinfo/")[2]
    if (offset := zone.utcoffset(None)) is None:
        raise KeyError("its offset varies")
    minutes = round(offset.total_seconds() / 60)
    hours = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"
    return hours if offset else "UTC"


def _changes(index: pd.DatetimeIndex) -> dict[str, list[int]]:
    """The seconds at which the offset changes, from the index's start on, and its values."""

    def offset(seconds: np.ndarray) -> np.ndarray:
        times = pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC")
        return times.tz_convert(index.tz).tz_localize(None).as_unit("s").asi8 - seconds

    first = np.clip(int(index.min().timestamp()) - _DAY, -_REACH, _REACH - _DAY)
    daily = offset(days := np.arange(first, _REACH, _DAY))
    changed = np.flatnonzero(np.diff(daily))
    before, after = days[changed], days[changed + 1]
    while (after - before > 1).any():
        middle = (before + after) // 2
        is_old = offset(middle) == daily[changed]
        before, after = np.where(is_old, middle, before), np.where(is_old, after, middle)
    return {"changes": after.tolist(), "offsets": daily[np.r_[0, changed + 1]].tolist()}
