"""Simulation-based calibration of both samplers (Talts et al., 2018).

Each replication draws parameters from the prior and a series from them, runs one chain from the
sampler's own default start, and ranks the true values among the draws. The ranks are uniform if
the sampler is right and has converged. The bands on their distribution functions are
simultaneous over the rank axis (Säilynoja, Bürkner and Vehtari, 2022).

The priors are the defaults, but for a proper IG(3, 2) on a constant variance, and unit scales
where a real fit takes the pre-sample's from the data. `ffbsx` is given data from its own priors on
the pre-sample and on the initial coefficients. In two models, the seasonal coefficient
starts between 0.86 and 0.97 in size.
"""

import time
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.stats import binom

from tvsarma_torch.ops.structure import Structure
from tvsarma_torch.samplers import Priors, Spec, make_sampler

from .common import Record, Study, make_parser
from .joint import draw_joint

PRIORS = Priors(variance_shape=3, variance_scale=2, offset=1e-12)
MODELS = {
    "ARMA(1,1)": Spec(Structure.from_orders((1, 0, 1)), priors=PRIORS),
    "ARMA(2,2)": Spec(Structure.from_orders((2, 0, 2)), priors=PRIORS),
    "periods 4 and 12": Spec(
        Structure.from_orders((0, 0, 1), [(1, 0, 0, 4), (0, 0, 1, 12)]), priors=PRIORS
    ),
    "ARMA(1,1), sv": Spec(Structure.from_orders((1, 0, 1)), "sv", priors=PRIORS),
    "ARMA(1,1), dsp": Spec(Structure.from_orders((1, 0, 1)), "dsp", priors=PRIORS),
    "seasonal AR near 0.95": Spec(Structure.from_orders((1, 0, 0), (1, 0, 0, 12)), priors=PRIORS),
    "seasonal MA near -0.95": Spec(Structure.from_orders((0, 0, 1), (0, 0, 1, 12)), priors=PRIORS),
    "ARMA(1,1), clock and pattern": Spec(
        Structure.from_orders((1, 0, 1)), priors=PRIORS, clock=10, seasons=(6,)
    ),
}
# The normal law of θ₀ for the two near 0.95, by the coefficient's number. θ = 3 gives 0.95.
NEAR_UNIT_ROOT = {
    "seasonal AR near 0.95": {1: (3.0, 0.65)},
    "seasonal MA near -0.95": {1: (-3.0, 0.65)},
}
DRAWS = 99
BATCH = 100


