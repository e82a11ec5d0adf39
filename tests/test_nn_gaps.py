"""Gaps, Student errors and forecasts in the head and in the Pyro distribution."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from torch.func import vmap

import tvsarma_torch as tv
from tvsarma_torch.distributions import TVSARMASeries
from tvsarma_torch.nn import ForecastHead

ORDERS = (2, 1, 1), (1, 1, 1, 3)
NAMED = {"order": ORDERS[0], "seasonal_order": ORDERS[1]}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def make_head(orders=ORDERS, **options):
    head = ForecastHead(3, *orders, dtype=torch.float64, **options)
    torch.nn.init.normal_(head.linear.weight, std=0.3)
    return head


def ragged():
    """Late starts, early ends, gaps in a row, and gaps among the values conditioned on."""
    y = normal(4, 30).cumsum(-1)
    for row, times in enumerate([[], [0, 1, 9, 10, 11, 20], [2, 5, 14, 28, 29], [0, 2, 3, 27]]):
        y[row, times] = math.nan
    return normal(4, 30, 3), y


def by_loop(head, hidden, y):
    """One series' log densities under ORDERS, time by time, with polynomials from NumPy."""
    coefficients, sigma, mean = (path.detach().numpy() for path in head.paths(hidden))
    times = np.flatnonzero(~np.isnan(y.numpy()))
    levels, (values, errors, result) = y.numpy().copy(), np.zeros((3, len(y)))
    for t in range(times[0] + 4, times[-1] + 1):
        a1, a2, seasonal_ar, m1, seasonal_ma = coefficients[t]
        ar = -np.convolve([1, -a1, -a2], [1, 0, 0, -seasonal_ar])[1:]
        ma = np.convolve([1, m1], [1, 0, 0, seasonal_ma])[1:]
        expected = sum(w * values[t - k] for k, w in enumerate(ar, 1) if k <= t)
        expected += sum(w * errors[t - k] for k, w in enumerate(ma, 1) if k <= t)
        prediction = expected + mean[t] + levels[t - 1] + levels[t - 3] - levels[t - 4]
        if np.isnan(prediction):
            continue
        if np.isnan(levels[t]):
            levels[t] = prediction
        else:
            errors[t] = levels[t] - prediction
            law = stats.norm if head.dof is None else stats.t(head.dof.item())
            result[t] = law.logpdf(errors[t] / sigma[t]) - np.log(sigma[t])
        values[t] = expected + errors[t]
    return result


@pytest.mark.parametrize("errors", ["normal", "student"])
def test_gaps_are_filled_as_a_loop_fills_them(errors):
    head, (hidden, y) = make_head(errors=errors), ragged()
    expected = np.stack([by_loop(head, *row) for row in zip(hidden, y, strict=True)])
    np.testing.assert_allclose(head(hidden, y).detach(), expected, atol=1e-9)
    assert head.loss(hidden, y).item() == pytest.approx(-expected[expected != 0].mean())
    torch.testing.assert_close(head(hidden, y.nan_to_num(7.0), ~y.isnan()), head(hidden, y))
    torch.testing.assert_close(vmap(head)(hidden, y), head(hidden, y))
    distribution = head.distribution(hidden, y)
    np.testing.assert_allclose(distribution.log_prob(y).detach(), expected.sum(-1))
    assert distribution.sample().isfinite().all()


def test_gradients_pass_through_gaps_and_reach_the_tails():
    head, (hidden, y) = make_head(errors="student"), ragged()
    assert torch.autograd.gradcheck(lambda x: head(x, y), hidden.requires_grad_(), fast_mode=True)
    head.loss(hidden, y).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in head.parameters())


def test_against_the_kalman_filter_only_the_values_after_a_gap_differ():
    y = normal(40)
    y[20:23] = math.nan
    series = TVSARMASeries(y.new_tensor([0.6, 0.2]), order=(2, 0, 0), length=40, gaps=True)
    exact = SARIMAX(y.numpy(), order=(2, 0, 0)).filter([0.6, 0.2, 1.0])
    agree = np.isclose(series.pointwise_log_prob(y), exact.llf_obs)
    assert np.flatnonzero(~agree).tolist() == [0, 1, 23, 24]  # the start is not stationary here
    assert series.errors(y)[23].item() == pytest.approx(exact.forecasts_error[0, 23])


