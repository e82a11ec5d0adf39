"""One suite for every distribution, then each against an independent reference."""

import math

import numpy as np
import pyro
import pytest
import torch
from polyagamma import polyagamma_pdf, random_polyagamma
from pyro import poutine
from pyro.distributions import Normal
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.infer.reparam import TransformReparam
from scipy import integrate, special, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

from tvsarma_torch.distributions import (
    DynamicShrinkageProcess,
    PolyaGamma,
    TVSARMASeries,
    Z,
    shrinkage_walk,
)

ORDERS = {"order": (2, 1, 1), "seasonal_order": (1, 0, 1, 2)}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def series(coefficients, sigma, mean, values, errors, levels, dof=None, **options):
    past = {"past_values": values, "past_errors": errors, "past_levels": levels}
    return TVSARMASeries(coefficients, sigma, mean=mean, dof=dof, **past, **ORDERS, **options)


def series_parameters():
    paths = 0.3 * normal(3, 8, 5), normal(3, 8).exp(), normal(8)
    return *paths, normal(3, 4), normal(3), normal(3, 1)


def padded(*parameters):
    times = torch.arange(8, device=parameters[0].device)
    mask = torch.stack([times >= 0, times < 5, (times >= 2) & (times < 7)])
    return series(*parameters, mask=mask)


# A constructor, its parameters for a batch of three, and the event shape.
CASES = {
    "z": (Z, lambda: (tensor([0.5, 0.1, 3]), tensor(0.5), normal(3), tensor(2.0)), ()),
    "polya-gamma": (PolyaGamma, lambda: (tensor([0.0, -0.9, 12]),), ()),
    "shrinkage": (
        lambda mu, kappa: DynamicShrinkageProcess(mu, kappa, 6),
        lambda: (tensor(-15.0), tensor([-0.5, 0.0, 0.9])),
        (6,),
    ),
    "series": (series, series_parameters, (8,)),
    "padded student series": (padded, lambda: (*series_parameters(), tensor([5.0, 8, 30])), (8,)),
}


@pytest.fixture(params=CASES)
def case(request, seeded):
    make, parameters, event = CASES[request.param]
    return make, parameters(), event


