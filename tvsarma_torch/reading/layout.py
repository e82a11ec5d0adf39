"""Finds where the data begin and what the columns are called."""

import re
from dataclasses import replace

import numpy as np

from .cells import DATE, EMPTY, MISSING, NUMBER, TEXT, Table, key
from .options import Options, ReadError, flag, listing, quote
from .spellings import MONTHS, plain
from .times import is_time_name


def find_body(table: Table, options: Options) -> Table:
    """The rows from the first of the data on, with a distinct name for each column in use."""
    if not (table.kinds == NUMBER).any():
        filled = np.flatnonzero(table.kinds.any(1))
        if not len(filled):
            raise ReadError("the file is empty")
        raise ReadError(
            f"there are no numbers in it; {table.place(filled[-1])} reads {table.show(filled[-1])}"
            + (f". If the fields are not split there, pass {flag('sep')}" if table.sep else "")
        )
    if not table.names:
        table = _split_header(_dates_down(table, options), options)
    names = [" ".join(name.split()) for name in table.names]
    used = [at for at, name in enumerate(names) if name or table.kinds[:, at].any()]
    table = replace(table, cells=table.cells[:, used], kinds=table.kinds[:, used])
    table.names = _distinct([names[at] or f"column {at + 1}" for at in used], options)
    return _months_down(table, options)


def _split_header(table: Table, options: Options) -> Table:
    kinds = table.data_kinds()
    start = _first_data_row(table, kinds, options)
    above = np.flatnonzero(table.kinds[:start].any(1))
    body = table.rows(slice(start, None))
    numeric = (body.kinds == NUMBER).any(1)
    if not numeric.any():
        raise ReadError("there are no rows of data below the header")
    header = None if options.header is False else _header_row(table, above, kinds)
    if header is None and options.header:
        raise ReadError(f"no header was found above {table.place(start)}")
    if header is None:
        names, width = [""] * len(kinds), int(np.bincount(body.widths[numeric]).argmax())
        options.note(f"Took {table.place(start)} as data, not as a header; see {flag('header')}.")
    else:
        names, width = list(table.cells[header]), int(table.widths[header])
        above = above[above != header]
        if (body.widths[numeric] == width + 1).all() and _counts_up(body.cells[numeric, 0]):
            names, width = ["", *names[:-1]], width + 1  # R gives its row numbers no header
        groups = above[above == header - 1]
        named = [name for name in names if name]
        if len(set(named)) < len(named) and len(groups) and table.kinds[groups[0], 1:].any():
            names, above = _with_groups(names, table.cells[groups[0]]), above[above != groups[0]]
    if len(above):
        options.note(f"Skipped above the data: {table.describe(above)}.")
    _check_widths(body, numeric, width, options)
    return replace(body, names=tuple(names))


def _first_data_row(table: Table, kinds: np.ndarray, options: Options) -> int:
    dates, values = table.kinds[:, kinds == DATE], table.kinds[:, kinds == NUMBER]
    numeric, wordy = (values == NUMBER).any(1), np.asarray((values >= DATE).any(1))
    filled = np.asarray(table.kinds.any(1))
    if dates.shape[1]:
        dated = (dates == DATE).any(1)
        sure = np.asarray(dated & numeric)
        # Rows with missing values, or with a faulty date under a header, belong to the data too.
        also = dated & (table.widths >= table.widths[sure.argmax()])
        mixed = numeric & ~wordy & (dates != EMPTY).any(1)
    else:
        sure = numeric & ~wordy
        also = (values == MISSING).any(1) & ~wordy
        also |= ~filled & (table.widths > 0) & (table.unit == "line")
        mixed = numeric.copy()
        for row in np.flatnonzero(wordy[: sure.argmax()] & (values.shape[1] == 1)).tolist():
            mixed[row] |= bool(re.search(r"\d[.,]\d|\d{5}", table.cells[row, kinds == NUMBER][0]))
    start = int(sure.argmax()) if sure.any() else int((table.kinds == NUMBER).any(1).argmax())
    headers = np.flatnonzero((values == TEXT).all(1) & ((dates == TEXT).all(1)))
    # A line such as "Rows,30" in the preamble is not data: a header follows it closely.
    late = headers[(headers > start) & (headers < start + 12)]
    if len(late) and values.shape[1] + dates.shape[1] > 1 and not (headers < start).any():
        before, after = sure[: late[0]].sum(), sure[late[0] :]
        if before <= 3 and before < after.sum():
            start = int(late[0] + after.argmax())
    for row in range(start - 1, -1, -1):
        headed = (headers < row).any() and table.widths[row] == table.widths[start]
        if (
            also[row]
            and (filled[row] or (headers < row).any())
            or (mixed[row] and headed and _near(table, row, start))
        ):
            start = row
        elif filled[row]:
            break
    if filled[:start].any() or options.header is False:
        return start
    return start + 1 if options.header or _numbers_as_names(table, start) else start


def _near(table: Table, row: int, start: int) -> bool:
    """Whether a row has the look of the data below it, and not of a header made of numbers."""
    odd = [
        cell for cell, kind in zip(table.cells[row], table.kinds[row], strict=True) if kind == TEXT
    ]
    return row == start - 1 and not any(is_time_name(cell) for cell in odd)


