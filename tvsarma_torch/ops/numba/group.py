"""A group of lanes' `Walks` and `Target` in a kernel's own buffers, for the moves of the paths."""

from typing import NamedTuple

from ..walks import Target, Walks
from .arma import Work, load_work, set_column, set_columns
from .carry import Carry, log_density, new_carry
from .clock import times_of
from .lanes import Vector, Vectors, load, zeros
from .launch import helper, leaf
from .plan import Plan
from .vector import spread, where
from .walks import GroupInitial, GroupWalks, accumulate, load_initial, load_walks


class Group(NamedTuple):
    """Between moves, the walks' paths and the work's columns are those of the walks' steps.

    Attributes:
        observed: ``[1 + block]``: one at the rows of a lane's own blocks, ``length`` in all.
        counts: ``[1 + block]``: its times in each.
        density: its one entry is `log_density` at the walks.
    """

    plan: Plan
    work: Work
    carry: Carry
    walks: GroupWalks
    initial: GroupInitial
    curvature: Vectors
    observed: Vectors
    counts: Vectors
    length: Vector
    density: Vectors


@helper
def load_group(plan: Plan, target: Target, current: Walks, first: int) -> Group:
    work, walks = load_work(plan, target.series, first), load_walks(current, first)
    rows, length = zeros(2, walks.steps.shape[1]), spread(0.0)
    observed, counts = rows[0], rows[1]
    for block in range(len(counts) - 1):
        for t in times_of(plan.clock, block, len(work.weight)):
            counts[block + 1] += where(work.weight[t] > 0.0, 1.0, 0.0)
        observed[block + 1] = where(counts[block + 1] > 0.0, 1.0, 0.0)
        length += observed[block + 1]
    fixed = (
        load_initial(target.initial, first),
        load(target.curvature, first),
        observed,
        counts,
        length,
    )
    set_columns(plan, work, walks.paths)
    return Group(plan, work, new_carry(plan, len(work.weight)), walks, *fixed, zeros(1, 1)[0])


@leaf
def evaluate(group: Group) -> Vector:
    """`log_density` at the columns that have been set."""
    return log_density(group.plan, group.work, group.carry, group.walks)


@leaf
def follow(group: Group, k: int, steps: Vectors) -> None:
    """Make path ``k`` the sum of these steps, and set its column."""
    accumulate(steps, group.walks.paths[k])
    set_column(group.plan, group.work, k, group.walks.paths[k])
