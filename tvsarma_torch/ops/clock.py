"""The blocks of time within which the random walks stand still."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .structure import Structure


class Clock(NamedTuple):
    """Modelled time t is in block ``max(0, (t - lead) // period)``. Axis 1 is time, or blocks."""

    period: int = 1
    lead: int = 0

    @classmethod
    def of(cls, period: int, structure: Structure) -> Clock:
        """Blocks are counted from the series' first value, so more values never move them.

        The first lasts until the longest lag has been seen in use for half a period. In a block of
        their own, the equations that reach before the start would be fitted by the pre-sample.
        """
        if period == 1:
            return cls()
        used, reach = structure.difference_span, max(structure.ar_span, structure.ma_span)
        second = -(-(used + max(reach + period // 2, period)) // period) * period
        return cls(period, second - used - period)

    def block_of(self, times: Tensor) -> Tensor:
        return ((times - self.lead) // self.period).clamp(min=0)

    def blocks(self, length: int) -> int:
        """How many a series has. A short one has a second as padding, which the priors need."""
        return length if self.period == 1 else max(2, -((self.lead - length) // self.period))

    def held(self, values: Tensor, length: int) -> Tensor:
        """Each block's value at each of its times."""
        if self.period == 1:
            return values
        rest = values.shape[2:]
        repeated = values[:, :, None].expand(-1, -1, self.period, *rest).flatten(1, 2)
        return torch.cat([values[:, :1].expand(-1, self.lead, *rest), repeated], 1)[:, :length]

    def summed(self, values: Tensor) -> Tensor:
        """The sum over each block's times: the adjoint of `held`."""
        if self.period == 1:
            return values
        blocks, others = self.blocks(values.shape[1]), (0, 0) * (values.ndim - 2)
        end = self.lead + blocks * self.period
        early, rest = pad(values, (*others, 0, end - values.shape[1])).tensor_split([self.lead], 1)
        first = pad(early.sum(1, keepdim=True), (*others, 0, blocks - 1))
        return first + rest.unflatten(1, (blocks, self.period)).sum(2)

    def paths(self, rows: Tensor, length: int) -> Tensor:
        """`held` for ``[lane, 1 + block, ...]``, whose row 0 is from before the start."""
        if self.period == 1:
            return rows
        return torch.cat([rows[:, :1], self.held(rows[:, 1:], length)], 1)
