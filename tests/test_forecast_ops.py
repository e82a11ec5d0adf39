"""The forecast recursions, the future of the paths, and the static fits that screen orders."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from torch._subclasses.fake_tensor import FakeTensorMode

from tvsarma_torch.ops.forecast import continue_series, fence, forecast_sd, quantiles
from tvsarma_torch.ops.structure import Structure
from tvsarma_torch.parts.part import LIMITS
from tvsarma_torch.results.forecasts.future import draw_future
from tvsarma_torch.samplers import Random, Spec, lane_keys
from tvsarma_torch.selection.differencing import kpss, seasonal_strength
from tvsarma_torch.static.arima import fit_static

small = st.integers(0, 2)


def product(structure, coefficients, kind):
    """One time's lag polynomial, multiplied out by NumPy."""
    result = np.ones(1)
    for f in structure.factors:
        if f.kind == kind:
            own = np.zeros(f.order * f.period + 1)
            own[0] = 1
            own[f.period :: f.period] = coefficients[f.columns] * (-1 if kind == "ar" else 1)
            result = np.convolve(result, own)
    return result


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.tuples(small, small, small), st.tuples(small, small, small, st.integers(2, 4)))
def test_continuation_matches_a_plain_loop(order, season):
    structure, rng, horizon = Structure.from_orders(order, season), np.random.default_rng(0), 9
    coefficients = rng.uniform(-0.5, 0.5, (horizon, structure.size))
    spans = structure.ar_span, structure.ma_span, structure.difference_span
    inputs = [rng.normal(size=size) for size in (horizon, horizon, *spans)]
    shocks, mean, values, errors, levels = map(list, inputs)
    difference = np.ones(1)
    for period in [1] * order[1] + [season[3]] * season[1]:
        difference = np.convolve(difference, [1, *[0] * (period - 1), -1])
    for t in range(horizon):
        ar, ma = (product(structure, coefficients[t], kind) for kind in ("ar", "ma"))
        errors.append(shocks[t])
        values.append(ma @ errors[::-1][: len(ma)] - ar[1:] @ values[::-1][: len(ar) - 1])
        levels.append(values[-1] + mean[t] - difference[1:] @ levels[::-1][: len(difference) - 1])
    paths = torch.from_numpy(coefficients)[None]
    tensors = [torch.from_numpy(x)[None] for x in inputs]
    got = continue_series(paths, structure, *tensors)
    np.testing.assert_allclose(got[0], levels[-horizon:], atol=1e-9)

    kicks = tensors[0] + torch.eye(horizon)[:, None]
    moved = torch.cat([continue_series(paths, structure, e, *tensors[1:]) for e in kicks])
    response, sd = (moved - got).T, tensors[1].abs() + 0.1
    torch.testing.assert_close(forecast_sd(paths, structure, sd)[0], (response * sd).norm(dim=1))


def test_quantiles_match_numpy():
    x, levels = np.random.default_rng(0).normal(size=(37, 3)), [0, 0.025, 0.5, 0.9, 1]
    np.testing.assert_allclose(quantiles(torch.from_numpy(x), levels), np.quantile(x, levels, 0))


def test_the_fence_bounds_the_mean_and_keeps_the_centre():
    rng = np.random.default_rng(0)
    wild = torch.from_numpy(np.exp(rng.standard_cauchy(4000).clip(-600, 600) / 20))
    levels = [0.03, 0.5, 0.97]
    assert wild.mean() > 1000 and fence(wild).mean() < 1.5
    assert torch.equal(quantiles(fence(wild), levels), quantiles(wild, levels))
    normal = torch.from_numpy(rng.normal(size=4000))
    assert torch.equal(fence(normal), normal)


def make_origin(spec, lanes, h=-40.0, device="cpu", dtype=torch.float64):
    def full(value, *shape):
        return torch.full((lanes, *shape), value, dtype=dtype, device=device)

    structure = spec.structure
    origin = {
        "paths": full(0.0, spec.path_count),
        "values": full(1.0, structure.ar_span),
        "errors": full(0.0, structure.ma_span),
        "levels": full(0.0, structure.difference_span),
    }
    numbers = {"mean": 0.0, "log_variance": 0.0, "scale": 2.0, "dof": 5.0}
    numbers |= {"sv_level": 1.0, "sv_persistence": 0.8, "sv_step_sd": 0.3}
    origin |= {name: full(value) for name, value in numbers.items()}
    for group, (_, columns) in spec.groups.items():
        origin[f"{group}.log_variance"] = full(h, 1, len(columns))
        origin[f"{group}.mu"] = full(h, len(columns))
        origin[f"{group}.kappa"] = full(0.5, len(columns))
    return origin


def future_of(spec, lanes=4000, horizon=6, **options):
    origin = make_origin(spec, lanes, **options)
    lane = torch.arange(lanes, device=origin["mean"].device)
    random = Random(lane_keys(0, lane, lane * 0), 0, origin["mean"].dtype)
    return draw_future(spec, origin, horizon, random), random


def test_stochastic_volatility_follows_its_autoregression():
    future, _ = future_of(Spec(Structure((0, 0, 0)), "sv"))
    law = stats.norm(1 - 0.8**6, 0.3 * math.sqrt((1 - 0.8**12) / (1 - 0.8**2)))
    assert stats.kstest(2 * future.error_sd[:, -1].log(), law.cdf).pvalue > 0.001


