"""Chooses the columns that hold the time, and sets aside the rows that are not observations."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .cells import DATE, EMPTY, MISSING, NUMBER, TEXT, TOTAL, Table, key
from .dates import read_dates, read_numbered
from .options import Options, ReadError, flag, listing, quote
from .spellings import is_clock, plain

_PARTS = {
    "year": "year yr yyyy jahr annee année ano año anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monat mois mes mês mese maand period",
    "week": "week wk kw woche",
    "day": "day dd tag jour dia día giorno dag",
    "hour": "hour hr hh stunde heure hora time uhrzeit zeit",
    "minute": "minute",
}
_PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}
_DATE_NAME = re.compile(
    r"(.* )?(date|datum|fecha|datetime|timestamp)( .*)?|ds|dt|dates|yyyymm(dd)?|year ?month"
    r"|time (period|utc|stamp)|periode?|période"
)
_COUNTER_NAME = re.compile(r"t|step|time ?(step|idx|index)|index|obs|column 1|unnamed 0")


@dataclass
class Timed:
    """The observations' rows, their times (None if they have none), and the columns that tell
    the time or only repeat it.
    """

    table: Table
    times: pd.Index | None
    columns: list[int]


def is_time_name(name: str) -> bool:
    name = key(name)
    return name in _PART_OF or name == "t" or bool(_DATE_NAME.fullmatch(name))


def find_times(table: Table, options: Options) -> Timed:
    kinds = table.data_kinds()
    columns = _time_columns(table, kinds, options)
    if not columns:
        for keyword in ("dayfirst", "date_format", "timezone"):
            if getattr(options, keyword) is not None:
                raise ReadError(
                    f"{flag(keyword)} needs dates; name them with {flag('time_column')}"
                )
        options.note("Found no times: took the rows as consecutive steps, in the file's order.")
        return Timed(_undated_rows(table, kinds, options), None, [])
    cells = table.cells[:, columns[0]] if len(columns) == 1 else _join(table, columns, kinds)
    names = [table.names[at] for at in columns]
    coarse = np.zeros(len(cells), dtype=bool)
    if len(columns) == 1 and kinds[columns[0]] == NUMBER and not options.date_format:
        name = key(names[0])
        dated = bool(_DATE_NAME.fullmatch(name)) or _PART_OF.get(name) in ("year", "month", "week")
        times = read_numbered(cells, dated, options)
    else:
        times, coarse = read_dates(cells, options)
    options.note(f"Took the times from {listing(names)}.")
    spare = [at for at in range(len(kinds)) if at not in columns and _repeats_time(table, at)]
    if spare and options.columns is None:
        options.note(
            "Skipped, as row numbers or parts of the date: "
            f"{listing(table.names[at] for at in spare)}."
        )
    values = kinds == NUMBER
    values[columns + spare] = False
    keep = _dated_rows(table, cells, np.asarray(times.notna()), coarse, values, options)
    return Timed(
        table.rows(keep),
        times[keep].rename(names[0] if len(names) == 1 else "date"),
        columns + spare,
    )


def _numbers(table: Table, column: int) -> np.ndarray:
    cells = table.cells[table.kinds[:, column] == NUMBER, column][:5000]
    return pd.to_numeric(cells, errors="coerce").astype(np.float64)


def _is_counter(table: Table, column: int) -> bool:
    steps = np.diff(_numbers(table, column))
    return len(steps) > 1 and bool(np.mean(steps == 1) > 0.8 and (steps > 0).all())


def _repeats_time(table: Table, column: int) -> bool:
    name = key(table.names[column])
    if name in _PART_OF:
        values = _numbers(table, column)
        most = 2300 if _PART_OF[name] == "year" else 59
        return bool(((values == np.rint(values)) & (values >= 0) & (values <= most)).all())
    return bool(_COUNTER_NAME.fullmatch(name)) and _is_counter(table, column)


def _time_columns(table: Table, kinds: np.ndarray, options: Options) -> list[int]:
    wanted = options.time_column
    if wanted is not None:
        none = isinstance(wanted, str) and wanted.lower() == "none" and wanted not in table.names
        return [] if none else table.find(wanted, "time_column")
    if (kinds != EMPTY).sum() < 2:
        return []
    keys = [key(name) for name in table.names]
    parts: dict[str, int] = {}
    for at, name in enumerate(keys):
        if name in _PART_OF and kinds[at] != EMPTY:
            parts.setdefault(_PART_OF[name], at)
    clock = [parts[part] for part in ("hour", "minute") if part in parts and "hour" in parts]
    dated = [int(at) for at in np.flatnonzero(kinds == DATE)]
    if dated:
        sizes = {at: len(set(table.cells[table.kinds[:, at] == DATE, at])) for at in dated}
        best = max(dated, key=lambda at: (sizes[at] > 1, is_time_name(keys[at]), sizes[at]))
        days = table.cells[table.kinds[:, best] == DATE, best]
        clock = clock or [
            at for at in [best + 1] if at < len(keys) and is_clock(table.cells[0, at])
        ]
        midnight = all(":" not in day.replace("T00:00:00", "") for day in set(days))
        if not clock or best in clock or not midnight:
            return [best]
        # Beside dates that differ on every row, a time of day is a detail or a measurement.
        repeated = sizes[best] < 0.9 * len(table.cells)
        hours = is_clock(table.cells[0, clock[0]]) or (
            kinds[clock[0]] == NUMBER and _repeats_time(table, clock[0])
        )
        return [best, *clock] if repeated and hours else [best]
    named = [
        at for at, name in enumerate(keys) if _DATE_NAME.fullmatch(name) and kinds[at] != EMPTY
    ]
    if "year" in parts and not set(named) - set(parts.values()):
        if "month" in parts:
            finer = [parts["month"], *([parts["day"], *clock] if "day" in parts else [])]
        else:
            finer = [parts[part] for part in ("quarter", "week") if part in parts][:1]
        return [parts["year"], *finer]
    named += [at for at, name in enumerate(keys) if is_time_name(name) and kinds[at] != EMPTY]
    if named:
        return named[:1]
    if len(kinds) > 2 and (kinds[:2] == NUMBER).all() and _holds_months(table):
        return [0, 1]
    if kinds[0] == NUMBER and (_is_counter(table, 0) or _holds_dates(table, 0)):
        return [0]
    return []


def _holds_months(table: Table) -> bool:
    """Whether the first two columns, whatever their names, count years and months."""
    years, months = _numbers(table, 0), _numbers(table, 1)
    if len(years) != len(months) or len(years) < 6 or not 1500 <= years.min() <= years.max() < 2300:
        return False
    return bool(months.max() > 4 and np.mean(np.abs(np.diff(12 * years + months)) == 1) > 0.8)


def _holds_dates(table: Table, column: int) -> bool:
    """Whether a column of numbers with no telling name rises as evenly as only dates do."""
    cells = table.cells[table.kinds[:, column] == NUMBER, column][:5000]
    times = read_numbered(cells, False, Options()).dropna().unique()
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 6:
        return False
    steps = np.diff(times.asi8)
    return bool(np.mean(np.abs(steps / (np.median(steps) or 1) - 1) < 0.12) > 0.75)


def _join(table: Table, columns: list[int], kinds: np.ndarray) -> np.ndarray:
    """Spell the date that several columns hold as one cell."""
    parts = [_PART_OF.get(key(table.names[at])) for at in columns]
    if "year" in parts and None not in parts:
        order = np.argsort([list(_PARTS).index(part or "") for part in parts])
        columns, parts = [columns[at] for at in order], [parts[at] for at in order]
    first = pd.Series(table.cells[:, columns[0]], dtype=object)
    # A year or a day is often written once, beside the first of its months or hours.
    carried = first.where(first != "").ffill().fillna("")
    joined = first.where(table.kinds[:, columns[1]] == EMPTY, carried).to_numpy(dtype=object)
    if kinds[columns[0]] == DATE:
        joined = np.array([cell.removesuffix("T00:00:00") for cell in joined], dtype=object)
        parts = [None, "hour", "minute"][: len(parts)] + parts[3:]
    for at, part in zip(columns[1:], parts[1:], strict=True):
        hour = " {}" if "minute" in parts else " {}:00"
        form = {"quarter": " Q{}", "week": " W{}", "hour": hour, "minute": ":{:0>2}"}.get(
            part or "", " {}"
        )
        cells = [re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in table.cells[:, at]]
        joined = joined + np.array(
            [form.format(c) if c.isdecimal() else f" {c}" for c in cells], dtype=object
        )
    return np.array(
        [re.sub(r"^(\d{4})[.,]0+ ", r"\1 ", cell.strip()) for cell in joined], dtype=object
    )


def _dated_rows(
    table: Table,
    cells: np.ndarray,
    dated: np.ndarray,
    coarse: np.ndarray,
    values: np.ndarray,
    options: Options,
) -> np.ndarray:
    """A row with numbers is dropped only if it is plainly a total or a footnote."""
    numeric = (table.kinds[:, values] == NUMBER).any(1)
    if numeric.any():  # a date alone on its line, set off from the data, is a footer's
        end = np.flatnonzero(numeric)[-1] + 1
        apart = np.cumsum(~table.kinds[end:].any(1)) > 0
        dated = np.r_[dated[:end], dated[end:] & ~(apart & (table.widths[end:] == 1))]
    last = np.flatnonzero(dated)[-1] if dated.any() else len(dated)
    skipped: dict[str, list[int]] = {}
    for row in np.flatnonzero(~dated).tolist():
        if not table.kinds[row].any():
            if row < last:
                skipped.setdefault("", []).append(row)
            continue
        datelike = (
            bool(re.search(r"\d", cells[row])) and len(re.findall(r"[^\W\d]{2,}", cells[row])) < 2
        )
        # Statistical offices file a year's total as its month 13, next to December's row.
        thirteenth = (
            re.fullmatch(r"\d{4}[ -]?13", cells[row])
            and cells[row][:-2] + "12" in cells[max(row - 1, 0) : row + 2]
        )
        total = coarse[row] or thirteenth or TOTAL.search(plain(cells[row]))
        if dated.any() and numeric[row] and total:
            reason = "as totals"
        elif row > last and not (numeric[row] and datelike):
            reason = "below the data"
        elif numeric[row] or not dated.any():
            raise ReadError(
                f"{table.place(row)}: {quote(cells[row])} is not a valid date. Correct it, give "
                f"its form with {flag('date_format')}, choose another {flag('time_column')}, or "
                f"number the rows with {flag('time_column', 'none')}"
            )
        else:
            _check_not_header(table, row, values)
            reason = "holding no data"
        skipped.setdefault(reason, []).append(row)
    for reason, rows in skipped.items():
        if reason:
            options.note(f"Skipped, {reason}: {table.describe(np.array(rows))}.")
        else:
            options.note(f"Skipped empty {table.unit}s: {listing(table.lines[rows].tolist())}.")
    return dated


def _same_as_header(table: Table, row: int, values: np.ndarray) -> bool:
    return list(table.cells[row, values]) == [table.names[at] for at in np.flatnonzero(values)]


def _check_not_header(table: Table, row: int, values: np.ndarray) -> None:
    wordy = values.any() and (table.kinds[row, values] == TEXT).all()
    if wordy and table.unit != "column" and not _same_as_header(table, row, values):
        raise ReadError(
            f"a second table seems to start on {table.place(row)}: {table.show(row)}. Keep one "
            "table in the file, or start at the later one with "
            f"{flag('skip_rows', int(table.lines[row]) - 1)}"
        )


def _undated_rows(table: Table, kinds: np.ndarray, options: Options) -> Table:
    """Without dates a dropped row shifts every lag, so an empty one is kept as a missing value."""
    values = kinds == NUMBER
    data = np.asarray(np.isin(table.kinds[:, values], (NUMBER, MISSING)).any(1))
    if not data.any():
        return table
    last = int(np.flatnonzero(data)[-1])
    while last and _is_total(table, last, values):
        last = int(np.flatnonzero(np.r_[True, data[1:last]])[-1])
    below = last + 1 + np.flatnonzero(table.kinds[last + 1 :].any(1))
    if len(below):
        options.note(f"Skipped, below the data: {table.describe(below)}.")
    table = table.rows(slice(last + 1))
    empty = np.asarray(~table.kinds.any(1))
    spacing = (table.widths == 0) & (len(kinds) > 1 or (len(empty) > 4 and empty[1::2].all()))
    if spacing.any():
        options.note(f"Skipped empty {table.unit}s: {listing(table.lines[spacing].tolist())}.")
    doubtful = empty & ~spacing & ((table.widths == 0) | (table.unit == "row"))
    if doubtful.any() and "" not in options.missing and not table.typed:
        raise ReadError(
            f"{table.place(doubtful.argmax())} is empty, and without dates it may be spacing or a "
            f"missing value. Delete it, or keep it as missing with {flag('missing', '')}"
        )
    if (empty & ~spacing).any():
        lines = listing(table.lines[empty & ~spacing].tolist())
        options.note(f"Kept empty {table.unit}s as missing values: {lines}.")
    return table.rows(~spacing)


def _is_total(table: Table, row: int, values: np.ndarray) -> bool:
    words = table.kinds[row] == TEXT
    if any(TOTAL.fullmatch(cell.rstrip(":")) for cell in table.cells[row, words]):
        return True
    column = pd.to_numeric(table.cells[: row + 1, values.argmax()], errors="coerce")
    parts = column[:-1][np.isfinite(column[:-1])]
    return bool(
        len(parts) > 10
        and abs(column[-1]) > 5 * np.abs(parts).max()
        and np.isclose(column[-1], parts.sum(), rtol=1e-4, atol=0)
    )
