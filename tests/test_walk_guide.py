"""The guide for shrinkage walks: its density, its plates, and that it finds a break."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import tvsarma_torch as tv
from tvsarma_torch.distributions import TVSARMASeries, WalkGuide, shrinkage_walk
from tvsarma_torch.distributions.guide import _Pulled

stable = tv.nn.StableCoefficients((1, 0, 0))


@pytest.fixture(autouse=True)
def seeded():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def model(y, subsample=None):
    mu = pyro.sample("mu", dist.Normal(-12.0, 3.0))
    with pyro.plate("series", len(y), subsample_size=subsample) as rows:
        initial = pyro.sample("initial", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        theta = shrinkage_walk("theta", initial, mu[..., None], kappa=0.5, length=y.shape[-1])
        pyro.sample("y", TVSARMASeries(stable(theta), order=(1, 0, 0)), obs=y[rows])


def test_the_guide_s_family_holds_the_exact_posterior_of_a_normal_walk():
    sd, y, variates = torch.randn(3, 7, dtype=torch.float64)
    sd, precision, target = sd.exp(), torch.ones_like(y), y.clone()
    for t in reversed(range(6)):  # what y[t:] ~ N(path[t:], 1) says of path[t]
        later = 1 / (1 / precision[t + 1] + sd[t + 1] ** 2)
        precision[t], target[t] = 1 + later, (y[t] + later * target[t + 1]) / (1 + later)
    design = torch.ones(7, 7).tril() * sd
    information = torch.eye(7) + design.T @ design
    mean = torch.linalg.solve(information, design.T @ y)
    exact = torch.distributions.MultivariateNormal(mean, precision_matrix=information)
    standard = dist.Normal(0 * y, 1.0).to_event(1)
    guide = dist.TransformedDistribution(standard, [_Pulled(sd, target, precision)])
    for steps in (guide.rsample(), variates):
        torch.testing.assert_close(guide.log_prob(steps), exact.log_prob(steps))


def test_it_finds_a_break():
    truth = torch.where(torch.arange(300) < 150, 0.7, -0.3)[:, None]
    y, guide = tv.simulate(truth, order=(1, 0, 0), shape=4, seed=1), WalkGuide(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(250):
        svi.step(y)
    with torch.no_grad():
        paths = stable(torch.stack([guide(y)["theta"] for _ in range(30)])).median(0).values
    # A constant has 0.5, AutoNormal 0.35 after four times the steps, and the sampler about 0.15.
    assert (paths - truth).square().mean().sqrt() < 0.22


def test_it_takes_subsamples_and_vectorised_particles():
    y, guide = torch.randn(6, 20), WalkGuide(model)
    elbo = Trace_ELBO(num_particles=3, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), elbo)
    assert torch.tensor([svi.step(y, 2) for _ in range(3)]).isfinite().all()
    assert guide.targets.theta_steps.shape == (6, 1, 20)
    assert guide.median(y)["theta"].shape == (6, 20, 1)
