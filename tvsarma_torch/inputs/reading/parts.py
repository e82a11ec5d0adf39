"""Chooses the columns that hold the time, and spells each row's time as one label."""

import re
from itertools import product

import numpy as np
import pandas as pd

from ..time.labels import parse_times
from ..time.labels.names import PARTS, is_date_name, is_time_name, key, part_of
from ..time.labels.spellings import YEAR, is_clock, is_year, period
from .cells import DATE, EMPTY, MISSING, NUMBER, TEXT, TURNED, Cells, find, is_id_name
from .options import Options

Parts = dict[int, str]  # each column's part of the date, in the order that they are joined

_COUNTER_NAME = re.compile(r"t|step|time ?(step|idx|index)|index|obs|column 1|unnamed 0")
_UNITS = {"h": ("quarter", 2), "q": ("quarter", 4), "m": ("month", 12), "w": ("week", 52)}
# These name a part of the time only after the next longer one: alone they may be anything.
_AFTER: dict[tuple[str | None, str], str] = {("day", "he"): "hour"}
_AFTER |= {("hour", name): "minute" for name in ("mn", "mm", "min")}
_FORMS = {"quarter": " Q{}", "week": " W{}", "day of year": " doy {}", "minute": ":{:0>2}"}
_DECIMAL_YEAR = re.compile(rf"{YEAR}[.,]")
_START = re.compile(r"\b(start(ing|s)?|begin(ning|n)?|from|von|anfang|d[ée]but|desde|inicio|van)\b")
_END = re.compile(r"\b(end(ing|s|e)?|stop|finish|to|until|bis|fin|hasta|tot)\b")
_SPAN = re.compile(r"(\d\d?(?::\d\d){0,2}) ?[-–] ?\d\d?(?::\d\d){0,2}")


def time_columns(table: Cells, kinds: np.ndarray, options: Options) -> Parts:
    wanted = options.time_column
    if isinstance(wanted, str) and wanted.lower() == "none" and wanted not in table.names:
        return {}
    if wanted is not None:
        return _given(table, find(table.names, wanted, "time_column"), kinds)
    if table.unit == TURNED:
        return {0: "date"}
    if (kinds != EMPTY).sum() < 2:
        return {}
    ends = intervals(table, kinds)[1]
    used = [at for at in np.flatnonzero(kinds != EMPTY).tolist() if at not in ends]
    named = _named(table, used, kinds)
    calendar = _calendar(table, named, kinds)
    dated = [at for at in used if kinds[at] == DATE]
    sizes = {at: len(set(table.cells[table.kinds[:, at] == DATE, at])) for at in dated}
    # A date that never changes, such as that of the last update, gives way to years that do.
    years_change = any(len(set(_numbers(table, at))) > 1 for at in calendar)
    if dated and (max(sizes.values()) > 1 or not years_change):
        best = max(dated, key=lambda at: (sizes[at] > 1, is_time_name(table.names[at]), sizes[at]))
        return {best: "date"} | _clock(table, best, sizes[best], named, kinds)
    whole = [at for at in used if is_date_name(table.names[at]) and at not in named.values()]
    if len(calendar) > 1:  # a year and a month are exact, and a decimal year is not
        whole = [at for at in whole if not table.share(at, _DECIMAL_YEAR.match)]
    if calendar and not set(whole) - set(dated):
        return calendar
    for at in (at for at in used if is_time_name(table.names[at])):
        # With no year beside it, a column such as "day code" or "DOY" is the time if it counts.
        plain = " " not in key(table.names[at]) and part_of(table.names[at]) != "day of year"
        whole += [at] if plain or is_date_name(table.names[at]) or _is_counter(table, at) else []
    if whole:
        days = len(set(table.cells[:, whole[0]]))
        dates = kinds[whole[0]] == NUMBER and is_date_name(table.names[whole[0]])
        return {whole[0]: "date"} | (_clock(table, whole[0], days, named, kinds) if dates else {})
    if kinds[0] == NUMBER and (_is_counter(table, 0) or _holds_dates(table, 0)):
        return {0: "date"}
    # Months whose year is written only above the first of them.
    once = period_columns(table, kinds[:1], 0.6) and re.search(r"\d{4}", table.cells[0, 0])
    return {0: "date"} if once else {}


