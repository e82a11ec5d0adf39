"""Peak memory of a very wide and of a very long fit, and whole panels at default settings.

    python -m experiments.panels wide
    python -m experiments.panels long --vic-elec vic_elec_halfhourly.csv
    python -m experiments.panels summaries --vic-elec vic_elec_halfhourly.csv
    python -m experiments.panels eia retail --retail panel_aus_retail_1982_2018.csv
    python -m experiments.panels eia --shocks --calendar
    python -m experiments.panels auto --retail panel_aus_retail_1982_2018.csv

"summaries" is the long fit at the default length of run, keeping summaries. Its sweeps are dear, so
``--one-in 100`` makes only one in a hundred, and repeats the state for the others. Every draw is
still read out, held, judged and summarised: the peak is a real run's, and the posterior is no use.

``--shocks`` and ``--calendar`` apply to the two panels. The second fits the calendar's effects to
the series whose static AICc they lower by 5 or more, as a batch of their own. "auto" gives 60
series, spread evenly over both panels, to ``tv.auto`` one at a time, with no options.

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
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tvsarma_torch as tv
from tvsarma_torch.inputs.panel import as_panel
from tvsarma_torch.samplers import RUNS, ExactSampler, State
from tvsarma_torch.selection.calendar import calendar_gains
from tvsarma_torch.selection.tuning import CHOICE

STUDIES = ("wide", "long", "summaries", "eia", "retail", "auto")
AUTO_SAMPLE = 60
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


def summaries(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The same at the default length of run. It changes the sampler for its own process."""
    RUNS["exact"] = RUNS["exact"]._replace(doublings=args.doublings)
    step, last_info = ExactSampler.step, {}

    def sometimes(sampler: ExactSampler, state: State, warmup: int = 0) -> tuple[State, dict]:
        if state.sweep % args.one_in:
            return replace(state, sweep=state.sweep + 1), dict(last_info)
        state, info = step(sampler, state, warmup)
        last_info.update(info)
        return state, info

    ExactSampler.step = sometimes
    return *long(args)[:2], {"keep": "summaries"}


