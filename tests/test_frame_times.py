"""Times in a frame, as text or as numbers, are read as those in a file are."""

import io

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, SHORT

import tvsarma_torch as tv
from tvsarma_torch.inputs.panel import as_panel

pytestmark = QUIET
MONTHS = pd.date_range("2015-01-01", periods=40, freq="MS")
QUARTERS = pd.date_range("2005-01-01", periods=40, freq="QS")
DAYS = pd.date_range("2020-12-10", periods=40)
HOURS = pd.date_range("2020-12-30", periods=40, freq="h", tz="UTC")
SPELLINGS = {
    "month first": (DAYS, DAYS.strftime("%m/%d/%Y")),
    "day first": (DAYS, DAYS.strftime("%d.%m.%y")),
    "regular in one order": (MONTHS, MONTHS.strftime("%m/%d/%Y")),
    "month names": (MONTHS, MONTHS.strftime("%b %Y")),
    "month codes": (MONTHS, MONTHS.strftime("%YM%m")),
    "quarters": (QUARTERS, [f"Q{t.quarter} {t.year}" for t in QUARTERS]),
    "year and month": (MONTHS, 100 * MONTHS.year + MONTHS.month),
    "year, month and day": (DAYS, DAYS.strftime("%Y%m%d").astype(int)),
    "decimal years": (MONTHS, np.round(MONTHS.year + (MONTHS.month - 1) / 12, 3)),
    "year point month": (MONTHS, MONTHS.year + MONTHS.month / 100),
    "spreadsheet days": (MONTHS, (MONTHS - pd.Timestamp("1899-12-30")).days),
    "Unix seconds": (HOURS, HOURS.as_unit("s").asi8),
    "date objects": (DAYS, DAYS.date),
}
VALUES = np.arange(40.0) + 0.1 * np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_layout_newest_first_reads_as_the_file_does(name):
    times, labels = SPELLINGS[name]
    wide = pd.DataFrame({"date": labels, "y": VALUES})[::-1].reset_index(drop=True)
    long = wide.rename(columns={"date": "ds"}).assign(unique_id="a")
    assert list(tv.read_series(io.StringIO(wide.to_csv(index=False))).index) == list(times)
    for y in (wide, wide.set_index("date")["y"], long, long.astype({"ds": "category"})):
        panel = as_panel(y, wide.rename(columns={"y": "x"}).sample(frac=1, random_state=0))
        assert list(panel.index) == list(times)
        np.testing.assert_array_equal(panel.values, [VALUES])
        np.testing.assert_array_equal(panel.exog[0, :, 0], VALUES)


@pytest.mark.parametrize("name", SPELLINGS)
def test_later_values_regressors_and_actuals_are_read_alike(name):
    times, labels = SPELLINGS[name]
    x = np.random.default_rng(1).normal(size=40)
    frame = pd.DataFrame({"unique_id": "a", "ds": labels, "y": VALUES + 5 * x, "x": x})
    fit = tv.TVSARMA((0, 1, 0), mean="constant").fit(frame[:36], "x", **SHORT)
    fit = fit.update(frame[36:37], "x", progress=False)
    forecast = fit.forecast(3, frame[37:][::-1], samples=100)
    assert list(forecast.dates()) == list(times[37:])
    assert tv.crps(forecast, frame[37:][::-1]).max() < 0.5


@pytest.mark.parametrize("first", [0, 1990, 5000, 100_000])
def test_steps_and_years_stay_numbers(first):
    frame = pd.DataFrame({"unique_id": "a", "ds": first + np.arange(40), "y": VALUES})[::-1]
    for y in (frame, frame.set_index("ds")["y"].rename_axis(None)):
        assert as_panel(y).index.tolist() == list(range(first, first + 40))


@pytest.mark.parametrize(("name", "first"), [("Year", 1980), ("t", 1)])
def test_a_column_of_years_or_steps_is_no_series(name, first):
    panel = as_panel(pd.DataFrame({name: first + np.arange(40), "a": VALUES, "MO": VALUES})[::-1])
    assert (panel.names, panel.index[0]) == (("a", "MO"), first)
    np.testing.assert_array_equal(panel.values[0], VALUES)


def test_numbers_as_text_are_sorted_as_numbers_and_other_labels_keep_their_order():
    y = pd.Series(VALUES, map(str, range(40))).sort_index()
    np.testing.assert_array_equal(as_panel(y).values, [VALUES])
    y = pd.Series(VALUES, [f"run {k}" for k in range(40, 0, -1)])
    assert list(as_panel(y).index) == list(y.index)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.Series(1.0, ["01/02/2020", "01/03/2020", "01/04/2020"]), "ambiguous.*to_datetime"),
        (pd.Series(1.0, [*MONTHS.strftime("%b %Y"), "Total"]), "'Total' is not a valid time"),
        (pd.Series(1.0, [202011, 202012, 202013, *range(202101, 202109)]), "202013 is not"),
        (pd.Series(1.0, MONTHS.strftime("batch %m of %Y x")), "not a valid time"),
        (pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "y": VALUES}), "spread over"),
    ],
)
def test_doubtful_times_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        as_panel(y)


@pytest.mark.parametrize(
    "labels", [DAYS.strftime("%F").to_numpy().astype("S"), pd.interval_range(DAYS[0], periods=40)]
)
def test_bytes_and_intervals_are_times_too(labels):
    panel = as_panel(pd.Series(VALUES, labels)[::-1])
    assert list(panel.index) == list(DAYS)
    np.testing.assert_array_equal(panel.values, [VALUES])


@pytest.mark.parametrize("header", [MONTHS, MONTHS.to_period(), MONTHS.strftime("%b %Y")])
def test_dates_across_the_top_are_not_taken_for_series(header):
    frame = pd.DataFrame(VALUES + np.arange(30)[:, None], [f"shop {k}" for k in range(30)], header)
    for named in (frame, frame.reset_index()):
        with pytest.raises(ValueError, match=r"columns are dates.*frame\.T"):
            as_panel(named)
    with pytest.warns(UserWarning, match="columns are dates"):
        as_panel(frame.reset_index(drop=True))
    np.testing.assert_array_equal(as_panel(frame.T).values, frame)
    assert len(as_panel(frame.set_axis(DAYS[:30])).names) == 40


@pytest.mark.parametrize(("first", "then"), [("s", "ns"), ("ns", "us")])
def test_later_times_may_have_another_unit(first, then):
    times = MONTHS + pd.Timedelta(days=14)  # which no freq names
    y, x = pd.Series(VALUES, times), pd.Series(np.cos(np.arange(40)), times.as_unit(then))
    fit = tv.TVSARMA((0, 1, 0)).fit(y[:36].set_axis(times[:36].as_unit(first)), x, **SHORT)
    fit = fit.update(y[36:38].set_axis(x.index[36:38]), x, progress=False)
    assert list(fit.forecast(2, x).dates()) == list(times[38:])
    np.testing.assert_array_equal(fit.exog[:, 0], x[:38])
