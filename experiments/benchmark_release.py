"""This tree's speed beside the release's, which is taken from git. About 15 CPU minutes.

    python -m experiments.benchmark_release
    python -m experiments.benchmark_release lone panel --series 242

  lone     the worst ESS per CPU second of 120 months, fitted alone with "sv" and "student"
  panel    the same for the series of a panel, with normal errors of one variance
  auto     the CPU time of tv.auto and its forecast, beside statsforecast's AutoARIMA
  ffbsx    the CPU time of that sampler, on a lone series and on a panel
  cores    the wall time of a panel on two threads and on one
  first    the wall time of a first fit, which compiles the kernels
  traffic  the kernel launches and the memory traffic of a sweep, were it on a GPU

The series are spread evenly over the shipped EIA panel, and the model is the log airline model.
Each version runs with its own defaults, in a process of its own, and the two take turns. A time is
that of the whole call: warm-up, doublings, summaries and diagnostics. The parts "cores" and "first"
need two idle cores. Each measurement is saved, and is made again only if its code has changed.
"""

import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tvsarma_torch as tv

from . import benchmark_device, timed_calls
from .common import Record, Study, make_parser

RELEASE = "47a2420"
PACKAGE = "tvsarma_torch"
ROOT = Path(__file__).resolve().parent.parent
LONE_MONTHS, LONE_MODEL = 120, {"volatility": "sv", "errors": "student"}
# Runs that never double. That of ffbsx is a tenth of its default.
FIXED_RUN = {"warmup": 300, "draws": 500, "thin": 3}
FFBSX_RUN, FFBSX_ROUNDS = {"sampler": "ffbsx", "warmup": 300, "draws": 100, "thin": 10}, 3
# On the torch back end, so that nothing is compiled.
QUICK_RUN = {"warmup": 0, "draws": 4, "thin": 1, "chains": 1, "backend": "torch"}
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Line(NamedTuple):
    """A row of the table. Its target bounds the ``figure``, which is mostly a ratio of the two."""

    name: str
    now: float = np.nan
    other: float = np.nan
    figure: float = np.nan
    least: float | None = None
    most: float | None = None

    def row(self) -> dict[str, Any]:
        row = {"this tree": self.now, "other": self.other, "figure": self.figure}
        if self.least is not None:
            target, met = f"at least {self.least:g}", self.figure >= self.least
        elif self.most is not None:
            target, met = f"at most {self.most:g}", self.figure <= self.most
        else:
            return row | {"target": "", "met": ""}
        verdict = "not measured" if np.isnan(self.figure) else "yes" if met else "NO"
        return row | {"target": target, "met": verdict}


def release_tree(folder: Path) -> Path:
    """A folder that holds the release's package."""
    tree = folder.resolve() / f"release-{RELEASE}"
    if not tree.exists():
        done = subprocess.run(["git", "archive", RELEASE, PACKAGE], cwd=ROOT, capture_output=True)
        if done.returncode:
            raise SystemExit(f"this needs a clone with commit {RELEASE}: {done.stderr.decode()}")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(partial := tree.with_suffix(".partial"), filter="data")
        partial.rename(tree)
    return tree


class Worker:
    """A process of `timed_calls` on the package in ``tree``. It starts at its first call."""

    def __init__(self, stack: ExitStack, tree: Path, python: str, **environment: str) -> None:
        self.stack, self.python, self.process = stack, python, None
        limits = dict.fromkeys(_THREAD_LIMITS, "1") | {"NUMBA_NUM_THREADS": "2"}
        self.environment = os.environ | limits | {"PYTHONPATH": str(tree)} | environment
        files = [*sorted((tree / PACKAGE).rglob("*.py")), Path(timed_calls.__file__)]
        self.code = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()

    def call(self, name: str, y: pd.DataFrame, options: dict[str, Any]) -> Record:
        if self.process is None:
            command = [self.python, "-P", timed_calls.__file__]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self.process = subprocess.Popen(command, env=self.environment, **pipes)
            self.stack.enter_context(self.process)
        request = [name, str(y.index[0]), y.to_numpy().tolist(), options]
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit(f"the call {name!r} failed. What had finished is saved")
        return {key: np.asarray(value) for key, value in json.loads(answer).items()}


