"""Pure tensor functions. Time is the axis after the lane or batch axes."""

from importlib import import_module
from types import ModuleType

_PUBLIC = ("polynomials", "spectrum", "stable_prior")


def __getattr__(name: str) -> ModuleType:
    """Load the public modules on first use, so that `structure` stays free of torch."""
    if name in _PUBLIC:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