def _counts_up(cells: np.ndarray) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))


def _numbers_as_names(table: Table, row: int) -> bool:
    """pandas calls unnamed columns 0, 1, 2."""
    cells = table.cells[row, : table.widths[row]]
    if len(cells) > 1 and not cells[0]:
        return _counts_up(cells[1:]) and _counts_up(table.cells[row + 1 : row + 6, 0])
    whole = any(
        all(map(str.isdecimal, other[: len(cells)])) for other in table.cells[row + 1 : row + 4]
    )
    return cells[0] == "0" and _counts_up(cells) and not whole


def _header_row(table: Table, above: np.ndarray, kinds: np.ndarray) -> int | None:
    """Among titles, group names, column names and units, the row that names the columns best."""
    values = kinds == NUMBER

    def merit(row: int) -> tuple[bool, bool, bool, bool, int, int]:
        cells = table.cells[row]
        names = [cell for cell in cells[values] if cell]
        units = all(re.fullmatch(r"[(\[].*[)\]]", name) for name in names)
        return (
            2 * len(names) >= values.sum()
            and (cells != "").sum() >= min(2, kinds.astype(bool).sum() - 1),
            not units,
            any(map(is_time_name, cells)),
            len(set(names)) == len(names),
            int((cells[kinds != EMPTY] != "").sum()),
            row,
        )

    best = max(above[-8:], key=merit, default=None)
    return None if best is None or not merit(best)[0] else int(best)


def _with_groups(names: list[str], groups: np.ndarray) -> list[str]:
    joined, current = [], ""
    for name, group in zip(names, groups, strict=True):
        current = group or current
        joined.append(name if is_time_name(name) or not name else f"{current} {name}".strip())
    return joined


def _check_widths(body: Table, numeric: np.ndarray, width: int, options: Options) -> None:
    long = np.flatnonzero(numeric & body.kinds[:, width:].any(1))
    short = np.flatnonzero(numeric & (body.widths < width))
    # Footnotes split anywhere; only rows that begin like the data must have its width.
    usual = np.bincount(body.kinds[numeric, 0]).argmax()
    wrong = np.union1d(long, short) if body.sep == " " else long
    for row in wrong[body.kinds[wrong, 0] == usual][:1]:
        raise ReadError(
            f"{body.place(row)} has {body.widths[row]} fields where {width} were expected: "
            f"{body.show(row)}. Quote the fields that hold the separator, or pass {flag('sep')}"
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


def _dates_down(table: Table, options: Options) -> Table:
    """Turn a table that has its dates along a row and a series on each row below."""
    for row in range(min(30, len(table.cells) - 1)):
        cells, dated = table.cells[row], table.kinds[row] == DATE
        if dated.sum() < 6:
            dated = np.array([bool(re.fullmatch(r"(1[6-9]|20)\d\d", cell)) for cell in cells])
            if dated.sum() < 6 or set(np.diff(cells[dated].astype(int))) not in ({1}, {-1}):
                continue
        below = table.rows(slice(row + 1, None))
        series = (below.kinds[:, dated] == NUMBER).any(1)
        if (
            2 * dated.sum() > (cells != "").sum()
            and series.any()
            and (below.kinds[series][:, dated] != DATE).all()
        ):
            break
    else:
        return table
    labels = below.cells[series, : dated.argmax()]
    alone = [column for column in labels.T if len(set(column)) == len(column)]
    names = alone[0] if alone else [" / ".join(filter(None, own)) for own in labels]
    options.note(f"Read the dates along {table.place(row)}, and each row below as a series.")
    rest = np.flatnonzero(table.kinds.any(1) & ~np.r_[np.arange(row + 1) == row, series])
    if len(rest):
        options.note(f"Skipped, holding no series: {table.describe(rest)}.")
    rows = np.r_[row, row + 1 + np.flatnonzero(series)]
    cells = np.vstack([np.array(["date", *names], dtype=object), table.cells[rows][:, dated].T])
    kinds = np.vstack([np.full(len(rows), TEXT, dtype=np.int8), table.kinds[rows][:, dated].T])
    lines = np.r_[0, np.flatnonzero(dated) + 1]
    return Table(cells, kinds, lines, np.full(len(cells), len(rows)), "column", table.sep)


def _months_down(table: Table, options: Options) -> Table:
    """Unroll a table with a row a year and a column a month or quarter into one series."""
    keys = [plain(key(name)) for name in table.names]
    months = [at for at, name in enumerate(keys) if name in MONTHS]
    if sorted(MONTHS[keys[at]] for at in months) != list(range(1, 13)):
        months = [at for at, name in enumerate(keys) if re.fullmatch(r"q(tr)? ?[1-4]", name)]
        months = months if len(months) == 4 else []
    if not months or months[0] == 0 or options.columns is not None:
        return table
    years = np.array(
        [[bool(re.fullmatch(r"\d{4}", c)) for c in row] for row in table.cells[:, : months[0]]]
    )
    year = int(years.sum(0).argmax())
    if 2 * years[:, year].sum() <= (table.kinds[:, months] == NUMBER).any(1).sum():
        return table
    options.note(
        f"Read the years in {quote(table.names[year])} and the columns "
        f"{listing(table.names[at] for at in months)} as one time axis."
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
