"""Everything that a report says about a fit, gathered once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...api import Fit
from ...results.plots.series import (
    by_series,
    found_shocks,
    movement,
    observed_residuals,
    ranking,
    stacked_bands,
    time_writer,
)
from ...results.posterior.summaries import PATH_BAR
from .agreement import all_move, chain_medians
from .changes import Change, find_changes
from .hindsight import Hindsight


@dataclass(frozen=True)
class Trend:
    """What was subtracted before the fit: frames with a column a series, on the file's scale."""

    observed: pd.DataFrame
    mean: pd.DataFrame
    logged: bool


@dataclass(frozen=True)
class Source:
    """Where the data came from, and what was done to it on the way to the fit."""

    title: str = ""
    notes: tuple[str, ...] = ()
    command: str = ""
    trend: Trend | None = None


class Study:
    """A fit, its forecast and its source. Arrays are ``[series, ...]``."""

    def __init__(
        self, fit: Fit, forecast: Any, source: Source, hindsight: Hindsight | None = None
    ) -> None:
        self.hindsight, self.shocks = hindsight, found_shocks(fit)
        self.fit, self.forecast, self.source = fit, forecast, source
        self.spec, self.names, self.span = fit.model.spec, fit.names, fit.result.panel.span
        self.is_panel = len(fit.names) > 1
        self.diagnostics = fit.diagnostics().reset_index(drop=True)
        self.fitted = self.diagnostics["draws"].to_numpy() > 0
        self.y = by_series(fit, fit.y)
        self.bands, self.residuals = stacked_bands(fit), observed_residuals(fit)
        self.movement, self.ranking = movement(fit), ranking(fit)
        self.write_time = time_writer(fit.index)

    def time(self, position: int) -> str:
        return self.write_time(self.fit.index[int(position)])

    def option(self, name: str, value: object) -> str:
        """A setting, as this report's reader would type it."""
        if not self.source.command:
            return f"{name}={value!r}"
        return f"--{name}" if value is True else f"--{name} {value}"

    def paths_converged(self, row: int) -> bool:
        own = self.diagnostics.iloc[row]
        met = own["rhat_paths"] <= PATH_BAR[0] and own["ess_paths"] >= PATH_BAR[1]
        return bool(own["status"] == "ok" or met)

    def chains(self, row: int) -> dict[str, np.ndarray]:
        """Each chain's median of the paths that have not converged: see `chain_medians`."""
        if not self.fitted[row] or self.diagnostics["status"].iloc[row] == "ok":
            return {}
        medians = chain_medians(self.fit.result, row)
        return {"sigma": medians["sigma"]} if self.paths_converged(row) else medians

    @cached_property
    def changes(self) -> list[list[Change]]:
        """Each series' changes, by coefficient and then by time: those that all chains show."""
        names = self.fit.coefficient_names
        if not names:
            return [[] for _ in self.names]
        probability = by_series(self.fit, self.fit.change_probability())

        def changes(row: int) -> list[Change]:
            chains = self.chains(row)
            return [
                change
                for k, name in enumerate(names)
                for change in find_changes(name, self.bands[name][row], probability[row, :, k])
                if name not in chains or all_move(chains[name], change)
            ]

        return [changes(row) for row in range(len(self.names))]

    def largest_change(self, row: int) -> Change | None:
        return max(self.changes[row], key=lambda change: change.size, default=None)

    @cached_property
    def forecast_frame(self) -> pd.DataFrame:
        return self.forecast.to_frame(level=[80, 95])

    @cached_property
    def pooled_models(self) -> pd.DataFrame:
        """The rows of `Forecast.pool` for the series that pool several."""
        if self.forecast is None:
            return pd.DataFrame(columns=["unique_id", "kind", "model", "weight"])
        models = self.forecast.pool()
        return models[models["unique_id"].duplicated(keep=False)]

    @cached_property
    def forecast_diagnostics(self) -> pd.DataFrame:
        return self.forecast.diagnostics()
