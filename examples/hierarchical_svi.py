"""Fit a hierarchical TV-SARMA model by SVI.

    python examples/hierarchical_svi.py

The series share one dynamic shrinkage path for their coefficients, and each has its own offset
from it. In the simulated panel the AR coefficient jumps half way and the seasonal MA one does not.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_median

import tvsarma_torch as tv
from tvsarma_torch.distributions import TVSARMASeries, WalkGuide, shrinkage_walk

ORDERS = {"order": (1, 0, 0), "seasonal_order": (0, 0, 1, 12)}
stable = tv.nn.StableCoefficients(**ORDERS)


def model(y):
    zeros = y.new_zeros(stable.size)
    initial = pyro.sample("initial", dist.Normal(zeros, 1.0).to_event(1))
    mu = pyro.sample("mu", dist.Normal(zeros - 10, 3.0).to_event(1))
    shared = shrinkage_walk("shared", initial, mu, kappa=0.5, length=y.shape[-1])
    spread = pyro.sample("spread", dist.HalfNormal(zeros + 0.5).to_event(1))
    with pyro.plate("series", len(y)):
        offset = pyro.sample("offset", dist.Normal(zeros, spread).to_event(1))
        sigma = pyro.sample("sigma", dist.LogNormal(zeros[0], 1.0))
        coefficients = stable(shared + offset[..., None, :])
        pyro.sample("y", TVSARMASeries(coefficients, sigma[..., None], **ORDERS), obs=y)
    return coefficients


def main(series=30, length=200, steps=2000):
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    theta = torch.tensor([0.0, 0.5]) + 0.2 * torch.randn(series, 1, 2).repeat(1, length, 1)
    theta[:, length // 2 :, 0] += 1.0
    truth = stable(theta)
    y = tv.simulate(truth, **ORDERS, burn_in=0, seed=1)

    guide = WalkGuide(model, init_loc_fn=init_to_median)
    optimizer = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.1 ** (1 / steps)})
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    for _ in range(steps):
        svi.step(y)

    with torch.no_grad():
        draws = torch.stack([pyro.condition(model, guide(y))(y) for _ in range(50)])
    fitted = (draws.median(0).values - truth).square().mean().sqrt().item()
    constant = (truth.mean(1, keepdim=True) - truth).square().mean().sqrt().item()
    print(f"RMSE of the paths {fitted:.3f}; of the best constant coefficients {constant:.3f}")
    return fitted, constant


if __name__ == "__main__":
    main()
