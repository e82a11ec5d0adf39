"""Summaries and convergence statistics of MCMC draws ``[chain, draw, ...]``.

R-hat and ESS are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and agree with
ArviZ's. Work goes in blocks of quantities, so it needs little memory beyond the draws.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

BLOCK = 1 << 17
FEWEST_DRAWS = 4


class Bands(NamedTuple):
    """A posterior median, and the ends of the highest-density interval."""

    median: Tensor
    low: Tensor
    high: Tensor


def _by_block(statistic: Callable[[Tensor], Tensor], draws: Tensor, outputs: int) -> Tensor:
    """Apply ``[quantity, chain, draw] -> [output, quantity]``; NaN where a draw is not finite."""
    if draws.ndim < 2 or 0 in draws.shape[:2]:
        raise ValueError(f"expected draws of shape [chain, draw, ...], got {tuple(draws.shape)}")
    chains, count, *rest = draws.shape
    flat = draws.detach().reshape(chains, count, math.prod(rest))
    result = flat.new_empty(outputs, flat.shape[-1])
    width = max(1, BLOCK // (chains * count))
    for start in range(0, flat.shape[-1], width):
        block = flat[..., start : start + width].permute(2, 0, 1).contiguous()
        finite = block.amax((1, 2)).isfinite() & block.amin((1, 2)).isfinite()
        result[:, start : start + width] = statistic(block).where(finite, math.nan)
    return result.view(outputs, *rest)


def _sorted(values: Tensor) -> Tensor:
    # NumPy's vectorised sorts are several times faster than torch's on the CPU.
    if values.is_cpu:
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort().values


def _order(values: Tensor, *, in_runs: bool = False) -> Tensor:
    """``argsort``. NumPy's stable sort merges rows that are a few sorted runs in linear time."""
    if values.is_cpu:
        return torch.from_numpy(np.argsort(values.numpy(), kind="stable" if in_runs else None))
    return values.argsort()


def _middle(ordered: Tensor) -> Tensor:
    size = ordered.shape[-1]
    return (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2


def median(draws: Tensor) -> Tensor:
    """The median over chains and draws; between the middle two of an even number."""
    return _by_block(lambda block: _middle(_sorted(block.flatten(1)))[None], draws, 1)[0]


def bands(draws: Tensor, probability: float = 0.95) -> Bands:
    """The median, and the shortest interval that holds ``probability`` of the draws."""
    if not 0 < probability < 1:
        raise ValueError(f"probability must lie between 0 and 1, got {probability!r}")

    def statistic(block: Tensor) -> Tensor:
        ordered = _sorted(block.flatten(1))
        inside = math.floor(probability * ordered.shape[-1])
        low, high = ordered[:, : ordered.shape[-1] - inside], ordered[:, inside:]
        best = (high - low).argmin(-1, keepdim=True)
        return torch.stack(
            [_middle(ordered), low.gather(1, best)[:, 0], high.gather(1, best)[:, 0]]
        )

    return Bands(*_by_block(statistic, draws, 3))


@lru_cache(maxsize=8)
def _score_table(size: int) -> Tensor:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., ``size``."""
    ranks = 1 + torch.arange(2 * size - 1, dtype=torch.float64, device="cpu") / 2
    return torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4))


def _normal_scores(ordered: Tensor, order: Tensor) -> Tensor:
    """The normal scores of rows that ``order`` has sorted. Ties share their mean rank."""
    size = ordered.shape[-1]
    table = _score_table(size).to(ordered.device)
    scores = torch.empty_like(ordered).scatter_(1, order, table[::2].expand_as(ordered))
    row, left = (ordered[:, 1:] == ordered[:, :-1]).nonzero().T
    if len(row):
        # Each tied pair is (left, left + 1). Adjacent pairs of one row make up one run.
        opens = (row * size + left).diff(prepend=left.new_full((1,), -2)) > 1
        run = opens.cumsum(0) - 1
        shared = table[left[opens] + left[opens.roll(-1)] + 1][run]
        scores[row, order[row, left]] = shared
        scores[row, order[row, left + 1]] = shared
    return scores


def _variances(scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centred chains, the mean variance within chains, and the pooled variance."""
    chains, count = scores.shape[1:]
    means = scores.mean(2, keepdim=True)
    centred = scores - means
    within = centred.square().sum((1, 2)) / (chains * (count - 1))
    between = (means - means.mean(1, keepdim=True)).square().sum((1, 2)) / (chains - 1)
    return centred, within, within * (count - 1) / count + between


def _effective_size(centred: Tensor, within: Tensor, pooled: Tensor) -> Tensor:
    """Geyer's initial monotone sequence estimator, on all chains together."""
    chains, count = centred.shape[1:]
    padded = 1 << (2 * count - 1).bit_length()
    transform = torch.fft.rfft(centred, padded)
    squares = torch.view_as_real(transform).flatten(2).square_().sum(1)
    power = (squares[:, 0::2] + squares[:, 1::2]) / (chains * count)
    covariance = torch.fft.irfft(power, padded)[:, :count]
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1
    most = max(0, (count - 3) // 2)
    even, odd = correlation[:, 0 : 2 * most + 1 : 2], correlation[:, 1 : 2 * most + 2 : 2]
    pairs = even + odd
    used = (pairs[:, :most] > 0).cumprod(1)
    total = (pairs.cummin(1).values[:, :most] * used).sum(1)
    stop = used.sum(1, keepdim=True)
    tail = even.where((even > 0) | (pairs >= 0), 0).gather(1, stop)[:, 0]
    size = chains * count
    return size / (2 * total + tail - 1).clamp(min=1 / math.log10(size))


def _rhat_and_ess(block: Tensor) -> Tensor:
    half = block.shape[-1] // 2
    if block.shape[-1] < FEWEST_DRAWS:
        return block.new_full((2, len(block)), math.nan)
    split = torch.cat([block[..., :half], block[..., -half:]], 1).double()
    order = _order(split.flatten(1))
    ordered = split.flatten(1).gather(1, order)
    centred, within, pooled = _variances(_normal_scores(ordered, order).view_as(split))
    distance = (ordered - _middle(ordered)[:, None]).abs_()
    refold = _order(distance, in_runs=True)
    folded = _normal_scores(distance.gather(1, refold), order.gather(1, refold))
    _, folded_within, folded_pooled = _variances(folded.view_as(split))
    rhat = torch.fmax(pooled / within, folded_pooled / folded_within).sqrt()
    return torch.stack([rhat, _effective_size(centred, within, pooled)])


def rhat_and_ess(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Rank-normalised split R-hat (the larger of bulk and folded), and the bulk ESS.

    Both are NaN with fewer than four draws a chain, and for a quantity that never moves. A single
    chain is judged by its two halves.
    """
    rhat, ess = _by_block(_rhat_and_ess, draws, 2)
    return rhat, ess
