"""A network's last layer, which makes its outputs the paths of a TV-SARMA model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..distributions.gaps import (
    Filtered,
    Past,
    between_ends,
    carried_forward,
    filter_complete,
    filter_gaps,
    may_have_gaps,
)
from ..distributions.series import TVSARMASeries
from ..inputs.arguments import check_choice
from ..ops.checks import check_count, check_mask, check_tensor, common_shape
from ..ops.paths import Paths
from ..ops.polynomials import constrain
from ..ops.series import Padding, error_log_prob, from_errors, integrate, join
from ..ops.simulate import error_draw
from .layers import StructuredModule

_LEAST_DOF, _FIRST_DOF = 2.0, 8.0  # the errors keep a variance


class ForecastHead(StructuredModule):
    """A linear map from hidden states to the coefficients, σ and mean at each time.

    ``hidden[..., t, :]`` describes ``y[..., t]``, so it must depend only on earlier values of y.
    Values and errors before a series are zero. With differencing, the first ``d + Σ D·s``
    observations of each series are conditioned on, not scored.

    A value is missing where y is NaN or ``mask`` is false. Before a series' first observation and
    after its last that is padding, where ``hidden`` may hold anything. Between them it is a gap,
    which is filled with its prediction from ``hidden``. That is approximate: the values after a
    gap are scored with the scale σ, as if it had been observed. Tell the network where the gaps
    are, and it can raise σ there.

    Args:
        in_features: the size of a hidden state.
        order, seasonal_order: as for ``TVSARMA``.
        min_sigma: a floor on σ. Scale each series so that its errors are near 1.
        errors: ``"normal"``, or ``"student"`` for σ times a Student t, whose `dof` is learned.
    """

    errors = "normal"  # for the heads that older versions pickled

    def __init__(
        self,
        in_features: int,
        order: Sequence[int],
        seasonal_order: Sequence[Any] | None = None,
        *,
        min_sigma: float = 1e-3,
        errors: str = "normal",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(order, seasonal_order)
        check_count("in_features", in_features)
        if not 0 <= min_sigma < math.inf:
            raise ValueError(f"expected a finite min_sigma of 0 or more, got {min_sigma}")
        check_choice("errors", errors, ("normal", "student"))
        self.in_features, self.min_sigma, self.errors = in_features, min_sigma, errors
        self.linear = torch.nn.Linear(in_features, self.size + 2, device=device, dtype=dtype)
        if errors == "student":
            self.log_excess_dof = torch.nn.Parameter(torch.empty((), device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start near white noise: coefficients that jump about can make the errors explode."""
        self.linear.reset_parameters()
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.zero_()
            if self.errors == "student":
                self.log_excess_dof.fill_(math.log(_FIRST_DOF - _LEAST_DOF))

    @property
    def dof(self) -> Tensor | None:
        """The degrees of freedom of Student errors, which all series share; else None."""
        return _LEAST_DOF + self.log_excess_dof.exp() if self.errors == "student" else None

    def get_extra_state(self) -> Tensor:
        """The orders, which a ``state_dict`` holds. As floats, they survive averaging."""
        orders = sum(self.structure.seasonal_order, self.structure.order)
        return torch.tensor(orders, dtype=torch.float32, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the weights of a head of other orders."""
        saved, own = state.float().round().cpu(), self.get_extra_state()
        if saved.shape != own.shape or not torch.equal(saved, own.to(state.dtype).float()):
            p, d, q, *seasons = saved.int().tolist()
            seasonal = [tuple(seasons[k : k + 4]) for k in range(0, len(seasons), 4)]
            raise RuntimeError(
                f"expected the state_dict of a head with {self.extra_repr()}, "
                f"got one with order={(p, d, q)}, seasonal_order={seasonal}"
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        """Older versions saved no orders, so theirs are taken on trust."""
        state_dict.setdefault(f"{prefix}_extra_state", self.get_extra_state())
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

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

    def _checked(self, hidden: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        """y, with NaN where the mask is false."""
        check_tensor("y", y, "time", like=self.linear.weight)
        length, span = y.shape[-1], self.structure.difference_span
        self._check_hidden("hidden", hidden, length)
        if length <= span:
            raise ValueError(f"expected y of more than {span} times, got shape {list(y.shape)}")
        common_shape("[..., time]", hidden=hidden.shape[:-1], y=y.shape)
        if mask is None:
            return y
        check_mask(mask, length, y)
        common_shape("[..., time]", hidden=hidden.shape[:-1], y=y.shape, mask=mask.shape)
        return torch.where(mask, y, math.nan)

    def _filter(self, hidden: Tensor, y: Tensor) -> tuple[Filtered, Past, Tensor, Padding | None]:
        """Each series from the end of its first span: its terms, its past and its σ."""
        padding = None
        if may_have_gaps(y):
            padding = Padding(between_ends(~y.isnan()))
            hidden, y = padding.align_paths(hidden), padding.align(y)
        structure, span = self.structure, self.structure.difference_span
        coefficients, sigma, mean = self.paths(hidden[..., span:, :])
        past = Past(y.new_zeros(structure.ar_span), y.new_zeros(structure.ma_span), y[..., :span])
        run = filter_gaps if may_have_gaps(y) else filter_complete
        return run(y[..., span:], coefficients, mean, structure, past), past, sigma, padding

    def _score(self, hidden: Tensor, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The log densities, and a one wherever there is one."""
        filtered, _, sigma, padding = self._filter(hidden, self._checked(hidden, y, mask))
        first = (self.structure.difference_span, 0)
        scored = pad(filtered.scored.to(y.dtype), first)
        log_prob = pad(error_log_prob(filtered.errors, sigma, self.dof), first)
        if padding is None:
            return log_prob, scored
        return padding.restore(log_prob * scored), padding.restore(scored)

    def forward(self, hidden: Tensor, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log density of each observation given the earlier ones; zero where not scored.

        ``hidden`` is ``[..., time, in_features]``; ``y``, ``mask`` and the result are
        ``[..., time]``.
        """
        return self._score(hidden, y, mask)[0]

    def loss(self, hidden: Tensor, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The negative log likelihood per scored observation, a scalar."""
        log_prob, scored = self._score(hidden, y, mask)
        return -log_prob.sum() / scored.expand(log_prob.shape).sum().clamp_min(1)

    def distribution(self, hidden: Tensor, y: Tensor, mask: Tensor | None = None) -> TVSARMASeries:
        """The Pyro distribution whose ``log_prob(y)`` is `forward` summed over time.

        It takes from ``y`` the padding and the first observations, which are conditioned on: its
        samples are zero there. Mark gaps by NaN in the value that it scores, as it has no other
        way to tell them. Its paths are those of ``hidden``, so its samples do not feed back.
        """
        y, span = self._checked(hidden, y, mask), self.structure.difference_span
        inside = between_ends(~y.isnan())
        coefficients, sigma, mean = self.paths(torch.where(inside[..., None], hidden, 0.0))
        return TVSARMASeries(
            coefficients,
            sigma,
            order=self.structure.order,
            seasonal_order=self.structure.seasonal_order,
            mean=mean,
            dof=self.dof,
            mask=inside & (inside.cumsum(-1) > span),
            past_levels=Padding(inside).align(y, math.nan)[..., :span],
            gaps=True,
        )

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
        filtered, past, _, padding = self._filter(hidden, self._checked(hidden, y, mask))
        span = self.structure.difference_span
        if padding is None:
            last = filtered.end(past, y.shape[-1] - span)
        else:
            length = padding.mask.sum(-1, keepdim=True) - span
            # A series too short to difference has no forecast.
            levels = torch.where(length < 0, math.nan, carried_forward(past.levels))
            last = filtered.end(past._replace(levels=levels), length.clamp_min(0))
        return [part.expand(samples, *filtered.errors.shape[:-1], -1) for part in last]

    def _advance(
        self, hidden: Tensor, past: list[Tensor], generator: torch.Generator | None
    ) -> tuple[Tensor, list[Tensor]]:
        coefficients, sigma, mean = self.paths(hidden)
        steps = sigma.shape[-1]
        errors = error_draw(sigma.expand(*past[0].shape[:-1], steps), self.dof, generator)
        values = from_errors(errors, coefficients, self.structure, past[0], past[1])
        levels = integrate(values + mean, self.structure, past[2])
        new = values, errors, levels
        return levels, [join(old, x)[..., steps:] for old, x in zip(past, new, strict=True)]
