"""Adam on a network's loss, stopped early by its loss on held-out values."""

import copy
import math
import warnings
from dataclasses import dataclass

import pandas as pd
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.data import DataLoader, RandomSampler
from tqdm import tqdm

from ..inputs.arguments import whole_number
from ..results.posterior.alerts import FitWarning
from .network import ForecastNetwork
from .scaling import Scaled
from .windows import Windows


@dataclass(frozen=True)
class Tuning:
    """Checked on the two years before the test year of ``experiments/global_forecaster.py``."""

    updates: int = 1000
    batch_size: int = 32
    learning_rate: float = 0.01
    patience: int = 8  # checks
    check_every: int = 25  # updates
    averaging: float = 0.96  # the decay of the running mean of the weights
    largest_gradient: float = 1.0
    least_horizon: int = 12
    least_window: int = 192
    cycles_a_window: int = 8
    held_out_values: int = 500  # in the whole panel, if its series can spare them
    held_out_share: float = 0.2  # of a series, at most


TUNING = Tuning()


def split(
    data: Scaled, span: int, window: int, horizon: int, held_out: int | None
) -> tuple[Windows, Windows]:
    """The windows to learn from, and those that score each series' last ``held_out`` positions.

    A series' first ``span`` positions are conditioned on, and so are in neither.
    """
    age = (~data.z.isnan()).cummax(1).values.cumsum(1)
    to_come = data.stops[:, None] - torch.arange(data.z.shape[1])
    if held_out is None:
        wanted = max(horizon, math.ceil(TUNING.held_out_values / int(data.usable.sum())))
        spared = TUNING.held_out_share * (age + to_come - 1)
        held = to_come <= spared.clamp_max(wanted)
    else:
        held = to_come <= whole_number("held_out", held_out, 0)
    training = Windows(data.z, window, exog=data.x, scored=~held & (age > span), shifts=horizon)
    if not len(training):
        raise ValueError("no values are left to learn from: lower held_out")
    return training, Windows(data.z, window, exog=data.x, scored=held & (age > span))


def train(
    network: ForecastNetwork,
    training: Windows,
    validation: Windows,
    *,
    updates: int,
    batch_size: int,
    learning_rate: float,
    patience: int,
    progress: bool,
) -> tuple[pd.DataFrame, bool]:
    """Leave the network with the running mean of its weights that scored best on ``validation``.

    Without held-out values that is the last one. Returns the losses at each check, and whether
    Ctrl-C stopped the training.
    """
    device = network.embedding.weight.device
    optimizer = torch.optim.Adam(network.parameters(), learning_rate)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(TUNING.averaging)).eval()
    sampler = RandomSampler(training, num_samples=updates * batch_size)
    best = untrained = copy.deepcopy(network.state_dict())
    lowest, waited = _mean_loss(average.module, validation, batch_size), 0
    history, losses, interrupted = [], [], False
    network.train()
    with tqdm(total=updates, desc="training", unit="update", disable=not progress) as bar:
        try:
            for update, batch in enumerate(DataLoader(training, batch_size, sampler=sampler), 1):
                optimizer.zero_grad()
                loss = network({name: value.to(device) for name, value in batch.items()})
                loss.backward()
                size = torch.nn.utils.clip_grad_norm_(network.parameters(), TUNING.largest_gradient)
                if size.isfinite():
                    optimizer.step()
                    average.update_parameters(network)
                losses.append(loss.item())
                bar.update()
                if update % TUNING.check_every and update < updates:
                    continue
                held_out = _mean_loss(average.module, validation, batch_size)
                history.append((update, sum(losses) / len(losses), held_out))
                bar.set_postfix(loss=history[-1][1], held_out=held_out)
                losses, waited = [], waited + 1
                if held_out < lowest or not len(validation):
                    best, lowest, waited = copy.deepcopy(average.module.state_dict()), held_out, 0
                if waited == patience:
                    break
        except KeyboardInterrupt:
            interrupted = True
    if history and not interrupted and not any(math.isfinite(row[1]) for row in history):
        raise FloatingPointError("the loss was never finite: check the encoder and learning_rate")
    if best is untrained and not interrupted:
        message = "the held-out loss never fell, so the network is left untrained"
        warnings.warn(f"{message}: try a lower learning_rate", FitWarning, stacklevel=3)
    network.load_state_dict(best)
    network.zero_grad()
    return pd.DataFrame(history, columns=["update", "loss", "held_out_loss"]), interrupted


@torch.no_grad()
def _mean_loss(network: torch.nn.Module, windows: Windows, batch_size: int) -> float:
    device, total, count = next(network.parameters()).device, 0.0, 0
    for batch in DataLoader(windows, batch_size, generator=torch.Generator()):
        scored = int(batch["scored"].sum())
        total += scored * network({name: value.to(device) for name, value in batch.items()}).item()
        count += scored
    return total / count if count else math.nan
