"""The random numbers of one sweep."""

import math

import torch
from torch import Tensor

from ..ops.backend import Backend, get_backend
from ..ops.noise import GOLDEN, Source, mix
from ..ops.z import z_quantile


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


def lane_keys(seed: int, series: Tensor, chain: Tensor) -> Tensor:
    """One int64 key a lane, from the seed and the lane's series and chain numbers."""
    return mix(mix(mix(torch.full_like(series, _signed(seed * GOLDEN + 1))) + series) + chain)


class Random:
    """Draws for every lane, a function of its key, the sweep and the order of the calls.

    Each method returns a tensor whose first axis is the lanes'. ``ops`` is the back end.
    """

    def __init__(
        self,
        keys: Tensor,
        sweep: int,
        dtype: torch.dtype = torch.float64,
        backend: str | Backend = "auto",
    ) -> None:
        self.keys, self.dtype = keys, dtype
        self.ops = get_backend(backend, keys.device, dtype)
        self._stream = sweep * 2**24

    def source(self) -> Source:
        """A fresh stream, for an op that makes its own noise."""
        self._stream += 1
        return Source(self.keys, _signed(self._stream * GOLDEN), self.dtype)

    def uniform(self, *shape: int) -> Tensor:
        return self.ops.uniform(self.source(), math.prod(shape)).reshape(len(self.keys), *shape)

    def normal(self, *shape: int) -> Tensor:
        return self.ops.normal(self.source(), math.prod(shape)).reshape(len(self.keys), *shape)

    def z(self, *shape: int) -> Tensor:
        """Z(1/2, 1/2, 0, 1), by its inverse distribution function."""
        return z_quantile(self.uniform(*shape))

    def gamma(self, shape: Tensor) -> Tensor:
        """Gamma(shape, 1)."""
        flat = shape.reshape(len(shape), math.prod(shape.shape[1:]))
        return self.ops.gamma(self.source(), flat).reshape(shape.shape)

    def polya_gamma(self, tilt: Tensor) -> Tensor:
        """PG(1, tilt)."""
        flat = tilt.reshape(len(tilt), math.prod(tilt.shape[1:]))
        return self.ops.draw_polya_gamma(self.source(), flat).reshape(tilt.shape)