@pytest.mark.parametrize("shape", [(), (2,), (4, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_dtypes_and_support(case, shape, dtype):
    make, parameters, event = case
    distribution = make(*(p.to(dtype) for p in parameters))
    assert (distribution.batch_shape, distribution.event_shape) == ((3,), event)
    value = distribution.sample(shape)
    log_prob = distribution.log_prob(value)
    assert (value.shape, log_prob.shape) == ((*shape, 3, *event), (*shape, 3))
    assert value.dtype == log_prob.dtype == dtype
    assert distribution.support.check(value).all() and log_prob.isfinite().all()


def test_expand_and_plates(case):
    make, parameters, event = case
    distribution = make(*parameters)
    with poutine.trace() as tracer, pyro.plate("inner", 3), pyro.plate("outer", 2):
        value = pyro.sample("x", distribution)
    assert value.shape == (2, 3, *event) and not torch.equal(value[0], value[1])
    torch.testing.assert_close(tracer.trace.log_prob_sum(), distribution.log_prob(value).sum())
    expanded = distribution.expand((2, 3))
    torch.testing.assert_close(
        expanded.log_prob(value[0]), distribution.log_prob(value[0]).expand(2, 3)
    )
    assert expanded.mean.shape == value.shape and distribution.batch_shape == (3,)
    with pytest.raises(RuntimeError):
        distribution.expand((2,))


def test_gradcheck_of_log_prob_in_the_parameters_and_the_value(case):
    make, parameters, _ = case
    inputs = [x.requires_grad_() for x in (make(*parameters).sample(), *parameters)]
    assert torch.autograd.gradcheck(lambda v, *p: make(*p).log_prob(v), inputs, fast_mode=True)


def assert_mean(draws, expected):
    error = draws.std(0) / len(draws) ** 0.5
    assert ((draws.mean(0) - expected).abs() <= 4.5 * error + 1e-12).all()


def test_draws_have_the_stated_moments(case):
    make, parameters, _ = case
    distribution = make(*parameters)
    draws = distribution.sample((8000,))
    assert_mean(draws, distribution.mean)
    if not isinstance(distribution, TVSARMASeries):
        assert_mean((draws - distribution.mean) ** 2, distribution.variance)


def test_draws_follow_log_prob(case):
    """The score has mean zero only if the draws come from the density that is differentiated."""
    make, parameters, _ = case
    parameters = [p.requires_grad_() for p in parameters]
    distribution = make(*parameters)
    batches = distribution.log_prob(distribution.sample((100, 50))).sum((1, 2))
    scores = [torch.autograd.grad(total, parameters, retain_graph=True) for total in batches]
    for score in zip(*scores, strict=True):
        assert_mean(torch.stack(score), 0.0)


@pytest.mark.parametrize("name", ["z", "shrinkage", "series"])
def test_rsample_has_the_gradient_of_the_mean(name):
    make, parameters, _ = CASES[name]
    parameters = [p.requires_grad_() for p in parameters()]

    def gradient(value):
        parts = torch.autograd.grad(value.sum(), parameters, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    draws = [gradient(make(*parameters).rsample((50,)) / 50) for _ in range(60)]
    assert_mean(torch.stack(draws), gradient(make(*parameters).mean))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(case):
    make, parameters, _ = case
    there = make(*(p.cuda() for p in parameters))
    value = there.sample()
    torch.testing.assert_close(there.log_prob(value).cpu(), make(*parameters).log_prob(value.cpu()))


def test_z_is_the_logit_of_a_beta():
    x = np.linspace(-8, 8, 17)
    p = special.expit((x - 1) / 2)
    expected = stats.beta.logpdf(p, 0.7, 2.0) + np.log(p * (1 - p) / 2)
    np.testing.assert_allclose(Z(0.7, 2.0, tensor(1.0), 2.0).log_prob(tensor(x)), expected)


def test_the_quantiles_of_z_are_those_of_a_hyperbolic_secant():
    levels = tensor([1e-9, 0.2, 0.5, 0.9])
    found = Z(loc=tensor(1.0), scale=3.0).expand([4]).icdf(levels)
    np.testing.assert_allclose(found, stats.hypsecant.ppf(levels, 1, 6), rtol=1e-6)
    with pytest.raises(NotImplementedError, match="default a and b"):
        Z(0.7).icdf(levels)


def test_z_keeps_its_tails_in_float32():
    draws = Z().sample((400_000,))
    assert draws.dtype == torch.float32
    assert stats.kstest(np.exp(draws.double().numpy() / 2), "halfcauchy").pvalue > 1e-3
    expected = len(draws) * stats.halfcauchy.sf(math.exp(17 / 2))
    for tail in (draws > 17, draws < -17):
        assert abs(tail.sum().item() - expected) < 4 * expected**0.5
    assert Z(0.001, 0.001).sample((1000,)).isfinite().all()
    assert Z().log_prob(torch.tensor(500.0)).item() == pytest.approx(-250 - math.log(math.pi))


@pytest.mark.parametrize("tilt", [0.0, 0.005, 0.5, -3.0, 40.0])
def test_polya_gamma_matches_the_polyagamma_package(tilt):
    theirs = random_polyagamma(1, tilt, size=10_000, method="devroye", random_state=0)
    for dtype in (torch.float32, torch.float64):
        ours = PolyaGamma(torch.tensor(tilt, dtype=dtype)).sample((10_000,))
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    distribution = PolyaGamma(tensor(tilt))
    x = np.quantile(theirs, np.linspace(0.01, 0.99, 30))
    found = distribution.log_prob(tensor(x)).exp()
    np.testing.assert_allclose(found, polyagamma_pdf(x, 1, abs(tilt)), rtol=1e-6)

    grid = np.linspace(-9, 3, 4001)
    x = np.exp(grid)
    weights = distribution.log_prob(tensor(x)).exp().numpy() * x
    mean, variance = distribution.mean.item(), distribution.variance.item()
    moments = [integrate.trapezoid(weights * f, grid) for f in (1, x, (x - mean) ** 2)]
    np.testing.assert_allclose(moments, [1, mean, variance], rtol=1e-9)


def test_the_shrinkage_density_is_that_of_its_innovations():
    h = -15 + 3 * normal(5)
    eta = (h + 15 - 0.6 * torch.cat([tensor([0.0]), h[:-1] + 15])).numpy()
    found = DynamicShrinkageProcess(tensor(-15.0), 0.6, 5).log_prob(h)
    assert found.item() == pytest.approx(stats.hypsecant.logpdf(eta, scale=2).sum())


def test_both_non_centred_forms_give_the_process():
    process = DynamicShrinkageProcess(tensor([-15.0, -9.0]), 0.6, 7)

    @poutine.reparam(config={"h": TransformReparam()})
    def model():
        with pyro.plate("series", 4):
            pyro.sample("h", process.to_event(1))
            shrinkage_walk("theta", tensor([1.0, 2.0]), process.mu, process.kappa, 7)

    trace = poutine.trace(model).get_trace()
    value = {name: site["value"] for name, site in trace.nodes.items() if "value" in site}
    torch.testing.assert_close(
        process.log_prob(value["h"]), Z(tensor(0.5)).log_prob(value["h_base"]).sum(-1)
    )
    steps = value["theta"].mT.diff(prepend=tensor([[1.0], [2.0]]).expand(4, 2, 1))
    h = 2 * (steps / value["theta_steps"]).log()
    expected = Z(tensor(0.5)).log_prob(value["theta_innovations"]).sum(-1)
    torch.testing.assert_close(process.log_prob(h), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("order", "seasonal"),
    [
        ((2, 0, 0), (0,) * 4),
        ((0, 0, 2), (0,) * 4),
        ((1, 0, 1), (1, 0, 2, 4)),
        ((1, 1, 1), (0, 1, 1, 4)),
    ],
)
def test_the_likelihood_matches_statsmodels(order, seasonal):
    """With a past of zeros, the first state is the first error times the selection vector."""
    y = normal(60)
    model = SARIMAX(y.numpy(), order=order, seasonal_order=seasonal, simple_differencing=True)
    values = {name: 0.4 * normal().tanh().item() for name in model.param_names[:-1]}
    parameters = [*values.values(), 1.3**2]
    model.update(parameters)
    selection = model.ssm["selection"]
    model.ssm.initialize_known(np.zeros(model.k_states), 1.3**2 * selection @ selection.T)
    span = len(y) - model.nobs
    coefficients = tensor([values[n] for kind in ("ar", "ma") for n in values if n[:2] == kind])
    ours = TVSARMASeries(
        coefficients,
        1.3,
        order=order,
        seasonal_order=seasonal,
        length=60 - span,
        past_levels=y[:span],
    )
    expected = model.loglikeobs(parameters)
    np.testing.assert_allclose(ours.pointwise_log_prob(y[span:]), expected, rtol=1e-9)


def test_time_varying_student_likelihood_matches_a_loop():
    parameters = series_parameters()
    coefficients, sigma, mean, values, errors, levels = (
        x.tolist() if x.ndim == 1 else x[0].tolist() for x in parameters
    )
    y, total = normal(8), 0.0
    for t, (a1, a2, sa, m1, sm) in enumerate(coefficients):
        ar, ma = np.convolve([1, -a1, -a2], [1, 0, -sa]), np.convolve([1, m1], [1, 0, sm])
        values.append(y[t].item() - levels[-1] - mean[t])
        levels.append(y[t].item())
        errors.append(ar @ values[::-1][:5] - ma[1:] @ errors[::-1][:3])
        total += stats.t.logpdf(errors[-1], 4.5, scale=sigma[t])
    distribution = series(*parameters, dof=4.5)
    assert distribution.log_prob(y)[0].item() == pytest.approx(total)
    np.testing.assert_allclose(distribution.errors(y)[0], errors[3:])


def test_padding_may_hold_nan_and_changes_nothing():
    coefficients, sigma, mean, *past = series_parameters()
    y = normal(3, 8)
    for x in (coefficients, sigma, y):
        x[1, 5:], x[2, :2], x[2, 7:] = math.nan, math.nan, math.nan
        x.requires_grad_()
    together = padded(coefficients, sigma, mean, *past).log_prob(y)[2]
    values, errors, levels = past
    alone = series(coefficients[2, 2:7], sigma[2, 2:7], mean[2:7], values[2], errors, levels[2])
    alone = alone.log_prob(y[2, 2:7])
    torch.testing.assert_close(together, alone)
    gradients = [torch.autograd.grad(x, (coefficients, sigma, y)) for x in (together, alone)]
    torch.testing.assert_close(*gradients)


def test_svi_and_nuts_find_a_conjugate_posterior():
    """Given a past of zeros, an AR(1) coefficient is a regression slope."""
    y = TVSARMASeries(tensor([0.6]), order=(1, 0, 0), length=40).sample((2,))
    precision = 1 + y[:, :-1].square().sum(-1)
    mean = (y[:, :-1] * y[:, 1:]).sum(-1) / precision

    def model():
        with pyro.plate("series", 2):
            phi = pyro.sample("phi", Normal(tensor(0.0), 1.0))
            pyro.sample("y", TVSARMASeries(phi[:, None, None], order=(1, 0, 0), length=40), obs=y)

    guide = AutoDelta(model)
    svi = SVI(model, guide, pyro.optim.SGD({"lr": 1 / precision.max().item()}), Trace_ELBO())
    for _ in range(40):
        svi.step()
    torch.testing.assert_close(guide.median()["phi"], mean, atol=1e-4, rtol=0)

    mcmc = MCMC(NUTS(model), 150, 50, disable_progbar=True)
    mcmc.run()
    standard = (mcmc.get_samples()["phi"] - mean) * precision.sqrt()
    # Four standard errors, for an effective sample of 50 in each series.
    assert standard.mean(0).abs().max() < 4 / 50**0.5
    assert abs(standard.std() - 1) < 4 / 200**0.5


def test_nuts_runs_on_the_centred_and_non_centred_process():
    y = normal(10)

    def model():
        h = pyro.sample("h", DynamicShrinkageProcess(tensor(0.0), 0.5, 10))
        theta = shrinkage_walk("theta", tensor([0.0]), -8.0, 0.5, 10)
        pyro.sample("y", TVSARMASeries(theta.tanh(), (h / 2).exp(), order=(0, 0, 1)), obs=y)

    mcmc = MCMC(NUTS(model, max_tree_depth=3), 15, 15, disable_progbar=True)
    mcmc.run()
    for name in ("h", "theta_innovations", "theta_steps"):
        draws = mcmc.get_samples()[name]
        assert draws.isfinite().all() and (draws.std(0) > 0).all()


def test_errors_give_what_was_expected_and_what_came():
    def make(coefficients=None, sigma=1.0, **options):
        coefficients = 0.1 * normal(8, 5) if coefficients is None else coefficients
        return TVSARMASeries(coefficients, sigma, **ORDERS, **options)

    for call, error, words in (
        (lambda: make(normal(8, 4)), ValueError, r"\[\.\.\., 5\], got \[8, 4\]"),
        (lambda: make(sigma=normal(7).exp()), ValueError, r"coefficients \[8\], sigma \[7\]"),
        (lambda: make(sigma=torch.ones(8)), TypeError, "torch.float64, got torch.float32"),
        (lambda: make(sigma=normal(8).to("meta")), ValueError, "device cpu, got meta"),
        (lambda: make(sigma=-1.0), ValueError, "sigma"),
        (lambda: make(dof=0.0), ValueError, "dof above zero"),
        (lambda: make(length=1), ValueError, "1 times, got 8"),
        (lambda: make(past_errors=normal(2)), ValueError, r"\[\.\.\., 3\], got \[2\]"),
        (lambda: make(mask=torch.ones(8)), TypeError, "torch.bool, got torch.float32"),
        (lambda: make(mask=torch.arange(8) != 3), ValueError, "a gap inside"),
        (lambda: make().log_prob(normal(9)), ValueError, r"\[\.\.\., 8\], got \[9\]"),
        (lambda: make().log_prob(normal(8) * math.nan), ValueError, "finite"),
        (lambda: Z(normal(2).exp(), normal(3).exp()), ValueError, r"a \[2\], b \[3\]"),
        (lambda: DynamicShrinkageProcess(0.0, 1.5, 4), ValueError, "kappa"),
        (lambda: DynamicShrinkageProcess(0.0, 0.5, 4).log_prob(normal(4)), TypeError, "float32"),
        (lambda: PolyaGamma(torch.tensor(1)), TypeError, "floating-point"),
    ):
        with pytest.raises(error, match=words):
            call()
