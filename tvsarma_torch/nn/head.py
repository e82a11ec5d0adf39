"""A network's last layer, which makes its outputs the paths of a TV-SARMA model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..ops.checks import check_count, check_mask, check_tensor, common_shape
from ..ops.paths import Paths
from ..ops.polynomials import constrain
from ..ops.series import (
    Padding,
    check_no_gaps,
    difference,
    error_log_prob,
    from_errors,
    has_gaps,
    integrate,
    join,
    take_times,
    to_errors,
)
from ..ops.simulate import error_draw
from .layers import StructuredModule


def _readable(mask: Tensor) -> bool:
    """Whether the values can be read without a host sync, and without upsetting a transform."""
    if torch.compiler.is_compiling():
        return False
    return mask.device.type == "cpu" and not torch._C._are_functorch_transforms_active()


class ForecastHead(StructuredModule):
    """A linear map from hidden states to the coefficients, σ and mean at each time.

    ``hidden[..., t, :]`` describes ``y[..., t]``, so it must depend only on earlier values of y.
    Values and errors before a series are zero. With differencing, the first ``d + Σ D·s``
    observations of each series are conditioned on, not scored.

    A ``mask`` is false at padding before or after a series, where ``y`` and ``hidden`` may hold
    anything. A gap inside a series is an error. Where the mask's values cannot be read (off the
    CPU, under ``torch.func`` or ``torch.compile``), that series' results are NaN instead.

    Args:
        in_features: the size of a hidden state.
        order, seasonal_order: as for ``TVSARMA``.
        min_sigma: a floor on σ. Scale each series so that its errors are near 1.
    """

    def __init__(
        self,
        in_features: int,
        order: Sequence[int],
        seasonal_order: Sequence[Any] | None = None,
        *,
        min_sigma: float = 1e-3,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(order, seasonal_order)
        check_count("in_features", in_features)
        if not 0 <= min_sigma < math.inf:
            raise ValueError(f"expected a finite min_sigma of 0 or more, got {min_sigma}")
        self.in_features, self.min_sigma = in_features, min_sigma
        self.linear = torch.nn.Linear(in_features, self.size + 2, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start near white noise: coefficients that jump about can make the errors explode."""
        self.linear.reset_parameters()
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.zero_()

    def _check_hidden(self, name: str, hidden: Tensor, *axes: str | int) -> None:
        weight = self.linear.weight
        autocast = weight.device.type != "meta" and torch.is_autocast_enabled(weight.device.type)
        check_tensor(name, hidden, *axes, self.in_features, like=None if autocast else weight)

    def paths(self, hidden: Tensor) -> Paths:
        """The coefficients, σ and mean for hidden states ``[..., in_features]``."""
        self._check_hidden("hidden", hidden)
        raw = self.linear(hidden).to(self.linear.weight.dtype)
        theta, spread, mean = raw.split([self.size, 1, 1], -1)
        sigma = softplus(spread.squeeze(-1)) + self.min_sigma
        return Paths(constrain(theta, self.structure), sigma, mean.squeeze(-1))

    def _align(
        self, hidden: Tensor, y: Tensor, mask: Tensor | None
    ) -> tuple[Paths, Tensor, Padding | None]:
        check_tensor("y", y, "time", like=self.linear.weight)
        length, span = y.shape[-1], self.structure.difference_span
        self._check_hidden("hidden", hidden, length)
        if length <= span:
            raise ValueError(f"expected y of more than {span} times, got shape {list(y.shape)}")
        common_shape("[..., time]", hidden=hidden.shape[:-1], y=y.shape)
        if mask is None:
            return self.paths(hidden), y, None
        check_mask(mask, length, y)
        common_shape("[..., time]", hidden=hidden.shape[:-1], y=y.shape, mask=mask.shape)
        if _readable(mask):
            check_no_gaps(mask)
        padding = Padding(mask)
        y = torch.where(has_gaps(mask)[..., None], math.nan, padding.align(y))
        return self.paths(padding.align_paths(hidden)), y, padding

    def _filter(self, paths: Paths, y: Tensor) -> tuple[Tensor, Tensor]:
        span = self.structure.difference_span
        values = pad((difference(y, self.structure) - paths.mean)[..., span:], (span, 0))
        return values, to_errors(values, paths.coefficients, self.structure)

    def forward(self, hidden: Tensor, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log density of each observation given the earlier ones; zero where not scored.

        ``hidden`` is ``[..., time, in_features]``; ``y``, ``mask`` and the result are
        ``[..., time]``.
        """
        paths, y, padding = self._align(hidden, y, mask)
        span = self.structure.difference_span
        log_prob = error_log_prob(self._filter(paths, y)[1], paths.sigma)
        log_prob = pad(log_prob[..., span:], (span, 0))
        return log_prob if padding is None else padding.restore(log_prob)

    def loss(self, hidden: Tensor, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The negative log likelihood per scored observation, a scalar."""
        log_prob, span = self(hidden, y, mask), self.structure.difference_span
        if mask is None:
            return -log_prob[..., span:].mean()
        scored = (mask.expand(log_prob.shape).sum(-1) - span).clamp_min(0)
        return -log_prob.sum() / scored.sum().clamp_min(1)

    def forecast(
        self,
        hidden: Tensor,
        y: Tensor,
        future: Tensor | Callable[[Tensor], Tensor],
        *,
        horizon: int | None = None,
        samples: int = 100,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw joint paths ``[samples, ..., horizon]`` after each series' last observation.

        The draws are reparameterised, so a loss on them can be differentiated.

        Args:
            hidden, y, mask: the history, as for `forward`.
            future: the hidden states to come, ``[..., horizon, in_features]``. For a network that
                reads its own draws, a function that takes the draws so far, ``[samples, ..., k]``
                for k = 0, 1, ..., and returns the next state, ``[samples, ..., in_features]``.
            horizon: needed when ``future`` is a function.
        """
        check_count("samples", samples)
        past = self._last(hidden, y, mask, samples)
        if not callable(future):
            self._check_hidden("future", future, "horizon" if horizon is None else horizon)
            self._check_batch(future.shape[:-2], past[0].shape[1:-1])
            return self._advance(future, past, generator)[0]
        if horizon is None:
            raise TypeError("expected a horizon when future is a function, got None")
        check_count("horizon", horizon)
        drawn = past[0][..., :0]
        for _ in range(horizon):
            state = future(drawn)
            self._check_hidden("the result of future", state)
            self._check_batch(state.shape[:-1], drawn.shape[:-1])
            step, past = self._advance(state[..., None, :], past, generator)
            drawn = torch.cat([drawn, step], -1)
        return drawn

    @staticmethod
    def _check_batch(got: torch.Size, expected: torch.Size) -> None:
        if common_shape("batch", future=got, history=expected) != expected:
            raise ValueError(f"expected future of batch shape {list(expected)}, got {list(got)}")

    def _last(self, hidden: Tensor, y: Tensor, mask: Tensor | None, samples: int) -> list[Tensor]:
        """The last values, errors and levels of each series, ``[samples, ..., span]``."""
        paths, y, _ = self._align(hidden, y, mask)
        values, errors = self._filter(paths, y)
        structure = self.structure
        count = y.shape[-1] if mask is None else mask.sum(-1, keepdim=True)
        if mask is not None:
            # A series too short to difference has no forecast.
            y = torch.where(mask.sum(-1, keepdim=True) < structure.difference_span, math.nan, y)
        spans = structure.ar_span, structure.ma_span, structure.difference_span
        return [
            take_times(pad(series, (span, 0)), count + torch.arange(span, device=y.device)).expand(
                samples, *errors.shape[:-1], span
            )
            for series, span in zip((values, errors, y), spans, strict=True)
        ]

    def _advance(
        self, hidden: Tensor, past: list[Tensor], generator: torch.Generator | None
    ) -> tuple[Tensor, list[Tensor]]:
        coefficients, sigma, mean = self.paths(hidden)
        steps = sigma.shape[-1]
        errors = error_draw(sigma.expand(*past[0].shape[:-1], steps), generator=generator)
        values = from_errors(errors, coefficients, self.structure, past[0], past[1])
        levels = integrate(values + mean, self.structure, past[2])
        new = values, errors, levels
        return levels, [join(old, x)[..., steps:] for old, x in zip(past, new, strict=True)]
