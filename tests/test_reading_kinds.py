"""The kinds of table that publishers make, each in several forms, with made-up values."""

import io

import numpy as np
import pandas as pd
import pytest
from reading_support import notes, outcomes, read

from tvsarma_torch import ReadError
from tvsarma_torch.inputs.time.labels import TimeError, parse_times

MONTHS = pd.date_range("2011-01-01", periods=27, freq="MS")
QUARTERS = pd.date_range("2011-01-01", periods=14, freq="QS")
YEARS = pd.date_range("2001-01-01", periods=9, freq="YS")
DAYS = pd.date_range("2019-12-10", periods=100)
HOURS = pd.date_range("2023-05-14", periods=48, freq="h")
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
SWEDISH = "januari februari mars april maj juni juli augusti september oktober november december"
GERMAN, SWEDISH, ROMAN = GERMAN.split(), SWEDISH.split(), ["I", "II", "III", "IV"]
A, B = np.random.default_rng(1).uniform(10, 90, (2, 200)).round(1)


def lines(index, row):
    """A line for each time, from a function of the time and of two values."""
    return "".join(row(t, a, b) + "\n" for t, a, b in zip(index, A, B, strict=False))


def check(frame, index, names):
    assert list(frame.index) == list(index) and list(frame) == names
    np.testing.assert_array_equal(frame.T, [v[: len(index)] for v in (A, B)[: len(names)]])


def across(values, size, sep=","):
    return sep.join(map(str, values[:size]))


def numbered(form, first, size):
    return ",".join(form.format(n) for n in range(first, first + size))


@pytest.mark.parametrize(
    ("header", "labels", "index"),
    [
        (numbered('"V{}"', 1, 31), ("M1", "M2"), range(30)),
        (numbered("V{}", 1, 5), ("Q1", "Q2"), range(4)),
        ('"",' + numbered("V{}", 1, 8), ("north", "south"), range(8)),
        ("id,dept,state," + numbered("d_{}", 1, 40), ("x_1,food,CA", "x_2,food,CA"), range(40)),
        ("id," + numbered("d_{}", 1914, 28), ("101", "205"), range(28)),
        ("store," + numbered("V{}", 1, 9), ("101", "205"), range(9)),
        ("id,start," + numbered("t{}", 1, 9), ("a,2020-01-01", "b,2021-01-01"), range(9)),
        ("id," + numbered("F{}", 1, 28), ("a", "b"), range(28)),
        ("Series,N,Starting Year," + numbered("{}", 1, 9), ("N1,9,1975", "N2,9,1980"), range(9)),
        ("Product," + numbered("Week {}", 0, 52), ("P1", "P2"), range(52)),
        ("Product,Oct,Nov,Dec,Jan", ("tea", "milk"), range(4)),
        (None, ("T1", "T2"), range(20)),
        ("land," + numbered("X{}", 2001, 9), ("A", "B"), YEARS),
        ("land," + numbered("{0} [YR{0}]", 2001, 9), ("A", "B"), YEARS),
        ("land,2001,2002,2003", ("A", "B"), YEARS[:3]),
        ("land,2011-01,2011-02,2011-03", ("A", "B"), MONTHS[:3]),
        (",2011,,,,2012,\n,Q1,Q2,Q3,Q4,Q1,Q2", ("A", "B"), QUARTERS[:6]),
        (",2011" + "," * 11 + ",2012\n," + ",".join([*GERMAN, "Januar"]), ("A", "B"), MONTHS[:13]),
    ],
)
def test_a_row_a_series(header, labels, index):
    rows = [f"{label},{across(v, len(index))}" for label, v in zip(labels, (A, B), strict=True)]
    frame = read("\n".join(filter(None, [header, *rows])))
    check(frame, index, [label.split(",")[0] for label in labels])


