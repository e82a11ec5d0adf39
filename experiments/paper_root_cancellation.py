"""The paper's study of an ARMA(1,1) whose roots nearly cancel in the first half of the series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import paper_figures as figures
from .common import Study, make_parser
from .designs import DESIGNS
from .paper_starts import from_starts


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(make_parser("paper_root_cancellation", __doc__).parse_args(argv))
    records = from_starts(study, "cancelling", "mu", [-17, -15, -13])
    length = len(next(iter(records.values()))["root_distance"])
    time, truth = np.arange(1, length + 1), DESIGNS["cancelling"].coefficients(length).numpy()
    halves = {"cancelling half": np.s_[: length // 2], "other half": np.s_[length // 2 :]}

    figure, (axes,) = figures.grid(1, 3, "How near the AR and MA roots are to cancelling")
    for axis, name in zip(axes, ("exp1", "cancelling"), strict=False):
        axis.plot(time, DESIGNS[name].coefficients(length).sum(-1), color=figures.TRUTH)
        axis.axhline(0, color="grey", linewidth=0.6)
        axis.set(title=f"{DESIGNS[name].title}: φ + ψ", xlabel="time", ylim=(-1.5, 1.5))
    axes[2].plot(time, np.abs(truth.sum(-1)), color=figures.TRUTH, label="truth")
    rows = {}
    for sampler, record in records.items():
        axes[2].plot(time, record["root_distance"], color=figures.COLOURS[sampler], label=sampler)
        median, low, high = record["pooled"]
        for half, times in halves.items():
            rows[sampler, half] = {
                "mean band width": (high - low)[times].mean(),
                "mean error of median": np.abs(median - truth)[times].mean(),
                "coverage": ((low <= truth) & (truth <= high))[times].mean(),
                "mean gap between runs": np.ptp(record["paths"][:, 0], axis=0)[times].mean(),
                "share of times under 0.1": (record["root_distance"][times] < 0.1).mean(),
            }
    axes[2].set(title="fit.root_cancellation(): |φ + ψ|", xlabel="time")
    axes[2].legend()
    figures.save(figure, study.folder, "root_distance")
    study.table("halves", "The coefficients in each half", pd.DataFrame(rows))
    study.finish()


if __name__ == "__main__":
    main()
