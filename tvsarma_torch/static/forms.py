"""The ways in which a model can take frequent data's seasons, and how well each forecasts.

A *form* has a fixed pattern, a seasonal difference under which the season drifts, or both at
different periods. Its score is the mean absolute error of forecasts from several origins in the
last part of a series, by a static fit to the part before. One-step errors cannot tell them apart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..ops.structure import Structure
from .pattern import Slots, fit_pattern

WEEKS_IN_A_YEAR = 365.25 / 7


@dataclass(frozen=True)
class Tuning:
    """Set on other origins than those that ``experiments.frequent`` scores: see its ``--tuning``.

    Attributes:
        frequent: data are frequent if they have a longer period than this, or a year of days.
        longest_lag: past it, a seasonal difference would bring too long a pre-sample.
        origins: how many forecasts make a score.
        cycles, fewest, share: so many of the longest cycle are held out, or so many positions if
            that is more, but at most that share of the series. Forecasts reach half as far.
        year_share: with a year's pattern, a year is held out, or this share. Forecasts reach a
            quarter of a year.
        years: the fewest that leave more than one to fit.
    """

    frequent: int = 12
    longest_lag: int = 336
    origins: int = 8
    cycles: int = 2
    fewest: int = 168
    share: float = 0.25
    year_share: float = 1 / 3
    years: float = 1.65


FORMS = Tuning()


class Form(NamedTuple):
    seasons: tuple[float, ...]
    structure: Structure

    @property
    def differences(self) -> int:
        return self.structure.order[1] + sum(row[1] for row in self.structure.seasonal_order)


def is_frequent(periods: tuple[int, ...], year: float | None) -> bool:
    return year is not None or max(periods, default=0) > FORMS.frequent


def forms_for(
    periods: tuple[int, ...], year: float | None, given: tuple[float, ...] | None = None
) -> tuple[Form, ...]:
    """For those whole periods, shortest first, and a ``year`` of so many positions.

    Each has the seasons that are ``given``, if any are.
    """
    weekly = year is not None and year < 100
    whole = () if weekly else periods
    seasons = (*whole, year) if year else whole
    steady, walking = (2, 0, 1) if year else (2, 0, 0), (1, 1, 1)
    rows: list[tuple[tuple[float, ...], tuple[int, ...], list[tuple[int, ...]]]] = []
    if year:
        rows += [(whole, steady, []), (whole, walking, [])]
    if not periods:
        rows += [(seasons, steady, []), (seasons, walking, [])]
    else:
        short, long = periods[0], periods[-1]
        echo, drifting = (1, 0, 0, short), (0, 1, 1, short)
        kept = (short,) if weekly else seasons  # the difference leaves a year of weeks no pattern
        rows += [(seasons, steady, [echo]), (seasons, walking, [echo])]
        rows += [(kept, steady, [drifting]), (kept, (0, 1, 1) if weekly else walking, [drifting])]
        if not year:  # the short season has a trend
            rows.append(((short,), (1, 0, 0), [(0, 2, 2, short)]))
        if long != short:
            rows.append(((short,), steady, [(1, 1, 1, short)]))
            rows += [(seasons, steady, [own, (0, 1, 1, long)]) for own in (echo, drifting)]
    forms = (
        Form(given or own, Structure.from_orders(order, lags))
        for own, order, lags in rows
        if all(lag[3] <= max(FORMS.longest_lag, periods[0]) for lag in lags)
    )
    return tuple(dict.fromkeys(forms))


def held_out_errors(
    forms: tuple[Form, ...], y: np.ndarray, exog: np.ndarray, slots: Slots
) -> np.ndarray:
    """``[form]``: the scores, infinite where too little is left to fit the form."""
    cycle = max((period for form in forms for period in form.seasons), default=1)
    span = int(min(max(FORMS.cycles * cycle, FORMS.fewest), FORMS.share * len(y)))
    horizon = max(span // 2, 2)
    if cycle % 1 and cycle > 50:  # a year
        span, horizon = int(min(cycle, FORMS.year_share * len(y))), int(cycle / 4)
    first, scores = len(y) - span, np.full(len(forms), np.inf)
    origins = np.linspace(first, len(y) - min(horizon, span) // 2, FORMS.origins).astype(int)
    for k, form in enumerate(forms):
        if (fit := fit_pattern(y[:first], exog[: len(y)], slots, *form)) is not None:
            ends = np.minimum(origins + horizon, len(y))
            misses = [
                fit.forecast(y[:a], b - a) - y[a:b] for a, b in zip(origins, ends, strict=True)
            ]
            sizes = np.abs(np.concatenate(misses))
            if np.isfinite(sizes).any():
                scores[k] = np.nanmean(sizes)
    return scores
