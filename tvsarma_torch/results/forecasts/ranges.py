"""The range of values that each path has had, which its future keeps to.

A random walk has no stationary law. Given time, an unrestricted coefficient drifts or jumps far
from zero, which is a root on the unit circle. That root then sums the errors once more than the
data ever did, and the spread of a long forecast comes from those few paths alone. A drift that
wanders does the same, and so does a volatility whose errors are summed and exponentiated.
"""

import math

import torch
from torch import Tensor

from ..posterior.changes import thinned
from ..posterior.result import Result
from ..posterior.summaries import SKETCH_DRAWS

_OUTSIDE = 0.05  # the share of the draws of the last θ that may lie beyond each end
_SIGMA_ROOM = 2.0  # σ may rise to this multiple of its range's top


def seen_ranges(result: Result, rows: list[int]) -> Tensor:
    """``[row, path, 2]``, in the units of ``origin["paths"]``: the lowest and the highest.

    A range holds the path's median at every time, and its interval at the last.
    """
    spec, size = result.spec, result.spec.structure.size
    ranges = torch.empty(len(rows), spec.path_count, 2, dtype=torch.float64, device="cpu")
    ranges[..., 0], ranges[..., 1] = -math.inf, math.inf
    for own, row in zip(ranges, rows, strict=True):
        if size:
            theta = _sketch(result, row).double().sort(0).values
            beyond = int(_OUTSIDE * len(theta))
            own[:size] = _range(theta[[len(theta) // 2, beyond, -1 - beyond]].movedim(0, -1))
        others = _range(result.arrays["path/bands"][row, :, size:])  # σ, and a varying mean
        if spec.mean == "varying" and spec.structure.difference_span:
            own[spec.mean_column] = others[1]
        if spec.volatility == "dsp":
            own[spec.variance_column, 1] = 2 * torch.log(_SIGMA_ROOM * others[0, 1])
    return ranges


def _sketch(result: Result, row: int) -> Tensor:
    """``[draw, time, coefficient]``: the same few draws of θ, whatever the fit keeps."""
    if "sketch/theta" not in result.arrays:
        draws = result.arrays["draws/theta"][row, :, : result.verdicts[row].draws]
        return thinned(draws, SKETCH_DRAWS)[0]
    count = result.settings.chains * result.verdicts[row].draws
    return result.arrays["sketch/theta"][row, 0, :count]


def _range(bands: Tensor) -> Tensor:
    """``[path, 2]`` from ``[time, path, 3]``: a median, low and high, or NaN in padding."""
    bands = bands[~bands[:, 0, 0].isnan()]
    return torch.stack(torch.cat([bands[..., 0], bands[-1].T]).aminmax(dim=0), -1)
