"""Simulation from given paths and from the prior."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.tsa.arima_process import arma_acovf

import tvsarma_torch as tv
from tvsarma_torch.distributions import TVSARMASeries
from tvsarma_torch.ops.stable_prior import nearest_normal
from tvsarma_torch.samplers.spec import Spec


def follows(values, distribution):
    return stats.kstest(np.asarray(values).ravel(), distribution.cdf).pvalue > 1e-3


def test_burn_in_reaches_the_stationary_covariance():
    y = tv.simulate(
        [0.8, -0.5, 0.4],
        2.0,
        order=(1, 0, 1),
        seasonal_order=(1, 0, 0, 4),
        mean=3,
        length=7,
        shape=6000,
    )
    expected = arma_acovf(np.convolve([1, -0.8], [1, 0, 0, 0, 0.5]), [1, 0.4], 7, sigma2=4)
    products = (y[:, :1] - 3) * (y - 3)
    assert (
        np.abs(products.mean(0).numpy() - expected) < 4 * products.std(0).numpy() / 6000**0.5
    ).all()


def test_the_series_obeys_its_equation_at_every_time():
    """White noise from the same seed gives the errors."""
    rng = np.random.default_rng(0)
    paths, sigma, mean = rng.uniform(-0.9, 0.9, (30, 2)), rng.uniform(1, 2, 30), rng.normal(size=30)
    errors = tv.simulate([], sigma, order=(0, 0, 0), burn_in=0).numpy()
    y = tv.simulate(
        paths, sigma, order=(1, 1, 0), seasonal_order=(0, 1, 1, 4), mean=mean, burn_in=0
    )
    w = np.convolve(y, np.convolve([1, -1], [1, 0, 0, 0, -1]))[:30] - mean
    left = w - paths[:, 0] * np.r_[0, w[:-1]]
    np.testing.assert_allclose(left, errors + paths[:, 1] * np.r_[[0] * 4, errors[:-4]], atol=1e-10)


def test_burn_in_runs_at_the_first_coefficients():
    y = tv.simulate([[0.9], [0.0]], [2.0, 1.0], order=(1, 0, 0), shape=3000)
    assert follows(y[:, 0], stats.norm(0, 2 / math.sqrt(1 - 0.81)))
    assert follows(y[:, 1], stats.norm())


def test_student_errors():
    assert follows(tv.simulate([], 2.0, order=(0, 0, 0), dof=3, length=20_000), stats.t(3, scale=2))


def test_simulation_is_differentiable():
    paths = torch.linspace(-0.5, 0.5, 12, dtype=torch.float64).reshape(6, 2).requires_grad_()
    sigma, mean = (paths.new_ones(2, 1).requires_grad_() for _ in range(2))
    assert torch.autograd.gradcheck(
        lambda p, s, m: tv.simulate(p, s, order=(1, 1, 1), mean=m, burn_in=5), (paths, sigma, mean)
    )
    model = spec(volatility="sv")
    assert torch.autograd.gradcheck(lambda s: tv.simulate_prior(model, 5, (2, 1), sigma=s).y, sigma)


def spec(order=(2, 0, 2), **options):
    return Spec(tv.Structure.from_orders(order), **options)


def test_seeds_decide_everything_and_global_state_is_untouched():
    before = torch.get_rng_state()
    model = spec(volatility="dsp", mean="varying", errors="student")
    for run in (
        lambda seed: tv.simulate(torch.tensor([0.5]), order=(1, 0, 0), dof=4, length=9, seed=seed),
        lambda seed: tv.simulate_prior(model, 9, sigma=None, seed=seed).y,
    ):
        assert torch.equal(run(3), run(torch.Generator().manual_seed(3)))
        assert not torch.equal(run(3), run(4))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"coefficients": [0.5, 0.1]}, ValueError, r"\[\.\.\., 1\], got \[2\]"),
        ({"coefficients": ["a"]}, TypeError, "hold numbers"),
        ({"coefficients": [math.nan]}, ValueError, "finite"),
        ({"coefficients": [50.0]}, ValueError, "overflowed"),
        ({"length": None}, ValueError, "a length"),
        ({"sigma": [1, 2]}, ValueError, r"sigma \[2\].*length \[5\]"),
        ({"sigma": -1}, ValueError, "sigma of 0 or more"),
        ({"dof": 0}, ValueError, "dof above zero"),
        ({"burn_in": -1}, ValueError, "burn_in of 0 or more"),
        ({"seed": 0.5}, TypeError, "whole number"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        tv.simulate(**{"coefficients": [0.5], "order": (1, 0, 0), "length": 5, **options})


def test_prior_draws_follow_each_level_of_the_model():
    model = spec(mean="constant", errors="student")
    draws = tv.simulate_prior(model, 6, 2000, burn_in=0)
    assert follows(draws.mu, stats.norm(-15, 3))
    assert follows(draws.kappa, stats.truncnorm(-1.5 / 0.3, 0.5 / 0.3, 0.5, 0.3))
    centred = draws.log_step_variance - draws.mu[:, None]
    eta = centred - draws.kappa[:, None] * torch.nn.functional.pad(centred, (0, 0, 1, -1))
    assert follows(eta, stats.hypsecant(scale=2))
    steps = draws.theta.diff(dim=1, prepend=draws.initial[:, None])
    assert follows(steps / (draws.log_step_variance / 2).exp(), stats.norm())
    partial = draws.initial / (1 + draws.initial**2).sqrt()
    assert follows(partial[:, 3], stats.beta(2, 1, loc=-1, scale=2))
    assert follows(draws.dof, stats.gamma(2, loc=2, scale=10))
    assert follows(draws.mean[:, 0], stats.norm(0, 10))
    assert follows(stats.t.cdf(draws.errors, draws.dof[:, None]), stats.uniform())
    series = TVSARMASeries(draws.coefficients, order=(2, 0, 2), mean=draws.mean)
    torch.testing.assert_close(series.errors(draws.y), draws.errors)


def test_the_three_noise_models():
    walk = tv.GaussianRandomWalk(mu_mean=-2.0, mu_sd=1e-9)
    priors = tv.Priors(
        variance_shape=3.0, variance_scale=2.0, sv_persistence_sd=1e-9, volatility_steps=walk
    )

    def log_variance(volatility, sigma):
        model = spec((0, 0, 0), volatility=volatility, priors=priors)
        draws = tv.simulate_prior(model, 4, 3000, sigma=sigma, burn_in=0)
        assert follows(draws.errors / draws.sigma, stats.norm())
        return 2 * draws.sigma.log()

    constant = log_variance("constant", None)
    assert follows(constant[:, 0].exp(), stats.invgamma(3, scale=2)) and not constant.diff().any()
    sv = log_variance("sv", 2.0) - math.log(4)
    assert follows(sv[:, 2] - 0.86 * sv[:, 1], stats.t(3, scale=0.1))
    assert follows(sv[:, 0] * math.sqrt(1 - 0.86**2), stats.t(3, scale=0.1))
    dsp = log_variance("dsp", None)
    assert follows(dsp.diff(), stats.norm(0, math.exp(-1)))
    assert follows(dsp[:, 0], stats.norm(0, math.sqrt(9 + math.exp(-2))))


def test_other_priors_and_held_coefficients():
    priors = tv.Priors(steps=tv.Horseshoe(), initial="paper")
    draws = tv.simulate_prior(spec(priors=priors, constant=("ma.L2",)), 5, 2000, burn_in=0)
    mean, sd = nearest_normal(1, 2)
    assert follows(draws.initial[:, 1], stats.norm(mean, sd / math.sqrt(2)))
    eta = draws.log_step_variance - draws.mu[:, None]
    assert follows(eta[..., :3], stats.hypsecant(scale=2))
    assert draws.kappa.isnan().all() and draws.mu[:, 3].isnan().all()
    assert draws.coefficients.diff(dim=1).any(1).all(0).tolist() == [True, True, True, False]


def test_an_overflow_is_counted_and_an_unknown_prior_refused():
    with pytest.warns(RuntimeWarning, match="of 3000 series drawn from the prior overflowed"):
        priors = tv.Priors(variance_shape=1e-3)
        tv.simulate_prior(spec(priors=priors), 2, 3000, sigma=None, burn_in=0)

    class Mine(tv.Horseshoe):
        pass

    with pytest.raises(TypeError, match="got Mine"):
        tv.simulate_prior(spec(priors=tv.Priors(steps=Mine())), 5)


def test_the_prior_honours_a_transform_and_refuses_terms_in_the_mean():
    plain = tv.simulate_prior(tv.TVSARMA((1, 0, 0)), 9).y
    logged = tv.simulate_prior(tv.TVSARMA((1, 0, 0), transform="log"), 9).y
    torch.testing.assert_close(logged, plain.exp())
    for option in ({"shocks": True}, {"calendar": "US"}):
        with pytest.raises(ValueError, match=f"{next(iter(option))}= has no prior"):
            tv.simulate_prior(tv.TVSARMA((1, 0, 0), **option), 9)
