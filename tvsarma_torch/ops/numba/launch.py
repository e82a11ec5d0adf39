"""Compile kernels on first use, cache them on disk, and spread groups of lanes over threads."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, TypeVar, get_type_hints

import numba
import numpy as np
import torch
from llvmlite.binding import Linkage, parse_assembly
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import BaseTuple, unliteral
from torch import Tensor

from ..recording import RECORDED
from .cache import cache_for
from .threads import available_threads, share
from .vector import WIDTH, registers, scratch

# Below this many lane-times a thread, handing work over costs more than it saves.
_GRAIN = 6_000
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_UNCACHED = "No cache folder can be written: set NUMBA_CACHE_DIR to one, to keep them."
_lock = threading.Lock()
Record = TypeVar("Record", bound=tuple[Any, ...])


class _SourceLibrary(JITCodeLibrary):
    """Holds a helper's code for its callers, and makes no machine code of its own.

    Numba would optimise and assemble each helper with all that it calls, and then again inside
    each of its callers. Only the kernels' copies ever run.
    """

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        names = [v.name for v in self._final_module.global_variables if "NumbaEnv" in v.name]
        stub = "\n".join(f'@"{name}" = common global i64 0' for name in names)
        self._final_module, self._finalized = parse_assembly(stub), False


class _HelperCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *arguments: Any) -> None:
        super().__init__(typing, target, _SourceLibrary(target.codegen(), "helper"), *arguments)


class _KernelLibrary(JITCodeLibrary):
    """Keeps its helpers private, so that LLVM drops the fields of a record that one never reads."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()


class _KernelCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *arguments: Any) -> None:
        library = _KernelLibrary(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *arguments)


_njit: Any = numba.njit  # its stubs leave out the options used here
_HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}


def _generic(dispatcher: Any) -> Any:
    """Stop Numba from compiling a function again for each constant that it is called with."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled code calls."""
    return _generic(_njit(function, _nrt=True, **_HELPER_OPTIONS))


def leaf(function: Callable[..., Any]) -> Any:
    """As `helper`, for a function that makes no array: it need not count references to any."""
    return _generic(_njit(function, _nrt=False, **_HELPER_OPTIONS))


def inline(function: Callable[..., Any]) -> Any:
    """As `helper`, for a small function that belongs inside its caller's loop."""
    return _generic(_njit(function, forceinline=True, **_HELPER_OPTIONS))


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
        return BaseTuple.from_types([_type_of(part) for part in value], type(value))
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
            options = _OPTIONS | {"nogil": True, "pipeline_class": _KernelCompiler}
            self._dispatcher = _njit(self._function, **options)
            if store := cache_for(self._function):
                self._dispatcher._cache = store
            announcer = _Announcer(self._function.__name__, store is not None)
            with event.install_listener("numba:compile", announcer), _uncollected():
                self._entry = self._dispatcher.compile((numba.int64, numba.int64, *kinds))

    def __call__(self, lanes: int, length: int, *arguments: Any) -> None:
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
            launch = partial(share, work, groups, threads)
        else:
            launch = partial(self._entry, 0, lanes, *arrays)
        if (calls := RECORDED.get()) is not None:
            calls.append(launch)
        launch()
