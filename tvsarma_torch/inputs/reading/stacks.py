"""Finds the tables that stand one below another in a file or a sheet."""

from itertools import groupby, pairwise

import numpy as np

from ..time.labels.names import is_time_name
from ..time.labels.spellings import is_year
from .cells import DATE, EMPTY, NUMBER, TEXT, Cells, describes, is_id_name
from .options import Options

_SMALL = 0.25  # of the largest table's numbers: below that, one without times is a mere remark


def find_tables(table: Cells, options: Options) -> dict[str, Cells]:
    """Each table, under its header's text and place. ``skip_rows`` picks the first after it."""
    tops = [] if table.names else _tops(table)
    if len(tops) < 2:
        return {"": table}
    starts = [0, *(start for start, _ in tops[1:]), len(table.cells)]
    blocks = [table.rows(slice(*ends)) for ends in pairwise(starts)]
    records = [_records(table, top[1], stop) for top, stop in zip(tops, starts[1:], strict=True)]
    sizes = [(own.kinds == NUMBER).sum() for own in records]
    large = [size >= _SMALL * max(sizes) and size > 2 for size in sizes]
    dated = [own.time_stub is not None for own in records]
    main = [
        at
        for at, own in enumerate(records)
        if large[at] or (dated[at] and (len(own.cells) > 2 or any(large[:at])))
    ] or [len(tops) - 1]
    if options.skip_rows is not None:
        main = main[:1]
    # What stands above the first table may describe its series, unless its own header is plain.
    since = main[0] if is_time_name(table.cells[tops[main[0]][1], 0]) else 0
    blocks[main[0]] = table.rows(slice(starts[since], starts[main[0] + 1]))
    for at in sorted({*range(since), *range(main[0], len(tops))} - set(main)):
        header = tops[at][1]
        options.note(f"Skipped the table under {table.place(header)}: {table.show(header)}.")
    return {f"{table.show(tops[at][1])} on {table.place(tops[at][1])}": blocks[at] for at in main}


def _records(table: Cells, header: int, stop: int) -> Cells:
    """The rows of numbers below a header, less those about the series, such as "Decimals"."""
    rows = header + 1 + np.flatnonzero(table.numeric[header + 1 : stop])
    about = [row for row in rows[:30] if describes(table.cells[row, 0])]
    return table.rows(np.setdiff1d(rows, about))


def _tops(table: Cells) -> list[tuple[int, int]]:
    """The row at which each table starts, and its header."""
    filled = (table.kinds != EMPTY).sum(1)
    # Comments leave a gap in the lines' numbers.
    apart = np.r_[True, (filled[:-1] == 0) | (np.diff(table.lines) > 1)] & (filled > 0)
    opening = apart | np.r_[False, filled[:-1] == 1]  # or under a title
    years = {row for row in np.flatnonzero(opening & (filled > 2)).tolist() if _years(table, row)}
    data = table.numeric & (filled > 1)
    data[list(years)] = False
    records = np.flatnonzero(data)
    worded = (table.kinds == TEXT).any(1) | ((table.kinds == DATE).sum(1) > 1)
    candidates = sorted(years.union(np.flatnonzero(worded & ~data & (filled > 1)).tolist()))
    tops: list[tuple[int, int]] = []
    last = 0  # the first row of data in the table above
    for place, rows in groupby(candidates, records.searchsorted):
        if place == len(records):
            break
        above, first = records[place - 1] + 1 if place else 0, records[place]
        header = next((row for row in rows if row in years or _heads(table, row, first)), None)
        if header is None:
            continue
        start = max(above + np.flatnonzero(apart[above : header + 1]), default=None)
        if tops and start is None and not _names_times(table, header, first):
            continue  # it may be a row of data with words for its values
        if tops and (table.cells[header] == table.cells[tops[-1][1]]).all():
            # A header that is repeated, as on each page, starts a table only if its times do.
            labels = (table.kinds[first] != NUMBER) | list(map(is_id_name, table.cells[header]))
            labels[0] = True
            if start is None or (table.cells[first] != table.cells[last])[labels].any():
                continue
        tops.append((header if start is None else int(start), header))
        last = first
    return [(0, 0), *tops] if tops and tops[0][1] > records[0] else tops


def _years(table: Cells, row: int) -> bool:
    """Whether a row's numbers are three or more years that follow one another."""
    cells = table.cells[row, table.kinds[row] == NUMBER]
    if len(cells) < 3 or not all(map(is_year, cells)):
        return False
    return set(np.diff([int(cell[:4]) for cell in cells])) in ({1}, {-1})


def _heads(table: Cells, row: int, below: int) -> bool:
    """Whether a row has a distinct word or date over most of the numbers of another, and no date
    over its dates.
    """
    kinds, numbers = table.kinds[row], table.kinds[below] == NUMBER
    names = set(table.cells[row, numbers & (kinds >= DATE)])
    return 2 * len(names) > numbers.sum() and not (kinds[table.kinds[below] == DATE] == DATE).any()


def _names_times(table: Cells, row: int, below: int) -> bool:
    """Whether a row names the times below it, or is itself a row of times."""
    kinds = table.kinds[row]
    over_dates = (kinds[table.kinds[below] == DATE] == TEXT).any()
    return over_dates or is_time_name(table.cells[row, 0]) or (kinds == DATE).sum() > 1
