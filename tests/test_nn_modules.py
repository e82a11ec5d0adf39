"""The layers and the head: their numbers, and that they behave as any module does."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from scipy import signal, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.func import functional_call, grad, vmap

from tvsarma_torch.distributions import TVSARMASeries
from tvsarma_torch.nn import ForecastHead, LogSpectrum, StableCoefficients

ORDERS = (2, 1, 1), (1, 0, 1, 3)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def make_head(orders=ORDERS):
    head = ForecastHead(3, *orders, dtype=torch.float64)
    torch.nn.init.normal_(head.linear.weight, std=0.3)
    torch.nn.init.normal_(head.linear.bias, std=0.3)
    return head


def ragged(length=14):
    times = torch.arange(length)
    return torch.stack([times != 6, times < length - 4, (times >= 3) & (times < length - 1)])


def cases():
    spectrum = LogSpectrum(*ORDERS, omega=7, dtype=torch.float64)
    return {
        "coefficients": (StableCoefficients(*ORDERS), (normal(3, 4, 5),)),
        "spectrum": (spectrum, (0.3 * normal(3, 4, 5), normal(3, 4).exp())),
        "head": (make_head(), (normal(3, 14, 3), normal(3, 14))),
        "masked head": (make_head(), (normal(3, 14, 3), normal(3, 14), ragged())),
    }


@pytest.fixture(params=["coefficients", "spectrum", "head", "masked head"])
def case(request, seeded):
    module, inputs = cases()[request.param]
    return module, [x.requires_grad_(x.is_floating_point()) for x in inputs]


def test_gradcheck(case):
    assert torch.autograd.gradcheck(*case, fast_mode=True)


def test_float32_agrees_with_float64(case):
    module, inputs = case
    single = copy.deepcopy(module).to(torch.float32)
    found = single(*(x.float() if x.is_floating_point() else x for x in inputs))
    torch.testing.assert_close(found, module(*inputs).float(), atol=1e-4, rtol=1e-4)


def test_state_dict_restores_a_module(case):
    module, inputs = case
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    blank = copy.deepcopy(module)
    for tensor in blank.state_dict().values():
        tensor.zero_()
    blank.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(blank(*inputs), module(*inputs))


def test_vmap_equals_the_batched_call(case):
    module, inputs = case
    torch.testing.assert_close(vmap(module)(*inputs), module(*inputs))


def test_compiles_as_one_graph_in_both_directions(case):
    module, inputs = case
    results = []
    for function in (torch.compile(module, backend="aot_eager", fullgraph=True), module):
        output = function(*inputs)
        results.append((output, torch.autograd.grad(output.square().sum(), inputs[0])))
    torch.testing.assert_close(*results)


def test_runs_on_another_device_without_reading_values(case):
    module, inputs = case
    expected = module(*inputs).shape
    module, inputs = module.to("meta"), [x.to("meta") for x in inputs]
    with FakeTensorMode(allow_non_fake_inputs=True):
        output = module(*inputs)
    assert (output.shape, output.device.type) == (expected, "meta")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(case):
    module, inputs = case
    expected = module(*inputs)
    torch.testing.assert_close(module.cuda()(*(x.cuda() for x in inputs)).cpu(), expected)


def test_gradients_per_series():
    head, (hidden, y, mask) = cases()["masked head"]
    parameters = dict(head.named_parameters())
    each = vmap(grad(lambda p, *row: functional_call(head, p, row).sum()), (None, 0, 0, 0))
    found = each(parameters, hidden, y, mask)["linear.weight"]
    for row in range(3):
        total = head(hidden[row], y[row], mask[row]).sum()
        torch.testing.assert_close(found[row], torch.autograd.grad(total, head.linear.weight)[0])


def test_a_func_transform_compiles():
    head, hidden, y = make_head().float(), torch.randn(3, 14, 3), torch.randn(3, 14)
    gradient = grad(lambda hidden: head.loss(hidden, y))
    compiled = torch.compile(gradient, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(hidden), gradient(hidden), atol=1e-4, rtol=1e-4)


def test_forecasts_under_vmap_differ_between_rows():
    head, hidden, y = make_head(), normal(9, 3), normal(9).expand(2, 9)
    draws = vmap(lambda y: head.forecast(hidden, y, hidden[:4]), randomness="different")(y)
    assert draws.shape == (2, 100, 4) and (draws[0] != draws[1]).all()


def test_autocast_keeps_the_recursion_in_float32():
    head, hidden, y = make_head().float(), torch.randn(2, 14, 3), torch.randn(2, 14)
    with torch.autocast("cpu", torch.bfloat16):
        loss = head.loss(hidden.bfloat16(), y)
    torch.testing.assert_close(loss, head.loss(hidden, y), rtol=0.05, atol=0)


def test_the_layer_inverts_and_names_its_outputs():
    layer, theta = StableCoefficients(*ORDERS), normal(4, 5)
    assert layer.names == ("ar.L1", "ar.L2", "ar.S3.L3", "ma.L1", "ma.S3.L3")
    torch.testing.assert_close(layer.inverse(layer(theta)), theta)


def test_spectrum_matches_scipy_and_integrates_to_the_variance():
    omega = (torch.arange(4000, dtype=torch.float64) + 0.5) * math.pi / 4000
    spectrum = LogSpectrum((2, 0, 1), [(1, 0, 0, 2), (0, 0, 2, 3)], omega=omega)
    found = spectrum(omega.new_tensor([0.5, -0.3, 0.4, 0.6, -0.5, 0.2]), 1.7).exp()
    ar = np.convolve([1, -0.5, 0.3], [1, 0, -0.4])
    ma = np.convolve([1, 0.6], [1, 0, 0, -0.5, 0, 0, 0.2])
    response = signal.freqz(ma, ar, worN=omega.numpy())[1]
    np.testing.assert_allclose(found, 1.7**2 / math.pi * np.abs(response) ** 2)
    assert found.mean().item() * math.pi == pytest.approx(arma_acovf(ar, ma, 1, 1.7**2)[0])


def test_white_noise_has_a_flat_spectrum():
    found = LogSpectrum((0, 0, 0), omega=3)(torch.zeros(2, 0), 2.0)
    torch.testing.assert_close(found, torch.full((2, 3), math.log(4 / math.pi)))


def test_the_head_scores_as_the_distribution_does():
    head, (hidden, y) = cases()["head"]
    coefficients, sigma, mean = head.paths(hidden[:, 1:])
    series = TVSARMASeries(
        coefficients,
        sigma,
        order=ORDERS[0],
        seasonal_order=ORDERS[1],
        mean=mean,
        past_levels=y[:, :1],
    )
    torch.testing.assert_close(head(hidden, y).sum(-1), series.log_prob(y[:, 1:]))
    torch.testing.assert_close(head.loss(hidden, y), -series.log_prob(y[:, 1:]).sum() / 39)


def test_without_orders_it_is_a_gaussian_head():
    head, hidden, y = make_head([(0, 0, 0)]), normal(6, 3), normal(6)
    _, sigma, mean = (x.detach() for x in head.paths(hidden))
    np.testing.assert_allclose(head(hidden, y).detach(), stats.norm.logpdf(y, mean, sigma))


def test_a_padded_series_gets_what_it_gets_alone():
    head, (hidden, y, mask) = cases()["masked head"]
    mask[0] = True
    hidden[~mask], y[~mask] = math.nan, math.nan
    alone = torch.cat([head(h[m], v[m])[1:] for h, v, m in zip(hidden, y, mask, strict=True)])
    loss = head.loss(hidden, y, mask)
    torch.testing.assert_close(loss, -alone.mean())
    gradients = [torch.autograd.grad(x, head.linear.weight) for x in (loss, -alone.mean())]
    torch.testing.assert_close(*gradients)

    future, kept = normal(5, 3), mask[2]
    padded = head.forecast(hidden[2], y[2], future, mask=kept, generator=torch.manual_seed(1))
    plain = head.forecast(hidden[2, kept], y[2, kept], future, generator=torch.manual_seed(1))
    torch.testing.assert_close(padded, plain)


@pytest.mark.parametrize("stepwise", [False, True])
def test_forecasts_match_statsmodels(stepwise):
    head, y, count = make_head(), normal(150).cumsum(0), 20_000
    hidden = torch.zeros(150, 3, dtype=torch.float64)
    with torch.no_grad():
        head.linear.bias[-1] = 0
        future = (lambda drawn: hidden[0]) if stepwise else hidden[:8]
        draws = head.forecast(hidden, y, future, horizon=8, samples=count).numpy()
        coefficients, sigma, _ = head.paths(hidden[0])
    model = SARIMAX(y.numpy(), order=ORDERS[0], seasonal_order=ORDERS[1], use_exact_diffuse=True)
    parameters = [*coefficients[[0, 1, 3, 2, 4]].tolist(), sigma.item() ** 2]
    expected = model.filter(parameters).get_forecast(8)
    error = (draws.mean(0) - expected.predicted_mean) / expected.se_mean
    assert np.abs(error).max() < 4 / count**0.5
    np.testing.assert_allclose(draws.std(0), expected.se_mean, rtol=4 / (2 * count) ** 0.5)


def test_forecasts_feed_back_and_are_differentiable():
    head, (hidden, y) = cases()["head"]
    seen = []

    def future(drawn):
        seen.append(drawn)
        return drawn.sum(-1, keepdim=True).tanh().expand(-1, -1, 3)

    def forecast(y):
        generator = torch.Generator().manual_seed(0)
        return head.forecast(hidden, y, future, horizon=3, samples=2, generator=generator)

    draws = forecast(y)
    assert draws.shape == (2, 3, 3)
    assert all(torch.equal(seen[k], draws[..., :k]) for k in range(3))
    assert torch.autograd.gradcheck(forecast, y.requires_grad_(), fast_mode=True)


def test_errors_give_what_was_expected_and_what_came():
    head, (hidden, y, mask) = cases()["masked head"]
    layer, spectrum = StableCoefficients(*ORDERS), LogSpectrum(*ORDERS)
    for call, error, words in (
        (lambda: head(hidden[..., :2], y), ValueError, r"\[\.\.\., 14, 3\], got \[3, 14, 2\]"),
        (lambda: head(hidden, y[:, 1:]), ValueError, r"\[\.\.\., 13, 3\], got \[3, 14, 3\]"),
        (lambda: head(hidden, y[:2]), ValueError, r"hidden \[3, 14\], y \[2, 14\]"),
        (lambda: head(hidden, y.float()), TypeError, "torch.float64, got torch.float32"),
        (lambda: head(hidden, y.numpy()), TypeError, "a tensor, got ndarray"),
        (lambda: head(hidden.to("meta"), y), ValueError, "device cpu, got meta"),
        (lambda: head(hidden, y, mask.long()), TypeError, "torch.bool, got torch.int64"),
        (lambda: head(hidden, y, mask[:, 1:]), ValueError, r"14\], got \[3, 13\]"),
        (lambda: head(hidden[:, :1], y[:, :1]), ValueError, "more than 1 times"),
        (lambda: head.forecast(hidden, y, hidden[:2]), ValueError, r"future \[2\]"),
        (lambda: head.forecast(hidden, y, hidden, horizon=2), ValueError, r"2, 3\], got"),
        (lambda: head.forecast(hidden, y, lambda drawn: drawn), TypeError, "a horizon"),
        (lambda: head.forecast(hidden, y, hidden, samples=0), ValueError, "1 or more, got 0"),
        (lambda: layer(y), ValueError, r"\[\.\.\., 5\], got \[3, 14\]"),
        (lambda: layer(torch.ones(5, dtype=torch.long)), TypeError, "floating-point"),
        (lambda: spectrum(normal(5)), TypeError, "torch.float32, got torch.float64"),
    ):
        with pytest.raises(error, match=words):
            call()
