"""Constant and very short series get a plain forecast, and a note."""

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, SHORT, autoregression
from scipy import stats

import tvsarma_torch as tv
from tvsarma_torch.app import cli

pytestmark = QUIET
AIRLINE = ((0, 1, 1), (0, 1, 1, 4))


def panel():
    frame = pd.DataFrame({"live": 50 + autoregression(48), "fixed": 7.0, "dead": 0.0})
    frame["one"] = pd.Series(3.0, frame.index[-1:])
    return frame.assign(empty=np.nan)


@pytest.mark.parametrize("transform", [None, "log"])
def test_constants_go_on_in_a_panel_and_a_note_says_so(transform, tmp_path):
    model, x = tv.TVSARMA(*AIRLINE, transform=transform), np.arange(51.0) % 5
    with pytest.warns(tv.FitWarning, match=r"too short \(3\) get a plain forecast"):
        model.fit(panel(), x[:48], keep="summaries", **SHORT).save(tmp_path / "fit")
    samples = tv.load(tmp_path / "fit").forecast(3, x[48:]).samples
    assert [samples[:, row].unique().tolist() for row in (1, 2, 3)] == [[7], [0], [3]]
    assert samples[:, 0].isfinite().all() and samples[:, 4].isnan().all()


def test_what_the_differences_make_constant_goes_on_exactly():
    truth = 2 * np.arange(54.0) + np.resize([0, 9, 3, 1], 54)
    frame = panel()[["live"]].assign(exact=truth[:48])
    frame.iloc[[20, 46], 1] = np.nan
    forecast = tv.TVSARMA(*AIRLINE).fit(frame, **SHORT).forecast(6)
    np.testing.assert_allclose(forecast.quantile([0, 1])[:, 1], [truth[48:]] * 2)


@pytest.mark.parametrize(
    ("y", "lag", "centres"),
    [([3.0, 5, 4, 7, 6], 1, [6] * 5), ([1.0, 20, 9, 40, 2, 22, 8, 39], 4, [2, 22, 8, 39, 2])],
    ids=["naive", "seasonal naive"],
)
def test_a_short_series_has_the_student_law_of_the_naive_rule(y, lag, centres):
    fit = tv.TVSARMA(*AIRLINE).fit([autoregression(48).tolist(), y], **SHORT)
    samples = fit.forecast(5, samples=4000, allow_negative=True).samples[:, 1]
    changes = np.subtract(y[lag:], y[:-lag])
    for step, centre in enumerate(centres):
        law = stats.t(len(changes), centre, np.sqrt(np.mean(changes**2) * (step // lag + 1)))
        assert stats.kstest(samples[:, step], law.cdf).pvalue > 0.001


@pytest.mark.parametrize("keep", ["draws", "summaries"])
@pytest.mark.parametrize("values", [[7.0] * 48, [5.0, 6.0, 7.0, np.nan]])
def test_auto_gives_a_lone_series_a_fit_that_saves_and_updates(values, keep, tmp_path):
    y = pd.Series(values, autoregression(len(values)).index)
    with pytest.raises(ValueError, match="automatic fit gives a plain forecast"):
        tv.TVSARMA().fit(y)
    with pytest.warns(tv.FitWarning, match="plain forecast"):
        tv.auto(y, keep=keep).save(tmp_path / "fit")
    fit = tv.load(tmp_path / "fit")
    assert "No model is fitted" in fit.selection[0] and fit.summary().empty
    frame = fit.forecast(2).to_frame()
    assert frame["ds"].tolist() == list(autoregression(len(y) + 2).index[-2:])
    np.testing.assert_allclose(frame["TVSARMA-median"], 7, atol=0.3)
    later = fit.update([9.0, 10, 9, 10, 9, 10])
    assert "fit again" in later.diagnostics()["cause"].item()
    np.testing.assert_allclose(later.forecast(1).median, 10, atol=0.3)


def test_a_dead_series_that_comes_alive_is_forecast_from_its_new_values():
    fit = tv.TVSARMA().fit(panel()[["live", "dead"]], **SHORT)
    forecast = fit.update([[50.0, 51.0], [4.0, 5.0]], progress=False).forecast(1)
    low, median, high = forecast.quantile([0.1, 0.5, 0.9])[:, 1, 0]
    assert abs(median - 5) < 0.1 and high - low > 1


def test_a_backtest_scores_the_model_alone():
    table = tv.backtest(tv.TVSARMA(), panel()[["live", "fixed"]], 2, 1, **SHORT)
    assert table["crps"].isna().tolist() == [False, False, True, True]


def test_the_command_forecasts_a_constant(tmp_path, capsys):
    panel()["fixed"].to_csv(tmp_path / "y.csv")
    out = tmp_path / "out"
    assert cli.main(["forecast", str(tmp_path / "y.csv"), "--horizon", "2", "--out", str(out)]) == 0
    assert pd.read_csv(out / "forecast.csv")["TVSARMA"].tolist() == [7, 7]
    assert "No model was fitted" in capsys.readouterr().out
    assert "No model was fitted" in (out / "report.html").read_text("utf-8")


def test_a_constant_can_be_selected_from_its_panel(tmp_path):
    fit = tv.TVSARMA().fit(panel(), **SHORT)
    fit.select("fixed").save(tmp_path / "fit")
    alone = tv.load(tmp_path / "fit")
    assert alone.update(7).forecast(2).median.tolist() == [7, 7]
    assert fit.select("one").forecast(1).median.tolist() == [3]
    for refused in (lambda: fit.select("empty"), alone.plot, lambda: fit.plot(series="fixed")):
        with pytest.raises(ValueError, match="has no draws"):
            refused()


@pytest.mark.parametrize("truth", [0.1 * np.arange(44) - 2, np.resize([1.0, 5, 2, 0], 44)])
def test_auto_continues_a_line_or_a_fixed_season_exactly(truth):
    forecast = tv.auto(truth[:40], 4, **SHORT).forecast(4)
    np.testing.assert_allclose(forecast.quantile([0.1, 0.9]), [truth[40:]] * 2, atol=1e-9)
