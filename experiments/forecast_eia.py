"""tv.auto on the logs of 24 evenly spaced EIA series, a year ahead from three origins.

    Rscript experiments/forecast_eia_baselines.R eia_forecast_baselines.csv
    python -m experiments.forecast_eia --baselines eia_forecast_baselines.csv

The first command scores R's auto.arima, ets and snaive, and needs the R package forecast.
These 24 series are held out: tune on the others.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import tvsarma_torch as tv
from experiments.forecast_peers import Contest, make_parser, static_airline

ORIGINS = ["2017-03-01", "2019-03-01", "2021-03-01"]
HORIZON = 12


def main(argv: list[str] | None = None) -> None:
    parser = make_parser("forecast_eia", __doc__)
    parser.add_argument("--baselines", type=Path, help="the scores of R's methods, as a CSV")
    arguments = parser.parse_args(argv)
    contest, data = Contest(arguments), np.log(tv.datasets.load_eia())
    held_out = np.linspace(0, data.shape[1] - 1, 24).round().astype(int)
    names = data.columns[[1] if contest.quick else held_out]
    for name in names:
        for origin in ORIGINS[:1] if contest.quick else ORIGINS:
            contest.add_auto(data[name], origin, HORIZON)
            contest.add_gaussian("static airline", static_airline, data[name], origin, HORIZON)
    if arguments.baselines:
        peers = pd.read_csv(arguments.baselines)
        contest.rows += peers[peers["series"].isin(names)].to_dict("records")
    crps = contest.report("series").pivot_table("crps", "series", "method")
    if "auto.arima" in crps:
        ours, theirs = crps["tv.auto"].to_numpy(), crps["auto.arima"].to_numpy()
        picks = np.random.default_rng(0).integers(len(ours), size=(10_000, len(ours)))
        low, high = np.quantile(ours[picks].sum(1) / theirs[picks].sum(1), [0.025, 0.975])
        print(
            f"\nCRPS over auto.arima's: {ours.sum() / theirs.sum():.3f} (95% bootstrap interval "
            f"over series {low:.3f} to {high:.3f}); lower on {(ours < theirs).sum()} of {len(ours)}"
        )
    contest.finish()


if __name__ == "__main__":
    main()