def airline(frame: pd.DataFrame, args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    options = {"transform": "log", "shocks": args.shocks, "clock": args.clock}
    model = tv.TVSARMA((0, 1, 1), (0, 1, 1, 12), **options)
    chosen = np.linspace(0, frame.shape[1] - 1, args.sample or frame.shape[1]).round().astype(int)
    return model, frame.iloc[:, :3] if args.quick else frame.iloc[:, np.unique(chosen)], {}


def by_calendar(model: tv.TVSARMA, frame: pd.DataFrame) -> list[tuple[tv.TVSARMA, pd.DataFrame]]:
    """The series that the calendar does not help, and those that it does, each with its model."""
    rows = list(range(frame.shape[1]))
    gains = calendar_gains(as_panel(frame), rows, model.spec.structure, False, model.transform)
    options = {"transform": model.transform, "shocks": model.effects.shocks, "calendar": True}
    dated, helps = (
        tv.TVSARMA(model.order, model.seasonal_order, clock=model.clock, **options),
        gains >= CHOICE.calendar_gain,
    )
    batches = [(model, frame.loc[:, ~helps]), (dated, frame.loc[:, helps])]
    return [(own, y) for own, y in batches if y.shape[1]]


def label(study: str, args: argparse.Namespace) -> str:
    """What a study's files are named, so that runs with other options are kept apart."""
    if study in ("wide", "long"):
        return f"{study}-{args.warmup}-{args.draws}"
    if study == "summaries":
        return f"{study}-{args.doublings}-{args.one_in}"
    sample = f"-{args.sample}" if args.sample else ""
    clock = f"-clock{args.clock}" * (args.clock > 1)
    return study + "-shocks" * args.shocks + "-calendar" * args.calendar + clock + sample


def eia(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The log airline model on the 242 shipped series of electricity generation."""
    return airline(tv.datasets.load_eia(), args)


def retail(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The log airline model on 152 ragged series of retail turnover."""
    return airline(pd.read_csv(args.retail, index_col=0, parse_dates=True), args)


def automatic(args: argparse.Namespace) -> dict[str, Any]:
    """`tv.auto` on each series of the sample."""
    frames = tv.datasets.load_eia(), pd.read_csv(args.retail, index_col=0, parse_dates=True)
    every = [frame[name].dropna() for frame in frames for name in frame]
    count = 2 if args.quick else args.sample or AUTO_SAMPLE
    rows, run = [], QUICK_RUN if args.quick else {}
    for i in np.linspace(0, len(every) - 1, count).round().astype(int):
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.FitWarning)
            fit = tv.auto(every[i], progress=False, **run)
        if fit.interrupted:
            raise KeyboardInterrupt
        seconds = time.process_time() - began
        rows.append(fit.diagnostics().assign(model=repr(fit.model), cpu_seconds=seconds))
        table = pd.concat(rows)
        table.to_csv(args.out / f"{label('auto', args)}-diagnostics.csv", index=False)
    return {
        "series": len(table),
        "median_sweeps": float(table["sweeps"].median()),
        "cpu_seconds": round(table["cpu_seconds"].sum(), 1),
        "median_cpu_seconds": round(table["cpu_seconds"].median(), 1),
        "converged": round(float((table["status"] == "ok").mean()), 3),
    }


def measure(study: str, args: argparse.Namespace) -> dict[str, Any]:
    if study == "auto":
        return automatic(args)
    model, y, run = {f.__name__: f for f in (wide, long, summaries, eia, retail)}[study](args)
    checkpoint = args.out / f"{label(study, args)}-checkpoint"
    partial, is_panel = checkpoint.exists(), study in ("eia", "retail")
    if args.quick:
        run |= QUICK_RUN
    wall, cpu = time.perf_counter(), time.process_time()
    tables = []
    for own, series in by_calendar(model, y) if is_panel and args.calendar else [(model, y)]:
        if is_panel:
            run["checkpoint"] = checkpoint / ("calendar" if own.effects.calendar else "plain")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.FitWarning)
            fit = own.fit(series, progress=not args.quick, **run)
        if fit.interrupted:
            raise KeyboardInterrupt
        tables.append(fit.diagnostics().assign(calendar=own.effects.calendar, shocks=0))
        if own.effects.shocks:
            counts = fit.shocks()["unique_id"].value_counts()
            tables[-1]["shocks"] = counts.reindex(fit.names, fill_value=0).to_numpy()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    table = pd.concat(tables)
    table.to_csv(args.out / f"{label(study, args)}-diagnostics.csv", index=False)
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
        "shocks_a_series": round(float(table["shocks"].mean()), 2),
        "with_calendar": int(table["calendar"].sum()),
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
    parser.add_argument("--vic-elec", type=Path, help="the CSV for 'long' and 'summaries'")
    parser.add_argument("--retail", type=Path, help="the CSV for 'retail' and 'auto'")
    parser.add_argument("--warmup", type=int, default=10, help="for 'wide' and 'long'")
    parser.add_argument("--draws", type=int, default=20, help="for 'wide' and 'long'")
    parser.add_argument("--doublings", type=int, default=0, help="the most, for 'summaries'")
    parser.add_argument("--one-in", type=int, default=1, help="likewise: which sweeps are made")
    parser.add_argument("--shocks", action="store_true", help="for 'eia' and 'retail'")
    parser.add_argument("--calendar", action="store_true", help="likewise, where it helps")
    parser.add_argument("--clock", type=int, default=1, help="likewise")
    parser.add_argument("--sample", type=int, help="likewise: only so many series, evenly spread")
    parser.add_argument("--quick", action="store_true", help="a few series and sweeps")
    parser.add_argument("--out", type=Path, default=Path("experiments/output/panels"))
    args = parser.parse_args(argv)
    lacking = {"long": not args.vic_elec and "--vic-elec", "retail": not args.retail and "--retail"}
    lacking |= {"summaries": lacking["long"], "auto": lacking["retail"]}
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
        path = args.out / f"{label(study, args)}.json"
        if not path.exists():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                path.write_text(json.dumps(pool.submit(measure, study, args).result()))
        results[study] = json.loads(path.read_text())
    print(pd.DataFrame.from_dict(results, orient="index").to_string())


if __name__ == "__main__":
    main()
