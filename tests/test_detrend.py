import numpy as np
import pytest

from tvsarma_torch import datasets
from tvsarma_torch.detrend import local_mean


def test_matches_weighted_least_squares_with_gaps():
    random = np.random.default_rng(0)
    values = random.normal(size=80).cumsum()
    values[[0, 7, 30, 31, 32]] = np.nan
    time = np.arange(80)
    expected = []
    for now in time:
        weight = np.clip(1 - np.abs((time - now) / 9.5) ** 3, 0, None) ** 3
        seen = ~np.isnan(values)
        expected.append(np.polyfit(time[seen] - now, values[seen], 1, w=weight[seen] ** 0.5)[1])
    np.testing.assert_allclose(local_mean(values, 9.5, robust=False), expected, atol=1e-10)


@pytest.mark.parametrize("period", [4, 7, 12, 52, 168])
def test_default_bandwidth_removes_the_trend_and_leaves_the_season(period):
    time = np.arange(30 * period)
    season = np.sin(2 * np.pi * time / period)
    trend = 1e6 + 3 * np.sin(2 * np.pi * time / len(time))
    noise = 0.01 * np.random.default_rng(period).normal(size=len(time))
    inner = slice(5 * period, -5 * period)
    for given in (None, period):
        mean = local_mean(season + noise, period=given)
        assert np.abs(mean[inner]).max() < 0.03
        mean = local_mean(trend + season + noise, period=given)
        assert np.abs(mean - trend)[inner].max() < 0.25


def test_a_collapse_does_not_pull_the_mean_down_before_it():
    values = 0.1 * np.sin(2 * np.pi * np.arange(120) / 12)
    values[60:64] -= 3
    assert np.abs(local_mean(values)[40:60]).max() < 0.03
    assert np.abs(local_mean(values, robust=False)[40:60]).max() > 0.3


def test_rows_are_smoothed_apart_and_long_gaps_stay_empty():
    values = np.stack([np.arange(60.0), np.full(60, np.nan)])
    values[0, 20:40] = np.nan
    mean = local_mean(values, 5)
    np.testing.assert_allclose(mean[0, :20], np.arange(20), atol=1e-9)
    assert np.isnan(mean[0, 24:36]).all() and np.isnan(mean[1]).all()


@pytest.mark.parametrize(("values", "bandwidth"), [([1, np.inf], None), ([1, 2], 0), ([], None)])
def test_bad_input(values, bandwidth):
    with pytest.raises(ValueError):
        local_mean(values, bandwidth)


def test_shipped_data():
    assert datasets.load_eia().shape == (255, 242)
    traffic = datasets.load_traffic()
    assert (len(traffic), traffic.isna().sum(), traffic.index.freqstr) == (17_520, 104, "h")
    with pytest.raises(ValueError, match="eia, traffic"):
        datasets.path("other")
