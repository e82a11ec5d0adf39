"""The cost of a sweep on the CPU, as ratios measured in one run.

The baseline is one draw of statsmodels' `simulation_smoother(method="cfa")` for a regression
with two random-walk coefficients at T = 500. AdaptSpec is timed too where R has BayesSpec. Each
figure is the median of rounds that take turns with the others, so drift touches all alike.
Whole fits, a second core and the first fit are timed by `benchmark_release`.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel
from threadpoolctl import threadpool_limits

from tvsarma_torch.ops.structure import Structure
from tvsarma_torch.samplers import Spec

from .benchmark_device import chains
from .designs import DESIGNS

Work = Callable[[], object]
ADAPTSPEC = """
input <- file("stdin")
y <- scan(input, quiet = TRUE)
close(input)
if (requireNamespace("BayesSpec", quietly = TRUE)) {
  set.seed(1)
  took <- system.time(BayesSpec::adaptspec(
    n_loop = 2000, n_warm_up = 1000, data = matrix(y), n_bases = 10, detrend = FALSE,
    run_diagnostics = FALSE))
  cat((took[["user.self"]] + took[["sys.self"]]) / 2000)
}
"""


def baseline() -> Work:
    rng, eye = np.random.default_rng(0), np.eye(2)
    model = MLEModel(
        rng.normal(size=500),
        k_states=2,
        initialization="known",
        initial_state=np.zeros(2),
        initial_state_cov=eye,
    )
    model["design"], model["obs_cov"] = rng.normal(size=(1, 2, 500)), np.eye(1)
    model["transition"], model["selection"] = eye, eye
    model["state_cov"] = eye[..., None] * np.full(500, 1e-3)
    return model.simulation_smoother(method="cfa").simulate


def adaptspec() -> float | None:
    """CPU seconds an iteration, or None without R and BayesSpec."""
    if not shutil.which("Rscript"):
        return None
    y = "\n".join(map(str, DESIGNS["exp1"].simulate(1)[0][0].tolist()))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "time.R").write_text(ADAPTSPEC)
        done = subprocess.run(
            ["Rscript", script],
            input=y,
            text=True,
            stdout=subprocess.PIPE,
            env=environment,
            check=True,
        )
    return float(done.stdout) if done.stdout.strip() else None


def sweeps(name: str, lanes: int, length: int, warmup: int, period: int = 0) -> Work:
    """Successive sweeps of warmed-up chains: ARMA(1,1), or seasonal ARMA(1,1) at ``period``."""
    spec = Spec(Structure.from_orders((0, 0, 0), (1, 0, 1, period))) if period else None
    sampler, state = chains(name, lanes, length, spec=spec)

    def sweep() -> None:
        nonlocal state
        state, _ = sampler.step(state, warmup)

    for _ in range(warmup):
        sweep()
    return sweep


def measure(work: Work, duration: float) -> float:
    """CPU seconds a call."""
    calls, began = 0, time.process_time()
    while calls % 2 or not calls or time.process_time() - began < duration:
        work()
        calls += 1
    return (time.process_time() - began) / calls


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark_sweep", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs that only test the code")
    quick = parser.parse_args(argv).quick
    rounds, duration, warmup, many = (1, 0.0, 1, 8) if quick else (5, 0.3, 40, 256)
    # Lanes, length and period.
    cases = {
        "4 lanes": (4, 500, 0),
        "256 lanes": (many, 500, 0),
        "32 lanes": (many // 8, 500, 0),
        "320 lanes": (many // 8 * 10, 500, 0),
        "T = 5000": (many // 8, 5000, 0),
        "period 12": (many // 8, 3650, 12),
        "period 365": (many // 8, 3650, 365),
    }
    works, before = {("baseline", ""): baseline()}, torch.get_num_threads()
    for name in ("ffbsx", "exact"):
        for case, (lanes, length, period) in cases.items():
            works[name, case] = sweeps(name, lanes, length, warmup, period)
    # A long pre-sample is redrawn once in many sweeps, so those cases are timed for longer.
    durations = [duration * (4 if "period" in case else 1) for _, case in works]
    torch.set_num_threads(1)
    with threadpool_limits(1, "blas"):
        found = [list(map(measure, works.values(), durations)) for _ in range(rounds)]
    torch.set_num_threads(before)
    cpu = dict(zip(works, np.median(found, 0), strict=True))

    unit, peer, rows = cpu["baseline", ""], None if quick else adaptspec(), {}
    for name in ("ffbsx", "exact"):
        row = rows[name] = {}
        for case in ("4 lanes", "256 lanes"):
            lane = cpu[name, case] / cases[case][0]
            row[f"{case}: microseconds a lane"] = 1e6 * lane
            row[f"{case}: sweeps for one baseline draw"] = unit / lane
            if peer:
                row[f"{case}: sweeps for one AdaptSpec iteration"] = peer / lane
        row["cost of ten times the lanes"] = cpu[name, "320 lanes"] / cpu[name, "32 lanes"]
        row["cost of ten times the length"] = cpu[name, "T = 5000"] / cpu[name, "32 lanes"]
        row["cost of period 365 over 12"] = cpu[name, "period 365"] / cpu[name, "period 12"]
    print(f"Baseline: {1e6 * unit:.0f} microseconds a draw")
    print(
        f"AdaptSpec: {1e6 * peer:.0f} microseconds an iteration" if peer else "AdaptSpec: not timed"
    )
    print(pd.DataFrame(rows).round(2).to_string())


if __name__ == "__main__":
    main()
