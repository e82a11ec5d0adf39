"""Layers without parameters: stable coefficients, and their spectrum."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops.checks import as_tensor_like, check_count, check_tensor, common_shape
from ..ops.polynomials import constrain, unconstrain
from ..ops.spectrum import log_spectrum
from ..ops.structure import Structure


class StructuredModule(torch.nn.Module):
    """A module for given orders. It has ``size`` coefficients, which are called ``names``."""

    def __init__(self, order: Sequence[int], seasonal_order: Sequence[Any] | None = None) -> None:
        super().__init__()
        self.structure = Structure.from_orders(order, seasonal_order)
        self.size, self.names = self.structure.size, self.structure.names
        # torch.compile cannot trace the first call of a cached property, so make those calls now.
        _ = self.structure.ar_span, self.structure.ma_span, self.structure.difference_span

    def extra_repr(self) -> str:
        return f"order={self.structure.order}, seasonal_order={list(self.structure.seasonal_order)}"


class StableCoefficients(StructuredModule):
    """Turn any real numbers ``[..., size]`` into stable AR and invertible MA coefficients.

    Each regular and seasonal polynomial is mapped on its own, through its partial
    autocorrelations. The map is smooth, one-to-one and onto, and takes zero to white noise.
    """

    def forward(self, theta: Tensor) -> Tensor:
        check_tensor("theta", theta, self.size)
        return constrain(theta, self.structure)

    def inverse(self, coefficients: Tensor) -> Tensor:
        """The input that gives these coefficients; not finite if there is none."""
        check_tensor("coefficients", coefficients, self.size)
        return unconstrain(coefficients, self.structure)


class LogSpectrum(StructuredModule):
    """The log spectral density of the differenced series, normalised by σ²/π.

    ``omega`` is a tensor of frequencies in radians per step, or a number n for ``πk/n``,
    ``k = 1..n``. It is kept as a buffer.
    """

    omega: Tensor

    def __init__(
        self,
        order: Sequence[int],
        seasonal_order: Sequence[Any] | None = None,
        *,
        omega: Tensor | int = 100,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(order, seasonal_order)
        if not isinstance(omega, Tensor):
            check_count("omega", omega)
            omega = torch.arange(1, omega + 1, dtype=dtype or torch.get_default_dtype()) * (
                math.pi / omega
            )
        check_tensor("omega", omega)
        if omega.ndim != 1:
            raise ValueError(f"expected omega of shape [frequency], got {list(omega.shape)}")
        self.register_buffer("omega", omega.detach().to(device=device, dtype=dtype, copy=True))

    def forward(self, coefficients: Tensor, sigma: Tensor | float = 1.0) -> Tensor:
        """From ``[..., size]`` and ``[...]`` to ``[..., frequency]``."""
        check_tensor("coefficients", coefficients, self.size, like=self.omega)
        sigma = as_tensor_like("sigma", sigma, self.omega)
        common_shape("batch", coefficients=coefficients.shape[:-1], sigma=sigma.shape)
        return log_spectrum(coefficients, sigma, self.omega, self.structure)
