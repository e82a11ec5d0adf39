"""Whether a series' errors grow with its level, so that it calls for a transform.

If the errors' size is proportional to ``level ** b``, then b = 1/2 calls for square roots and b = 1
for logs. Each b is scored by a Laplace likelihood, which resists wild values, of a static fit's
errors e. With the constant of proportion at its best, that is

    -n log mean(|e| / level ** b) - b Σ log level.
"""

import numpy as np

from ..effects.static import differenced, fit_static, tamed
from ..inputs.panel import Panel
from ..ops.structure import Structure

_POWERS = {"sqrt": 0.5, "log": 1.0}
_LEAST_GAIN = 5.0  # in log likelihood, in the median series
_LOWEST_LEVEL = 0.1  # of the mean: a prediction can be zero, or less
_MOST_SERIES, _MOST_VALUES, _FEWEST_VALUES = 32, 2000, 24


def suggested_transform(panel: Panel, rows: list[int], structure: Structure) -> str | None:
    """The best transform that all of ``rows`` can take, if it is clearly better than none."""
    values = panel.values[rows]
    if not rows or (values < 0).any():
        return None
    names = ["sqrt"] if (values == 0).any() else list(_POWERS)
    gains = []
    for row in rows[:: -(-len(rows) // _MOST_SERIES)]:
        y = panel.values[row, panel.span(row)].numpy()[-_MOST_VALUES - structure.difference_span :]
        w = tamed(differenced(y, structure))
        if (seen := np.isfinite(w)).sum() >= _FEWEST_VALUES and np.ptp(w[seen]) > 0:
            errors = fit_static(w - np.nanmean(w), structure).residuals[seen]
            level = (y[structure.difference_span :][seen] - errors) / np.nanmean(y)
            level, sizes = level.clip(min=_LOWEST_LEVEL), np.abs(errors)
            ratios = [np.mean(sizes / level ** _POWERS[name]) / sizes.mean() for name in names]
            shifts = [_POWERS[name] * np.log(level).sum() for name in names]
            gains.append(-len(errors) * np.log(ratios) - shifts)
    if not gains:
        return None
    gain = np.median(gains, 0)
    return names[gain.argmax()] if gain.max() >= _LEAST_GAIN else None
