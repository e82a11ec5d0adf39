"""Times that come twice in a series: settled by a time zone, or refused with a remedy."""

from itertools import islice

import numpy as np
import pandas as pd

from ..time.grid import label
from ..time.labels import TimeError
from ..time.labels.zones import localize, repeated, zone_named, zones_repeating
from .cells import EMPTY, NUMBER, Cells
from .ids import separating
from .options import Options, ReadError, flag, quote

_ZONES_TRIED = 8


def in_zone(
    table: Cells, times: pd.Index, series: np.ndarray, observed: np.ndarray, options: Options
) -> pd.Index:
    """The times in the zone that the caller gives, or that the file names if it needs one.
    A row without values, at a time that the clocks skipped, gets NaT.
    """
    zone = options.timezone
    if not isinstance(times, pd.DatetimeIndex):
        if zone:
            raise ReadError(f"{flag('timezone')} needs dates, but the times are plain numbers")
        return times
    if times.tz is not None:
        return times
    if zone is None:
        row = np.flatnonzero(repeated(times, series))[:1]
        zone = zone_named(" ".join([*table.names, *table.cells[row].ravel()])) if len(row) else None
        if zone is None or localize(times, series, observed, zone)[1]:
            return times
        options.note(f"The clocks go back: took the zone that the file names to be {zone}.")
    local = localize(times, series, observed, zone)[0]
    for row in np.flatnonzero(local.isna() & observed)[:1]:
        raise ReadError(
            f"{table.place(row)}: the time {times[row]} does not exist in {zone}, as the clocks "
            f"went forward then. If these clocks never change, leave out {flag('timezone')}"
        )
    return local


def check_repeats(
    table: Cells,
    times: pd.Index,
    series: np.ndarray,
    names: list[str],
    ids: list[int],
    timing: list[int],
    options: Options,
) -> None:
    """``ids`` and ``timing`` are the columns that gave the series and the times."""
    again = repeated(times, series)
    if not again.any():
        return
    row = int(again.argmax())
    time, first = times[row], ((times == times[row]) & (series == series[row])).argmax()
    observed = np.asarray((np.delete(table.kinds, ids + timing, axis=1) == NUMBER).any(1))
    remedy = _zone_remedy(times, series, observed, row)
    remedy = remedy or _column_remedy(table, times, series, ids, timing)
    shown = f"{time:.12g}" if isinstance(time, float) else label(time)
    within = f" in series {quote(names[series[row]])}" if ids else ""
    places = f"{table.place(first)} and {table.place(row)}"
    problem = f"the time {shown} is repeated{within}, on {places}"
    if remedy is None and (table.cells[first] != table.cells[row]).any():
        raise TimeError(f"{problem}. Keep one row for each time")
    raise ReadError(f"{problem}. {remedy or 'The two are the same: delete one'}")


def _zone_remedy(times: pd.Index, series: np.ndarray, observed: np.ndarray, row: int) -> str | None:
    if not isinstance(times, pd.DatetimeIndex) or (times == times.normalize()).all():
        return None
    clock = times.tz_localize(None)
    for zone in islice(zones_repeating(clock[row]), _ZONES_TRIED):
        if not localize(clock, series, observed, zone)[1]:
            advice = flag("timezone", zone)
            return f"If the clocks went back then, name their zone, such as {advice}"
    return None


def _column_remedy(
    table: Cells, times: pd.Index, series: np.ndarray, ids: list[int], timing: list[int]
) -> str | None:
    """The further columns that tell all the rows apart, as ids or as a part of the time."""
    if repeated(times, series).sum() <= max(1, 0.1 * len(times)):
        return None
    filled = [at for at in range(len(table.names)) if (table.kinds[:, at] != EMPTY).all()]
    codes = {at: pd.factorize(table.cells[:, at])[0] for at in filled if at not in ids + timing}
    groups = pd.factorize(pd.factorize(times)[0] * len(times) + series)[0]
    few = {at: own for at, own in codes.items() if own.max() < len(times) / 2}
    chosen, enough = separating(groups, few)

    def option(keyword: str, columns: list[int]) -> str:
        return flag(keyword, ",".join(table.names[at] for at in columns))

    named = option("id_column", sorted(ids + chosen)) if enough else flag("id_column")
    # A part of the time counts in whole numbers, and stands beside the other parts.
    after = timing[0] + 1
    counts = after in codes and all(c.isdecimal() and int(c) <= 366 for c in table.cells[:, after])
    dated = isinstance(times, pd.DatetimeIndex)
    finer = counts and dated and separating(groups, {after: codes[after]})[1]
    joined = option("time_column", [timing[0], after]) if finer else flag("time_column")
    return (
        f"If the file holds several series, name them with {named}; if the time takes several "
        f"columns, list them in {joined}"
    )