def intervals(table: Cells, kinds: np.ndarray) -> tuple[list[int], list[int]]:
    """The columns of times at which intervals start, and those at which they end."""

    def named(word: re.Pattern[str]) -> dict[int, int]:
        """With the number of distinct times in each."""
        return {
            at: len(set(table.cells[:, at]))
            for at, name in enumerate(map(_words, table.names))
            if word.search(name)
            and (
                kinds[at] == DATE
                or is_time_name(word.sub("", name))
                or table.share(at, is_clock) > 0.5
            )
        }

    starts, ends = named(_START), named(_END)
    # A start that seldom changes, beside an end that does, is that of a whole series.
    pairs = [
        (start, end)
        for start, end in product(starts, ends)
        if start != end and kinds[start] == kinds[end] and 2 * starts[start] >= ends[end]
    ]
    return [start for start, _ in pairs], [end for _, end in pairs]


def _words(name: str) -> str:
    return key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _given(table: Cells, columns: list[int], kinds: np.ndarray) -> Parts:
    named = _named(table, columns, kinds)
    if "year" in named and len(named) == len(columns):
        return {named[part]: part for part in PARTS if part in named}
    first, rest = columns[0], columns[1:]
    parts = ["hour", "minute"] if kinds[first] == DATE else []
    if not parts and rest and _holds_years(table, first):
        finer = _counted(table, first, rest[0]) or "month"
        parts = [finer, *["day"] * (finer == "month"), "hour", "minute"]
    return {first: "date"} | dict(zip(rest, parts + [""] * len(rest), strict=False))


def _named(table: Cells, columns: list[int], kinds: np.ndarray) -> dict[str, int]:
    """The first column that is named for each part of a date, and could hold it."""
    named: dict[str, int] = {}
    before, starts = None, intervals(table, kinds)[0]
    for at in columns:
        name = key(table.names[at])
        if at in starts and kinds[at] != DATE:
            name = _START.sub("", _words(table.names[at])).strip()
            name = name if part_of(name) or kinds[at] == NUMBER else "time"
        part = part_of(re.sub(r"(month|quarter) (name|label)", r"\1", name))
        if is_time_name(name) and _holds_years(table, at):
            part = "year"
        elif (before, name) in _AFTER:
            part = _AFTER[before, name]
        elif kinds[at] == TEXT and " " in name and part in ("day", "week"):
            part = None  # such as a code for the day of the week
        before = "day" if kinds[at] == DATE else part
        if part and _could_hold(table, at, part):
            named.setdefault(part, at)
    return named


def _calendar(table: Cells, named: dict[str, int], kinds: np.ndarray) -> Parts:
    """A year and the parts that follow it, known by their names or else by what they hold."""
    numbers = np.flatnonzero(kinds == NUMBER).tolist()
    likely = (at for at in numbers[:3] + numbers[-1:] if _runs_through_years(table, at))
    year = named["year"] if "year" in named else next(likely, None)
    if year is None:
        return {}
    named = dict(named)
    if not named.keys() & {"quarter", "month", "week", "day of year"}:
        counting = _unnamed(table, year, kinds) if year == next(iter(numbers), None) else {}
        named = _labelled(table, year, kinds) | counting | named
    if "month" in named and key(table.names[named["month"]]) == "period":
        counter = named.pop("month")
        named[_counted(table, year, counter) or "month"] = counter
    if "day" in named and not named.keys() & {"quarter", "month", "week"}:
        named.setdefault("day of year", named["day"])
    day = named.get("day of year")
    if day is not None and (kinds[day] != NUMBER or not _needed(table, year, day, kinds)):
        del named["day of year"]
    for days in (["month", "day"], ["day of year"], ["month"], ["week"], ["quarter"]):
        if all(part in named for part in days):
            clock = ["hour", "minute"] if "hour" in named and "day" in days[-1] else []
            return {year: "year"} | {named[part]: part for part in days + clock if part in named}
    return {year: "year"} if is_time_name(table.names[year]) else {}


def _could_hold(table: Cells, column: int, part: str) -> bool:
    """False for numbers that only share a name with a part, as Missouri's do with the month."""
    values = _numbers(table, column)
    fits = (values == np.rint(values)) & (values <= (366 if "day" in part else 59))
    return part == "year" or not len(values) or fits.mean() > 0.5


def _needed(table: Cells, year: int, column: int, kinds: np.ndarray) -> bool:
    """Whether it takes a column to tell the rows apart. If the year and the labels do, the column
    is a measurement, such as the day that the ice broke up.
    """
    rows = table.rows(table.numeric & (table.kinds[:, year] == NUMBER))
    last = np.flatnonzero(kinds == NUMBER)[-1]
    ids = [at for at in range(last) if kinds[at] == TEXT or is_id_name(table.names[at])]
    cells = pd.DataFrame({at: rows.cells[:, at] for at in {year, column, *ids}})

    def sorts(*columns: int) -> int:
        return len(cells[list({*columns})].drop_duplicates())

    # Leave out what differs on every row, and what is the same column in other words.
    alike = [at for at in ids if sorts(at) == sorts(at, column) == sorts(column)]
    ids = [at for at in ids if len(cells) > sorts(at) and at not in alike]
    return sorts(year, *ids) < len(cells)


