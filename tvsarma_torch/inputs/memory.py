"""Amounts of memory: as users write them, and as the machine has them."""

import math
import os
import re
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

_UNITS = {"": 1, "k": 1000, "m": 1000**2, "g": 1000**3, "t": 1000**4}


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


def machine_memory() -> float:
    """Physical memory in bytes, or the container's limit if lower; infinite if unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
