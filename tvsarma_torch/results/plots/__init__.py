"""Figures of fits and forecasts.

Each is a matplotlib ``Figure`` that needs no display: a notebook shows it, and ``savefig``
writes it.
"""

import inspect
from collections.abc import Callable, Hashable
from typing import Any

from matplotlib.figure import Figure

from ..posterior.posterior import Posterior
from . import checks, parts, paths, spectra
from .fan import plot_forecast
from .panel import change_map
from .series import SeriesView

__all__ = ["plot", "plot_forecast"]

KINDS: dict[str, Callable[..., Figure]] = {
    "overview": paths.overview,
    "data": paths.data,
    "components": parts.components,
    "coefficients": paths.coefficients,
    "volatility": paths.volatility,
    "changes": paths.changes,
    "spectrogram": spectra.spectrogram,
    "spectra": spectra.spectra,
    "residuals": checks.residuals,
    "traces": checks.traces,
}


def plot(
    fit: Posterior, kind: str = "overview", series: Hashable | None = None, **options: Any
) -> Figure:
    """Draw one series of a posterior, or the map of a panel: see `Fit.plot`."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, got {kind!r}")
    whole = series is None and len(fit.names) > 1 and kind in ("overview", "changes")
    draw: Callable[..., Figure] = change_map if whole else KINDS[kind]
    known = list(inspect.signature(draw).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        takes = ", ".join(known) or "no options"
        raise TypeError(f"the {kind!r} plot has no option {unknown[0]!r}: it takes {takes}")
    return draw(fit if whole else SeriesView(fit, series), **options)
