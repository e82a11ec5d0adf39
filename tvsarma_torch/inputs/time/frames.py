"""The times of a frame, read by the code that reads those of a file."""

import warnings
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from .index import future_index, native_times
from .labels import TimeError, parse_times
from .labels.names import is_date_name, is_time_name, part_of
from .labels.spellings import is_year, spell

ROW = "__row__"  # the name of an index that only numbers the rows of a table that had none
_LEAST_DATE = 1500  # no smaller number is a date in any spelling
# Nixtla's `ds` often counts steps, so there a spreadsheet's days are known only for 1970 to 2050.
_SPREADSHEET_DAYS = (25_569, 55_153)
_FEWEST_ACROSS = 6  # fewer dates in a header may well name series, such as vintages
_ADVICE = "Convert the times with pd.to_datetime and their format, or leave them out"


def as_times(labels: pd.Index, like: pd.Index | None = None) -> pd.Index:
    """Text and numbers that spell times, as dates. Steps, years and other labels stay as they are.

    ``like`` is a regular index that the times belong to or continue. They take its type, and it
    settles whether 01/02 is in January.
    """
    labels = native_times(labels)
    if like is not None and like.dtype.kind == "O" and not isinstance(like, pd.PeriodIndex):
        return labels
    if isinstance(labels, pd.IntervalIndex) and labels.left.dtype.kind == "M":
        labels = labels.left.rename(labels.name)
    elif labels.inferred_type == "bytes":
        labels = labels.map(lambda label: label.decode(errors="replace"))
    if labels.dtype.kind in "iuf":
        labels = _from_numbers(labels, like)
    elif labels.inferred_type in ("string", "mixed", "mixed-integer"):
        labels = _from_text(labels, like)
    if isinstance(like, pd.DatetimeIndex):
        if isinstance(labels, pd.PeriodIndex):
            return labels.to_timestamp()
        if like.tz is not None and getattr(labels, "tz", None) is not None:
            return labels.tz_convert(like.tz)
    if isinstance(like, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
        return labels.to_period(like.freq)
    return labels


def _from_numbers(labels: pd.Index, like: pd.Index | None) -> pd.Index:
    if (like is not None and like.dtype.kind in "iuf") or not len(labels) or labels.hasnans:
        return labels
    low, high, name = labels.min(), labels.max(), str(labels.name)
    years = labels.dtype.kind != "f" and is_year(str(high))
    if low < _LEAST_DATE or (years and (like is None or not is_time_name(name))):
        return labels
    if name == "ds" and not (years or _SPREADSHEET_DAYS[0] <= low <= high <= _SPREADSHEET_DAYS[1]):
        name = ""
    times = parse_times(labels, name).times
    return _checked(times, labels) if isinstance(times, pd.DatetimeIndex) else labels


def _from_text(labels: pd.Index, like: pd.Index | None) -> pd.Index:
    if like is not None and like.dtype.kind in "iuf":
        numbers = pd.to_numeric(labels, errors="coerce")
        return labels if numbers.hasnans else native_times(numbers)
    try:
        times = parse_times(labels, str(labels.name)).times
    except TimeError as error:
        if (times := _settled(labels, error, like)) is None:
            raise ValueError(f"{error}. {_ADVICE}") from None
    has_year = labels.astype(str).str.contains(r"(?<!\d)(?:19|20)\d\d(?!\d)", na=False)
    if np.mean(times.notna() | has_year) < 0.5:
        return labels
    times = native_times(_checked(times, labels))
    if getattr(like, "tz", None) is not None and getattr(times, "tz", True) is None:
        return times.tz_localize(getattr(like, "tz", None), ambiguous="infer")
    return times


def _settled(labels: pd.Index, error: TimeError, like: pd.Index | None) -> pd.Index | None:
    """The one reading that puts most of the times on the axis, and then most just after it."""
    if not isinstance(like, pd.DatetimeIndex):
        return None
    after = future_index(like, labels.nunique())
    scores = {}
    for keyword, value in error.remedies:
        times = parse_times(labels, **{keyword: value}).times  # type: ignore[arg-type]
        ahead = int(times.isin(after.tz_localize(None)).sum())
        scores[tuple(times)] = ahead + int(times.isin(like.tz_localize(None)).sum()), ahead
    best = [times for times, score in scores.items() if score == max(scores.values())]
    return pd.DatetimeIndex(best[0]) if len(best) == 1 else None


def _checked(times: pd.Index, labels: pd.Index) -> pd.Index:
    if (bad := times.isna() & labels.notna()).any():
        raise ValueError(f"{labels.tolist()[int(bad.argmax())]!r} is not a valid time. {_ADVICE}")
    return times.rename(labels.name)


def time_column(frame: pd.DataFrame, taken: Collection[Hashable], numbers: bool) -> Hashable | None:
    """The column that holds the times, if the index does not.

    It is ``ds``, or else one of dates or their spellings. With ``numbers``, it may also be one of
    numbers whose name and values both tell of time. The columns in ``taken`` are regressors.
    """
    if "ds" in list(frame.columns):
        return "ds"
    if frame.index.dtype.kind not in "iu" or frame.columns.has_duplicates:
        return None
    kinds = {name: dtype.kind for name, dtype in frame.dtypes.items() if name not in taken}
    found = [name for name, kind in kinds.items() if kind in "OM" and _holds_dates(frame[name])]
    if not numbers:  # a column of regressors may hold labels such as 2020Q1, over and over
        found = [name for name in found if kinds[name] == "M" or frame[name].is_unique]
    named = [name for name in kinds if isinstance(name, str) and is_time_name(name)]
    if not found and frame.index.name in (None, ROW):
        named = [name for name in named if numbers or is_date_name(name)]
        found = [name for name in named if _holds_numbered_times(frame[name])]
        parts = [name for name in named if part_of(name)]
        if found and not frame[found[0]].is_unique and len(parts) > 1:
            raise ValueError(
                f"the times are spread over the columns {parts}: join them with pd.to_datetime, "
                "or read the file with read_series"
            )
    return max(found, key=lambda name: (frame[name].nunique(), name in named), default=None)


def check_times_run_down(frame: pd.DataFrame) -> None:
    """Refuse a wide frame with named rows under a header of dates, and doubt one with numbered."""
    if frame.index.dtype.kind in "Mm" or isinstance(frame.index, pd.PeriodIndex):
        return
    numeric = np.array([dtype.kind in "fiu" for dtype in frame.dtypes], dtype=bool)
    header = pd.Series(frame.columns[numeric][:20].tolist())
    if len(header) < _FEWEST_ACROSS or not _holds_dates(header):
        return
    message = (
        f"the columns are dates, from {header[0]}, but each column of a frame is a series and each "
        "row a time. If the rows are the series, put their names in the index and pass frame.T"
    )
    if frame.index.dtype.kind == "O" or any(dtype.kind == "O" for dtype in frame.dtypes):
        raise ValueError(message)
    warnings.warn(message, stacklevel=5)


def _holds_dates(column: pd.Series) -> bool:
    sample = native_times(pd.Index(column.dropna().iloc[:20]))
    if sample.inferred_type != "string":
        return isinstance(sample, pd.DatetimeIndex | pd.PeriodIndex)
    text = sample[pd.to_numeric(sample, errors="coerce").isna()]
    return sum(spell(label) is not None for label in text) > len(sample) / 2


def _holds_numbered_times(column: pd.Series) -> bool:
    values = native_times(pd.Index(pd.to_numeric(column, errors="coerce")))
    if values.hasnans or not len(values):
        return False
    name, steps = str(column.name), np.diff(values)
    if values.dtype.kind in "iu" and len(steps) > 1 and steps[0] and (steps == steps[0]).all():
        return True
    if part_of(name) == "year":
        return is_year(f"{values.min():.0f}") and is_year(f"{values.max():.0f}")
    ordered = (steps > 0).all() or (steps < 0).all()
    return bool(ordered or is_date_name(name)) and as_times(values).dtype.kind == "M"
