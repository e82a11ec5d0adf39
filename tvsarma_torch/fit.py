"""The posterior of a model for one series or a panel."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from .fitting import export, storage, tables
from .fitting.alerts import warn_about
from .fitting.changes import CHANGE_AMOUNT, CHANGE_WINDOW
from .fitting.driver import Execution
from .fitting.result import INTERRUPTED, Result
from .fitting.settings import Settings, as_device, probability, whole_number
from .fitting.spectra import log_spectrum_bands
from .fitting.summaries import coefficients_of, path_names
from .fitting.update import update
from .fitting.views import Draws, as_draws
from .ops.statistics import Bands
from .samplers import Priors

if TYPE_CHECKING:
    from .forecasting import Forecast
    from .model import TVSARMA


class Fit:
    """What `TVSARMA.fit` and `load` return.

    Draws are ``[chain, draw, *batch, ...]``, and a time axis is the input's. Padding, and every
    result of a series that failed, is NaN. Under ``transform="log"`` all is on the log scale but
    `y`, imputations and forecasts. Results are held on the CPU and handed out on `device`.
    """

    def __init__(self, result: Result, device: torch.device) -> None:
        self._result = result
        self.device = device

    def __repr__(self) -> str:
        counts = Counter(verdict.status for verdict in self._result.verdicts)
        status = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        return f"<Fit of {self.model!r}: {len(self.index):,} times, series: {status}>"

    def _batched(self, value: Tensor) -> Tensor:
        return value.reshape(*self.batch_shape, *value.shape[1:]).to(self.device)

    @cached_property
    def model(self) -> TVSARMA:
        from .model import TVSARMA

        return TVSARMA._of(self._result)

    @property
    def settings(self) -> Settings:
        """The run's length, sampler, seed and so on, with the defaults filled in."""
        return self._result.settings

    @property
    def selection(self) -> tuple[str, ...]:
        """For a fit from `auto`, sentences on what it chose and why."""
        return self._result.selection

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the run short."""
        return any(verdict.status == INTERRUPTED for verdict in self._result.verdicts)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The series' ids, in the order of the flattened batch."""
        return self._result.panel.names

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._result.panel.batch_shape

    @property
    def index(self) -> pd.Index:
        """The time axis: the input's times, sorted, with any that it skipped."""
        return self._result.panel.index

    @property
    def spans(self) -> Tensor:
        """``[series, 2]``, on the CPU: where each series starts and stops on the time axis."""
        return self._result.panel.spans

    @property
    def y(self) -> Tensor:
        """The data, ``[*batch, time]``, untransformed; NaN at gaps and in padding."""
        return self._batched(self._result.panel.values)

    @property
    def exog(self) -> Tensor | None:
        """The regressors, ``[*batch, time, regressor]``."""
        exog = self._result.panel.exog
        return None if exog is None else self._batched(exog)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self._result.panel.exog_names

    @property
    def coefficient_names(self) -> list[str]:
        """AR then MA, by period, then lag: ``"ar.L1"``, ``"ma.S12.L24"``."""
        return list(self._result.spec.structure.names)

    @property
    def draws(self) -> Mapping[str, Tensor]:
        """All that the sampler draws, by name: ``"theta"``, ``"errors"``, ``"beta"`` and more."""
        tables.needs_draws(self._result, "fit.draws")
        return Draws(self._result, "draws", self.device)

    @property
    def sample_stats(self) -> Mapping[str, Tensor]:
        """The log likelihood and acceptance rates at each draw, ``[chain, draw, *batch]``."""
        tables.needs_draws(self._result, "fit.sample_stats")
        return Draws(self._result, "stats", self.device)

    @property
    def origin(self) -> Mapping[str, Tensor]:
        """Draws of what a forecast starts from, at each series' last time."""
        return Draws(self._result, "origin", self.device)

    @cached_property
    def coefficients(self) -> Tensor:
        """``[chain, draw, *batch, time, coefficient]``, stable and invertible at every time."""
        tables.needs_draws(self._result, "fit.coefficients")
        values = coefficients_of(self._result.arrays["draws/theta"], self._result.spec.structure)
        return as_draws(self._result, values, timed=True, device=self.device)

    @property
    def sigma(self) -> Tensor:
        """The errors' scale, ``[chain, draw, *batch, time]``, in the data's units."""
        tables.needs_draws(self._result, "fit.sigma")
        return self.draws["sigma"]

    @property
    def mu(self) -> Tensor:
        """The mean log variance of the steps, ``[chain, draw, *batch, coefficient]``."""
        tables.needs_draws(self._result, "fit.mu")
        return self.draws["mu"]

    @property
    def kappa(self) -> Tensor:
        """The persistence of that log variance, ``[chain, draw, *batch, coefficient]``."""
        tables.needs_draws(self._result, "fit.kappa")
        return self.draws["kappa"]

    @property
    def residuals(self) -> Tensor:
        """The posterior median of the errors over `sigma`, ``[*batch, time]``."""
        return self._batched(self._result.arrays["path/residuals"])

    def bands(self, level: float = 95) -> dict[str, Bands]:
        """`summary` by parameter, as ``(median, low, high)``, each ``[*batch, time]``."""
        values = self._batched(tables.bands(self._result, probability(level)))
        names = path_names(self._result.spec)
        return {name: Bands(*values[..., k, :].unbind(-1)) for k, name in enumerate(names)}

    def summary(self, level: float = 95) -> pd.DataFrame:
        """Medians and highest-density intervals of the coefficients, sigma and a varying mean.

        The columns are unique_id, ds, parameter, median, hdi_low and hdi_high.
        """
        return tables.summary(self._result, probability(level))

    def static_summary(self, level: float = 95) -> pd.DataFrame:
        """Median, interval, R-hat and bulk ESS of each parameter that is constant over time."""
        return tables.static_summary(self._result, probability(level))

    def imputations(self, level: float = 95) -> pd.DataFrame:
        """Median and interval of each missing value, on the input's scale."""
        return tables.imputations(self._result, probability(level))

    def diagnostics(self) -> pd.DataFrame:
        """A row a series: whether to trust its draws, and if not, why.

        ``status`` is ``"ok"``, ``"not_converged"``, ``"failed"`` or ``"interrupted"``. To be ok,
        every coefficient (and a varying mean) at every time needs R-hat ≤ 1.05 and bulk ESS ≥ 100
        (``rhat_paths``, ``ess_paths``), and mu, kappa and sigma need R-hat ≤ 1.02 and ESS ≥ 400
        (``rhat_hyper``, ``ess_hyper``). ``worst`` is the quantity that does worst by its bar.
        """
        return tables.diagnostics(self._result)

    def log_spectrum(
        self, omega: Any, level: float | None = None, *, times: Any = None, draws: int | None = None
    ) -> Any:
        """The posterior median log spectrum of the differenced series, ``[*batch, time, omega]``.

        Args:
            omega: frequencies in radians a step.
            level: if given, the result is ``(median, low, high)``, with a band of that level.
            times: positions on the time axis; by default all.
            draws: use only this many, evenly spaced. ``keep="summaries"`` has at most 20.
        """
        share = None if level is None else probability(level)
        values = log_spectrum_bands(self._result, omega, share, times, draws)
        return self._batched(values[0]) if level is None else Bands(*map(self._batched, values))

    def change_probability(
        self, amount: float = CHANGE_AMOUNT, window: int = CHANGE_WINDOW
    ) -> Tensor:
        """The probability that a coefficient has moved by more than ``amount`` in ``window`` steps.

        At time t, that is its highest less its lowest value from ``t - window`` to t. The shape is
        ``[*batch, time, coefficient]``.
        """
        if not isinstance(amount, Real) or not 0 < float(amount) < math.inf:
            raise ValueError(f"amount must be a positive number, got {amount!r}")
        window = whole_number("window", window, 1)
        return self._batched(tables.change_probability(self._result, float(amount), window))

    def root_cancellation(self) -> Tensor:
        """The median distance between the nearest AR and MA inverse roots, ``[*batch, time]``.

        It is ``|φ + ψ|`` for an ARMA(1,1), and infinite without both an AR and an MA part. A fit
        warns if it is under 0.1 at 5% of a series' times.
        """
        return self._batched(tables.root_distance(self._result))

    def select(self, name: Hashable) -> Fit:
        """The fit of one series of a panel, on its own dates. It holds nothing of the others."""
        if name not in self.names:
            shown = ", ".join(map(repr, self.names[:5])) + (", ..." if len(self.names) > 5 else "")
            raise ValueError(f"there is no series {name!r}; the fit has {shown}")
        row = self.names.index(name)
        if not (verdict := self._result.verdicts[row]).draws:
            raise ValueError(f"series {name!r} has no draws: {verdict.cause}")
        return Fit(self._result.select(row), self.device)

    def update(
        self,
        y_new: Any,
        exog: Any = None,
        *,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        progress: bool = True,
        executor: Any = None,
    ) -> Fit:
        """A new fit with observations appended, whose chains go on from where these stopped.

        By default it has a tenth of the first fit's warm-up and a quarter of its sampling sweeps.

        Args:
            y_new: an array ``[*batch, time]`` that follows the time axis, or a Series or
                DataFrame with later dates. It may repeat old values, but not change them.
            exog: the regressors at the new times, if the fit has any.
        """
        execution = Execution(
            device=self.device,
            progress=progress,
            executor=executor,
            checkpoint=None,
            checkpoint_every=math.inf,
        )
        result = update(self._result, y_new, exog, warmup, draws, thin, execution)
        warn_about(result, stacklevel=2)
        return Fit(result, self.device)

    def forecast(
        self, horizon: int, exog: Any = None, *, samples: int | None = None, seed: int = 0
    ) -> Forecast:
        """Joint sample paths of the next ``horizon`` values: see `forecasting.forecast`."""
        from .forecasting import forecast

        return forecast(self, horizon, exog, samples=samples, seed=seed)

    def plot(self, kind: str = "overview", series: Hashable | None = None, **options: Any) -> Any:
        """A matplotlib figure of a ``kind``, for one ``series``: see `plots.plot`."""
        from .plots import plot

        return plot(self, kind, series, **options)

    def features(self, *arguments: Any, **options: Any) -> Any:
        """The posterior as inputs for a network: see `nn.features.features`."""
        from .nn.features import features

        return features(self, *arguments, **options)

    def to_arviz(self, *, latent: bool = False) -> Any:
        """The draws as ArviZ's ``InferenceData``, or as a ``DataTree`` under ArviZ 1.x.

        The dimensions are chain, draw, series (for a panel), time and coefficient. ``latent`` adds
        the errors, the log step variances and the initial and pre-sample values.
        """
        tables.needs_draws(self._result, "fit.to_arviz()")
        return export.to_arviz(self, latent)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically: a failure leaves any older file as it was."""
        storage.save(self._result, Path(path).expanduser())


def load(
    path: str | os.PathLike[str],
    device: torch.device | str | None = None,
    *,
    priors: Priors | None = None,
) -> Fit:
    """Read a fit that `Fit.save` wrote. Loading runs no code from the file.

    Args:
        device: where the fit hands out tensors, forecasts and updates. By default the CPU.
        priors: holds the step priors that you wrote yourself, if the fit used any. Their code is
            not in the file, and forecasts and updates need it.

    Raises:
        StorageError: the file is truncated, damaged, foreign or of a newer format.
    """
    device = as_device(device)
    return Fit(storage.load(Path(path).expanduser(), priors), device)
