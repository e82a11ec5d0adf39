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
_recorder: ContextVar["_Recorder | None"] = ContextVar("recorder", default=None)
# Any other function whose result is no tensor is taken to have read a value. The first stands for
# all properties, such as ``shape``.
_READ_NO_VALUE = {
    *("__get__", "__len__", "__hash__", "__setitem__", "size", "dim", "ndimension", "numel"),
    *("stride", "element_size", "is_contiguous", "is_floating_point", "is_complex"),
}
# These read values to find their result's shape.
_SHAPED_BY_VALUES = {
    *("nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"),
}
# NumPy rounds these as torch does, and is several times sooner on small arrays.
_UFUNCS: dict[str, np.ufunc] = {
    **dict.fromkeys(("add", "add_"), np.add),
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"__xor__": np.bitwise_xor, "clone": np.positive},
}


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _reads(name: str, arguments: Any, keywords: dict[str, Any], result: Any) -> bool:
    """Whether a torch function took values out of a tensor: as Python's, or as sizes or places."""
    parts = list(leaves([*arguments, *keywords.values()]))
    parts += [end for part in parts if isinstance(part, slice) for end in (part.start, part.stop)]
    given = [part for part in parts if isinstance(part, Tensor)]
    made = [part for part in leaves(result) if isinstance(part, Tensor)]
    if given and not made and not isinstance(result, tuple):
        return name not in _READ_NO_VALUE
    if name in _SHAPED_BY_VALUES or (name == "where" and len(parts) == 1):
        return True
    others = given[1:]
    if name == "__getitem__" and any(index.dtype == torch.bool for index in others):
        return True
    is_view = name[-1] != "_" or name == "__getitem__"
    is_view = is_view and bool(others) and set(map(_memory, made)) == {_memory(given[0])}
    return is_view and any(not x.ndim and not x.is_floating_point() for x in others)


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
        self.lending = False  # a kernel is taking its tensors' memory

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if self.lending:
            return result
        if _reads(func.__name__, args, kwargs or {}, result):
            raise RuntimeError(
                f"{func.__name__} read a tensor's values in work that is recorded, "
                "and each replay would go on with the values of the first run"
            )
        if call := _repeat(func, args, kwargs or {}, result):
            self.calls.append(call)
        return result


def run_kernel(bind: Callable[..., Call], *arguments: Any) -> None:
    """Make the launch that ``bind`` prepares on its tensors' memory. A recording notes it."""
    if (recorder := _recorder.get()) is None:
        bind(*arguments)()
        return
    recorder.lending = True
    launch = bind(*arguments)
    recorder.lending = False
    recorder.calls.append(launch)
    launch()


def record(work: Callable[[], object]) -> Callable[[int], None]:
    """Do ``work``, and return a function that does it again a given number of times.

    Raises:
        RuntimeError: the work read a tensor's values, on which its operations might depend.
    """
    recorder = _Recorder()
    token = _recorder.set(recorder)
    try:
        with torch.no_grad(), recorder:
            work()
    finally:
        _recorder.reset(token)

    def replay(count: int) -> None:
        with np.errstate(all="ignore"):
            for call in recorder.calls * count:
                call()

    return replay
