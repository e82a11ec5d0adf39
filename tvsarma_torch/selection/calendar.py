"""Whether calendar effects help a series, by the AICc of two static fits."""

import math

import numpy as np

from ..inputs.panel import Panel
from ..ops.structure import Structure
from ..parts.calendar import DateEffects, step_of
from ..static.arima import differenced, fit_static, of_unit_size, tamed
from ..static.regression import design, fit_regression, relative_scale
from ..static.shocks import found_columns, without_gross
from .tuning import CHOICE


def calendar_gains(
    panel: Panel, rows: list[int], structure: Structure, mean: bool, transform: str | None
) -> np.ndarray:
    """The fall in each row's AICc from weekday counts, leap years and Easter.

    It is NaN for a short series, and for steps other than months and quarters. Both fits have the
    shocks that are found with the calendar in the model, where an early Easter is not one.
    """
    gains, step = np.full(len(rows), math.nan), step_of(panel.index)
    if step not in ("month", "quarter"):
        return gains
    dated = DateEffects(step).columns(panel.index)
    fewest = CHOICE.calendar_years * (12 if step == "month" else 4)
    for k, row in enumerate(rows):
        values, _, exog = panel.left_aligned([row], transform)
        y, own = of_unit_size(without_gross(values[0].numpy())), dated[panel.span(row)]
        given = own[:, :0] if exog is None else exog[0].numpy()
        w = differenced(y, structure)
        if np.isfinite(y).sum() >= fewest and np.isfinite(w).sum() > fewest / 2:
            gains[k] = _gain(w, given, own, structure, mean)
            if not gains[k] < CHOICE.hopeless_calendar:
                shocks = found_columns(y, np.column_stack([given, own]), structure, mean)
                if shocks.size:
                    gains[k] = _gain(w, np.column_stack([given, shocks]), own, structure, mean)
    return gains


def _gain(
    w: np.ndarray, others: np.ndarray, dated: np.ndarray, structure: Structure, mean: bool
) -> float:
    without = design(others, structure, mean)
    both = np.column_stack([without, differenced(dated, structure)])
    if (found := fit_regression(w, without, structure)) is None:
        return math.nan
    scale = relative_scale(tamed(w - without @ found[0].effects), structure)
    return _aicc(w, without, structure, scale) - _aicc(w, both, structure, scale)


def _aicc(w: np.ndarray, columns: np.ndarray, structure: Structure, scale: np.ndarray) -> float:
    count, size = int(np.isfinite(w).sum()), structure.size + columns.shape[1] + 1
    if count < size + 2 or (found := fit_regression(w, columns, structure, scale)) is None:
        return math.nan
    estimate, arma = found
    fit = fit_static(tamed(w - columns @ estimate.effects), structure, arma, scale)
    return -2 * fit.log_likelihood + 2 * size * count / (count - size - 1)
