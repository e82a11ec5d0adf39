"""Helpers and kernels, compiled by what Numba documents. `shortcuts` does the same sooner."""

from collections.abc import Callable
from typing import Any

import numba

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
njit: Any = numba.njit  # its stubs leave out the options used here


def helper(function: Callable[..., Any], makes_arrays: bool | None, **options: Any) -> Any:
    """A function for compiled code to call. Only `shortcuts` gains from ``makes_arrays``."""
    return njit(function, no_cpython_wrapper=True, **OPTIONS, **options)


def kernel(function: Callable[..., None]) -> tuple[Any, bool]:
    """A function for Python's threads to call, and whether it has a cache."""
    try:
        return njit(function, nogil=True, cache=True, **OPTIONS), True
    except (RuntimeError, OSError):
        return njit(function, nogil=True, **OPTIONS), False
