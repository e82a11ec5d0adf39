"""What the spring of 2020 does to the forecasts that `tv.auto` makes later.

    python -m experiments.episodes retail census_retail_adjusted.csv
    python -m experiments.episodes air RPM.csv

``retail`` takes the Census Bureau's monthly retail sales, as a long CSV with the columns series,
date and unadjusted. It forecasts a year from each series as it is, and again with March 2020 to
February 2021 blanked. ``air`` takes FRED's series RPM, lists its shocks in levels and in logs, and
adds up the shifts since 2020. With no file, each runs on a made-up collapse.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import tvsarma_torch as tv

from .common import QUICK_RUN
from .competition_peers import LEVELS, Case
from .competitions import scores

RUN = {"chains": 2, "warmup": 125, "draws": 100, "thin": 1}
BLANKED = slice("2020-03", "2021-02")
COLLAPSE = [0.5, 0.05, 0.1, 0.2, 0.35, 0.45, 0.55, 0.6, 0.7, 0.8, 0.9, 0.95]


def made_up(seed: int = 0) -> pd.Series:
    """Twelve years of a trend, a season and errors of sd 2, with a year's collapse."""
    t = np.arange(144)
    y = 100 + 0.2 * t + 15 * np.sin(np.pi * t / 6) + np.random.default_rng(seed).normal(0, 2, 144)
    y = pd.Series(y, pd.date_range("2012-01-01", periods=144, freq="MS"))
    y[BLANKED] *= COLLAPSE
    return y


def fitted(y: pd.Series, run: dict[str, int], **options: Any) -> tv.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)  # short chains do not settle the paths
        return tv.auto(y, keep="summaries", progress=False, **run, **options)


def retail(y: pd.Series, year: int, run: dict[str, int], **options: Any) -> dict[str, float]:
    past, actual = y[: str(year - 1)], y[str(year) : str(year)].to_numpy()
    blanked, row = past.copy(), {}
    blanked[BLANKED] = np.nan
    for name, given in (("as it is", past), ("blanked", blanked)):
        quantiles = fitted(given, run, **options).forecast(len(actual)).quantile(LEVELS).numpy()
        found = scores(Case("", past.to_numpy(), actual, 12), quantiles)
        row |= {f"crps {name}": found["crps"], f"cover80 {name}": found["cover80"]}
    return row


def air(y: pd.Series, transform: str | None, run: dict[str, int]) -> dict[str, float]:
    table = fitted(y, run, transform=transform).shocks(detail=True)
    print(table.round(dict.fromkeys(table.columns[3:], 2)).to_string())
    total = table.query("kind == 'shift' and ds >= '2020-01-01'")["median"].sum()
    share = np.expm1(total) if transform else total / y["2019":"2019"].mean()
    return {"shocks": len(table), "lasting change, %": 100 * share}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=("retail", "air"))
    parser.add_argument("file", nargs="?")
    parser.add_argument("--year", type=int, default=2022, help="that retail forecasts")
    parser.add_argument("--transform", choices=("log", "sqrt"), help="for retail")
    parser.add_argument("--quick", action="store_true", help="a few sweeps")
    args = parser.parse_args(argv)
    run, frame = QUICK_RUN if args.quick else RUN, made_up().to_frame("made up")
    if args.file and args.study == "retail":
        long = pd.read_csv(args.file, parse_dates=["date"])
        frame = long.pivot(index="date", columns="series", values="unadjusted").astype(float)
    elif args.file:
        frame = pd.read_csv(args.file, index_col=0, parse_dates=True).astype(float)
    if args.study == "retail":
        rows = {
            name: retail(y.dropna(), args.year, run, transform=args.transform)
            for name, y in frame.items()
        }
        rows["mean"] = pd.DataFrame(list(rows.values())).mean().to_dict()
    else:
        rows = {str(scale): air(frame.iloc[:, 0], scale, run) for scale in (None, "log")}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()
