"""Choose a model's differencing, calendar effects and orders, by tests and static fits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..inputs.effects import with_calendar
from ..inputs.panel import Panel
from ..inputs.positions import on_positions
from ..inputs.screening import NothingToFit, screen
from ..ops.structure import MAX_LAG, Structure
from ..samplers import Spec
from .calendar import calendar_gains
from .differencing import choose_differences, exact_differences
from .orders import choose_orders, pilot_model, without_shocks
from .sample import Sample, take_sample, tie_share
from .search import as_periods
from .transforms import suggested_transform
from .tuning import CHOICE


@dataclass(frozen=True)
class Choice:
    """``ties`` is the share of values that equal the one before, in the median series."""

    structure: Structure
    mean: bool
    ties: float
    reasons: tuple[str, ...]
    calendar: bool | str = False
    periods: tuple[int, ...] = ()

    @property
    def rounded(self) -> bool:
        return self.ties >= CHOICE.many_ties


def choose(
    panel: Panel,
    periods: Any,
    transform: str | None,
    shocks: bool = True,
    calendar: bool | str | None = None,
) -> Choice:
    """One model for a panel's good series: white noise, if it has none."""
    given = as_periods(periods, panel.index)
    panel = on_positions(with_calendar(panel, calendar or False, transform), given)
    try:
        faults = screen(panel, Spec(Structure((0, 0, 0))), transform, "exact").faults
    except NothingToFit:
        return Choice(Structure((0, 0, 0)), True, 0.0, ())
    rows = [row for row in range(len(panel.names)) if row not in faults]
    counts = (panel.lengths - panel.gap_counts)[rows].numpy()
    room = int(np.quantile(counts, 0.1, method="higher"))
    seasons = tuple(s for s in given if 2 * s <= min(room, MAX_LAG))[: CHOICE.most_periods]
    reasons = [
        f"Period {s} is left out: "
        + (f"{room:,} values are under two cycles." if 2 * s > room else "it is past the limits.")
        for s in given
        if s not in seasons
    ]
    long_enough = [row for row, count in zip(rows, counts, strict=True) if count >= room]
    sample = take_sample(panel, long_enough, seasons, transform, room)
    if len(panel.names) > 1:
        reasons.append(f"One model is chosen for the panel, on {len(sample.values)} of its series.")
    if len(sample.values) == len(rows) and (exact := exact_differences(sample, seasons)):
        return Choice(exact, True, 0.0, ("Differencing leaves a constant.",))
    ties = np.median([tie_share(x) for x in sample.values])
    # Shocks and the calendar are judged under a first guess at the differences.
    pilot, on_calendar = pilot_model(seasons, choose_differences(sample, seasons, [])), []
    if calendar is None and sample.allows(pilot):
        gains = calendar_gains(panel, sample.rows, pilot, not pilot.difference_span, transform)
        if np.isfinite(gain := gains.mean()):
            calendar = bool(gain >= CHOICE.calendar_gain)
            change = f"{'lower' if gain > 0 else 'raise'} the AICc by {abs(gain):.1f}"
            on_calendar.append(
                f"Weekday counts, leap years and Easter {change} (they must lower it by "
                f"{CHOICE.calendar_gain:g}): they are {'fitted' if calendar else 'left out'}."
            )
            dated = with_calendar(panel, calendar, transform)
            sample = take_sample(dated, sample.rows, seasons, transform, room)

    @cache
    def cleaned(pilot: Structure) -> Sample:
        return without_shocks(sample, pilot) if shocks else sample

    differences = choose_differences(cleaned(pilot), seasons, reasons)
    reasons += on_calendar
    structure, mean = choose_orders(cleaned, seasons, differences, reasons)
    if transform is None and (better := suggested_transform(panel, rows, structure)):
        reasons.append(f"The errors grow with the level: consider the transform {better!r}.")
    return Choice(structure, mean, float(ties), tuple(reasons), calendar or False, seasons)
