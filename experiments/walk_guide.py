"""How well SVI finds a break, under Pyro's AutoNormal and under WalkGuide, against the sampler.

    python -m experiments.walk_guide

Eight AR(1) series of 300 values, whose coefficient falls from 0.7 to -0.3 half way.
"""

import time
import warnings
from functools import partial

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import tvsarma_torch as tv
from experiments.common import QUICK_RUN, Study, make_parser
from tvsarma_torch.distributions import TVSARMASeries, WalkGuide, shrinkage_walk

ORDER = (1, 0, 0)
stable = tv.nn.StableCoefficients(ORDER)


def model(y):
    mu = pyro.sample("mu", dist.Normal(-12.0, 3.0))
    with pyro.plate("series", len(y)):
        initial = pyro.sample("initial", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        theta = shrinkage_walk("theta", initial, mu, kappa=0.5, length=y.shape[-1])
        pyro.sample("y", TVSARMASeries(stable(theta), order=ORDER), obs=y)
    return stable(theta)


def by_svi(kind, y, quick):
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    guide = kind(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(2 if quick else 1000):
        svi.step(y)
    with torch.no_grad():
        return torch.stack([pyro.condition(model, guide(y))(y) for _ in range(4 if quick else 200)])


def by_sampling(y, quick):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if quick else "default", tv.FitWarning)
        fit = tv.TVSARMA(ORDER, mean="zero").fit(y, progress=False, **QUICK_RUN if quick else {})
    return fit.coefficients.flatten(0, 1).float()


def main(argv: list[str] | None = None) -> None:
    study = Study(make_parser("walk_guide", __doc__, samplers=False).parse_args(argv))
    truth = torch.where(torch.arange(300) < 150, 0.7, -0.3)[:, None]
    y, rows = tv.simulate(truth, order=ORDER, shape=1 if study.quick else 8, seed=1), {}
    methods = {kind.__name__: partial(by_svi, kind) for kind in (AutoNormal, WalkGuide)}
    for name, method in (methods | {"TVSARMA.fit": by_sampling}).items():
        began = time.process_time()
        low, median, high = method(y, study.quick).nanquantile(torch.tensor([0.025, 0.5, 0.975]), 0)
        errors = (median - truth).square().mean((1, 2)).sqrt()
        rows[name] = {
            "mean RMSE": errors.mean().item(),
            "least": errors.min().item(),
            "most": errors.max().item(),
            "in 95% band": ((low < truth) & (truth < high)).float().mean().item(),
            "CPU seconds": time.process_time() - began,
        }
    study.table("errors", "The posterior median of each series' path", pd.DataFrame(rows).T)
    study.finish()


if __name__ == "__main__":
    main()
