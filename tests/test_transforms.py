"""Square roots, the floor at zero, and one-step predictions."""

import numpy as np
import pandas as pd
import pytest
import torch
from fitting_support import QUIET, SHORT, assert_identical, autoregression, ragged_panel
from statsmodels.tsa.statespace.sarimax import SARIMAX

import tvsarma_torch as tv

pytestmark = QUIET


def rain(length=150):
    return (autoregression(length) + 0.7).clip(lower=0) ** 2


def test_square_roots_are_the_fit_of_the_roots_squared(tmp_path):
    y = rain().mask(np.arange(150) == 50)
    fit, roots = tv.TVSARMA((1, 0, 0), transform="sqrt"), tv.TVSARMA((1, 0, 0))
    fit, roots = fit.fit(y, **SHORT), roots.fit(y**0.5, **SHORT)
    torch.testing.assert_close(fit.coefficients, roots.coefficients)
    torch.testing.assert_close(fit.forecast(5).samples, roots.forecast(5).samples ** 2)
    torch.testing.assert_close(fit.fitted_values(), roots.fitted_values() ** 2, atol=0.01, rtol=0)
    fit.save(tmp_path / "fit")
    assert tv.load(tmp_path / "fit").update([0.0, 1.0]).model.transform == "sqrt"


def test_the_log_score_under_square_roots_is_a_mass_at_zero_and_a_density():
    forecast = (
        tv.TVSARMA((1, 0, 0), transform="sqrt").fit(rain(), **SHORT).forecast(1, samples=4000)
    )
    roots = np.linspace(0.025, 5.975, 120)
    density = [tv.log_score(forecast, [root**2]).exp().item() for root in roots]
    mass = tv.log_score(forecast, [0.0]).exp().item()
    assert mass == pytest.approx((forecast.samples == 0).double().mean().item(), abs=0.025)
    assert mass + 0.05 * (2 * roots) @ density == pytest.approx(1, abs=0.002)
    assert tv.log_score(forecast, [-1.0]).item() == -np.inf


def test_only_a_series_that_was_never_negative_is_held_at_zero():
    frame = pd.DataFrame({"rain": rain(), "balance": rain() - 0.01, "short": rain()[:6]})
    frame.iloc[40:144:10] = np.nan
    fit = tv.TVSARMA((1, 0, 0)).fit(frame, **SHORT)
    low = fit.forecast(6).quantile(0.025)
    assert (low[[0, 2]] >= 0).all() and (low[1] < -0.5).any()
    lowest = fit.imputations().groupby("unique_id")["hdi_low"].min()
    assert lowest["rain"] == 0 > lowest["balance"]


def test_a_series_that_falls_through_zero_warns_and_can_be_let_go():
    y = autoregression(60) / 10 + np.linspace(20, -4, 60)
    model = tv.TVSARMA((0, 1, 0), mean="constant")
    fit = model.fit(y[:48], **SHORT)
    with pytest.warns(tv.FitWarning, match="always been positive.*allow_negative=True"):
        held = fit.forecast(12)
    free = fit.forecast(12, allow_negative=True)
    assert free.median[-1] == pytest.approx(-4, abs=0.7)
    assert_identical(held.samples, free.samples.clamp(min=0))
    table = tv.backtest(model, y, 12, 1, allow_negative=True, **SHORT)
    assert table["TVSARMA"].iloc[-1] == pytest.approx(-4, abs=0.7)
    with pytest.raises(TypeError, match="allow_negative must be"):
        fit.forecast(1, allow_negative="no")


def test_the_log_score_of_a_zero_is_the_share_of_paths_held_there():
    fit = tv.TVSARMA((1, 0, 0)).fit(rain(), **SHORT)
    held, free = (fit.forecast(3, samples=4000, allow_negative=flag) for flag in (False, True))
    scores, densities = (tv.log_score(one, [0.0, 1.0, -1.0]) for one in (held, free))
    share = (held.samples[:, 0] == 0).double().mean().item()
    assert scores[0].exp().item() == pytest.approx(share, abs=0.025) and share > 0.05
    assert scores[0] != densities[0]
    assert_identical(scores[1:], densities[1:])


def test_a_value_out_of_range_is_named():
    with pytest.raises(ValueError, match="positive values.*'sqrt' takes zeros"):
        tv.TVSARMA(transform="log").fit(rain())
    with pytest.raises(ValueError, match="zero or more, but it is -"):
        tv.TVSARMA(transform="sqrt").fit(rain() - 1)


def test_fitted_values_are_sarimax_one_step_predictions():
    x = np.random.default_rng(1).standard_normal(200)
    z = 0.1 * (autoregression(200).cumsum() + x)
    z.iloc[120] = np.nan
    model = tv.TVSARMA((1, 1, 0), constant=True, transform="log")
    fitted = model.fit(np.exp(z), x, warmup=50, draws=200, thin=1, progress=False).fitted_values()
    oracle = SARIMAX(z.to_numpy(), x, order=(1, 1, 0)).fit(disp=0).fittedvalues
    compared = np.r_[2:121, 123:200]  # just after a gap, ours uses its imputation
    np.testing.assert_allclose(fitted.log()[compared], oracle[compared], atol=0.01)
    assert fitted[0].isnan() and fitted[1:].isfinite().all()


def test_fitted_values_of_a_panel_whatever_it_keeps():
    frame = ragged_panel().assign(flat=1.0)
    model = tv.TVSARMA((1, 0, 1), volatility="sv", errors="student")
    fit = model.fit(frame, **SHORT | {"draws": 100})
    fitted = fit.fitted_values()
    assert_identical(
        fitted, model.fit(frame, keep="summaries", **SHORT | {"draws": 100}).fitted_values()
    )
    assert_identical(fitted[1, 10:], fit.select("b").fitted_values())
    assert fitted[1, :10].isnan().all() and fitted[4].isnan().all()
    direct = (fit.y - fit.draws["errors"]).flatten(0, 1)
    assert ((fitted - direct.median(0).values).abs() / direct.std(0)).nanmean() < 0.2
