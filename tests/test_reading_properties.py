"""Random tables saved in random forms come back unchanged; damaged ones never crash the reader."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from tvsarma_torch import ReadError, read_series

NAMES = ["Zürich", "São Paulo", "North, east", 'the "big" one', "a;b", "sales 2020", "set12"]
DATES = {
    "MS": ["%Y-%m-%d", "%B %Y", "%YM%m", "%d/%m/%Y", "%m/%d/%Y", "%b-%y", "%Y%m"],
    "D": ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"],
    "h": ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"],
}


def make(seed):
    """A frame, and one of the many files that a person might hold it in."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    freq, digits = pick(*DATES), pick(0, 1, 2, 3)
    start = pd.Timestamp("1985-01-01") + pd.Timedelta(days=int(random.integers(12_000)))
    index = pd.date_range(start, periods=int(random.integers(26, 60)), freq=freq)
    names = list(random.choice(NAMES, random.integers(1, 4), replace=False))
    values = random.normal(pick(0, 3), 1, (len(index), len(names))) * pick(5, 900, 1e6)
    values = np.where(random.random(values.shape) < 0.05, np.nan, values.round(digits))
    sep, gap, form = pick(",", ";", "\t", "|"), pick("", "NA", "..", "#N/A"), pick(*DATES[freq])
    decimal, group = pick((".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"))
    if (sep, group) == (",", "."):
        group = ""  # between commas, a bare 3.789 is by convention never 3789
    marks = str.maketrans({".": decimal, ",": group})
    cells = [
        [gap if v != v else f"{v:,.{digits}f}".translate(marks) for v in row] for row in values
    ]
    dates = index.strftime(form)
    if pick(True, False):
        header, rows = ["date", *names], [[d, *row] for d, row in zip(dates, cells, strict=True)]
    else:
        header = (
            pick(["unique_id", "ds", "y"], ["series", "Date", "Sales"])
            if len(names) > 1
            else ["unique_id", "ds", "y"]
        )
        rows = [[n, d, cells[t][k]] for k, n in enumerate(names) for t, d in enumerate(dates)]
    rows = rows[:: pick(1, 1, -1)]
    rows.insert(int(random.integers(len(rows))), pick([], [""] * len(header)))
    above = pick([], [["Monthly report, 2024"], []], [["Exported", "2024-05-01"], ["Rows", "30"]])
    below = pick([], [[], ["Source: office of statistics, table 7"]], [["* provisional"]])
    out = io.StringIO()
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(
        out, delimiter=sep, lineterminator=pick("\n", "\r\n", "\r"), quoting=quoting
    )
    writer.writerows([*above, header, *rows, *below])
    data = out.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return (
        pd.DataFrame(values, index, names),
        data,
        {"decimal": decimal, "dayfirst": form.startswith("%d")},
    )


@pytest.mark.parametrize("block", range(4))
def test_any_form_gives_the_clean_frame_or_asks_for_a_flag_that_does(block):
    for seed in range(50 * block, 50 * (block + 1)):
        clean, data, answers = make(seed)
        options, frame = {}, None
        while frame is None:
            try:
                frame = read_series(io.BytesIO(data), **options)
            except ReadError as error:
                asked = {k: v for k, v in answers.items() if f"--{k}" in str(error)}
                assert asked.keys() - options.keys(), (seed, error)
                options |= asked
        if "--decimal" in " ".join(
            frame.attrs["notes"]
        ):  # "1,234" between commas: assumed, and told
            frame = read_series(io.BytesIO(data), **options, decimal=answers["decimal"])
        assert list(frame.index) == list(clean.index) and set(frame) == set(clean), seed
        np.testing.assert_array_equal(frame[clean.columns], clean, err_msg=f"seed {seed}")


def damage(data, random):
    for _ in range(random.integers(1, 4)):
        at = int(random.integers(len(data) + 1) if random.random() < 0.5 else random.integers(80))
        piece = random.choice([*'",;\t\n -/:.0', "9999", "\n\n", "é", ""]).encode()
        data = data[:at] + piece + data[at + random.choice([0, 1, 20, 10_000]) :]
    return data


def test_damaged_files_are_read_or_refused_but_never_crash():
    refused = 0
    for seed in range(150):
        try:
            frame = read_series(io.BytesIO(damage(make(seed)[1], np.random.default_rng(seed))))
        except ReadError:
            refused += 1
            continue
        assert frame.index.is_monotonic_increasing and frame.index.is_unique, seed
        assert frame.columns.is_unique and (frame.dtypes == "float64").all(), seed
    assert 30 < refused < 130, "the damage should leave files of both kinds"


@pytest.mark.parametrize("piece", ["x", ",7", '"', ".5", "-1", " 3"])
def test_a_slip_in_one_row_is_refused_by_its_line_and_never_read(piece):
    rows = [f"2020-{month:02},{month}.25" for month in range(1, 13)]
    for at in range(len(rows)):
        text = "\n".join(["date,y", *rows[:at], rows[at] + piece, *rows[at + 1 :]])
        with pytest.raises(ReadError, match=rf"line {at + 2}\b"):
            read_series(io.StringIO(text))
