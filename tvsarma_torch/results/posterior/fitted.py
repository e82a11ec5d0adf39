"""One-step predictions within the fitted data."""

import math

import torch
from torch import Tensor

from ...inputs.positions import on_positions, periods_of, positions_of
from ...inputs.transforms import transformed, untransformed
from .result import Result
from .summaries import KEPT_PROBABILITY
from .tables import has_results, imputations


def one_step_errors(result: Result) -> Tensor:
    """``[series, time]``: the median of errors over σ times that of σ, which all fits keep."""
    sigma = result.arrays["path/bands"][:, :, result.spec.structure.size, 0]
    return result.arrays["path/residuals"] * sigma * result.arrays.get("path/profile", 1)


def fitted_values(result: Result) -> Tensor:
    """``[series, time]``: each value less its error, on the data's scale.

    A missing value counts as its median imputation.
    """
    panel, periods = result.panel, periods_of(result.spec)
    y = on_positions(panel, periods).values[:, positions_of(panel, periods)]
    filled = panel.values.clone()
    medians = imputations(result, KEPT_PROBABILITY)["median"].to_numpy(dtype=float)
    filled[filled.isnan() & has_results(result)] = torch.tensor(medians, device="cpu")
    y = transformed(filled.where(y.isnan(), y), result.transform)
    fitted = untransformed(y - one_step_errors(result), result.transform).maximum(
        panel.floors[:, None]
    )
    return fitted.where(has_results(result), math.nan).to(result.settings.dtype)
