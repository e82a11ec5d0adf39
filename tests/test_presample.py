"""The stationary pre-sample: its law against SARIMAX and dense algebra, and its carry."""

import math

import numpy as np
import pytest
import torch
from sampler_support import assert_gaussian, normals, ops, source, spec
from scipy.stats import sem
from statsmodels.tsa.statespace.sarimax import SARIMAX

from experiments.constant import CASES, measure
from tvsarma_torch.ops.carry import Carry, log_joint, pick_up, put_down
from tvsarma_torch.ops.likelihood import Layout, Observed
from tvsarma_torch.ops.linear import Regression
from tvsarma_torch.ops.polynomials import densify, expand, unconstrain
from tvsarma_torch.samplers import prepare

LENGTH = 60
MODELS = {
    "AR": ((1, 0, 0), (1, 0, 0, 12), [0.9, 0.98]),
    "AR of orders 2": ((2, 0, 0), (2, 0, 0, 4), [1.2, -0.5, 0.3, 0.6]),
    "AR at periods 4 and 6": ((1, 0, 0), [(1, 0, 0, 4), (1, 0, 0, 6)], [-0.7, 0.98, 0.8]),
    "seasonal MA": ((0, 0, 0), (0, 0, 1, 12), [-0.98]),
    "MA": ((0, 0, 2), (0, 0, 1, 12), [-0.4, 0.3, -0.98]),
    "mixed": ((1, 0, 1), (1, 0, 1, 12), [0.98, 0.97, 0.5, -0.6]),
    "cancelling": ((1, 0, 1), None, [0.8, -0.8]),
}


def constant_model(name, variance=1.7):
    """The layout, paths and series of one lane, and SARIMAX's log-likelihood of that series."""
    order, seasonal, values = MODELS[name]
    structure, y = spec(order, seasonal).structure, 2 * normals(0, 1, LENGTH)
    values = torch.tensor(values, dtype=torch.float64)
    p, q = structure.ar_span, structure.ma_span
    ar, ma = expand(values, structure)
    dense = torch.cat([densify(ar, structure.ar_lags), densify(ma, structure.ma_lags)])
    reference = SARIMAX(y[0].numpy(), order=(p, 0, q), tolerance=0)
    weight = torch.full_like(y, 1 / variance)
    led = torch.cat([y.new_zeros(1, p), y], 1)
    series = Observed(led, y.new_zeros(1, q), weight, weight[:, :1])
    paths = unconstrain(values, structure).expand(1, LENGTH + 1, -1)
    expected = reference.loglike([*dense.tolist(), variance])
    return Layout(structure, stationary=True), paths, series, expected


