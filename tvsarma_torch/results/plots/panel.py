"""A whole panel in one picture."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..posterior.changes import CHANGE_AMOUNT, CHANGE_WINDOW
from ..posterior.posterior import Posterior
from . import canvas
from .series import FitView, by_series

_NAMED_ROWS, _MOST_ROWS = 40, 500


def change_map(
    fit: Posterior, *, amount: float = CHANGE_AMOUNT, window: int = CHANGE_WINDOW
) -> Figure:
    """A row a series, the most changed on top: the highest probability of change at each time."""
    if not fit.coefficient_names:
        raise ValueError("this model has no coefficients to plot: pass series= for its data")
    view = FitView(fit)
    rows = view.ranking[:_MOST_ROWS]
    values = by_series(fit, fit.change_probability(amount, window).amax(-1))[rows]
    shown = f"the {len(rows)} most changed of " * (len(rows) < len(fit.names))
    title = f"When the coefficients changed, in {shown}{len(fit.names):,} series"
    height = np.clip(0.6 + 0.17 * len(rows), 2.0, 7.0 if len(rows) <= _NAMED_ROWS else 4.6)
    figure, (ax,) = canvas.new_figure(title, height=height)
    x = canvas.positions(fit.index)
    shades = colormaps["Oranges"].with_extremes(bad="#cfd5db")
    extent = (x[0], x[-1], len(rows) + 0.5, 0.5)
    canvas.heat_map(ax, values, extent, (0, 1), "probability", cmap=shades, interpolation="nearest")
    grey = " (grey: no result)" * bool(np.isnan(values).any())
    canvas.caption(ax, view.change_rule(amount, window) + grey)
    if len(rows) <= _NAMED_ROWS:
        names = [canvas.shorten(str(fit.names[row]), 48) for row in rows]
        ax.set_yticks(np.arange(len(rows)) + 1, names, **canvas.plain(8))
    else:
        ax.set_ylabel("rank by amount of change", **canvas.plain(9, canvas.MUTED))
    canvas.time_axis(ax, fit.index, ticks=7)
    return figure
