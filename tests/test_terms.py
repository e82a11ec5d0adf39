"""A term that is defined outside the package goes wherever the shipped ones go."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import tvsarma_torch as tv

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")
RUN = {"chains": 2, "warmup": 30, "draws": 60, "thin": 1, "progress": False}
DAYS = pd.date_range("2023-01-01", "2023-10-05")
TRUTH = 50 + 20.0 * DAYS.is_month_end - 8 * (DAYS.day == 15)
Y = pd.Series(TRUTH + np.random.default_rng(0).normal(size=len(DAYS)), DAYS)


@dataclass
class Paydays(tv.Term):
    prior: tuple | None = None
    day: int = 15
    names = ("month end", "payday")

    def columns(self, times):
        return np.column_stack([times.is_month_end, times.day == self.day])


MODEL = tv.TVSARMA((1, 0, 0), terms=Paydays())


def effects(fit):
    return fit.static_summary().set_index("parameter").loc[["beta[month end]", "beta[payday]"]]


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(Y[:-25], **RUN)


def test_it_gives_the_draws_of_the_same_columns_as_regressors(fit):
    columns = pd.DataFrame(Paydays().columns(DAYS), DAYS)
    by_hand = tv.TVSARMA((1, 0, 0)).fit(Y[:-25], columns, **RUN)
    assert torch.equal(fit.draws["terms"], by_hand.draws["beta"]) and "beta" not in fit.draws
    assert torch.equal(fit.forecast(25).samples, by_hand.forecast(25, columns).samples)
    np.testing.assert_allclose(effects(fit)["median"], [20, -8], atol=3 / 8**0.5)
    assert list(fit.to_arviz().posterior["terms_effect"]) == list(Paydays.names)


def test_forecasts_updates_and_backtests_need_no_future_values(fit):
    np.testing.assert_allclose(fit.forecast(25).median, TRUTH[-25:], atol=1.5)
    later = fit.update(Y[-25:-10], progress=False)
    np.testing.assert_allclose(later.forecast(10).median, TRUTH[-10:], atol=1.5)
    scores = tv.backtest(MODEL, Y, 20, origins=2, **RUN)
    assert scores["ds"].dt.is_month_end.sum() == 2
    assert (scores["TVSARMA-median"] - scores["y"]).abs().max() < 4.5


def test_it_works_in_a_ragged_panel_beside_regressors_holidays_and_shocks(tmp_path):
    x = pd.Series(np.random.default_rng(1).normal(size=len(DAYS)), DAYS, name="x")
    panel = pd.DataFrame({"a": (Y + 3 * x)[:-10], "b": Y[40:-25]})
    panel.iloc[100, 0], panel.iloc[110, 1] = 200, np.nan
    fit = tv.auto(panel, (), x, terms=[Paydays()], calendar="US", **RUN)
    forecast = fit.forecast(10, x)
    np.testing.assert_allclose(forecast.median[0], (TRUTH + 3 * x)[-10:], atol=2)
    np.testing.assert_allclose(forecast.median[1], TRUTH[-25:-15], atol=2)
    assert fit.exog_names == ("x",) and fit.shocks()["ds"][0] == DAYS[100]
    assert [fit.draws[key].shape[-1] for key in ("beta", "terms")] == [1, 2]
    assert tv.write_report(fit.select("a"), tmp_path / "page", backtest=False).exists()


def test_its_prior_is_that_of_a_conjugate_regression():
    """The first effect is fixed. The second's posterior is normal, given σ and the mean."""
    model = tv.TVSARMA(terms=Paydays(prior=([19.5, -5], [0, 0.3])))
    drawn = model.fit(Y, **RUN | {"draws": 400}).draws
    first, second = drawn["terms"].flatten(0, 1).T
    paid, variance = Y[DAYS.day == 15] - float(drawn["mean"].mean()), drawn["sigma"].mean() ** 2
    precision = 1 / 0.3**2 + len(paid) / variance
    mean = (-5 / 0.3**2 + paid.sum() / variance) / precision
    assert (first == 19.5).all()
    assert abs(second.mean() - mean) < 4 * (precision * 400) ** -0.5
    assert float(second.std()) == pytest.approx(float(precision) ** -0.5, rel=0.15)


def test_an_effect_that_the_data_have_not_seen_keeps_its_prior():
    model = tv.TVSARMA(terms=Paydays(prior=(10, 2)))
    last = model.fit(Y[:25], **RUN | {"draws": 400}).forecast(6).samples[:, -1]
    assert abs(last.mean() - 60) < 1.5 and 2 < last.std() < 4.5


def test_a_saved_fit_takes_its_terms_back_and_checks_them(fit, tmp_path):
    fit.save(path := tmp_path / "fit")
    without = tv.load(path)
    assert effects(without).equals(effects(fit))
    with pytest.raises(ValueError, match=r"terms=\[Paydays"):
        without.forecast(3)
    without.save(path)
    for back in (tv.load(path, terms=Paydays()), pickle.loads(pickle.dumps(fit))):
        assert back.model == MODEL and torch.equal(back.forecast(9).mean, fit.forecast(9).mean)
    with pytest.raises(ValueError, match="do not give the columns"):
        tv.load(path, terms=Paydays(day=16))
    with pytest.raises(ValueError, match="the fit's terms were"):
        tv.load(path, terms=Paydays(prior=(0, 1)))


def test_a_checkpoint_belongs_to_its_terms_prior(tmp_path):
    MODEL.fit(Y, checkpoint=tmp_path, **RUN)
    with pytest.raises(tv.StorageError, match="terms"):
        tv.TVSARMA((1, 0, 0), terms=Paydays((0, 1))).fit(Y, checkpoint=tmp_path, **RUN)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"names": "payday"}, "list of names"),
        ({"names": ("a", "a")}, "named 'a'"),
        ({"names": ("a",)}, r"shape \[278, 1\]"),
        ({"prior": (0, -1)}, "no sd below zero"),
        ({"prior": 3}, r"\(mean, sd\)"),
        ({"columns": lambda times: np.full((len(times), 2), np.nan)}, "missing .* 2023-01-01"),
    ],
)
def test_a_faulty_term_is_named(changes, message):
    vars(term := Paydays()).update(changes)
    with pytest.raises((TypeError, ValueError), match=message):
        tv.TVSARMA(terms=term).fit(Y, **RUN)


def test_ffbsx_refuses_terms():
    with pytest.raises(ValueError, match="no terms"):
        MODEL.fit(Y, sampler="ffbsx", **RUN)
