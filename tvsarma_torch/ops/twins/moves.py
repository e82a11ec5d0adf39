"""The twin of `ops.moves`."""

from functools import lru_cache

from numpy.typing import NDArray

from ..collapsed import BLOCKS, Round
from ..jumps import Jump
from ..likelihood import Layout
from ..moves import JUMP_BLOCK, ROUND_BLOCK, Moved, Schedule
from ..noise import Source
from ..shrinkage import Hyperprior
from ..walks import Target, Walks
from .carry import pick_up, put_down
from .collapsed import anchored_round
from .group import evaluate, load_group
from .hamiltonian import trajectory
from .jumps import move_jumps
from .lanes import load, seed_of, store, zeros
from .launch import Kernel, empty, empty_like, table
from .plan import Plan, plan_of
from .vector import WIDTH
from .walks import store_walks


@Kernel
def _move_paths(
    first: int,
    stop: int,
    keys: NDArray,
    stream: int,
    plan: Plan,
    hamiltonian: bool,
    priors: NDArray,
    rounds: NDArray,
    jumps: NDArray,
    target: Target,
    current: Walks,
    out: Moved,
) -> None:
    for lane in range(first, stop, WIDTH):
        seed, group = seed_of(keys, lane, stream), load_group(plan, target, current, lane)
        rates = zeros(2, 1)
        if hamiltonian:
            rates[0, 0] = trajectory(seed, group, load(target.stiffness, lane)[0, 0])
        pick_up(plan, group.work, group.carry, group.walks.presample)
        group.density[0] = evaluate(group)
        for i in range(len(rounds)):
            block = ROUND_BLOCK + BLOCKS * i
            rates[1, 0] += anchored_round(seed, block, group, priors[i], rounds[i]) / len(rounds)
        move_jumps(seed, JUMP_BLOCK, group, jumps)
        put_down(plan, group.work, group.carry, group.walks.presample)
        store_walks(out.walks, lane, group.walks)
        store(out.acceptance, lane, rates[:1])
        store(out.variance_acceptance, lane, rates[1:])


@lru_cache(maxsize=256)
def _tables(schedule: Schedule) -> tuple[NDArray, NDArray, NDArray]:
    priors, rounds = (tuple(pair[i] for pair in schedule.rounds) for i in range(2))
    return table(Hyperprior, priors), table(Round, rounds), table(Jump, schedule.jumps)


def move_paths(
    source: Source, layout: Layout, target: Target, walks: Walks, schedule: Schedule
) -> Moved:
    lanes, length = target.series.weight.shape
    out = Moved(empty_like(walks), empty(lanes), empty(lanes))
    settings = source.keys, source.stream, plan_of(layout), schedule.hamiltonian
    _move_paths(lanes, length, *settings, *_tables(schedule), target, walks, out)
    return out