def _quantities(spec: Spec, draw: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    theta, sigma, out = draw["theta"], draw["sigma"], {}
    for k, name in enumerate(spec.structure.names):
        out |= {f"{name} first": theta[:, 0, k], f"{name} last": theta[:, -1, k]}
        out |= {f"mu {name}": draw["mu"][:, k], f"kappa {name}": draw["kappa"][:, k]}
    out["sigma"] = sigma[:, sigma.shape[1] // 2]
    if spec.seasons:
        out |= {"first wave": draw["waves"][:, 0], "third wave": draw["waves"][:, 2]}
    return out | {
        name: draw[name]
        for name in draw
        if name.startswith(("sv_", "volatility_mu", "volatility_k"))
    }


def replicate(
    title: str, name: str, seed: tuple[int, ...], lanes: int, length: int, warmup: int, thin: int
) -> Record:
    rng, spec, laws = np.random.default_rng(seed), MODELS[title], NEAR_UNIT_ROOT.get(title, {})
    if name == "ffbsx":
        spec = replace(spec, priors=replace(PRIORS, presample="independent"))
        mean, sd, *_ = make_sampler(name, draw_joint(spec, rng, 1, length)[0]).initial
        laws = {k: (float(mean[0, k]), float(sd[0, k])) for k in range(spec.structure.size)} | laws
    problem, truth = draw_joint(spec, rng, lanes, length, normal_start=laws)
    sampler, began = make_sampler(name, problem), time.process_time()
    state = sampler.init(truth.keys)  # first, so that the chains start as they always do
    for k, law in laws.items():
        for field, value in zip(sampler.initial, (*law, 0, 0), strict=True):
            field[:, k] = value
    true = _quantities(spec, sampler.draw(truth))
    target = torch.stack(list(true.values()))
    ranks = torch.zeros(target.shape, dtype=torch.long)
    for sweep in range(1 - warmup, DRAWS * thin + 1):
        state, _ = sampler.step(state, warmup)
        if sweep > 0 and sweep % thin == 0:
            ranks += torch.stack(list(_quantities(spec, sampler.draw(state)).values())) < target
    failed = int((~state.errors.isfinite().all(1)).sum())
    seconds = time.process_time() - began
    return {
        "ranks": ranks.numpy(),
        "names": np.array(list(true)),
        "failed": np.array(failed),
        "seconds": np.array(seconds),
    }


def _cumulative(ranks: NDArray) -> NDArray:
    return np.stack([np.bincount(row, minlength=DRAWS + 1).cumsum()[:-1] for row in ranks])


def _extremity(counts: NDArray, total: int) -> NDArray:
    """Each row's smallest pointwise two-sided tail probability."""
    levels = np.arange(1, DRAWS + 1) / (DRAWS + 1)
    return 2 * np.minimum(
        binom.cdf(counts, total, levels), binom.sf(counts - 1, total, levels)
    ).min(1)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser("calibration", __doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--length", type=int, default=100)
    parser.add_argument("--thin", type=int, default=30)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="TITLE")
    arguments = parser.parse_args(argv)
    study = Study(arguments)
    total, run = arguments.replications, (arguments.length, 1000, arguments.thin)
    if study.quick:
        total, run = 8, (30, 10, 1)
    uniform = np.random.default_rng(0).integers(
        DRAWS + 1, size=(200 if study.quick else 10_000, total)
    )
    null = _extremity(_cumulative(uniform), total)
    gamma, levels = np.quantile(null, 0.01), np.arange(1, DRAWS + 1) / (DRAWS + 1)
    band = binom.ppf([[gamma / 2], [1 - gamma / 2]], total, levels) / total - levels

    shape = len(study.samplers), len(MODELS)
    figure, axes = plt.subplots(
        *shape, figsize=(17, 2.7 * shape[0]), sharey=True, squeeze=False, layout="constrained"
    )
    rows = {}
    for sampler, row in zip(study.samplers, axes, strict=True):
        for i, (title, axis) in enumerate(zip(MODELS, row, strict=True)):
            if title not in arguments.models or (sampler == "ffbsx" and MODELS[title].seasons):
                axis.set_axis_off()
                continue
            jobs = [
                (title, sampler, (i, start), min(BATCH, total - start), *run)
                for start in range(0, total, BATCH)
            ]
            parts = [
                study.kept(f"{sampler}-{i}-{job[2][1]}", job, [], lambda job=job: replicate(*job))
                for job in jobs
            ]
            ranks, names = np.concatenate([part["ranks"] for part in parts], 1), parts[0]["names"]
            counts = _cumulative(ranks)
            extremity = _extremity(counts, total)
            outside = extremity < gamma
            paths = np.char.endswith(names, "first") | np.char.endswith(names, "last")
            rows[sampler, title] = {
                "quantities": len(names),
                "outside the band": int(outside.sum()),
                "smallest p": (null <= extremity.min()).mean(),
                "90% coverage of coefficients": ((ranks >= 5) & (ranks < 95))[paths].mean(),
                "failed chains": sum(int(part["failed"]) for part in parts),
                "CPU seconds": sum(float(part["seconds"]) for part in parts),
                "which": ", ".join(names[outside]),
            }
            axis.fill_between(levels, *band, color="0.88", linewidth=0)
            for line, out in zip(counts / total - levels, outside, strict=True):
                axis.plot(levels, line, color="C3" if out else "C0", linewidth=0.7)
            axis.set(title=f"{sampler}:\n{title}", xlabel="rank, as a fraction")
        row[0].set_ylabel("ECDF less uniform")
    figure.savefig(study.folder / "calibration.png", dpi=90)
    plt.close(figure)
    study.table(
        "calibration",
        f"{total} replications, 99% simultaneous bands",
        pd.DataFrame.from_dict(rows, orient="index"),
    )
    study.finish()


if __name__ == "__main__":
    main()
