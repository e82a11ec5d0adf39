"""The stationary law of the pre-sample.

Before the start the model has the constant polynomials of θ₀, ``A(L) w = B(L) ε``, of degrees p
and q. So ``w = B(L) u`` and ``ε = A(L) u`` for an autoregression u, and the p values and q errors
that the first equations reach back to follow from the last ``p + q`` values of u. Those are the
*pre-sample*, oldest first. With errors of precision τ their density is

    log p(u | θ₀, τ) = log |det R| - τ |R u|² / 2 + (p + q) log(τ / 2π) / 2,

where R is sparse (`whiten`) and its determinant has a closed form (`log_determinant`). Unlike the
law of the values and errors themselves, this one is not singular where AR and MA roots cancel.
Each entry of ``R u`` may also have a τ of its own.

``theta`` is ``[lane, coefficient]`` throughout, and series are ``[lane, ..., time]``.
"""

import math
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import linalg
from .fusion import fused
from .polynomials import to_invertible, to_stable
from .structure import Factor, Structure
from .tensors import widest


def factors_of(structure: Structure, kind: str) -> list[Factor]:
    return [factor for factor in structure.factors if factor.kind == kind]


def polynomial(theta: Tensor, factor: Factor) -> Tensor:
    """The weights c of the factor, written ``1 + Σ c[k] L^(k period)``."""
    own = theta[..., factor.columns]
    return -to_stable(own) if factor.kind == "ar" else to_invertible(own)


@fused
def multiply(theta: Tensor, factor: Factor, x: Tensor, backward: bool = False) -> Tensor:
    """Apply a factor at the times that have all their lags, or ``backward`` all their leads."""
    span, weights = factor.order * factor.period, polynomial(theta, factor)
    weights, size = weights.view(len(x), *[1] * (x.ndim - 1), -1), x.shape[-1] - span
    result = x.narrow(-1, 0 if backward else span, size)
    for k, lag in enumerate(range(factor.period, span + 1, factor.period)):
        result = result + weights[..., k] * x.narrow(-1, lag if backward else span - lag, size)
    return result


def prediction_scale(theta: Tensor, factor: Factor, order: int, like: Tensor) -> Tensor:
    """The sd of an AR factor's errors over that of its prediction errors from ``order`` lags."""
    log_scale = -torch.log1p(theta[:, factor.columns][:, order:] ** 2).sum(1) / 2
    return log_scale.exp().view(-1, *[1] * (like.ndim - 1))


def leads(structure: Structure, theta: Tensor, presample: Tensor) -> tuple[Tensor, Tensor]:
    """The pre-sample values ``B(L) u`` and the pre-sample errors ``A(L) u``."""
    sides = {"ar": presample, "ma": presample}
    for factor in structure.factors:
        sides[factor.kind] = multiply(theta, factor, sides[factor.kind])
    return sides["ma"], sides["ar"]


def whiten(structure: Structure, theta: Tensor, presample: Tensor) -> Tensor:
    """``R u``: independent, with the errors' variance. Its last q entries are ``A(L) u``.

    The precision of p consecutive values is the Schur-Cohn form of A, and that of a product
    splits into a sum of squares, one for each factor. Filter u by the earlier factors, and
    backward by the later ones. What is left has this factor's law alone, and Durbin and
    Levinson's prediction errors whiten it.
    """
    factors, parts, head = factors_of(structure, "ar"), [], presample[..., : structure.ar_span]
    for factor in factors:
        own = head
        for other in factors:
            if other != factor:
                own = multiply(theta, other, own, backward=other.start > factor.start)
        for order in range(factor.order):
            seasons = own[..., : (order + 1) * factor.period]
            if order:
                seasons = multiply(theta, factor._replace(order=order), seasons)
            parts.append(prediction_scale(theta, factor, order, seasons) * seasons)
        presample = multiply(theta, factor, presample)
    return torch.cat([*parts, presample], -1)


def _companion_power(theta: Tensor, factor: Factor, power: int) -> Tensor:
    below = torch.eye(factor.order - 1, factor.order, dtype=theta.dtype, device=theta.device)
    companion = pad(-polynomial(theta, factor)[:, None], (0, 0, 0, factor.order - 1))
    return torch.linalg.matrix_power(companion + pad(below, (0, 0, 1, 0)), power)


def log_determinant(structure: Structure, theta: Tensor) -> Tensor:
    """``log |det R| = Σ log(1 - aᵢ aⱼ) / 2``, over all pairs of the inverse roots of A.

    The pairs within a factor of period s give ``s Σ k log(1 - r[k]²) / 2``, for its partial
    autocorrelations r. Those across two factors, with companion matrices C and D and periods s
    and s' whose greatest common divisor is g, give ``g log det(I - C^(s'/g) ⊗ D^(s/g))``.
    """
    theta, factors = theta.to(widest(theta.device)), factors_of(structure, "ar")
    total = theta.new_zeros(len(theta))
    for factor in factors:
        for k, own in enumerate(theta[:, factor.columns].unbind(1), 1):
            total = total - factor.period * k / 2 * torch.log1p(own * own)
    for first, second in combinations(factors, 2):
        phases = math.gcd(first.period, second.period)
        left = _companion_power(theta, first, second.period // phases)
        right = _companion_power(theta, second, first.period // phases)
        product = (left[:, :, None, :, None] * right[:, None, :, None]).flatten(3).flatten(1, 2)
        eye = torch.eye(product.shape[1], dtype=theta.dtype, device=theta.device)
        total = total + phases * linalg.log_abs_det(eye - product)
    return total
