"""The stability and invertibility maps, their inverses, and products of lag polynomials.

Signs are the paper's: AR ``1 - φL``, MA ``1 + ψL``. The last axis runs over coefficients.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .structure import Structure
from .tensors import constant


def theta_limit(dtype: torch.dtype) -> float:
    """The size of θ up to which its partial autocorrelation does not round to ±1."""
    return (8 * torch.finfo(dtype).eps) ** -0.5


def to_partial(theta: Tensor) -> Tensor:
    """Partial autocorrelations ``θ / sqrt(1 + θ²)``, kept inside (-1, 1) after rounding."""
    limit = theta_limit(theta.dtype)
    theta = theta.clamp(-limit, limit)
    return theta * torch.rsqrt(1 + theta * theta)


def from_partial(partial: Tensor) -> Tensor:
    """The inverse of `to_partial`."""
    return partial * torch.rsqrt((1 - partial) * (1 + partial))


def _levinson(partial: Tensor, sign: int) -> Tensor:
    result = partial[..., :1]
    for k in range(1, partial.shape[-1]):
        last = partial[..., k : k + 1]
        result = torch.cat([result + sign * last * result.flip(-1), last], -1)
    return result


def to_stable(theta: Tensor) -> Tensor:
    """Map unrestricted parameters to the coefficients of one stable AR polynomial."""
    return _levinson(to_partial(theta), -1)


def to_invertible(theta: Tensor) -> Tensor:
    """Map unrestricted parameters to one invertible MA polynomial: ``ψ(θ) = -φ(-θ)``."""
    return _levinson(to_partial(theta), 1)


def from_stable(phi: Tensor) -> Tensor:
    """The inverse of `to_stable`; not finite outside the stable region."""
    partials = []
    while phi.shape[-1] > 1:
        head, last = phi[..., :-1], phi[..., -1:]
        partials.append(last)
        phi = (head + last * head.flip(-1)) / ((1 - last) * (1 + last))
    return from_partial(torch.cat([phi, *reversed(partials)], -1))


def from_invertible(psi: Tensor) -> Tensor:
    """The inverse of `to_invertible`; not finite outside the invertible region."""
    return -from_stable(-psi)


def check_size(values: Tensor, structure: Structure) -> None:
    if values.shape[-1:] != (structure.size,):
        raise ValueError(
            f"expected a last axis of {structure.size} coefficients {structure.names}, "
            f"got shape {tuple(values.shape)}"
        )


def constrain(theta: Tensor, structure: Structure) -> Tensor:
    """Stable and invertible coefficients of every factor, in the order of ``structure.names``."""
    check_size(theta, structure)
    partial = to_partial(theta)
    if all(f.order == 1 for f in structure.factors):
        return partial
    signs = {"ar": -1, "ma": 1}
    parts = [_levinson(partial[..., f.columns], signs[f.kind]) for f in structure.factors]
    return torch.cat(parts, -1)


def unconstrain(coefficients: Tensor, structure: Structure) -> Tensor:
    """The inverse of `constrain`."""
    check_size(coefficients, structure)
    parts = [
        (from_stable if f.kind == "ar" else from_invertible)(coefficients[..., f.columns])
        for f in structure.factors
    ]
    return torch.cat(parts, -1) if parts else coefficients


def _multiply(coefficients: Tensor, structure: Structure, kind: str) -> Tensor:
    terms = coefficients[..., :0]
    for f in structure.factors:
        if f.kind != kind:
            continue
        own = coefficients[..., f.columns]
        if terms.shape[-1] == 0:
            terms = own
            continue
        cross = own[..., :, None] * terms[..., None, :]
        rows = torch.cat([own[..., None], -cross if kind == "ar" else cross], -1)
        terms = torch.cat([terms, rows.flatten(-2)], -1)
    return terms


def expand(coefficients: Tensor, structure: Structure) -> tuple[Tensor, Tensor]:
    """Multiply the factors out into ``(ar, ma)``, the weights of

    ``y[t] = Σ ar[j] y[t - ar_lags[j]] + Σ ma[j] ε[t - ma_lags[j]] + ε[t]``.
    """
    check_size(coefficients, structure)
    return _multiply(coefficients, structure, "ar"), _multiply(coefficients, structure, "ma")


def merge_lags(terms: Tensor, lags: tuple[int, ...]) -> tuple[Tensor, tuple[int, ...]]:
    """Add up the terms that share a lag. A scatter would add them in no fixed order on CUDA."""
    distinct = tuple(sorted(set(lags)))
    if len(distinct) == len(lags):
        return terms, lags
    places = [[j for j, lag in enumerate(lags) if lag == own] for own in distinct]
    most = max([len(own) for own in places])
    index = constant([own + [len(lags)] * (most - len(own)) for own in places], terms, torch.long)
    return pad(terms, (0, 1))[..., index].sum(-1), distinct


def densify(terms: Tensor, lags: tuple[int, ...]) -> Tensor:
    """Spread terms over lags ``1..max(lags)``, adding those that share a lag."""
    terms, lags = merge_lags(terms, lags)
    dense = terms.new_zeros(*terms.shape[:-1], max(lags, default=0))
    return dense.index_copy(-1, constant(lags, terms, torch.long) - 1, terms)
