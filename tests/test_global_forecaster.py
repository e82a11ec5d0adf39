"""The global forecaster, from any input to a scored forecast."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from torch.utils.data import default_collate

import tvsarma_torch as tv
from tvsarma_torch.nn import ForecastNetwork, GlobalForecaster, Windows

pytestmark = pytest.mark.filterwarnings("ignore:the held-out loss never fell")
ORDERS = (1, 0, 0), (0, 1, 1, 4)
DATES = pd.date_range("2000-01-01", periods=66, freq="QS")
BRIEF = {"updates": 2, "batch_size": 4, "progress": False}


def small(*orders, **options):
    return GlobalForecaster(
        *(orders or ORDERS), **{"horizon": 4, "window": 40, "width": 8} | options
    )


def simulated(series=3, seed=0):
    orders = {"order": ORDERS[0], "seasonal_order": ORDERS[1]}
    y = tv.simulate(torch.tensor([0.7, -0.6]), **orders, length=66, shape=series, seed=seed)
    return pd.DataFrame(100 + y.double().numpy().T, DATES).add_prefix("s")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def data():
    frame = simulated(40)
    frame.iloc[:20, 0], frame.iloc[30:33, 1], frame.iloc[57:60, 2] = math.nan, math.nan, math.nan
    return frame


@pytest.fixture(scope="module")
def fitted(data):
    return small().fit(data[:60], updates=75, learning_rate=0.03, progress=False)


def test_it_nears_the_forecasts_of_the_true_model_on_series_that_it_has_not_seen(fitted):
    other = simulated(30, seed=1)
    forecast = fitted.with_data(other[:60]).forecast(6)
    exact = [
        SARIMAX(y.values[:60], order=ORDERS[0], seasonal_order=ORDERS[1])
        .filter([0.7, -0.6, 1.0])
        .get_forecast(6)
        for _, y in other.items()
    ]
    mean, sd = np.stack([(own.predicted_mean, own.se_mean) for own in exact], 1)
    assert np.abs((forecast.mean.numpy() - mean) / sd).mean() < 0.25
    assert np.mean(forecast.samples.std(0).numpy() / sd) == pytest.approx(1, abs=0.12)
    best = stats.norm.logpdf(other[60:].values.T, mean, sd).mean()
    assert tv.log_score(forecast, other).mean() > best - 0.1


def test_each_series_goes_on_from_its_own_end_in_the_frame_and_the_plot(fitted, data):
    forecast = fitted.forecast(3, samples=50)
    frame = forecast.to_frame(80)
    assert list(frame["ds"][:9]) == [*DATES[60:63], *DATES[60:63], *DATES[57:60]]
    np.testing.assert_allclose(frame["TVSARMA-median"], forecast.median.flatten())
    assert tv.crps(forecast, data).isnan().any(1).nonzero().tolist() == [[2]]
    line = next(x for x in forecast.plot("s1").axes[0].lines if x.get_label() == "median")
    np.testing.assert_allclose(line.get_ydata()[1:], forecast.median[1])
    assert torch.equal(pickle.loads(pickle.dumps(forecast)).samples, forecast.samples)


@pytest.mark.parametrize(("errors", "transform"), [("student", "log"), ("normal", None)])
def test_the_log_score_is_the_density_of_the_samples(errors, transform):
    model = small(errors=errors, transform=transform).fit(simulated()["s0"], **BRIEF)
    forecast = model.forecast(6, samples=20_000)
    levels = np.linspace(0.05, 0.95, 19)
    grid = forecast.quantile(levels)
    density = torch.stack([tv.log_score(forecast, row) for row in grid]).exp()
    np.testing.assert_allclose(torch.trapezoid(density, grid, dim=0), 0.9, atol=0.015)


def test_every_form_of_input_gives_the_same_forecast_and_no_global_state_moves():
    wide, state = simulated(), torch.get_rng_state()
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    forms = wide, long, wide.values.T, torch.tensor(wide.values.T)[None], 1e9 * wide
    first, *others, large = (small().fit(y, **BRIEF).forecast(2).samples for y in forms)
    assert all(torch.equal(first, other.reshape(first.shape)) for other in others)
    assert others[-1].shape == (1000, 1, 3, 2) and torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(large / 1e9, first)
    assert not torch.equal(small().fit(wide, seed=1, **BRIEF).forecast(2).samples, first)


def test_a_lone_series_is_simulated_through_the_gap_at_its_end(fitted):
    y = simulated()["s0"]
    padded = fitted.with_data(y.where(y.index < DATES[63])).forecast(2)
    cut = fitted.with_data(y[:63]).forecast(5)
    assert torch.equal(padded.samples, cut.samples[:, 3:]) and padded.dates()[0] > DATES[-1]


def test_a_holiday_does_not_shift_the_week():
    days = pd.bdate_range(
        "2023-01-02", periods=120, freq="C", holidays=["2023-06-16", "2023-06-21"]
    )
    y = pd.Series(10.0 * days.day_of_week + np.random.default_rng(0).normal(0, 0.1, 120), days)
    forecast = small((0, 0, 0), (0, 1, 0, 5)).fit(y + 50, **BRIEF).forecast(8)
    np.testing.assert_allclose(forecast.median - 50, 10 * forecast.dates().day_of_week, atol=1)


def test_each_series_has_its_own_effects_of_numbers_and_labels():
    random = np.random.default_rng(0)
    x = pd.DataFrame(
        {"price": random.normal(size=66), "sale": random.choice(["y", "n"], 66)}, DATES
    )
    effects = np.outer(x["price"], [30, -20, 0]) + np.outer(x["sale"] == "y", [0, 15, 25])
    plain = simulated()
    found = small().fit((plain + effects)[:60], x, **BRIEF).forecast(6, x).median
    expected = small().fit(plain[:60], **BRIEF).forecast(6).median + torch.tensor(effects[60:].T)
    assert (found - expected).abs().max() < 2.5


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_base_s_errors_are_modelled_and_put_back_on_the_data_s_scale(transform, tmp_path):
    errors = (simulated() - 100) / 100
    base = errors * 0 + np.random.default_rng(0).uniform(50, 500, errors.shape)
    y = base * np.exp(errors) if transform else base + errors
    base.iloc[:9, 0] = errors.iloc[:9, 0] = math.nan
    long = base.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="ETS")
    model = small(transform=transform).fit(y[:60], base=long[::-1], **BRIEF)
    model.save(tmp_path / "model")
    drawn = GlobalForecaster.load(tmp_path / "model").forecast(6, base=base.iloc[:, ::-1]).samples
    future = torch.tensor(base[60:].values.T)
    alone = small().fit(errors[:60], **BRIEF).forecast(6, allow_negative=True).samples
    found = (drawn / future).log() if transform else drawn - future
    torch.testing.assert_close(found, alone, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="series 's0': base is nan at 2016-07-01"):
        model.forecast(7, base=base)
    with pytest.raises(ValueError, match="give its forecasts as base="):
        model.forecast(6)


def test_series_that_cannot_be_used_are_named_and_the_others_go_on():
    y = simulated().assign(flat=7.0, zero=0.0, short=math.nan, empty=math.nan, text="a")
    y.iloc[-4:, 5], y.iloc[9, 1] = [5.0, 6.0, 5.5, 6.5], -1.0
    with pytest.warns(tv.FitWarning) as caught:
        model = small(transform="log").fit(y, **BRIEF)
    assert "'s1': transform='log' needs positive" in str(caught[0].message)
    status = ["ok", "failed", "ok", "plain", "plain", "plain", "failed", "failed"]
    assert list(model.diagnostics()["status"]) == status
    forecast = model.forecast(2)
    assert forecast.mean.isnan().any(1).tolist() == [own == "failed" for own in status]
    np.testing.assert_allclose(forecast.median[3:6, 0], [7, 0, 6.5], rtol=0.03)
    with pytest.raises(ValueError, match="'empty' has no forecast: it has no values"):
        forecast.plot("empty")


def test_training_stops_when_the_held_out_loss_does_and_keeps_the_best_weights(capsys):
    options = {"batch_size": 8, "learning_rate": 0.05, "patience": 1, "held_out": 30}
    model = small(width=16).fit(simulated(1), **options)
    losses = model.history["held_out_loss"]
    assert len(losses) == losses.argmin() + 2 < 10 and "held_out=" in capsys.readouterr().err
    kept = model.network(default_collate(list(model.validation))).item()
    assert kept == pytest.approx(losses.min(), rel=1e-5)
    assert model.validation.scored[0].nonzero()[:, 0].tolist() == list(range(36, 66))
    assert not any(
        item["scored"][-1] and item["y"][-1] in model.training.y[0, 36:] for item in model.training
    )


def test_training_that_only_harms_is_undone_with_a_warning():
    y = simulated()
    with pytest.warns(tv.FitWarning, match="left untrained"):
        model = small().fit(y, learning_rate=100.0, **BRIEF)
    assert torch.equal(model.forecast(2).samples, small().prepare(y).forecast(2).samples)


def test_a_base_may_be_a_column_of_a_long_frame():
    y = simulated().rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    y["other"] = y["y"].shift(4)
    named, given = (small().prepare(y, base=b) for b in ("other", y.drop(columns="y")))
    torch.testing.assert_close(named.training.y, given.training.y, equal_nan=True)


def test_ctrl_c_leaves_a_forecaster(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(torch.optim.Adam, "step", interrupt)
    model = small().fit(simulated(), **BRIEF)
    assert model.interrupted and model.forecast(1).samples.isfinite().all()


def test_the_network_s_input_to_the_head_reads_only_the_past():
    network = ForecastNetwork((1, 1, 0), [(0, 1, 1, 3), (1, 0, 0, 7)], horizon=5, width=4)
    y, exog = torch.arange(30.0).sin()[None], torch.zeros(1, 38, 0)
    for time in range(30):
        changed = y + (torch.arange(30) == time)
        moved = (network.hidden(y, exog) != network.hidden(changed, exog)).any(-1)[0]
        assert moved.nonzero().min() == time // 5 * 5 + 5


def test_windows_cover_every_scored_value():
    y = torch.arange(50.0).repeat(3, 1)
    y[1, :37], y[1, 44], y[2] = math.nan, math.nan, math.nan
    for row in range(3):
        items = list(Windows(y[row : row + 1], 11, shifts=2))
        seen = {value for item in items for value in item["y"][item["scored"]].tolist()}
        assert seen == set(y[row][~y[row].isnan()].tolist())


class Attention(torch.nn.Module):
    def __init__(self, causal=True):
        super().__init__()
        self.layer = torch.nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
        self.causal = causal

    def forward(self, x):
        mask = torch.nn.Transformer.generate_square_subsequent_mask(x.shape[1], x.device)
        return self.layer(x, mask if self.causal else None)


@pytest.mark.parametrize(
    "make", [lambda: None, lambda: torch.nn.GRU(8, 5, batch_first=True), Attention]
)
def test_any_encoder_trains_and_is_saved(make, tmp_path):
    encoder, x = make(), pd.Series(list("aab" * 22), DATES)
    untouched = copy.deepcopy(encoder)
    model = small(encoder=encoder).fit(simulated()[:60], x, **BRIEF)
    model.save(path := tmp_path / "model")
    back = GlobalForecaster.load(path, encoder=make())
    assert back.forecast(3, x).to_frame().equals(model.forecast(3, x).to_frame())
    assert repr(back) == repr(model) and back.history.equals(model.history)
    with pytest.raises(ValueError, match="encoder="):
        GlobalForecaster.load(path, encoder=torch.nn.RNN(8, 3, batch_first=True))
    with pytest.raises(tv.StorageError, match="it is a saved GlobalForecaster"):
        tv.load(path)
    if encoder is not None:
        torch.testing.assert_close(encoder.state_dict(), untouched.state_dict())
        with pytest.raises(ValueError, match="is not saved: pass encoder="):
            GlobalForecaster.load(path)


def test_mistakes_are_named(fitted):
    y = simulated()
    two_way = torch.nn.GRU(8, 8, batch_first=True, bidirectional=True)
    for call, words in (
        (lambda: small(encoder=two_way).fit(y), "reads later times"),
        (lambda: small(encoder=torch.nn.GRU(8, 8)).fit(y), "batch_first=True"),
        (lambda: small(encoder=Attention(causal=False)).fit(y), "mask any attention"),
        (lambda: small(encoder=torch.nn.Linear(5, 5)).fit(y), "set width"),
        (lambda: small().forecast(2), "call fit first"),
        (lambda: small().fit(y[:5]), "nothing to learn from"),
        (lambda: small().fit(y, held_out=66), "lower held_out"),
        (lambda: small().fit(y, learning_rate=0), "positive number"),
        (lambda: small().fit(y, device="abacus"), "cannot be used"),
        (lambda: small().fit(y, base=y.values), r"\[3, 66\] series by times, got \[66, 3\]"),
        (lambda: small(transform="log").fit(-y["s0"]), "needs positive values"),
        (lambda: small().fit(y, base=y["s0"]), "base is one series, but y has 3"),
        (lambda: small().fit(y, base="s0"), "a column of a long y"),
        (lambda: small(window=10), "window must be at least 16"),
        (lambda: fitted.forecast(2, base=y), "fitted without one"),
        (lambda: fitted.forecast(2, np.ones(2)), "fitted without regressors"),
        (lambda: fitted.with_data(y, np.arange(66.0)), r"regressors \[\], got \['x1'\]"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