def test_student_errors_are_student():
    future, random = future_of(Spec(Structure((0, 0, 0)), errors="student"), 20_000, 2)
    drawn = future.values(random.normal(2))[:, 1]
    assert stats.kstest(drawn, stats.t(5).cdf).pvalue > 0.001
    assert stats.kstest(drawn, stats.norm.cdf).pvalue < 0.001


def test_coefficients_mean_and_volatility_all_keep_moving():
    spec = Spec(Structure((1, 0, 1)), "dsp", "varying", constant=("ma.L1",))
    future, _ = future_of(spec, horizon=2, h=-6.0)
    rng, count = np.random.default_rng(0), 20_000
    eta = stats.beta(0.5, 0.5).rvs((2, count), random_state=rng)
    eta = np.log(eta / (1 - eta))
    h = -6 + np.stack([eta[0], 0.5 * eta[0] + eta[1]])
    walk = (np.exp(h / 2) * rng.normal(size=h.shape)).sum(0)
    phi = future.coefficients[:, 1, 0]
    for got in (phi / (1 - phi**2).sqrt(), future.mean[:, 1] / 2, 2 * future.error_sd[:, 1].log()):
        assert stats.ks_2samp(got, walk).pvalue > 0.001
    assert (future.coefficients[..., 1] == 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exploding_prior_gives_finite_paths(dtype):
    spec = Spec(Structure.from_orders((1, 1, 1), (1, 1, 0, 4)), "dsp", "varying")
    future, random = future_of(spec, 500, 40, h=300.0, dtype=dtype)
    assert future.values(random.normal(40)).isfinite().all()
    assert future.error_sd.max() == pytest.approx(2 * LIMITS.growth, rel=1e-4)
    assert future.error_sd.min() == pytest.approx(1 / LIMITS.growth, rel=1e-4)


def test_paths_keep_to_their_ranges_or_near_their_last_values():
    spec, lane = Spec(Structure((1, 1, 0)), "dsp", "varying"), torch.arange(500)
    ranges = torch.tensor([[0.5, 1.0], [-0.25, 0.5], [-1.0, 2.0]]).double().expand(500, 3, 2)
    random = Random(lane_keys(0, lane, lane * 0), 0)
    future = draw_future(spec, make_origin(spec, 500, h=0.0), 9, random, ranges)
    phi = future.coefficients
    paths = phi / (1 - phi**2).sqrt(), future.mean, 2 * future.error_sd.log()
    np.testing.assert_allclose([p.aminmax() for p in paths], [[-0.1, 1], [-0.25, 0.5], [-1, 2]])


@pytest.mark.parametrize("volatility", ["constant", "sv", "dsp"])
def test_simulation_stays_on_its_device_and_reads_nothing_back(volatility):
    spec = Spec(Structure.from_orders((2, 1, 1), (1, 1, 1, 3)), volatility, "varying", "student")
    with FakeTensorMode():
        future, random = future_of(spec, 5, 4, device="meta", dtype=torch.float32)
        results = [fence(future.values(random.normal(4))), *future.moments()]
    for result in results:
        assert (result.device.type, result.dtype, result.shape) == ("meta", torch.float32, (5, 4))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("order", "season", "truth"),
    [
        ((2, 0, 0), (1, 0, 0, 4), [0.5, -0.3, 0.6]),
        ((0, 0, 2), (0, 0, 1, 6), [-0.4, 0.3, -0.7]),
        ((1, 0, 1), (1, 0, 1, 4), [0.7, 0.4, -0.5, -0.4]),
    ],
)
def test_static_fits_reach_the_exact_maximum_likelihood(order, season, truth):
    from scipy.signal import lfilter

    structure = Structure.from_orders(order, season)
    ar, ma = (product(structure, np.array(truth), kind) for kind in ("ar", "ma"))
    w = 3 * lfilter(ma, ar, np.random.default_rng(1).normal(size=250))[100:]
    peer = SARIMAX(w, order=order, seasonal_order=season, concentrate_scale=True).fit(disp=0)
    ours = fit_static(w, structure)
    assert ours.log_likelihood == pytest.approx(peer.llf, abs=0.02)
    expected = dict(zip(peer.param_names, peer.params, strict=True))
    for name, value in zip(structure.names, ours.coefficients, strict=True):
        assert value == pytest.approx(expected[name.replace(f"S{season[3]}", "S")], abs=0.02)


@pytest.mark.filterwarnings("ignore")
def test_kpss_matches_statsmodels():
    from statsmodels.tsa.stattools import kpss as reference

    x = np.random.default_rng(0).normal(size=200).cumsum()
    assert kpss(x) == pytest.approx(reference(x, nlags=4)[0])


def test_seasonal_strength_sees_through_outliers_and_gaps():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=240)
    seasonal = 0.3 * noise + np.resize(rng.normal(size=12), 240)
    seasonal[[50, 51]], seasonal[100:112] = 60, np.nan
    assert seasonal_strength(seasonal, 12) > 0.7
    assert max(seasonal_strength(noise, 12), seasonal_strength(noise.cumsum(), 12)) < 0.15
    assert seasonal_strength(seasonal, 24, base=12) < 0.15
