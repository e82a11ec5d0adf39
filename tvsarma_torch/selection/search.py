"""A stepwise search over ARMA orders, by the AICc of static fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inputs.time.index import seasonal_periods
from ..ops.structure import Structure
from ..static.arima import fit_static


class Candidate(NamedTuple):
    """``(AR, MA)`` orders at period 1 and at each seasonal period, and whether it has a mean."""

    orders: tuple[tuple[int, int], ...]
    mean: bool

    def structure(self, periods: Sequence[int], differences: Sequence[int]) -> Structure:
        rows = ((p, d, q) for (p, q), d in zip(self.orders, differences, strict=True))
        return _structure(tuple(rows), tuple(periods))

    def with_orders(self, place: int, ar: int, ma: int) -> Candidate:
        return self._replace(orders=(*self.orders[:place], (ar, ma), *self.orders[place + 1 :]))


@lru_cache(1024)
def _structure(rows: tuple[tuple[int, int, int], ...], periods: tuple[int, ...]) -> Structure:
    seasons = [(*row, period) for row, period in zip(rows[1:], periods, strict=True)]
    return Structure.from_orders(rows[0], seasons)


def as_periods(periods: Any, index: pd.Index) -> tuple[int, ...]:
    """Seasonal periods, shortest first: those given, or else those that the dates imply."""
    if periods is None:
        return seasonal_periods(index)
    given = list(periods) if np.iterable(periods) and not isinstance(periods, str) else [periods]
    if any(isinstance(s, bool) or not isinstance(s, Integral) for s in given):
        raise TypeError(f"periods must be a whole number or a list of them, got {periods!r}")
    if any(s < 1 for s in given):
        raise ValueError(f"periods must be positive, got {periods!r}")
    return tuple(sorted({int(s) for s in given} - {1}))


def only_differences(periods: Sequence[int], differences: Sequence[int]) -> Structure:
    return Candidate(((0, 0),) * len(differences), False).structure(periods, differences)


def scored(
    w: np.ndarray, structure: Structure, mean: bool, scale: np.ndarray | float = 1.0
) -> tuple[float, np.ndarray]:
    """The AICc and the coefficients of `fit_static`, for an already differenced series."""
    count, size = int(np.isfinite(w).sum()), structure.size + mean + 1
    if count < size + 2:
        return math.inf, np.zeros(structure.size)
    level = np.nansum(w / scale**2) / np.sum(np.isfinite(w) / scale**2) if mean else 0.0
    fit = fit_static(w - level, structure, scale=scale)
    return -2 * fit.log_likelihood + 2 * size * count / (count - size - 1), fit.coefficients


def _neighbours(
    candidate: Candidate, limits: Sequence[tuple[int, int]], means: Sequence[bool]
) -> Iterator[Candidate]:
    for k, ((p, q), (most_p, most_q)) in enumerate(zip(candidate.orders, limits, strict=True)):
        for ar in range(max(p - 1, 0), min(p + 1, most_p) + 1):
            for ma in range(max(q - 1, 0), min(q + 1, most_q) + 1):
                yield candidate.with_orders(k, ar, ma)
    yield from (candidate._replace(mean=mean) for mean in means)


def stepwise(
    criterion: Callable[[Candidate], float],
    limits: Sequence[tuple[int, int]],
    means: Sequence[bool],
) -> dict[Candidate, float]:
    """Every candidate tried, best first, in a descent from the best of a few starts.

    The search is that of Hyndman and Khandakar (2008), taking the best neighbour at each step.
    """
    starts = [
        Candidate(tuple((min(p, most_p), min(q, most_q)) for most_p, most_q in limits), means[0])
        for p, q in ((0, 0), (1, 0), (0, 1), (1, 1), (2, 2))
    ]
    tried: dict[Candidate, float] = {}
    best, batch = None, starts
    while True:
        for candidate in batch:
            if candidate not in tried:
                value = criterion(candidate)
                tried[candidate] = value if math.isfinite(value) else math.inf
        leader = min(tried, key=tried.__getitem__)
        if leader == best:
            return dict(sorted(tried.items(), key=lambda item: item[1]))
        best, batch = leader, list(_neighbours(leader, limits, means))
