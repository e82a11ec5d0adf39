"""Peak memory of a very wide and of a very long fit, and whole panels at default settings.

    python -m experiments.panels wide
    python -m experiments.panels long --vic-elec vic_elec_halfhourly.csv
    python -m experiments.panels eia retail --retail panel_aus_retail_1982_2018.csv

The two files are ``vic_elec`` and ``aus_retail`` of the R package tsibbledata, as wide CSVs with
the time first; the first needs a column ``demand``. Each study runs in a process of its own, so
that the peak is its own. A finished study is not run again, and a panel resumes from its
checkpoint, after which its time is marked as partial.
"""

import argparse
import json
import multiprocessing
import resource
import shutil
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tvsarma_torch as tv

STUDIES = ("wide", "long", "eia", "retail")
QUICK_RUN = {"warmup": 4, "draws": 4, "thin": 1}


def wide(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """10,000 ARMA(1,1) series of 250 points, keeping summaries."""
    noise = np.random.default_rng(0).standard_normal((8 if args.quick else 10_000, 251))
    y = noise[:, 1:] + 0.4 * noise[:, :-1]
    for t in range(1, y.shape[1]):
        y[:, t] += 0.5 * y[:, t - 1]
    run = {"warmup": args.warmup, "draws": args.draws, "thin": 1, "keep": "summaries"}
    return tv.TVSARMA((1, 0, 1)), y, run


def long(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """Three years of half-hourly demand, with AR and MA at lag 1 and at periods 48 and 336."""
    y = pd.read_csv(args.vic_elec, index_col=0, parse_dates=True)["demand"]
    model = tv.TVSARMA((1, 0, 1), [(1, 0, 1, 48), (1, 0, 1, 336)], transform="log")
    run = {"warmup": args.warmup, "draws": args.draws, "thin": 1}
    return model, y.iloc[:1000] if args.quick else y, run


def airline(frame: pd.DataFrame, args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    model = tv.TVSARMA((0, 1, 1), (0, 1, 1, 12), transform="log")
    return model, frame.iloc[:, :3] if args.quick else frame, {}


def eia(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The log airline model on the 242 shipped series of electricity generation."""
    return airline(tv.datasets.load_eia(), args)


def retail(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The log airline model on 152 ragged series of retail turnover."""
    return airline(pd.read_csv(args.retail, index_col=0, parse_dates=True), args)


def measure(study: str, args: argparse.Namespace) -> dict[str, Any]:
    model, y, run = {f.__name__: f for f in (wide, long, eia, retail)}[study](args)
    checkpoint = args.out / f"{study}-checkpoint"
    partial = checkpoint.exists()
    if study in ("eia", "retail"):
        run["checkpoint"] = checkpoint
    if args.quick:
        run |= QUICK_RUN
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)
        fit = model.fit(y, progress=not args.quick, **run)
    if fit.interrupted:
        raise KeyboardInterrupt
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    table = fit.diagnostics()
    table.to_csv(args.out / f"{study}-diagnostics.csv", index=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    shutil.rmtree(checkpoint, ignore_errors=True)
    return {
        "series": len(table),
        "times": len(fit.index),
        "warmup": fit.settings.warmup,
        "draws": fit.settings.draws,
        "median_sweeps": float(table["sweeps"].median()),
        "seconds": round(wall, 1),
        "cpu_seconds": round(cpu, 1),
        "partial_time": partial,
        "peak_gb": round(peak * (1 if sys.platform == "darwin" else 1024) / 1e9, 2),
        "failed": int((table["status"] == "failed").sum()),
        "converged": round(float((table["status"] == "ok").mean()), 3),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "studies", nargs="*", help=f"of {', '.join(STUDIES)}; default: all with data"
    )
    parser.add_argument("--vic-elec", type=Path, help="the CSV for the study 'long'")
    parser.add_argument("--retail", type=Path, help="the CSV for the study 'retail'")
    parser.add_argument("--warmup", type=int, default=10, help="for 'wide' and 'long'")
    parser.add_argument("--draws", type=int, default=20, help="for 'wide' and 'long'")
    parser.add_argument("--quick", action="store_true", help="a few series and sweeps")
    parser.add_argument("--out", type=Path, default=Path("experiments/output/panels"))
    args = parser.parse_args(argv)
    lacking = {"long": not args.vic_elec and "--vic-elec", "retail": not args.retail and "--retail"}
    for study in args.studies:
        if study not in STUDIES:
            parser.error(f"there is no study {study!r}")
        if lacking.get(study):
            parser.error(f"the study {study!r} needs {lacking[study]} FILE")
    if args.quick:
        args.out = args.out / "quick"
    args.out.mkdir(parents=True, exist_ok=True)
    results = {}
    for study in args.studies or [name for name in STUDIES if not lacking.get(name)]:
        length = f"-{args.warmup}-{args.draws}" if study in ("wide", "long") else ""
        path = args.out / f"{study}{length}.json"
        if not path.exists():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                path.write_text(json.dumps(pool.submit(measure, study, args).result()))
        results[study] = json.loads(path.read_text())
    print(pd.DataFrame.from_dict(results, orient="index").to_string())


if __name__ == "__main__":
    main()
