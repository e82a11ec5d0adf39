"""A sweep's moves of the paths: a trajectory, then the moves that carry the pre-sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from .carry import Carry, pick_up, put_down
from .collapsed import BLOCKS, Round, anchored_round
from .hamiltonian import trajectory
from .jumps import Jump, move_jumps
from .likelihood import Layout
from .noise import Source
from .shrinkage import Hyperprior
from .tensors import running_sum
from .walks import Target, Walks

# The first blocks of the noise stream for the jumps and for the rounds; a trajectory's come before.
JUMP_BLOCK, ROUND_BLOCK = 2, 4


class Schedule(NamedTuple):
    """The moves to make, in this order. Each round acts on its prior's column."""

    hamiltonian: bool = False
    rounds: tuple[tuple[Hyperprior, Round], ...] = ()
    jumps: tuple[Jump, ...] = ()


class Moved(NamedTuple):
    """The new walks, the trajectory's chance of acceptance, and the rounds' mean share of it."""

    walks: Walks
    acceptance: Tensor
    variance_acceptance: Tensor


def move_paths(
    source: Source, layout: Layout, target: Target, walks: Walks, schedule: Schedule
) -> Moved:
    acceptance = share = torch.zeros_like(target.stiffness)
    if schedule.hamiltonian:
        walks, acceptance = trajectory(source, layout, target, walks)
    if not (schedule.rounds or schedule.jumps):
        return Moved(walks, acceptance, share)
    series = target.series
    carry = Carry(
        layout, series, pick_up(layout, running_sum(walks.steps), series, walks.presample)
    )
    density = carry.log_density(walks.steps)
    for i, move in enumerate(schedule.rounds):
        block = ROUND_BLOCK + BLOCKS * i
        walks, density, own = anchored_round(source, block, carry, target, walks, density, move)
        share = share + own / len(schedule.rounds)
    walks = move_jumps(source, JUMP_BLOCK, carry, target.initial, walks, density, schedule.jumps)
    presample, _ = put_down(layout, running_sum(walks.steps), series, carry.residuals)
    return Moved(walks._replace(presample=presample), acceptance, share)
