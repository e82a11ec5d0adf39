"""The filters and samplers against dense Gaussian algebra, and the noise against SciPy."""

import numpy as np
import pytest
import torch
from polyagamma import random_polyagamma
from sampler_support import assert_gaussian, normals, ops, source, spec
from scipy import integrate, stats

from tvsarma_torch.ops import likelihood, polya_gamma
from tvsarma_torch.ops.chain import filter_backward
from tvsarma_torch.ops.extended_kalman import filter_and_sample
from tvsarma_torch.ops.likelihood import Layout, Observed
from tvsarma_torch.ops.linear import Regression
from tvsarma_torch.ops.log_variance import MIXTURE
from tvsarma_torch.ops.polynomials import constrain, densify, expand
from tvsarma_torch.ops.random_walk import smoother

LENGTH, SIZE = 11, 3


def eye(size):
    return torch.eye(size, dtype=torch.float64)


def walk_posterior(curvature, linear, sd):
    """Mean and covariance of the whitened steps, flattened over time and coordinate."""
    to_path = (
        torch.kron(torch.ones(len(sd), len(sd)).tril().double(), eye(sd.shape[1])) * sd.flatten()
    )
    covariance = torch.linalg.inv(
        eye(sd.numel()) + to_path.T @ torch.block_diag(*curvature) @ to_path
    )
    return covariance @ to_path.T @ linear.flatten(), covariance


def linear_map(draw, size):
    """The mean and covariance of ``draw(noise)``, which is affine in its standard normal noise."""
    results = draw(torch.cat([torch.zeros(1, size).double(), eye(size)]))
    root = results[1:] - results[0]
    return results[0], root.T @ root


@pytest.mark.parametrize("log_variance", [-2.0, -40.0])
@pytest.mark.parametrize("slope", [1.0, 0.6])
def test_the_scalar_chain_matches_dense_algebra(log_variance, slope):
    precision, linear = normals(0, 1, LENGTH) ** 2, normals(1, 1, LENGTH)
    precision[:, 4:6] = linear[:, 4:6] = 0
    variance = torch.exp(log_variance + 3 * normals(2, 1, LENGTH))
    variance[:, 0] = 1
    time = torch.arange(LENGTH).double()
    to_path = (slope ** (time[:, None] - time)).tril() * variance.sqrt()
    covariance = torch.linalg.inv(eye(LENGTH) + to_path.T @ torch.diag(precision[0]) @ to_path)
    pull = to_path.T @ linear[0]

    filtered = filter_backward(
        precision, linear, variance, torch.tensor([[slope]], dtype=torch.float64)
    )
    found = linear_map(lambda noise: filtered.sample(noise)[1] / variance.sqrt(), LENGTH)
    torch.testing.assert_close(found, (covariance @ pull, covariance))
    evidence = (covariance.logdet() + pull @ covariance @ pull) / 2
    torch.testing.assert_close(filtered.log_evidence().sum(), evidence)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize("log_variance", [-1.0, -20.0, -40.0])
def test_the_vector_smoother_matches_dense_algebra(log_variance, dtype, tolerance):
    slopes, linear = normals(0, LENGTH, SIZE), normals(1, LENGTH, SIZE)
    curvature = slopes[..., None] * slopes[:, None]
    sd = torch.exp((log_variance + 2 * normals(2, LENGTH, SIZE)) / 2)
    sd[0], sd[6, 1] = 1, 2
    draw = smoother(curvature[None].to(dtype), sd[None].to(dtype))
    found = linear_map(
        lambda noise: (
            draw(linear[None].to(dtype), noise.view(-1, LENGTH, SIZE).to(dtype)).flatten(1).double()
        ),
        sd.numel(),
    )
    torch.testing.assert_close(found, walk_posterior(curvature, linear, sd), atol=tolerance, rtol=0)


