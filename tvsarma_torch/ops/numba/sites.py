"""Access to arrays of vectors at a different time in each lane. Times are held as floats."""

from .lanes import Vector, Vectors
from .launch import leaf
from .vector import WIDTH, get_lane, lane, set_lane, spread, with_lane


@leaf
def search(cumulative: Vectors, level: Vector) -> Vector:
    target, found = level * cumulative[len(cumulative) - 1], spread(0.0)
    for i in range(WIDTH):
        low, high = 0, len(cumulative) - 1
        while low < high:
            middle = (low + high) // 2
            if get_lane(cumulative, middle, i) < lane(target, i):
                low = middle + 1
            else:
                high = middle
        found = with_lane(found, i, low)
    return found


@leaf
def take(values: Vectors, index: Vector) -> Vector:
    """Each lane's entry at its own index, or zero where that is out of range."""
    out = spread(0.0)
    for i in range(WIDTH):
        if 0 <= lane(index, i) < len(values):
            out = with_lane(out, i, get_lane(values, int(lane(index, i)), i))
    return out


@leaf
def add_at(values: Vectors, index: Vector, change: Vector) -> None:
    for i in range(WIDTH):
        if 0 <= lane(index, i) < len(values):
            at = int(lane(index, i))
            set_lane(values, at, i, get_lane(values, at, i) + lane(change, i))
