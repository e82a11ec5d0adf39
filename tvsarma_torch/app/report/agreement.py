"""What every chain says, for a run that has not converged."""

import numpy as np
import torch

from ...results.posterior.changes import CHANGE_AMOUNT, thinned
from ...results.posterior.result import Result
from ...results.posterior.summaries import coefficients_of
from .changes import Change

_DRAWS_A_CHAIN = 100


def chain_medians(result: Result, row: int) -> dict[str, np.ndarray]:
    """``[chain, time]`` for each coefficient and sigma. A lone chain counts as its two halves.

    Under ``keep="summaries"`` they rest on the sketch's few draws, so they agree less often.
    """
    chains, draws = result.settings.chains, result.verdicts[row].draws
    if "sketch/theta" in result.arrays:
        theta, sigma = (result.arrays[f"sketch/{k}"][row, 0] for k in ("theta", "log_sigma"))
        theta, sigma = theta[: chains * draws].double(), sigma[: chains * draws].exp()
    else:
        own = (result.arrays[f"draws/{k}"][row, :, :draws] for k in ("theta", "sigma"))
        theta, sigma = (thinned(values, chains * _DRAWS_A_CHAIN)[0] for values in own)
    paths = [*coefficients_of(theta, result.spec.structure).unbind(-1), sigma]
    groups, times = min(max(chains, 2), len(sigma)), len(result.panel.index)
    medians = (torch.stack([g.median(0).values for g in p.tensor_split(groups)]) for p in paths)
    names = (*result.spec.structure.names, "sigma")
    return {name: m.expand(-1, times).numpy() for name, m in zip(names, medians, strict=True)}


def all_move(medians: np.ndarray, change: Change) -> bool:
    """Whether each chain makes at least half of the move, between its dates."""
    moves = medians[:, change.end] - medians[:, change.start]
    return bool((moves / (change.after - change.before) >= 0.5).all())


def all_stay(medians: np.ndarray) -> bool:
    """Whether every chain keeps within `CHANGE_AMOUNT` of one level."""
    return bool(np.nanmax(np.abs(medians - np.nanmedian(medians))) <= CHANGE_AMOUNT)