@pytest.mark.parametrize("log_variance", [-3.0, -40.0])
def test_the_extended_filter_on_a_linear_model_is_the_kalman_smoother(log_variance):
    x, y, weight = normals(0, LENGTH, SIZE), normals(1, LENGTH), normals(2, LENGTH) ** 2
    sd = torch.exp((log_variance + normals(3, LENGTH + 1, SIZE)) / 2)
    sd[0] = 1
    padded = torch.cat([0 * x[:1], x * weight[:, None].sqrt()])
    linear = torch.cat([0 * x[:1], x * (weight * y)[:, None]])
    expected = walk_posterior(padded[..., None] * padded[:, None], linear, sd)

    def draw(noise):
        inputs = (v.expand(len(noise), *v.shape) for v in (y, x, weight, 0 * sd[0], sd))
        steps, errors = noise[:, LENGTH:].unflatten(1, sd.shape), noise[:, :LENGTH]
        observe = lambda state, row: ((state * row).sum(-1), row)  # noqa: E731
        return (filter_and_sample(observe, *inputs, steps, errors) / sd).flatten(1)

    torch.testing.assert_close(linear_map(draw, sd.numel() + LENGTH), expected)


def dense_errors(structure, theta, values, past_errors):
    """The errors from ``values`` (led by their pre-sample), by a plain loop."""
    ar, ma = expand(constrain(theta, structure), structure)
    ar, ma = densify(ar, structure.ar_lags), densify(ma, structure.ma_lags)
    errors, p, q = list(past_errors), structure.ar_span, structure.ma_span
    for t in range(len(theta)):
        error = values[p + t] - ar[t] @ values[t : p + t].flip(0)
        errors.append(error - ma[t] @ torch.stack(errors[t:]).flip(0))
    return torch.stack(errors[q:])


@pytest.mark.parametrize(("regressors", "gaps"), [(0, []), (2, [0, 9, 10, 23])])
def test_the_unknowns_are_drawn_from_their_dense_posterior(backend, regressors, gaps):
    structure, length, lanes = spec((2, 1, 1), (1, 0, 1, 2)).structure, 24, 4000
    p, q = structure.ar_span, structure.ma_span
    steps = 0.1 * normals(0, length + 1, structure.size)
    steps[0] = torch.tensor([0.8, -0.3, 0.5, -0.6, 0.9])
    y, design = normals(1, length + 1), normals(2, length, regressors)
    weight, prior = normals(3, length).exp(), normals(4, p + q + regressors + len(gaps)).exp()

    def errors(x):
        whole = y.index_add(0, torch.tensor(gaps, dtype=torch.long), x[p + q + regressors :])
        values = torch.cat([x[:p], whole.diff() - design @ x[p + q : p + q + regressors]])
        return dense_errors(structure, steps.cumsum(0)[1:], values, x[p : p + q])

    slopes = torch.autograd.functional.jacobian(errors, 0 * prior)
    covariance = torch.linalg.inv(torch.diag(prior) + slopes.T @ (weight[:, None] * slopes))
    mean = -covariance @ slopes.T @ (weight * errors(0 * prior))

    def many(value):
        return value.expand(lanes, *value.shape)

    regression = Regression(
        *map(many, (y.diff(), design, torch.tensor(gaps, dtype=torch.long), prior))
    )
    found = ops(backend).draw_linear(
        source(lanes), Layout(structure), many(steps), many(weight), regression, many(prior)
    )
    assert_gaussian(found.unknowns, mean, covariance)
    torch.testing.assert_close(found.errors[5, q:], errors(found.unknowns[5]))
    torch.testing.assert_close(found.weighted_squares[5], weight @ found.errors[5, q:] ** 2)


