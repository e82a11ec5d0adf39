"""Files in the forms that people download and save, each against the values it was made from."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading_support import notes, read

from tvsarma_torch import ReadError, datasets, read_series
from tvsarma_torch.inputs.reading import sources

SHARED = Path(__file__).parents[2] / "shared" / "data"
MONTHS = pd.date_range("1999-10-01", periods=30, freq="MS")
QUARTERS = pd.date_range("1999-10-01", periods=30, freq="QS")
DAYS = pd.date_range("2020-02-20", periods=30)
HOURS = pd.date_range("2020-02-20", periods=30, freq="h")
VALUES = np.round(np.random.default_rng(0).uniform(10, 90, 30), 1)


def table(header, times):
    return header + "\n" + "".join(f"{t},{v}\n" for t, v in zip(times, VALUES, strict=False))


def monthly(*cells, sep=","):
    rows = [f"{date:%Y-%m}{sep}{cell}\n" for date, cell in zip(MONTHS, cells, strict=False)]
    return f"date{sep}y\n" + "".join(rows)


@pytest.mark.parametrize(
    ("header", "index", "spell"),
    [
        *[
            ("when", MONTHS, form)
            for form in (
                *("%B %Y", "%YM%m", "%Y-%m", "%m/%Y", "%b-%y", "%y-%b", "%Y %b", "%b. %Y (p)"),
                *("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%Y%m", "%Y年%m月"),
            )
        ],
        *[
            ("when", DAYS, form)
            for form in ("%Y%m%d", "%d.%m.%Y", '"%A, %B %d, %Y"', "%d%b%Y", "%y-%m-%d")
        ],
        *[
            ("when", HOURS, form)
            for form in ("%m/%d/%Y %I:%M %p", "%Y%m%d%H", "%Y%m%dT%H%M%S", "%d.%m.%Y %H:%M")
        ],
        ("Year,Month", MONTHS, "%Y,%m"),
        ("Month,Year", MONTHS, "%B,%Y"),
        ("year,period", MONTHS, "%Y,M%m"),
        ("year,month,day", DAYS, "%Y,%m,%d"),
        ("year,month,day,hour", HOURS, "%Y,%m,%d,%H"),
        ("Date,Time", HOURS, "%d/%m/%Y,%H:%M"),
        ("date,hour", HOURS, "%Y-%m-%d,%H"),
        ("date,year,month", MONTHS, "%Y-%m-%d,%Y,%m"),
        ("Year,Month", MONTHS, lambda d: f"{d.year if d.month in (1, 10) else ''},{d:%b}"),
        (
            "when",
            MONTHS,
            lambda d: d.strftime("%B %Y").replace("March", "März").replace("May", "mai"),
        ),
        ("when", QUARTERS, lambda d: f"{d.year}-Q{d.quarter}"),
        ("when", QUARTERS, lambda d: f"Q{d.quarter} {d.year}"),
        ("when", QUARTERS, lambda d: f"{d.quarter}Q{d:%y}"),
        ("Year,Quarter", QUARTERS, lambda d: f"{d.year},{d.quarter}"),
        ("time", MONTHS, lambda d: f"{d.year + (d.month - 1) / 12:.3f}"),
        ("Date", MONTHS, lambda d: f"{d.year + d.month / 100:g}"),
        ("date", DAYS, lambda d: (d - pd.Timestamp("1899-12-30")).days),
        ("time", HOURS, lambda d: f"{(d - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.5f}"),
        ("timestamp", HOURS.tz_localize("UTC"), lambda d: int(d.timestamp())),
        ("when", pd.date_range("2020-11-02", periods=30, freq="7D"), "%G-W%V"),
        ("year", pd.date_range("1950", periods=30, freq="YS"), "%Y"),
        ("when", pd.date_range("1960", periods=30, freq="6MS"), "%d %b %y"),
        ("t", pd.RangeIndex(1, 31), str),
    ],
)
def test_dates_as_people_spell_them(header, index, spell):
    times = map(spell, index) if callable(spell) else index.strftime(spell)
    frame = read(table(header + ",y", times))
    assert list(frame.index) == list(index) and list(frame) == ["y"]
    np.testing.assert_array_equal(frame["y"], VALUES)


@pytest.mark.parametrize(
    ("sep", "cells", "expected"),
    [
        (",", ['"1,234.5"', '"12,34,567"', "7"], [1234.5, 1234567, 7]),
        (",", ['"1,234"', "987"], [1234, 987]),
        (",", ["1.234", "987"], [1.234, 987]),
        (",", ['"1,5"', '"2,250"'], [1.5, 2.25]),
        (";", ["1.234", "2.000,5"], [1234, 2000.5]),
        (";", ["1,234", "0,125"], [1.234, 0.125]),
        (";", ["1\u202f234,5", "−2", "1'000"], [1234.5, -2, 1000]),
        ("\t", ["$5.50", "(3)", "4-", "12%", "1E3", "7.5 p"], [5.5, -3, -4, 12, 1000, 7.5]),
        (" ", ["1,5", "NA", "2"], [1.5, np.nan, 2]),
        ("|", ["1", "..", "#DIV/0!", "-", "", "2"], [1, *[np.nan] * 4, 2]),
    ],
)
def test_numbers_as_people_write_them(sep, cells, expected):
    np.testing.assert_array_equal(read(monthly(*cells, sep=sep))["y"], expected)


@pytest.mark.parametrize(
    ("text", "flag", "options", "expected"),
    [
        (
            "d,y\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3",
            "--monthfirst",
            {"dayfirst": True},
            [1, 2, 3],
        ),
        (monthly("1.234", "987", sep=";"), "--decimal", {"decimal": ","}, [1234, 987]),
        (monthly("1,234", "2,500", sep="\t"), "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("1,5\n2,25\n7,5\n", "--sep", {"sep": ";"}, [1.5, 2.25, 7.5]),
        (monthly(1, "gone", 3), "line 3.*--missing", {"missing": "gone"}, [1, np.nan, 3]),
        ("y\n4\n\n2\n9\n", "--missing", {"missing": ""}, [4, np.nan, 2, 9]),
        ("date,y\n2020/001,5\n2020/002,3\n", "--date-format", {"date_format": "%Y/%j"}, [5, 3]),
        ("date,y\nearly,5\nlate,3\n", "--time-column", {"time_column": "none"}, [5, 3]),
        (
            "d,y\nJan-01,5\nJan-02,3\nJan-03,4\n",
            "day or a year",
            {"time_column": "none"},
            [5, 3, 4],
        ),
        ("g,ds,y\n7,1,5\n7,2,3\n9,1,2\n9,2,1\n", "--id-column", {"id_column": "g"}, [5, 3]),
        (
            monthly(1, 2, 3) + "date,z\n2020-01,4\n2020-02,6",
            "--skip-rows 4",
            {"skip_rows": 4},
            [4, 6],
        ),
        (
            "t,y\n2021-10-31 01:00,1\n2021-10-31 02:00,2\n2021-10-31 02:00,3\n2021-10-31 03:00,4",
            "line 3 and line 4.*--timezone",
            {"timezone": "Europe/Oslo"},
            [1, 2, 3, 4],
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(text, flag, options, expected):
    with pytest.raises(ReadError, match=flag):
        read(text)
    np.testing.assert_array_equal(read(text, **options).iloc[:, 0], expected)


BAD_FILES = [
    ("", {}, "empty"),
    ("date,y\n", {}, "no numbers"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text"),
    (b"\x1f\x8b\x08\0", {}, "archive"),
    (b"PAR1 cut short", {}, "Parquet"),
    (b"PK\x03\x04 xl/ cut short", {}, "workbook|xlsx"),
    ("<!DOCTYPE html>\n<p>404</p>", {}, "HTML"),
    (monthly(1, 2, "3,5", 4), {}, "line 4 has 3 fields"),
    (monthly("1,5", "2,5", "3,5"), {}, "line 2 has 3 fields"),
    (monthly(1, '"2', 3, 4), {}, "line 3 has a quotation mark"),
    (monthly("1,5", "2.5", sep=";"), {}, "mixes decimal"),
    (monthly(1, 2, 3).replace("1999-11", "1999-14"), {}, "line 3: '1999-14' is not a valid"),
    (monthly(1, 2, 3).replace("1999-10", "1999-1O"), {}, "line 2"),
    (monthly(1, 2, 3).replace("1999-12", "1999-41"), {}, "line 4"),
    (monthly(1, 2, 3).replace("1999-11", ""), {}, "line 3"),
    (monthly(1, 2, 3).replace("1999-11", "1999-10"), {}, "1999-10-01 is repeated"),
    ("unique_id,ds,y\na,1,5\na,1,6\nb,1,2", {}, "repeated in series 'a'"),
    ("y\nabout 12.5\n3\n4\n", {}, "line 2"),
    ("é,è\n1,2\n".encode() + b"\xff", {}, "line 3 is not valid utf-8"),
    (monthly(1, 2), {"columns": "z"}, "names 'z', but the file has 'date', 'y'"),
    (monthly(1.5, 2), {"decimal": ","}, "not a number with"),
    (monthly(1, 2), {"sheet": "a"}, "does not apply"),
    (monthly(1, 2), {"encoding": "klingon"}, "--encoding"),
    (monthly(1, 2), {"timezone": "Mars/Olympus"}, "--timezone"),
]


@pytest.mark.parametrize(("text", "options", "message"), BAD_FILES)
def test_bad_files_are_refused_with_the_cause(text, options, message):
    with pytest.raises(ReadError, match=message):
        read(text, **options)


def test_titles_totals_and_footers_are_skipped_and_told():
    frame = read(
        "Passengers, all carriers\nExported,2024-05-01\n\nYear,Month,home,abroad\n,,(n),(n)\n"
        '2002,11,"1,000",5\n2002,12,"2,000",6\n2002,TOTAL,"3,000",11\n\n2003,2,"4,000.5",\n'
        ",,,\nSource: Table 12, 2024\n"
    )
    np.testing.assert_array_equal(frame["home"], [1000, 2000, np.nan, 4000.5])
    assert list(frame) == ["home", "abroad"]
    for told in ("above the data: 3 lines", "as totals: 1 line (8)", "below the", "1 skipped time"):
        assert told in notes(frame)


def test_years_and_quarters_among_months_are_totals():
    text = "Title,GDP\n2000,99\n2000 Q1,98\n2000 JAN,1\n2000 FEB,2\n2000 MAR,3\n"
    assert list(read(text)["GDP"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5.5\n3\n4\n", {"column 1": [5.5, 3, 4]}),
        ("y\n5,5\n3,1\n4,0\n", {"y": [5.5, 3.1, 4]}),
        ("a,b\n5,5\n3,1\n4,0\nTotal,6\n", {"a": [5, 3, 4], "b": [5, 1, 0]}),
        ('y\n5\n""\n4\n', {"y": [5, np.nan, 4]}),
        (",0,1\n0,5,1\n1,3,7\n2,4,2\n", {"0": [5, 3, 4], "1": [1, 7, 2]}),
        ('"a" "b"\n"1" 5 1\n"2" 3 7\n"3" 4 2\n', {"a": [5, 3, 4], "b": [1, 7, 2]}),
        ("date,2,1\n2020-01,5,1\n2020-02,3,7\n", {"2": [5, 3], "1": [1, 7]}),
        ("YYYYMM,y\n" + "".join(f"2000{m:02d},{m}\n" for m in range(1, 14)), {"y": range(1, 13)}),
        ("".join(f"2000,{m},{m % 3}\n" for m in range(1, 7)), {"column 3": [1, 2, 0, 1, 2, 0]}),
        ("# year month y\n2000  1  5\n2000  2  3\n", {"y": [5, 3]}),
        ("store,date,y\n1,2020-01,5\n1,2020-02,3\n\n2024-05-01\n", {"y": [5, 3]}),
        ("2020-01,5\n2020-02,3\n", {"column 2": [5, 3]}),
        (",N,,S,\ndate,a,b,a,b\n2020,1,2,3,4\n", {"N a": [1], "N b": [2], "S a": [3], "S b": [4]}),
        ("date,a,a\n2020-01,1,2\n", {"a": [1], "a (2)": [2]}),
        ("unique_id,ds,y,x\nNA,1,5,0\n007,2,1,0\nNA,2,3,0\n", {"NA": [5, 3], "007": [np.nan, 1]}),
        ("id,y\na,5\na,3\na,4\nb,1\nb,7\nb,2\n", {"a": [5, 3, 4], "b": [1, 7, 2]}),
        (
            "land,kind,year,n\nA,x,2000,1\nA,x,2001,2\nA,z,2000,3\nA,z,2001,4\nB,x,2000,5\nB,x,2001,6",
            {"A / x": [1, 2], "A / z": [3, 4], "B / x": [5, 6]},
        ),
        (
            "Land,2000,2001,2002,2003,2004,2005\nA,1,2,3,4,5,6\nB,6,5,..,3,2,1\n",
            {"A": [1, 2, 3, 4, 5, 6], "B": [6, 5, np.nan, 3, 2, 1]},
        ),
        ("Year,Q1,Q2,Q3,Q4,Annual\n2000,1,2,3,4,10\n2001,5,6,7,8,26\n", {"value": range(1, 9)}),
    ],
)
def test_layouts(text, expected):
    frame = read(text)
    assert list(frame) == list(expected)
    np.testing.assert_array_equal(frame.T, [list(values) for values in expected.values()])


def test_choosing_columns_and_series():
    assert list(read("d,a,b,c\n2020-01,1,2,x\n2020-02,3,4,5\n", columns="B,a")) == ["b", "a"]
    text = "unique_id,ds,y,x\na,1,5,0\nb,1,1,8\nb,2,3,9\n"
    assert read(text, columns=["b"], value_column="x").to_dict("list") == {"b": [8, 9]}
    assert read("7,8\n1.5,2\n3,4.5\n", header=True).to_dict("list") == {
        "7": [1.5, 3],
        "8": [2, 4.5],
    }
    assert len(read("0,1\n1.5,2\n3,4.5\n", header=False)) == 3
    assert "--missing '-999'" in notes(read(monthly(4, -999, 5)))


@pytest.mark.parametrize("freq", ["h", "D"])
def test_offsets_across_a_change_of_the_clocks(freq):
    index = pd.date_range("2021-10-30", periods=30, freq=freq, tz="Europe/Oslo")
    text = table("time,y", index)
    np.testing.assert_array_equal(read(text)["y"], VALUES)
    assert list(read(text, timezone="Europe/Oslo").index) == list(index)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Zürich"),
        ("cp1251", "Москва"),
        ("utf-16-be", "東京"),
        ("utf-32", "Łódź"),
        ("cp850", "März"),
        ("mac_roman", "März"),
        ("cp1252", "Košice"),
    ],
)
def test_encodings(encoding, name):
    assert list(read(monthly(1, 2).replace(",y", f",{name}").encode(encoding))) == [name]


def test_workbook_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    frame = pd.DataFrame({"y": VALUES / 100 + 1}, MONTHS).round(3)
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"About": ["version", 2]}).to_excel(writer, sheet_name="Notes")
        frame.to_excel(writer, sheet_name="A", startrow=2, startcol=1)
        (-frame).to_excel(writer, sheet_name="B")
    with pytest.raises(ReadError, match="'A', 'B'.*--sheet"):
        read_series(path)
    np.testing.assert_array_equal(read_series(path, sheet="A", decimal=","), frame)
    np.testing.assert_array_equal(read_series(path, sheet=3), -frame)


def test_parquet_keeps_its_zone_and_every_digit():
    pytest.importorskip("pyarrow")
    index = pd.date_range("2021-10-30", periods=30, freq="h", tz="Europe/Oslo", unit="us", name="t")
    frame = pd.DataFrame({"y": 1 / VALUES}, index)
    pd.testing.assert_frame_equal(read(frame.to_parquet()), frame, check_exact=True)


def test_limits_and_missing_files(tmp_path, monkeypatch):
    with (path := tmp_path / "big.csv").open("wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ReadError, match="limit of 100 MB"):
        read_series(path)
    with pytest.raises(ReadError, match="absent.csv: cannot open"):
        read_series(tmp_path / "absent.csv")
    monkeypatch.setattr(sources, "MAX_CELLS", 5)
    with pytest.raises(ReadError, match="limit of 5 cells"):
        read(monthly(1, 2, 3))


def test_standard_input_without_torch():
    code = (
        "import sys, tvsarma_torch as t; print(t.read_series('-').y.sum(), 'torch' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=monthly(1, 2).encode("utf-16"), capture_output=True
    )
    assert done.stdout.split() == [b"3.0", b"False"]


def test_shipped_files():
    np.testing.assert_array_equal(read_series(datasets.path("eia")), datasets.load_eia())
    np.testing.assert_array_equal(
        read_series(datasets.path("traffic")).T[:1], [datasets.load_traffic()]
    )


@pytest.mark.skipif(not SHARED.exists(), reason="the downloaded files are not shipped")
@pytest.mark.parametrize(
    ("name", "shape", "start", "first", "last"),
    [
        ("bts_USCarrier_Traffic_domestic", (257, 1), "2000-01", 41_552, 52_681),
        ("bts_passengers", (229, 3), "2002-10", 48_054_917, None),
        ("fred_IPB50001N", (1268, 1), "1919-01", 4.7841, 105.2869),
    ],
)
def test_downloads(name, shape, start, first, last):
    frame = read_series(SHARED / "downloads" / f"{name}.csv")
    assert frame.shape == shape and frame.index.freqstr == "MS" and frame.notna().all().all()
    assert frame.index[0] == pd.Timestamp(start) and frame.iloc[0, 0] == first
    if last is None:
        assert frame.loc["2003", "TOTAL"].sum() == 700_863_621  # the file's own yearly total
    else:
        assert frame.iloc[-1, 0] == last