@pytest.mark.parametrize("padding", ["", ",", ',""', ",NA"])
def test_many_rows_of_unequal_length(padding):
    rows = [f"Y{k},{across(A[k:], 8 - k % 3)}{padding * (k % 3)}" for k in range(40)]
    frame = read("\n".join([numbered("V{}", 1, 9), *rows]))
    assert frame.shape == (8, 40)
    np.testing.assert_array_equal(frame["Y5"], [*A[5:11], np.nan, np.nan])


def test_steps_under_units_in_reverse_and_with_one_left_out():
    frame = read("d_5,d_4,d_2,d_1,id\n(n),(n),(n),(n),\n5,4,2,1,a\n9,8,7,6,b")
    np.testing.assert_array_equal(frame["a"], [1, 2, np.nan, 4, 5])


def test_series_that_are_named_like_parts_of_a_date():
    frame = read("geo,2001,2002,2003\nHR,1,2,3\nMO,4,5,6")
    assert frame.to_dict("list") == {"HR": [1, 2, 3], "MO": [4, 5, 6]}
    check(
        read("date,MO,DOY\n" + lines(YEARS, lambda t, a, b: f"{t.year},{a},{b}")),
        YEARS,
        ["MO", "DOY"],
    )
    thaw = read("lake,year,DOY\nA,2001,101\nA,2002,95\nA,2003,99\nB,2001,88\nB,2002,90\nB,2003,97")
    assert thaw.to_dict("list") == {"A": [101, 95, 99], "B": [88, 90, 97]}


def test_a_row_a_series_in_parquet_and_by_request():
    pytest.importorskip("pyarrow")
    text = f"id,{numbered('d_{}', 1, 7)}\na,{across(A, 7)}\nb,{across(B, 7)}"
    check(read(pd.read_csv(io.StringIO(text)).to_parquet()), range(7), ["a", "b"])
    assert read(text, series_in="columns").shape == (2, 7)
    assert read("Year,Q1,Q2,Q3,Q4\n2000,1,2,3,4\n2001,5,6,7,8", series_in="columns").shape == (2, 4)
    text = f"n,who,early,late\n7,x,{across(A, 2)}\n9,y,{across(B, 2)}"
    frame = read(text, series_in="rows", id_column="n,who")
    check(frame, range(2), ["7 / x", "9 / y"])
    check(read(f"{across(A, 5)}\n{across(B, 5)}", series_in="rows"), range(5), ["line 1", "line 2"])


@pytest.mark.parametrize(
    ("first", "label"),
    [
        ("date", lambda k: f"2020-01-{k + 13}"),
        ("", lambda k: str(k + 1)),
        ("", lambda k: f"week {k + 1}"),
        ("", lambda k: f"t{k + 1}"),
        ("", lambda k: GERMAN[k]),
        ("t", str),
        (None, None),
    ],
)
def test_numbered_columns_beside_times_stay_series(first, label):
    rows = [
        across(A[k:], 8) if first is None else f"{label(k)},{across(A[k:], 8)}" for k in range(5)
    ]
    header = ("" if first is None else f"{first},") + numbered("V{}", 1, 8)
    np.testing.assert_array_equal(read("\n".join([header, *rows]))["V2"], A[1:6])


