"""The fit of one series: its interface, its summaries, and bad input."""

import random
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from fitting_support import (
    QUIET,
    SHORT,
    assert_identical,
    assert_same_fit,
    autoregression,
    before_each_sweep,
    set_default_run,
)

import tvsarma_torch as tv
from tvsarma_torch import mcmc
from tvsarma_torch.results.posterior import summaries

pytestmark = QUIET
AR1 = tv.TVSARMA((1, 0, 0))


@pytest.fixture(scope="module")
def fit():
    model = tv.TVSARMA((1, 0, 0), (0, 1, 2, 4), volatility="sv")
    return model.fit(autoregression(70), **SHORT | {"draws": 30})


def test_shapes_and_names(fit):
    assert fit.coefficient_names == ["ar.L1", "ma.S4.L4", "ma.S4.L8"]
    assert fit.coefficients.shape == (2, 30, 70, 3)
    assert fit.sigma.shape == (2, 30, 70)
    assert fit.mu.shape == fit.kappa.shape == (2, 30, 3)
    assert fit.coefficients.isfinite().all() and (fit.sigma > 0).all()
    assert fit.residuals.isnan().tolist() == [True] * 4 + [False] * 66
    assert (fit.names, fit.batch_shape) == (("sales",), ())
    assert repr(fit.model) == (
        "TVSARMA(order=(1, 0, 0), seasonal_order=(0, 1, 2, 4), volatility='sv')"
    )


@pytest.mark.parametrize("level", [95, 60])
def test_summary_is_arvizs_median_and_hdi(fit, level):
    arviz = pytest.importorskip("arviz")
    frame = fit.summary(level)
    assert list(frame) == ["unique_id", "ds", "parameter", "median", "hdi_low", "hdi_high"]
    assert len(frame) == 70 * 4
    for name, draws in (("ma.S4.L4", fit.coefficients[..., 33, 1]), ("sigma", fit.sigma[..., 33])):
        row = frame[(frame["parameter"] == name) & (frame["ds"] == fit.index[33])].iloc[0]
        flat = draws.flatten().numpy()
        expected = [np.median(flat), *arviz.hdi(flat, level / 100)]
        np.testing.assert_allclose(row[["median", "hdi_low", "hdi_high"]].astype(float), expected)


def test_log_spectrum_follows_its_definition_in_blocks_of_any_size(fit, monkeypatch):
    omega = np.array([0.3, 1.1, np.pi])
    z = np.exp(-1j * omega)
    phi, first, second = fit.coefficients.numpy()[..., None].transpose(3, 0, 1, 2, 4)
    gain = np.abs((1 + first * z**4 + second * z**8) / (1 - phi * z)) ** 2
    expected = np.median(np.log(fit.sigma.numpy()[..., None] ** 2 / np.pi * gain), axis=(0, 1))
    np.testing.assert_allclose(fit.log_spectrum(omega), expected, atol=1e-10)
    monkeypatch.setattr(mcmc, "BLOCK", 128)
    median, low, high = fit.log_spectrum(omega, level=90, times=[5, -1])
    np.testing.assert_allclose(median, expected[[5, -1]], atol=1e-10)
    assert (low < median).all() and (median < high).all()


def test_arviz_agrees_with_the_diagnostics(fit):
    arviz = pytest.importorskip("arviz")
    data = fit.to_arviz()
    assert data.posterior["coefficients"].dims == ("chain", "draw", "time", "coefficient")
    assert list(data.posterior["time"].to_index()) == list(fit.index)
    assert data.sample_stats["log_likelihood"].shape == (2, 30)
    assert "errors" in fit.to_arviz(latent=True).posterior and "errors" not in data.posterior
    ours = fit.diagnostics().iloc[0]
    for kind, names in (("paths", ["coefficients"]), ("hyper", ["mu", "kappa", "sigma"])):
        rhat, ess = arviz.rhat(data, var_names=names), arviz.ess(data, var_names=names)
        assert ours[f"rhat_{kind}"] == pytest.approx(max(float(rhat[n].max()) for n in names))
        assert ours[f"ess_{kind}"] == pytest.approx(min(float(ess[n].min()) for n in names))
    assert ours["rhat_max"] == max(ours["rhat_paths"], ours["rhat_hyper"])


