"""The joint draw of everything that the errors are linear in.

Given the paths, the errors are an affine function of the *unknowns*: the pre-sample values, the
pre-sample errors, the regression coefficients, and each missing value's departure from its
filling, in that order. Their posterior is Gaussian. Perturbing the errors and the prior with
noise and solving the least-squares problem gives a draw (Papandreou and Yuille, 2010).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .likelihood import Layout, precision, terms
from .noise import Source, normal
from .recursion import lagged, solve_lagged
from .tensors import widest


class Regression(NamedTuple):
    """The fixed side of the problem.

    Attributes:
        base: ``[lane, time]``: the differenced series, with its gaps filled.
        design: ``[lane, time, regressor]``, differenced likewise.
        gaps: ``[lane, gap]`` int64 positions in the series before differencing, or -1.
        prior_precision: ``[lane, unknown]``; the prior means are zero.
    """

    base: Tensor
    design: Tensor
    gaps: Tensor
    prior_precision: Tensor


class Solution(NamedTuple):
    """The unknowns, and the values and errors that follow, each led by its pre-sample."""

    unknowns: Tensor
    values: Tensor
    errors: Tensor
    weighted_squares: Tensor
    log_likelihood: Tensor


def draw_linear(
    source: Source,
    layout: Layout,
    steps: Tensor,
    weight: Tensor,
    regression: Regression,
    guess: Tensor,
    presample: bool = True,
) -> Solution:
    """Draw the unknowns, solving from ``guess``. Without ``presample``, that part of it stays."""
    structure, (base, design, gaps, prior) = layout.structure, regression
    p, q, length, count = structure.ar_span, structure.ma_span, base.shape[1], prior.shape[1]
    paths = steps.cumsum(1)[:, 1:]
    ar, ma = terms(layout, paths, weight)
    observed, weight = weight > 0, precision(layout, paths, weight)
    mean = paths[..., layout.mean_column] if layout.mean_column >= 0 else torch.zeros_like(base)

    # One row for each unknown's effect on the values, then one row for the data.
    time = torch.arange(length, device=base.device) + structure.difference_span
    holes = base.new_zeros(*gaps.shape, length)
    for lag, sign in structure.difference_terms:
        holes = holes + sign * (gaps[..., None] + lag == time)
    effects = torch.cat([base.new_zeros(len(base), p + q, length), -design.mT, holes], 1)
    values = base + (guess[:, None] @ effects)[:, 0]
    rows = torch.cat([effects, (values - mean)[:, None]], 1).where(observed[:, None], 0)
    eye = torch.eye(count, p + q, dtype=base.dtype, device=base.device).expand(len(base), -1, -1)
    past = torch.cat([eye, guess[:, None, : p + q]], 1)
    drive = rows - (ar[:, None] * lagged(rows, past[..., :p], structure.ar_lags)).sum(-1)
    early = lagged(torch.zeros_like(rows), past[..., p:], structure.ma_lags)
    solved = solve_lagged(ma, structure.ma_lags, (drive - (ma[:, None] * early).sum(-1)).mT)
    free = torch.arange(count, device=base.device) >= (0 if presample else p + q)
    slopes, errors = solved[..., :-1] * free, solved[..., -1]

    # The normal equations square the condition number, so they are solved in double precision.
    wide, root = widest(base.device), weight.sqrt()
    scaled = (root[..., None] * slopes).to(wide)
    target = (normal(source, length, 0) - root * errors).to(wide)
    pull = (prior.sqrt() * normal(source, count, 1) - prior * guess) * free
    factor = torch.linalg.cholesky_ex(scaled.mT @ scaled + torch.diag_embed(prior)).L
    change = scaled.mT @ target[..., None] + pull[..., None]
    change = torch.linalg.solve_triangular(factor, change, upper=False)
    change = torch.linalg.solve_triangular(factor.mT, change, upper=True).to(base.dtype)

    unknowns, errors = guess + change[..., 0], errors + (slopes @ change)[..., 0]
    squares = (weight * errors * errors).sum(1)
    return Solution(
        unknowns,
        torch.cat([unknowns[:, :p], values + (change.mT @ effects)[:, 0]], 1),
        torch.cat([unknowns[:, p : p + q], errors], 1),
        squares,
        (torch.log(weight / math.tau).where(observed, 0).sum(1) - squares) / 2,
    )
