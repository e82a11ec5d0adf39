"""From a series to its errors and back, given the coefficient paths. All of it is differentiable.

Series are ``[..., time]`` and coefficients are ``[..., time or 1, coefficient]``. Batch axes
broadcast. Whatever came before the series is given oldest first, and is zero if left out.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .custom import solve
from .structure import Structure


def join(past: Tensor, values: Tensor) -> Tensor:
    """Concatenate in time, broadcasting the batch axes."""
    batch = torch.broadcast_shapes(past.shape[:-1], values.shape[:-1])
    return torch.cat([past.expand(*batch, -1), values.expand(*batch, -1)], -1)


def _polynomials(coefficients: Tensor, structure: Structure) -> tuple[list[Tensor], list[Tensor]]:
    """The weights of ``φ(L) - 1`` and ``ψ(L) - 1`` at ``ar_lags`` and ``ma_lags``.

    This is `polynomials.expand` with the AR sign applied, and each term contiguous in time.
    """
    columns = coefficients.movedim(-1, 0).contiguous().unbind(0)
    terms: dict[str, list[Tensor]] = {"ar": [], "ma": []}
    for factor in structure.factors:
        earlier = list(terms[factor.kind])
        for column in columns[factor.columns]:
            weight = -column if factor.kind == "ar" else column
            terms[factor.kind] += [weight, *(weight * term for term in earlier)]
    return terms["ar"], terms["ma"]


def _add_lagged(
    total: Tensor, terms: list[Tensor], lags: tuple[int, ...], values: Tensor, past: Tensor | None
) -> Tensor:
    """``total[t] + Σ terms[j][t] values[t - lags[j]]``."""
    if not lags:
        return total
    span = max(lags)
    whole = pad(values, (span, 0)) if past is None else join(past, values)
    for term, lag in zip(terms, lags, strict=True):
        total = total + term * whole[..., span - lag : -lag]
    return total


def _solve_after(
    terms: list[Tensor], lags: tuple[int, ...], drive: Tensor, past: Tensor | None
) -> Tensor:
    if past is not None:
        drive = _add_lagged(drive, terms, lags, drive.new_zeros(drive.shape[-1]), -past)
    return solve(terms, lags, drive)


def to_errors(
    values: Tensor,
    coefficients: Tensor,
    structure: Structure,
    past_values: Tensor | None = None,
    past_errors: Tensor | None = None,
) -> Tensor:
    """The errors of a differenced, zero-mean series: solve ``ψₜ(L) εₜ = φₜ(L) wₜ`` for ε."""
    ar, ma = _polynomials(coefficients, structure)
    drive = _add_lagged(values, ar, structure.ar_lags, values, past_values)
    return _solve_after(ma, structure.ma_lags, drive, past_errors)


def from_errors(
    errors: Tensor,
    coefficients: Tensor,
    structure: Structure,
    past_values: Tensor | None = None,
    past_errors: Tensor | None = None,
) -> Tensor:
    """The inverse of `to_errors`. Both have a Jacobian determinant of one."""
    ar, ma = _polynomials(coefficients, structure)
    drive = _add_lagged(errors, ma, structure.ma_lags, errors, past_errors)
    return _solve_after(ar, structure.ar_lags, drive, past_values)


def difference(levels: Tensor, structure: Structure, past_levels: Tensor | None = None) -> Tensor:
    """Take all the differences of ``structure``, keeping the length."""
    span, length = structure.difference_span, levels.shape[-1]
    if not span:
        return levels
    whole = pad(levels, (span, 0)) if past_levels is None else join(past_levels, levels)
    for lag, weight in structure.difference_terms[1:]:
        levels = torch.add(levels, whole[..., span - lag : span - lag + length], alpha=weight)
    return levels


def integrate(values: Tensor, structure: Structure, past_levels: Tensor | None = None) -> Tensor:
    """The inverse of `difference`."""
    pairs = structure.difference_terms[1:]
    if not pairs:
        return values
    terms = [values.new_full((), weight) for _, weight in pairs]
    return _solve_after(terms, tuple(lag for lag, _ in pairs), values, past_levels)


def error_log_prob(errors: Tensor, sigma: Tensor, dof: Tensor | None = None) -> Tensor:
    """Log density of each error: normal, or σ times a Student t if ``dof`` is given."""
    standard = errors / sigma
    square = standard * standard
    if dof is None:
        return -0.5 * math.log(2 * math.pi) - torch.add(sigma.log(), square, alpha=0.5)
    half = (dof + 1) / 2
    constant = half.lgamma() - (dof / 2).lgamma() - 0.5 * (math.pi * dof).log()
    return constant - sigma.log() - half * torch.log1p(square / dof)


def has_gaps(mask: Tensor) -> Tensor:
    """Whether each row of a mask ``[..., time]`` has a false entry between two true ones."""
    return mask[..., 0] + (mask[..., 1:] & ~mask[..., :-1]).sum(-1) > 1


def check_no_gaps(mask: Tensor) -> None:
    """Refuse a mask with gaps. This reads the mask's values."""
    gaps = has_gaps(mask)
    if gaps.any():
        raise ValueError(
            "expected a mask that is false only before and after each series, got a gap inside "
            f"the series at batch index {gaps.nonzero()[0].tolist()}: impute the gap or split there"
        )


def take_times(values: Tensor, index: Tensor) -> Tensor:
    """``values[..., index]`` row by row, broadcasting the batch axes."""
    batch = torch.broadcast_shapes(values.shape[:-1], index.shape[:-1])
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


class Padding:
    """Moves the observed stretch of each row to the front, and back again.

    A recursion then starts at each series' own first value. Padding is overwritten before any
    arithmetic, so a NaN there reaches neither results nor gradients.
    """

    def __init__(self, mask: Tensor) -> None:
        length = mask.shape[-1]
        start = (mask.cumsum(-1) == 0).sum(-1, keepdim=True)
        times = torch.arange(length, device=mask.device)
        self.mask = mask
        self._ahead, self._behind = (times + start) % length, (times - start) % length

    def align(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """Series ``[..., time]`` moved to the front, with ``fill`` after them."""
        return take_times(torch.where(self.mask, values, fill), self._ahead)

    def align_paths(self, paths: Tensor) -> Tensor:
        """As `align`, for ``[..., time, coefficient]``."""
        kept = torch.where(self.mask[..., None], paths, 0.0)
        return take_times(kept.mT, self._ahead[..., None, :]).mT

    def restore(self, values: Tensor) -> Tensor:
        """The inverse of `align`, with zeros in the padding."""
        return torch.where(self.mask, take_times(values, self._behind), 0.0)
