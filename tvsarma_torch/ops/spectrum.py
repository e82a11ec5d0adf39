"""The time-varying spectral density, computed factor by factor."""

import math

import torch
from torch import Tensor

from .polynomials import check_size
from .structure import Structure
from .tensors import product


def log_spectrum(
    coefficients: Tensor, sigma: Tensor | float, omega: Tensor, structure: Structure
) -> Tensor:
    """``log f(ω)`` for ``f = σ²/π · |ψ(e^{-iω})|² / |φ(e^{-iω})|²``, over all seasonal factors.

    This is the spectrum of the differenced series. It integrates over (0, π) to its variance.
    The cost does not depend on the periods.

    Args:
        coefficients: ``[..., coefficient]``, in the order of ``structure.names``.
        sigma: the errors' standard deviation; broadcasts with ``[...]``.
        omega: ``[frequency]``, in radians per step.

    Returns:
        ``[..., frequency]``, in the dtype of ``coefficients``.
    """
    check_size(coefficients, structure)
    if omega.ndim != 1:
        raise ValueError(f"expected omega of shape [frequency], got shape {tuple(omega.shape)}")
    if not isinstance(sigma, Tensor):
        sigma = coefficients.new_full((), sigma)
    level = (2 * sigma.log() - math.log(math.pi)).to(coefficients.dtype)
    result = level[..., None] + coefficients.new_zeros(*coefficients.shape[:-1], 1)
    for factor in structure.factors:
        sign = -1 if factor.kind == "ar" else 1
        lags = torch.arange(1, factor.order + 1, device=omega.device) * factor.period
        phase = lags[:, None] * omega
        own = coefficients[..., factor.columns]
        real = 1 + product(own, (sign * phase.cos()).to(own.dtype))
        imaginary = product(own, phase.sin().to(own.dtype))
        power = torch.addcmul(real * real, imaginary, imaginary)
        result = torch.add(result, power.log(), alpha=sign)
    return result if structure.factors else result + result.new_zeros(omega.shape[0])
