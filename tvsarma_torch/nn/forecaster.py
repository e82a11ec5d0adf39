"""One network for all the series of a panel, from a DataFrame to a forecast."""

import copy
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from ..inputs.arguments import as_device, as_flag, as_seed, check_choice, whole_number
from ..inputs.panel import Panel
from ..inputs.positions import positions_of
from ..inputs.screening import list_causes
from ..inputs.transforms import check_transform
from ..ops.structure import Structure
from ..results.forecasts.sampled import FEWEST_SAMPLES
from ..results.posterior.alerts import FitWarning
from ..results.storage import archive
from .data import read
from .forecast import GlobalForecast
from .network import ForecastNetwork
from .scaling import Scaled, scaled
from .storage import pack_panel, unpack_panel
from .training import TUNING, split, train
from .windows import Windows

_PLAIN = "it is constant, or has too few recent values for the model's differences"
_WEIGHTS = "network/"


class GlobalForecaster:
    """A seasonal ARIMA model whose coefficients, σ and mean come from a network that series share.

    Args:
        order, seasonal_order, transform: as for `TVSARMA`.
        encoder: reads each series' past: see `ForecastNetwork`. By default an LSTM. It is copied,
            and the copy is trained.
        errors: ``"student"`` or ``"normal"``.
        horizon: how far ahead the network learns to look. By default the longest period, and at
            least 12. A forecast may go further.
        window: how much of the past it reads. By default eight cycles, and at least 192 times.
        width: the size of the encoder's inputs.

    Attributes:
        network: the `ForecastNetwork`, once `fit` or `prepare` has made it.
        training, validation: the `Windows` that it learns from, and those that stop it.
        history: the training and held-out losses at each check.
        interrupted: whether Ctrl-C stopped the training.
    """

    network: ForecastNetwork
    training: Windows
    validation: Windows

    def __init__(
        self,
        order: Sequence[int] = (0, 0, 0),
        seasonal_order: Sequence[Any] | None = None,
        encoder: torch.nn.Module | None = None,
        transform: str | None = None,
        *,
        errors: str = "student",
        horizon: int | None = None,
        window: int | None = None,
        width: int | None = None,
    ) -> None:
        self.structure = structure = Structure.from_orders(order, seasonal_order)
        check_transform(transform)
        check_choice("errors", errors, ("normal", "student"))
        self.encoder, self.transform, self.errors, self.width = encoder, transform, errors, width
        cycle = max((season[3] for season in structure.seasonal_order), default=1)
        horizon = max(cycle, TUNING.least_horizon) if horizon is None else horizon
        self.horizon = whole_number("horizon", horizon, 1)
        if window is None:
            window = max(TUNING.least_window, TUNING.cycles_a_window * max(cycle, self.horizon))
        self.window = whole_number("window", window, 2 * (structure.difference_span + self.horizon))
        self.history, self.interrupted = pd.DataFrame(), False

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in self._settings().items() if value)
        return f"GlobalForecaster({', '.join(shown)})"

    def _settings(self) -> dict[str, Any]:
        own = ("transform", "errors", "horizon", "window", "width")
        orders = {"order": self.structure.order, "seasonal_order": self.structure.seasonal_order}
        return orders | {name: getattr(self, name) for name in own}

    def prepare(
        self,
        y: Any,
        exog: Any = None,
        *,
        base: Any = None,
        held_out: int | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
    ) -> Self:
        """All of `fit` but the training: make `network`, `training` and `validation`.

        Train the network in a loop of your own, and `forecast` will use it.
        """
        device = as_device(y.device if device is None and isinstance(y, Tensor) else device)
        panel, base = read(y, exog, base, self.transform)
        with _seeded(seed, device):
            network = self._network(len(panel.exog_names)).to(device)
        span = self.structure.difference_span
        longest = int(positions_of(panel, network.periods)[-1]) + 1
        window = min(self.window, max(longest, 2 * (span + self.horizon)))
        data = scaled(panel, base, self.structure, self.transform, window)
        if not data.usable.any():
            raise ValueError(
                "there is nothing to learn from: each series is constant, or too short for the "
                f"model's differences, which use up {span} values"
            )
        self.training, self.validation = split(data, span, window, self.horizon, held_out)
        self.network, self._window = network, window
        self.history, self.interrupted = pd.DataFrame(), False
        return self._take(panel, base, data)._warn()

    def fit(
        self,
        y: Any,
        exog: Any = None,
        *,
        base: Any = None,
        held_out: int | None = None,
        updates: int = TUNING.updates,
        batch_size: int = TUNING.batch_size,
        learning_rate: float = TUNING.learning_rate,
        patience: int = TUNING.patience,
        seed: int = 0,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> Self:
        """Train a new network by maximum likelihood, and return this forecaster.

        In a panel, a series that cannot be used is named in `diagnostics`, and the others go on.
        Ctrl-C keeps the best weights so far.

        Args:
            y, exog, device: as for `TVSARMA.fit`.
            base: another model's point forecasts of y, in any form that y can take, on the data's
                scale. Their errors are then modelled. Where it is missing, y counts as missing.
                It may name a column of a long y.
            held_out: how many of each series' last times are not learned from, and stop the
                training when their loss stops falling. Forecasts still read them. By default one
                ``horizon``, or more in a small panel. 0 trains on everything, to the end.
            updates: the most that Adam makes, each on ``batch_size`` windows.
            patience: how many checks, 25 updates apart, may pass with no gain.
        """
        counts = {"updates": updates, "batch_size": batch_size, "patience": patience}
        counts = {name: whole_number(name, value, 1) for name, value in counts.items()}
        if not isinstance(learning_rate, Real) or not 0 < float(learning_rate) < math.inf:
            raise ValueError(f"learning_rate must be a positive number, got {learning_rate!r}")
        as_flag("progress", progress)
        self.prepare(y, exog, base=base, held_out=held_out, seed=seed, device=device)
        parts = self.network, self.training, self.validation
        with _seeded(seed, self.network.embedding.weight.device):
            self.history, self.interrupted = train(
                *parts, **counts, learning_rate=learning_rate, progress=progress
            )
        return self

    def with_data(self, y: Any, exog: Any = None, *, base: Any = None) -> Self:
        """A forecaster of other or longer series, which shares this one's network as it is."""
        self._check_ready()
        self._check_base(base)
        panel, base = read(y, exog, base, self.transform)
        if panel.exog_names != self._panel.exog_names:
            wanted, found = list(self._panel.exog_names), list(panel.exog_names)
            raise ValueError(f"the network was fitted with the regressors {wanted}, got {found}")
        data = scaled(panel, base, self.structure, self.transform, self._window)
        return copy.copy(self)._take(panel, base, data)._warn()

    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        *,
        base: Any = None,
        samples: int = FEWEST_SAMPLES,
        seed: int = 0,
        allow_negative: bool = False,
    ) -> GlobalForecast:
        """Simulate the next ``horizon`` values of each series, from its own last time.

        Args:
            exog, samples, allow_negative: as for `Fit.forecast`.
            base: the other model's forecasts of those times, if it was fitted with a base.
        """
        self._check_ready()
        self._check_base(base)
        model = copy.deepcopy(self.network).eval(), self._window, self.transform
        return GlobalForecast(
            *model, self._panel, self._scaled, horizon, exog, base, samples, seed, allow_negative
        )

    def diagnostics(self) -> pd.DataFrame:
        """A row a series: its ``status`` (``"ok"``, ``"plain"`` or ``"failed"``) and the cause."""
        self._check_ready()
        rows = [("ok", "") if usable else ("plain", _PLAIN) for usable in self._scaled.usable]
        for row, cause in self._panel.faults.items():
            rows[row] = "failed", cause
        frame = pd.DataFrame(rows, columns=["status", "cause"])
        frame.insert(0, "unique_id", self._panel.ids)
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and the data as one safetensors file, atomically."""
        self._check_ready()
        tensors, record = pack_panel(self._panel)
        tensors |= {_WEIGHTS + name: value for name, value in self.network.state_dict().items()}
        if self._base is not None:
            tensors["base"] = self._base
        record |= {
            "settings": self._settings(),
            "encoder": None if self.encoder is None else repr(self.encoder),
            "window": self._window,
            "faults": list(self._panel.faults.items()),
            "history": self.history.to_dict("list"),
            "interrupted": self.interrupted,
        }
        archive.write(Path(path).expanduser(), archive.FORECASTER, tensors, record)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        device: torch.device | str | None = None,
        *,
        encoder: torch.nn.Module | None = None,
    ) -> Self:
        """Read what `save` wrote. Loading runs no code from the file.

        Args:
            encoder: one like your own, if you gave one. The file has its weights, not its code.

        Raises:
            StorageError: the file is truncated, damaged, foreign or of a newer format.
        """
        device = as_device(device)
        tensors, record = archive.read(Path(path).expanduser(), archive.FORECASTER)
        wanted = f"pass encoder={record['encoder']}"
        if record["encoder"] is None and encoder is not None:
            raise ValueError("this forecaster has the default encoder: leave out encoder=")
        if record["encoder"] is not None and encoder is None:
            raise ValueError(f"the code of this forecaster's encoder is not saved: {wanted}")
        new = cls(**record["settings"], encoder=encoder)
        panel = replace(unpack_panel(tensors, record), faults=dict(record["faults"]))
        with _seeded(0, device):
            new.network = new._network(len(panel.exog_names)).to(device)
        weights = {
            k.removeprefix(_WEIGHTS): v for k, v in tensors.items() if k.startswith(_WEIGHTS)
        }
        try:
            new.network.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError(f"the saved weights do not fit this encoder: {wanted}") from error
        new._window, base = record["window"], tensors.get("base")
        new.history, new.interrupted = pd.DataFrame(record["history"]), record["interrupted"]
        return new._take(
            panel, base, scaled(panel, base, new.structure, new.transform, new._window)
        )

    def _network(self, regressors: int) -> ForecastNetwork:
        return ForecastNetwork(
            self.structure.order,
            self.structure.seasonal_order,
            copy.deepcopy(self.encoder),
            horizon=self.horizon,
            regressors=regressors,
            width=self.width,
            errors=self.errors,
        ).float()

    def _take(self, panel: Panel, base: Tensor | None, data: Scaled) -> Self:
        self._panel, self._base, self._scaled = panel, base, data
        return self

    def _warn(self) -> Self:
        table = self.diagnostics()
        for status, outcome in (("failed", "no forecast"), ("plain", "a plain forecast")):
            if causes := table.loc[table["status"] == status, "cause"].to_dict():
                message = f"{len(causes):,} of {len(table):,} series will have {outcome}: "
                warnings.warn(message + list_causes(self._panel, causes), FitWarning, stacklevel=3)
        return self

    def _check_ready(self) -> None:
        if not hasattr(self, "network"):
            raise ValueError("this forecaster has no network yet: call fit first")

    def _check_base(self, base: Any) -> None:
        if base is None and self._base is not None:
            raise ValueError("it was fitted to another model's errors: give its forecasts as base=")
        if base is not None and self._base is None:
            raise ValueError("base was given, but the forecaster was fitted without one")


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Modules draw from torch's global generators, so those are seeded and then put back."""
    cuda = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(cuda):
        torch.default_generator.manual_seed(as_seed(seed))
        for own in cuda:
            with torch.cuda.device(own):
                torch.cuda.manual_seed(seed)
        yield
