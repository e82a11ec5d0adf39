"""Turns the tables whose time runs across, so that it runs down."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..time.labels.names import is_time_name, key, part_of
from ..time.labels.spellings import MONTHS, is_clock, is_year, period, plain
from .cells import DATE, EMPTY, NUMBER, TEXT, TURNED, Cells, describes, find, is_id_name, kinds_of
from .options import Options, ReadError, flag, listing, quote

_TOP = 30  # rows in which the times are looked for
_LONG_RUN = 6  # so many numbered or dated columns are no accident
# What stands before the number of a step, as in V2, d_1 or F28, or before a year, as in X2019.
_STEP_STEMS = frozenset(["", "v", "d", "t", "f", "w", "m", "q", "h", "step"])
_YEAR_STEMS = frozenset(["", "x", "y", "yr", "fy", "year"])
# M1, Q1 and T1 are not among these: competitions name their series so.
_STEP_LABEL = re.compile(r"t ?\d+|(?i:(step|obs|row)\W*\d+|(mon|tue|wed|thu|fri|sat|sun)(\w*day)?)")


class _Axis(NamedTuple):
    """The row below which the series stand, the columns of their values, and each one's date or
    step. ``stem`` is what stands before the numbers in that row; None if it does not count.
    """

    row: int
    columns: np.ndarray
    times: Sequence[str] | Sequence[int]
    stem: str | None = ""

    @property
    def dated(self) -> bool:
        return isinstance(self.times[0], str)


def series_down(table: Cells, options: Options) -> Cells:
    """If each row is a series, the table with a named column for each; else the table itself."""
    if options.series_in == "columns":
        return table
    across = _with_names_on_top(table) if table.names else table
    axis = _dates_across(across, options) or _steps_across(across, options)
    return table if axis is None else _turned(across, axis, options)


def _with_names_on_top(table: Cells) -> Cells:
    names = np.array([table.names], dtype=object)
    return Cells(
        np.vstack([names, table.cells]),
        np.vstack([kinds_of(names), table.kinds]),
        np.r_[0, table.lines],
        np.r_[names.size, table.widths],
        table.unit,
    )


def _dates_across(table: Cells, options: Options) -> _Axis | None:
    """A long row of dates or years, or of months under their years, with numbers below it."""
    for row in range(min(_TOP, len(table.cells) - 1)):
        cells, dated = _dates_in(table, row)
        below = table.rows(slice(row + 1, None))
        if 2 * dated.sum() <= (cells != "").sum() or any(map(period, below.cells[0, dated])):
            continue
        series = below.numeric_in(dated)
        # Above times that run down, dates describe the series, as their first or last do.
        if below.time_stub is not None and not options.series_in:
            heads = below.rows(slice(1)).holds_times(below.time_stub) and series[0]
            distinct = len(set(cells[dated])) == dated.sum()
            if not (heads and distinct) or describes(cells[below.time_stub]):
                continue
        if series.any() and (below.kinds[series][:, dated] != DATE).all():
            return _Axis(row, np.flatnonzero(dated), list(cells[dated]))
    return None


def _dates_in(table: Cells, row: int) -> tuple[np.ndarray, np.ndarray]:
    """A row's cells, each month with the year above it, and which of them form a run of dates."""
    cells, dated = table.cells[row].copy(), table.kinds[row] == DATE
    years = np.array([is_year(cell) for cell in cells])
    year = ""
    for at, above in enumerate(table.cells[row - 1] if row else ()):
        year = above or year
        if table.kinds[row, at] == TEXT and is_year(year) and period(cells[at]):
            cells[at], dated[at] = f"{year} {cells[at]}", True
    if dated.sum() >= _LONG_RUN or (cells != table.cells[row]).sum() > 1:
        return cells, dated | years
    steps = set(np.diff([int(cell[:4]) for cell in cells[years]]))
    return cells, years & (years.sum() >= _LONG_RUN and steps in ({1}, {-1}))


