"""Time a sweep of the torch back end on your device, beside the compiled CPU path.

Also counts the tensor operations in a sweep, each of which is a kernel launch on a GPU.
"""

import argparse
import time
from collections import Counter
from typing import Any

import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tvsarma_torch.samplers import Sampler, Spec, State, lane_keys, make_sampler, prepare

from .designs import DESIGNS


class Operations(TorchDispatchMode):
    """Counts the operations run inside it, leaving out views."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    @property
    def total(self) -> int:
        return self.counts.total()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.counts[str(func)] += 1
        return func(*args, **kwargs or {})


def chains(
    name: str,
    lanes: int,
    length: int,
    backend: str = "auto",
    spec: Spec | None = None,
    **placement: Any,
) -> tuple[Sampler, State]:
    """A sampler on data from Experiment 1, four chains a series, with its first sweep made."""
    design, lane = DESIGNS["exp1"], torch.arange(lanes)
    y, _ = design.simulate(-(-lanes // 4), length)
    problem = prepare(spec or Spec(design.structure), y, **placement).take(lane // 4)
    sampler = make_sampler(name, problem, backend)
    return sampler, sampler.step(sampler.init(lane_keys(0, lane // 4, lane % 4)), 1)[0]


def _seconds(sampler: Sampler, state: State, sweeps: int) -> float:
    state.steps.sum().item()
    began = time.perf_counter()
    for _ in range(sweeps):
        state, _ = sampler.step(state)
    state.steps.sum().item()
    return (time.perf_counter() - began) / sweeps


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark_device", description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--lanes", type=int, nargs="+", default=[256, 4096])
    parser.add_argument("--quick", action="store_true", help="tiny runs that only test the code")
    arguments = parser.parse_args(argv)
    lengths, length = ((40, 80), 40) if arguments.quick else ((125, 500, 2000, 8000), 500)

    counts = {}
    for name in ("exact", "ffbsx"):
        for size in lengths[: None if name == "exact" else 2]:
            sampler, state = chains(name, 1, size, "torch", device=arguments.device)
            with Operations() as seen:
                sampler.step(sampler.step(state)[0])
            counts[name, size] = seen.total // 2
    print(
        f"Tensor operations a sweep, by length\n{pd.Series(counts).unstack().to_string(na_rep='')}"
    )

    times = {}
    for name in ("exact", "ffbsx"):
        for lanes in [4] if arguments.quick else arguments.lanes:
            row = times[name, lanes] = {
                "compiled, cpu": _seconds(*chains(name, lanes, length), 2) / lanes
            }
            for dtype in (torch.float32, torch.float64)[: 1 if arguments.device == "mps" else 2]:
                started = chains(name, lanes, length, "torch", device=arguments.device, dtype=dtype)
                row[f"{dtype}, {arguments.device}"] = _seconds(*started, 2) / lanes
    table = (1e6 * pd.DataFrame(times).T).round(1)
    print(f"\nMicroseconds of wall time a sweep and lane, T = {length}\n{table.to_string()}")


if __name__ == "__main__":
    main()
