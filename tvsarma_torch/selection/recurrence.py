"""Whether what a fit leaves unexplained keeps to a day of the month."""

import numpy as np
import pandas as pd

from ..api import Fit
from ..results.posterior.fitted import one_step_errors
from .tuning import CHOICE


def recurrence_notes(fit: Fit) -> list[str]:
    """A sentence on the first series whose errors and shocks do, if its dates are days or finer."""
    index = fit.index.to_timestamp() if isinstance(fit.index, pd.PeriodIndex) else fit.index
    if not isinstance(index, pd.DatetimeIndex) or index.day.nunique() < 28:
        return []
    if np.median(np.diff(index.tz_localize(None))) > pd.Timedelta(days=1):
        return []
    errors, days = one_step_errors(fit.result).numpy(), index.tz_localize(None).normalize()
    shocks = fit.shocks() if fit.model.effects.shocks else None
    for row in fit.result.fitted_rows()[: CHOICE.most_series]:
        left = errors[row].astype(float)
        if shocks is not None:
            own = shocks[shocks["unique_id"] == fit.result.panel.ids[row]]
            left[fit.index.get_indexer(own["ds"])] += own["median"].to_numpy()
        if found := _day_of_month(pd.Series(left, days).groupby(level=0).mean().dropna()):
            whose = f" of series {fit.names[row]!r}" * (len(fit.names) > 1)
            return [
                f"The values{whose} stand out on {found} of the month, which the model does not "
                "forecast: give those days as a regressor, with exog= or terms=."
            ]
    return []


def _day_of_month(errors: pd.Series) -> str | None:
    """The day on which the median error is largest, if it is far beyond the usual size."""
    dates = pd.DatetimeIndex(errors.index)
    turns = np.diff(dates.month) != 0  # so that a month may end on a Friday
    days = {"the last day": np.append(turns, False), "the first day": np.append(False, turns)}
    days |= {f"day {day}": dates.day == day for day in range(2, 29)}
    sizes = {
        words: abs(errors[chosen].median())
        for words, chosen in days.items()
        if chosen.sum() >= CHOICE.recurring_months
    }
    day = max(sizes, key=sizes.__getitem__, default=None)
    return day if day and sizes[day] > CHOICE.recurring_size * errors.abs().median() else None
