"""A file as a grid of text cells, each with its kind."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from . import numbers, spellings
from .options import Options, ReadError, count, flag, listing, quote

EMPTY, MISSING, NUMBER, DATE, TEXT = range(5)

# In lower case and as shapes, where every digit is a 9.
MISSING_MARKS = frozenset(
    r"""na n/a n.a. n.a n/d nd n.d. nan -nan nat null none nil missing <na> \n - -- --- – — . .. ...
    … : ? * ** *** x w nm (na) (x) (d) (s) [x] k.a. #n/a #na #nv #div/9! #value! #ref! #num!
    #name? #null!""".split()  # noqa: SIM905
)
TOTAL = re.compile(
    r"\b((sub|grand )?totals?|totale|totaal|sum|summe|somme|suma|(ins)?gesamt|average|avg|mean"
    r"|annual|year|ytd|m13|q0?5)\b",
    re.IGNORECASE,
)
_NINES = str.maketrans("012345678", "999999999")


def shapes(cells: Sequence[str] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells with every digit made a 9, as codes into the few distinct shapes that result."""
    if not len(cells):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=object)
    return pd.factorize(np.array("\0".join(cells).translate(_NINES).split("\0"), dtype=object))


def kind_of(shape: str) -> int:
    if not shape:
        return EMPTY
    if shape.lower() in MISSING_MARKS:
        return MISSING
    if numbers.readings(shape):
        return NUMBER
    return DATE if spellings.looks_like_date(shape) else TEXT


def kinds_of(cells: np.ndarray, options: Options) -> np.ndarray:
    flat = cells.ravel()
    kinds = np.empty(len(flat), dtype=np.int8)
    for start in range(0, len(flat), 1_000_000):
        codes, distinct = shapes(flat[start : start + 1_000_000])
        kinds[start : start + len(codes)] = np.array([kind_of(s) for s in distinct])[codes]
    if options.date_format:
        text = np.flatnonzero(kinds == TEXT)
        kinds[text[spellings.by_format(flat[text], options.date_format).notna()]] = DATE
    for mark in filter(None, options.missing):
        kinds[flat == mark] = MISSING
    return kinds.reshape(cells.shape)


@dataclass
class Table:
    """``cells`` and ``kinds`` are [row, column]. ``lines`` holds each row's place in the file and
    ``widths`` its number of fields before padding. ``unit`` is the word for a row in messages.
    A ``typed`` table came with a schema, so each of its rows is a record.
    """

    cells: np.ndarray
    kinds: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    unit: str = "line"
    sep: str | None = None
    names: tuple[str, ...] = ()
    typed: bool = False

    def rows(self, keep: np.ndarray | slice) -> "Table":
        return replace(
            self,
            cells=self.cells[keep],
            kinds=self.kinds[keep],
            lines=self.lines[keep],
            widths=self.widths[keep],
        )

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def show(self, row: int | np.integer) -> str:
        return quote(", ".join(cell for cell in self.cells[row] if cell))

    def describe(self, rows: np.ndarray) -> str:
        """How many rows, where, and the first of them."""
        return (
            f"{count(len(rows), self.unit)} ({listing(self.lines[rows].tolist())}), "
            f"{'starting with' if len(rows) > 1 else 'reading'} {self.show(rows[0])}"
        )

    def column_kinds(self) -> np.ndarray:
        """What most of each column's entries are; EMPTY if it has none."""
        counts = np.stack([(self.kinds == kind).sum(0) for kind in (NUMBER, DATE, TEXT)])
        return np.where(counts.any(0), counts.argmax(0) + NUMBER, EMPTY)

    def data_kinds(self) -> np.ndarray:
        """`column_kinds` over the rows that hold a number or a date, and so not over titles."""
        return self.rows(np.flatnonzero(np.isin(self.kinds, (NUMBER, DATE)).any(1))).column_kinds()

    def find(self, wanted: str | Sequence[str], keyword: str) -> list[int]:
        return find_names(self.names, wanted, keyword)


def find_names(names: Sequence[str], wanted: str | Sequence[str], keyword: str) -> list[int]:
    """Positions of the wanted names. Case matters only where it tells two names apart."""
    exact = {name: position for position, name in enumerate(names)}
    folded = [name.casefold() for name in names]
    found = []
    for entry in [wanted] if isinstance(wanted, str | int) else wanted:
        entry = unicodedata.normalize("NFC", str(entry).strip())
        for name in [entry] if entry.casefold() in folded else map(str.strip, entry.split(",")):
            if name in exact:
                found.append(exact[name])
            elif folded.count(name.casefold()) == 1:
                found.append(folded.index(name.casefold()))
            else:
                raise ReadError(
                    f"{flag(keyword)} names {quote(name)}, but the file has {listing(names, 12)}"
                )
    if not found:
        raise ReadError(f"{flag(keyword)} is empty: give at least one name")
    return list(dict.fromkeys(found))


def key(name: str) -> str:
    """A column's name as it is compared with the usual names: lower case, without its unit."""
    return re.sub(r"[\W_]+", " ", re.sub(r"[(\[].*", "", name).casefold()).strip()
