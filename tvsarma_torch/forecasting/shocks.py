"""What a series' shocks add to its forecast: the shifts so far, and the shocks to come.

The future is taken to be as eventful as the past. Each path replays the series' own shocks from a
random point of its history, going round to the start when it reaches the end. That keeps their
rate, kinds, sizes and signs. Shocks that follow one another closely, such as a fall and its
recovery, are one episode, and no path starts in the middle of one.
"""

import torch
from torch import Tensor

from ..inputs.shocks import EMPTY, PULSE, SHIFT

EPISODE_GAP = 3  # the most steps between two shocks of one episode


def shifted_level(shocks: Tensor, sizes: Tensor) -> Tensor:
    """``[lane]``: the sum of the shifts among ``shocks [lane, slot, 2]``."""
    return sizes.where(shocks[..., 1] == SHIFT, 0).sum(1)


def shock_terms(
    shocks: Tensor, sizes: Tensor, lengths: Tensor, ahead: Tensor, uniform: Tensor
) -> Tensor:
    """``[lane, horizon]``, at the steps ``ahead``, which count from 0 for the next.

    A pulse at the very last step may be the start of a shift. It is taken for one with probability
    ``(shifts + 1) / (shocks + 2)``, counting the series' other shocks.

    Args:
        shocks, sizes: ``[lane, slot, 2]`` in order of time, and ``[lane, slot]``.
        lengths: ``[lane]``, the steps that were fitted.
        uniform: ``[lane, 2]``, uniform noise.
    """
    lengths, (step, kind) = lengths[:, None], shocks.unbind(-1)
    last = (kind == PULSE) & (step == lengths - 1)
    share = ((kind == SHIFT).sum(1) + 1) / ((kind != EMPTY).sum(1) + 1)
    lasting = (kind == SHIFT) | (last & (uniform[:, 0] < share)[:, None])
    terms = sizes.where(lasting, 0).sum(1, keepdim=True).expand(ahead.shape)
    offset, onset = (uniform[:, 1:] * lengths).long(), step[:, :1]
    for slot in range(step.shape[1]):
        own = step[:, slot, None]
        if slot:
            onset = onset.where(own - step[:, slot - 1, None] <= EPISODE_GAP, own)
        since = ahead - (onset - offset) % lengths - (own - onset)
        count = torch.where(lasting[:, slot, None], since // lengths + 1, since % lengths == 0)
        terms = terms + count.where(since >= 0, 0) * sizes[:, slot, None]
    return terms
