"""TV-SAR(1,2) with stochastic volatility on US industrial production, beside the authors' fit.

The file is the series as the paper's authors detrended it, in their package TVMultiSARMA.jl.
--reference is a CSV of their posterior by date, with columns such as phi_1_q025, phi_1_median and
phi_1_q975 for each of phi_1, Phi_1, Phi_2 and sigma.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import tvsarma_torch as tv
from tvsarma_torch.detrend import local_mean

from . import paper_figures as figures
from .common import Study, diagnostics, make_parser, path_bands, stand_in

THEIR_NAMES = {"ar.L1": "phi_1", "ar.S12.L12": "Phi_1", "ar.S12.L24": "Phi_2", "sigma": "sigma"}


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser("industrial_production", __doc__)
    parser.add_argument(
        "file", nargs="?", type=Path, help="the detrended series; optional if quick"
    )
    parser.add_argument("--reference", type=Path, help="the authors' medians and bands")
    arguments = parser.parse_args(argv)
    if arguments.file is None and not arguments.quick:
        parser.error("give the file of the detrended series")
    try:
        if arguments.file:
            y = tv.read_series(arguments.file).iloc[:, 0]
        else:
            y = np.log(stand_in()) - local_mean(np.log(stand_in()), period=12)
        theirs = tv.read_series(arguments.reference) if arguments.reference else None
    except tv.ReadError as error:
        parser.error(str(error))
    study = Study(arguments)
    model = tv.TVSARMA((1, 0, 0), (2, 0, 0, 12), volatility="sv")
    records = {s: study.fit("sar12-sv", model, y, s, path_bands) for s in study.samplers}

    figure, axes = figures.grid(
        2, 2, "TV-SAR(1,2), sv: medians and 95% bands", (5, 2.5), sharex=True
    )
    inside: dict[str, dict[str, float]] = {sampler: {} for sampler in records}
    for axis, (name, their_name) in zip(axes.flat, THEIR_NAMES.items(), strict=True):
        for sampler, record in records.items():
            figures.draw_band(axis, y.index, record[name], figures.COLOURS[sampler], sampler)
        axis.set(title=name, yscale="log" if name == "sigma" else "linear")
        if theirs is None:
            continue
        band = theirs[[f"{their_name}_{part}" for part in ("median", "q025", "q975")]].dropna()
        axis.plot(band.index, band.iloc[:, 0], color="black", linewidth=0.9, label="authors")
        axis.plot(band.index, band.iloc[:, 1:], color="black", linewidth=0.6, linestyle=":")
        for sampler, record in records.items():
            ours = pd.Series(record[name][0], y.index).reindex(band.index)
            inside[sampler][name] = ours.between(band.iloc[:, 1], band.iloc[:, 2]).mean()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figures.save(figure, study.folder, "paths")
    if theirs is not None:
        title = "Share of dates at which our median is inside the authors' band"
        study.table("inside", title, pd.DataFrame(inside))
    table = pd.concat({sampler: diagnostics(record) for sampler, record in records.items()})
    study.table("diagnostics", "Diagnostics of the default fits", table.droplevel(-1))
    study.finish()


if __name__ == "__main__":
    main()
