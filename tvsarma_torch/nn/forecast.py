"""A global forecaster's predictive distribution, as joint sample paths."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import default_collate

from ..inputs.arguments import as_seed
from ..inputs.panel import Panel
from ..inputs.positions import positions_of
from ..inputs.transforms import log_slope, takes, transformed, untransformed
from ..ops.series import from_errors, integrate
from ..ops.simulate import error_draw, log_gamma_draw
from ..ops.tensors import widest
from ..results.forecasts.plain import plain_paths
from ..results.forecasts.regressors import future_regressors
from ..results.forecasts.sampled import WORK_NUMBERS, SampledForecast, normal_log_sum
from ..results.forecasts.scores import aligned
from ..samplers import Random, lane_keys
from .data import as_y, bad_base, usable_base
from .network import ForecastNetwork
from .scaling import Scaled
from .windows import Windows

if TYPE_CHECKING:  # matplotlib loads with the first plot
    from matplotlib.figure import Figure

_STATE_NUMBERS = 1000  # a network's work at one time, roughly


class _Law(NamedTuple):
    """Some series' futures on the transform's scale: ``mean`` at each time, plus ARIMA errors.

    The paths have every position up to the last time, and ``ahead`` gives each time's position.
    """

    rows: list[int]
    ahead: Tensor
    mean: Tensor
    coefficients: Tensor
    sigma: Tensor


class GlobalForecast(SampledForecast):
    """What `GlobalForecaster.forecast` returns. All is on the data's scale.

    It has the summaries, frame and plot of `Forecast`, and `crps` and `log_score` take it. The
    network's weights are taken as known. A series that failed has NaN.

    Attributes:
        samples: joint paths, ``[sample, *batch, horizon]``.
    """

    def __init__(
        self,
        network: ForecastNetwork,
        window: int,
        transform: str | None,
        panel: Panel,
        scaled: Scaled,
        horizon: int,
        exog: Any,
        base: Any,
        samples: int,
        seed: int,
        allow_negative: bool,
    ) -> None:
        self._place, self._seed = network.embedding.weight.device, as_seed(seed)
        super().__init__(panel, horizon, samples, allow_negative, widest(self._place))
        self.samples = self._batched(self._flat)
        self._structure, self._transform, dof = network.structure, transform, network.head.dof
        self._dof = None if dof is None else dof.detach().to(self._dtype)

        # A holiday, or a gap at the end, is simulated like any position and then left out.
        positions = torch.from_numpy(positions_of(panel, network.periods, self.horizon))
        times = panel.spans[:, 1:] + torch.arange(self.horizon)
        ahead = (positions[times] - scaled.stops[:, None]).clamp_min(0)
        offset = self._future_base(base)
        self._laws = list(self._network_laws(network, window, scaled, exog, ahead, offset))

        generator = torch.Generator(self._device).manual_seed(self._seed)
        for law in self._laws:
            errors = error_draw(law.sigma.expand(self._count, -1, -1), self._dof, generator)
            drawn = law.mean + self._response(law, errors)
            self._flat[:, law.rows] = self._fenced(untransformed(drawn, transform))
        for row in set((~scaled.usable).nonzero()[:, 0].tolist()) - set(panel.faults):
            drawn = self._plain(row, scaled.y[row, : scaled.stops[row]], ahead[row])
            drawn = drawn + offset[row].to(drawn)
            self._flat[:, row] = self._fenced(untransformed(drawn, transform))
        self._hold_at_zero()

    @property
    def _device(self) -> torch.device:
        return self._place

    def _cause(self, row: int) -> str:
        return self._panel.faults.get(row, "the network's output is not finite")

    def _future_base(self, base: Any) -> Tensor:
        """``[series, horizon]`` on the transform's scale; zero if there is none."""
        if base is None:
            return torch.zeros(self._flat.shape[1:], dtype=torch.float64)
        base = aligned(self, as_y(base), "base").reshape(-1, self.horizon).cpu().double()
        for row, step in (~usable_base(base, self._transform)).nonzero().tolist():
            if row not in self._panel.faults:
                cause = bad_base(base[row, step], self.dates(row), step, self._transform)
                raise ValueError(f"series {self._panel.names[row]!r}: {cause}")
        return transformed(base, self._transform)

    @torch.no_grad()
    def _network_laws(
        self,
        network: ForecastNetwork,
        window: int,
        scaled: Scaled,
        exog: Any,
        ahead: Tensor,
        offset: Tensor,
    ) -> Iterator[_Law]:
        """For groups of series, each small enough to simulate at once."""
        if not (usable := scaled.usable.nonzero()[:, 0].tolist()):
            return
        exog = future_regressors(self._panel, exog, self.horizon, usable)
        x, regression = scaled.ahead(offset.new_zeros(*offset.shape, 0) if exog is None else exog)
        windows, reach = Windows(scaled.z, window, exog=scaled.x), int(ahead[usable].max()) + 1
        # A position that is no time takes the regressors of the next time.
        nearest = torch.searchsorted(ahead, torch.arange(reach).repeat(len(ahead), 1))
        x = x.take_along_dim(nearest.clamp_max(self.horizon - 1)[..., None], 1)
        terms = 1 + len(self._structure.ar_lags) + len(self._structure.ma_lags)
        numbers = max(self._count, reach) * reach * terms + _STATE_NUMBERS * (window + reach)
        weight = network.embedding.weight
        for group in torch.tensor(usable).split(max(1, WORK_NUMBERS // numbers)):
            rows, own = group.tolist(), ahead[group].to(self._device)
            past = default_collate([windows.window(row, int(scaled.stops[row])) for row in rows])
            known = torch.cat([past["exog"], x[rows]], 1)
            future = network.forecast(past["y"].to(weight), known.to(weight))
            scale, level = (v[rows].to(self._flat) for v in (scaled.scale, offset + regression))
            mean = level + scale * future.mean.gather(1, own)
            yield _Law(rows, own, mean, future.coefficients.to(self._dtype), scale * future.sigma)

    def _response(self, law: _Law, errors: Tensor) -> Tensor:
        """What errors ``[any, series, position]`` add to each time."""
        added = integrate(from_errors(errors, law.coefficients, self._structure), self._structure)
        return added.take_along_dim(law.ahead[None], 2)

    def _plain(self, row: int, y: Tensor, ahead: Tensor) -> Tensor:
        paths = torch.arange(self._count)
        keys = lane_keys(self._seed, torch.full_like(paths, row), paths).to(self._device)
        random = Random(keys, 0, self._dtype)
        return plain_paths(y.numpy(), self._structure, None, ahead.numpy(), random)

    def _log_density(self, actual: Tensor) -> Tensor:
        """A Student error is normal given its variance, and so is a forecast given them all.

        The density is the mean of those normals over draws of the variances. A zero is scored as
        for `Forecast`.
        """
        actual, transform = actual.reshape(-1, self.horizon), self._transform
        target = transformed(actual, transform)
        zero = (actual == 0) & (self._floored | (transform == "sqrt"))
        result = self._blank(*actual.shape)
        generator = torch.Generator(self._device).manual_seed(self._seed)
        for law in self._laws:
            rows, reach = law.rows, law.sigma.shape[1]
            impulses = torch.eye(reach).to(law.sigma)[:, None] * law.sigma
            shares = self._response(law, impulses).square()
            inflation = shares.new_ones(1, reach)
            if self._dof is not None:
                half = (self._dof / 2).expand(self._count, reach)
                inflation = half / log_gamma_draw(half, generator).exp()
            sd = torch.tensordot(inflation, shares, 1).sqrt()
            total = normal_log_sum(law.mean, sd, target[rows], zero[rows])
            total += log_slope(actual[rows], transform).where(~zero[rows], 0) - math.log(len(sd))
            impossible = ~actual[rows].isnan() & ~takes(actual[rows], transform)
            result[rows] = total.masked_fill(impossible, -math.inf)
        return self._batched(result)

    def plot(
        self,
        series: Hashable | list[Hashable] | None = None,
        level: float | Sequence[float] = (50, 80, 95),
        history: int | None = None,
    ) -> Figure:
        """The latest data, then the median and central intervals: see `Forecast.plot`."""
        from ..results.plots import plot_forecast

        return plot_forecast(self, series, level, history)
