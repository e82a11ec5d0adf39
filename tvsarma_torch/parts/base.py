"""Another model's forecasts as a term whose effect is one: an offset."""

from typing import Any

import numpy as np
import pandas as pd

from .terms import Term

_SCALES: dict[str | None, Any] = {None: np.asarray, "log": np.log, "sqrt": np.sqrt}


class Base(Term):
    """Model the errors of another model's point forecasts, and report on the data's scale.

    Under ``TVSARMA(terms=Base(forecasts))`` it is ``y - forecasts`` that follows the ARIMA model.
    All the series of a panel share the one base.

    Args:
        forecasts: a Series on the data's scale, at every time that is fitted or forecast.
        transform: the model's. Under ``"log"`` the errors are ratios.
    """

    names = ("base",)
    prior = (1.0, 0.0)

    def __init__(self, forecasts: pd.Series, transform: str | None = None) -> None:
        if not isinstance(forecasts, pd.Series):
            raise TypeError(
                f"forecasts must be one Series, got {type(forecasts).__name__}: for a base of each "
                "series' own, fit them one by one or use tv.nn.GlobalForecaster"
            )
        if transform not in _SCALES:
            raise ValueError(f"transform must be one of {list(_SCALES)}, got {transform!r}")
        if forecasts.index.has_duplicates:
            repeated = forecasts.index[forecasts.index.duplicated()][0]
            raise ValueError(f"the time {repeated} is repeated in the base")
        self.forecasts, self.transform = forecasts.astype("float64"), transform

    def columns(self, times: pd.Index) -> np.ndarray:
        with np.errstate(all="ignore"):  # the caller names a value that is not finite
            return _SCALES[self.transform](self.forecasts.reindex(times).to_numpy())

    def check(self, transform: str | None) -> None:
        """Refuse a model on another scale."""
        if transform != self.transform:
            raise ValueError(f"the model has transform={transform!r}: give tv.Base the same")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Base):
            return NotImplemented
        return self.transform == other.transform and self.forecasts.equals(other.forecasts)

    def __hash__(self) -> int:
        return hash(self.transform)

    def __repr__(self) -> str:
        return f"Base({len(self.forecasts):,} forecasts, transform={self.transform!r})"
