"""A seasonal pattern as a sum of waves over the *slots* of each season's cycle.

    pattern[t] = Σ over seasons, Σₖ aₖ cos(2π k j / S) + bₖ sin(2π k j / S),    j = slot[t] of S

The waves make a table of S values, which each time looks up, so the cost is linear in the length.
*Amplitudes* are ``[lane, wave]``: a and b of each harmonic of each season in turn. ``slots`` is
``[lane, time, season]``.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .tensors import constant, product

MOST_HARMONICS, MOST_SLOTS = 84, 1024
YEAR_SLOTS = 366
# A harmonic past half the period looks like a slower one. It is left out if that is slower than so
# many cycles a period, and could stand in for a trend.
_SLOWEST_ALIAS = 3


class Season(NamedTuple):
    period: float
    slots: int
    harmonics: tuple[int, ...]


@cache
def seasons_of(periods: tuple[float, ...]) -> tuple[Season, ...]:
    """Shortest first. A season leaves the harmonics that it shares to the shorter one.

    A whole period has a slot for each time. A fractional one is seen at ever new phases, as a year
    of weeks is, so it has a slot for each day of a year and can show detail within one time.
    """
    seasons, taken = [], set[float]()
    for period in periods:
        whole = period % 1 == 0
        slots = min(int(period) if whole else max(math.ceil(period), YEAR_SLOTS), MOST_SLOTS)
        highest = min(int(period / 2 if whole else 1.7 * period), MOST_HARMONICS)
        harmonics = tuple(
            k
            for k in range(1, highest + 1)
            if round(k / period, 9) not in taken
            and (k <= period / 2 or abs(k - period) >= _SLOWEST_ALIAS)
        )
        taken |= {round(k / period, 9) for k in harmonics}
        seasons.append(Season(period, slots, harmonics))
    return tuple(seasons)


def counted(season: Season, length: int) -> np.ndarray:
    """``[time]``: the slots of times that have no date, counted from the first."""
    return (np.arange(length) % season.period * season.slots / season.period).astype(np.int64)


def wave_count(seasons: tuple[Season, ...]) -> int:
    return 2 * sum(len(season.harmonics) for season in seasons)


@cache
def basis(season: Season) -> np.ndarray:
    """``[wave, slot]``."""
    turns = np.outer(season.harmonics, np.arange(season.slots)) % season.slots / season.slots
    return np.stack([np.cos(math.tau * turns), np.sin(math.tau * turns)], 1).reshape(
        -1, season.slots
    )


def _bases(seasons: tuple[Season, ...], like: Tensor) -> list[Tensor]:
    return [constant(basis(season), like, name=season) for season in seasons]


def pattern(seasons: tuple[Season, ...], amplitudes: Tensor, slots: Tensor) -> Tensor:
    """``[lane, time]``."""
    bases, total = _bases(seasons, amplitudes), amplitudes.new_zeros(slots.shape[:2])
    for k, own in enumerate(amplitudes.split([len(table) for table in bases], 1)):
        total = total + product(own, bases[k]).gather(1, slots[..., k])
    return total


def columns(seasons: tuple[Season, ...], slots: Tensor, like: Tensor) -> Tensor:
    """``[lane, wave, time]``: each wave by itself."""
    return torch.cat([own.T[slots[..., k]] for k, own in enumerate(_bases(seasons, like))], 2).mT
