"""How a fit is run, checked before any work starts."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch

from ..samplers import RUNS

_UNITS = {"": 1, "k": 1000, "m": 1000**2, "g": 1000**3, "t": 1000**4}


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
    if whole_number("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed must be below 2**63, got {seed}")
    run = RUNS[sampler]
    return Settings(
        chains=whole_number("chains", chains, 1),
        warmup=whole_number("warmup", run.warmup if warmup is None else warmup, 0),
        draws=whole_number("draws", run.draws if draws is None else draws, 1),
        thin=whole_number("thin", run.thin if thin is None else thin, 1),
        doublings=run.doublings if draws is None and thin is None else 0,
        sampler=sampler,
        seed=int(seed),
        backend="numba" if compiled and backend != "torch" else "torch",
        dtype=dtype,
        device_type=device.type,
        keep=keep,
        memory=parse_bytes(memory),
    )


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def probability(level: Any) -> float:
    """A level in per cent as a probability."""
    if isinstance(level, bool) or not isinstance(level, Real):
        raise TypeError(f"level must be a number, got {level!r}")
    if not 1 <= float(level) < 100:
        raise ValueError(f"level is in per cent, from 1 to below 100 (say 95), got {level!r}")
    return float(level) / 100


def parse_bytes(memory: Any) -> int | None:
    """Bytes from a number, or from text such as ``"500MB"`` or ``"4 GiB"``."""
    if memory is None:
        return None
    expected = f"memory must be a positive number of bytes or text such as '4GB', got {memory!r}"
    if isinstance(memory, str):
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?))?b?", memory.strip().lower())
        if match is None:
            raise ValueError(expected)
        unit = match[2] or ""
        memory = float(match[1]) * (1024 ** list(_UNITS).index(unit) if match[3] else _UNITS[unit])
    if isinstance(memory, bool) or not isinstance(memory, Real):
        raise TypeError(expected)
    if not 1 <= float(memory) < math.inf:
        raise ValueError(expected)
    return int(float(memory))


def format_bytes(size: float) -> str:
    for unit in "tgmk":
        if size >= _UNITS[unit]:
            return f"{size / _UNITS[unit]:,.1f} {unit.upper()}B"
    return f"{size:.0f} bytes"


def as_device(device: Any, *, here: bool = True) -> torch.device:
    """The device, by default the CPU. Unless it is for other machines, it must exist ``here``."""
    try:
        device = torch.device("cpu" if device is None else device)
        if here:
            torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"device {str(device)!r} cannot be used: {reason}") from error
    return device
