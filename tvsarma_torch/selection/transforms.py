"""Whether a series' errors grow with its level, so that it calls for a transform.

Each scale g is scored by the likelihood of y, with e the errors of a static fit to g(y). They are
taken to be Laplace, which resists wild values. With their size at its best, the log likelihood is

    -n log mean|e| + Σ log g'(y).
"""

import numpy as np
import torch
from torch import Tensor

from ..inputs.panel import Panel
from ..inputs.transforms import WORDS, log_slope, positive, takes, transformed
from ..ops.structure import Structure
from ..static.arima import differenced, fit_static, of_unit_size, tamed
from ..static.shocks import without_gross
from .tuning import CHOICE


def suggested_transform(panel: Panel, rows: list[int], structure: Structure) -> str | None:
    """The best transform that all of ``rows`` can take, if it is clearly better than none."""
    values = panel.values[rows]
    if not (names := [name for name in WORDS if (takes(values, name) | values.isnan()).all()]):
        return None
    gains = []
    for row in rows[:: len(rows) // CHOICE.most_series + 1]:
        y = panel.values[row, panel.span(row)][-CHOICE.most_values - structure.difference_span :]
        y = torch.from_numpy(of_unit_size(without_gross(y.numpy())))
        plain, *others = (_log_likelihood(y, structure, name) for name in (None, *names))
        if np.isfinite([plain, *others]).all():
            gains.append(np.subtract(others, plain))
    if not gains:
        return None
    gain = np.median(gains, 0)
    return names[gain.argmax()] if gain.max() >= CHOICE.transform_gain else None


def _log_likelihood(y: Tensor, structure: Structure, transform: str | None) -> float:
    w = tamed(differenced(transformed(y, transform).numpy(), structure))
    if (seen := np.isfinite(w)).sum() < CHOICE.transform_values or not np.ptp(w[seen]):
        return np.nan
    errors = fit_static(w - np.nanmean(w), structure).residuals[seen]
    levels = positive(y)[structure.difference_span :][seen]
    return -len(errors) * np.log(np.abs(errors).mean()) + float(log_slope(levels, transform).sum())
