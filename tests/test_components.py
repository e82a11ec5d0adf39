"""A series' parts add up, and are the ones that it was made of."""

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, SHORT, ragged_panel

import tvsarma_torch as tv
from experiments import components as study
from experiments import frequent
from tvsarma_torch.results.posterior.components import PARTS
from tvsarma_torch.static.smoothing import smooth_season, smooth_trend

pytestmark = QUIET
RUN = SHORT | {"warmup": 60, "draws": 60}


def assert_adds_up(frame):
    total = frame[list(PARTS)].sum(axis=1, skipna=False)
    np.testing.assert_allclose(total, frame["observed"], rtol=1e-12, atol=1e-12)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("seed", range(3))
def test_the_smoothers_solve_their_dense_problems(seed):
    rng, eye = np.random.default_rng(seed), np.eye(41)
    y, gain = rng.normal(size=41), rng.uniform(0.1, 0.6, 41)
    weights = rng.uniform(0.5, 2, 41) * (rng.random(41) > 0.2)
    bends, lagged = np.diff(eye, 2, 0), eye[7:] - eye[:-7]
    penalty = bends.T @ bends / (2 * np.sin(np.pi / 9)) ** 4
    expected = np.linalg.solve(np.diag(weights) + penalty, weights * y)
    np.testing.assert_allclose(smooth_trend(y, weights, 9), expected, atol=1e-10)
    penalty = lagged.T @ (((1 - gain) / gain**2)[7:, None] * lagged)
    expected = np.linalg.solve(np.diag(weights) + penalty, weights * y)
    np.testing.assert_allclose(smooth_season(y, weights, 7, gain), expected, atol=1e-7)


@pytest.fixture(scope="module")
def months():
    rng, t = np.random.default_rng(0), np.arange(156)
    index = pd.date_range("2005-01-01", periods=len(t), freq="MS")
    price = pd.DataFrame({"price": rng.normal(size=len(t))}, index)
    parts = {"trend": 5 + t / 300, "season": (0.1 + t / 1500) * np.sin(np.pi * t / 6)}
    parts |= {"regressors": -0.05 * price["price"], "shocks": 0.3 * (t >= 90) + 0.4 * (t == 40)}
    truth = pd.DataFrame(parts, index)
    y = np.exp(truth.sum(axis=1) + 0.01 * rng.normal(size=len(t)))[:144]
    y.iloc[[60, 61, 100]] = np.nan
    model = tv.TVSARMA((0, 1, 1), (0, 1, 1, 12), transform="log", shocks=True, clock=12)
    return model.fit(y, price, **RUN), truth, price


def test_each_part_is_the_planted_one(months):
    fit, truth, _ = months
    frame = fit.components().set_index("ds")
    assert_adds_up(frame)
    for name in truth:
        assert rms(frame[name] - truth[name][:144]) < 0.015, name
    assert frame["remainder"].isna().sum() == 3 and frame["trend"].notna().all()
    assert rms((np.log(frame["adjusted"]) - frame["observed"] + truth["season"]).dropna()) < 0.015


def test_bands_are_the_posteriors(months):
    fit, _, price = months
    row = fit.components(80).iloc[0]
    effect = fit.static_summary(80).set_index("parameter").loc["beta[price]"]
    expected = sorted(effect[["hdi_low", "hdi_high"]] * price.iloc[0, 0])
    np.testing.assert_allclose(row[["regressors_low", "regressors_high"]].tolist(), expected)
    assert not fit.components(None).filter(like="_low").size


def test_a_forecast_has_the_same_parts(months):
    fit, truth, price = months
    forecast = fit.forecast(12, price)
    frame = forecast.components().set_index("ds")
    assert_adds_up(frame)
    np.testing.assert_allclose(np.exp(frame["observed"]), forecast.median)
    for name in truth:
        assert rms(frame[name] - truth[name][144:]) < 0.03, name


def test_patterns_follow_the_local_clock_and_survive_saving(tmp_path):
    index = pd.date_range("2024-10-07", periods=840, freq="h", tz="Europe/Paris")
    season = 5 * np.cos(index.hour * np.pi / 12) + 2 * np.sin(index.day_of_week * 2 * np.pi / 7)
    y = pd.Series(season + np.random.default_rng(1).normal(20, 0.5, len(index)), index)
    model = tv.TVSARMA((1, 0, 0), clock=168, seasons=[24, 168])
    fit = model.fit(y, keep="summaries", **RUN)
    assert_adds_up(frame := fit.components())
    np.testing.assert_allclose(frame["season_24"] + frame["season_168"], frame["season"])
    assert rms(frame["season"] - season) < 0.25
    assert ((frame["season_low"] < season) & (season < frame["season_high"])).mean() > 0.8
    assert_adds_up(fit.forecast(30, samples=20).components())
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(tv.load(tmp_path / "fit").components(), frame)


def test_a_panels_series_have_the_parts_that_they_have_alone():
    panel = ragged_panel().assign(flat=1.0)
    fit = tv.TVSARMA((1, 0, 0), (1, 0, 0, 4)).fit(panel, **SHORT)
    assert_adds_up(frame := fit.components())
    assert set(frame["unique_id"]) == set(panel) - {"flat"}
    for name, own in frame.groupby("unique_id"):
        alone = fit.select(name).components()
        np.testing.assert_allclose(own[list(PARTS)], alone[list(PARTS)], atol=1e-12)
        assert own["ds"].tolist() == alone["ds"].tolist()


def test_a_gross_value_leaves_the_other_parts_alone():
    y = np.random.default_rng(2).normal(size=80)
    y[30] = 1e30
    frame = tv.TVSARMA((1, 0, 0), shocks=True).fit(y, **SHORT).components()
    assert_adds_up(frame)
    assert frame[["trend", "remainder"]].abs().max().max() < 4


def test_the_studies_of_hourly_data_run():
    errors = study.main(["--quick"])
    assert errors.loc[0.0, "tv.auto"] < errors.loc[0.0, "MSTL"]
    assert frequent.main(["traffic", "--quick"])["traffic"]["crps"].item() < 1.5
