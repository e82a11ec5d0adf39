"""The .tsf files of the Monash forecasting archive, as a long table.

Lines that start with @ declare the attributes and the frequency. After ``@data`` each line is a
series: its attributes, each ended by a colon, and then its values.
"""

import re
from collections.abc import Callable

import numpy as np

from ..time.labels.spellings import by_format
from .cells import Cells, find, kinds_of
from .options import Options, ReadError, flag, quote

# Each frequency as a count of one of NumPy's units.
_FREQUENCIES = {"yearly": "12M", "quarterly": "3M", "monthly": "M", "weekly": "7D", "daily": "D"}
_FREQUENCIES |= {"hourly": "h", "half_hourly": "30m", "minutely": "m", "seconds": "s"}
_COUNTED = re.compile(r"([1-9]\d*)_(?:(s)econd|(m)inute|(h)our)s?")


def is_tsf(text: str) -> bool:
    """Weka's files have ``@data`` too, but then a field between commas for each attribute."""
    data = re.search(r"(?im)^@data\s+(.*:.*)", text[:1_000_000])
    if data is None:
        return False
    keywords = re.findall(r"(?m)^@(\w+)", text[: data.start()].lower())
    return "frequency" in keywords or data[1].count(",") + 1 != keywords.count("attribute")


def read_tsf(text: str, options: Options, check: Callable[[int], None]) -> Cells:
    """``check`` is given the number of cells before they are made."""
    lines = dict(enumerate(map(str.strip, re.split(r"\r*\n|\r", text)), 1))
    declared = [line.lower().split() for line in lines.values() if line.startswith("@")]
    types = [words[-1] for words in declared if words[0] == "@attribute"]
    frequency = next((words[-1] for words in declared if words[0] == "@frequency"), None)
    series = {n: line.split(":") for n, line in lines.items() if line and line[0] not in "@#"}
    for line, fields in series.items():
        if len(fields) != len(types) + 1:
            raise ReadError(
                f"line {line} does not fit the .tsf format, in which a colon ends each of the "
                f"{len(types)} declared attributes: {quote(lines[line])}. Correct it, or save the "
                "series as CSV"
            )
    names = dict(zip(series, _names(series, types), strict=True))
    if options.columns is not None:
        lines_named = list(names)
        wanted = [lines_named[at] for at in find(list(names.values()), options.columns, "columns")]
        series = {line: series[line] for line in wanted}
    sizes = [fields[-1].count(",") + 1 for fields in series.values()]
    check(3 * sum(sizes))
    columns = {"unique_id": np.repeat(np.array([names[n] for n in series], dtype=object), sizes)}
    if frequency and "date" in types and options.time_column is None:
        starts = {line: fields[types.index("date")] for line, fields in series.items()}
        columns["date"] = _dates(starts, sizes, frequency)
    values = [value.strip() for fields in series.values() for value in fields[-1].split(",")]
    cells = np.column_stack([*columns.values(), np.array(values, dtype=object)])
    places, widths = np.repeat(list(series), sizes), np.full(len(cells), cells.shape[1])
    kinds = kinds_of(cells, options)
    return Cells(cells, kinds, places, widths, sep=",", names=(*columns, "y"), typed=True)


def _names(series: dict[int, list[str]], types: list[str]) -> list[str]:
    """The fewest leading attributes that tell the series apart; failing that, their lines."""
    labels = [at for at, kind in enumerate(types) if kind != "date"]
    for size in range(1, len(labels) + 1):
        names = [" / ".join(fields[at] for at in labels[:size]) for fields in series.values()]
        if len(set(names)) == len(names):
            return names
    return [f"line {line}" for line in series]


def _dates(starts: dict[int, str], sizes: list[int], frequency: str) -> np.ndarray:
    counted = _COUNTED.fullmatch(frequency)
    step = "".join(counted.groups("")) if counted else _FREQUENCIES.get(frequency)
    if step is None:
        raise ReadError(f"the frequency {quote(frequency)} is none of {', '.join(_FREQUENCIES)}")
    firsts = by_format(np.array(list(starts.values()), dtype=object), "%Y-%m-%d %H-%M-%S")
    if firsts.hasnans:
        line, start = list(starts.items())[firsts.isna().argmax()]
        raise ReadError(f"line {line}: {quote(start)} is not a time such as 2020-01-31 00-00-00")
    origins = firsts.to_numpy().astype("M8[M]" if "M" in step else "M8[s]")
    if ((origins - origins[0]) % np.array(1, f"m8[{step}]")).any():
        raise ReadError(
            f"the series are {frequency}, but their starts are not a whole number of steps apart. "
            f"Count each from its own start with {flag('time_column', 'none')}, or choose some "
            f"with {flag('columns')}"
        )
    positions = np.concatenate([np.arange(size) for size in sizes])
    times = np.repeat(origins, sizes) + positions.astype(f"m8[{step}]")
    distinct, codes = np.unique(times.astype("M8[s]"), return_inverse=True)
    return distinct.astype(str).astype(object)[codes]