def test_a_short_run_warns_once_and_a_converged_one_not_at_all():
    with pytest.warns(tv.ConvergenceWarning, match="'sales'.*R-hat.*Run longer") as caught:
        short = AR1.fit(autoregression(60), **SHORT)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert short.diagnostics()["status"].tolist() == ["not_converged"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = tv.TVSARMA((1, 0, 0), constant=True)
        static = model.fit(autoregression(100), warmup=150, draws=400, thin=2, progress=False)
    assert static.diagnostics()["status"].tolist() == ["ok"]
    assert static.coefficients.shape == (4, 400, 100, 1)
    assert static.static_summary()["parameter"].tolist() == ["ar.L1", "sigma", "mean"]
    assert static.change_probability().eq(0).all()


@pytest.mark.parametrize("draws", [8, 9])
def test_a_doubled_run_is_the_longer_run_thinned(monkeypatch, draws):
    set_default_run(monkeypatch, warmup=10, draws=draws, thin=1, doublings=2)
    y = autoregression(50)
    doubled = AR1.fit(y, chains=2, progress=False)
    assert doubled.diagnostics()["sweeps"].item() == 10 + 4 * draws
    assert_same_fit(doubled, AR1.fit(y, chains=2, thin=4, progress=False))
    assert AR1.fit(y, draws=draws, progress=False).diagnostics()["sweeps"].item() == 10 + draws


def test_only_the_series_that_miss_the_bar_run_on(monkeypatch):
    set_default_run(monkeypatch, warmup=10, draws=8, thin=1, doublings=2)
    judge = summaries.SeriesDraws.verdict

    def verdict(series, sweeps):
        passed = sweeps >= {50: 0, 49: 26, 48: 999}[series.length]
        found = judge(series, sweeps)
        return type(found)(**vars(found) | {"status": "ok"}) if passed else found

    monkeypatch.setattr(summaries.SeriesDraws, "verdict", verdict)
    monkeypatch.setattr(summaries.SeriesDraws, "plainly_misses", lambda _: False)
    y = [autoregression(length, seed=length).to_numpy() for length in (49, 50, 48)]
    mixed = AR1.fit(y, chains=2, progress=False)
    assert mixed.diagnostics()["sweeps"].tolist() == [26, 18, 42]
    for row, thin in enumerate((2, 1, 4)):
        even = AR1.fit(y, chains=2, thin=thin, progress=False)
        assert_identical(mixed.coefficients[:, :, row], even.coefficients[:, :, row])


def test_white_noise_cancels_an_arma_and_a_real_arma_does_not():
    model, run = tv.TVSARMA((1, 0, 1), constant=True), SHORT | {"warmup": 150, "draws": 100}
    with pytest.warns(tv.RootCancellationWarning, match="'sales'.*from 2001-01-01"):
        noise = model.fit(autoregression(600, phi=0.0), **run)
    assert noise.root_cancellation().max() < 0.1
    clear = model.fit(autoregression(300, phi=0.7), **run)
    expected = clear.coefficients.sum(-1).abs().median().item()
    assert clear.root_cancellation()[0].item() == pytest.approx(expected, abs=0.03)
    assert clear.diagnostics()["cancelling_share"].item() == 0


def test_a_jump_has_a_high_change_probability():
    y = np.concatenate([autoregression(150, 0.8), autoregression(150, -0.8, seed=1)])
    jump = AR1.fit(y, **SHORT | {"warmup": 300, "draws": 100})
    change = jump.change_probability(amount=0.5, window=20)[:, 0]
    assert change[160] > 0.9 and change[:120].max() < 0.3 and change[200:].max() < 0.3


def test_imputations_come_back_on_the_original_scale():
    y = np.exp(5 + autoregression(80, 0.9) / 10)
    gappy = y.mask(y.index == y.index[0]).drop(y.index[40])
    fit = tv.TVSARMA((1, 0, 0), transform="log").fit(gappy, **SHORT | {"warmup": 80, "draws": 80})
    table = fit.imputations()
    assert table["ds"].tolist() == [y.index[0], y.index[40]]
    neighbours = (y.iloc[39] * y.iloc[41]) ** 0.5
    assert table["median"][1] == pytest.approx(neighbours, rel=0.05)
    narrow = fit.imputations(50)
    assert (narrow["hdi_high"] - narrow["hdi_low"] < table["hdi_high"] - table["hdi_low"]).all()
    np.testing.assert_allclose(fit.y[1:40], y.iloc[1:40])


def test_a_regression_is_found_and_a_constant_or_repeated_column_fits():
    x = autoregression(120, 0.0, seed=5, name="price")
    y = autoregression(120) / 10 + 3 * x
    exog = pd.concat([x, x, pd.Series(1.0, x.index, name="one")], axis=1)
    fit = AR1.fit(y, exog.iloc[::-1], **SHORT | {"warmup": 60})
    assert fit.exog_names == ("price", "price.2", "one")
    assert fit.draws["beta"][..., :2].sum(-1).median() == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("sampler", ["exact", "ffbsx"])
def test_units_and_level_do_not_matter(sampler):
    y = autoregression(60)
    base = AR1.fit(y, sampler=sampler, **SHORT)
    for scale, shift in ((1e-8, 0), (1e8, 0), (1, 1e6)):
        other = AR1.fit(scale * y + shift, sampler=sampler, **SHORT)
        torch.testing.assert_close(other.coefficients, base.coefficients, atol=1e-4, rtol=0)
        torch.testing.assert_close(other.sigma / scale, base.sigma, atol=1e-4, rtol=0)


@pytest.mark.parametrize("volatility", ["sv", "dsp"])
def test_a_run_of_zeros_leaves_the_volatility_finite(volatility):
    y = autoregression(120)
    y.iloc[40:80] = 0
    model = tv.TVSARMA((1, 0, 0), mean="zero", volatility=volatility)
    assert model.fit(y, **SHORT | {"warmup": 200}).sigma.log().isfinite().all()


def test_the_seed_alone_decides_the_draws_and_global_state_is_untouched():
    def global_state():
        states = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return *states, random.getstate(), torch.get_default_dtype(), torch.is_grad_enabled()

    y, run, threads = autoregression(50), SHORT | {"chains": 9}, torch.get_num_threads()
    before, fits = global_state(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            fits.append(AR1.fit(y, **run))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert global_state() == before
    assert_same_fit(*fits)
    assert not torch.equal(AR1.fit(y, seed=1, **run).mu, fits[0].mu)


def test_float32_and_starting_values_reach_the_sampler():
    run = SHORT | {"warmup": 0, "draws": 4}
    single = AR1.fit(autoregression(40), dtype=torch.float32, **run)
    assert single.coefficients.dtype == torch.float32 and single.settings.backend == "torch"
    assert single.coefficients.isfinite().all()
    started = AR1.fit(autoregression(40), start=tv.Start(mu=-30.0), sampler="ffbsx", **run)
    assert started.mu[:, 0].max() < -22


def test_a_model_without_coefficients_fits():
    fit = tv.TVSARMA((0, 1, 0)).fit(autoregression(50), **SHORT)
    assert fit.coefficients.shape == (2, 12, 50, 0)
    assert set(fit.summary()["parameter"]) == {"sigma"}
    assert fit.log_spectrum([1.0]).isfinite().all() and fit.change_probability().shape == (50, 0)


def test_the_progress_bar_counts_sweeps(capsys):
    AR1.fit(autoregression(40), **SHORT | {"progress": True})
    assert "22/22" in capsys.readouterr().err


def test_importing_the_package_does_not_import_torch():
    code = "import sys, tvsarma_torch; assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def _with(value):
    y = autoregression(60)
    y.iloc[12] = value
    return y


@pytest.mark.parametrize(
    ("model", "y", "options", "message"),
    [
        (AR1, _with(np.inf), {}, "'sales'.*infinite at 2002-01-01"),
        (AR1, 0 * autoregression(60) + 3, {}, "'sales'.*constant"),
        (AR1, autoregression(3), {}, "'sales'.*too short"),
        (AR1, np.nan * autoregression(60), {}, "no values"),
        (AR1, _with(np.nan), {"sampler": "ffbsx"}, "missing.*2002-01-01.*sampler='exact'"),
        (AR1, autoregression(60).iloc[[*range(60), 5]], {}, "2001-06-01 is repeated"),
        (tv.TVSARMA((0, 2, 1)), np.arange(60.0), {}, "'y'.*constant"),
        (tv.TVSARMA(transform="log"), _with(0).abs(), {}, "positive.*0 at 2002-01-01"),
        (tv.TVSARMA(errors="student"), _with(0), {"sampler": "ffbsx"}, "ffbsx"),
        (AR1, _with(0), {"sampler": "nuts"}, "sampler must be one of"),
        (AR1, _with(0), {"chains": 0}, "chains must be at least 1"),
        (AR1, _with(0), {"draws": 2.5}, "draws must be a whole number"),
        (AR1, _with(0), {"seed": -1}, "seed must be at least 0"),
        (AR1, _with(0), {"keep": "all"}, "keep must be one of"),
        (AR1, _with(0), {"device": "abacus"}, "device 'abacus' cannot be used"),
        (AR1, _with(0), {"backend": "numba", "dtype": torch.float32}, "float64"),
        (AR1, _with(0), {"memory": "lots"}, "memory must be"),
        (AR1, _with(0), {"executor": "dask"}, "executor must be"),
        (AR1, _with(0), {"start": {"mu": 1}}, "start must be a Start"),
    ],
)
def test_bad_input_is_refused_before_any_sweep(monkeypatch, model, y, options, message):
    before_each_sweep(monkeypatch, lambda run: pytest.fail("sampling began"))
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(y, **SHORT | options)


@pytest.mark.parametrize(
    "options",
    [
        {"order": (1, 0)},
        {"order": (-1, 0, 0)},
        {"seasonal_order": (1, 0, 0, 1)},
        {"volatility": "garch"},
        {"transform": "cube"},
        {"order": (1, 0, 0), "constant": ["ma.L1"]},
    ],
)
def test_impossible_models_are_refused(options):
    with pytest.raises(ValueError):
        tv.TVSARMA(**options)


@pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")
@pytest.mark.parametrize(("draws", "doublings"), [(4, 4), (80, 5)])
def test_a_fifth_doubling_is_for_a_run_within_reach_of_the_bar(monkeypatch, draws, doublings):
    """Sixteen draws cannot have an ESS of 100. Those of a longer run do, but not one of 400."""
    set_default_run(monkeypatch, warmup=50, draws=draws, thin=1, doublings=5)
    fit = AR1.fit(np.random.default_rng(0).normal(size=40), progress=False)
    assert fit.diagnostics()["sweeps"].item() == 50 + (draws << doublings)
