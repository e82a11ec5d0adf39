"""The sktime forecaster."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvsarma_torch as tv

pytest.importorskip("sktime", reason="the sktime extra is not installed")
from sktime.utils.estimator_checks import check_estimator  # noqa: E402

from tvsarma_torch.sktime import TVSARMAForecaster  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")
TINY = {"chains": 2, "warmup": 20, "draws": 20, "thin": 1}


def test_check_estimator():
    state = np.random.get_state()
    try:
        results = check_estimator(TVSARMAForecaster, verbose=False)
    finally:
        np.random.set_state(state)
    failed = {test: result for test, result in results.items() if isinstance(result, Exception)}
    assert not failed, list(failed)
    assert len(results) > 100


@pytest.fixture
def panel():
    rng, times = np.random.default_rng(0), pd.period_range("2020-01", periods=50, freq="M")
    index = pd.MultiIndex.from_product([["north", "south"], times], names=["shop", "month"])
    x = pd.DataFrame({"price": rng.normal(size=100)}, index)
    level = np.repeat([0, 1000], 50) + 20 * x["price"]
    y = pd.DataFrame({"tea": level, "milk": level + 100}) + rng.normal(size=(100, 2))
    return y, x, np.tile(np.arange(50), 2)


def test_a_ragged_panel_is_one_fit(panel):
    y, x, time = panel
    ends = np.repeat([40, 36], 50)
    forecaster = TVSARMAForecaster(tv.TVSARMA(), **TINY).fit(y[time < ends], x[time < ends])
    assert len(forecaster.fit_.names) == 4
    ahead = (time == ends) | (time == ends + 2)
    predicted = forecaster.predict([1, 3], x[ahead])
    pd.testing.assert_frame_equal(predicted, y[ahead], atol=4, rtol=0)
    bands = forecaster.predict_interval([1, 3], x[ahead], coverage=0.8)["milk"][0.8]
    np.testing.assert_allclose(bands["upper"] - bands["lower"], 2 * 1.28, rtol=0.4)
    assert predicted["milk"].between(bands["lower"], bands["upper"]).all()


def test_updates_continue_the_chains_unless_they_revise(panel):
    y, x, time = panel
    forecaster = TVSARMAForecaster(tv.TVSARMA(), **TINY).fit(y[time < 40], x[time < 40])
    for stop, update_params, length in ((42, False, 40), (45, True, 45)):
        new = (time >= stop - 3) & (time < stop)
        forecaster.update(y[new], x[new], update_params=update_params)
        assert len(forecaster.fit_.index) == length
        predicted = forecaster.predict(1, x[time == stop])
        pd.testing.assert_frame_equal(predicted, y[time == stop], atol=4, rtol=0)
    assert forecaster.fit_.settings.updates == 1
    forecaster.update(y[time == 44] + 1, x[time == 44])
    assert forecaster.fit_.settings.updates == 0 and len(forecaster.fit_.index) == 45


def test_the_model_is_chosen_by_default():
    rng, times = np.random.default_rng(0), pd.period_range("2000Q1", periods=44, freq="Q")
    y = pd.Series(np.resize([0, 30, 10, -20], 44) + rng.normal(size=44), times, name="sales")
    predicted = TVSARMAForecaster(**TINY).fit(y[:40]).predict([1, 2, 3, 4])
    pd.testing.assert_series_equal(predicted, y[40:], atol=4, rtol=0)


@pytest.mark.parametrize("values", [np.zeros(33), np.full(33, 7.0), 2.0 * np.arange(33)])
def test_a_series_without_noise_is_continued(values):
    predicted = TVSARMAForecaster(**TINY).fit(pd.Series(values[:30])).predict([1, 2, 3])
    np.testing.assert_allclose(predicted, values[30:], atol=1e-5)


def test_an_update_without_parameters_filters_the_new_values_as_statsmodels_does():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    orders, rng = {"order": (1, 1, 1), "seasonal_order": (0, 1, 0, 4)}, np.random.default_rng(0)
    noise = tv.simulate([0.6, 0.3], order=(1, 0, 1), length=90).numpy().cumsum()
    x = pd.DataFrame({"price": rng.normal(size=93)})
    y = pd.Series(noise + 30 * (np.arange(90) > 83)) + 3 * x["price"][:90]
    model, run = tv.TVSARMA(**orders, constant=True), TINY | {"chains": 1, "draws": 1}
    forecaster = TVSARMAForecaster(model, samples=20_000, **run).fit(y[:80], x[:80])
    fit = forecaster.fit_
    for new in (slice(80, 85), slice(85, 90)):
        forecaster.update(y[new], x[new], update_params=False)
    assert forecaster.fit_ is fit
    drawn = [fit.origin["beta"].item(), *fit.static_summary()["median"][:2], 1.0]
    wanted = SARIMAX(y, x[:90], **orders).filter(drawn).forecast(3, exog=x[90:])
    np.testing.assert_allclose(forecaster.predict([1, 2, 3], x[90:]), wanted, atol=0.2)


@pytest.mark.skipif(pd.__version__ < "3", reason="the fixture holds frames that pandas 3 pickled")
def test_what_the_first_release_saved_predicts_and_updates():
    from fixtures.write import months

    old = TVSARMAForecaster.load_from_path(Path(__file__).parent / "fixtures" / "sktime_v1.zip")
    y = months()["a"]
    np.testing.assert_allclose(old.predict([1, 2]), old.fit_.forecast(2).median[0])
    assert old.update(y[20:22]).predict([1, 2]).index.equals(y.index[22:])


def test_holidays_do_not_shift_the_week():
    days = pd.offsets.CustomBusinessDay(holidays=["2023-02-20", "2023-03-28"])
    times = pd.date_range("2023-01-03", periods=66, freq=days)
    y = pd.Series(20.0 * (times.day_of_week == 0) + np.random.default_rng(0).random(66), times)
    forecaster = TVSARMAForecaster(tv.TVSARMA((0, 0, 0), (0, 1, 0, 5)), **TINY).fit(y[:56])
    np.testing.assert_allclose(forecaster.predict(range(1, 11)), y[56:], atol=2)


@pytest.mark.parametrize("update_params", [False, True])
@pytest.mark.parametrize("labels", [pd.Categorical([3, 1, 2] * 20), ["wet", "dry", "fog"] * 20])
def test_labels_in_x_become_dummies(labels, update_params):
    x = pd.DataFrame({"sky": labels, "price": np.random.default_rng(1).normal(size=60)})
    y = np.resize([0.0, 10, -5], 60) + 3 * x["price"] + np.random.default_rng(0).random(60)
    forecaster = TVSARMAForecaster(tv.TVSARMA(), **TINY).fit(y[:50], x[:50])
    forecaster.update(y[50:52], x[50:52], update_params=update_params)
    assert forecaster.fit_.result.first_lengths.tolist() == [50]
    np.testing.assert_allclose(forecaster.predict(range(1, 9), x[52:]), y[52:], atol=1)
