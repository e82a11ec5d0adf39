"""Finds the columns that tell the series of a long table apart, and names the series."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ..time.labels.names import key
from .cells import EMPTY, TEXT, Cells, find, is_id_name
from .options import Options, ReadError, flag, quote


def id_columns(
    table: Cells, times: pd.Index | None, kinds: np.ndarray, free: list[int], options: Options
) -> list[int]:
    if options.id_column is not None:
        return find(table.names, options.id_column, "id_column")
    if declared := [at for at in free if key(table.names[at]) == "unique id"]:
        return declared[:1]
    named = [at for at in free if is_id_name(table.names[at]) and kinds[at] != EMPTY]
    labels = named + [at for at in free if kinds[at] == TEXT and at not in named]
    codes = {at: _same(table.cells[:, at], times) for at in labels}
    size = len(table.cells)
    labels = [at for at in labels if 0 < codes[at].max() < size / 2]
    if times is None:
        blocks = [at for at in labels if np.count_nonzero(np.diff(codes[at])) == codes[at].max()]
        return [at for at in labels if (at in named or at in blocks) and kinds[at] == TEXT][:1]
    groups = pd.factorize(times)[0]
    # One repeated date beside a column of remarks is a mistake, not a second series.
    if groups.max() + 1 > 0.9 * size:
        return [at for at in labels if at in named and kinds[at] == TEXT][:1]
    return separating(groups, {at: codes[at] for at in labels})[0]


def separating(groups: np.ndarray, codes: dict[int, np.ndarray]) -> tuple[list[int], bool]:
    """The few columns that best tell apart the rows of each group, and whether they tell all."""
    size, chosen = len(groups), []
    while codes and groups.max() + 1 < size:
        split = {at: pd.factorize(groups * size + own)[0] for at, own in codes.items()}
        best = max(split, key=lambda at: split[at].max())
        if split[best].max() - groups.max() < 0.05 * size:
            break
        groups = split[best]
        chosen.append(best)
    return sorted(chosen), groups.max() + 1 == size


def name_series(
    table: Cells, ids: list[int], times: pd.Index | None, options: Options
) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and the series' names."""
    labels = table.cells[:, ids[0]]
    unnamed = ~table.kinds[:, ids].any(1)
    if unnamed.any():
        raise ReadError(
            f"{table.place(unnamed.argmax())} names no series in {quote(table.names[ids[0]])}; "
            f"fill it in, or choose another {flag('id_column')}"
        )
    for at in ids[1:]:
        labels = labels + " / " + table.cells[:, at]
    codes = _same(labels, times)
    names: dict[int, str] = {}
    for code, spelling in pd.DataFrame({0: codes, 1: labels}).value_counts().index:
        if names.setdefault(code, spelling) != spelling:
            options.note(f"Took {quote(spelling)} to be the series {quote(names[code])}.")
    return codes, [names[code] for code in range(len(names))]


def _same(labels: np.ndarray, times: pd.Index | None) -> np.ndarray:
    """Codes for labels. Those that differ only in case, or in the form of a dash, a quotation mark
    or a letter, share one, unless they have a time in common.
    """
    codes, distinct = pd.factorize(labels)
    alike, kept = pd.factorize(np.array([_folded(label) for label in distinct], dtype=object))
    if times is None or len(kept) == len(distinct):
        return codes
    rows = pd.DataFrame({"code": codes, "alike": alike[codes], "time": times}).drop_duplicates()
    apart = np.isin(alike, rows["alike"][rows.duplicated(["alike", "time"])])
    return pd.factorize(np.where(apart, -1 - np.arange(len(alike)), alike)[codes])[0]


def _folded(label: str) -> str:
    label = unicodedata.normalize("NFKC", label).casefold()
    return re.sub("[‐-―−]", "-", re.sub('[‘’“”"]', "'", re.sub("[\u200c\u200d]", "", label)))