def test_what_filling_gaps_costs_against_the_exact_likelihood():
    """The airline model, with one value in twenty missing."""
    orders, truth = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}, [-0.4, -0.6]
    coefficients = torch.tensor(truth, dtype=torch.float64)
    y = tv.simulate(coefficients, **orders, length=3000, seed=1)
    y[13:][torch.rand(2987) < 0.05] = math.nan
    exact = SARIMAX(y.numpy(), **orders).filter([*truth, 1.0]).llf_obs[100:]
    series = TVSARMASeries(coefficients, **orders, length=2987, past_levels=y[:13], gaps=True)
    lost = (exact - series.pointwise_log_prob(y[13:])[87:].numpy()).mean()
    sigma = series.errors(y[13:])[~y[13:].isnan()].std()
    assert 0 < lost < 0.01 and 1 < sigma < 1.05


def test_the_distribution_forecasts_as_statsmodels_does():
    y, count = normal(200).cumsum(0), 20_000
    coefficients = y.new_tensor([0.5, -0.2, 0.3, 0.4, -0.5])
    series = TVSARMASeries(coefficients, 1.5, **NAMED, length=196, past_levels=y[:4])
    future = series.forecast(y[4:], 8)
    model = SARIMAX(y.numpy(), **NAMED, use_exact_diffuse=True)
    expected = model.filter([0.5, -0.2, 0.4, 0.3, -0.5, 1.5**2]).get_forecast(8)
    np.testing.assert_allclose(future.mean, expected.predicted_mean, atol=1e-6)
    spread = future.sample((count,)).std(0)
    np.testing.assert_allclose(spread, expected.se_mean, rtol=4 / (2 * count) ** 0.5)


def test_a_forecast_s_density_is_the_whole_series_over_its_start():
    paths, sigma, mean, y = 0.2 * normal(2, 12, 5), normal(2, 12).exp(), normal(2, 12), normal(12)

    def series(times, **options):
        own = {"mean": mean[:, times], "dof": 5.0}
        return TVSARMASeries(paths[:, times], sigma[:, times], **NAMED, **own, **options)

    start = series(slice(9))
    future = start.forecast(y[:9], 3, paths[:, 9:], sigma[:, 9:], mean[:, 9:])
    whole = series(slice(12)).log_prob(y)
    torch.testing.assert_close(start.log_prob(y[:9]) + future.log_prob(y[9:]), whole)
    padded = series(slice(12), mask=torch.arange(12) < 9).forecast(y, 3)
    torch.testing.assert_close(padded.log_prob(y[9:]), start.forecast(y[:9], 3).log_prob(y[9:]))
    assert torch.equal(padded.coefficients[:, 0], paths[:, 8])


def test_the_head_forecasts_from_the_last_observation_as_its_distribution_does():
    head, (hidden, y), future = make_head(errors="student"), ragged(), normal(4, 5, 3)
    expected = head.distribution(hidden, y).forecast(y, 5, *head.paths(future))
    drawn = head.forecast(hidden, y, future, samples=3, generator=torch.manual_seed(1))
    torch.manual_seed(1)
    torch.testing.assert_close(drawn, expected.rsample((3,)))
    cut = head.distribution(hidden[2, :28], y[2, :28])
    torch.testing.assert_close(
        cut.forecast(y[2, :28], 5, *head.paths(future[2])).mean, expected.mean[2]
    )


@pytest.mark.parametrize(
    "other", [((1, 0, 0), (1, 0, 0, 12)), ((0, 1, 1), (0, 1, 1, 7)), [(2, 0, 0)]]
)
def test_weights_are_refused_by_a_head_of_other_orders(other):
    saved = torch.nn.Sequential(make_head([(0, 1, 1), (0, 1, 1, 12)])).state_dict()
    with pytest.raises(RuntimeError, match=r"got one with order=\(0, 1, 1\), .*\(0, 1, 1, 12\)"):
        torch.nn.Sequential(make_head(other)).load_state_dict(saved)


def test_what_older_versions_saved_still_loads():
    head, blank, (hidden, y) = make_head(), make_head(), ragged()
    blank.load_state_dict({"linear.weight": head.linear.weight, "linear.bias": head.linear.bias})
    del blank.errors  # as in their pickles
    assert torch.equal(pickle.loads(pickle.dumps(blank))(hidden, y), head(hidden, y))
    assert pickle.loads(b"ctvsarma_torch.nn.dataset\nFeatures\n.") is tv.nn.Features
