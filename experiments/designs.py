"""The paper's simulation designs: their true paths, true spectra and datasets."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tvsarma_torch.ops.polynomials import constrain, expand
from tvsarma_torch.ops.spectrum import log_spectrum
from tvsarma_torch.ops.structure import Structure

LENGTH = 500
LEAD_IN = 200
OMEGA = math.pi * torch.arange(1, 101, dtype=torch.float64) / 100


@dataclass(frozen=True)
class Design:
    """``paths`` maps t/T, and a sign that turns negative half way, to unrestricted parameters."""

    title: str
    order: tuple[int, int, int]
    seasonal_order: tuple[int, int, int, int] | None
    paths: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

    @property
    def structure(self) -> Structure:
        return Structure.from_orders(self.order, self.seasonal_order)

    def coefficients(self, length: int = LENGTH) -> Tensor:
        """The true coefficients, ``[time, coefficient]``."""
        share = torch.arange(1, length + 1, dtype=torch.float64) / length
        sign = torch.where(share <= 0.5, 1.0, -1.0).double()
        return constrain(torch.stack(self.paths(share, sign), -1), self.structure)

    def log_spectrum(self, length: int = LENGTH) -> Tensor:
        """The true log spectrum at ``OMEGA``, ``[time, frequency]``."""
        sigma = torch.ones(length, dtype=torch.float64)
        return log_spectrum(self.coefficients(length), sigma, OMEGA, self.structure)

    def simulate(self, count: int, length: int = LENGTH, seed: int = 0) -> tuple[Tensor, Tensor]:
        """Series and their errors, each ``[count, time]``, begun early at the first coefficients.

        A dataset does not depend on ``count``.
        """
        structure, truth = self.structure, self.coefficients(length)
        ar, ma = expand(torch.cat([truth[:1].expand(LEAD_IN, -1), truth]), structure)
        errors = torch.from_numpy(np.random.default_rng(seed).normal(size=(count, len(ar))))
        y = errors.clone()
        ar_lags = torch.tensor(structure.ar_lags, dtype=torch.long)
        ma_lags = torch.tensor(structure.ma_lags, dtype=torch.long)
        for t in range(max(structure.ar_span, structure.ma_span), len(ar)):
            y[:, t] += y[:, t - ar_lags] @ ar[t] + errors[:, t - ma_lags] @ ma[t]
        return y[:, LEAD_IN:], errors[:, LEAD_IN:]


def _arch(share: Tensor) -> Tensor:
    return 0.6 * torch.sin(math.pi * share)


DESIGNS = {
    "exp1": Design(
        "Experiment 1", (1, 0, 1), None, lambda u, sign: (sign * (0.6 + _arch(u)), 0.7 * sign)
    ),
    "exp2": Design(
        "Experiment 2", (0, 0, 1), (0, 0, 1, 12), lambda u, sign: (sign * _arch(u), _arch(2 * u))
    ),
    "cancelling": Design(
        "Near root cancellation",
        (1, 0, 1),
        None,
        lambda u, sign: (sign * (0.6 + _arch(u)), torch.full_like(u, -0.7)),
    ),
}
