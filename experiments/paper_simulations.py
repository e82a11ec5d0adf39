"""The paper's Experiments 1 and 2, with both samplers.

The first ten datasets get each sampler's default fit, with four chains. On the others ffbsx runs
one chain, as in the paper, four datasets at a time. Without --data, the datasets are simulated
from the paper's designs, and there are no results of other methods to compare with.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tvsarma_torch as tv

from . import paper_figures as figures
from .common import SPECTRUM_DRAWS, Record, Study, diagnostics, make_parser
from .designs import DESIGNS, LENGTH, OMEGA, Design
from .paper_starts import QUICK_LENGTH, from_starts, model_of

EXPERIMENTS = {"exp1": "log_step_variance", "exp2": "mu"}  # what the paper's five starts vary
FIRST = 10
LANES = 4


def measure(design: Design, length: int, fit: tv.Fit) -> Record:
    spectra = fit.log_spectrum(OMEGA, draws=SPECTRUM_DRAWS)
    truth, bands = design.coefficients(length).T, fit.bands()
    covered = [
        ((bands[name].low <= path) & (path <= bands[name].high)).double().mean(-1).numpy()
        for name, path in zip(fit.coefficient_names, truth, strict=True)
    ]
    return {
        "mse": (spectra - design.log_spectrum(length)).square().mean((1, 2)).numpy(),
        "coverage": np.stack(covered, -1),
        "variance": fit.sigma[..., -1].square().mean((0, 1)).numpy(),
        "spectra": spectra.numpy().astype(np.float16),
    }


def run(study: Study, name: str, sampler: str, y: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """A row a dataset, and the estimated spectra. The table is written again after every fit."""
    model, first = model_of(name), 1 if study.quick else FIRST
    size = LANES if sampler == "ffbsx" else 1
    groups = [(at, 1) for at in range(min(first, len(y)))]
    groups += [(at, size) for at in range(first, len(y), size)]
    rows, spectra = [], []
    for at, size in groups:
        record = study.fit(
            f"{name}-{at + 1:02d}",
            model,
            y[at : at + size],
            sampler,
            partial(measure, DESIGNS[name], y.shape[1]),
            chains=4 // size,
            seed=at,
        )
        own = diagnostics(record).assign(mse=record["mse"], variance=record["variance"])
        own[[f"coverage_{c}" for c in model.coefficient_names]] = record["coverage"]
        rows.append(own.set_axis(pd.Index(at + 1 + own.index, name="dataset")))
        spectra.append(record["spectra"])
        pd.concat(rows).to_csv(study.folder / f"{name}_{sampler}.csv")
    return pd.concat(rows), np.concatenate(spectra).astype(np.float64)


def accuracy(own: dict[str, pd.DataFrame], peers: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for method, table in (
        own | {peer: pd.DataFrame({"mse": peers[peer]}) for peer in peers}
    ).items():
        rows[method] = {
            "median MSE, first ten": table["mse"].iloc[:FIRST].median(),
            "median MSE, all": table["mse"].median(),
            "largest MSE": table["mse"].max(),
            **table.filter(regex="coverage|variance").mean().add_prefix("mean "),
        }
        if f"prototype_{method}" in peers:
            ratio = table["mse"] / peers[f"prototype_{method}"]
            rows[method]["median ratio to its prototype, first ten"] = ratio.iloc[:FIRST].median()
            rows[method]["median ratio to its prototype, all"] = ratio.median()
    return pd.DataFrame(rows)


def convergence(
    results: dict[str, dict[str, pd.DataFrame]], samplers: list[str], first: int
) -> pd.DataFrame:
    """Over the first datasets of each experiment, where both samplers ran four chains."""
    rows, rates = {}, {}
    for sampler in samplers:
        table = pd.concat({name: own[sampler].iloc[:first] for name, own in results.items()})
        rates[sampler] = table[["ess_paths", "ess_hyper"]].min(axis=1) / table["cpu_seconds"]
        medians = ["rhat_paths", "ess_paths", "rhat_hyper", "ess_hyper", "sweeps", "cpu_seconds"]
        rows[sampler] = {
            "datasets": len(table),
            "meet the convergence bar": (table["status"] == "ok").sum(),
            **table[medians].median().add_prefix("median "),
            "most cpu_seconds": table["cpu_seconds"].max(),
            "median worst ESS per CPU second": rates[sampler].median(),
        }
    if len(rates) == 2:
        rows["exact"]["median ratio of that to ffbsx"] = (rates["exact"] / rates["ffbsx"]).median()
    return pd.DataFrame(rows)


def draw_spectra(
    study: Study, name: str, tables: dict[str, pd.DataFrame], spectra: dict[str, np.ndarray]
) -> None:
    chosen = {}
    for sampler, table in tables.items():
        mse = table["mse"].to_numpy()
        picks = {
            p: np.nanargmin(np.abs(mse - np.nanpercentile(mse, p))) for p in figures.PERCENTILES
        }
        chosen[sampler] = {p: (mse[at], spectra[sampler][at]) for p, at in picks.items()}
    design = DESIGNS[name]
    truth = design.log_spectrum(spectra[sampler].shape[1]).numpy()
    shared = (design.title, OMEGA.numpy(), truth, chosen)
    figures.save(figures.heat_maps(*shared), study.folder, f"{name}_heat_maps")
    for over in ("time", "frequency"):
        figures.save(figures.slices(*shared, over), study.folder, f"{name}_over_{over}")


def load(
    folder: Path | None, name: str, count: int, length: int
) -> tuple[np.ndarray, pd.DataFrame]:
    """The datasets, ``[dataset, time]``, and other methods' MSE on them."""
    if folder is None:
        return DESIGNS[name].simulate(count, length)[0].numpy(), pd.DataFrame()
    y = tv.read_series(folder / f"{name}.csv").to_numpy().T[:count].copy()
    peers = pd.read_csv(folder / "log_spectrum_mse.csv", index_col=["experiment", "dataset"])
    return y, peers.loc[name].sort_index().iloc[: len(y)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser("paper_simulations", __doc__)
    parser.add_argument(
        "--data", type=Path, help="folder of exp1.csv, exp2.csv and log_spectrum_mse.csv"
    )
    parser.add_argument("--datasets", type=int, help="how many an experiment (50; 2 if quick)")
    arguments = parser.parse_args(argv)
    study = Study(arguments)
    count = arguments.datasets or (2 if study.quick else 50)
    results, errors = {}, {}
    for name, varied in EXPERIMENTS.items():
        title = DESIGNS[name].title
        y, peers = load(arguments.data, name, count, QUICK_LENGTH if study.quick else LENGTH)
        tables, spectra = {}, {}
        for sampler in study.samplers:
            tables[sampler], spectra[sampler] = run(study, name, sampler, y)
        study.table(f"{name}_accuracy", f"{title}, {len(y)} datasets", accuracy(tables, peers))
        draw_spectra(study, name, tables, spectra)
        from_starts(study, name, varied, [-17, -16, -15, -14, -13])
        results[name] = tables
        errors[title] = {sampler: table["mse"].to_numpy() for sampler, table in tables.items()}
        if "adaptspec" in peers:
            errors[title]["AdaptSpec"] = peers["adaptspec"].to_numpy()
    figures.save(figures.box_plots(errors), study.folder, "mse")
    table = convergence(results, study.samplers, 1 if study.quick else FIRST)
    study.table("convergence", "Default fits of the first datasets of both experiments", table)
    study.finish()


if __name__ == "__main__":
    main()
