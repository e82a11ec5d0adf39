"""Terms in the mean: columns x[t] whose effects β are fitted with the rest of the model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd


class Term(ABC):
    """Regressors that are known for any dates, so that forecasts need no future values of them.

    Subclass it, and pass it as ``TVSARMA(terms=[MonthEnd()])``::

        class MonthEnd(tv.Term):
            names = ("month end",)

            def columns(self, times):
                return times.is_month_end

    Attributes:
        names: one for each column. Its effect is ``beta[NAME]`` in `Fit.static_summary`.
        prior: ``(mean, sd)`` of a normal prior on the effects, each a number or one for each
            column, on the model's scale. An sd of zero fixes the effect. None gives the vague
            prior that regressors have.
        key: where `Fit.draws` has the effects.
    """

    prior: tuple[Any, Any] | None = None
    key = "terms"

    @property
    @abstractmethod
    def names(self) -> Sequence[str]: ...

    @abstractmethod
    def columns(self, times: pd.Index) -> Any:
        """``[time, column]`` at those times of the series' index, past or future.

        A lone column may be ``[time]``. A time's row must not depend on the other times.
        """


class SeriesTerm(Term):
    """A dataclass whose columns ``[series, time, column]`` and priors are each series' own.

    Each of its arrays has a row for each series, as ``priors [series, column, 2]`` has.
    """

    priors: np.ndarray

    @abstractmethod
    def learned(self, index: pd.Index, values: np.ndarray) -> "SeriesTerm":
        """For ``values [series, time]``, which are on the model's scale or NaN."""


def for_rows(term: Any, rows: list[int]) -> Term:
    """The term of those series alone."""
    if not isinstance(term, SeriesTerm):
        return term
    own: Any = term
    return replace(own, **{k: v[rows] for k, v in vars(own).items() if isinstance(v, np.ndarray)})


def columns_at(term: Term, times: pd.Index) -> np.ndarray:
    """The term's columns, checked: ``[series or 1, time, column]``."""
    if isinstance(term, SeriesTerm):
        return term.columns(times)
    values, shape = np.array(term.columns(times), dtype=np.float64), (len(times), len(term.names))
    if values.shape != shape and (*values.shape, 1) != shape:
        raise ValueError(
            f"{type(term).__name__}.columns must have the shape {list(shape)}, a row for each time "
            f"and a column for each name, got {list(values.shape)}"
        )
    for time, k in np.argwhere(~np.isfinite(values := values.reshape(shape)))[:1]:
        raise ValueError(f"the term {term.names[k]!r} is missing or infinite at {times[time]}")
    return values[None]


def prior_of(term: Term) -> np.ndarray:
    """``[column, 2]``: the mean and sd of each effect, or NaN for the vague prior.

    A `SeriesTerm` has such a table for each series.
    """
    if isinstance(term, SeriesTerm):
        return term.priors
    table = np.full((len(term.names), 2), np.nan)
    if term.prior is not None:
        try:
            table[:, 0], table[:, 1] = term.prior
        except (TypeError, ValueError):
            table[:] = np.nan
        if not np.isfinite(table).all() or (table[:, 1] < 0).any():
            raise ValueError(
                f"{type(term).__name__}.prior must be None or (mean, sd), each a number or one for "
                f"each name, with no sd below zero, got {term.prior!r}"
            )
    return table


def as_terms(given: Any) -> tuple[Term, ...]:
    """One term or several, checked."""
    terms = tuple(given) if isinstance(given, list | tuple) else (given,)
    for term in terms:
        if not isinstance(term, Term):
            raise TypeError(f"terms must be instances of tv.Term's subclasses, got {term!r}")
        names = term.names
        if isinstance(names, str) or not len(names) or not all(isinstance(n, str) for n in names):
            raise TypeError(f"{type(term).__name__}.names must be a list of names, got {names!r}")
        prior_of(term)
    return terms


@dataclass(frozen=True, eq=False)
class Regressors(Term):
    """``exog=``: ``values [series or 1, time, column]``, known only at the times of ``index``."""

    key = "beta"
    names: tuple[str, ...] = ()
    index: pd.Index | None = None
    values: np.ndarray | None = None

    def columns(self, times: pd.Index) -> np.ndarray:
        """``[series or 1, time, column]``; NaN at any other time."""
        if self.index is None or self.values is None:
            return np.zeros((1, len(times), 0))
        place = np.arange(len(times)) if times is self.index else self.index.get_indexer(times)
        return np.where(place[:, None] < 0, np.nan, self.values[:, place])


@dataclass(frozen=True)
class AbsentTerm(Term):
    """Stands for a user's term in a loaded fit, and says how to supply it."""

    kind: str = ""
    names: tuple[str, ...] = ()
    prior: tuple[Any, Any] | None = None
    key: str = Term.key

    def columns(self, times: pd.Index) -> Any:
        raise ValueError(
            f"this fit has the term {self.kind}, whose code is not in the file: load it with "
            f"tv.load(path, terms=[{self.kind}(...)]) to forecast or update"
        )