@pytest.mark.parametrize(
    ("header", "index", "time"),
    [
        ("time;code;label", MONTHS, lambda t: f"{t.year};MONAT{t:%m};{GERMAN[t.month - 1]}"),
        ("time;x;y2", MONTHS, lambda t: f"{t.year};{GERMAN[t.month - 1]};MONAT{t:%m}"),
        ("time;attribute", MONTHS, lambda t: f"{t.year};{t:%B}"),
        ("time;attribute", MONTHS[7:20], lambda t: f"{t.year};M{t:%m}"),
        ("time;code;label", MONTHS, lambda t: f"{t.year};MONAT{t:%m};kuu {'x' * t.month}"),
        ("år;tid", MONTHS, lambda t: f"{t.year};{SWEDISH[t.month - 1]}"),
        ("year;month_no", MONTHS, lambda t: f"{t.year};{t.month}"),
        ("time;month_code", MONTHS, lambda t: f"{t.year:,};M{t:%m}"),
        ("date;label", MONTHS, lambda t: f"{t.year};{t:%b}"),
        ("time;code;label", QUARTERS, lambda t: f"{t.year};QUART{t.quarter};{t.quarter}. Quartal"),
        ("time;label", QUARTERS, lambda t: f"{t.year};Q{t.quarter}"),
        ("année;x", QUARTERS, lambda t: f"{t.year};{t.quarter}e trimestre"),
        (
            "anno;x",
            QUARTERS,
            lambda t: f"{t.year};{ROMAN[t.quarter - 1]} trimestre",
        ),
        ("year;period", QUARTERS, lambda t: f"{t.year};{t.quarter}"),
        ("time;label", QUARTERS[::2], lambda t: f"{t.year};{1 + t.month // 7}. Halbjahr"),
        (
            "Statistik_Code;Zeit_Code;Zeit_Label;Zeit;1_Merkmal_Code;1_Auspraegung_Code",
            MONTHS,
            lambda t: f"12345;JAHR;Jahr;{t.year};MONAT;MONAT{t:%m}",
        ),
        ("LAST UPDATE;freq;TIME_PERIOD", YEARS, lambda t: f"17/03/24 23:00:00;A;{t.year}"),
    ],
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_long_table_with_the_year_apart_from_its_month(header, index, time, shuffled):
    rows = lines(index, lambda t, a, b: f"{time(t)};{a};Index;e\n{time(t)};{b};Tons;p").split("\n")
    if shuffled:
        np.random.default_rng(0).shuffle(rows)
    frame = read("\n".join([f"{header};value;unit;value_q", *rows]))
    check(frame.sort_index(axis=1), index, ["Index", "Tons"])


@pytest.mark.parametrize("ids", [("M1", "M2"), ("S1", "S2"), ("Q1", "Q2"), ("W01", "W02")])
def test_ids_that_look_like_periods_stay_ids(ids):
    rows = lines(YEARS, lambda t, a, b: f"{t.year},{ids[0]},{a}\n{t.year},{ids[1]},{b}")
    check(read("year,kind,n\n" + rows), YEARS, list(ids))


@pytest.mark.parametrize("name", ["day_name", "day code"])
def test_a_label_that_only_mentions_the_time_is_skipped(name):
    check(read(f"{name},u\n" + lines(DAYS[:7], lambda t, a, b: f"{t:%A},{a}")), range(7), ["u"])


def test_months_in_an_unknown_language_are_not_taken_for_ids():
    rows = lines(MONTHS, lambda t, a, b: f"{t.year},mwezi {'x' * t.month},{a}")
    with pytest.raises(ReadError, match="not a valid date"):
        read("time,month_label,u\n" + rows)


def test_a_month_that_is_measured_is_not_the_time():
    peaks = lines(YEARS, lambda t, a, b: f"{t.year},{GERMAN[t.year % 5]},{a}")
    check(read("year,peak,n\n" + peaks), YEARS, ["n"])
    both = "".join(f"{land},{row}\n" for land in "XY" for row in peaks.splitlines())
    assert read("land,year,peak,n\n" + both).shape == (9, 2)


@pytest.mark.parametrize(
    "pasted",
    ["Old\xa0 mill-race", "Old\u202fmill-race", "Old  mill-race\u3000", "\u200eOld mill\xad-race"]
    + ["Old mill-race\u2060", "old Mill-race", "Old mill–race", "Ｏld mill-race"],
)
def test_an_id_is_one_series_however_it_was_pasted(pasted):
    rows = lines(
        DAYS[:6], lambda t, a, b: f"{pasted if t.day == 10 else 'Old mill-race'},{t},{a}\nB,{t},{b}"
    )
    check(read("shop,date,n\n" + rows), DAYS[:6], ["Old mill-race", "B"])
    check(read("shop,date,n\n" + rows, columns="Old\xa0mill-race"), DAYS[:6], ["Old mill-race"])


def test_ids_that_differ_in_case_and_share_times_are_two():
    rows = lines(DAYS[:6], lambda t, a, b: f"ab,{t},{a}\nAB,{t},{b}")
    check(read("shop,date,n\n" + rows), DAYS[:6], ["ab", "AB"])


PAIRS = (
    'Title,"Nails, made"\nCDID,ZZ9\nSource dataset ID,QQ\nPreUnit,\nUnit,m\n'
    "Release date,19-05-2014\nNext release,{}\nImportant notes,\n"
)


@pytest.mark.parametrize("following", ["18 June 2014", "To be announced", ""])
@pytest.mark.parametrize(
    ("years", "quarters", "months"), [(9, 0, 0), (40, 14, 0), (3, 14, 27), (40, 90, 6)]
)
def test_pairs_above_one_series_at_several_frequencies(following, years, quarters, months):
    blocks = [
        (pd.date_range(end="2013", periods=years, freq="YS"), lambda t, a, b: f"{t.year},{a}"),
        (
            pd.date_range(end="2013", periods=quarters, freq="QS"),
            lambda t, a, b: f"{t.year} Q{t.quarter},{a}",
        ),
        (MONTHS[:months], lambda t, a, b: f"{t:%Y %b},{a}".upper()),
    ]
    frame = read(PAIRS.format(following) + "".join(lines(*block) for block in blocks))
    check(frame, [index for index, _ in blocks if len(index)][-1], ["Nails, made"])


@pytest.mark.parametrize(
    ("block", "names"),
    [
        ("Title,u,v\nCDID,A1,A2\nUnit,,m\nRelease Date,19-05-2014,19-05-2014\nNotes,,", "uv"),
        ("Title,x,x\nCDID,u,v\nRelease Date,19-05-2014,20-05-2014\nNext release,soon,later", "uv"),
        (
            "F9\nTitle,u,v\nUnits,%,%\n\nPublication date,3-May-2014,3-May-2014\nSeries ID,A,B",
            "uv",
        ),
        (
            "Libellé,u,v\nidBank,001,002\nDernière mise à jour,1/5/2014 08:45,1/5/2014\nPériode,,",
            "uv",
        ),
        (",u,v\nDecimals,1,1\nunit,EUR,USD\nlast update,2014-05-19,2014-05-20", "uv"),
        ("Name,u,v\nSeries Start,2011-01-01,2011-01-01\nNo. Obs,27,27", "uv"),
        ("Price,u,v\nTicker,X,X\nDate,,", "uv"),
        ("Title,Report\nUnit,EUR\nwhen,u,v", "uv"),
        ("Title,a,b\nUnit,EUR,EUR\nWeek end,u,v", "uv"),
        ("Indicator,u\nIssued,19.05.2014\nArea,UK\nContact,the office", "u"),
        ("Code,u\nRelease date,2014-05-19", "u"),
        ("Exported,2014-05-19", ["column 2"]),
    ],
)
def test_a_block_that_describes_the_series(block, names):
    rows = lines(MONTHS, lambda t, a, b: f"{t:%Y-%m},{a}" + f",{b}" * (len(names) - 1))
    check(read(f"{block}\n{rows}"), MONTHS, list(names))


@pytest.mark.parametrize("size", [1, 3, 7, 40])
@pytest.mark.parametrize("staggered", [False, True])
def test_a_workbook_that_describes_many_series(size, staggered):
    openpyxl = pytest.importorskip("openpyxl")
    starts = [k % 20 * staggered for k in range(size)]
    book, file = openpyxl.Workbook(), io.BytesIO()
    rows = [
        [None, *(f"Made ;  kind {k} ;" for k in range(size))],
        *([label, *[cell] * size] for label, cell in [("Unit", "000"), ("Collection Month", 1)]),
        ["Series Start", *MONTHS[starts]],
        ["Series End", *[MONTHS[-1]] * size],
        ["No. Obs", *(27 - start for start in starts)],
        ["Series ID", *(f"A{k}X" for k in range(size))],
        *(
            [t, *(A[n + k] if n >= s else None for k, s in enumerate(starts))]
            for n, t in enumerate(MONTHS)
        ),
    ]
    for row in rows:
        book.active.append(row)
    book.save(file)
    frame = read(file.getvalue())
    assert list(frame.index) == list(MONTHS) and list(frame) == [f"A{k}X" for k in range(size)]
    np.testing.assert_array_equal(frame.iloc[:, -1].dropna(), A[size - 1 :][starts[-1] : 27])


@pytest.mark.parametrize("flag", [" b", " bep", " u", " (e)", "[r]", " E", " *", "†"])
@pytest.mark.parametrize(
    ("index", "spell"),
    [
        (YEARS, lambda t: t.year),
        (YEARS[:4], lambda t: t.year),
        (MONTHS, lambda t: f"{t:%YM%m}"),
        (QUARTERS, lambda t: f"{t.year}-Q{t.quarter}"),
    ],
)
def test_flags_after_values(flag, index, spell):
    rows = [
        ["freq,geo\\TIME_PERIOD", *(f"{spell(t)} " for t in index[::-1])],
        ["A,AA", *(f"{a}{flag}" for a in A[: len(index)][::-1])],
        ["A,BB", ": c", ":", ": @C", *(f"{b} " for b in B[: len(index) - 3][::-1])],
    ]
    frame = read("\n".join("\t".join(row) for row in rows))
    check(frame[["A,AA"]], index, ["A,AA"])
    np.testing.assert_array_equal(frame["A,BB"], [*B[: len(index) - 3], *[np.nan] * 3])


@pytest.mark.parametrize("cell", ["52p", "52¹", "52 ᵖ", "52 d"])
def test_a_flag_set_close_to_one_value(cell):
    assert list(read(f"year,n\n2001,50\n2002,{cell}\n2003,51")["n"]) == [50, 52, 51]


@pytest.mark.parametrize("cell", ["52 k", "52 m", "5 bn", "5b", "5 B", "<5", "1 dec"])
def test_a_cell_with_a_number_in_it_is_never_called_missing(cell):
    with pytest.raises(ReadError, match="line 3") as caught:
        read(f"year,n\n2001,50\n2002,{cell}\n2003,51")
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize("units", ["2015=100;in (%)", "1000;Anzahl", "Tsd. EUR;Prozent", None])
@pytest.mark.parametrize(
    ("index", "part"),
    [
        (MONTHS, lambda t: GERMAN[t.month - 1]),
        (MONTHS[9:15], lambda t: f"{t:%B}"),
        (MONTHS[:5], lambda t: f"{t:%b}"),
        (MONTHS[10:13], lambda t: f"{t:%b}"),
        (MONTHS[3:6], lambda t: ["kwiecień", "май", "kesäkuu"][t.month - 4]),
        (QUARTERS, lambda t: f"{t.quarter}. Quartal"),
        (QUARTERS, lambda t: f"{t.quarter}{['st', 'nd', 'rd', 'th'][t.quarter - 1]} quarter"),
    ],
)
@pytest.mark.parametrize("once", [True, False])
def test_unnamed_years_and_months(units, index, part, once):
    def row(t, a, b):
        year = t.year if t.month == 1 or t == index[0] or not once else ""
        return f"{year};{part(t)};{a};{b}".replace(f"{a};{b}", f"{a};{b}".replace(".", ","))

    top = "Tabelle: 12345-0001\nNägel: Land, Monate;;;\n;;u;v\n" + (f";;{units}\n" if units else "")
    foot = "__________\n© Amt, 2014\nStand: 19.05.2014 / 10:15:00\n"
    check(read(top + lines(index, row) + foot), index, ["u", "v"])


@pytest.mark.parametrize(
    ("header", "index", "row"),
    [
        (",,u,v", MONTHS, lambda t, a, b: f"{t.year if t.month == 1 else ''},{t.month},{a},{b}"),
        ("when,u,v", MONTHS, lambda t, a, b: f"{t:{'%Y %b' if t.month == 1 else '%b'}},{a},{b}"),
        ("month,u,v", MONTHS, lambda t, a, b: f"{t.year}\n" * (t.month == 1) + f"{t:%B},{a},{b}"),
        ("year,land,n", YEARS, lambda t, a, b: f"{t.year},u,{a}\n,v,{b}"),
        (
            ",,,n",
            MONTHS,
            lambda t, a, b: f"{t.year if t.month == 1 else ''},{t:%B},u,{a}\n,,v,{b}",
        ),
    ],
)
def test_labels_written_once(header, index, row):
    check(read(f"{header}\n{lines(index, row)}"), index, ["u", "v"])


@pytest.mark.parametrize("heading", [False, True])
def test_one_series_beside_years_written_once(heading):
    def row(t, a, b):
        year = str(t.year) * (t.month == 1)
        return f"{year},,\n" * bool(heading and year) + f"{year * (not heading)},{t:%B},{a}"

    check(read("Nails\n,,u\n" + lines(MONTHS, row)), MONTHS, ["u"])


def test_an_id_written_once():
    rows = [
        f"{name * (t == YEARS[0])},{t.year},{v}"
        for name, own in [("u", A), ("v", B)]
        for t, v in zip(YEARS, own, strict=False)
    ]
    check(read("\n".join(["land,year,n", *rows])), YEARS, ["u", "v"])


def decimal_year(t):
    return f"{t.year + (t.day_of_year - 0.5) / (365 + t.is_leap_year):.4f}"


@pytest.mark.parametrize("mark", ["#", "%", "//"])
@pytest.mark.parametrize(
    ("header", "index", "row", "names"),
    [
        (
            "",
            MONTHS,
            lambda t, a, b: f" {t.year} {t.month:3} {decimal_year(t + pd.Timedelta(days=14))} {a}",
            ["column 4"],
        ),
        (
            "           sea    wind\n#          level   speed",
            MONTHS,
            lambda t, a, b: f"{t.year} {t.month:3}    {a}    {b}",
            ["sea level", "wind speed"],
        ),
        (
            " year month decimal u v",
            MONTHS,
            lambda t, a, b: f"{t.year} {t.month} {decimal_year(t)} {a} {b}",
            ["u", "v"],
        ),
        ("", DAYS, lambda t, a, b: f"{t:%Y %m %d} {decimal_year(t)} {a}", ["column 5"]),
        ("", DAYS[::7], lambda t, a, b: f"{t:%Y %m %d} {a} {b}", ["column 4", "column 5"]),
        ("", HOURS, lambda t, a, b: f"{t:%Y %m %d %H} {a}", ["column 5"]),
        (" year  u  v", YEARS, lambda t, a, b: f"  {t.year}   {a}   {b}", ["u", "v"]),
        ("YY MM DD hh mm u", HOURS, lambda t, a, b: f"{t:%Y %m %d %H %M} {a}", ["u"]),
        (
            "\nyear,month,decimal date,u",
            MONTHS,
            lambda t, a, b: f"{t.year},{t.month},{decimal_year(t)},{a}",
            ["u"],
        ),
        (" date,u", DAYS, lambda t, a, b: f"{t:%F},{a}\n# checked, 2020, 7", ["u"]),
    ],
)
def test_comments(mark, header, index, row, names):
    top = '# Made up; 12 "sites, 1990 2000\n#\n' + "# 1 2 3 4, 5\n" * 60 + "# as they are here\n#"
    check(read(f"{top}{header}\n{lines(index, row)}".replace("#", mark)), index, names)


def test_a_mark_that_begins_data_is_no_comment():
    assert list(read("# of cars,date\n5,2020-01\n3,2020-02")) == ["# of cars"]
    assert list(read("what,2001,2002,2003\n# of cars,5,3,4\n% sold,1,2,7")) == [
        "# of cars",
        "% sold",
    ]
    assert read("#,n\n1,5\n2,3\n3,4")["n"].tolist() == [5, 3, 4]


def test_a_code_for_gaps_that_the_file_declares():
    rows = "YEAR,DOY,u\n2020,1,4.5\n2020,2,-999.00\n2020,3,5.5\n"
    declared = read("-BEGIN HEADER-\nValue for missing data: -999\n-END HEADER-\n" + rows)
    np.testing.assert_array_equal(declared["u"], [4.5, np.nan, 5.5])
    assert "missing='-999'" in notes(read(rows))
    pd.testing.assert_frame_equal(read(rows, missing="-999"), declared)


@pytest.mark.parametrize(
    ("header", "index", "form"),
    [
        ("MTU", HOURS, "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
        ("MTU", HOURS, "{0:%d/%m/%Y %T} (CEST) - {1:%d/%m/%Y %T} (CEST)"),
        ("MTU", HOURS, "{0:%d.%m.%Y %H:%M} – {1:%d.%m.%Y %H:%M} (CET/CEST)"),
        ("MTU", HOURS, "{0:%F %H:%M} - {1:%H:%M}"),
        ("MTU", HOURS, "{0:%F %H:%M}-{1:%H:%M}"),
        ("MTU", HOURS.tz_localize("UTC"), "{0:%FT%H:%MZ}/{1:%FT%H:%MZ}"),
        ("MTU", pd.date_range("2023-05-14", periods=9, freq="15min"), "{0:%F %R} to {1:%F %R}"),
        ("Date,Time", HOURS, "{0:%d.%m.%Y},{0:%H:%M}-{1:%H:%M}"),
        ("Date,Hours", HOURS, "{0:%d-%m-%Y},{0:%H}\xa0-\xa0{1:%H}"),
        ("Datum von,Datum bis", HOURS, "{0:%d.%m.%Y %R},{1:%d.%m.%Y %R}"),
        ("week", DAYS[::7], "{0:%F}/{1:%F}"),
        ("week", DAYS[::7], "{0:%d.%m.%Y}-{1:%d.%m.%Y}"),
        ("when", QUARTERS, "{0:%b %Y} - {1:%b %Y}"),
        ("season", YEARS, "{0:%Y}/{1:%y}"),
        ("year", YEARS, "{0:%Y}-{1:%Y}"),
    ],
)
def test_an_interval_is_dated_by_its_start(header, index, form):
    rows = lines(index, lambda t, a, b: f"{form.format(t, t + index.freq)},{a}")
    check(read(f"{header},u\n{rows}"), index, ["u"])


def test_intervals_through_both_changes_of_the_clocks_in_a_zone_that_the_header_names():
    index = pd.date_range("2023-03-25", "2023-10-30", freq="h", tz="Europe/Brussels")
    rows = [f"{t:%d.%m.%Y %H}:00 - {t:%d.%m.%Y} {t.hour + 1}:00,{n}" for n, t in enumerate(index)]
    rows.insert(26, "26.03.2023 02:00 - 26.03.2023 03:00,")
    frame = read("\n".join(["Time (CET/CEST),u", *rows]))
    assert list(frame.index) == list(index) and list(frame["u"]) == list(range(len(index)))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("ending", [False, True])
@pytest.mark.parametrize(
    ("zone", "day", "freq"),
    [
        ("America/New_York", "2018-11-03 20:00", "h"),
        ("America/Chicago", "2018-11-04", "15min"),
        ("America/New_York", "2018-03-10 20:00", "h"),
        ("Europe/Berlin", "2018-10-27 20:00", "30min"),
        ("Australia/Sydney", "2018-03-31 20:00", "h"),
    ],
)
def test_local_times_that_mark_the_start_or_the_end(zone, day, freq, ending, backward):
    index = pd.date_range(day, periods=30, freq=freq, tz=zone)
    lead = pd.Timedelta(index.freq if ending else 0)
    rows = lines((index - lead).tz_localize(None) + lead, lambda t, a, b: f"{t},u,{a}\n{t},v,{b}")
    text = "\n".join(["when,area,n", *rows.splitlines()[:: -1 if backward else 1]])
    check(read(text, timezone=zone).sort_index(axis=1), index, ["u", "v"])
    if "03-10" not in day:
        (advised,) = outcomes(text)
        np.testing.assert_array_equal(advised["u"], A[:30])


@pytest.mark.parametrize(
    ("name", "again"), [("Hour Ending", "02:00"), ("HE", "2"), ("Hr_End", "02X")]
)
def test_hours_counted_from_one_beside_a_date(name, again):
    hours = [f"{h:02}:00" if ":" in again else str(h) for h in range(1, 25)]
    hours.insert(2, again)
    rows = [f"2018-11-04,{hour},{a}" for hour, a in zip(hours, A, strict=False)]
    (frame,) = outcomes("\n".join([f"Date,{name},u", *rows]))
    check(
        frame, pd.date_range("2018-11-04", periods=26, freq="h", tz="America/New_York")[1:], ["u"]
    )


@pytest.mark.parametrize(
    ("header", "index", "form"),
    [
        ("YEAR,DOY", DAYS, "%Y,%j"),
        ("YEAR,DOY", DAYS[22:30], "%Y,%j"),
        ("day_of_year,year", DAYS, "%j,%Y"),
        ("year,yday", DAYS, "%Y.0,%j.0"),
        ("Year,Julian Day", DAYS, "%Y,%j"),
        ("Jahr,Tag", DAYS, "%Y,%j"),
        ("year,n", DAYS, "%Y,%j"),
        (",", DAYS, "%Y,%j"),
        ("date", DAYS, "%Y%j"),
        ("YEAR,DOY,HR", HOURS, "%Y,%j,%H"),
        ("YEAR,MO,DY", DAYS, "%Y,%m,%d"),
        ("YEAR,MO,DY,HR", HOURS, "%Y,%m,%d,%H"),
        ("date,year,doy", DAYS, "%F,%Y,%j"),
    ],
)
def test_a_year_and_its_day(header, index, form):
    top = "-BEGIN HEADER-\nDates (month/day/year): 12/10/2019 through 03/18/2020\n"
    top += "Latitude 1.5  Longitude 2.5\n-END HEADER-\n"
    rows = lines(index, lambda t, a, b: f"{t:{form}},{a},{b}")
    check(read(f"{top}{header},u,v\n{rows}"), index, ["u", "v"])


def test_day_366_of_a_common_year_is_refused():
    with pytest.raises(ReadError, match="line 4"):
        read("YEAR,DOY,u\n2021,364,1\n2021,365,2\n2021,366,3\n2022,1,4")


@pytest.mark.parametrize(
    ("labels", "name", "expected"),
    [
        (["Mar 2011", "Feb 2011", "Jan 2011"], "", MONTHS[2::-1]),
        (np.array([201101, 201102, 201102]), "", MONTHS[[0, 1, 1]]),
        (pd.Series([2011.0, 2011.25, 2011.5]), "", QUARTERS[:3]),
        (pd.Index([43809, 43810]), "date", DAYS[:2]),
        ([43809, 43810], "step", [43809, 43810]),
        (["2011Q1", None, "soon"], "", [QUARTERS[0], pd.NaT, pd.NaT]),
    ],
)
def test_labels_become_times_without_a_file(labels, name, expected):
    assert list(parse_times(labels, name).times) == list(expected)


def test_ambiguous_labels_carry_their_remedies():
    labels = ["01/02/2020", "01/03/2020", "01/04/2020"]
    with pytest.raises(TimeError, match="ambiguous") as caught:
        parse_times(labels)
    firsts = [parse_times(labels, **dict([one])).times[0] for one in caught.value.remedies]
    assert firsts == [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-01-02")]
