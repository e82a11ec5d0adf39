"""The posterior predictive distribution of a fit, as joint sample paths."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...inputs.arguments import as_flag, as_seed, probability, whole_number
from ...inputs.memory import format_bytes, machine_memory
from ...inputs.positions import on_positions, periods_of, positions_ahead
from ...inputs.slots import slots_of
from ...inputs.transforms import log_slope, takes, transformed, untransformed
from ...ops.forecast import fence, quantiles
from ...samplers import Random, lane_keys
from ..ensemble.tuning import ENSEMBLE
from ..posterior.alerts import FitWarning
from ..posterior.posterior import Posterior
from .accuracy import forecast_diagnostics
from .blend import SCALE_PER_SD, Blend, Share
from .ensemble import Members, pool_table
from .future import Future, draw_future, seen_ranges
from .plain import plain_paths
from .regressors import future_regressors
from .unknown import unknown_terms

COLUMN = "TVSARMA"
MAX_HORIZON = 100_000
_FEWEST_SAMPLES = 1000
_WORK_NUMBERS = 16_000_000
_SWEEP = 2**30  # no run gets this far, so a forecast never reuses the fit's random numbers


class Predictive:
    """Paths of the next ``horizon`` values: see `Fit.forecast` for the arguments.

    All is on the data's scale. A series that has neither draws nor a plain forecast is NaN.
    """

    _pooled: frozenset[int] = frozenset()  # for the forecasts that older versions pickled

    def __init__(
        self,
        posterior: Posterior,
        horizon: int,
        exog: Any,
        samples: int | None,
        seed: int,
        allow_negative: bool = False,
        pool: bool = True,
    ) -> None:
        result = posterior.result
        self.posterior, self._panel, self._dtype = posterior, result.panel, result.settings.dtype
        self.horizon = horizon = whole_number("horizon", horizon, 1)
        if horizon > MAX_HORIZON:
            raise ValueError(f"horizon is {horizon:,}, past the limit of {MAX_HORIZON:,}")
        self._seed = as_seed(seed)
        self.allow_negative = as_flag("allow_negative", allow_negative)
        series, chains, draws = result.arrays["origin/log_variance"].shape
        usual = max(chains * draws, _FEWEST_SAMPLES)
        self._count = count = usual if samples is None else whole_number("samples", samples, 1)
        size = count * series * horizon * self._dtype.itemsize
        budget = result.settings.memory or machine_memory() / 2
        if size > budget:
            raise ValueError(
                f"{count:,} paths of {horizon:,} steps for {series:,} series need "
                f"{format_bytes(size)}, past the budget of {format_bytes(budget)}: "
                "ask for fewer with samples=, or for a shorter horizon"
            )
        if as_flag("pool", pool) and result.pool:
            self._pooled = frozenset(result.pool.rows())
        modelled = sorted({*result.fitted_rows(), *self._pooled})
        self._exog = future_regressors(result.panel, exog, horizon, modelled) if modelled else None
        # A holiday or a skipped hour is simulated like any step, and then left out.
        ahead = positions_ahead(result.panel, periods_of(result.spec), horizon)
        self._ahead, self._reach = torch.from_numpy(ahead), int(ahead.max()) + 1
        self._unknown = unknown_terms(result, self._exog, ahead)
        self._flat = self._blank(count, series, horizon)
        for rows, pieces in self._batches(self._numbers_a_lane):
            drawn = torch.cat(
                [
                    self._at_times(future.values(random.normal(self._reach)), rows) + shift
                    for future, shift, random in pieces
                ]
            )
            drawn = drawn.unflatten(0, (count, len(rows)))
            paths = [self._paths(row, drawn[:, k]) for k, row in enumerate(rows)]
            self._flat[:, rows] = self._fenced(torch.stack(paths, 1))
        self._add_plain()
        self._hold_at_zero()
        self.samples = self._batched(self._flat)

    def __repr__(self) -> str:
        return (
            f"<Forecast: {self._count:,} paths of {self.horizon:,} steps "
            f"for {len(self._panel.names):,} series>"
        )

    def _fenced(self, drawn: Tensor) -> Tensor:
        largest = torch.finfo(self._dtype).max / (1000 * self._count)
        return fence(drawn.clamp(-largest, largest))

    def pool(self) -> pd.DataFrame:
        """As `Fit.pool`, for the models that are in this forecast."""
        return pool_table(self.posterior.result, self._members if self._pooled else None)

    def _random(self, row: int, sweep: int) -> Random:
        paths = torch.arange(self._count, device="cpu")
        keys = lane_keys(self._seed, torch.full_like(paths, row), paths)
        return Random(keys.to(self.posterior.device), sweep, self._dtype)

    @cached_property
    def _members(self) -> Members:
        return Members(self.posterior.result, self.allow_negative)

    def _blend(self, row: int) -> Blend:
        transform, device = self.posterior.result.transform, self.posterior.device
        exog, shares = None if self._exog is None else self._exog[row].numpy(), []
        for weight, own, mean, sd in self._members.forecasts(row, self._ahead[row].numpy(), exog):
            moments = torch.from_numpy(np.stack([mean, SCALE_PER_SD * sd]))
            shares.append(Share(weight, own, *moments.to(device, self._dtype)))
        largest = np.nanmax(np.abs(self._panel.values[row].numpy()))
        return Blend(transform, shares, math.log(ENSEMBLE.headroom * largest))

    def _paths(self, row: int, drawn: Tensor) -> Tensor:
        """From the model's paths ``[sample, horizon]`` to the forecast's, on the data's scale."""
        if row not in self._pooled:
            return untransformed(drawn, self.posterior.result.transform)
        return self._blend(row).paths(drawn, self._random(row, _SWEEP + 1).uniform(1))

    def _add_plain(self) -> None:
        result = self.posterior.result
        if not (rows := result.plain_rows()):
            return
        panel = on_positions(self._panel, periods_of(result.spec))
        for row in rows:
            random = self._random(row, _SWEEP)
            y, ahead = panel.values[row, panel.span(row)].numpy(), self._ahead[row].numpy()
            drawn = plain_paths(y, result.spec.structure, result.transform, ahead, random)
            if row in self._pooled and len(drawn) == self._count:  # and not one exact path
                drawn = self._paths(row, transformed(drawn, result.transform))
            self._flat[:, row] = self._fenced(drawn)

    @property
    def _floored(self) -> Tensor:
        """``[series, 1]``: whether its paths are held at zero."""
        floored = (self._panel.floors == 0) & (not self.allow_negative)
        return floored[:, None].to(self.posterior.device)

    def _hold_at_zero(self) -> None:
        """It warns where that moves the median of a series which has never reached zero."""
        rows = []
        for row in torch.where(self._floored[:, 0] & (self._flat.amin((0, 2)) < 0))[0].tolist():
            mostly = (2 * (self._flat[:, row] < 0).sum(0) > self._count).any()
            if mostly and not (self._panel.values[row] == 0).any():
                rows.append(row)
            self._flat[:, row].clamp_(min=0)
        if rows:
            others = f" (and {len(rows) - 1:,} more)" * (len(rows) > 1)
            warnings.warn(
                f"series {self._panel.names[rows[0]]!r}{others} has always been positive, so its "
                "forecast is held at zero, but most paths would go below. If it can be negative, "
                "pass allow_negative=True (--allow-negative on the command line)",
                FitWarning,
                stacklevel=4,
            )

    def _blank(self, *shape: int) -> Tensor:
        return torch.full(shape, math.nan, dtype=self._dtype, device=self.posterior.device)

    def _batched(self, values: Tensor) -> Tensor:
        return values.reshape(*values.shape[:-2], *self._panel.batch_shape, self.horizon)

    def _at_times(self, values: Tensor, rows: list[int]) -> Tensor:
        """From ``[sample × series, step]`` to the steps that are times."""
        places = self._ahead[rows].to(values.device).repeat(len(values) // len(rows), 1)
        return values.gather(1, places)

    @property
    def _numbers_a_lane(self) -> int:
        spec = self.posterior.result.spec
        terms = len(spec.structure.ar_lags) + len(spec.structure.ma_lags)
        lags = spec.structure.ar_span + spec.structure.ma_span + spec.structure.difference_span
        return (
            3 * lags
            + 8 * spec.parts.pattern.count
            + self._reach * (12 * spec.path_count + 3 * terms + 60)
        )

    def _batches(
        self, numbers_a_lane: int
    ) -> Iterator[tuple[list[int], Iterator[tuple[Future, Tensor, Random]]]]:
        """Groups of series, each with its lanes ``[sample × series]`` in pieces of bounded size."""
        lanes = max(1, _WORK_NUMBERS // numbers_a_lane)
        fitted, width = self.posterior.result.fitted_rows(), max(1, lanes // self._count)
        for start in range(0, len(fitted), width):
            rows = fitted[start : start + width]
            pieces = torch.arange(self._count, device="cpu").split(lanes)
            yield rows, (self._piece(own, paths) for own in [rows] for paths in pieces)

    def _piece(self, rows: list[int], paths: Tensor) -> tuple[Future, Tensor, Random]:
        """Some paths' futures, their regression terms, and the source of their errors."""
        result, device, dtype = self.posterior.result, self.posterior.device, self._dtype
        series = torch.tensor(rows, device="cpu").repeat(len(paths))
        paths = paths.repeat_interleave(len(rows))
        _, chains, draws = result.arrays["origin/log_variance"].shape
        kept = paths * (chains * draws) // self._count
        origin = {
            name: value[series, kept // draws, kept % draws].to(device, dtype)
            for name, value in result.group("origin").items()
        }
        if result.spec.seasons:
            origin["slots"] = self._slots[series].to(device)
        keys = lane_keys(self._seed, series, paths).to(device)
        random = Random(keys, _SWEEP, dtype)
        ranges = seen_ranges(result, rows).repeat(len(series) // len(rows), 1, 1).to(device, dtype)
        future = draw_future(result.spec, origin, self._reach, random, ranges)
        shift = future.mean.new_zeros(())
        if self._exog is not None:
            shift = (self._exog[series].to(device, dtype) * origin["beta"][:, None]).sum(-1)
        if self._unknown is not None:
            terms = self._unknown[series].to(device, dtype)
            shift = shift + (terms * random.normal(terms.shape[-1])[:, None]).sum(-1)
        if shocks := self._panel.shocks:
            past = origin["shocks"], self._lengths[series], self._ahead[series]
            shift = shift + shocks.take(series).forecast(*past, result.transform == "log", random)
        return future, shift, random

    @cached_property
    def _slots(self) -> Tensor:
        """``[series, position, season]``, from each series' next position."""
        rows = list(range(len(self._panel.names)))
        slots = slots_of(self._panel, self.posterior.result.spec, rows, self._reach)
        places = self._lengths[:, None] + torch.arange(self._reach, device="cpu")
        return slots.take_along_dim(places[..., None], 1)

    @cached_property
    def _lengths(self) -> Tensor:
        """The number of steps in each series."""
        return on_positions(self._panel, periods_of(self.posterior.result.spec)).lengths

    def _log_density(self, actual: Tensor) -> Tensor:
        """The mean over paths of each one's normal density, with the errors integrated out.

        Where paths are held at zero, as square roots always are, a zero has a probability: that of
        zero or less. A negative value shows the floor to be wrong, and is scored without it.
        """
        actual, transform = actual.reshape(-1, self.horizon), self.posterior.result.transform
        held = self._floored | (transform == "sqrt")
        target, zero = transformed(actual, transform), (actual == 0) & held
        result = self._blank(*actual.shape)
        for rows, pieces in self._batches(self._numbers_a_lane + 6 * self._reach**2):
            terms, moments = [], []
            for future, shift, _ in pieces:
                mean, sd = (self._at_times(x, rows) for x in future.moments())
                mean, sd = (x.unflatten(0, (-1, len(rows))) for x in (mean + shift, sd))
                z = (target[rows] - mean) / sd
                own = -0.5 * (z**2 + math.log(math.tau)) - sd.log()
                if zero.any():
                    own = torch.special.log_ndtr(z).where(zero[rows], own)
                terms.append(own.logsumexp(0))
                moments += [torch.stack([mean, sd])] * bool(self._pooled)
            result[rows] = torch.stack(terms).logsumexp(0) - math.log(self._count)
            result[rows] += log_slope(actual[rows], transform).where(~zero[rows], 0)
            for k, row in enumerate(rows):
                if row in self._pooled:
                    mean, sd = torch.cat([part[:, :, k] for part in moments], 1)
                    result[row] = self._blend(row).log_score(mean, sd, actual[row], zero[row])
        fitted = self.posterior.result.has_draws().to(actual.device)[:, None]
        impossible = fitted & ~actual.isnan() & ~takes(actual, transform)
        return self._batched(result.masked_fill(impossible, -math.inf))

    @cached_property
    def mean(self) -> Tensor:
        """The mean of `samples`, ``[*batch, horizon]``."""
        return self.samples.mean(0)

    @cached_property
    def median(self) -> Tensor:
        """``[*batch, horizon]``."""
        return self.quantile(0.5)

    def quantile(self, q: float | Sequence[float]) -> Tensor:
        """``[*batch, horizon]`` for one probability, and ``[q, *batch, horizon]`` for several."""
        given = np.asarray(q)
        if given.dtype.kind not in "fiu" or given.ndim > 1 or given.size == 0:
            raise TypeError(f"q must be a probability or a list of them, got {q!r}")
        if not ((given >= 0) & (given <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, got {q!r}")
        width = max(1, _WORK_NUMBERS // (4 * self._count * self.horizon))
        levels = given.reshape(-1).tolist()
        values = torch.cat([quantiles(part, levels) for part in self._flat.split(width, 1)], 1)
        return self._batched(values if given.ndim else values[0])

    def diagnostics(self) -> pd.DataFrame:
        """A row a series: whether its forecast can be used, whatever `Fit.diagnostics` says.

        ``status`` is ``"ok"`` if at every step the chains' paths have R-hat ≤ 1.02 and bulk ESS ≥
        400; else ``"not_converged"``, ``"plain"`` or ``"failed"``. ``median_error`` is the median's
        Monte Carlo error at the worst step, in sds of the forecast.
        """
        return forecast_diagnostics(self.posterior.result, self._flat)

    def dates(self, series: int = 0) -> pd.Index:
        """The times that are forecast for a series, by its position in the flattened batch."""
        stop = int(self._panel.spans[series, 1])
        return self._panel.future(self.horizon, stop or None)

    def to_frame(self, level: float | Sequence[float] | None = (80, 95)) -> pd.DataFrame:
        """A row a series and time, in Nixtla's layout, with equal-tailed intervals in per cent.

        The columns are unique_id, ds, TVSARMA (the mean), TVSARMA-median, TVSARMA-lo-80,
        TVSARMA-hi-80 and so on.
        """
        columns = interval_columns(level)
        stops = self._panel.spans[:, 1].tolist()
        dates = {stop: self.dates(row) for stop, row in {s: r for r, s in enumerate(stops)}.items()}
        first, *others = (dates[stop] for stop in stops)
        values = torch.cat([self.mean[None], self.quantile(list(columns.values()))])
        frame = pd.DataFrame(values.flatten(1).T.cpu().numpy(), columns=[COLUMN, *columns])
        frame.insert(0, "ds", first.append(others))
        frame.insert(0, "unique_id", self._panel.ids.repeat(self.horizon))
        return frame


def interval_columns(level: Any) -> dict[str, float]:
    """The names of a frame's median and interval columns, with the probability of each."""
    given = [] if level is None else [level] if isinstance(level, Real | str) else list(level)
    shares = sorted({probability(one) for one in given})
    return (
        {f"{COLUMN}-median": 0.5}
        | {f"{COLUMN}-lo-{100 * share:g}": (1 - share) / 2 for share in reversed(shares)}
        | {f"{COLUMN}-hi-{100 * share:g}": (1 + share) / 2 for share in shares}
    )
