"""The twin of `ops.clock`, for kernels to call."""

from ..clock import Clock
from .lanes import Vectors
from .launch import inline, leaf
from .vector import spread


@inline
def times_of(clock: Clock, block: int, length: int) -> range:
    """Those of a block. The `max` tells the compiler that no index is negative."""
    start = clock.lead + block * clock.period
    return range(max(start if block else 0, 0), min(start + clock.period, length))


@leaf
def summed(clock: Clock, values: Vectors, out: Vectors) -> None:
    """``out`` may be ``values`` themselves."""
    for block in range(len(out)):
        total = spread(0.0)
        for t in times_of(clock, block, len(values)):
            total += values[t]
        out[block] = total
