"""Turns columns of cells into floats, settling the decimal mark from the evidence."""

import re
from dataclasses import dataclass, field
from itertools import compress, islice

import numpy as np
import pandas as pd

from ..time.labels import numbers
from .cells import DATE, MISSING, NUMBER, Cells
from .options import Options, ReadError, count, flag, listing, quote

_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
# Too like an id to make a column one of numbers, but plain within one: 520p, 520¹.
_CLOSE_FLAG = re.compile(rf"(?<=\d)(?:(?!b$){numbers.FLAG_LETTERS}| ?[¹²³⁰⁴-⁹ᵃ-ᶻʳ⁽⁾]+)$")
_DROPPED = "Dropped currency signs, percent signs and flags from numbers; 5% is read as 5."


@dataclass
class _Column:
    """``proof``: for each mark, a row that is a number under it alone. ``doubt``: a row that is a
    different number under each. ``plain``: the marks under which float() reads every cell.
    """

    rows: np.ndarray
    proof: dict[str, int] = field(default_factory=dict)
    doubt: int | None = None
    plain: set[str] = field(default_factory=lambda: {".", ","})


def read_values(table: Cells, columns: list[int], options: Options) -> np.ndarray:
    """[row, column] floats. A cell that is neither a number nor a missing mark is an error."""
    _check_words(table, columns, options)
    kinds = table.kinds[:, columns]
    surveys = [_survey(table, column, options) for column in columns]
    proven = {mark for survey in surveys for mark in survey.proof}
    if options.decimal is None and not proven and any(s.doubt is not None for s in surveys):
        others = set(np.flatnonzero(table.column_kinds() == NUMBER).tolist()) - set(columns)
        proven = {mark for column in others for mark in _survey(table, column, Options()).proof}
    values = np.full(kinds.shape, np.nan)
    for at, (column, survey) in enumerate(zip(columns, surveys, strict=True)):
        mark = _decimal_mark(table, column, survey, proven, options)
        cells = table.cells[survey.rows, column]
        if mark not in survey.plain:
            cells = np.array([numbers.readings(cell).get(mark, "") for cell in cells], dtype=object)
            for row in survey.rows[cells == ""][:1]:
                raise ReadError(
                    f"{table.place(row)}: {quote(table.cells[row, column])} does not use the "
                    "decimal mark of the rest of its column"
                )
            if mark == ",":
                options.note("Read the comma as the decimal mark.")
        values[survey.rows, at] = cells.astype(np.float64)
    # A number that marks a gap does so however many decimals it is printed with.
    codes = [float(mark) for mark in options.missing if re.fullmatch(r"-?\d+(\.\d+)?", mark)]
    coded = np.isin(values, codes)
    values[coded] = np.nan
    marks = table.cells[:, columns][(kinds == MISSING) | coded]
    if len(marks):
        options.note(f"Read {count(len(marks), 'cell')} as missing: {listing(sorted(set(marks)))}.")
    _note_suspects(table, columns, values, options)
    return values


def _check_words(table: Cells, columns: list[int], options: Options) -> None:
    """Free the numbers that have a flag set close to them, and refuse any other text."""
    words = []
    for row, at in np.argwhere(table.kinds[:, columns] >= DATE):
        place = row, columns[at]
        bare = _CLOSE_FLAG.sub("", table.cells[place])
        if numbers.readings(bare) and bare != table.cells[place]:
            table.cells[place], table.kinds[place] = bare, NUMBER
            options.note(_DROPPED)
        else:
            words.append(place)
    if not words:
        return
    row, column = words[0]
    marks = list(dict.fromkeys([*options.missing, *(table.cells[place] for place in words)]))
    remedy = "Correct it"
    # Calling a cell with a number in it missing would lose that number.
    if len(marks) <= 6 and not any(re.search(r"\d", table.cells[place]) for place in words):
        advice = flag("missing", marks if marks[1:] else marks[0])
        remedy += f", pass {advice} if it marks a missing value"
    raise ReadError(
        f"{table.place(row)}, column {quote(table.names[column])}: "
        f"{quote(table.cells[row, column])} is not a number. {remedy}, or choose other columns "
        f"with {flag('columns')}"
    )


def _survey(table: Cells, column: int, options: Options) -> _Column:
    survey = _Column(np.flatnonzero(table.kinds[:, column] == NUMBER))
    cells = table.cells[survey.rows, column]
    codes, distinct = pd.factorize(numbers.shapes(cells))
    for code, shape in enumerate(distinct):
        found = numbers.readings(shape)
        survey.plain -= {mark for mark in ".," if found.get(mark) != shape}
        if numbers.has_marks(shape):
            options.note(_DROPPED)
        if len(found) == 2 and found["."] == found[","]:
            continue
        rows = survey.rows[codes == code]
        zeros = (row for row in rows if table.cells[row, column].lstrip("+-").startswith("0"))
        # The shape hides a leading zero, which proves that the mark after it is the decimal one.
        for row in [rows[0], *(islice(zeros, 1) if len(found) == 2 else [])]:
            own = numbers.readings(table.cells[row, column])
            if not own:
                raise ReadError(
                    f"{table.place(row)}: {quote(table.cells[row, column])} is not a number"
                )
            if len(own) == 1:
                survey.proof.setdefault(next(iter(own)), row)
                break
            survey.doubt = row if survey.doubt is None else survey.doubt
    return survey


def _decimal_mark(
    table: Cells, column: int, survey: _Column, proven: set[str], options: Options
) -> str:
    def cell(row: int) -> str:
        return f"{quote(table.cells[row, column])} on {table.place(row)}"

    name = quote(table.names[column])
    if len(survey.proof) == 2:
        raise ReadError(
            f"column {name} mixes decimal points and commas: {cell(survey.proof['.'])} and "
            f"{cell(survey.proof[','])}. Correct one of them"
        )
    for mark, row in survey.proof.items():
        if options.decimal not in (None, mark):
            raise ReadError(
                f"column {name}: {cell(row)} is not a number with "
                f"{flag('decimal', options.decimal)}"
            )
        return mark
    if options.decimal or survey.doubt is None:
        return options.decimal or "."
    if len(proven) == 1:
        return next(iter(proven))
    found = numbers.readings(table.cells[survey.doubt, column])
    point = "." in found["."]
    # Commas between fields imply a decimal point; a lone column of text is such a file too.
    if point and (table.sep == "," or (table.sep is None and table.unit == "line")):
        return "."
    if table.sep == ",":
        options.note(
            f"Took commas in numbers to separate thousands; if not, pass {flag('decimal', ',')}."
        )
        return "."
    raise ReadError(
        f"column {name}: {cell(survey.doubt)} is {found['.']} with a decimal point and "
        f"{found[',']} with a decimal comma, and nothing in the file tells which. "
        f"Pass {flag('decimal', '.')} or {flag('decimal', ',')}"
    )


def _note_suspects(table: Cells, columns: list[int], values: np.ndarray, options: Options) -> None:
    infinite = list(compress(columns, np.isinf(values).any(0)))
    if infinite:
        options.note(f"Kept infinite values, which no model fits, in {table.titles(infinite)}.")
    for at in np.flatnonzero(np.isin(values, _SENTINELS).any(0)):
        distinct = np.unique(values[:, at])
        if distinct[0] in _SENTINELS and len(distinct) > 1 and distinct[1] > distinct[0] / 2:
            options.note(
                f"Kept {distinct[0]:g} as a number, though it lies far below the other values; "
                f"if it marks a missing value, pass {flag('missing', f'{distinct[0]:g}')}."
            )
