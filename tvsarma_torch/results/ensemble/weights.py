"""The weights of one series' pool, from how well each model has lately predicted one step ahead.

The errors e, with relative variances v, are taken to be Laplace on the model's scale g. With their
size at its best, and the means weighted towards recent steps, the log score of a step is

    score = -log mean(|e| / √v) - mean(log √v) + mean(log g'(y)).

A model's weight is in proportion to ``exp(c √n score)``, where n counts those steps. Bayes' rule
has n in place of ``c √n``, and would give nearly all to one model. That forecasts worse.
"""

from typing import NamedTuple

import numpy as np
import torch

from ...inputs.transforms import log_slope, positive
from .tuning import ENSEMBLE


class Record(NamedTuple):
    """A model's one-step errors on its own scale, NaN where it has none, and their variances."""

    errors: np.ndarray
    variances: np.ndarray
    transform: str | None


def scores(y: np.ndarray, records: list[Record], recent: np.ndarray) -> np.ndarray:
    """Each record's ``c √n score``, over the steps at which all have an error."""
    common = np.isfinite([record.errors for record in records]).all(0)
    if common.sum() < ENSEMBLE.fewest_errors:
        return np.zeros(len(records))
    levels, count = positive(torch.from_numpy(y[common])), recent[common].sum()
    shares, result = recent[common] / count, []
    for errors, variances, transform in records:
        sds, slopes = np.sqrt(variances[common]), log_slope(levels, transform).numpy()
        size = max(shares @ np.abs(errors[common] / sds), np.finfo(float).tiny)
        result.append(shares @ (slopes - np.log(sds)) - np.log(size))
    return ENSEMBLE.sharpness * np.sqrt(count) * np.array(result)


def weigh(
    y: np.ndarray, sampled: Record | None, members: list[Record], recent: np.ndarray
) -> np.ndarray:
    """The weight of the sampled model, or of a plain forecast, and then those of the members."""
    if sampled is None:
        logs = np.append(-np.inf, scores(y, members, recent))
    else:
        flattered = sampled._replace(errors=sampled.errors * np.exp(ENSEMBLE.flattery))
        logs = scores(y, [flattered, *members], recent)
    weights = np.exp(logs - logs.max())
    weights *= (1 - ENSEMBLE.least_share) / weights.sum()
    weights[0] += ENSEMBLE.least_share
    return weights
