"""One series of a fit, as the arrays and words that plots and reports are made of."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .canvas import positions, shorten

if TYPE_CHECKING:
    from ..fit import Fit


def array(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def by_series(fit: Fit, tensor: Any) -> np.ndarray:
    """``[*batch, ...]`` as ``[series, ...]``."""
    return array(tensor).reshape(len(fit.names), *tensor.shape[len(fit.batch_shape) :])


def row_of(fit: Fit, series: Hashable | None) -> int:
    """The position of a series among ``fit.names``; a lone series needs no name."""
    if series is None and len(fit.names) == 1:
        return 0
    if series not in fit.names:
        shown = ", ".join(map(repr, fit.names[:4])) + (", ..." if len(fit.names) > 4 else "")
        problem = "this plot is of one series" if series is None else f"{series!r} is not here"
        raise ValueError(f"{problem}: pass series= one of {shown}")
    return fit.names.index(series)


def time_writer(index: pd.Index) -> Callable[[Any], str]:
    """A function that writes a time of ``index`` with no more detail than its step calls for."""
    if not isinstance(index, pd.DatetimeIndex):
        return str
    step = index[1] - index[0] if len(index) > 1 else pd.Timedelta(days=1)
    for least, layout in (
        ("365D", "%Y"),
        ("27D", "%b %Y"),
        ("23h", "%Y-%m-%d"),
        ("1min", "%Y-%m-%d %H:%M"),
    ):
        if step >= pd.Timedelta(least):
            return lambda time: time.strftime(layout)  # noqa: B023
    return str


def describe(parameter: str) -> str:
    """``"ma.S12.L24"`` in words."""
    if parameter in ("sigma", "mean"):
        return {"sigma": "size of the shocks", "mean": "moving level"}[parameter]
    kind, *season, lag = parameter.split(".")
    words = {"ar": "autoregressive", "ma": "moving average"}[kind]
    return f"{'seasonal ' * len(season)}{words}, lag {lag[1:]}"


def movement(fit: Fit) -> np.ndarray:
    """``[series, coefficient]``: the highest less the lowest value of each median path."""
    bands = fit.bands()
    ranges = np.empty((len(fit.names), len(fit.coefficient_names)))
    for k, name in enumerate(fit.coefficient_names):
        median = by_series(fit, bands[name].median)
        ranges[:, k] = np.fmax.reduce(median, 1) - np.fmin.reduce(median, 1)
    return ranges


def ranking(fit: Fit) -> np.ndarray:
    """The series' positions, the most changed first and those without results last."""
    amount = movement(fit).max(1, initial=0.0)
    fitted = fit.diagnostics()["draws"].to_numpy() > 0
    return np.argsort(-np.where(fitted, np.nan_to_num(amount), -1.0), kind="stable")


class Series:
    """A view of one series on its own dates."""

    def __init__(self, fit: Fit, series: Hashable | None = None) -> None:
        name = fit.names[row_of(fit, series)]
        self.fit = fit.select(name) if fit.batch_shape else fit
        self.name, self.index, self.spec = str(name), self.fit.index, fit.model.spec
        self.x, self.y = positions(self.index), array(self.fit.y)
        self.logged = fit.model.transform == "log"
        self._write = time_writer(self.index)

    def time(self, position: int) -> str:
        return self._write(self.index[int(position)])

    def title(self, subject: str) -> str:
        return f"{shorten(self.name, 56)} — {subject}"

    @cached_property
    def bands(self) -> dict[str, np.ndarray]:
        """``[3, time]`` by parameter: the median and the ends of its 95% band."""
        return {name: np.stack([array(v) for v in b]) for name, b in self.fit.bands().items()}

    @cached_property
    def residuals(self) -> np.ndarray:
        """Standardised errors, NaN where nothing was observed."""
        return np.where(np.isnan(self.y), np.nan, array(self.fit.residuals))

    @property
    def period(self) -> int:
        """The longest seasonal period, or 1."""
        return max((season[3] for season in self.spec.structure.seasonal_order), default=1)


def autocorrelation(values: np.ndarray, period: int) -> np.ndarray:
    """At lags 1 to two seasons (at least 12, at most a quarter of the values), skipping NaN."""
    seen = np.isfinite(values)
    lags = min(max(12, 2 * period), int(seen.sum()) // 4)
    if lags < 1:
        return np.empty(0)
    centred = np.where(seen, values - values[seen].mean(), 0.0)
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2)
    return products[1 : lags + 1] / (products[0] or 1.0)
