import datetime
import json

import numpy as np
import pandas as pd
import pytest

from tvsarma_torch.inputs.time.frames import as_times
from tvsarma_torch.inputs.time.index import (
    future_index,
    regularize,
    seasonal_periods,
)
from tvsarma_torch.results.storage.times import index_from_json, index_to_json


def dates(start, freq, **options):
    return pd.date_range(start, periods=112, freq=freq, name="when", **options)


GRIDS = {
    "month starts": (dates("2000-01-01", "MS"), (12,)),
    "month ends": (dates("2000-01-31", "ME"), (12,)),
    "mid-month": (dates("2000-01-15", pd.DateOffset(months=1)), (12,)),
    "business month ends": (dates("2000-01-01", "BME"), (12,)),
    "half months": (dates("2000-01-01", "SMS"), (24,)),
    "quarter starts": (dates("2000-04-01", "QS"), (4,)),
    "quarter ends": (dates("2000-01-01", "QE-NOV"), (4,)),
    "years": (dates("1900-01-01", "YS"), ()),
    "fiscal years": (dates("1900-01-01", "YE-JUN"), ()),
    "weeks": (dates("2000-01-01", "W-WED"), (52,)),
    "four weeks": (dates("2000-01-01", "4W"), (13,)),
    "thirty days": (dates("2000-01-01", "30D"), ()),
    "days": (dates("2000-01-01", "D"), (7,)),
    "business days": (dates("2000-01-03", "B"), (5,)),
    "six-day weeks": (dates("2000-01-03", pd.offsets.CDay(weekmask="1111110")), (6,)),
    "hours": (dates("2000-01-01", "h"), (24, 168)),
    "half hours": (dates("2000-01-01", "30min"), (48, 336)),
    "hours in spring": (dates("2021-03-26", "h", tz="Europe/Oslo"), (24, 168)),
    "hours in autumn": (dates("2021-10-29", "h", tz="Europe/Oslo"), (24, 168)),
    "change in the horizon": (dates("2021-10-26 17:00", "h", tz="Europe/Oslo"), (24, 168)),
    "local days": (dates("2021-02-01", "D", tz="America/New_York"), (7,)),
    "local months": (dates("2010-02-01", "MS", tz="America/New_York"), (12,)),
    "24 hours": (dates("2021-02-01", "24h", tz="America/New_York"), (7,)),
    "local six hours": (dates("2021-03-20", "6h").tz_localize("Europe/Oslo"), (4, 28)),
    "no midnight": (
        dates("2017-09-01", "D").tz_localize("America/Sao_Paulo", nonexistent="shift_forward"),
        (7,),
    ),
    "fixed offset": (dates("2021-02-01 00:00-03:30", "h"), (24, 168)),
    "monthly periods": (pd.period_range("2000-01", periods=112, freq="M"), (12,)),
    "quarterly periods": (pd.period_range("2000Q1", periods=112, freq="Q"), (4,)),
    "durations": (pd.timedelta_range(0, periods=112, freq="h"), (24, 168)),
    "integers": (pd.RangeIndex(112), ()),
    "every fifth year": (pd.Index(1500 + 5 * np.arange(112)), ()),
}


@pytest.mark.parametrize("name", GRIDS)
def test_shuffled_rows_with_gaps_return_to_their_grid(name):
    whole, periods = GRIDS[name]
    random = np.random.default_rng(0)
    truth = pd.Series(np.arange(100.0), whole[:100])
    for share in (0.0, 0.1, 0.3):
        kept = np.r_[True, random.random(98) >= share, True]
        result = regularize(truth.iloc[random.permutation(np.flatnonzero(kept))])
        pd.testing.assert_series_equal(result, truth.where(kept), check_freq=False)
        assert seasonal_periods(result.index) == periods
        stored = index_from_json(json.loads(json.dumps(index_to_json(result.index))))
        for index in (result.index, stored, truth.index):
            assert list(index) == list(truth.index) and index.name == whole.name
            assert list(future_index(index, 12)) == list(whole[100:])
            assert list(future_index(index, 12, stop=95)) == list(whole[95:107])
        assert future_index(stored, 1)[0] == whole[100]


@pytest.mark.parametrize("freq", ["MS", "ME", "QS-JAN", "QE-DEC", "YS-JAN", "W-SUN", "B", "D", "h"])
def test_freq_is_set(freq):
    index = pd.DatetimeIndex(list(dates("2000-01-01", freq)))
    assert regularize(pd.Series(0.0, index)).index.freqstr == freq


def test_monthly_dates_moved_by_holidays_are_kept():
    index = pd.DatetimeIndex(["2021-01-04", "2021-02-01", "2021-03-01", "2021-05-03", "2021-06-01"])
    result = regularize(pd.Series(1.0, index))
    assert list(result.dropna().index) == list(index)
    assert result.index[3] == pd.Timestamp("2021-04-01")


def test_text_dates_date_objects_and_decimal_years():
    days = [datetime.date(2020, month, 1) for month in (1, 2, 3, 5)]
    for index in (days, [str(day) for day in days], [2020.0, 2020.083, 2020.167, 2020.333]):
        result = regularize(pd.Series([1.0, 2, 3, 5], as_times(pd.Index(index))))
        np.testing.assert_array_equal(result, [1, 2, 3, np.nan, 5])


def test_other_labels_keep_their_order():
    series = pd.Series([1.0, 2.0], ["b", "a"])
    assert regularize(series).equals(series)
    assert list(future_index(series.index, 2)) == [2, 3]
    assert index_from_json(index_to_json(series.index)).equals(series.index)


@pytest.mark.parametrize(
    ("freq", "extra", "message"),
    [
        ("MS", "2000-03-01", "2000-03-01 is repeated"),
        ("MS", "2000-03-15", "2000-03-15 is off the grid.*1 month"),
        ("MS", "2000-03-02", "2000-03-02 is off the grid"),
        ("W", "2000-03-01", "2000-03-01 is off the grid.*1 week"),
        ("h", "2000-01-01 02:00", "02:00:00 is repeated.*time zone"),
        ("h", "2000-01-01 02:30", "02:30:00 is off the grid.*1 hour"),
        ("h", "2200-01-01", "too sparse.*2200-01-01"),
        ("h", None, "row 113 has no time"),
    ],
)
def test_bad_times_are_named(freq, extra, message):
    index = dates("2000-01-01", freq).append(pd.DatetimeIndex([extra]))
    with pytest.raises(ValueError, match=message):
        regularize(pd.Series(1.0, index))
