"""Regressors' columns: matched to a fit's, and categorical ones turned into dummies.

A label is first given its number among its column's levels, so that it can be aligned on dates
like any other value. `dummies` then spreads the numbers out.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .frames import as_floats


class Column(NamedTuple):
    """A regressor as it was given. If it has ``levels``, the first is the base of the others."""

    name: str
    levels: tuple[str, ...] = ()

    @property
    def codes(self) -> range:
        """The levels that have a dummy. A lone level is a constant, which has one too."""
        return range(len(self.levels) > 1, len(self.levels))


Columns = tuple[Column, ...]


def default_names(count: int) -> tuple[str, ...]:
    """What regressors are called that came without names."""
    return tuple(f"x{k + 1}" for k in range(count))


def dummy_names(columns: Columns) -> tuple[str, ...]:
    names = ([f"{c.name}={c.levels[k]}" for k in c.codes] or [c.name] for c in columns)
    return tuple(name for own in names for name in own)


def dummies(values: np.ndarray, columns: Columns) -> np.ndarray:
    """From ``[..., column]`` to ``[..., regressor]``. A missing label is NaN in each dummy."""
    parts = []
    for k, column in enumerate(columns):
        own = values[..., k, None]
        parts.append(np.where(np.isnan(own), np.nan, own == column.codes) if column.levels else own)
    return np.concatenate(parts, -1)


def coded(frame: pd.DataFrame, known: Columns) -> tuple[np.ndarray, Columns]:
    """The frame as floats ``[row, column]``, and its columns.

    With a fit's ``known`` columns it gives just those, in their order; new labels add levels.
    """
    names = _names(frame.columns)
    values, columns = [], []
    for k, place in enumerate(_places(names, known) if known else range(len(names))):
        given = frame.iloc[:, place]
        name, levels = known[k] if known else (names[place], _levels(given))
        if levels:
            codes, distinct = pd.factorize(given)
            labels = [_text(label) for label in distinct]
            numbers = {label: k for k, label in enumerate(dict.fromkeys([*levels, *labels]))}
            values.append(np.array([*map(numbers.get, labels), np.nan])[codes])
            levels = tuple(numbers)
        else:
            values.append(as_floats(given, f"regressor {name!r}"))
        columns.append(Column(name, levels))
    return np.stack(values, -1), tuple(columns)


def with_seen_bases(values: np.ndarray, columns: Columns) -> tuple[np.ndarray, Columns]:
    """Make the first level that occurs in ``values [..., column]`` each column's base."""
    values, result = np.array(values), list(columns)
    for k, (name, levels) in enumerate(columns):
        codes = values[..., k]
        if levels and (first := np.fmin.reduce(codes, None)) > 0:
            codes[codes == first] = 0
            swapped = list(levels)
            swapped[0], swapped[int(first)] = levels[int(first)], levels[0]
            result[k] = Column(name, tuple(swapped))
    return values, tuple(result)


def _names(labels: Sequence[Any]) -> tuple[str, ...]:
    """Column names as text, with a number added to any that repeats."""
    if len(labels) == 0:
        raise ValueError("exog has no columns: pass None for a model without regressors")
    names: list[str] = []
    for label in map(str, labels):
        names.append(f"{label}.{len(names) + 1}" if label in names else label)
    return tuple(names)


def _places(names: tuple[str, ...], known: Columns) -> list[int]:
    """By name; or by position, if either side came without names."""
    wanted = tuple(column.name for column in known)
    if set(wanted) <= set(names):
        return [names.index(name) for name in wanted]
    if len(names) != len(wanted) or default_names(len(names)) not in (names, wanted):
        raise ValueError(f"expected exog with the columns {list(wanted)}, got {list(names)}")
    return list(range(len(names)))


def _text(label: Any) -> str:
    """So that 3, 3.0 and "3" are one level, whichever type a later frame gives it."""
    whole = isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0
    return str(int(label)) if whole else str(label)


def has_labels(given: pd.Series) -> bool:
    return bool(_levels(given))


def _levels(given: pd.Series) -> tuple[str, ...]:
    """The levels of a categorical column; none for numbers, and for text that stands for them."""
    if isinstance(given.dtype, pd.CategoricalDtype):
        return tuple(dict.fromkeys(map(_text, given.cat.categories)))
    if hasattr(getattr(given.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's dictionary
        return tuple(map(_text, sorted(set(given.dropna().tolist()))))
    if given.dtype.kind not in "OUS":
        return ()
    distinct = pd.Series(given.dropna().unique().tolist(), dtype=object)
    numbers = pd.to_numeric(distinct.map(str), errors="coerce")
    measured = any(isinstance(label, Real) for label in distinct) or (numbers % 1 > 0).any()
    if measured or numbers.notna().all() and not all(isinstance(v, str) for v in distinct):
        return ()
    return tuple(sorted(set(map(_text, distinct)))) if 2 * len(distinct) <= len(given) else ()