def spread(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.iloc[:, np.unique(np.linspace(0, frame.shape[1] - 1, count).round().astype(int))]


def ess_rates(fits: list[Record]) -> np.ndarray:
    """Each series' worst ESS per CPU second. A fit's series share its time by their sweeps."""
    rates = [f["ess"] / (f["cpu"] * f["sweeps"] / f["sweeps"].sum()) for f in fits]
    return np.nan_to_num(np.concatenate(rates))


def ess_lines(name: str, now: list[Record], release: list[Record], least: float) -> Iterator[Line]:
    """The figure is the median over series of each one's own ratio."""
    rates = ess_rates(now), ess_rates(release)
    ratio = np.median(rates[0] / rates[1])
    yield Line(f"{name}: worst ESS per CPU second", *map(np.median, rates), ratio, least=least)
    seconds = [sum(fit["cpu"] for fit in fits) / len(rates[0]) for fits in (now, release)]
    yield Line(f"{name}: mean CPU seconds a series", *seconds, seconds[0] / seconds[1])
    shares = (np.concatenate([fit["converged"] for fit in fits]).mean() for fits in (now, release))
    yield Line(f"{name}: share converged", *shares)


class Benchmark(Study):
    """Each of `PARTS` is a method that gives its lines. "Other" is the release, unless named."""

    def __init__(self, arguments: Namespace, stack: ExitStack) -> None:
        super().__init__(arguments)
        self.stack, self.peer_python = stack, arguments.peer_python
        self.trees = {"now": ROOT, "release": release_tree(arguments.out)}
        self.workers = {k: Worker(stack, tree, sys.executable) for k, tree in self.trees.items()}
        eia = tv.datasets.load_eia().iloc[-40 if self.quick else 0 :]
        self.series = spread(eia, 2 if self.quick else arguments.series)
        short = spread(eia, 1 if self.quick else arguments.lone).iloc[-LONE_MONTHS:]
        self.short = [short[[name]] for name in short]
        self.saved, self.used = set((self.folder / "fits").iterdir()), set()

    def measure(self, who: str, call: str, y: pd.DataFrame, turn: int = 0, **options) -> Record:
        if self.quick and "run" in options:
            options |= {"run": options["run"] | QUICK_RUN, "rehearse": False}
        worker, name = self.workers[who], f"{who}-{call}"
        depends = worker.code, worker.python, sorted(options.items()), turn
        self.used.add(self.path(name, depends, y))
        return self.kept(name, depends, y, lambda: worker.call(call, y, options))

    def both(self, panels: list[pd.DataFrame], **options) -> list[list[Record]]:
        """This tree's fits and the release's, in turns."""
        pairs = [
            [self.measure(who, "fit", y, turn, **options) for who in self.trees]
            for turn, y in enumerate(panels)
        ]
        return [list(fits) for fits in zip(*pairs, strict=True)]

    def lone(self) -> Iterator[Line]:
        yield from ess_lines("lone", *self.both(self.short, model=LONE_MODEL, run={}), least=5)

    def panel(self) -> Iterator[Line]:
        yield from ess_lines("panel", *self.both([self.series], model={}, run={}), least=3)

    def auto(self) -> Iterator[Line]:
        probe = [self.peer_python, "-c", "import statsforecast"]
        has_peer = subprocess.run(probe, capture_output=True).returncode == 0
        if not has_peer:
            print(f"{self.peer_python} has no statsforecast: install it, or give --peer-python")
        self.workers["peer"] = Worker(self.stack, ROOT, self.peer_python)
        seconds = np.full((len(self.short), 2), np.nan)
        for row, y in zip(seconds, self.short, strict=True):
            row[0] = self.measure("now", "auto", y, run={})["cpu"]
            if has_peer:
                row[1] = self.measure("peer", "auto_arima", y)["cpu"]
        now, peer = seconds.mean(0)
        yield Line("auto: mean CPU seconds, beside AutoARIMA", now, peer, now / peer, most=1)

    def ffbsx(self) -> Iterator[Line]:
        for name, y in (("lone", self.series.iloc[:, :1]), ("panel", self.series)):
            rounds = self.both([y] * (1 if self.quick else FFBSX_ROUNDS), model={}, run=FFBSX_RUN)
            now, release = (np.median([fit["cpu"] for fit in fits]) for fits in rounds)
            yield Line(f"ffbsx, {name}: CPU seconds", now, release, now / release, most=1)

    def cores(self) -> Iterator[Line]:
        """With doublings, a few slow series are left to share the two threads."""
        for name, run in (("no doubling", FIXED_RUN), ("default run", {})):
            one, two = (
                float(self.measure("now", "fit", self.series, model={}, run=run, **own)["wall"])
                for own in ({}, {"threads": 2})
            )
            yield Line(f"cores, {name}: seconds on two, beside one", two, one, one / two, least=1.8)

    def first(self) -> Iterator[Line]:
        seconds = []
        for version, tree in self.trees.items():
            cache = self.stack.enter_context(tempfile.TemporaryDirectory())
            limits, who = dict.fromkeys(_THREAD_LIMITS, "2"), f"{version}-uncompiled"
            self.workers[who] = Worker(
                self.stack, tree, sys.executable, NUMBA_CACHE_DIR=cache, **limits
            )
            options = {"model": LONE_MODEL, "run": FIXED_RUN, "threads": 2, "rehearse": False}
            seconds.append(float(self.measure(who, "fit", self.short[0], **options)["wall"]))
        yield Line("first fit: seconds", *seconds, seconds[0] / seconds[1], most=0.7)

    def traffic(self) -> Iterator[Line]:
        launches, megabytes = benchmark_device.sweep_traffic()
        yield Line("traffic: launches a sweep", launches, figure=launches, most=5000)
        yield Line("traffic: MB a sweep and lane", megabytes, figure=megabytes, most=20)


PARTS = ("lone", "panel", "auto", "ffbsx", "cores", "first", "traffic")


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = make_parser("benchmark_release", __doc__, samplers=False)
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--lone", type=int, default=12, help="how many series are fitted alone")
    parser.add_argument("--series", type=int, default=32, help="how many make up the panel")
    parser.add_argument("--peer-python", default=sys.executable, help="one that has statsforecast")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    if min(arguments.lone, arguments.series) < 1:
        parser.error("--lone and --series must be at least 1")
    with ExitStack() as stack:
        benchmark = Benchmark(arguments, stack)
        lines = [line for part in arguments.parts or PARTS for line in getattr(benchmark, part)()]
    table = pd.DataFrame.from_dict({line.name: line.row() for line in lines}, "index")
    benchmark.table("speed", f"Beside the release, {RELEASE}", table)
    if earlier := len(benchmark.used & benchmark.saved):
        print(f"{earlier} of the {len(benchmark.used)} measurements are from an earlier run.")
    benchmark.finish()
    return table


if __name__ == "__main__":
    main()
