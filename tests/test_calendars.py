"""Holidays, opening hours and changes of the clocks: seasons keep to the local calendar."""

import numpy as np
import pandas as pd
import pytest
import torch
from fitting_support import QUIET, SHORT, assert_identical, assert_same_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

import tvsarma_torch as tv
from tvsarma_torch.inputs.panel import as_panel
from tvsarma_torch.inputs.time.index import future_index, regularize, seasonal_periods

pytestmark = QUIET
HOLIDAYS = USFederalHolidayCalendar().holidays("2023", "2025")


def clock(start, days, freq="h", tz=None, keep=lambda t: t.hour >= 0):
    times = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=freq, tz=tz)
    return times[keep(times)]


def shop(t):
    return (t.hour >= 9) & (t.hour < np.where(t.day_of_week == 5, 13, 18)) & (t.day_of_week < 6)


def business(offset, start="2023-09-01", count=140):
    return pd.date_range(start, periods=count, freq=offset)


def monday(t):
    return t.day_of_week == 0


def ten(t):
    return (t.hour == 10) & (t.minute == 0)


# The times, how many of them are fitted, the period, and when the peak is.
CASES = {
    "holidays": (business(pd.offsets.CDay(holidays=HOLIDAYS)), 75, 5, monday),
    "holidays, from Sunday": (
        business(pd.offsets.CDay(holidays=HOLIDAYS, weekmask="Sun Mon Tue Wed Thu")),
        75,
        5,
        monday,
    ),
    "business hours": (
        business(
            pd.offsets.CustomBusinessHour(start="08:30", end="14:30", holidays=HOLIDAYS),
            "2023-11-01",
        ),
        85,
        6,
        lambda t: t.hour == 10,
    ),
    "opening hours": (
        clock("2023-02-01", 16, keep=lambda t: (t.hour > 8) & (t.hour < 16)),
        70,
        7,
        ten,
    ),
    "short Saturdays": (clock("2023-03-06", 32, tz="Europe/Oslo", keep=shop), 160, 9, ten),
    "a shop, by the whole clock": (clock("2023-03-06", 32, keep=shop), 160, 24, ten),
    "a lunch break": (
        clock("2023-02-01", 16, "30min", keep=lambda t: t.hour.isin([10, 11, 14])),
        60,
        6,
        ten,
    ),
    "spring behind": (clock("2021-03-22", 9, tz="Europe/London"), 150, 24, ten),
    "spring ahead": (clock("2021-03-22", 9, tz="Europe/London"), 130, 24, ten),
    "autumn behind": (clock("2021-11-01", 9, tz="America/New_York"), 152, 24, ten),
    "autumn ahead": (clock("2021-11-01", 9, tz="America/New_York"), 130, 24, ten),
    "mid-change": (clock("2021-10-26", 7, "30min", "Europe/Oslo"), 247, 48, ten),
}


def peaked(times, peak):
    noise = np.random.default_rng(0).normal(size=len(times))
    return pd.Series(100 + 50 * peak(times) + 0.3 * noise, times, name="y")


def seasonal(period, **options):
    return tv.TVSARMA((0, 0, 0), (0, 1, 0, period), **options)


def assert_forecasts(fit, truth):
    forecast = fit.forecast(len(truth), samples=200)
    assert list(forecast.dates()) == list(truth.index)
    np.testing.assert_allclose(forecast.median.flatten(), truth, atol=5)


@pytest.mark.parametrize("name", CASES)
def test_the_peak_stays_put_through_save_load_select_and_update(name, tmp_path):
    times, count, period, peak = CASES[name]
    y = peaked(times, peak)
    frame = pd.DataFrame({"a": y, "late": y.where(np.arange(len(y)) > 3)})[:count]
    fit = seasonal(period).fit(frame, **SHORT)
    assert fit.index.equals(frame.index) and fit.imputations().empty
    fit.save(tmp_path / "fit")
    loaded = tv.load(tmp_path / "fit")
    assert_same_fit(loaded, fit)
    assert loaded.index.freq == fit.index.freq
    one = loaded.select("late")
    assert_forecasts(one, y[count : count + 30])
    dated = y[count : count + 20].set_axis(pd.DatetimeIndex(times[count : count + 20], freq=None))
    later = one.update(dated, progress=False).update(y.iloc[count + 20], progress=False)
    assert list(later.index) == list(times[4 : count + 21])
    assert_forecasts(later, y[count + 21 : count + 45])


