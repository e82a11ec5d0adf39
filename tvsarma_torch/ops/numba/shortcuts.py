"""What `documented` does, by private parts of Numba that halve the time to compile and run.

Any version of Numba may change those. This file and `cache` hold all that are used, and `launch`
tries them on a small kernel before it trusts them.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral

from . import documented
from .cache import ForgivingCache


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


def helper(function: Callable[..., Any], makes_arrays: bool | None, **options: Any) -> Any:
    """It counts references only if it ``makes_arrays``; None leaves that to its caller.

    Numba is also stopped from compiling it again for each constant that it is called with.
    """
    options |= {} if makes_arrays is None else {"_nrt": makes_arrays}
    dispatcher = documented.helper(function, None, pipeline_class=_HelperCompiler, **options)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return dispatcher


def kernel(function: Callable[..., None]) -> tuple[Any, bool]:
    options = documented.OPTIONS | {"nogil": True, "pipeline_class": _KernelCompiler}
    dispatcher = documented.njit(function, **options)
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = ForgivingCache(function)
        return dispatcher, True
    return dispatcher, False
