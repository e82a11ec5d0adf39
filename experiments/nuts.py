"""The exact sampler against Pyro's NUTS on a short ARMA(1,1) series with a break.

The Pyro model is written from the equations, and shares only the data's scaling with the
library. It has no log χ² mixture, so the comparison also bounds that approximation.
μ's prior is N(-7, 1.5²), so that forty points can show a change.
"""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from tvsarma_torch.mcmc import rhat_and_ess
from tvsarma_torch.ops.structure import Structure
from tvsarma_torch.samplers import (
    DynamicShrinkage,
    Priors,
    Problem,
    Spec,
    lane_keys,
    make_sampler,
    prepare,
)

from .common import Study, make_parser

LENGTH = 40
TIMES = [0, 15, 25, 39]
NAMES = [f"{side} at {t + 1}" for t in TIMES for side in ("ar", "ma")]
NAMES += ["mu ar", "mu ma", "kappa ar", "kappa ma", "log sigma"]
PRIORS = Priors(steps=DynamicShrinkage(-7, 1.5, 0.3, 0.2), variance_shape=3, variance_scale=2)


def series() -> Problem:
    e, y = np.random.default_rng(3).normal(size=LENGTH + 1), np.zeros(LENGTH + 1)
    for t in range(1, LENGTH + 1):
        y[t] = (0.6 if t <= LENGTH // 2 else -0.1) * y[t - 1] + e[t] + 0.4 * e[t - 1]
    return prepare(
        Spec(Structure.from_orders((1, 0, 1)), priors=PRIORS), torch.from_numpy(y[None, 1:])
    )


def model(y: Tensor) -> Tensor:
    """Returns the quantities of `NAMES`."""
    zero, time = y.new_zeros(2), torch.arange(LENGTH)
    mu = pyro.sample("mu", dist.Normal(zero - 7, 1.5).to_event(1))
    kappa = pyro.sample("kappa", dist.Uniform(zero - 1, zero + 1).to_event(1))
    pyro.factor("kappa prior", dist.Normal(0.3, 0.2).log_prob(kappa).sum())
    # η is the log of a squared half-Cauchy; each step is a standard normal times exp(h / 2).
    eta = 2 * pyro.sample("scales", dist.HalfCauchy(y.new_ones(2, LENGTH)).to_event(2)).log()
    z = pyro.sample("z", dist.Normal(y.new_zeros(2, LENGTH), 1).to_event(2))
    first = pyro.sample("first", dist.Uniform(zero - 1, zero + 1).to_event(1))
    variance = pyro.sample("variance", dist.InverseGamma(zero[0] + 3, 2))
    # The stationary y[0] is its own error plus an independent part, (φ + ψ) times an AR(1).
    e0, past = variance.sqrt() * pyro.sample("presample", dist.Normal(zero, 1).to_event(1))
    y0 = e0 + first.sum() * past / (1 - first[0] ** 2).sqrt()

    memory = (kappa[:, None, None] ** (time[:, None] - time).clamp(min=0)).tril()
    h = mu[:, None] + (memory @ eta[..., None])[..., 0]
    theta = (first / (1 - first**2).sqrt())[:, None] + (z * (h / 2).exp()).cumsum(1)
    phi, psi = coefficients = theta / (1 + theta**2).sqrt()
    drive = y - phi * torch.cat([y0[None], y[:-1]]) - psi * e0 * (time == 0)
    errors = torch.linalg.solve_triangular(
        torch.diag(psi[1:], -1), drive[:, None], upper=False, unitriangular=True
    )
    pyro.factor("y", -(errors**2).sum() / (2 * variance) - LENGTH * variance.log() / 2)
    return torch.cat([coefficients[:, TIMES].T.flatten(), mu, kappa, variance.log()[None] / 2])


def nuts_chain(problem: Problem, seed: int, draws: int, depth: int) -> dict[str, np.ndarray]:
    data = (problem.base[0],)
    kernel = NUTS(
        model,
        target_accept_prob=0.9,
        max_tree_depth=depth,
        jit_compile=True,
        ignore_jit_warnings=True,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        run = MCMC(kernel, num_samples=draws, warmup_steps=draws // 3, disable_progbar=True)
        run.run(*data)
    samples = run.get_samples()
    kept = [
        pyro.condition(model, {k: v[i] for k, v in samples.items()})(*data) for i in range(draws)
    ]
    return {"draws": torch.stack(kept).numpy(), "divergences": np.array(len(kernel._divergences))}


def exact_chains(problem: Problem, draws: int) -> Tensor:
    chain = torch.arange(8)
    sampler = make_sampler("exact", problem.take(0 * chain))
    state, kept = sampler.init(lane_keys(0, 0 * chain, chain)), []
    for sweep in range(-draws, 3 * draws):
        state, _ = sampler.step(state, draws)
        if sweep >= 0 and sweep % 3 == 0:
            theta = state.steps.cumsum(1)[:, 1:][:, TIMES].flatten(1)
            parts = (
                theta / (1 + theta**2).sqrt(),
                state.mu,
                state.kappa,
                state.noise["log_variance"] / 2,
            )
            kept.append(torch.cat(parts, 1))
    return torch.stack(kept, 1)


def mean_and_error(draws: Tensor) -> tuple[Tensor, Tensor]:
    return draws.mean((0, 1)), draws.std((0, 1)) / rhat_and_ess(draws)[1].sqrt()


def main(argv: list[str] | None = None) -> None:
    parser = make_parser("nuts", __doc__, samplers=False)
    study, problem = Study(parser.parse_args(argv)), series()
    draws, depth = (12, 2) if study.quick else (750, 7)
    runs = [
        study.kept(
            f"nuts-{seed}",
            (draws, depth, PRIORS),
            problem.base,
            lambda seed=seed: nuts_chain(problem, seed, draws, depth),
        )
        for seed in range(2)
    ]
    theirs = torch.from_numpy(np.stack([run["draws"] for run in runs]))
    ours, table = exact_chains(problem, 3 * draws), {}
    centre = ours.mean((0, 1))
    for moment, function in (
        ("mean", lambda x: x),
        ("mean deviation", lambda x: (x - centre).abs()),
    ):
        (a, a_error), (b, b_error) = (
            mean_and_error(function(ours)),
            mean_and_error(function(theirs)),
        )
        table |= {
            (moment, "exact"): a,
            (moment, "NUTS"): b,
            (moment, "z"): (a - b) / torch.hypot(a_error, b_error),
        }
    study.table(
        "nuts",
        "Posterior moments, and their differences in Monte Carlo errors",
        pd.DataFrame(table, NAMES),
    )
    means = pd.DataFrame(dict(zip(("mean", "error"), mean_and_error(theirs), strict=True)), NAMES)
    means.to_csv(study.folder / "nuts_means.csv", float_format="%.5g")
    largest = max(float(value.abs().max()) for key, value in table.items() if key[1] == "z")
    divergences, ess = (
        sum(int(run["divergences"]) for run in runs),
        float(rhat_and_ess(theirs)[1].min()),
    )
    print(f"Largest |z| {largest:.2f} of {2 * len(NAMES)}.")
    print(f"NUTS had {divergences} divergences and a least ESS of {ess:.0f}.")
    study.finish()


if __name__ == "__main__":
    main()
