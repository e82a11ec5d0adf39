"""The seasonal pattern, and what `tv.auto` does with frequent data."""

import numpy as np
import pandas as pd
import pytest
import torch
from sampler_support import assert_gaussian, normals, ops, source

import tvsarma_torch as tv
from tvsarma_torch.app import cli
from tvsarma_torch.ops.clock import Clock
from tvsarma_torch.ops.likelihood import Layout
from tvsarma_torch.ops.linear import Regression
from tvsarma_torch.ops.waves import seasons_of, wave_count

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")
RUN = {"chains": 2, "warmup": 40, "draws": 50, "thin": 1, "progress": False}
# The clocks go forward on 12 March.
HOURS = pd.date_range("2023-02-13", "2023-03-26", freq="h", tz="US/Central")
LOAD = 50.0 + 20 * ((HOURS.hour >= 8) & (HOURS.hour < 18) & (HOURS.day_of_week < 5))
SIZE = np.where(HOURS.hour < 6, 0.4, 1.6)
Y = pd.Series(LOAD + SIZE * np.random.default_rng(0).normal(size=len(HOURS)), HOURS, name="load")
MODEL = tv.TVSARMA((1, 0, 0), clock=168, seasons=[168, 24])


@pytest.fixture(scope="module")
def fit():
    panel = pd.DataFrame({"whole": Y, "late": 2 * Y[77:]})[:-48]
    panel.iloc[[5, 300, 301], 0] = np.nan
    return MODEL.fit(panel, **RUN)


def test_the_amplitudes_have_the_law_of_a_dense_regression(backend):
    """White errors after a difference, with a different phase from the other season."""
    lanes, length, seasons = 3000, 30, seasons_of((3, 6))
    times, count = torch.arange(1 + length), wave_count(seasons)
    slots = torch.stack([times % 3, (times + 2) % 6], 1)
    angles = [
        2 * np.pi * k * slots[:, s].double() / n for s, n, k in ((0, 3, 1), (1, 6, 1), (1, 6, 3))
    ]
    design = torch.stack([wave(own) for own in angles for wave in (torch.cos, torch.sin)], 1).diff(
        dim=0
    )
    y, weight, prior = normals(0, length), normals(1, length).exp(), normals(2, count).exp()
    covariance = torch.linalg.inv(design.T * weight @ design + prior.diag())
    fixed = y, y.new_zeros(length, 0), times[:0], prior, slots, y.new_zeros(1 + length, 0), weight
    *regression, steps, weights = (own.expand(lanes, *own.shape) for own in fixed)
    layout = Layout(tv.Structure((0, 1, 0)), clock=Clock(), seasons=seasons)
    found = ops(backend).draw_linear(
        source(lanes), layout, steps, weights, Regression(*regression), regression[3]
    )
    assert_gaussian(found.unknowns, covariance @ (design.T * weight) @ y, covariance)


def test_a_season_leaves_out_what_a_shorter_one_or_a_difference_has():
    day, week = seasons_of((24, 168))
    assert day.harmonics == tuple(range(1, 13)) and len(week.harmonics) == 84 - 12
    assert [len(own.harmonics) for own in seasons_of((24, 168), (24,))] == [0, 72]


def test_it_keeps_to_the_local_clock_and_to_the_errors_size(fit):
    forecast = fit.forecast(48)
    misses = (forecast.median / torch.tensor([[1], [2]]) - torch.tensor(LOAD[-48:])).abs()
    assert misses.mean() < 0.7 and misses.max() < 3
    night = torch.tensor(HOURS.hour[-48:] < 5)
    spread = forecast.samples[:, 0].std(0)
    assert spread[night].mean() < 0.55 * spread[~night].mean()
    assert abs(fit.residuals[0].nan_to_num().std() - 0.9) < 0.15
    assert np.nanmean(np.abs(fit.fitted_values()[0].numpy() - LOAD[:-48])) < 0.7
    assert abs(fit.imputations()["median"] - LOAD[[5, 300, 301]]).max() < 2
    scores = tv.log_score(forecast, np.outer([1, 2], Y[-48:]))
    assert scores[0].mean() > -np.log(SIZE[-48:]).mean() - 1.42 - 0.45


def test_it_survives_select_save_and_update(fit, tmp_path):
    fit.select("late").save(tmp_path / "fit")
    late = tv.load(tmp_path / "fit")
    assert late.model == MODEL and late.model.seasons == (24, 168)
    assert abs(late.forecast(48).median.numpy() / 2 - LOAD[-48:]).max() < 3
    later = late.update(2 * Y[-48:-30], progress=False)
    assert abs(later.forecast(30).median.numpy() / 2 - LOAD[-30:]).max() < 3


