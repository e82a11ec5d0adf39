"""Regressors from the dates: their values, and fits that need no future for them."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, SHORT, assert_identical, autoregression
from pandas.tseries.holiday import USFederalHolidayCalendar

import tvsarma_torch as tv
from experiments import panels
from tvsarma_torch.inputs.panel import as_panel
from tvsarma_torch.parts.calendar import DateEffects, date_effects
from tvsarma_torch.results.plots.checks import _traced
from tvsarma_torch.results.plots.series import SeriesView
from tvsarma_torch.results.posterior.export import describe_groups
from tvsarma_torch.selection.calendar import calendar_gains
from tvsarma_torch.selection.tuning import CHOICE

pytestmark = QUIET
MODEL = tv.TVSARMA((1, 0, 0), calendar=True)
EFFECTS = np.array([1.0, 0, 0, -1, 2, 3, 4, 5])


def monthly(length=150, seed=0):
    y = autoregression(length, 0.5, seed)
    return y + DateEffects("month").columns(y.index) @ EFFECTS


@pytest.mark.parametrize("freq", ["M", "Q", "Q-JAN"])
def test_the_regressors_count_the_days_of_each_period(freq):
    periods = pd.period_range("1995-01", periods=120, freq=freq)
    effects = date_effects(periods, True, periods)
    values = effects.columns(periods)
    shares = []
    for period, row in zip(periods, values, strict=True):
        days = pd.date_range(period.start_time, period.end_time)
        counts = np.bincount(days.day_of_week)
        leap = ((days.month == 2) & (days.day == 29)).sum() - 0.25 * (2 in days.month)
        assert row[:7].tolist() == [*(counts[:6] - counts[6]), leap]
        sunday = pd.Timestamp(days[-1].year, 1, 1) + pd.offsets.Easter()
        shares.append(((sunday - days).days.isin(range(1, 9))).sum() / 8)
    usual = pd.Series(shares - values[:, 7]).groupby(periods.start_time.month).agg(["mean", "std"])
    assert usual["std"].max() < 1e-12 and usual["mean"].sum() == pytest.approx(1)
    labels = [periods.end_time.normalize()]
    if freq != "Q-JAN":
        assert usual["mean"][4] == pytest.approx(0.618, abs=0.001)
        labels += [periods.start_time, periods.start_time.tz_localize("Asia/Tokyo")]
        labels += [periods.asfreq("M").start_time]
    for index in labels:
        np.testing.assert_array_equal(date_effects(index, True, index).columns(index), values)


def test_effects_are_recovered_and_forecast_from_the_dates(tmp_path):
    y, x = monthly(162), np.random.default_rng(1).standard_normal(162)
    dated = DateEffects("month").columns(y.index)
    fit = MODEL.fit(y[:150], x[:150], **SHORT | {"draws": 60})
    table = fit.static_summary().set_index("parameter")
    table = table.loc[[f"beta[{name}]" for name in DateEffects("month").names]]
    assert (abs(table["median"] - EFFECTS) < table["hdi_high"] - table["hdi_low"]).all()
    given = np.column_stack([x, dated])
    by_hand = tv.TVSARMA((1, 0, 0)).fit(y[:150], given[:150], **SHORT | {"draws": 60})
    fit.save(tmp_path / "fit")
    loaded = tv.load(tmp_path / "fit")
    assert loaded.model == MODEL and "calendar=True" in repr(loaded)
    assert_identical(
        loaded.forecast(12, x[150:]).samples, by_hand.forecast(12, given[150:]).samples
    )
    one = loaded.update(y[150:156], x[150:156]).forecast(6, x[156:])
    other = by_hand.update(y[150:156], given[150:156]).forecast(6, given[156:])
    assert_identical(one.samples, other.samples)
    with pytest.raises(ValueError, match="regressors x1: give"):
        fit.forecast(3)


def test_the_calendar_is_not_among_the_given_regressors():
    y, x = monthly(), np.random.default_rng(1).standard_normal((150, 1))
    fit, by_hand = (
        MODEL.fit(y, x, **SHORT),
        np.column_stack([x, DateEffects("month").columns(y.index)]),
    )
    beta = tv.TVSARMA((1, 0, 0)).fit(y, by_hand, **SHORT).draws["beta"]
    assert fit.exog_names == ("x1",) and fit.origin["beta"].shape[-1] == 1
    np.testing.assert_array_equal(fit.exog, x)
    assert_identical(fit.draws["beta"], beta[..., :1])
    assert_identical(fit.draws["calendar"], beta[..., 1:])
    assert fit.forecast(3, fit.exog[-3:]).median.isfinite().all()
    _, coords = describe_groups(fit, False)["posterior"]
    assert coords["regressor"] == ["x1"] and coords["calendar_effect"][-1] == "calendar: Easter"
    alone = MODEL.fit(y, **SHORT)
    assert alone.exog is None and alone.exog_names == () and "beta" not in alone.draws
    np.testing.assert_array_equal(
        _traced(SeriesView(alone, None))["beta[calendar: Easter]"],
        alone.draws["calendar"][..., -1].numpy(),
    )


def test_a_ragged_panel_its_backtest_and_its_features():
    frame = pd.DataFrame({"a": monthly(), "b": monthly(seed=1)[20:131]})
    fit = MODEL.fit(frame, **SHORT)
    forecast = fit.forecast(12)
    for row in range(2):
        expected = DateEffects("month").columns(forecast.dates(row)) @ EFFECTS
        assert np.abs(forecast.median[row].numpy() - expected)[3:].max() < 1.5 < expected.std()
    np.testing.assert_allclose(fit.select("b").forecast(12).median, forecast.median[1], atol=0.3)
    table = tv.backtest(MODEL, frame, 12, 2, **SHORT)
    assert (table["y"] - table["TVSARMA"]).std() < 1.5 < 2 < table["y"].std()
    assert fit.features(every=70)[0]["mask"][70:].all()


def test_holidays_of_days_and_hours():
    pytest.importorskip("holidays")
    days = pd.date_range("2016-01-01", "2019-12-31")
    federal = days.isin(USFederalHolidayCalendar().holidays(days[0], days[-1]))
    effects = date_effects(days, "US", days)
    values = pd.DataFrame(effects.columns(days), days, effects.names)
    open_days = (days.day_of_week < 5) & ~((days.month == 10) & (days.day_of_week == 0))
    np.testing.assert_array_equal(values.sum(axis=1)[open_days], federal[open_days])
    assert values.loc["2016-12-25":"2016-12-26", "holiday: Christmas Day"].all()

    y = pd.Series(autoregression(len(days), 0.3).to_numpy(), days)
    y -= 12 * values["holiday: Christmas Day"]
    fit = tv.TVSARMA((1, 0, 0), calendar="US").fit(y[:"2019-12-20"], **SHORT)
    expected = np.where(np.arange(21, 29) == 25, -12, 0)
    np.testing.assert_allclose(fit.forecast(8).median, expected, atol=1.5)

    hours = pd.date_range("2019-07-03", periods=72, freq="h", tz="America/Chicago")
    values = date_effects(hours, "US-MN", hours).columns(hours)
    np.testing.assert_array_equal(values[24:48], np.eye(8).repeat(3, 0))
    assert values.sum() == 24
    with pytest.raises(ValueError, match="no holidays for 'Narnia'"):
        date_effects(days, "Narnia", days)


def test_the_criterion_tells_where_the_calendar_helps():
    frame = pd.DataFrame({k: autoregression(150, 0.5, k) for k in range(20)})
    frame = frame.assign(dated=monthly(), short=monthly()[:60])
    gains = calendar_gains(as_panel(frame), list(range(22)), tv.Structure((1, 0, 0)), True, None)
    assert (
        (gains[:20] >= CHOICE.calendar_gain).sum() <= 1 and gains[20] > 100 and np.isnan(gains[21])
    )


def test_the_study_of_panels_gives_the_calendar_to_those_it_helps(tmp_path):
    frame = np.exp(pd.DataFrame({"dated": monthly(), "plain": autoregression(150)}) / 50)
    frame.iloc[70, 1] *= 2
    frame.to_csv(tmp_path / "retail.csv")
    options = {"shocks": True, "calendar": True, "clock": 1, "sample": None, "quick": True}
    panels.measure("retail", Namespace(retail=tmp_path / "retail.csv", out=tmp_path, **options))
    table = pd.read_csv(tmp_path / "retail-shocks-calendar-diagnostics.csv", index_col=0)
    assert table["calendar"].to_dict() == {"dated": True, "plain": False}
    assert table["shocks"]["plain"] >= 1


def test_what_is_refused(monkeypatch):
    y = autoregression(60)
    daily = y.set_axis(pd.date_range("2020-01-01", periods=60))
    fortnights = y.set_axis(pd.date_range("2020-01-01", periods=60, freq="2W"))
    monkeypatch.setitem(sys.modules, "holidays", None)
    for calendar, data, error, words in (
        (True, y.to_numpy(), ValueError, "need dates"),
        (True, fortnights, ValueError, "need dates"),
        (True, y.set_axis(pd.date_range("2020", periods=60, freq="30D")), ValueError, "need dates"),
        (True, y.set_axis(pd.date_range("2020", periods=60, freq="13W")), ValueError, "need dates"),
        (True, daily, ValueError, "name the country"),
        ("US", y, ValueError, "without a country"),
        ("US", daily, ImportError, "pip install holidays"),
        (1, y, TypeError, "calendar must be"),
    ):
        with pytest.raises(error, match=words):
            tv.TVSARMA(calendar=calendar).fit(data)
