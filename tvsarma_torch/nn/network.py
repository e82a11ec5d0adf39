"""An encoder of the past, under the forecasting head."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..distributions.series import TVSARMASeries
from ..ops.checks import check_count, check_tensor
from ..ops.custom import delayed
from ..ops.series import difference
from .head import ForecastHead
from .layers import StructuredModule

WIDTH = 32


class ForecastNetwork(StructuredModule):
    """Gives the coefficients, σ and mean for each of the ``horizon`` times after an origin.

    The encoder reads the series' changes up to the origin. For a later time, a small decoder takes
    the encoder's state at the origin, its latest state at the same point of each season, the lead,
    the regressors, and where the gaps just before that time are. The head's ARMA recursion does
    the rest. The network never reads its own draws, so a forecast runs the encoder only once.

    A window is scored as a run of such forecasts: its origins are ``horizon`` apart, counting back
    from its end. Calling the network on a batch of `Windows` gives the loss.

    Args:
        order, seasonal_order, errors: as for `ForecastHead`.
        encoder: a module from ``[batch, time, width]`` to ``[batch, time, any]``, or to a tuple
            that starts with that. It must not read later times. By default an LSTM.
        width: by default the encoder's ``input_size`` if it has one, and else 32.
        regressors: the number of columns of ``exog``.
    """

    def __init__(
        self,
        order: Sequence[int],
        seasonal_order: Sequence[Any] | None = None,
        encoder: torch.nn.Module | None = None,
        *,
        horizon: int = 12,
        regressors: int = 0,
        width: int | None = None,
        errors: str = "student",
    ) -> None:
        super().__init__(order, seasonal_order)
        width = getattr(encoder, "input_size", WIDTH) if width is None else width
        check_count("width", width)
        check_count("horizon", horizon)
        check_count("regressors", regressors, 0)
        self.horizon, self.regressors = horizon, regressors
        self.periods = [season[3] for season in self.structure.seasonal_order]
        self._gap_lags = sorted({1, *self.periods, *dict(self.structure.difference_terms)} - {0})
        changes = 2 + len(self.periods)
        self.embedding = torch.nn.Linear(3 * changes + 2 * regressors, width)
        self.encoder = torch.nn.LSTM(width, width, batch_first=True) if encoder is None else encoder
        states = (1 + len(self.periods)) * _state_size(self.encoder, width)
        known = 2 + len(self._gap_lags) + 2 * regressors
        self.decoder = torch.nn.Sequential(torch.nn.Linear(states + known, width), torch.nn.Tanh())
        self.head = ForecastHead(width, order, seasonal_order, errors=errors)

    def forward(self, batch: Mapping[str, Tensor]) -> Tensor:
        """The negative log likelihood per scored value, a scalar."""
        y, scored = batch["y"], batch["scored"]
        log_prob = self.head(self.hidden(y, batch["exog"]), y)
        return -(log_prob * scored).sum() / scored.sum().clamp_min(1)

    def forecast(self, y: Tensor, exog: Tensor) -> TVSARMASeries:
        """The distribution of what follows ``y [batch, time]``, whose last values are observed.

        ``exog [batch, time + horizon, column]`` sets the horizon, and may have no columns.
        """
        length, hidden = y.shape[-1], self.hidden(y, exog)
        past, future = hidden[:, :length], hidden[:, length:]
        paths = self.head.paths(future)
        return self.head.distribution(past, y).forecast(y, future.shape[1], *paths)

    def hidden(self, y: Tensor, exog: Tensor) -> Tensor:
        """The head's input at each time of ``exog``, which may run on after ``y [batch, time]``."""
        check_tensor("y", y, "batch", "time", like=self.embedding.weight)
        check_tensor("exog", exog, len(y), "time", self.regressors, like=y)
        length, times = y.shape[-1], torch.arange(exog.shape[1], device=y.device)
        exog = torch.cat([exog, self._differenced(exog.mT).nan_to_num().mT], -1).asinh()
        inputs = torch.cat([self._changes(y), exog[:, :length]], -1)
        # states[:, k] has read k values.
        states = pad(_states(self.encoder, self.embedding(inputs)), (0, 0, 1, 0))

        lead = torch.where(times < length, (times - length) % self.horizon, times - length)
        origins = [times - lead]
        origins += [times + 1 - period * (lead // period + 1) for period in self.periods]
        read = [states.index_select(1, origin.clamp_min(0)) for origin in origins]

        lead = lead.clamp_max(self.horizon - 1).to(y.dtype).expand(len(y), -1)
        observed = pad(~y.isnan(), (0, len(times) - length), value=True).to(y.dtype)
        gaps = [1 - delayed(observed, lag) for lag in self._gap_lags]
        known = torch.stack([lead / self.horizon, 1 / (1 + lead), *gaps], -1)
        return self.decoder(torch.cat([*read, known, exog], -1))

    def _differenced(self, values: Tensor) -> Tensor:
        """NaN where the difference reaches before the start."""
        unknown = values.new_full((self.structure.difference_span,), math.nan)
        return difference(values, self.structure, unknown)

    def _changes(self, y: Tensor) -> Tensor:
        """The model's difference, and the change over 1 and each period: value, size and flag."""
        lagged = [pad(y, (lag, 0), value=math.nan)[:, :-lag] for lag in (1, *self.periods)]
        changes = torch.stack([self._differenced(y), *(y - earlier for earlier in lagged)], -1)
        squashed = changes.nan_to_num().asinh()
        return torch.cat([squashed, squashed.abs(), changes.isnan().to(y.dtype)], -1)


def _states(encoder: torch.nn.Module, inputs: Tensor) -> Tensor:
    output = encoder(inputs)
    return output[0] if isinstance(output, tuple) else output


def _state_size(encoder: torch.nn.Module, width: int) -> int:
    """The size of the encoder's states, after a trial that they depend only on their own past."""
    if not isinstance(encoder, torch.nn.Module):
        raise TypeError(f"encoder must be a torch.nn.Module, got {type(encoder).__name__}")
    like = next(encoder.parameters(), torch.empty(0))
    length, split = 16, 8
    inputs = torch.arange(2 * length * width).sin().reshape(2, length, width).to(like)
    changed = -inputs
    changed[1, :split] = inputs[1, :split]
    modes = {module: module.training for module in encoder.modules()}
    wanted = f"encoder must map [batch, time, {width}] to [batch, time, any]"
    try:
        with torch.no_grad():
            first, second = (_states(encoder.eval(), x) for x in (inputs, changed))
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"{wanted}: set width to the size that it takes ({error})") from error
    finally:
        for module, mode in modes.items():
            module.training = mode
    if first.shape[:-1] != (2, length):
        raise ValueError(f"{wanted}, but it maps {list(inputs.shape)} to {list(first.shape)}")
    if not torch.allclose(first[1, :split], second[1, :split], atol=1e-5):
        raise ValueError(
            "encoder reads later times or other series, so it would learn from what it is to "
            "forecast: make it one-way, with batch_first=True, and mask any attention"
        )
    return first.shape[-1]
