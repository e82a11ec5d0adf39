"""Coefficients that change once in so many steps. tests/test_geweke.py checks the sampler."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sampler_support import normals

import tvsarma_torch as tv
from tvsarma_torch.ops.clock import Clock

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")
RUN = {"chains": 2, "warmup": 60, "draws": 60, "thin": 1, "progress": False}
MONTHS = pd.date_range("1990-01-01", periods=360, freq="MS")
MODEL = tv.TVSARMA((1, 1, 0), volatility="dsp", mean="varying", clock=12)


def changes(draws):
    """The times at which any of ``[chain, draw, time]`` differs from the time before."""
    return (1 + (draws.diff().abs() > 0).flatten(0, 1).any(0).nonzero()[:, 0]).tolist()


@pytest.fixture(scope="module")
def panel():
    truth = torch.where(torch.arange(360) < 180, -0.5, 0.7).double()[:, None]
    values = tv.simulate(truth, order=(1, 1, 0), shape=3, seed=1).T.numpy().copy()
    values[:41, 1] = values[200:, 2] = values[:183, 2] = values[[70, 71, 250], 0] = np.nan
    return pd.DataFrame(values, MONTHS, ["whole", "late", "short"])


@pytest.fixture(scope="module")
def fit(panel):
    return MODEL.fit(panel[:350], **RUN)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 9), st.integers(0, 2), st.integers(0, 1), st.integers(1, 40))
def test_the_sum_over_blocks_is_the_adjoint_of_holding_them(period, lags, differences, length):
    clock = Clock.of(period, tv.Structure.from_orders((lags, differences, 0), (0, 0, 1, 4)))
    blocks, values = normals(0, 2, 1 + clock.steps(length)), normals(1, 2, length)
    held = blocks[:, clock.block_of(torch.arange(length))]
    assert torch.equal(clock.paths(blocks, length)[:, 1:], held)
    torch.testing.assert_close((clock.summed(values) * blocks).sum(), (values * held).sum())
    assert period == 1 or ((clock.first + differences) % period == 0 and clock.first > 4)


def test_paths_change_only_at_blocks_counted_from_each_series_start(fit):
    for row, first in ((0, 0), (1, 41)):
        for draws in (fit.coefficients[..., 0], fit.sigma, fit.draws["mean"]):
            assert changes(draws[:, :, row]) == list(range(first + 12, 350, 12))
            assert draws[:, :, row, :first].isnan().all()
    assert fit.result.arrays["draws/theta"].shape[3] == 30
    assert fit.to_arviz().posterior["sigma"].shape == (2, 60, 3, 350)


def test_it_finds_a_jump_and_dates_it_to_its_block(fit):
    median = fit.bands()["ar.L1"].median[0]
    assert abs(median[:180] + 0.5).mean() < 0.15 and abs(median[180:] - 0.7).mean() < 0.15
    assert int(median.diff().argmax()) + 1 == 180


def test_the_summaries_are_those_of_the_draws_at_every_time(fit, panel):
    lean = MODEL.fit(panel[:350], keep="summaries", **RUN)
    expected = fit.coefficients[..., 0].flatten(0, 1).quantile(0.5, 0)
    for own in (fit.bands(80), lean.bands()):
        torch.testing.assert_close(own["ar.L1"].median, expected, equal_nan=True)
    torch.testing.assert_close(*(f.change_probability() for f in (fit, lean)), equal_nan=True)
    assert torch.equal(lean.forecast(1, samples=120).samples, fit.forecast(1, samples=120).samples)
    spectra = [own.log_spectrum([1.0], times=[179, 180], draws=20)[0] for own in (fit, lean)]
    torch.testing.assert_close(*spectra, atol=0.01, rtol=0)


def test_blocks_stay_put_under_select_save_and_update(fit, panel, tmp_path):
    fit.select("late").save(tmp_path / "fit")
    late = tv.load(tmp_path / "fit")
    assert late.model == MODEL and torch.equal(late.sigma, fit.sigma[:, :, 1, 41:])
    later = late.update(panel["late"][350:], progress=False)
    assert changes(later.coefficients[..., 0]) == list(range(12, 319, 12))


def test_a_forecast_moves_its_coefficients_when_the_next_block_begins(fit):
    future = fit.forecast(25, samples=50)._piece([0], torch.arange(50))[0]
    assert changes(future.coefficients[None, ..., 0]) == [10, 22]
    last = tv.ops.polynomials.to_stable(fit.origin["paths"][0, 0, 0, :1])
    torch.testing.assert_close(future.coefficients[0, 9], last)


@pytest.mark.parametrize("prior", [tv.GaussianRandomWalk(-6, 0.01), tv.Horseshoe(-12, 0.01)])
def test_a_path_moves_about_as_far_in_a_year_as_without_a_clock(prior):
    moved = []
    for clock in (1, 12):
        model = tv.TVSARMA((1, 0, 0), priors=tv.Priors(steps=prior), clock=clock)
        theta = tv.simulate_prior(model, 25, 4000, burn_in=0).theta[..., 0]
        moved.append((theta[:, 24] - theta[:, 12]).abs().quantile(0.75))
    assert abs(math.log(moved[1] / moved[0])) < 0.25


def test_the_torch_back_end_gives_the_same_draws(panel):
    run = RUN | {"warmup": 0, "draws": 2}
    both = [MODEL.fit(panel[160:215], backend=own, **run) for own in ("numba", "torch")]
    torch.testing.assert_close(*(f.sigma for f in both), equal_nan=True, atol=0.02, rtol=0.02)


def test_what_cannot_keep_a_clock_says_so(panel):
    with pytest.raises(ValueError, match="ffbsx.*clock"):
        tv.TVSARMA((1, 0, 0), clock=6).fit(panel["late"].dropna(), sampler="ffbsx", **RUN)
    for clock in (0, 1.5, True):
        with pytest.raises((TypeError, ValueError), match="clock"):
            tv.TVSARMA(clock=clock)
