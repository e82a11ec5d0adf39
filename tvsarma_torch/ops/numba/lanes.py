"""What every kernel needs for a group of lanes: transfers, exp and log, and random numbers."""

import math

from numpy.typing import NDArray

from ..random import BLOCK, GOLDEN, MULTIPLIERS
from . import vector
from .launch import helper, inline, leaf
from .vector import bits_add, bits_and, bits_left, bits_multiply, bits_or, bits_right, bits_xor

# For annotations: one vector, and a C-ordered array of them.
Vector = float
Vectors = NDArray

_ONE_BITS, _MANTISSA_BITS = 0x3FF << 52, 2**52 - 1
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP = tuple(1 / math.factorial(k) for k in range(13))
_EXP2 = tuple(math.log(2) ** k / math.factorial(k) for k in range(8))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))


@helper
def load(array: NDArray, first: int) -> Vectors:
    """``[column, row]`` vectors of the lanes from ``first``. The last lane fills a short group."""
    last, rows, columns = array.shape[0] - 1, array.shape[1], array.shape[2]
    out = vector.scratch((columns, rows))
    for k in range(columns):
        for t in range(rows):
            x = vector.spread(0.0)
            for i in range(vector.WIDTH):
                x = vector.with_lane(x, i, array[min(first + i, last), t, k])
            out[k, t] = x
    return out


@leaf
def store(array: NDArray, first: int, values: Vectors) -> None:
    """The inverse of `load`."""
    last = array.shape[0] - 1
    for k in range(array.shape[2]):
        for t in range(array.shape[1]):
            x = values[k, t]
            for i in range(vector.WIDTH):
                array[min(first + i, last), t, k] = vector.lane(x, i)


@leaf
def fill(out: Vectors, value: Vector) -> None:
    for t in range(len(out)):
        out[t] = value


@leaf
def copy(values: Vectors, out: Vectors) -> None:
    """Copy ``values`` to the start of ``out``."""
    for t in range(len(values)):
        out[t] = values[t]


@leaf
def copy_where(chosen: Vector, values: Vectors, out: Vectors) -> None:
    """`copy` in the ``chosen`` lanes."""
    for t in range(len(values)):
        out[t] = vector.where(chosen, values[t], out[t])


@helper
def zeros(columns: int, rows: int) -> Vectors:
    out = vector.scratch((columns, rows))
    for k in range(columns):
        for t in range(rows):
            out[k, t] = vector.spread(0.0)
    return out


@inline
def exp(x: Vector) -> Vector:
    """To rounding, for arguments clamped to ±700."""
    x = vector.at_most(vector.at_least(x, -700.0), 700.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    return vector.polynomial(rest, _EXP) * bits_add(bits_left(shifted, 52), _ONE_BITS)


@inline
def rough_exp2(x: Vector) -> Vector:
    """``2**x`` to eight digits, for x up to 1000. Below -300 it stays at that value."""
    x = vector.at_least(x, -300.0)
    shifted = x + _ROUNDER
    rest = x - (shifted - _ROUNDER)
    return vector.polynomial(rest, _EXP2) * bits_add(bits_left(shifted, 52), _ONE_BITS)


@inline
def rough_exp(x: Vector) -> Vector:
    """To eight digits, for arguments clamped to -207 and 207."""
    return rough_exp2(vector.at_most(x * (1 / math.log(2)), 300.0))


@inline
def log(x: Vector) -> Vector:
    """To rounding, for positive normal numbers. NaN and infinity give NaN."""
    power = bits_or(bits_right(x, 52), 0x433 << 52) - (2.0**52 + 1023)
    mantissa = bits_or(bits_and(x, _MANTISSA_BITS), _ONE_BITS)
    large = mantissa > math.sqrt(2.0)
    mantissa = vector.where(large, 0.5 * mantissa, mantissa)
    power = vector.where(large, power + 1.0, power)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return ratio * vector.polynomial(ratio * ratio, _ATANH) + (power * math.log(2) + x * 0.0)


@helper
def asinh(x: Vector) -> Vector:
    size = log(abs(x) + vector.sqrt(1.0 + x * x))
    return vector.where(x < 0.0, -size, size)


@helper
def sinh(x: Vector) -> Vector:
    return 0.5 * (exp(x) - exp(-x))


@helper
def z_log_density(eta: Vector) -> Vector:
    return -0.5 * abs(eta) - log(1.0 + exp(-abs(eta)))


@inline
def _mix(bits: Vector) -> Vector:
    bits = bits_multiply(bits_xor(bits, bits_right(bits, 30)), MULTIPLIERS[0])
    bits = bits_multiply(bits_xor(bits, bits_right(bits, 27)), MULTIPLIERS[1])
    return bits_xor(bits, bits_right(bits, 31))


@helper
def seed_of(keys: NDArray, first: int, stream: int) -> Vector:
    """The bits from which `uniform` draws, for the lanes from ``first``."""
    return _mix(bits_xor(load(keys, first)[0, 0], bits_or(0.0, stream)))


@inline
def uniform(seed: Vector, block: int, position: int) -> Vector:
    """The draw that `ops.random.uniform` puts at ``position``."""
    bits = _mix(bits_add(seed, (block * BLOCK + position + 1) * GOLDEN))
    return bits_or(bits_right(bits, 12), _ONE_BITS) - (1 - 2.0**-53)


@helper
def normals(seed: Vector, block: int, count: int) -> Vectors:
    """At least ``count`` draws, those of `ops.random.normal`."""
    pairs = (count + 1) // 2
    out = vector.scratch((2 * pairs,))
    for i in range(2 * pairs):
        out[i] = uniform(seed, block, i)
    for i in range(pairs):
        out[2 * i] = vector.sqrt(-2.0 * log(out[2 * i]))
    for i in range(pairs):
        radius, half = out[2 * i], math.pi * (out[2 * i + 1] - 0.5)
        sin, cos = half * vector.polynomial(half * half, _SIN), vector.polynomial(half * half, _COS)
        out[2 * i], out[2 * i + 1] = radius * (1.0 - 2.0 * sin * sin), radius * 2.0 * sin * cos
    return out
