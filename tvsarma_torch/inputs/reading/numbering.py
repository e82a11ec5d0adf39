"""The advice to number the rows, for a file whose times are at fault.

Numbering takes every row as an observation, one step after the last. So it is offered only if
the times that can be read do not show otherwise.
"""

import re

import numpy as np
import pandas as pd

from ..time.grid import find_grid
from ..time.labels import TimeError, parse_times
from .cells import NUMBER, TURNED, Cells
from .ids import id_columns
from .options import NEED_DATES, Options, flag
from .parts import join, time_columns


def numbering(table: Cells, options: Options) -> str | None:
    """The advice, or None if following it would give wrong series."""
    kinds = table.data_kinds()
    parts = time_columns(table, kinds, options)
    if not parts or table.unit == TURNED:
        return None
    rows = table.rows(table.kinds.any(1) & (table.widths > 1))
    labels = join(rows, parts)
    try:
        times, coarse, _ = parse_times(labels, table.names[next(iter(parts))], **options.for_times)
    except TimeError:
        times, coarse = pd.Index(np.full(len(labels), np.nan)), np.zeros(len(labels), dtype=bool)
    values = [at for at in np.flatnonzero(kinds == NUMBER).tolist() if at not in parts]
    observed = rows.numeric_in(values)
    worded = sum(not re.search(r"\d", label) for label in labels[observed])
    if coarse.any() or 0 < worded < observed.sum():
        return None
    ids = id_columns(rows, None, kinds, list(range(len(kinds))), options)
    series = pd.factorize(rows.cells[:, ids].sum(1))[0] if ids else np.zeros(len(labels))
    kept = observed | times.notna()
    groups = pd.Series(times[kept]).groupby(series[kept])
    if not all(_consecutive(pd.Index(own)) for _, own in groups):
        return None
    given = " and ".join(flag(name) for name in NEED_DATES if getattr(options, name) is not None)
    advice = flag("time_column", "none") + (f" in place of {given}" if given else "")
    if (kinds[list(parts)] == NUMBER).any() and options.columns is None:
        choice = flag("value_column" if ids else "columns")
        advice += f", and keep the times out of the series with {choice}"
    return f"If the rows are consecutive steps, oldest first, number them with {advice}"


def _consecutive(times: pd.Index) -> bool:
    """Whether the known times rise and seldom repeat, and the others just fill the gaps."""
    known = times.dropna()
    repeats = known.duplicated().sum()
    if known.empty:
        return True
    if not known.is_monotonic_increasing or repeats > max(1, 0.1 * len(times)):
        return False
    try:
        return bool(find_grid(known.unique()).positions[-1] + 1 == len(times) - repeats)
    except ValueError:  # times that lie on no grid show no gaps
        return not times.hasnans
