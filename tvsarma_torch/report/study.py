"""Everything that a report says about a fit, gathered once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..plots.series import by_series, movement, ranking, time_writer
from .changes import Change, find_changes

if TYPE_CHECKING:
    from ..fit import Fit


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

    def __init__(self, fit: Fit, forecast: Any, source: Source) -> None:
        self.fit, self.forecast, self.source = fit, forecast, source
        self.spec, self.names = fit.model.spec, fit.names
        self.is_panel = len(fit.names) > 1
        self.diagnostics = fit.diagnostics().reset_index(drop=True)
        self.fitted = self.diagnostics["draws"].to_numpy() > 0
        self.y = by_series(fit, fit.y)
        self.movement, self.ranking = movement(fit), ranking(fit)
        self.write_time = time_writer(fit.index)

    def time(self, position: int) -> str:
        return self.write_time(self.fit.index[int(position)])

    def span(self, row: int) -> slice:
        return slice(*self.fit.spans[row].tolist())

    def option(self, name: str, value: object) -> str:
        """A setting, as this report's reader would type it."""
        return f"--{name} {value}" if self.source.command else f"{name}={value!r}"

    @cached_property
    def bands(self) -> dict[str, np.ndarray]:
        """``[series, 3, time]`` by parameter: the median and the ends of its 95% band."""
        return {
            name: np.stack([by_series(self.fit, part) for part in bands], 1)
            for name, bands in self.fit.bands().items()
        }

    @cached_property
    def residuals(self) -> np.ndarray:
        return np.where(np.isnan(self.y), np.nan, by_series(self.fit, self.fit.residuals))

    @cached_property
    def changes(self) -> list[list[Change]]:
        """Each series' changes, by coefficient and then by time."""
        names = self.fit.coefficient_names
        if not names:
            return [[] for _ in self.names]
        probability = by_series(self.fit, self.fit.change_probability())
        return [
            [
                change
                for k, name in enumerate(names)
                for change in find_changes(name, self.bands[name][row], probability[row, :, k])
            ]
            for row in range(len(self.names))
        ]

    def largest_change(self, row: int) -> Change | None:
        return max(self.changes[row], key=lambda change: change.size, default=None)

    @cached_property
    def forecast_frame(self) -> pd.DataFrame:
        return self.forecast.to_frame(level=[80, 95])
