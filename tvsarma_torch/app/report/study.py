"""Everything that a report says about a fit, gathered once."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...api import Fit
from ...results.plots.series import FitView, by_series
from ...results.posterior.summaries import PATH_BAR
from .agreement import all_move, chain_medians
from .changes import Change, find_changes
from .hindsight import Hindsight
from .source import Source


class Study(FitView):
    """A fit, its forecast and its source."""

    fit: Fit

    def __init__(
        self, fit: Fit, forecast: Any, source: Source, hindsight: Hindsight | None = None
    ) -> None:
        super().__init__(fit)
        self.forecast, self.source, self.hindsight = forecast, source, hindsight
        self.is_panel = len(fit.names) > 1
        self.forecast_diagnostics: Any = None if forecast is None else forecast.diagnostics()
        self.forecast_frame: Any = None if forecast is None else forecast.to_frame([80, 95])

    def span(self, row: int) -> slice:
        return slice(*self.fit.spans[row].tolist())

    def rows_of(self, frame: pd.DataFrame, row: int) -> pd.DataFrame:
        """One series' part of a table. An id may be a tuple, which pandas would compare by item."""
        return frame.loc[[name == self.names[row] for name in frame["unique_id"]]]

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
    def pooled_models(self) -> pd.DataFrame:
        """The rows of `Forecast.pool` for the series that pool several."""
        if self.forecast is None:
            return pd.DataFrame(columns=["unique_id", "kind", "model", "weight"])
        models = self.forecast.pool()
        return models[models["unique_id"].duplicated(keep=False)]