def period_columns(table: Cells, kinds: np.ndarray, share: float) -> list[int]:
    """The columns of text in which more than that share are months, quarters or weeks."""
    return [at for at, kind in enumerate(kinds) if kind == TEXT and table.share(at, period) > share]


def _labelled(table: Cells, year: int, kinds: np.ndarray) -> dict[str, int]:
    """A column of months, quarters or weeks that are written as words or codes."""
    for at in period_columns(table, kinds, 0.7):
        pairs = {(y, cell) for y, cell in table.cells[:, [year, at]] if is_year(y)}
        found = {cell: own for cell in {cell for _, cell in pairs} if (own := period(cell))}
        if len(found) < 2 or not _needed(table, year, at, kinds):
            continue
        part, cycle = _UNITS.get(min(found.values())[0], ("", 0))
        ticks = {int(y[:4]) * cycle + found[cell][1] for y, cell in pairs if cell in found}
        # M1 to M3, or S1 and S2, name series; codes of time run on from one year into the next.
        runs_on = len(ticks) > 0.9 * (max(ticks) - min(ticks) + 1) and min(found)[0] not in "Ss"
        if part and (runs_on or all(re.search(r"[^\W\d]{2}", cell) for cell in found)):
            return {part: at}
    return {}


def _unnamed(table: Cells, year: int, kinds: np.ndarray) -> dict[str, int]:
    """The columns after the year that count like months, days and hours, whatever their names."""
    at, found = year + 1, dict[str, int]()
    if (kinds[at:] == NUMBER).sum() < 2 or kinds[at] != NUMBER or is_id_name(table.names[at]):
        return found
    part = _counted(table, year, at)
    # Beside a column called "year", one that counts would be named for it too, or be an id.
    if is_time_name(table.names[year]) and not table.names[at].startswith("column "):
        part = part if part == "day of year" and _numbers(table, at).max() >= 365 else None
    rows = table.rows((table.kinds[:, year : at + 1] == NUMBER).all(1))
    ticks = _numbers(rows, year)
    while part and at < len(kinds) - 1 and len(set(ticks)) < len(ticks):
        counts = _numbers(rows, at)
        if len(counts) != len(ticks) or not _whole(counts, 59 if found else 366):
            break
        finer = 400 * ticks + counts
        steps = np.diff(finer)
        if len(steps) < 5 or min(np.mean(steps > 0), np.mean(steps < 0)) > 0.05:
            break
        found[part], ticks, at = at, finer, at + 1
        part = {"month": "day", "day": "hour", "day of year": "hour", "hour": "minute"}.get(part)
    return found


def _counted(table: Cells, year: int, column: int) -> str | None:
    """The part of the year that a column counts, if the count at which it starts again tells."""
    counts, several = _numbers(table, column), len(set(_numbers(table, year))) > 1
    if not len(counts) or not _whole(counts, 366) or counts.min() < 1:
        return None
    if counts.max() <= 4:
        return "quarter" if several and counts.max() == 4 else None
    if counts.max() <= 12 + several:
        return "month"
    if counts.max() <= 53:
        return "week" if several and counts.max() >= 52 else None
    return "day of year"


def _clock(table: Cells, date: int, days: int, named: dict[str, int], kinds: np.ndarray) -> Parts:
    """The columns that give a time of day to dates that have none."""
    hour = named.get("hour", date + 1)
    cells = set(table.cells[table.kinds[:, date] == DATE, date])
    # Beside dates that differ on every row, a time of day is a detail or a measurement.
    if hour in (date, len(kinds)) or days >= 0.9 * len(table.cells):
        return {}
    if any(":" in cell.replace("T00:00:00", "") for cell in cells):
        return {}
    starts = {_start(cell) for cell in set(table.cells[table.numeric, hour])}
    if table.share(hour, lambda cell: is_clock(_start(cell))) > 0.5:
        return {hour: "hour"}
    counted = "hour" in named or kinds[hour] != NUMBER and len(starts) >= 23
    if counted and all(re.fullmatch(r"[0-5]?\d([.,]0+)?|", start) for start in starts):
        return {hour: "hour"} | ({named["minute"]: "minute"} if "minute" in named else {})
    return {}


