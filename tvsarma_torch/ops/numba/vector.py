"""A Numba type for `WIDTH` lanes of float64 that the CPU handles as one SIMD register.

The samplers' recursions are sequential in time, so the lanes are the only axis left to
vectorise, and a compiler does not find that by itself. With this type a kernel reads as scalar
code. Arithmetic never mixes lanes, so a lane's result does not depend on its neighbours.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model
from numba.np.arrayobj import populate_array

WIDTH = 8 if "wide_numba" in __name__ else 4
REGISTERS = 12
_BYTES = 8 * WIDTH
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ("contract",)
Emit = Callable[..., Any]
# Kernels call an intrinsic without its first argument, which its declared type does not show.
intrinsic: Any = extending.intrinsic


class _Vector(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, (types.Float, types.Integer)) else None


class _Mask(types.Type):
    pass


vector, mask = _Vector(f"tvsarma_vector{WIDTH}"), _Mask(f"tvsarma_mask{WIDTH}")
_BINARY = vector(vector, vector)
register_model(_Vector)(partial(models.PrimitiveModel, be_type=_FLOATS))
register_model(_Mask)(partial(models.PrimitiveModel, be_type=ir.VectorType(ir.IntType(1), WIDTH)))


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    first = builder.insert_element(empty, scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, zeros)


@lower_cast(types.Number, _Vector)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _splat(builder, context.cast(builder, value, source, types.float64))


def _overload(function: Any, signature: Any, emit: Emit) -> None:
    """Give a Python operator a meaning wherever one of its operands is of our types."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            ours = signature.args[0]
            known = all(a == ours or isinstance(a, (types.Float, types.Integer)) for a in args)
            return signature if known and ours in args else None

    lower_builtin(function, *map(type, signature.args))(lambda c, b, s, args: emit(b, *args))


def _primitive(signature: Any, emit: Emit) -> Any:
    """A function for kernels that emits LLVM instructions in place."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit(builder, *args)

    by_arity: list[Any] = [
        lambda context, a: (signature, lower),
        lambda context, a, b: (signature, lower),
        lambda context, a, b, c: (signature, lower),
    ]
    return intrinsic(by_arity[len(signature.args) - 1])


def _call(name: str) -> Emit:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return emit


def _arithmetic(name: str) -> Emit:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FLAGS)


def _comparison(symbol: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _on_bits(name: str, second: Any = types.int64) -> Any:
    """An int64 operation on the bits of a vector, with another or one scalar for all lanes."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        other = builder.bitcast(y, _INTEGERS) if second is vector else _splat(builder, y)
        bits = getattr(builder, name)(builder.bitcast(x, _INTEGERS), other)
        return builder.bitcast(bits, _FLOATS)

    return _primitive(vector(vector, second), emit)


def _any(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(flags, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _overload(getattr(operator, _prefix + _name), _BINARY, _arithmetic(_code))
for _name, _code in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
    _overload(getattr(operator, _name), mask(vector, vector), _comparison(_code))
_overload(operator.neg, vector(vector), ir.IRBuilder.fneg)
_overload(abs, vector(vector), _call("fabs"))
_overload(operator.invert, mask(mask), ir.IRBuilder.not_)
_overload(operator.and_, mask(mask, mask), ir.IRBuilder.and_)
_overload(operator.or_, mask(mask, mask), ir.IRBuilder.or_)

spread = _primitive(vector(vector), lambda builder, x: x)
sqrt = _primitive(vector(vector), _call("sqrt"))
floor = _primitive(vector(vector), _call("floor"))
where = _primitive(vector(mask, vector, vector), ir.IRBuilder.select)
any_lane = _primitive(types.boolean(mask), _any)
# Both keep a NaN in their first argument.
at_most = _primitive(_BINARY, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))
at_least = _primitive(_BINARY, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))
lane = _primitive(types.float64(vector, types.int64), ir.IRBuilder.extract_element)
with_lane = _primitive(
    vector(vector, types.int64, types.float64), lambda b, x, i, v: b.insert_element(x, v, i)
)
bits_add, bits_multiply, bits_and, bits_or, bits_left, bits_right = map(
    _on_bits, ("add", "mul", "and_", "or_", "shl", "lshr")
)
bits_xor = _on_bits("xor", vector)


@intrinsic
def registers(context: Any) -> Any:
    """`REGISTERS` vectors on the stack. If only constants index them, they never touch memory."""
    kind = types.Array(vector, 1, "C")

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, size = cgutils.alloca_once(builder, _FLOATS, REGISTERS), cgutils.intp_t(_BYTES)
        array = context.make_array(kind)(context, builder)
        shape = [cgutils.intp_t(REGISTERS)]
        return populate_array(array, data, shape, [size], size, None)._getvalue()

    return kind(), lower


@intrinsic
def scratch(context: Any, shape: Any) -> Any:
    """An uninitialised C-ordered array of vectors; ``shape`` is a tuple."""
    kind = types.Array(vector, len(shape), "C")

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sizes, strides = cgutils.unpack_tuple(builder, args[0]), [cgutils.intp_t(_BYTES)]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], _BYTES)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), _FLOATS.as_pointer())
        array = context.make_array(kind)(context, builder)
        return populate_array(array, data, sizes, strides[1:], strides[-1], memory)._getvalue()

    return kind(types.UniTuple(types.intp, len(shape))), lower


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any, which: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    scalars = builder.bitcast(data, ir.DoubleType().as_pointer())
    return builder.gep(scalars, [builder.add(builder.mul(index, index.type(WIDTH)), which)])


@intrinsic
def get_lane(context: Any, array: Any, index: Any, which: Any) -> Any:
    """One lane of the element at a flat ``index`` of a C-ordered array of vectors."""
    return types.float64(array, types.intp, types.intp), (
        lambda c, builder, s, args: builder.load(_element(c, builder, array, *args))
    )


@intrinsic
def set_lane(context: Any, array: Any, index: Any, which: Any, value: Any) -> Any:
    """Write what `get_lane` reads."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _element(context, builder, array, *args[:3]))
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, types.float64), lower


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """``Σ coefficients[i] xⁱ`` for a constant tuple, by Estrin's scheme."""
    add, multiply = _arithmetic("fadd"), _arithmetic("fmul")

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power = args[0]
        values = [_splat(builder, c) for c in cgutils.unpack_tuple(builder, args[1])]
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            folded = [add(builder, a, multiply(builder, b, power)) for a, b in pairs]
            values, power = folded + values[2 * len(folded) :], builder.fmul(power, power)
        return values[0]

    return vector(vector, coefficients), lower