@pytest.mark.parametrize("keep", ["draws", "summaries"])
@pytest.mark.parametrize("start", ["2021-03-24", "2021-10-27"])
def test_a_fit_across_a_clock_change_is_that_of_the_clock_s_own_series(start, keep):
    times = clock(start, 6, tz="Europe/London")
    y, x = peaked(times, ten), pd.Series(np.random.default_rng(1).normal(size=len(times)), times)
    y.iloc[[40, 110]] = np.nan
    local = times.tz_localize(None)
    plain_y, plain_x = (s.set_axis(local)[~local.duplicated()] for s in (y, x))
    model = tv.TVSARMA((1, 0, 0), (0, 1, 1, 24), transform="log")
    fit, plain = (model.fit(*data, keep=keep, **SHORT) for data in ((y, x), (plain_y, plain_x)))
    places = plain.index.get_indexer(local)
    assert_identical(fit.bands()["ar.L1"].median, plain.bands()["ar.L1"].median[places])
    gaps = plain.imputations().set_index("ds").loc[local[[40, 110]]]
    np.testing.assert_array_equal(fit.imputations()["median"], gaps["median"])
    ahead = np.arange(5.0)
    assert_identical(fit.forecast(5, ahead).samples, plain.forecast(5, ahead).samples)


def test_a_gap_in_the_hour_that_comes_twice_takes_the_other_pass():
    y = peaked(clock("2021-10-27", 6, tz="Europe/London"), ten)
    first = int(y.index.tz_localize(None).duplicated().argmax()) - 1
    for gap, other in ((first, first + 1), (first + 1, first)):
        fit = seasonal(24).fit(y.where(np.arange(len(y)) != gap), **SHORT)
        assert fit.imputations()[["ds", "median"]].values.tolist() == [
            [y.index[gap], y.iloc[other]]
        ]


def test_scores_backtests_auto_and_ffbsx_keep_to_the_calendar():
    times, count, period, peak = CASES["holidays"]
    y = peaked(times, peak)
    table = tv.backtest(seasonal(period), y, 10, 3, samples=100, **SHORT)
    assert table["crps"].max() < 2 and table["log_score"].min() > -8
    assert set(table["ds"]) == set(times[-30:])
    assert_forecasts(tv.auto(y[:count], **SHORT), y[count : count + 12])
    model = tv.TVSARMA((1, 0, 0), (0, 1, 0, period))
    assert_forecasts(model.fit(y[:count], sampler="ffbsx", **SHORT), y[count : count + 12])


@pytest.mark.parametrize("seasons", [None, (1, 0, 0, 21)])
def test_a_model_with_no_weekly_season_counts_trading_days(seasons):
    y, model = peaked(CASES["holidays"][0], monday), tv.TVSARMA((1, 0, 0), seasons)
    assert torch.equal(
        model.fit(y, **SHORT).coefficients, model.fit(y.values, **SHORT).coefficients
    )


def test_an_update_outside_the_calendar_is_refused_and_one_on_a_holiday_is_not():
    times, count, period, peak = CASES["holidays"]
    fit = seasonal(period).fit(peaked(times, peak)[:count], **SHORT)
    with pytest.raises(ValueError, match="2023-12-23 is on a weekday.*fit again"):
        fit.update(pd.Series([1.0], pd.to_datetime(["2023-12-23"])))
    later = fit.update(pd.Series([150.0], pd.to_datetime(["2023-12-25"])), progress=False)
    assert (str(later.index[-1].date()), later.y[-1]) == ("2023-12-25", 150)
    assert list(later.forecast(5).dates().day) == [26, 27, 28, 29, 2]


def test_a_custom_month_end_survives(tmp_path):
    times = business(pd.offsets.CustomBusinessMonthBegin(holidays=HOLIDAYS), "2021-01-01", 48)
    tv.TVSARMA().fit(peaked(times, monday)[:30], **SHORT).save(tmp_path / "fit")
    fit = tv.load(tmp_path / "fit").update([100.0, 101.0], progress=False)
    assert list(fit.forecast(16).dates()) == list(times[32:])


def test_a_grid_that_is_mostly_gaps_warns():
    y = peaked(CASES["opening hours"][0], ten)
    with pytest.warns(tv.FitWarning, match="Most of the time grid is gaps.*69% missing"):
        tv.TVSARMA().fit(y.asfreq("h"), **SHORT)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 11), st.integers(2, 12), st.integers(5, 7), st.integers(0, 999))
def test_opening_hours_are_found_among_random_gaps(opens, hours, days, seed):
    def is_open(t):
        return (t.hour >= opens) & (t.hour < opens + hours) & (t.day_of_week < days)

    times = clock("2023-01-02", 70, keep=is_open)
    kept = np.r_[True, np.random.default_rng(seed).random(len(times) - 12) > 0.1, True]
    index = regularize(pd.Series(0.0, times[:-10][kept])).index
    assert list(index) == list(times[:-10])
    assert list(future_index(index, 10)) == list(times[-10:])
    assert seasonal_periods(index) == (hours, hours * days)


def test_random_gaps_and_outages_close_nothing():
    assert as_panel(tv.datasets.load_traffic().dropna()).calendar is None
    times, rng = clock("2023-01-02", 21), np.random.default_rng(0)
    for share in (0.05, 0.2, 0.5):
        kept = rng.random(len(times)) > share
        kept[100:180] = False
        assert regularize(pd.Series(0.0, times[kept])).index.freq == "h"
