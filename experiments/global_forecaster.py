"""tv.nn.GlobalForecaster against tv.auto on the logs of the EIA panel, over its last 12 months.

    python -m experiments.global_forecaster
    python -m experiments.global_forecaster --years-back 1 --orders airline

Half the series are made to start late, by up to 14 years. 3% of the values are blanked, and a fifth
of the series lose six months in a row. Both methods get the same data. tv.auto has a short run,
which forecasts as well as a converged one. Tune with --years-back 1 or 2, and keep 0 for the test.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import tvsarma_torch as tv
from experiments.common import QUICK_RUN, Record, Study, make_parser

HORIZON = 12
SHORT_RUN = {"warmup": 75, "draws": 150, "thin": 1}
ORDERS = {"chosen": ((1, 0, 1), (0, 1, 1, 12)), "airline": ((0, 1, 1), (0, 1, 1, 12))}


def with_holes(data: pd.DataFrame) -> pd.DataFrame:
    random, times = np.random.default_rng(0), np.arange(len(data))[:, None]
    count = data.shape[1]
    starts = random.integers(0, 168, count) * (random.random(count) < 0.5)
    outages = random.integers(0, len(data), count)
    missing = random.random(data.shape) < 0.03
    missing |= (random.random(count) < 0.2) & (outages <= times) & (times < outages + 6)
    missing[-1] = False  # so that every forecast is of the same months
    return data.mask(missing | (times < starts))


def scored(fit: Callable[[], Any], actual: pd.DataFrame) -> Record:
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)  # the short run is not meant to converge
        forecast = fit().forecast(HORIZON, allow_negative=True)
    seconds, values = time.process_time() - began, actual.to_numpy().T
    low, high = forecast.quantile([0.1, 0.9]).numpy()
    return {
        "CRPS": tv.crps(forecast, actual).numpy(),
        "log score": tv.log_score(forecast, actual).numpy(),
        "in 80% band": (low <= values) & (values <= high),
        "CPU seconds": np.array(seconds),
    }


def main(argv: list[str] | None = None) -> None:
    parser = make_parser("global_forecaster", __doc__, samplers=False)
    parser.add_argument("--years-back", type=int, default=0)
    parser.add_argument("--orders", choices=ORDERS, default="chosen")
    arguments = parser.parse_args(argv)
    study, orders = Study(arguments), ORDERS[arguments.orders]
    logs = np.log(tv.datasets.load_eia()).iloc[:, : 2 if study.quick else None]
    logs = logs[: len(logs) - HORIZON * arguments.years_back]
    past, actual = with_holes(logs[:-HORIZON]), logs[-HORIZON:]

    run = QUICK_RUN if study.quick else SHORT_RUN
    auto = partial(tv.auto, past, **run, keep="summaries", progress=False)
    records = {"tv.auto": study.kept("auto", run, past, partial(scored, auto, actual))}
    for seed in range(1 if study.quick else 3):
        options = {"seed": seed, "progress": False} | ({"updates": 2} if study.quick else {})
        network = partial(tv.nn.GlobalForecaster(*orders).fit, past, **options)
        records[f"network, seed {seed}"] = scored(network, actual)

    table = pd.DataFrame({k: {n: v.mean() for n, v in own.items()} for k, own in records.items()}).T
    table["CRPS over tv.auto's"] = table["CRPS"] / table.loc["tv.auto", "CRPS"]
    study.table("scores", "Means over series and months", table)
    theirs, *seeds = (record["CRPS"].mean(1) for record in records.values())
    ours = np.mean(seeds, 0)
    picks = np.random.default_rng(0).integers(len(ours), size=(10_000, len(ours)))
    low, high = np.quantile(ours[picks].sum(1) / theirs[picks].sum(1), [0.025, 0.975])
    print(
        f"\nOver all seeds: {ours.sum() / theirs.sum():.3f} (95% bootstrap interval over series "
        f"{low:.3f} to {high:.3f}); lower on {(ours < theirs).sum()} of {len(ours)}"
    )
    study.finish()


if __name__ == "__main__":
    main()
