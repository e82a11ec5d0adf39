"""The lag structure of a multi-seasonal ARIMA model: its factors, lags and names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Self

MAX_ORDER = 12
MAX_COEFFICIENTS = 32
MAX_TERMS = 512
MAX_LAG = 20_000
MAX_DIFFERENCES = 2


class Factor(NamedTuple):
    """One AR or MA polynomial in ``L**period``; ``start`` is its first coefficient's index."""

    kind: str
    period: int
    order: int
    start: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.order)


def _integers(value: Any, name: str, fields: str) -> tuple[int, ...]:
    expected = f"{name} must be {len(fields.split())} whole numbers ({fields}), got {value!r}"
    if isinstance(value, str) or not hasattr(value, "__len__"):
        raise TypeError(expected)
    if len(value) != len(fields.split()):
        raise ValueError(expected)
    if any(isinstance(v, bool) or not isinstance(v, Integral) for v in value):
        raise TypeError(expected)
    if min(value) < 0:
        raise ValueError(f"{name} cannot hold a negative number, got {value!r}")
    return tuple(int(v) for v in value)


@dataclass(frozen=True)
class Structure:
    """Orders ``(p, d, q)`` and one ``(P, D, Q, s)`` per period. Build it with `from_orders`."""

    order: tuple[int, ...]
    seasonal_order: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def from_orders(cls, order: Sequence[int], seasonal_order: Sequence[Any] | None = None) -> Self:
        """Check orders given as in statsmodels; ``seasonal_order`` may be a list of them."""
        given: Any = () if seasonal_order is None else seasonal_order
        if not hasattr(given, "__len__") or (len(given) and not hasattr(given[0], "__len__")):
            given = [given]
        seasons = [_integers(s, "seasonal_order", "P, D, Q, s") for s in given]
        seasons = sorted((s for s in seasons if any(s[:3])), key=lambda s: s[3])
        periods = [s[3] for s in seasons]
        if periods and periods[0] < 2:
            raise ValueError(f"a seasonal period must be 2 or more, got {periods[0]}")
        if len(set(periods)) < len(periods):
            raise ValueError(f"each seasonal period may appear once, got periods {periods}")
        structure = cls(_integers(order, "order", "p, d, q"), tuple(seasons))
        structure._check_limits()
        return structure

    def _check_limits(self) -> None:
        rows = self._rows
        terms = max(math.prod(row[i] + 1 for row in rows) - 1 for i in (0, 2))
        for size, limit, what in (
            (max(max(row[0], row[2]) for row in rows), MAX_ORDER, "the order of one polynomial"),
            (max(row[1] for row in rows), MAX_DIFFERENCES, "the differencing at one period"),
            (self.size, MAX_COEFFICIENTS, "the number of coefficients"),
            (terms, MAX_TERMS, "the number of multiplied-out lags"),
            (max(sum(r[i] * r[3] for r in rows) for i in range(3)), MAX_LAG, "the longest lag"),
        ):
            if size > limit:
                raise ValueError(
                    f"{what} is {size}, past the limit of {limit}: lower the orders or periods"
                )

    @property
    def _rows(self) -> tuple[tuple[int, ...], ...]:
        return ((*self.order, 1), *self.seasonal_order)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """AR then MA, by period."""
        factors: list[Factor] = []
        for kind, field in (("ar", 0), ("ma", 2)):
            for row in self._rows:
                if row[field]:
                    factors.append(Factor(kind, row[3], row[field], sum(f.order for f in factors)))
        return tuple(factors)

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(f.order for f in self.factors)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{f.kind}.L{k}" if f.period == 1 else f"{f.kind}.S{f.period}.L{k * f.period}"
            for f in self.factors
            for k in range(1, f.order + 1)
        )

    def _lags(self, kind: str) -> tuple[int, ...]:
        lags = [0]
        for f in self.factors:
            if f.kind == kind:
                lags = [lag + k * f.period for k in range(f.order + 1) for lag in lags]
        return tuple(lags[1:])

    @cached_property
    def ar_lags(self) -> tuple[int, ...]:
        """The lag of each multiplied-out AR term. Terms that share a lag stay apart, and add."""
        return self._lags("ar")

    @cached_property
    def ma_lags(self) -> tuple[int, ...]:
        """The lag of each multiplied-out MA term, as `ar_lags`."""
        return self._lags("ma")

    @cached_property
    def ar_span(self) -> int:
        """The longest AR lag, and so the number of pre-sample values."""
        return max(self.ar_lags, default=0)

    @cached_property
    def ma_span(self) -> int:
        """The longest MA lag, and so the number of pre-sample errors."""
        return max(self.ma_lags, default=0)

    @property
    def differenced_periods(self) -> tuple[int, ...]:
        """The seasonal periods that have a difference."""
        return tuple(period for _, differences, _, period in self.seasonal_order if differences)

    @cached_property
    def difference_terms(self) -> tuple[tuple[int, int], ...]:
        """``(lag, weight)`` pairs of the differencing polynomial, starting with ``(0, 1)``."""
        terms = {0: 1}
        for _, times, _, period in self._rows:
            for _ in range(times):
                for lag, weight in list(terms.items()):
                    terms[lag + period] = terms.get(lag + period, 0) - weight
        return tuple(sorted((lag, weight) for lag, weight in terms.items() if weight))

    @cached_property
    def difference_span(self) -> int:
        """The number of observations that differencing uses up."""
        return self.difference_terms[-1][0]
