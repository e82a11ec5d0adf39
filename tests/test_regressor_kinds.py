"""Regressors that never varied, and categorical ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, SHORT

import tvsarma_torch as tv

pytestmark = QUIET
RUN = SHORT | {"warmup": 30, "draws": 30}
NOISE = np.random.default_rng(0).normal(size=120)


def effects(fit):
    table = fit.static_summary().set_index("parameter")
    return table[table.index.str.startswith("beta")]


def width(forecast):
    low, high = forecast.quantile([0.05, 0.95])
    return (high - low).numpy()


@pytest.mark.parametrize(
    ("orders", "x"),
    [
        ({}, np.zeros(64)),
        ({}, np.full(64, 7.0)),
        ({"order": (0, 1, 1), "mean": "constant"}, np.arange(64.0)),
        ({"seasonal_order": (0, 1, 1, 4)}, np.arange(64) % 4 == 1),
    ],
    ids=["zero", "constant", "a trend beside a drift", "a season that is differenced"],
)
def test_an_effect_that_the_data_cannot_show_is_unknown(orders, x):
    y = NOISE[:60].copy()
    y[57] = np.nan
    fit = tv.TVSARMA(**orders).fit(y, np.where(np.isnan(y), np.nan, x[:60]), **RUN)
    beta = effects(fit).iloc[0]
    assert np.isnan(beta["median"]) and (beta.hdi_low, beta.hdi_high) == (-np.inf, np.inf)
    assert fit.draws["beta"].isnan().all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        usual = width(fit.forecast(4, x[60:]))
    with pytest.warns(tv.FitWarning, match="'x1' never varied"):
        ratio = width(fit.forecast(4, x[60:] + [0, 0, 1e-3, 0])) / usual
    assert ratio[2] > 4 and np.allclose(ratio[[0, 1, 3]], 1, atol=0.2)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_update_learns_the_effect_once_the_regressor_varies(unit, tmp_path):
    promo = np.r_[np.zeros(80), np.arange(40) % 3 == 0]
    y = np.stack([NOISE + 20 * promo, NOISE[::-1]])
    x = unit * np.stack([promo, 0 * promo])[..., None]
    tv.TVSARMA((1, 0, 0)).fit(y[:, :70], x[:, :70], **RUN).save(tmp_path / "fit")
    fit = tv.load(tmp_path / "fit").update(y[:, 70:80], x[:, 70:80], progress=False)
    assert effects(fit)["median"].isna().all() and fit.settings.warmup == 3
    found = effects(fit.update(y[:, 80:], x[:, 80:], progress=False))["median"] * unit
    np.testing.assert_allclose(found, [20, np.nan], atol=1)


def test_the_report_says_unknown(tmp_path):
    fit = tv.TVSARMA().fit(NOISE[:30], np.zeros(30), **SHORT)
    assert ">unknown<" in tv.write_report(fit, tmp_path / "report").read_text("utf-8")


CODES = np.arange(120) * 7 % 3
Y = NOISE + np.array([0, 30, 10])[CODES]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(np.array(["a", "b", "c"])[CODES]),
        pd.Series(pd.Categorical(CODES + 1)),
        pd.Series(pd.Categorical(CODES / 2)),
        pd.Series(pd.cut(CODES, 3)),
        pd.Series(pd.Categorical(pd.date_range("2020", periods=3)[CODES])),
        np.array(["a", "b", "c"])[CODES],
        pd.Categorical.from_codes(CODES + 1, ["unused", "z", "y", "x"]),
    ],
    ids=["text", "integers", "floats", "intervals", "dates", "array", "a level unused"],
)
def test_labels_of_any_type_become_dummies(labels, tmp_path):
    tv.TVSARMA().fit(Y[:100], labels[:100], **RUN).save(tmp_path / "fit")
    fit = tv.load(tmp_path / "fit")
    np.testing.assert_allclose(effects(fit)["median"].dropna(), [30, 10], atol=1)
    fit = fit.update(Y[100:117], labels[100:117], progress=False)
    for future in (labels[117:], np.asarray(labels[117:], dtype=object)):
        np.testing.assert_allclose(fit.forecast(3, future).median, (Y - NOISE)[117:], atol=1)


def test_a_new_label_is_refused_in_a_forecast_and_learned_in_an_update():
    kind = np.where(np.arange(120) > 100, "new", np.array(["a", "b", "c"])[CODES])
    frame = pd.DataFrame({"unique_id": 1, "ds": range(120), "kind": kind})
    frame["y"] = np.where(kind == "new", NOISE - 15, Y)
    fit = tv.TVSARMA().fit(frame[:100], "kind", **RUN)
    with pytest.raises(ValueError, match="'kind' is 'new' at time 101.*never saw"):
        fit.forecast(2, frame)
    found = effects(fit.update(frame[100:], "kind", progress=False))["median"]
    assert list(found.index) == ["beta[kind=b]", "beta[kind=c]", "beta[kind=new]"]
    np.testing.assert_allclose(found, [30, 10, -15], atol=1)


def test_a_backtest_takes_labels():
    table = tv.backtest(tv.TVSARMA(), Y, 3, 2, exog=pd.Categorical(CODES + 5), **RUN)
    assert table["crps"].max() < 3


@pytest.mark.parametrize("x", [[1.5, "n/a"] * 60, ["1.5", "2"] * 60, list(map(str, range(120)))])
def test_numbers_with_text_among_them_are_not_taken_for_labels(x):
    with pytest.raises(TypeError, match="not numeric"):
        tv.TVSARMA().fit(Y, pd.Series(x), **SHORT)
