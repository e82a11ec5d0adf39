"""How near `fit.components()` comes to an official adjustment, and to a known hourly season.

    python -m experiments.components --census census_retail_adjusted.csv

The file is long, with the columns series, date, unadjusted and adjusted. Runs are short.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.seasonal import MSTL, STL

import tvsarma_torch as tv

RUN = {"warmup": 150, "draws": 150, "thin": 1, "progress": False, "pool": False}
QUICK = RUN | {"chains": 2, "warmup": 10, "draws": 10}


def official(path: Path, run: dict) -> pd.DataFrame:
    """The mean absolute distance from the adjusted series, in per cent of it."""
    rows = {}
    for name, table in pd.read_csv(path, index_col="date", parse_dates=True).groupby("series"):
        y = table["unadjusted"].astype(float)
        ours = tv.auto(y, transform="log", **run).components(None)["adjusted"].to_numpy()
        stl = np.exp(np.log(y) - STL(np.log(y), 12, robust=True).fit().seasonal)
        found = {"tv.auto": ours, "STL": stl}
        rows[name] = {k: 100 * np.abs(v / table["adjusted"] - 1).mean() for k, v in found.items()}
    return pd.DataFrame(rows).T


def hourly(seed: int, drift: float) -> tuple[pd.Series, np.ndarray]:
    """Eight weeks and their season, whose size grows by the share ``drift``, with AR(1) errors."""
    index = pd.date_range("2024-01-01", periods=8 * 168, freq="h")
    hour, time = index.hour.to_numpy(), np.linspace(0, 1, len(index))
    day = 6 * np.exp(-(((hour - 8) / 1.5) ** 2)) + 8 * np.exp(-(((hour - 17) / 2.5) ** 2))
    week = day * np.where(index.day_of_week < 5, 1, 0.4)
    season = (week - week.mean()) * (1 + drift * time)
    errors = tv.simulate([0.7], order=(1, 0, 0), length=len(index), seed=seed).numpy()
    return pd.Series(50 + 5 * time + season + errors, index), season


def simulated(seeds: int, run: dict) -> pd.DataFrame:
    """The root mean square error of the season."""
    rows = {}
    for drift in (0.0, 0.5):
        for seed in range(seeds):
            y, season = hourly(seed, drift)
            ours = tv.auto(y, **run).components(None)["season"].to_numpy()
            found = {"tv.auto": ours, "MSTL": MSTL(y, periods=(24, 168)).fit().seasonal.sum(axis=1)}
            rows[drift, seed] = {k: np.sqrt(np.mean((v - season) ** 2)) for k, v in found.items()}
    return pd.DataFrame(rows).T.groupby(level=0).mean().rename_axis("drift")


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--census", type=Path)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args(arguments)
    run = QUICK if options.quick else RUN
    with warnings.catch_warnings(action="ignore", category=tv.FitWarning):
        print(errors := simulated(1 if options.quick else 3, run), flush=True)
        if options.census:
            table = official(options.census, run)
            print(table.round(2), table.mean().round(3), sep="\n")
    return errors


if __name__ == "__main__":
    main()
