"""Picks the row that names the series, among those above the data."""

import re

import numpy as np

from ..time.labels.names import is_time_name, key
from .cells import DATE, EMPTY, NUMBER, TEXT, Cells, describes

# In a block that describes each series, the labels of the rows that name it, best first.
_NAMING = (
    re.compile(r"(series )?(title|name)|titel|titre|libellé"),
    re.compile(r"(series ?)?(id|code|key)|cdid|idbank|mnemonic|ticker|symbol|sourcekey"),
)
_STAMP = re.compile(r"\d{4}\b.*\b\d\d?:\d\d")  # a time of update, however it is worded
_UNIT = re.compile(r".*= ?100|in .*|%|pro[cz]ent|percent|anzahl|1[ .,]?000\b.*|(\w+\. )?eur", re.I)


def header_row(table: Cells, above: np.ndarray, kinds: np.ndarray) -> int | None:
    """Among titles, group names, column names, units and descriptions, the best row of names."""
    values, timed = kinds == NUMBER, table.time_stub is not None
    first = table.time_stub or int((kinds != EMPTY).argmax())
    values[first] &= not (timed and values.sum() > 1)
    described = timed and len(above) > 0 and _described(table, above, first, values)

    def merit(row: int) -> tuple[int, ...]:
        cells, label = table.cells[row], table.cells[row, first]
        names = [cell for cell in cells[values] if cell]
        units = all(re.fullmatch(r"[(\[].*[)\]]", name) for name in names)
        units |= not label and any(map(_UNIT.fullmatch, names))
        dated = (table.kinds[row, values] == DATE).any() or any(map(_STAMP.search, names))
        about = timed and naming(label) < 0 and (described or dated)
        lone = (cells != "").sum() < min(2, kinds.astype(bool).sum() - 1)  # a title
        return (
            2 * len(names) >= values.sum()
            and not (lone and (label or not timed))
            and not (about and dated),
            not (units or about or dated),
            is_time_name(label) if described else any(map(is_time_name, cells)),
            len(names) == values.sum(),
            len(set(names)) == len(names),
            described and naming(label),
            described and (table.kinds[row, values] == TEXT).any(),
            int((cells[kinds != EMPTY] != "").sum()),
            -row if described and not about else row,
        )

    best = max(above[-30 if described else -8 :], key=merit, default=None)
    return None if best is None or not merit(best)[0] else int(best)


def _described(table: Cells, above: np.ndarray, first: int, values: np.ndarray) -> bool:
    """Whether the data follow a block of labelled rows about each series, and not a header."""
    last, label = above[-1], key(table.cells[above[-1], first])
    if not (table.kinds[last, values] == TEXT).any():
        return True
    if not label or any(map(is_time_name, label.split())):
        return False
    rows = above[last - above == np.arange(len(above))[::-1]]
    block = table.kinds[rows][:, values]
    # Names with no label of their own, and then two or more labelled rows.
    headed = (table.kinds[rows[:-2], first] == EMPTY) & (block[:-2] == TEXT).all(1)
    dated = block.any(1).sum() > 3 and (block == DATE).any()
    return bool(naming(label) != 0 or dated or (headed.any() and table.kinds[rows[-2], first]))


def naming(label: str) -> int:
    """How well a row's label says that the row names the series; below 0 if it describes them."""
    for rank, pattern in enumerate(_NAMING):
        if pattern.fullmatch(key(label)):
            return len(_NAMING) - rank
    return -1 if describes(label) else 0
