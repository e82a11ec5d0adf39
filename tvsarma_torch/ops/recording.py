"""Record the work of one call on the CPU, and do it again without the Python that asked for it.

This is to compiled kernels what a CUDA graph is to a GPU's. A replay reads and writes the memory
that the recorded call did, with the same Python numbers.
"""

import operator
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .fusion import leaves

Call = Callable[[], Any]
# Where a compiled kernel notes its launch, during a recording.
RECORDED: ContextVar[list[Call] | None] = ContextVar("recorded", default=None)
# NumPy rounds these as torch does, and is several times sooner on small arrays.
_UFUNCS: dict[str, np.ufunc] = {
    **dict.fromkeys(("add", "add_"), np.add),
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"__xor__": np.bitwise_xor, "clone": np.positive},
}


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _repeat(function: Any, arguments: Any, keywords: dict[str, Any], result: Any) -> Call | None:
    """What does a torch function's work again, into the same memory. A view takes no work."""
    name, made = function.__name__, [part for part in leaves(result) if isinstance(part, Tensor)]
    given = [part for part in leaves([*arguments, *keywords.values()]) if isinstance(part, Tensor)]
    if not keywords and len({tensor.dtype for tensor in given + made}) == 1:
        arrays = [part.numpy() if isinstance(part, Tensor) else part for part in arguments]
        if name in _UFUNCS:
            return partial(_UFUNCS[name], *arrays, result.numpy())
        if name in ("exp", "log", "sqrt"):
            return partial(getattr(torch, name), *arguments, out=result)
        if name == "cat":
            return partial(
                np.concatenate, [x.numpy() for x in given], *arrays[1:], out=result.numpy()
            )
        if name == "copy_":
            return partial(np.copyto, arrays[0], arrays[1])
        if name == "__setitem__":
            return partial(operator.setitem, *arrays)
    if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
        return partial(function, *arguments, **keywords)
    if set(map(_memory, made)) <= set(map(_memory, given)):
        return None
    targets = [tensor.numpy() for tensor in made]

    def again() -> None:
        for target, new in zip(targets, leaves(function(*arguments, **keywords)), strict=True):
            np.copyto(target, new.numpy())

    return again


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if call := _repeat(func, args, kwargs or {}, result):
            self.calls.append(call)
        return result


def record(work: Callable[[], object]) -> Callable[[int], None]:
    """Do ``work``, and return a function that does it again a given number of times.

    The work must choose its operations without reading any tensor's values.
    """
    recorder = _Recorder()
    token = RECORDED.set(recorder.calls)
    try:
        with torch.no_grad(), recorder:
            work()
    finally:
        RECORDED.reset(token)

    def replay(count: int) -> None:
        with np.errstate(all="ignore"):
            for call in recorder.calls * count:
                call()

    return replay
