"""The errors of a series that has gaps, by putting each missing value's prediction in its place.

The model is ``φₜ(L) (Δyₜ - meanₜ) = ψₜ(L) εₜ``. Where y is observed it is solved for ε. Where y is
missing, ε is taken as zero and it is solved for y. Both unknowns obey one linear recursion, so no
value is read back and nothing loops over time in Python.

This is exact up to the first gap, and the prediction of the first value after that gap is exact
too. It is approximate in two ways. Later values are scored with the scale σ, though their variance
also holds that of the missing errors. And they do not revise the value that was put in.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops.custom import delayed, solve
from ..ops.polynomials import expand
from ..ops.series import difference, join, take_times, to_errors
from ..ops.structure import Structure
from ..ops.tensors import widest


class Past(NamedTuple):
    """What came before a series, oldest first: ``Δy - mean``, the errors, and y itself."""

    values: Tensor
    errors: Tensor
    levels: Tensor


class Filtered(NamedTuple):
    """The terms of `Past` at each time of a series, and whether that time has an error to score."""

    values: Tensor
    errors: Tensor
    levels: Tensor
    scored: Tensor

    def end(self, past: Past, length: Tensor | int) -> Past:
        """The past of what follows the first ``length`` times, which is ``[..., 1]``."""
        return Past(
            *(
                take_times(join(old, new), length + torch.arange(old.shape[-1], device=old.device))
                for old, new in zip(past, (self.values, self.errors, self.levels), strict=True)
            )
        )


def may_have_gaps(y: Tensor) -> bool:
    """False only if y has no NaN, and that can be read with no host sync and in no transform."""
    if torch.compiler.is_compiling() or y.device.type != "cpu":
        return True
    return torch._C._are_functorch_transforms_active() or bool(y.isnan().any())


def between_ends(observed: Tensor) -> Tensor:
    """True from each row's first true entry to its last."""
    count = observed.cumsum(-1)
    return (count > 0) & (observed | (count < count[..., -1:]))


def carried_forward(y: Tensor) -> Tensor:
    """With the latest value in place of each NaN, or zero if there has been none."""
    missing, times = y.isnan(), torch.arange(y.shape[-1], device=y.device)
    latest = torch.where(missing, 0, times).cummax(-1).values
    return take_times(torch.where(missing, 0.0, y), latest)


def filter_complete(
    y: Tensor, coefficients: Tensor, mean: Tensor, structure: Structure, past: Past
) -> Filtered:
    """`filter_gaps` for a series that has none, in fewer operations."""
    values = difference(y, structure, past.levels) - mean
    errors = to_errors(values, coefficients, structure, past.values, past.errors)
    return Filtered(values, errors, y, torch.ones_like(y, dtype=torch.bool))


def filter_gaps(
    y: Tensor, coefficients: Tensor, mean: Tensor, structure: Structure, past: Past
) -> Filtered:
    """Filter ``y [..., time]``, in which NaN is a gap, as it is in ``past.levels``.

    A gap starts from a guess, the latest value, and gets a correction c. The unknown is v = ε
    where y is observed and v = -c in a gap. With δ the differencing polynomial,

        v[t] + Σⱼ ψⱼ[t] (v observed)[t-j] + Σᵢₖ φᵢ[t] δₖ (v gap)[t-i-k] = φₜ(L) (Δguess - mean)[t]

    where j and i + k run from 1, and φᵢ is the weight of Lⁱ in φ(L).
    """
    span = structure.difference_span
    whole = join(past.levels, y)
    predictable = _predictable(whole, structure)
    gap, scored = predictable & y.isnan(), predictable & ~y.isnan()
    first, guess = carried_forward(whole).split([span, y.shape[-1]], -1)
    guessed = predictable * (difference(guess, structure, first) - mean)

    ar, ma = (weights.unbind(-1) for weights in expand(coefficients, structure))
    drive = guessed
    terms: dict[int, Any] = defaultdict(float)
    for lag, weight in zip(structure.ma_lags, ma, strict=True):
        drive = drive - weight * _earlier(past.errors, torch.zeros_like(y), lag)
        terms[lag] = terms[lag] + weight * delayed(scored, lag)
    for lag, weight in zip(structure.ar_lags, ar, strict=True):
        drive = drive - weight * _earlier(past.values, guessed, lag)
        for extra, delta in structure.difference_terms:
            moved = delayed(predictable, lag) & delayed(gap, lag + extra)
            terms[lag + extra] = terms[lag + extra] - delta * weight * moved
    for lag, delta in structure.difference_terms[1:]:
        terms[lag] = terms[lag] + delta * delayed(gap, lag).to(y.dtype)
    unknown = _solve([predictable * x for x in terms.values()], tuple(terms), predictable * drive)

    correction = -unknown * gap
    values = guessed + predictable * difference(correction, structure)
    return Filtered(values, unknown * scored, guess + correction, scored)


def _solve(terms: list[Tensor], lags: tuple[int, ...], drive: Tensor) -> Tensor:
    """A compiled transform runs a scan, whose check on TF32 in float32 cannot be traced."""
    if torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active():
        wide = widest(drive.device)
        return solve([term.to(wide) for term in terms], lags, drive.to(wide)).to(drive.dtype)
    return solve(terms, lags, drive)


def _earlier(past: Tensor, values: Tensor, lag: int) -> Tensor:
    return join(past, values)[..., past.shape[-1] - lag : -lag]


def _predictable(levels: Tensor, structure: Structure) -> Tensor:
    """Whether the difference at each time after the first span reaches only levels that are known.

    A level that is missing in the first span has no prediction, and nor has a missing one whose
    difference reaches such a level. A time that reaches one is conditioned on, like the first span.
    ``doubt`` is positive at those levels. It averages over lags, where a sum could overflow.
    """
    span = structure.difference_span
    missing = levels.isnan()
    lags = tuple([lag for lag, _ in structure.difference_terms[1:]])
    if not lags:
        return torch.ones_like(missing)
    early = torch.arange(missing.shape[-1], device=missing.device) < span
    share = (missing & ~early).to(levels.dtype) / len(lags)
    doubt = _solve([-share] * len(lags), lags, (missing & early).to(levels.dtype))
    return torch.stack([delayed(doubt, lag) for lag in lags]).sum(0)[..., span:] == 0
