"""What a series' shocks add to its forecast: the shifts so far, and the shocks to come.

The future is taken to be as eventful as the past. Each path replays the series' own shocks from a
random point of its history, going round to the start when it reaches the end. That keeps their
rate, kinds and sizes. Shocks that follow one another closely, such as a fall and its recovery, are
one episode, and no path starts in the middle of one. Each path draws each episode's direction anew.
"""

import math

import torch
from torch import Tensor

from ...static.shock_kinds import EMPTY, PULSE, SHIFT

EPISODE_GAP = 3  # the most steps between two shocks of one episode
_FAIR = 0.8  # the prior probability that a series' shocks have no preferred direction


def shifted_level(shocks: Tensor, sizes: Tensor) -> Tensor:
    """``[lane]``: the sum of the shifts among ``shocks [lane, slot, 2]``."""
    return sizes.where(shocks[..., 1] == SHIFT, 0).sum(1)


def rise_probability(rises: Tensor, falls: Tensor) -> Tensor:
    """The posterior mean of p, the chance of a rise, after those counts.

    Under the prior p is 1/2 with probability `_FAIR`, and else Beta(1/2, 1/2). The Beta's Bayes
    factor is ``2^n B(rises + 1/2, falls + 1/2) / π``, for n episodes in all.
    """
    count = rises + falls
    log_beta = (rises + 0.5).lgamma() + (falls + 0.5).lgamma() - (count + 1).lgamma()
    log_odds = math.log((1 - _FAIR) / _FAIR / math.pi) + count * math.log(2) + log_beta
    return 0.5 + log_odds.sigmoid() * ((rises + 0.5) / (count + 1) - 0.5)


def _mirrored(change: Tensor, logged: bool) -> Tensor:
    """In logs a fall of 90% turns into a rise of 90%: a tenfold one would swamp the mean."""
    if not logged:
        return -change
    return torch.where(change < 0, (-change.clamp(max=0).expm1()).log1p(), -change)


def _opens_episode(shocks: Tensor) -> Tensor:
    step, kind = shocks.unbind(-1)
    return (step.diff(prepend=step[:, :1] - EPISODE_GAP - 1) > EPISODE_GAP) & (kind != EMPTY)


def redirected(shocks: Tensor, sizes: Tensor, uniform: Tensor, logged: bool) -> Tensor:
    """``[lane, slot]``: the sizes, with each episode kept or mirrored whole.

    An episode has the kind and the direction of its first shock. Its new direction is drawn by
    `rise_probability`, from the episodes of its kind. ``uniform`` is ``[lane, slot]``.
    """
    kind, opens, rose = shocks[..., 1], _opens_episode(shocks), sizes > 0
    alike = opens[:, None] & (kind[:, None] == kind[..., None])
    rises, falls = ((alike & own[:, None]).sum(-1).to(sizes.dtype) for own in (rose, ~rose))
    turns = (uniform < rise_probability(rises, falls)) != rose
    turned, level, result = turns[:, 0], torch.zeros_like(sizes[:, 0]), []
    for slot, size in enumerate(sizes.unbind(1)):
        turned, level = turns[:, slot].where(opens[:, slot], turned), level * ~opens[:, slot]
        mirrored = _mirrored(level + size, logged) - _mirrored(level, logged)
        result.append(mirrored.where(turned, size))
        level = level + size * (kind[:, slot] == SHIFT)
    return torch.stack(result, 1)


def shock_terms(
    shocks: Tensor, sizes: Tensor, coming: Tensor, lengths: Tensor, ahead: Tensor, uniform: Tensor
) -> Tensor:
    """``[lane, horizon]``, at the steps ``ahead``, which count from 0 for the next.

    A pulse at the very last step may be the start of a shift. It is taken for one with probability
    ``(shifts + 1) / (shocks + 2)``, counting the series' other shocks.

    Args:
        shocks, sizes: ``[lane, slot, 2]`` in order of time, and ``[lane, slot]``.
        coming: ``[lane, slot]``, their sizes when they come again.
        lengths: ``[lane]``, the steps that were fitted.
        uniform: ``[lane, 2]``, uniform noise.
    """
    lengths, (step, kind) = lengths[:, None], shocks.unbind(-1)
    last = (kind == PULSE) & (step == lengths - 1)
    share = ((kind == SHIFT).sum(1) + 1) / ((kind != EMPTY).sum(1) + 1)
    lasting = (kind == SHIFT) | (last & (uniform[:, 0] < share)[:, None])
    terms = sizes.where(lasting, 0).sum(1, keepdim=True).expand(ahead.shape)
    offset, onset, opens = (uniform[:, 1:] * lengths).long(), step[:, :1], _opens_episode(shocks)
    for slot in range(step.shape[1]):
        own = step[:, slot, None]
        onset = own.where(opens[:, slot, None], onset)
        since = ahead - (onset - offset) % lengths - (own - onset)
        count = torch.where(lasting[:, slot, None], since // lengths + 1, since % lengths == 0)
        happens = (since >= 0) & (kind[:, slot, None] != EMPTY)
        terms = terms + (count * coming[:, slot, None]).where(happens, 0)
    return terms
