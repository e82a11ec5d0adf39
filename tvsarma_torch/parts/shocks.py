"""A series' pulses and shifts: the term that ``shocks=True`` finds, and the shocks to come.

The future is taken to be as eventful as the past. Each path replays the series' own shocks from a
random point of its history, going round to the start when it reaches the end. That keeps their
rate, kinds and sizes. Shocks that follow one another closely, such as a fall and its recovery, are
one episode, and no path starts in the middle of one. Each path draws each episode's direction anew.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..ops.structure import MAX_DIFFERENCES, MAX_ORDER, Structure
from ..static.shock_kinds import EMPTY, KINDS, PULSE, SHIFT, shock_columns
from ..static.shocks import Shock, find_shocks
from .mean import ZeroMean
from .random import Random
from .terms import Term


@dataclass(frozen=True)
class Replay:
    """How past shocks come again in a forecast. Judged in ``experiments.competitions``.

    Attributes:
        episode_gap: the most times between two shocks of one episode.
        fair: the prior probability that a series' shocks have no preferred direction.
    """

    episode_gap: int = 3
    fair: float = 0.8


REPLAY = Replay()


def search(y: np.ndarray, exog: np.ndarray, mean: ZeroMean, room: int) -> list[Shock]:
    """At most ``room`` shocks of one series, under the model with its coefficients held."""
    structure = mean.structure
    if not mean.paths:
        return find_shocks(y, exog, structure, bool(mean.constants), room)
    p, d, q = structure.order  # a random walk under noise is an MA once differenced
    order = p, min(d + 1, MAX_DIFFERENCES), min(q + 1, MAX_ORDER)
    return find_shocks(y, exog, Structure(order, structure.seasonal_order), False, room)


@dataclass(frozen=True, eq=False)
class Shocks(Term):
    """``table [series, slot, 2]``, as in `static.shock_kinds`. Each slot is a column.

    Each series has its own, so its times are the model's positions from that series' start.
    """

    key = "shocks"
    table: Tensor

    @classmethod
    def of(cls, found: dict[int, list[Shock]], series: int, fewest: int) -> Shocks | None:
        """With as many slots as any one row needs, and at least ``fewest``."""
        table = np.full((series, max(fewest, *map(len, found.values())), 2), EMPTY)
        for row, own in found.items():
            table[row, : len(own)] = np.reshape(own, (-1, 2))
        return cls(torch.from_numpy(table)) if table.size else None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"shock {slot + 1}" for slot in range(self.table.shape[1]))

    def columns(self, times: pd.Index) -> np.ndarray:
        """``[series, time, slot]``."""
        return shock_columns(self.table.numpy(), times.max() + 1)[:, times]

    @property
    def used(self) -> Tensor:
        """``[series, slot]``."""
        return self.table[..., 1] != EMPTY

    def take(self, rows: list[int] | Tensor) -> Shocks:
        return Shocks(self.table[rows])

    def listed(self, row: np.ndarray, slot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position of each of those shocks, and its kind in a word."""
        position, kind = self.table.numpy()[row, slot].T
        return position, np.array(KINDS)[kind]

    def same_as(self, old: Shocks | None) -> Tensor:
        """``[series]``: whether it has the shocks that it had."""
        before = torch.full_like(self.table, EMPTY)
        if old is not None:
            before[:, : len(old.names)] = old.table
        return (self.table == before).flatten(1).all(1)

    def level(self, sizes: Tensor) -> Tensor:
        """``[series]``: the sum of the shifts."""
        return sizes.where(self.table[..., 1] == SHIFT, 0).sum(1)

    def forecast(
        self, sizes: Tensor, lengths: Tensor, ahead: Tensor, logged: bool, random: Random
    ) -> Tensor:
        """``[series, horizon]``: the shifts so far, and the shocks to come. See `shock_terms`."""
        table, lengths, ahead = (own.to(sizes.device) for own in (self.table, lengths, ahead))
        coming = redirected(table, sizes, random.uniform(sizes.shape[1]), logged)
        return shock_terms(table, sizes, coming, lengths, ahead, random.uniform(2))


