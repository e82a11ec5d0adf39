"""Where each of the model's positions lies in the cycle of each season of a pattern.

Positions already keep to the local day and week. A year is not a whole number of them, so a
season that is a year long goes by the date: a 53rd week or a leap day then moves no peak.
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..ops.waves import YEAR_SLOTS, Season, counted
from ..samplers import Spec
from .panel import Panel
from .positions import periods_of, positions_of

YEAR = 365.25
_NEAR_A_YEAR, _LONGEST_STEP = 0.045, 8  # a share, which lets 252 or 261 working days pass; in days


def _local(times: pd.Index) -> pd.DatetimeIndex:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)


def year_of(index: pd.Index) -> float | None:
    """The number of positions in a year, if they have dates that are at most a week apart."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 2:
        return None
    first, last = _local(index[[0, -1]])
    days = (last - first) / pd.Timedelta(days=1) / (len(index) - 1)
    return YEAR / days if 0 < days <= _LONGEST_STEP else None


def _slots(season: Season, dates: pd.Index, places: np.ndarray, year: float | None) -> np.ndarray:
    """``places [series, position]`` are on ``dates``, and begin at each series' start."""
    if year is None or abs(season.period / year - 1) > _NEAR_A_YEAR:
        return np.broadcast_to(counted(season, places.shape[1]), places.shape)
    local = _local(dates)
    days = local.day_of_year - 1 + ((local.month > 2) & ~local.is_leap_year) + local.hour / 24
    turns = days.to_numpy() * season.slots / YEAR_SLOTS
    return turns.astype(np.int64)[places.clip(max=len(dates) - 1)]


def slots_of(panel: Panel, spec: Spec, rows: list[int], beyond: int = 0) -> Tensor:
    """``[row, position, season]``, from each row's start to ``beyond`` the longest one's end."""
    positions = positions_of(panel, periods_of(spec), beyond)
    times = panel.index.append(panel.future(beyond)) if beyond else panel.index
    dates = times[np.searchsorted(positions, np.arange(positions[-1] + 1), "right") - 1]
    first, last = positions[panel.spans[rows].numpy() - [0, 1]].T
    places = first[:, None] + np.arange((last - first).max() + 1 + beyond)
    year = year_of(dates[: positions[len(panel.index) - 1] + 1])
    slots = [_slots(season, dates, places, year) for season in spec.parts.pattern.seasons]
    return torch.from_numpy(np.stack(slots, -1))