def _start(cell: str) -> str:
    """A time of day without its end, as in 00:00-00:15, or the mark of an hour that is repeated."""
    span = _SPAN.fullmatch(cell)
    return span[1] if span else re.sub(r"(?<=\d)(X|\*|[.,]0+)$", "", cell)


def _numbers(table: Cells, column: int) -> np.ndarray:
    codes, distinct = pd.factorize(table.cells[table.kinds[:, column] == NUMBER, column])
    return pd.to_numeric(distinct, errors="coerce").astype(np.float64)[codes]


def _whole(values: np.ndarray, most: int) -> bool:
    return bool(((values == np.rint(values)) & (values >= 0) & (values <= most)).all())


def _holds_years(table: Cells, column: int) -> bool:
    return table.share(column, is_year) > 0.9


def _runs_through_years(table: Cells, column: int) -> bool:
    """Whether a column holds years, with hardly one left out."""
    if not _holds_years(table, column):
        return False
    gaps = np.diff(np.unique(_numbers(table, column)))
    return bool((gaps > 1).sum() <= 0.1 * len(gaps) + 1)


def _is_counter(table: Cells, column: int) -> bool:
    steps = np.diff(_numbers(table, column)[:5000])
    return len(steps) > 1 and bool(np.mean(steps == 1) > 0.8 and (steps > 0).all())


def _holds_dates(table: Cells, column: int) -> bool:
    """Whether a column of numbers with no telling name rises as evenly as only dates do."""
    cells = table.cells[table.kinds[:, column] == NUMBER, column][:5000]
    times = parse_times(cells).times.dropna().unique()
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 6:
        return False
    steps = np.diff(times.asi8)
    return bool(np.mean(np.abs(steps / (np.median(steps) or 1) - 1) < 0.12) > 0.75)


def repeats_time(table: Cells, column: int, times: pd.Index) -> bool:
    """Whether a column only numbers the rows, or tells their time or a part of it again."""
    name = table.names[column]
    if table.unit == TURNED:
        return False
    if (part := part_of(name)) == "day of year" and isinstance(times, pd.DatetimeIndex):
        days = pd.to_numeric(table.cells[:, column], errors="coerce")
        return bool(np.mean(np.abs(days - times.day_of_year) <= 1) > 0.9)
    if part:
        return _whole(_numbers(table, column), 2300 if part == "year" else 59)
    if _COUNTER_NAME.fullmatch(key(name)) and _is_counter(table, column):
        return True
    rows = np.flatnonzero((table.kinds[:, column] > MISSING) & times.notna())[:5000]
    dated = isinstance(times, pd.DatetimeIndex) and len(rows)
    if not dated or not is_year(table.cells[rows[0], column][:4]):
        return False
    cells = [cell.replace(",", ".") for cell in table.cells[rows, column]]
    years = times.year[rows] + (times.day_of_year[rows] - 1) / 365
    ahead = pd.to_numeric(cells, errors="coerce") - years
    return bool(((ahead > -0.01) & (ahead < 0.13)).all() and years.nunique() > 2)


def join(table: Cells, parts: Parts) -> np.ndarray:
    """Spell the time that several columns hold as one label."""
    first, *rest = parts
    if not rest:
        return table.cells[:, first]
    written = pd.Series(table.cells[:, first], dtype=object)
    # A year or a day is often written once, beside the first of its months or hours.
    carried = written.where(written != "").ffill().fillna("")
    written = written.where(table.kinds[:, rest[0]] == EMPTY, carried)
    joined = written.str.replace(r"T00:00:00$|(?<=^\d{4})[.,]0+$", "", regex=True).to_numpy(object)
    if parts[first] == "date" and parts[rest[0]] == "hour" and table.data_kinds()[first] == NUMBER:
        days = parse_times(joined, "date").times  # such as a spreadsheet's day numbers
        if isinstance(days, pd.DatetimeIndex):
            joined = np.where(days.notna(), days.strftime("%Y-%m-%d"), joined)
    forms = _FORMS | {"hour": " {}" if "minute" in parts.values() else " {}:00"}
    for at in rest:
        codes, distinct = pd.factorize(table.cells[:, at])
        form = forms.get(parts[at], " {}")
        ends = [form.format(c) if c.isdecimal() else f" {c}" for c in map(_start, distinct)]
        joined = joined + np.array(ends, dtype=object)[codes]
    return np.array([label.strip() for label in joined], dtype=object)
