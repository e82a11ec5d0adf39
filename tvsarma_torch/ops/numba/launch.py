"""Compile kernels on first use, cache them on disk, and spread groups of lanes over threads."""

import gc
import hashlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

from ..recording import Call, run_kernel
from .threads import available_threads, share
from .vector import WIDTH, lane, registers, scratch

# Below this many lane-times a thread, handing work over costs more than it saves.
_GRAIN = 6_000
_UNCACHED = "No cache folder can be written: set NUMBA_CACHE_DIR to one, to keep them."
_lock = threading.Lock()
Record = TypeVar("Record", bound=tuple[Any, ...])
# `shortcuts` or `documented`, as the end of this file finds.
compiler: Any


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled code calls."""
    return compiler.helper(function, makes_arrays=True)


def leaf(function: Callable[..., Any]) -> Any:
    """As `helper`, for a function that makes no array: it need not count references to any."""
    return compiler.helper(function, makes_arrays=False)


def inline(function: Callable[..., Any]) -> Any:
    """As `helper`, for a small function that belongs inside its caller's loop."""
    return compiler.helper(function, makes_arrays=None, forceinline=True)


def unrolled(function: Callable[..., Any]) -> Any:
    """As `helper`, for ``function(count, room, *arguments)``, whose inner loops run to ``count``.

    Callers leave out ``room``, which holds ``count × (count + 1)`` vectors. The usual counts get
    copies of their own, in which those loops are unrolled and the room is in registers.
    """
    body = inline(function)

    def dispatch(count: int, *arguments: Any) -> Any:
        if count == 2:
            return body(2, registers(), *arguments)
        if count == 3:
            return body(3, registers(), *arguments)
        return body(count, scratch((count * (count + 1),)), *arguments)

    dispatch.__qualname__ = function.__qualname__
    return helper(dispatch)


class _Announcer(event.Listener):
    """Says which kernel is being compiled, once Numba has found that it is not in the cache."""

    begun = False

    def __init__(self, name: str, cached: bool) -> None:
        self.name, self.cached = name.strip("_").replace("_", " "), cached

    def on_start(self, _: Any) -> None:
        if not _Announcer.begun:
            _Announcer.begun = True
            fate = "They are cached for later runs." if self.cached else _UNCACHED
            print(f"tvsarma: compiling the CPU kernels. {fate}", file=sys.stderr)
        if self.name:
            print(f"tvsarma: compiling {self.name}", file=sys.stderr, flush=True)
            self.name = ""

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of a compilation's time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@cache
def _fingerprint() -> str:
    """Numba notices a change to a kernel's own file only, so cache files carry this hash too."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _array(value: Any) -> Any:
    """A tensor as a three-axis array ``[lane, row, column]`` that shares its memory.

    A record of tensors becomes the same record of arrays.
    """
    if not isinstance(value, Tensor):
        is_record = hasattr(value, "_fields") and isinstance(value[-1], Tensor)
        return value._make(map(_array, value)) if is_record else value
    array = value.numpy()
    if array.dtype == np.int64:
        array = array.view(np.float64)  # kernels carry keys and positions as raw bits
    elif array.dtype != np.float64:
        raise TypeError(f"the compiled back end takes float64 tensors, got {value.dtype}")
    return (
        array if array.ndim == 3 else array[:, :, None] if array.ndim == 2 else array[:, None, None]
    )


def _type_of(value: Any) -> Any:
    """Numba's type for an argument, with any strides for what was a tensor."""
    if hasattr(value, "_fields"):
        return numba.types.BaseTuple.from_types([_type_of(part) for part in value], type(value))
    kind = numba.typeof(value)
    return kind.copy(layout="A") if getattr(kind, "ndim", 0) == 3 else kind


def empty(*shape: int) -> Tensor:
    """An uninitialised float64 result."""
    return torch.from_numpy(np.empty(shape))


def empty_like(record: Record) -> Record:
    """A record of uninitialised results."""
    return type(record)(*(empty(*part.shape) for part in record))


@lru_cache(maxsize=256)
def table(kind: type, rows: tuple[Any, ...]) -> np.ndarray:
    """Named tuples of numbers, all of one ``kind``, as an array of records with its fields."""
    return np.array([tuple(row) for row in rows], dtype=list(get_type_hints(kind).items()))


class NumbaKernel:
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
            kinds = [_type_of(argument) for argument in arguments]
            name, way = self._function.__name__, compiler.__name__.rpartition(".")[2]
            self._function.__qualname__ = f"{name}_{WIDTH}_{way}_{_fingerprint()}"
            self._dispatcher, cached = compiler.kernel(self._function)
            announcer = _Announcer(name, cached)
            with event.install_listener("numba:compile", announcer), _uncollected():
                self._entry = self._dispatcher.compile((numba.int64, numba.int64, *kinds))

    def __call__(self, lanes: int, length: int, *arguments: Any) -> None:
        run_kernel(self._bound, lanes, length, arguments)

    def _bound(self, lanes: int, length: int, arguments: tuple[Any, ...]) -> Call:
        """The launch, on the memory of these arguments."""
        arrays = [_array(a) for a in arguments]
        if self._entry is None:
            self._compile(arrays)
        groups = -(-lanes // WIDTH)
        threads = min(groups, lanes * length // _GRAIN)
        if threads > 1:
            threads = min(threads, available_threads())

        def work(start: int, stop: int) -> None:
            self._entry(WIDTH * start, min(WIDTH * stop, lanes), *arrays)

        if threads > 1:
            return partial(share, work, groups, threads)
        return partial(self._entry, 0, lanes, *arrays)


def _use(name: str) -> None:
    """Compile in that module's way from now on. Raises unless a kernel with each part is right."""
    global compiler, _square, _fill
    compiler = import_module(f"{__package__}.{name}")

    def square(room: Any) -> Any:
        return room[0] * room[0]

    def fill(count: int, room: Any, value: float) -> Any:
        room[0] = value + count
        return _square(room)

    _square, _fill = leaf(square), unrolled(fill)
    values = np.ones((1, 1, 1))
    NumbaKernel(_trial)(1, 1, values)
    if values.item() != 25:
        raise ArithmeticError("a trial kernel's result is wrong")


_square: Any
_fill: Any


def _trial(first: int, stop: int, values: Any) -> None:
    values[0, 0, 0] = lane(_fill(4, values[0, 0, 0]), 0)


try:
    _use("shortcuts")
except Exception as error:  # a change inside Numba can raise anything
    _use("documented")
    warnings.warn(
        f"the kernels will take longer to compile and to run, since Numba {numba.__version__} "
        f"lacks a part that speeds them up. {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )
