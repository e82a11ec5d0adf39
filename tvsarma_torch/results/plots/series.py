"""One series of a fit, as the arrays and words that plots and reports are made of."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...inputs.transforms import WORDS
from ...samplers import Spec
from ..posterior.posterior import Posterior
from .canvas import positions, shorten


def array(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def by_series(fit: Posterior, tensor: Any) -> np.ndarray:
    """``[*batch, ...]`` as ``[series, ...]``."""
    return array(tensor).reshape(len(fit.names), *tensor.shape[len(fit.batch_shape) :])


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
        return {"sigma": "size of the errors", "mean": "moving level"}[parameter]
    kind, *season, lag = parameter.split(".")
    words = {"ar": "autoregressive", "ma": "moving average"}[kind]
    return f"{'seasonal ' * len(season)}{words}, lag {lag[1:]}"


def stacked_bands(fit: Posterior, level: float = 95) -> dict[str, np.ndarray]:
    """``[series, 3, time]`` by parameter: the median and the ends of its band."""
    return {
        name: np.stack([by_series(fit, part) for part in bands], 1)
        for name, bands in fit.bands(level).items()
    }


def observed_residuals(fit: Posterior) -> np.ndarray:
    """``[series, time]``: standardised errors, NaN where nothing was observed."""
    return by_series(fit, fit.residuals.masked_fill(fit.y.isnan(), np.nan))


def found_shocks(fit: Posterior) -> pd.DataFrame:
    """`Posterior.shocks`, with no rows if the model looks for none."""
    return (
        fit.shocks() if fit.result.effects.shocks else pd.DataFrame(columns=["unique_id", "kind"])
    )


def longest_period(spec: Spec) -> int:
    return max((season[3] for season in spec.structure.seasonal_order), default=1)


def movement(fit: Posterior) -> np.ndarray:
    """``[series, coefficient]``: the highest less the lowest value of each median path."""
    bands = fit.bands()
    ranges = np.empty((len(fit.names), len(fit.coefficient_names)))
    for k, name in enumerate(fit.coefficient_names):
        median = by_series(fit, bands[name].median)
        ranges[:, k] = np.fmax.reduce(median, 1) - np.fmin.reduce(median, 1)
    return ranges


def ranking(fit: Posterior) -> np.ndarray:
    """The series' positions, the most changed first and those without results last."""
    amount = movement(fit).max(1, initial=0.0)
    fitted = fit.diagnostics()["draws"].to_numpy() > 0
    return np.argsort(-np.where(fitted, np.nan_to_num(amount), -1.0), kind="stable")


class SeriesView:
    """A view of one series on its own dates."""

    def __init__(self, fit: Posterior, series: Hashable | None = None) -> None:
        panel = fit.result.panel
        if series is None and len(fit.names) > 1:
            raise ValueError(f"this plot is of one series: pass series= one of {panel.listing()}")
        row = 0 if series is None else panel.row(series)
        name, verdict = fit.names[row], fit.result.verdicts[row]
        if not verdict.draws:
            raise ValueError(f"series {name!r} has no draws: {verdict.cause}")
        self.fit = fit.select(name) if fit.batch_shape else fit
        self.name, self.index, self.spec = str(name), self.fit.index, fit.result.spec
        self.x, self.y = positions(self.index), array(self.fit.y)
        self.scale = "" if fit.result.transform is None else WORDS[fit.result.transform]
        self.period, self.residuals = longest_period(self.spec), observed_residuals(self.fit)[0]
        self.bands = {name: values[0] for name, values in stacked_bands(self.fit).items()}
        self.shocks = found_shocks(self.fit)
        self._write = time_writer(self.index)

    def time(self, position: int) -> str:
        return self._write(self.index[int(position)])

    def title(self, subject: str) -> str:
        return f"{shorten(self.name, 56)} — {subject}"


def autocorrelation(values: np.ndarray, period: int) -> np.ndarray:
    """At lags 1 to two seasons (at least 12, at most a quarter of the values), skipping NaN."""
    seen = np.isfinite(values)
    lags = min(max(12, 2 * period), int(seen.sum()) // 4)
    if lags < 1:
        return np.empty(0)
    centred = np.where(seen, values - values[seen].mean(), 0.0)
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2)
    return products[1 : lags + 1] / (products[0] or 1.0)