def rise_probability(rises: Tensor, falls: Tensor) -> Tensor:
    """The posterior mean of p, the chance of a rise, after those counts.

    Under the prior p is 1/2 with probability `Replay.fair`, and else Beta(1/2, 1/2). The Beta's
    Bayes factor is ``2^n B(rises + 1/2, falls + 1/2) / π``, for n episodes in all.
    """
    count = rises + falls
    log_beta = (rises + 0.5).lgamma() + (falls + 0.5).lgamma() - (count + 1).lgamma()
    log_odds = math.log((1 - REPLAY.fair) / REPLAY.fair / math.pi) + count * math.log(2) + log_beta
    return 0.5 + log_odds.sigmoid() * ((rises + 0.5) / (count + 1) - 0.5)


def _mirrored(change: Tensor, logged: bool) -> Tensor:
    """In logs a fall of 90% turns into a rise of 90%: a tenfold one would swamp the mean."""
    if not logged:
        return -change
    return torch.where(change < 0, (-change.clamp(max=0).expm1()).log1p(), -change)


def _opens_episode(shocks: Tensor) -> Tensor:
    step, kind = shocks.unbind(-1)
    gaps = step.diff(prepend=step[:, :1] - REPLAY.episode_gap - 1)
    return (gaps > REPLAY.episode_gap) & (kind != EMPTY)


def redirected(shocks: Tensor, sizes: Tensor, uniform: Tensor, logged: bool) -> Tensor:
    """``[lane, slot]``: the sizes, with each episode kept or mirrored whole.

    An episode has the kind and the direction of its first shock. Its new direction is drawn by
    `rise_probability`, from the episodes of its kind. ``uniform`` is ``[lane, slot]``.
    """
    kind, opens, rose = shocks[..., 1], _opens_episode(shocks), sizes > 0
    alike = opens[:, None] & (kind[:, None] == kind[..., None])
    rises, falls = ((alike & own[:, None]).sum(-1).to(sizes.dtype) for own in (rose, ~rose))
    turns = (uniform < rise_probability(rises, falls)) != rose
    turned, level, result = turns[:, 0], torch.zeros_like(sizes[:, 0]), []
    for slot, size in enumerate(sizes.unbind(1)):
        turned, level = turns[:, slot].where(opens[:, slot], turned), level * ~opens[:, slot]
        mirrored = _mirrored(level + size, logged) - _mirrored(level, logged)
        result.append(mirrored.where(turned, size))
        level = level + size * (kind[:, slot] == SHIFT)
    return torch.stack(result, 1)


def shock_terms(
    shocks: Tensor, sizes: Tensor, coming: Tensor, lengths: Tensor, ahead: Tensor, uniform: Tensor
) -> Tensor:
    """``[lane, horizon]``, at the steps ``ahead``, which count from 0 for the next.

    A pulse at the very last step may be the start of a shift. It is taken for one with probability
    ``(shifts + 1) / (shocks + 2)``, counting the series' other shocks.

    Args:
        shocks, sizes: ``[lane, slot, 2]`` in order of time, and ``[lane, slot]``.
        coming: ``[lane, slot]``, their sizes when they come again.
        lengths: ``[lane]``, the steps that were fitted.
        uniform: ``[lane, 2]``, uniform noise.
    """
    lengths, (step, kind) = lengths[:, None], shocks.unbind(-1)
    last = (kind == PULSE) & (step == lengths - 1)
    share = ((kind == SHIFT).sum(1) + 1) / ((kind != EMPTY).sum(1) + 1)
    lasting = (kind == SHIFT) | (last & (uniform[:, 0] < share)[:, None])
    terms = sizes.where(lasting, 0).sum(1, keepdim=True).expand(ahead.shape)
    offset, onset, opens = (uniform[:, 1:] * lengths).long(), step[:, :1], _opens_episode(shocks)
    for slot in range(step.shape[1]):
        own = step[:, slot, None]
        onset = own.where(opens[:, slot, None], onset)
        since = ahead - (onset - offset) % lengths - (own - onset)
        count = torch.where(lasting[:, slot, None], since // lengths + 1, since % lengths == 0)
        happens = (since >= 0) & (kind[:, slot, None] != EMPTY)
        terms = terms + (count * coming[:, slot, None]).where(happens, 0)
    return terms
