"""Finds where the data begin and what the columns are called."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..time.labels.names import is_time_name
from ..time.labels.numbers import by_value, readings
from ..time.labels.spellings import is_year
from .cells import DATE, EMPTY, MISSING, NUMBER, TEXT, Cells, describes, tidy
from .headers import header_row, naming
from .options import Options, ReadError, flag, listing
from .parts import period_columns
from .turning import months_down, series_down


def find_body(table: Cells, options: Options) -> Cells:
    """The rows from the first of the data on, with a distinct name for each column in use."""
    if not table.numeric.any():
        filled = np.flatnonzero(table.kinds.any(1))
        if not len(filled):
            raise ReadError("the file is empty")
        raise ReadError(
            f"there are no numbers in it; {table.place(filled[-1])} reads {table.show(filled[-1])}"
            + (f". If the fields are not split there, pass {flag('sep')}" if table.sep else "")
        )
    table = series_down(table, options)
    if not table.names:
        table = _split_header(table, options)
    names = [tidy(name) for name in table.names]
    used = [at for at, name in enumerate(names) if name or table.kinds[:, at].any()]
    table = replace(table, cells=table.cells[:, used], kinds=table.kinds[:, used])
    table.names = _distinct([names[at] or f"column {at + 1}" for at in used], options)
    _plain_years(table)
    return months_down(_filled_down(table, options), options)


def _plain_years(table: Cells) -> None:
    """Rewrite the years that a spreadsheet has formatted as amounts, such as 2,021."""
    for at in (at for at, name in enumerate(table.names) if is_time_name(name)):
        rows = table.kinds[:, at] == NUMBER
        codes, distinct = pd.factorize(table.cells[rows, at])
        read = ([f"{float(n):.12g}" for n in readings(cell).values()] for cell in distinct[:800])
        years = [next(filter(is_year, own), "") for own in read]
        # Times such as 1.500 and 1.600 are no years: those follow one another, and repeat.
        whole = len(years) == len(distinct) < len(codes) and all(years)
        if whole and set(np.diff(sorted(map(int, years)))) == {1}:
            table.cells[rows, at] = np.array(years, dtype=object)[codes]


def _filled_down(table: Cells, options: Options) -> Cells:
    """Repeat the leading labels that are written once for a group of rows, as in a pivot table."""
    kinds, filled = table.data_kinds(), table.kinds != EMPTY
    months = period_columns(table, kinds[:5], 0.7)
    inner = int(max([*months[:1], (filled[table.numeric].mean(0) > 0.9).argmax()]))
    rows = np.flatnonzero(table.numeric & filled[:, inner])
    counts = table.share(inner, lambda cell: cell.isdecimal() and 0 < int(cell) < 13) == 1
    timed = [at for at in range(inner + 1) if table.holds_times(at)]
    if not (timed and len(rows)) or not (kinds[inner] > NUMBER or counts or inner in timed):
        return table
    if inner in timed and len(set(table.cells[rows, inner])) == len(rows):
        return table  # each row has a time of its own
    for at in range(inner):
        most = 1 if months and at in timed else 0.6
        once = filled[: rows[0] + 1, at].any() and filled[rows, at].mean() < most
        if once and (kinds[at] > NUMBER or at in timed):
            source = np.maximum.accumulate(filled[:, at] * np.arange(len(filled)))[rows]
            table.cells[rows, at] = table.cells[source, at]
            table.kinds[rows, at] = table.kinds[source, at]
            options.note(f"Repeated each label in {listing([table.names[at]])} down to the next.")
    return table


def _split_header(table: Cells, options: Options) -> Cells:
    kinds = table.rows(table.numeric).column_kinds()
    kinds = np.where((kinds == EMPTY) & (table.data_kinds() != EMPTY), TEXT, kinds)
    start = _first_data_row(table, kinds, options)
    above = np.flatnonzero(table.kinds[:start].any(1))
    body = table.rows(slice(start, None))
    numeric = body.numeric
    if not numeric.any():
        raise ReadError("there are no rows of data below the header")
    header = None if options.header is False else header_row(table, above, kinds)
    if header is None and options.header:
        raise ReadError(f"no header was found above {table.place(start)}")
    if header is None:
        names, width = [""] * len(kinds), int(np.bincount(body.widths[numeric]).argmax())
        options.note(f"Took {table.place(start)} as data, not as a header; see {flag('header')}.")
    else:
        names, width = list(table.cells[header]), int(table.widths[header])
        above = above[above != header]
        if (stub := table.time_stub) is not None and len(above) and naming(names[stub]) > 0:
            names[stub] = "date"  # "Title" or "Series ID" names the row, not the times below it
        if (body.widths[numeric] == width + 1).all() and _counts_up(body.cells[numeric, 0]):
            names, width = ["", *names[:-1]], width + 1  # R gives its row numbers no header
        groups = above[above == header - 1]
        named = [name for name in names if name]
        if len(set(named)) < len(named) and len(groups) and table.kinds[groups[0], 1:].any():
            names, above = _with_groups(names, table.cells[groups[0]]), above[above != groups[0]]
    if len(above):
        options.note(f"Skipped above the data: {table.describe(above)}.")
    _check_widths(body, width, options)
    return replace(body, names=tuple(names))


def _first_data_row(table: Cells, kinds: np.ndarray, options: Options) -> int:
    dates, values = table.kinds[:, kinds == DATE], table.kinds[:, kinds == NUMBER]
    # Years, such as those that stand above their quarters, are dates too.
    numbered, stubs = dates == NUMBER, table.cells[:, kinds == DATE]
    dates[numbered] = np.where(by_value(is_year, stubs[numbered], bool), DATE, NUMBER)
    numeric, wordy = (values == NUMBER).any(1), np.asarray((values >= DATE).any(1))
    filled = np.asarray(table.kinds.any(1))
    if dates.shape[1]:
        dated = (dates == DATE).any(1)
        sure = np.asarray(dated & numeric)
        # Rows with missing values, or with a faulty date under a header, belong to the data too.
        also = dated & (table.widths >= table.widths[sure.argmax()])
        mixed = numeric & ~wordy & (dates != EMPTY).any(1)
        if sure.any() and describes(table.cells[sure.argmax() - 1, table.time_stub or 0]):
            mixed[:] = False
    else:
        sure = numeric & ~wordy
        also = (values == MISSING).any(1) & ~wordy
        also |= ~filled & (table.widths > 0) & (table.unit == "line")
        mixed = numeric.copy()
        alone = (table.kinds[:, 0] == NUMBER) & ~table.kinds[:, 1:].any(1)  # a year as a heading
        for at in period_columns(table, kinds[:4], 0.6):
            timed = table.kinds[:, at] >= DATE  # a row without its month holds units, such as 1000
            sure, mixed, also = sure & timed, mixed & timed, also & timed | alone
        for row in np.flatnonzero(wordy[: sure.argmax()] & (values.shape[1] == 1)).tolist():
            mixed[row] |= bool(re.search(r"\d[.,]\d|\d{5}", table.cells[row, kinds == NUMBER][0]))
    start = int(sure.argmax()) if sure.any() else int(table.numeric.argmax())
    headers = np.flatnonzero((values == TEXT).all(1) & ((dates == TEXT).all(1)))
    # A line such as "Rows,30" in the preamble is not data: a header follows it closely.
    late = headers[(headers > start) & (headers < start + 12)]
    if len(late) and values.shape[1] + dates.shape[1] > 1 and not (headers < start).any():
        before, after = sure[: late[0]].sum(), sure[late[0] :]
        if before <= 3 and before < after.sum():
            start = int(late[0] + after.argmax())
    for row in range(start - 1, -1, -1):
        below_header = (headers < row).any()
        # The row next to the data has their look, unless it is a header made of numbers.
        named = any(map(is_time_name, table.cells[row, table.kinds[row] == TEXT]))
        alike = row == start - 1 and table.widths[row] == table.widths[start] and not named
        if also[row] and (filled[row] or below_header) or mixed[row] and below_header and alike:
            start = row
        elif filled[row]:
            break
    if filled[:start].any() or options.header is False:
        return start
    return start + 1 if options.header or _numbers_as_names(table, start) else start


def _counts_up(cells: np.ndarray) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))


def _numbers_as_names(table: Cells, row: int) -> bool:
    """pandas calls unnamed columns 0, 1, 2."""
    cells = table.cells[row, : table.widths[row]]
    if len(cells) > 1 and not cells[0]:
        return _counts_up(cells[1:]) and _counts_up(table.cells[row + 1 : row + 6, 0])
    whole = any(
        all(map(str.isdecimal, other[: len(cells)])) for other in table.cells[row + 1 : row + 4]
    )
    return cells[0] == "0" and _counts_up(cells) and not whole


def _with_groups(names: list[str], groups: np.ndarray) -> list[str]:
    joined, current = [], ""
    for name, group in zip(names, groups, strict=True):
        current = group or current
        joined.append(name if is_time_name(name) or not name else f"{current} {name}".strip())
    return joined


def _check_widths(body: Cells, width: int, options: Options) -> None:
    numeric = body.numeric
    long = np.flatnonzero(numeric & body.kinds[:, width:].any(1))
    short = np.flatnonzero(numeric & (body.widths < width))
    # Footnotes split anywhere; only rows that begin like the data must have its width.
    usual = np.bincount(body.kinds[numeric, 0]).argmax()
    wrong = np.union1d(long, short) if body.sep == " " else long
    for row in wrong[body.kinds[wrong, 0] == usual][:1]:
        remedy = "Quote the fields that hold the separator"
        if body.sep == " " and len(set(body.widths[numeric])) == 1:
            remedy += f", or leave the names out with {flag('header', False)}"
        raise ReadError(
            f"{body.place(row)} has {body.widths[row]} fields where {width} were expected: "
            f"{body.show(row)}. {remedy}"
        )
    short = short[body.kinds[short, 0] == usual]
    if len(short):
        options.note(f"Took the absent last fields as missing in {body.describe(short)}.")


def _distinct(names: list[str], options: Options) -> tuple[str, ...]:
    taken, result = set(names), dict[str, None]()
    for name in names:
        new, copy = name, 1
        while new in result or (copy > 1 and new in taken):
            copy += 1
            new = f"{name} ({copy})"
        result[new] = None
    if renamed := [name for name in result if name not in taken]:
        options.note(f"Renamed columns whose names were taken: {listing(renamed)}.")
    return tuple(result)