def test_sktime_moves_on_without_sampling():
    forecaster = pytest.importorskip("tvsarma_torch.sktime").TVSARMAForecaster
    y, run = Y.tz_localize(None)[:600].asfreq("h"), {k: RUN[k] for k in RUN if k != "progress"}
    moved = forecaster(MODEL, **run).fit(y[:570]).update(y[570:], update_params=False)
    assert abs(moved.predict(range(1, 25)).to_numpy() - LOAD[600:624]).max() < 3.5


def test_a_smooth_year_is_found_by_the_date_and_no_year_is_shrunk_away():
    days = pd.date_range("2019-06-01", "2022-12-31")
    wave = 5 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25)
    noise = np.random.default_rng(1).normal(size=len(days))
    panel = pd.DataFrame({"wave": wave + noise, "none": noise}, days)[:-200]
    median = tv.TVSARMA(seasons=365.25).fit(panel, **RUN).forecast(200).median.numpy()
    # Least squares on its 168 waves would miss by 0.39 in the root mean square.
    assert np.sqrt(np.mean((median - [wave[-200:], 0 * wave[-200:]]) ** 2, 1)).max() < 0.2


@pytest.mark.parametrize("seed", [2, 5, 6])
def test_a_53rd_week_moves_no_peak(seed):
    weeks = pd.date_range("2009-01-05", "2021-03-01", freq="W-MON")
    truth = np.where((weeks.month == 2) & (weeks.day >= 7) & (weeks.day < 14), 150.0, 100.0)
    y = pd.Series(truth + 2 * np.random.default_rng(seed).normal(size=len(weeks)), weeks)
    median = tv.auto(y[:-8], **RUN).forecast(8).median.numpy()
    assert median.argmax() == truth[-8:].argmax() and median.max() > 130


def test_auto_gives_a_fixed_season_a_pattern_and_a_drifting_one_a_difference():
    fixed = tv.auto(Y[:-48], errors="normal", **RUN)
    assert (fixed.model.clock, fixed.model.seasons) == (168, (24, 168))
    assert not fixed.model.spec.structure.difference_span
    assert abs(fixed.forecast(48).median.numpy() - LOAD[-48:]).mean() < 0.7
    assert "pattern of period 24 and 168" in " ".join([*fixed.pool()["model"], *fixed.selection])
    drifting = np.random.default_rng(3).normal(size=(30, 24)).cumsum(0).ravel()
    assert tv.auto(drifting, 24, **RUN).model.spec.structure.differenced_periods == (24,)
    with pytest.warns(tv.FitWarning, match="which tv.auto chose, is left out"):
        plain = fixed.model.fit(Y[:200], sampler="ffbsx", **RUN | {"warmup": 1}).model
    assert (plain.clock, plain.seasons) == (1, ())


def test_auto_tries_the_year_or_says_why_not():
    days = pd.date_range("2020-01-01", periods=1000)
    truth = 100 + 30 * np.sin(2 * np.pi * days.day_of_year / 365.25) + 8 * (days.day_of_week > 4)
    y = pd.Series(truth + 2 * np.random.default_rng(4).normal(size=1000), days)
    fit = tv.auto(y[:-120], **RUN)
    assert fit.model.seasons == (7, 365.25)
    assert abs(fit.forecast(120).median.numpy() - truth[-120:]).to_numpy().mean() < 2
    assert "yearly season is left out" in " ".join(tv.auto(y[:400], **RUN).selection)
    given = tv.auto(y[:400], clock=50, seasons=7, pool=False, **RUN).model
    assert (given.clock, given.seasons) == (50, (7,))


def test_the_command_takes_both(tmp_path):
    Y[:400].to_csv(tmp_path / "load.csv")
    flags = "--order 1,0,0 --clock 48 --seasons 24,168 --chains 2 --warmup 4 --draws 8 --thin 1"
    assert (
        cli.main(["fit", f"{tmp_path}/load.csv", "--out", f"{tmp_path}/out", *flags.split()]) == 0
    )
    model = tv.load(tmp_path / "out" / "fit.safetensors").model
    assert (model.clock, model.seasons) == (48, (24, 168))


def test_what_cannot_be_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr("tvsarma_torch.selection.automatic.choose", pytest.fail)
    for options in (
        {"seasons": 1.5},
        {"seasons": "24"},
        {"clock": 0},
        {"drawz": 2},
        {"draws": 0},
        {"memory": 1000},
    ):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            tv.auto(Y, **options)
    with pytest.raises(ValueError, match="ffbsx.*pattern"):
        tv.TVSARMA(seasons=24).fit(Y[:100], sampler="ffbsx", **RUN)
    with pytest.raises(ValueError, match="seasons="):
        tv.simulate_prior(MODEL, 10)
