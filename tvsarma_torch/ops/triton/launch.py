"""A Triton kernel as a ``torch.library`` custom op, and how a kernel finds its place in a tensor.

A program's spare threads repeat the work of its last real one, so lanes need no masks.
"""

import ast
import inspect
import linecache
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

# A block of values in a kernel, or a tuple of them. Triton's compiler evaluates annotations.
if TYPE_CHECKING:
    Tile = Any
else:
    Tile = tl.tensor
WARP = 32
# The elements of one program of an elementwise kernel, and the most times in one tile of a scan.
CELLS = tl.constexpr(128)
MOST_TIMES = 256


class Array(NamedTuple):
    """How a tensor ``[lane, time, column]`` reaches a kernel. Absent axes have size one."""

    data: Any
    lanes: int
    times: int
    columns: int
    lane_stride: int
    time_stride: int
    column_stride: int


def as_array(tensor: Tensor) -> Array:
    absent = 3 - tensor.ndim
    return Array._make((tensor, *tensor.shape, *[1] * absent, *tensor.stride(), *[0] * absent))


def flat_arrays(tensors: Sequence[Tensor]) -> list[Any]:
    """What a launch is given: the fields of each tensor's `Array`, one after another.

    That columns are absent or adjacent is a constant. It saves registers, whatever the lanes.
    """
    fields: list[Any] = []
    for tensor in tensors:
        array = as_array(tensor)
        if tensor.ndim < 3:
            array = array._replace(columns=_ONE, column_stride=_ZERO)
        elif array.column_stride == 1:
            array = array._replace(column_stride=_ONE)
        fields += array
    return fields


_ZERO: Any = tl.constexpr(0)
_ONE: Any = tl.constexpr(1)
_OPTIONS = {"enable_fp_fusion": True}
KERNELS: dict[str, "TritonKernel"] = {}


def _mark(value: Any) -> Any:
    """Older Tritons take the numbers in a nested tuple for constants only if each is marked."""
    return tuple(map(_mark, value)) if isinstance(value, tuple) else tl.constexpr(value)


@cache
def read_constants(text: str) -> dict[str, Any]:
    """An op's schema has no dicts, so a launch's constants pass through it as text."""
    constants = ast.literal_eval(text)
    return {name: _mark(v) if isinstance(v, tuple) else v for name, v in constants.items()}


def _entry(body: Callable[..., None]) -> Any:
    """A kernel that takes `flat_arrays` and the constants, and calls ``body``.

    Triton compiles anew when an integer is 1 or a multiple of 16, or a pointer is aligned, so each
    count of lanes could bring binaries of its own. That can be turned off, but not inside a tuple.
    Triton reads a kernel's source, so this one is written out as text.
    """
    names = list(inspect.signature(body).parameters)
    constants = [name for name in names if name.isupper()]
    arrays = [[f"{name}_{k}" for k in Array._fields] for name in names if name not in constants]
    fields = [field for array in arrays for field in array]
    taken = [*fields, *(f"{name}: tl.constexpr" for name in constants)]
    passed = [*(f"Array({', '.join(array)})" for array in arrays), *constants]
    name, path = body.__name__.strip("_"), f"<{body.__module__}.{body.__name__}>"
    source = f"def {name}({', '.join(taken)}):\n    body({', '.join(passed)})\n"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    scope = {"__name__": __name__, "tl": tl, "Array": Array, "body": triton.jit(body)}
    exec(compile(source, path, "exec"), scope)
    return triton.jit(scope[name], do_not_specialize=fields)


class TritonKernel:
    """``function(*inputs, *outputs, **constants)`` as the op ``tvsarma_torch::<its name>``.

    A call is exactly one launch. Tensors may have any strides, so none is copied for it. It is
    compiled once for each type and each value of the constants: numbers or tuples, in capitals.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = _entry(function)
        name = f"tvsarma_torch::{function.__name__.strip('_')}"
        KERNELS[name] = self
        self._op = torch.library.custom_op(
            name,
            lambda *arguments: self.launch(*arguments),
            mutates_args=("outputs",),
            schema="(Tensor[] inputs, Tensor(a!)[] outputs, int programs, str constants) -> ()",
        )
        self._op.register_fake(lambda *arguments: None)

    def launch(
        self, inputs: list[Tensor], outputs: list[Tensor], programs: int, constants: str
    ) -> None:
        with torch.cuda.device(inputs[0].device) if inputs[0].is_cuda else nullcontext():
            self.function[(programs,)](*flat_arrays(inputs + outputs), **read_constants(constants))

    def __call__(
        self, programs: int, inputs: Sequence[Tensor], outputs: Sequence[Tensor], **constants: Any
    ) -> None:
        if programs:
            self._op(list(inputs), list(outputs), programs, repr(constants | _OPTIONS))

    def by_cell(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], **constants: Any
    ) -> None:
        """A thread for each element of the first output: see `cells`."""
        self(programs_for(outputs[0]), inputs, outputs, **constants)

    def by_row(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], **constants: Any) -> None:
        """A program for each lane and column of the first input, in tiles of time: see `row`."""
        shape = as_array(inputs[0])
        times = min(power_of_two(shape.times), MOST_TIMES)
        warps = max(times // (2 * WARP), 1)
        self(
            shape.lanes * shape.columns, inputs, outputs, TIMES=times, num_warps=warps, **constants
        )

    def by_thread(
        self,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        width: int = 1,
        **constants: Any,
    ) -> None:
        """``count`` recursions, a warp to a program: see `threads`.

        Each works on tiles of ``width`` elements, so a warp takes fewer when they are wide.
        """
        size = min(max(4 * WARP // width, 1), WARP)
        self(-(-count // size), inputs, outputs, THREADS=size, num_warps=1, **constants)


def programs_for(tensor: Tensor) -> int:
    """The number of programs whose `cells` cover a tensor."""
    return -(-tensor.numel() // CELLS.value)


def power_of_two(size: int) -> int:
    """The smallest tile that holds ``size`` elements."""
    return 1 << max(size - 1, 0).bit_length()


def blanks(like: Tensor, count: int) -> list[Tensor]:
    """Uninitialised results in the shape of ``like``."""
    return [like.new_empty(like.shape) for _ in range(count)]


@triton.jit
def at(array: Array, lane: Tile, time: Tile = 0, column: Tile = 0) -> Tile:
    """Pointers to elements. ``lane`` is int64; a column's stride can also be a large one."""
    offset = time * array.time_stride + tl.cast(column, tl.int64) * array.column_stride
    return array.data + (lane * array.lane_stride + offset)


@triton.jit
def threads(count: Tile, THREADS: tl.constexpr) -> Tile:
    """This program's share of the numbers below ``count``."""
    return tl.minimum(tl.program_id(0).to(tl.int64) * THREADS + tl.arange(0, THREADS), count - 1)


@triton.jit
def cells(array: Array) -> Tile:
    """The lanes, times and columns of this program's elements."""
    size = array.times * array.columns
    index = threads(tl.cast(array.lanes, tl.int64) * size, CELLS)
    within = (index % size).to(tl.int32)
    return index // size, within // array.columns, within % array.columns


@triton.jit
def row(array: Array) -> Tile:
    """This program's lane and column."""
    index = tl.program_id(0).to(tl.int64)
    return index // array.columns, index % array.columns
