"""Compile kernels on first use, cache them on disk, and spread groups of lanes over threads."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from numba.core.types import unliteral
from torch import Tensor

from .threads import share
from .vector import WIDTH

# Below this many lane-times a thread, handing work over costs more than it saves.
_GRAIN = 6_000
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_lock = threading.Lock()


def _generic(dispatcher: Any) -> Any:
    """Stop Numba from compiling a function again for each constant that it is called with."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled code calls."""
    return _generic(numba.njit(function, **_HELPER_OPTIONS))


def inline(function: Callable[..., Any]) -> Any:
    """As `helper`, for a small function that belongs inside its caller's loop."""
    return _generic(numba.njit(function, forceinline=True, **_HELPER_OPTIONS))


class _Announcer(event.Listener):
    told = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.told:
            _Announcer.told = True
            message = "tvsarma: compiling the CPU kernels; this takes up to a minute and is cached"
            print(message, file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


@cache
def _fingerprint() -> str:
    """Numba notices a change to a kernel's own file only, so cache files carry this hash too."""
    twins = sorted(Path(__file__).parent.glob("*.py"))
    files = twins + [f.parent.parent / f.name for f in twins]
    return hashlib.sha256(b"".join(f.read_bytes() for f in files if f.exists())).hexdigest()[:8]


def _array(value: Any) -> Any:
    """A tensor as a three-axis array ``[lane, row, column]`` that shares its memory."""
    if not isinstance(value, Tensor):
        return value
    array = value.numpy()
    if array.dtype == np.int64:
        array = array.view(np.float64)  # kernels carry keys and positions as raw bits
    elif array.dtype != np.float64:
        raise TypeError(f"the compiled back end takes float64 tensors, got {value.dtype}")
    return (
        array if array.ndim == 3 else array[:, :, None] if array.ndim == 2 else array[:, None, None]
    )


def empty(*shape: int) -> Tensor:
    """An uninitialised float64 result."""
    return torch.from_numpy(np.empty(shape))


@lru_cache(maxsize=256)
def table(rows: tuple[Any, ...]) -> np.ndarray:
    """Settings as a float64 array, a row each. A row may be a tuple of tuples."""
    return np.array([np.hstack(row) for row in rows], dtype=np.float64)


class Kernel:
    """A compiled ``function(first, stop, *arguments)`` that handles lanes ``first`` to ``stop``.

    Tensors of any strides arrive as three-axis arrays, so one compilation serves every call.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._entry: Any = None

    def _compile(self, arguments: list[Any]) -> None:
        with _lock:
            if self._entry is not None:
                return
            kinds = [numba.typeof(a) for a in arguments]
            kinds = [k.copy(layout="A") if getattr(k, "ndim", 0) == 3 else k for k in kinds]
            self._function.__qualname__ = f"{self._function.__name__}_{_fingerprint()}"
            self._dispatcher = numba.njit(self._function, cache=True, nogil=True, **_OPTIONS)
            with event.install_listener("numba:compile", _Announcer()):
                self._entry = self._dispatcher.compile((numba.int64, numba.int64, *kinds))

    def __call__(self, lanes: int, length: int, *arguments: Any) -> None:
        arrays = [_array(a) for a in arguments]
        if self._entry is None:
            self._compile(arrays)
        groups = -(-lanes // WIDTH)
        threads = min(groups, lanes * length // _GRAIN)
        if threads > 1:
            available = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
            threads = min(threads, available)
        if threads <= 1:
            self._entry(0, lanes, *arrays)
            return

        def work(start: int, stop: int) -> None:
            self._entry(WIDTH * start, min(WIDTH * stop, lanes), *arrays)

        share(work, groups, threads, available)
