"""A file as a grid of text cells, each with its kind."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..time.labels import numbers, spellings
from ..time.labels.names import key
from .options import Options, ReadError, count, flag, listing, quote

EMPTY, MISSING, NUMBER, DATE, TEXT = range(5)
TURNED = "column"  # the unit of a table whose rows were the file's columns

# In lower case and as shapes, where every digit is a 9.
MISSING_MARKS = frozenset(
    r"""na n/a n.a. n.a n/d nd n.d. nan -nan nat null none nil missing <na> \n - -- --- – — . .. ...
    … : ? * ** *** x w nm (na) (x) (d) (s) [x] k.a. #n/a #na #nv #div/9! #value! #ref! #num!
    #name? #null! n/e / [c] [u] [w] [z] [:]""".split()  # noqa: SIM905
)
# A colon, the mark of European statistics, may have any flags: ": c", ":m", ": @C".
_FLAGGED_GAP = re.compile(r"(: ?|[.…-]+ )[(@|]?[a-zA-Z]{1,3}\)?")
TOTAL = re.compile(
    r"\b((sub|grand )?totals?|totale|totaal|sum|summe|somme|suma|(ins)?gesamt|average|avg|mean"
    r"|annual|year|ytd|m13|q0?5)\b",
    re.IGNORECASE,
)
# Soft hyphens, zero-width spaces and marks of direction, which come along with pasted text.
INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
_DESCRIBING = re.compile(
    r"\b(\w*units?|einheit|frequency|notes?|comments?|source|release|publication|updated?|mise"
    r"|exported|downloaded|created|modified|revised|retrieved|as of|stand vom|aktuali\w+|quelle"
    r"|series (start|end)|no obs|observations|decimals|collection|type|format|base|adjust\w+)\b"
)
_ID_NAME = re.compile(r"(.* )?(id|code|key)|series( name)?|name|variable|store|item|sku|station")


def tidy(text: str) -> str:
    """Text as it looks: any run of spaces, of whatever kind, is one plain space."""
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(key(name)))


def describes(label: str) -> bool:
    """Whether a row's label, such as "Unit" or "Release date", says it is about the series."""
    return bool(_DESCRIBING.search(key(label)))


def kind_of(shape: str) -> int:
    if not shape:
        return EMPTY
    if shape.lower() in MISSING_MARKS or _FLAGGED_GAP.fullmatch(shape):
        return MISSING
    if numbers.readings(shape):
        return NUMBER
    return DATE if spellings.looks_like_date(shape) else TEXT


def kinds_of(cells: Sequence[str] | np.ndarray, options: Options | None = None) -> np.ndarray:
    """Each cell's kind, under the caller's format for dates and marks for gaps, if given."""
    grid = np.asarray(cells, dtype=object)
    flat = grid.ravel()
    kinds = numbers.by_shape(kind_of, flat, np.int8)
    if options and options.date_format:
        text = np.flatnonzero(kinds == TEXT)
        kinds[text[spellings.by_format(flat[text], options.date_format).notna()]] = DATE
    for mark in filter(None, options.missing if options else ()):
        kinds[flat == mark] = MISSING
    return kinds.reshape(grid.shape)


@dataclass
class Cells:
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

    def rows(self, keep: np.ndarray | slice) -> "Cells":
        cells, kinds, lines = self.cells[keep], self.kinds[keep], self.lines[keep]
        return replace(self, cells=cells, kinds=kinds, lines=lines, widths=self.widths[keep])

    def titles(self, columns: Iterable[int]) -> str:
        return listing(self.names[at] for at in columns)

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

    def share(self, column: int, test: Callable[[str], object]) -> float:
        """The share of a column's entries that pass a test, over the rows that hold a number."""
        cells = self.cells[(self.kinds[:, column] > MISSING) & self.numeric, column]
        sample = cells[:: max(1, len(cells) // 500) | 1]
        return float(numbers.by_value(test, sample, bool).mean()) if len(cells) else 0.0

    @cached_property
    def numeric(self) -> np.ndarray:
        """The rows that hold a number."""
        return self.numeric_in(slice(None))

    def numeric_in(self, columns: np.ndarray | list[int] | slice) -> np.ndarray:
        return np.asarray((self.kinds[:, columns] == NUMBER).any(1))

    def holds_times(self, column: int) -> bool:
        """Whether a column is mostly dates or years."""
        return self.share(column, lambda c: spellings.is_year(c) or kinds_of([c])[0] == DATE) > 0.5

    @cached_property
    def time_stub(self) -> int | None:
        """The first column in use if it holds times, or else the last if it holds dates."""
        used = np.flatnonzero(self.kinds[self.numeric].any(0)).tolist()
        if len(used) > 1 and self.holds_times(used[0]):
            return used[0]
        dated = len(used) > 1 and (self.kinds[self.numeric, used[-1]] == DATE).mean() > 0.5
        return used[-1] if dated else None


def find(names: Sequence[str], wanted: str | Sequence[str], keyword: str) -> list[int]:
    """Positions of the wanted names. Case matters only where it tells two names apart."""
    exact = {name: position for position, name in enumerate(names)}
    folded = [name.casefold() for name in names]
    found = []
    for entry in [wanted] if isinstance(wanted, str | int) else wanted:
        entry = tidy(str(entry))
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
