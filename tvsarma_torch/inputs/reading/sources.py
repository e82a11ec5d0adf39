"""Gets a table of cells from a path or a stream: text, xlsx or Parquet, told apart by content."""

import datetime
import io
import os
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..time.labels.numbers import as_text
from . import text
from .cells import Cells, find, kinds_of, tidy
from .options import Options, ReadError, flag, listing
from .tsf import is_tsf, read_tsf

File = str | os.PathLike[str] | IO[bytes] | IO[str]

MAX_BYTES = 100_000_000
MAX_CELLS = 20_000_000

_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"PK\x03\x04")
_PAST_LIMIT = "Split the file, or load it yourself and pass the DataFrame to fit"


def load(source: File, options: Options) -> dict[str, Cells]:
    """The sheets by name. Any file but a workbook has one, with no name."""
    data = _bytes(source, options)
    if data.startswith(b"PAR1"):
        _refuse(options, "a Parquet file", "sep", "encoding", "sheet", "skip_rows", "header")
        return {"": _parquet(data, options)}
    if data.startswith(b"PK\x03\x04") and b"xl/" in data:
        _refuse(options, "a workbook", "sep", "encoding")
        return _workbook(data, options)
    if data.startswith(_PACKED):
        raise ReadError("this is an archive or an OpenDocument file; unpack it or save it as CSV")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError("this is an old .xls or an encrypted workbook; save it as xlsx or CSV")
    _refuse(options, "a text file", "sheet")
    content = text.decode(data, options)
    if is_tsf(content) and not (options.sep or options.skip_rows):
        _refuse(options, "a .tsf file", "header", "series_in")
        return {"": read_tsf(content, options, check_cells)}
    sep, rows = text.split(content, options)
    return {"": replace(_table(rows, "line", options), sep=sep)}


def check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ReadError(f"the table is past the limit of {MAX_CELLS:,} cells. {_PAST_LIMIT}")


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ReadError(f"the file is past the limit of {MAX_BYTES / 1e6:g} MB. {_PAST_LIMIT}")


def _refuse(options: Options, what: str, *keywords: str) -> None:
    for keyword in keywords:
        if getattr(options, keyword) not in (None, 0 if keyword == "skip_rows" else None):
            raise ReadError(f"{flag(keyword)} does not apply to {what}")


def _bytes(source: File, options: Options) -> bytes:
    data: bytes | str
    if isinstance(source, str) and source == "-":
        data = getattr(sys.stdin, "buffer", sys.stdin).read(MAX_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if "://" in str(source):
            raise ReadError("addresses are not fetched; download the file and give its path")
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise ReadError(f"cannot open it: {error.strerror}") from None
    elif hasattr(source, "read"):
        data = source.read(MAX_BYTES + 1)
    else:
        raise TypeError(f"expected a path, '-' or an open file, got {type(source).__name__}")
    _check_bytes(len(data))
    if isinstance(data, str):
        _refuse(options, "a file that is open as text", "encoding")
        return data.encode("utf-8", errors="replace")
    return data


def _table(rows: Iterable[tuple[int, list[str]]], unit: str, options: Options) -> Cells:
    lines, widths, flat, widest = [], [], [], 1
    for line, row in rows:
        lines.append(line)
        widths.append(len(row))
        flat.extend(row)
        widest = max(widest, len(row))
        check_cells(widest * len(lines))
    sizes = np.array(widths, dtype=np.int64)
    cells = np.full((len(lines), widest), "", dtype=object)
    cells[np.arange(widest) < sizes[:, None]] = np.array(flat, dtype=object)
    return Cells(cells, kinds_of(cells, options), np.array(lines, dtype=np.int64), sizes, unit)


@contextmanager
def _reading(module: str, extension: str, what: str) -> Iterator[Any]:
    """The library for a format. It passes on whatever its decoders raise, so all is caught."""
    try:
        yield import_module(module)
    except ImportError:
        needs = f"reading {extension} needs {module.split('.')[0]}"
        raise ReadError(f"{needs}: pip install 'tvsarma_torch[files]'") from None
    except ReadError:
        raise
    except Exception as error:
        raise ReadError(f"the {what} is damaged or incomplete ({error})") from None


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.date | datetime.time) and value is not pd.NaT:
        return value.isoformat()
    return tidy(as_text(value).replace("\0", ""))


def _workbook(data: bytes, options: Options) -> dict[str, Cells]:
    with _reading("openpyxl", "xlsx", "workbook") as openpyxl, warnings.catch_warnings():
        _check_bytes(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        tables = {name: _sheet(sheets[name], options) for name in _wanted(sheets, options)}
    if others := [name for name in sheets if name not in tables]:
        options.note(f"Left out the sheets {listing(others)}.")
    return tables


def _wanted(sheets: dict[str, Any], options: Options) -> list[str]:
    names, sheet = list(sheets), options.sheet
    if sheet is None:
        return [name for name in names if sheets[name].sheet_state == "visible"] or names
    if sheet not in names and str(sheet).isdecimal():
        if not 1 <= int(str(sheet)) <= len(names):
            raise ReadError(f"{flag('sheet')} counts from 1, and the sheets are {listing(names)}")
        return [names[int(str(sheet)) - 1]]
    return [
        names[at] for at in find(names, str(sheet) if isinstance(sheet, int) else sheet, "sheet")
    ]


def _sheet(sheet: Any, options: Options) -> Cells:
    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    texts = ((n, [_cell(_whole_seconds(v)) for v in row]) for n, row in rows)
    table = _table(islice(texts, options.skip_rows, None), "row", options)
    table.widths[:] = table.cells.shape[1]
    return table


def _whole_seconds(value: object) -> object:
    """Times filled down a sheet drift by milliseconds, being sums of inexact fractions of a day."""
    if isinstance(value, datetime.datetime) and not 20_000 < value.microsecond < 980_000:
        return (value + datetime.timedelta(milliseconds=20)).replace(microsecond=0)
    return value


def _parquet(data: bytes, options: Options) -> Cells:
    with _reading("pyarrow.parquet", "Parquet", "Parquet file") as parquet:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_cells(file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        names = ["" if name is None else name for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    cells = np.empty(frame.shape, dtype=object)
    for at, (_, column) in enumerate(frame.items()):
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # lists and records cannot be hashed
            codes, distinct = pd.factorize(column.map(str))
        cells[:, at] = np.array([*map(_cell, distinct), ""], dtype=object)[codes]
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            options.timezone = options.timezone or str(column.dtype.tz)
    labels = tuple(" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame)
    lines, widths = np.arange(1, len(frame) + 1), np.full(len(frame), frame.shape[1])
    return Cells(cells, kinds_of(cells, options), lines, widths, "row", names=labels, typed=True)