def _steps_across(table: Cells, options: Options) -> _Axis | None:
    """Rows that have a label each and no time, under a header that counts, or under none."""
    numbers = table.rows(table.numeric).column_kinds() == NUMBER
    axis, names = _top(table, numbers, options)
    if options.series_in and axis.stem is None:
        ids = find(names, options.id_column, "id_column") if options.id_column else []
        steps = [at for at in axis.columns if at not in ids and not is_id_name(names[at])]
        return _Axis(axis.row, np.array(steps, dtype=np.intp), range(len(steps)))
    if options.series_in:
        return axis
    if options.time_column is not None or (axis.stem is None and any(names)):
        return None
    body = table.rows(slice(axis.row + 1, None))
    body = body.rows(np.flatnonzero(body.numeric_in(axis.columns)))
    kinds, size = body.column_kinds(), len(axis.columns)
    labels = np.setdiff1d(np.flatnonzero(kinds), axis.columns).tolist()
    sure = axis.stem is not None and (axis.dated or axis.stem in _STEP_STEMS or part_of(axis.stem))
    # R calls any columns V1, V2, so under those an id that runs 1, 2, 3 may count the steps.
    ids = [at for at in labels if sure and is_id_name(names[at])]
    if axis.stem == "v":
        ids = [at for at in ids if list(body.cells[:3, at]) != ["1", "2", "3"]]
    named = [at for at in labels if kinds[at] == TEXT or at in ids]
    if not named or len({tuple(own) for own in body.cells[:, named]}) < len(body.cells):
        return None
    if any(_runs_down(body, at, names[at], kinds[at]) for at in labels):
        return None
    long, flat = size >= _LONG_RUN, size > len(body.cells)
    if (sure and (axis.dated or long or flat)) or (axis.stem is None and long and flat):
        return axis
    if sure or long:
        raise ReadError(
            "no times were found, and each row has a label, such as "
            f"{quote(body.cells[0, named[0]])}. Pass {flag('series_in', 'rows')} if each row is a "
            f"series, or {flag('series_in', 'columns')} if each column is"
        )
    return None


def _top(table: Cells, numbers: np.ndarray, options: Options) -> tuple[_Axis, list[str]]:
    """The header and its names: a full row that counts, or else the last one above the numbers."""
    full = np.flatnonzero(2 * (table.kinds[:, numbers] != EMPTY).sum(1) > numbers.sum())
    first = int(next(iter(full[table.numeric[full]]), table.numeric.argmax()))
    rows = full[full < first][::-1][:3].tolist()
    # A first row of numbers is a header only if its label is not one of a kind with the next.
    stems = [_stem(cell) for cell in table.cells[first : first + 2, 0]]
    if not rows and (options.header or stems[0] is None or stems[0] != stems[-1]):
        rows = [first]
    for row in [] if options.header is False else rows:
        if axis := _counting(table, row, numbers):
            return axis, list(table.cells[row])
    headed = options.header or (options.header is None and rows and rows[0] < first)
    row, columns = rows[0] if headed else first - 1, np.flatnonzero(numbers)
    names = list(table.cells[row]) if headed else [""] * len(numbers)
    return _Axis(row, columns, range(len(columns)), None), names


def _stem(name: str) -> str | None:
    """What stands before the number that a name ends in."""
    found = re.fullmatch(r"(\D*?) ?\d{1,9}", key(name))
    return found[1] if found else None


def _counting(table: Cells, row: int, numbers: np.ndarray) -> _Axis | None:
    """The cells of a row that count: dates, months, or one stem with numbers that run on."""
    cells, below = table.cells[row], table.kinds[row + 1 :]
    used = np.flatnonzero(numbers | ~(below[table.numeric[row + 1 :]] > NUMBER).any(0))
    dated = used[table.kinds[row, used] == DATE]
    if len(dated) > 1 and len(set(cells[dated])) == len(dated):
        return _Axis(row, dated, list(cells[dated]))
    months = {at: MONTHS[name] for at in used if (name := plain(key(cells[at]))) in MONTHS}
    if len(months) > 2 and (np.diff(list(months.values())) % 12 == 1).all():
        return _Axis(row, np.array(list(months)), range(len(months)))
    stems = {at: stem for at in used if (stem := _stem(cells[at])) is not None}
    stem, size = next(iter(Counter(stems.values()).most_common(1)), ("", 0))
    if size < 3:
        return None
    columns = np.array([at for at in stems if stems[at] == stem])
    counts = np.array([int(key(cells[at]).removeprefix(stem)) for at in columns])
    gaps = np.diff(counts) * np.sign(counts[-1] - counts[0])
    if gaps.min() < 1:
        return None
    if stem in _YEAR_STEMS and all(is_year(str(count)) for count in counts):
        usual = np.median(gaps) in (1, 2, 5, 10)
        return _Axis(row, columns, [str(count) for count in counts], stem) if usual else None
    counted = np.median(gaps) == 1 if stem else gaps.max() == 1 and counts[0] <= 1
    return _Axis(row, columns, (counts - counts.min()).tolist(), stem) if counted else None


