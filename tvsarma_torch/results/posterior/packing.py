"""A long path's draws in 16 bits a number, for a run that will keep only their summaries.

Each draw of each path is cut into stretches of `STRETCH` times. A stretch keeps its lowest value
and a step in full precision, and each of its values as the nearest of 65,535 levels:

    value ≈ low + step × level,   step = (high - low) / 65,534

So the error is at most 1/131,068 of how far that draw moves within that stretch, and a path that
stands still is kept as it is. θ is packed as asinh θ, and σ as log σ, so that one wild value costs
its neighbours little.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

STRETCH = 256
# Levels are stored from -_TOP to _TOP. The one code below them is for a value that is not finite.
_TOP = 2**15 - 1
_NOT_FINITE = -_TOP - 1
_Map = Callable[[Tensor], Tensor]
_SCALES: dict[str, tuple[_Map, _Map]] = {
    "theta": (torch.asinh, torch.sinh),
    "sigma": (torch.log, torch.exp),
}


def pack(name: str, values: Tensor) -> tuple[Tensor, Tensor]:
    """``[lane, time, ...]`` as codes of that shape, and ``[lane, stretch, ..., 2]``: low, step."""
    values, times = _SCALES[name][0](values) if name in _SCALES else values, values.shape[1]
    filler = values[:, -1:].expand(-1, -times % STRETCH, *values.shape[2:])
    values = torch.cat([values, filler], 1).unflatten(1, (-1, STRETCH))
    finite = values.isfinite()
    low = values.where(finite, torch.inf).amin(2, keepdim=True)
    step = (values.where(finite, -torch.inf).amax(2, keepdim=True) - low) / (2 * _TOP)
    levels = ((values - low) / step).nan_to_num_(0).round_().clamp_(0, 2 * _TOP)
    codes = (levels - _TOP).where(finite, _NOT_FINITE).to(torch.int16)
    return codes.flatten(1, 2)[:, :times], torch.stack([low, step], -1).squeeze(2)


@dataclass(frozen=True)
class Packed:
    """One series' draws of a path: what `pack` gives, with ``[chain, draw]`` for its lanes."""

    name: str
    codes: Tensor
    grid: Tensor

    def is_finite(self) -> bool:
        return not self.codes.numel() or int(self.codes.amin()) > _NOT_FINITE

    def during(self, times: slice) -> Tensor:
        """The draws at those times."""
        codes = self.codes[:, :, times]
        stretches = torch.arange(self.codes.shape[2], device="cpu")[times] // STRETCH
        if stretches[0] == stretches[-1]:
            stretches = stretches[:1]
        low, step = self.grid.index_select(2, stretches).unbind(-1)
        values = codes.to(low.dtype).add_(_TOP).mul_(step).add_(low)
        values.masked_fill_(codes == _NOT_FINITE, torch.nan)
        return _SCALES[self.name][1](values) if self.name in _SCALES else values