def presample_posterior(layout, paths, series):
    """The mean and precision of u, and the log of the integral of `log_joint` over u."""
    zero = paths.new_zeros(layout.structure.ar_span + layout.structure.ma_span)

    def density(u):
        return log_joint(layout, paths, series, u[None])[0]

    slope = torch.autograd.functional.jacobian(density, zero)
    precision = -torch.autograd.functional.hessian(density, zero, vectorize=True)
    mean = torch.linalg.solve(precision, slope)
    return (
        mean,
        precision,
        density(mean) + (len(zero) * math.log(math.tau) - precision.logdet()) / 2,
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_with_the_pre_sample_integrated_out_is_sarimaxs(name):
    layout, paths, series, expected = constant_model(name)
    mean, _, integral = presample_posterior(layout, paths, series)
    constant = (LENGTH + len(mean)) * torch.log(series.weight[0, 0] / math.tau) / 2
    assert float(integral + constant) == pytest.approx(expected, abs=1e-6, rel=0)


@pytest.mark.parametrize("name", ["AR", "AR of orders 2", "AR at periods 4 and 6", "seasonal MA"])
def test_where_the_carry_is_exact_its_target_is_sarimaxs_likelihood(name):
    layout, paths, series, expected = constant_model(name, variance=1.0)
    z = normals(1, 1, layout.structure.ar_span + layout.structure.ma_span)
    found = Carry(layout, series, z).log_density(paths.diff(dim=1, prepend=0 * paths[:, :1]))
    constant = (z * z).sum() / 2 - LENGTH * math.log(math.tau) / 2
    assert float(found + constant) == pytest.approx(expected, abs=1e-6, rel=0)


@pytest.mark.parametrize("name", MODELS)
def test_the_carry_is_one_to_one_with_the_jacobian_that_it_reports(name):
    layout, paths, series, _ = constant_model(name)
    paths = paths + 0.1 * normals(2, *paths.shape).cumsum(1)
    series = series._replace(weight=normals(3, 1, LENGTH).exp())
    z = normals(1, 1, layout.structure.ar_span + layout.structure.ma_span)
    presample, log_jacobian = put_down(layout, paths, series, z)
    torch.testing.assert_close(pick_up(layout, paths, series, presample), z)
    slopes = torch.func.jacrev(lambda z: put_down(layout, paths, series, z[None])[0][0])(z[0])
    torch.testing.assert_close(log_jacobian[0], torch.linalg.slogdet(slopes)[1])


@pytest.mark.parametrize("name", ["AR at periods 4 and 6", "mixed", "cancelling"])
def test_a_stationary_pre_sample_is_drawn_from_its_dense_posterior(name, backend):
    (layout, paths, series, _), lanes = constant_model(name), 2000
    lead = layout.structure.ar_span + layout.structure.ma_span
    series = series._replace(presample_precision=normals(3, 1, lead).exp())
    steps = 0.05 * normals(2, *paths.shape)
    steps[:, 0] = paths[:, 0]
    mean, precision, _ = presample_posterior(layout, steps.cumsum(1), series)

    def many(value):
        return value.expand(lanes, *value.shape[1:])

    prior, none = series.presample_precision.expand(1, len(mean)), torch.zeros(1, 0).long()
    fixed = series.values[:, -LENGTH:], normals(0, 1, LENGTH, 0), none, prior
    regression = Regression(*map(many, fixed))
    found = ops(backend).draw_linear(
        source(lanes), layout, many(steps), many(series.weight), regression, many(prior)
    )
    assert_gaussian(found.unknowns, mean, torch.linalg.inv(precision))
    assert not found.unsolved.any()


def test_the_errors_before_the_start_swell_with_the_season_only_if_the_later_ones_do():
    model, noise = spec((1, 1, 0), (0, 0, 1, 24), volatility="sv"), normals(0, 100, 1001)
    flat = (prepare(model, noise.cumsum(1)).early_profile == 1).all(1)
    assert flat.sum() >= 93  # 2 in 100 are expected to have a false wave

    # Differencing takes the first time, so the 25 before the start are those from -24 to 0.
    size = 1 + 0.7 * torch.sin(torch.arange(-24, 1001) * math.tau / 24).double()
    found = prepare(model, (noise * size[24:]).cumsum(1)).early_profile.rsqrt()
    torch.testing.assert_close(found.mean(0), size[:25], atol=0.05, rtol=0)


@pytest.mark.filterwarnings("ignore::tvsarma_torch.FitWarning")
@pytest.mark.parametrize(
    ("name", "stated"), [("AR(0.9)(0.95)", 0.03), ("MA(-0.4)(-0.9)", 0.12), ("A real jump", None)]
)
def test_only_a_real_early_change_is_reported(name, stated):
    """The manual's chance of a false move holds on series that its study did not see."""
    case = CASES[name]
    fit = case.model().fit(case.simulate(6, seed=1000), draws=300, thin=3, progress=False)
    early = measure(fit)["moves"][:, 0]
    if case.before:
        assert early[:, 1].mean() > 0.9 and early[:, 0].mean() < 0.3
    else:
        assert early.mean() < stated + 3 * sem(early.mean(1)) and early.max() < 0.9
        assert np.median(fit.diagnostics()["ess_paths"]) > 100