@pytest.mark.parametrize("theta", [0.2, 30.0])
def test_stopping_once_the_pre_sample_has_died_out_changes_nothing(theta):
    """The twin stops early at a small MA coefficient, and must not near a unit root."""
    length, steps = 400, torch.zeros(4, 401, 1, dtype=torch.float64)
    steps[:, 0] = theta
    none = torch.zeros(4, 0, dtype=torch.long)
    regression = Regression(
        normals(0, 4, length), normals(0, 4, length, 0), none, torch.ones(4, 1).double()
    )
    arguments = (
        Layout(spec((0, 0, 1)).structure),
        steps,
        torch.ones(4, length).double(),
        regression,
        normals(1, 4, 1),
    )
    found = [ops(name).draw_linear(source(4), *arguments) for name in ("numba", "torch")]
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


def test_the_likelihood_and_its_gradient_match_a_plain_loop():
    structure = spec((2, 0, 1), [(1, 0, 0, 2), (0, 0, 1, 40)]).structure
    paths = (0.1 * normals(0, 1, 90, 7)).cumsum(1).requires_grad_()
    series = Observed(normals(1, 1, 94), normals(2, 1, 41), normals(3, 1, 90).exp(), None)
    values = torch.cat([series.values[0, :4], series.values[0, 4:] - paths[0, :, 5]])
    errors = dense_errors(structure, paths[0, :, :5], values, series.past_errors[0])
    expected = -(paths[0, :, 6] + series.weight[0] * errors**2 / paths[0, :, 6].exp()).sum() / 2
    value, gradient = likelihood.value_and_gradient(Layout(structure, 5, 6), paths.detach(), series)
    torch.testing.assert_close(value[0], expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, paths)[0])


@pytest.mark.parametrize("tilt", [0.0, 0.7, -1.38, 1.39, 6.0, 45.0])
def test_polya_gamma_draws_match_the_polyagamma_package(backend, tilt):
    draws = (
        ops(backend).draw_polya_gamma(source(50), torch.full((50, 1001), tilt).double()).flatten()
    )
    theirs = random_polyagamma(
        1, tilt, size=200_000, method="devroye", random_state=np.random.default_rng(0)
    )
    assert stats.ks_2samp(draws, theirs).pvalue > 1e-3
    mean = np.tanh(tilt / 2) / (2 * tilt) if tilt else 0.25
    assert abs(draws.mean() - mean) < 4 * draws.std() / len(draws) ** 0.5


@pytest.mark.parametrize("tilt", [0.0, 1.38, 1.39])
def test_polya_gamma_proposals_are_accepted_four_times_in_five(tilt):
    """Their failure bound rests on this. The worst tilt is 2 log 2."""
    noise = ops("torch").uniform(source(100), 1500).view(-1, 1, 3)
    _, accepted = polya_gamma._first_accepted(torch.full((len(noise),), tilt).double(), noise)
    assert accepted.double().mean() > 0.8 - 4 * (0.16 / len(noise)) ** 0.5


def test_uniform_normal_and_gamma_draws_match_scipy(backend):
    own, noise = ops(backend), source(40)
    assert stats.kstest(own.uniform(noise, 2500).flatten(), "uniform").pvalue > 1e-3
    assert stats.kstest(own.normal(noise, 2501).flatten(), "norm").pvalue > 1e-3
    for shape in (0.3, 1.0, 250.0):
        draws = own.gamma(noise, torch.full((40, 1000), shape).double()).flatten()
        assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


def test_lanes_streams_and_blocks_are_uncorrelated(backend):
    own = ops(backend)
    draws = [own.normal(source(6, stream), 20_000, block) for stream in (1, 2) for block in (0, 1)]
    assert_gaussian(torch.cat(draws).T, torch.zeros(24), eye(24))


def test_the_mixture_is_within_the_stated_distance_of_log_chi_square():
    x = np.linspace(-70, 8, 80_001)
    mixture = sum(w * stats.norm.pdf(x, m, v**0.5) for w, m, v in MIXTURE)
    exact = stats.chi2.pdf(np.exp(x), 1) * np.exp(x)
    assert integrate.trapezoid(np.abs(mixture - exact), x) / 2 < 0.0011
