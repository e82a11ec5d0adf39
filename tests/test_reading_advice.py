"""Every option that a refusal gives with a value is followed, in Python and as a flag."""

import io

import numpy as np
import pandas as pd
import pytest
from reading_support import advice, outcomes, read
from test_reading import BAD_FILES, monthly

from tvsarma_torch import ReadError
from tvsarma_torch.app.cli import data, parser


def rows(header, *lines):
    return "\n".join([header, *lines])


def workbook():
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(file := io.BytesIO()) as writer:
        pd.DataFrame({"n": [7, 7]}).to_excel(writer, sheet_name="Index", index=False)
        pd.DataFrame({"y": [5, 3], "z": [1, 2]}).to_excel(
            writer, sheet_name="It's (all)", index=False
        )
    return file.getvalue()


GAP = np.nan
# Each file, and the values of y, or of the first series, under each piece of advice in turn.
AMBIGUOUS = [
    ("d,y\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3", [[1, 2, 3]] * 2),
    ("d,y\n11-11-10,1\n11-11-11,2\n11-11-12,3", [[1, 2, 3]] * 3),
    ("d,y\n01-Jan,5\n02-Jan,3\n03-Jan,4", [[5, 3, 4]] * 2),
    ("d,y\nJan-01,5\nJan-02,3\nJan-03,4", [[5, 3, 4]] * 2),
    ("d;y\n01/02/2020;1.234\n01/03/2020;987", [[1.234, 987], [1234, 987]] * 2),
    ("1,5\n2,25\n7,5\n", [[1, 2, 7], [1.5, 2.25, 7.5]]),
    ("41 500\n12 250\n71 500\n", [[41, 12, 71], [41500, 12250, 71500]]),
    (monthly(1, "gone", 3), [[1, GAP, 3]]),
    (monthly(1, "gone", 3, "-lost-", 5, "can't say", 7), [[1, GAP, 3, GAP, 5, GAP, 7]]),
    ("y\n4\n\n2\n9\n", [[4, GAP, 2, 9]]),
    ("date,y\n2020/001,5\n2020/002,3\n", [[5, 3]] * 2),
    ("date,y\nearly,5\nlate,3\n", [[5, 3]]),
    ("g,ds,y\n7,1,5\n7,2,3\n9,1,2\n9,2,1\n9,3,4", [[5, 3, GAP]]),
    ("g,ds,y\n7,1,5\n7,2,3\n9,1,2\n9,2,1\n", [[5, 3]]),
    (
        rows(
            "LAT,LON,YEAR,DOY,y",
            *(f"{a},{o},2020,{d},{d}.{a}" for a in "12" for o in "34" for d in "567"),
        ),
        [[5.1, 6.1, 7.1]],
    ),
    (rows("year,n,y", *(f"2020,{n},{n / 2}" for n in range(1, 21))), [np.arange(1, 21) / 2]),
    (
        rows("year,n,y", *(f"{y},{n},{n}.{y % 10}" for y in (2001, 2002, 2003) for n in "1234")),
        [[1.1, 1.2, 1.3], [n + y / 10 for y in (1, 2, 3) for n in (1, 2, 3, 4)]],
    ),
    (monthly(1, 2, 3) + "date,z\n2020-01,4\n2020-02,6", [[1, 2, 3], [4, 6]]),
    (
        "t,y\n2021-10-31 01:00,1\n2021-10-31 02:00,2\n2021-10-31 02:00,3\n2021-10-31 03:00,4",
        [[1, 2, 3, 4]],
    ),
    (
        "t,y\n2021-04-03 22:00,1\n2021-04-03 23:00,2\n2021-04-03 23:00,3\n2021-04-04 00:00,4",
        [[1, 2, 3, 4]],
    ),
    ("t,y\n2021-06-01 01:00,1\n2021-06-01 02:00,2\n2021-06-01 02:00,3", [[1, 2, 3]]),
    ("d,y\n01/02/2020,1\n01/02/2020,2\n01/03/2020,3", [[1, 2, 3]] * 2),
    (
        rows("site,x1,x2,x3,x4,x5,x6", "a,1,2,3,4,5,6", "b,9,8,7,6,5,4"),
        [[1, 2, 3, 4, 5, 6], [1, 9]],
    ),
    ("when sea level\n2020-01 5\n2020-02 3", [[5, 3]]),
    (workbook, [[5, 3]]),
]


@pytest.mark.parametrize(("text", "expected"), AMBIGUOUS)
def test_following_the_advice_gives_the_right_values(text, expected):
    text = text() if callable(text) else text
    with pytest.raises(ReadError):
        read(text)
    found = [frame.get("y", frame.iloc[:, 0]) for frame in outcomes(text)]
    assert len(found) == len(expected)
    for series, values in zip(found, expected, strict=True):
        np.testing.assert_allclose(series, values)


def follow(text, given):
    """Follow each piece of advice that a file's refusal gives, and count them."""
    with pytest.raises(ReadError) as caught:
        read(text, **given)
    # A message may also quote a faulty option.
    pieces = [piece for piece in advice(caught.value) if not piece[0].items() <= given.items()]
    for options, flags in pieces:
        assert outcomes(text, **given | options)
        parsed = vars(parser.build().parse_args(["fit", "file", *flags]))
        for keyword, value in options.items():
            assert parsed[keyword] in (value, [value])
    return len(pieces)


@pytest.mark.parametrize("text", [text for text, _ in AMBIGUOUS])
def test_no_advice_is_a_dead_end_and_each_flag_means_its_keyword(text):
    assert follow(text() if callable(text) else text, {})


def test_nor_is_the_advice_on_a_bad_file():
    assert sum(follow(text, given) for text, given, _ in BAD_FILES)


def test_the_command_line_passes_the_options_on(tmp_path):
    (path := tmp_path / "f.csv").write_text("site,x1,x2,x3\na,1,2,3\nb,9,8,7")
    options = parser.parse(["fit", str(path), "--series-in", "rows", "--out", str(tmp_path / "o")])
    assert data.load(options).values.to_dict("list") == {"a": [1, 2, 3], "b": [9, 8, 7]}
