"""Puts local times in their zone, through the hour that the clocks repeat and the one they skip."""

import re
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

# A zone for each common set of abbreviations. These are also tried first when one is suggested.
_ABBREVIATIONS = {
    "America/New_York": "E[SDP]T",
    "Europe/Brussels": "CES?T|MES?Z",
    "Europe/London": "BST|WES?T",
    "Europe/Athens": "EES?T",
    "Australia/Sydney": "AE[SD]T",
    "Pacific/Auckland": "NZ[SD]T",
    "America/Chicago": "C[SDP]T",
    "America/Denver": "M[SDP]T",
    "America/Los_Angeles": "P[SDP]T",
    "America/Anchorage": "AK[SD]T",
}
ABBREVIATION = "|".join(_ABBREVIATIONS.values())
_INSTANT = pd.Timedelta(microseconds=1)


def zone_named(text: str) -> str | None:
    """The zone whose abbreviation stands in the text, as in ``Time (CET/CEST)``."""
    found = (zone for zone, short in _ABBREVIATIONS.items() if re.search(rf"\b({short})\b", text))
    return next(found, None)


def repeated(times: pd.Index, series: np.ndarray, keep: str = "first") -> np.ndarray:
    """The rows whose series has their time already."""
    return pd.MultiIndex.from_arrays([series, times]).duplicated(keep)


def localize(
    times: pd.DatetimeIndex, series: np.ndarray, observed: np.ndarray, zone: str
) -> tuple[pd.DatetimeIndex, int]:
    """The times in the zone (NaT where the clocks skipped one), and how many of the ``observed``
    rows are then at no time or at one that their ``series`` already has.

    A label may mark the start or the end of its interval. One that marks the end is on the clock
    that ran just before it, so New York repeats 02:00, not 01:00. The reading with fewer faults
    is taken; under either, a time keeps its meaning.
    """
    # Of the hour that comes twice, the earlier row is in summer time, unless time runs upward.
    backward = np.sign(np.diff(times.asi8)).sum() < 0
    again = repeated(times, series, "last" if backward else "first")
    if (times == times.normalize()).all():
        readings = [times.tz_localize(zone, ambiguous=~again, nonexistent="shift_forward")]
    else:
        readings = [
            (times - lead).tz_localize(zone, ambiguous=~again, nonexistent="NaT") + lead
            for lead in (0 * _INSTANT, _INSTANT)
        ]

    def faults(local: pd.DatetimeIndex) -> int:
        return int(np.where(local.isna(), observed, repeated(local, series)).sum())

    best = min(readings, key=faults).as_unit(times.unit)
    return best, faults(best)


def zones_repeating(time: pd.Timestamp) -> Iterator[str]:
    """The zones whose clocks went back over this local time, the best known first."""
    moments = [moment.to_pydatetime(warn=False) for moment in (time, time - _INSTANT)]
    known = zoneinfo.available_timezones()
    for name in [*(name for name in _ABBREVIATIONS if name in known), *sorted(known)]:
        local = [moment.replace(tzinfo=zoneinfo.ZoneInfo(name)) for moment in moments]
        if any(one.replace(fold=1).timestamp() > one.timestamp() for one in local):
            yield name
