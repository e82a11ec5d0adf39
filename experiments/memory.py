"""Does `memory=` bound a fit on the torch back end, and how soon is too large a fit refused?

Each case runs for about a minute, in a process of its own. Its peak is the rise in resident memory
after a tiny fit. A smaller --budget splits a case into chunks. The command fails if a peak is over
the estimate, which `torch_sweep_bytes` in tvsarma_torch/running/plan.py then has to cover.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import tvsarma_torch as tv
from tvsarma_torch.running.plan import Footprint, plan_chunks

AIRLINE = ((0, 1, 1), (0, 1, 1, 12))
RUN = {"backend": "torch", "warmup": 4, "draws": 4, "thin": 1, "progress": False}


class Case(NamedTuple):
    model: tv.TVSARMA
    series: int
    length: int
    gaps: int = 0
    regressors: int = 0
    options: dict[str, Any] = {}


CASES = {
    "ar": Case(tv.TVSARMA((1, 0, 0)), 64, 500),
    "airline": Case(tv.TVSARMA(*AIRLINE), 64, 250),
    "float32": Case(tv.TVSARMA(*AIRLINE), 64, 250, options={"dtype": torch.float32}),
    "student": Case(tv.TVSARMA(*AIRLINE, "sv", errors="student"), 48, 250),
    "all-varying": Case(tv.TVSARMA((1, 0, 1), None, "dsp", "varying"), 32, 250),
    "static": Case(tv.TVSARMA(*AIRLINE, constant=True), 64, 250),
    "high-orders": Case(tv.TVSARMA((3, 0, 3), (2, 0, 2, 12)), 8, 250),
    "gaps": Case(tv.TVSARMA((1, 0, 1)), 16, 400, gaps=80, regressors=10),
    "long-lags": Case(tv.TVSARMA((1, 0, 1), [(1, 0, 1, 24), (0, 1, 1, 168)]), 1, 1344),
    "long-series": Case(tv.TVSARMA((1, 0, 1)), 1, 10_000),
    "ffbsx": Case(tv.TVSARMA(*AIRLINE), 64, 250, options={"sampler": "ffbsx"}),
}


def _peak() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(name: str, budget: str, quick: bool) -> dict[str, float]:
    warnings.simplefilter("ignore", tv.FitWarning)
    case, rng = CASES[name], np.random.default_rng(0)
    y = rng.standard_normal((2 if quick else case.series, case.length))
    y[:, rng.choice(np.arange(1, case.length - 1), case.gaps, replace=False)] = np.nan
    exog = rng.standard_normal((case.length, case.regressors)) if case.regressors else None
    tv.TVSARMA((1, 0, 1)).fit(rng.standard_normal(30), **RUN | case.options | {"chains": 1})
    before = _peak()
    result = case.model.fit(y, exog, memory=budget, **RUN | case.options).result
    peak = _peak() - before
    footprint = Footprint(result.spec, result.settings, result.panel, case.gaps)
    chunks = plan_chunks(result.spec, result.settings, result.panel)
    estimate = footprint.kept + footprint.working(len(chunks[0]), case.length)
    megabytes = {"peak MB": peak / 1e6, "estimate MB": estimate / 1e6}
    return {"chunks": len(chunks), **megabytes, "share": peak / estimate}


def refusal_seconds(series: int) -> pd.Series:
    """The time until a default fit of that many series of 250 months is refused."""
    values = np.random.default_rng(0).uniform(1, 2, (series, 250))
    wide = pd.DataFrame(values.T, pd.date_range("2000", periods=250, freq="MS", name="ds"))
    long = wide.add_prefix("s").melt(var_name="unique_id", value_name="y", ignore_index=False)
    calls = {"fit": tv.TVSARMA(*AIRLINE, transform="log").fit, "auto": tv.auto}
    seconds = {}
    for form, y in {"array": values, "wide": wide, "long": long.reset_index()}.items():
        for name, call in calls.items():
            began = time.perf_counter()
            try:
                call(y, memory=series * 10_000)
            except ValueError as error:
                if "needs about" not in str(error):
                    raise
                seconds[form, name] = time.perf_counter() - began
    return pd.Series(seconds).unstack()


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser("python -m experiments.memory", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--budget", default="1GB")
    parser.add_argument("--quick", action="store_true", help="tiny runs that only test the code")
    arguments = parser.parse_args(argv)
    rows = {}
    for name in arguments.cases[: 1 if arguments.quick else None]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[name] = pool.submit(measure, name, arguments.budget, arguments.quick).result()
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.to_string(float_format="%.2f"))
    series = 5 if arguments.quick else 20_000
    print(f"\nSeconds to refuse {series:,} series\n{refusal_seconds(series).round(2)}")
    return table


if __name__ == "__main__":
    sys.exit(int(main()["share"].max() > 1))
