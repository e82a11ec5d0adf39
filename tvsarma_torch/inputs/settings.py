"""How a fit is run, checked before any work starts."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from ..samplers import RUNS
from .arguments import as_seed, check_choice, whole_number
from .memory import parse_bytes


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything but the model and the data that decides a fit's draws.

    Attributes:
        thin: sweeps per kept draw at the start. `Fit.diagnostics` has each series' total sweeps.
        doublings: how often a series that misses the convergence bar may double its run.
        backend: the back end that ran, ``"numba"`` or ``"torch"``.
        device_type: where it ran, such as ``"cpu"`` or ``"cuda"``.
        memory: the budget in bytes, if one was given.
        updates: how many times `Fit.update` has extended the fit.
    """

    chains: int
    warmup: int
    draws: int
    thin: int
    doublings: int
    sampler: str
    seed: int
    backend: str
    dtype: torch.dtype
    device_type: str
    keep: str
    memory: int | None
    updates: int = 0

    @property
    def sweeps(self) -> int:
        """The length of the run before any doubling."""
        return self.warmup + self.draws * self.thin


def make_settings(
    *,
    chains: int,
    warmup: int | None,
    draws: int | None,
    thin: int | None,
    sampler: str,
    seed: int,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    keep: str,
    memory: float | str | None,
) -> Settings:
    """Check the arguments of `TVSARMA.fit` and fill in the sampler's defaults."""
    check_choice("sampler", sampler, tuple(RUNS))
    check_choice("backend", backend, ("auto", "torch", "numba"))
    check_choice("dtype", dtype, (torch.float64, torch.float32))
    check_choice("keep", keep, ("draws", "summaries"))
    compiled = device.type == "cpu" and dtype == torch.float64
    if backend == "numba" and not compiled:
        raise ValueError(
            f"backend='numba' runs on the CPU in float64, got device {device} and {dtype}: "
            "use backend='auto'"
        )
    run = RUNS[sampler]
    return Settings(
        chains=whole_number("chains", chains, 1),
        warmup=whole_number("warmup", run.warmup if warmup is None else warmup, 0),
        draws=whole_number("draws", run.draws if draws is None else draws, 1),
        thin=whole_number("thin", run.thin if thin is None else thin, 1),
        doublings=run.doublings if draws is None and thin is None else 0,
        sampler=sampler,
        seed=as_seed(seed),
        backend="numba" if compiled and backend != "torch" else "torch",
        dtype=dtype,
        device_type=device.type,
        keep=keep,
        memory=parse_bytes(memory),
    )