def _runs_down(body: Cells, column: int, name: str, kind: int) -> bool:
    """Whether a column's name or entries say that it tells the time."""

    def timely(cell: str) -> bool:
        worded = re.search(r"[^\W\d]{2}", cell) and (period(cell) or part_of(_stem(cell) or ""))
        return bool(worded or is_clock(cell) or _STEP_LABEL.fullmatch(cell))

    if "start" in key(name).split():
        return False  # of each series
    if kind == DATE or is_time_name(name):
        return True
    years = column == body.time_stub and not is_id_name(name)
    return years or (column < 2 and body.share(column, timely) > 0.5)


def _turned(table: Cells, axis: _Axis, options: Options) -> Cells:
    row, steps = axis.row, axis.columns
    series = table.numeric_in(steps) & (np.arange(len(table.cells)) > row)
    if row >= 0 and axis.dated:  # years are numbers, and their row may come again
        series &= (table.cells != table.cells[row]).any(1)
    if not series.any():
        raise ReadError("there are no rows of data below the header")
    kinds = table.rows(series).column_kinds()
    beside = np.setdiff1d(np.flatnonzero(kinds), steps).tolist()
    if options.id_column is not None:
        labels = find(list(table.cells[max(row, 0)]), options.id_column, "id_column")
        options.id_column = None  # settled here: the turned table is wide
    else:
        labels = [at for at in beside if at < steps[0]]
        labels = labels or [at for at in beside if kinds[at] == TEXT]
        distinct = [at for at in labels if len(set(table.cells[series, at])) == series.sum()]
        complete = [at for at in distinct if table.kinds[series, at].all()]
        labels = (complete or sorted(distinct, key=lambda at: kinds[at] != TEXT))[:1] or labels
    names = [
        " / ".join(filter(None, table.cells[at, labels])) or table.place(at)
        for at in np.flatnonzero(series)
    ]
    along = f"the dates along {table.place(row)}" if axis.dated else "the columns as steps"
    options.note(f"Read {along}, and each row as a series; see {flag('series_in')}.")
    rest = np.setdiff1d(np.flatnonzero(table.kinds.any(1) & ~series), row)
    if len(rest):
        options.note(f"Skipped, holding no series: {table.describe(rest)}.")
    if numbers := [at for at in beside if kinds[at] == NUMBER and at not in labels]:
        skipped = listing(table.cells[max(row, 0), at] or at + 1 for at in numbers)
        options.note(f"Skipped the columns {skipped}.")
    times = np.array([[str(time)] for time in axis.times], dtype=object)
    return Cells(
        np.hstack([times, table.cells[series][:, steps].T]),
        np.hstack([kinds_of(times, options), table.kinds[series][:, steps].T]),
        lines=steps + 1,
        widths=np.full(len(steps), 1 + len(names)),
        unit=TURNED,
        sep=table.sep,
        names=("date" if axis.dated else "step", *names),
    )


def months_down(table: Cells, options: Options) -> Cells:
    """Unroll a table with a row a year and a column a month or quarter into one series."""
    keys = [plain(key(name)) for name in table.names]
    months = [at for at, name in enumerate(keys) if name in MONTHS]
    if sorted(MONTHS[keys[at]] for at in months) != list(range(1, 13)):
        months = [at for at, name in enumerate(keys) if re.fullmatch(r"q(tr)? ?[1-4]", name)]
        months = months if len(months) == 4 else []
    if not months or months[0] == 0 or options.columns is not None or options.series_in:
        return table
    years = np.vectorize(re.compile(r"\d{4}").fullmatch, [bool])(table.cells[:, : months[0]])
    year = int(years.sum(0).argmax())
    if 2 * years[:, year].sum() <= table.numeric_in(months).sum():
        return table
    options.note(
        f"Read the years in {quote(table.names[year])} and the columns "
        f"{table.titles(months)} as one time axis."
    )
    if rest := [name for at, name in enumerate(table.names) if at > months[0] and at not in months]:
        options.note(f"Skipped the columns {listing(rest)}.")
    rows = np.repeat(np.arange(len(table.cells)), len(months))
    columns = np.tile(months, len(table.cells))
    labels = [at for at in range(months[0]) if at != year]
    dates = table.cells[rows, year] + " " + np.array(keys, dtype=object)[columns]
    dated = np.where(years[rows, year], DATE, np.where(table.kinds[rows, year], TEXT, EMPTY))
    cells = np.column_stack([dates, table.cells[rows][:, labels], table.cells[rows, columns]])
    kinds = np.column_stack([dated, table.kinds[rows][:, labels], table.kinds[rows, columns]])
    names = ("date", *(table.names[at] for at in labels), "value")
    return replace(table.rows(rows), cells=cells, kinds=kinds, names=names)
