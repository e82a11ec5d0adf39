"""Figures, axes and marks in the house style. Nothing here touches pyplot or rcParams."""

from __future__ import annotations

import io
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, dates, font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.layout_engine import ConstrainedLayoutEngine

INK, MUTED, GRID = "#1f2933", "#66717e", "#e4e8ec"
BLUE, ORANGE, GREEN, PURPLE = "#1f6fb2", "#d1620f", "#1b8a6b", "#8a5bb5"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, "#c23b6b", "#7a6a1f")
WIDTH = 9.0
MAX_POINTS = 1500

_WIDE_FONTS = ("Noto Sans CJK SC", "PingFang SC", "Microsoft YaHei", "Arial Unicode MS")


class Plot(Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 120) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]


def plain(size: float, color: str = INK) -> dict[str, Any]:
    """Text properties under which a name is drawn as it is spelt."""
    return {
        "parse_math": False,
        "usetex": False,
        "fontsize": size,
        "color": color,
        "fontfamily": _fonts(),
    }


def shorten(text: str, limit: int) -> str:
    """One printable line of at most ``limit`` characters."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def new_figure(
    title: str, rows: int = 1, columns: int = 1, *, height: float = 2.8, sharex: bool = True
) -> tuple[Figure, list[Axes]]:
    """A titled figure and its axes, row by row; ``height`` is that of one row, in inches."""
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.08)
    figure = Plot(figsize=(WIDTH, 0.7 + height * rows), layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    figure.suptitle(shorten(title, 85), x=0.008, ha="left", fontweight="bold", **plain(11.5))
    axes = list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).flat)
    for ax in axes:
        ax.set_facecolor("white")
        ax.spines[["top", "right", "left"]].set_visible(False)
        ax.spines["bottom"].set_color(MUTED)
        ax.tick_params(which="both", colors=MUTED, labelsize=8.5)
        ax.tick_params(axis="y", which="both", length=0)
        ax.grid(axis="y", color=GRID, linewidth=0.8)
        ax.set_axisbelow(True)
        ax.margins(x=0)
    return figure, axes


def caption(ax: Axes, text: str) -> None:
    ax.set_title(shorten(text, 100), loc="left", pad=4, **plain(9.5))


def legend(ax: Axes) -> None:
    """A one-line legend above the axes, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=6,
        frameon=False,
        fontsize=8.5,
        labelcolor=INK,
        borderaxespad=0,
        handlelength=1.4,
        columnspacing=1.2,
    )


def colour_bar(figure: Figure, image: AxesImage, label: str) -> None:
    bar = figure.colorbar(image, pad=0.015, aspect=28)
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.ax.tick_params(colors=MUTED, labelsize=8.5, length=0)
    bar.set_label(label, **plain(8.5, MUTED))


def tint(color: str, strength: float) -> str:
    """``color`` mixed with white."""
    red, green, blue = (1 - strength * (1 - part) for part in colors.to_rgb(color))
    return colors.to_hex((red, green, blue))


def value_axis(ax: Axes) -> None:
    """Ticks for values in the data's units: 60 M, not 6 under a 1e7 in the corner."""
    low, high = ax.get_ylim()
    size = max(abs(low), abs(high))
    for unit, suffix in ((1e9, " bn"), (1e6, " M"), (1.0, "")):
        if unit <= size < 1e13:
            ax.yaxis.set_major_formatter(
                lambda v, _, u=unit, s=suffix: f"{v / u:,.10g}{s * bool(v)}".replace("-", "−")
            )
            return


def positions(index: pd.Index) -> np.ndarray:
    """Where the times of ``index`` lie on an axis. Zoned times are drawn by the local clock."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is not None and len(index):  # one offset throughout, so time never runs back
            index = index.tz_convert(None) + index[-1].utcoffset()
        return dates.date2num(index.to_numpy())
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy(dtype=float)
    return np.arange(len(index), dtype=float)


def time_axis(ax: Axes, index: pd.Index, ticks: int = 10) -> None:
    """Label the horizontal axis with the kind of time that ``index`` holds."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=ticks + 3, tz="UTC")
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)


def envelope(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """At most `MAX_POINTS` points that enclose the band, so that no spike is thinned away."""
    if len(x) <= MAX_POINTS:
        return x, low, high
    starts = np.linspace(0, len(x), MAX_POINTS, endpoint=False).astype(int)
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def band(
    ax: Axes,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    color: str,
    alpha: float = 0.2,
    label: str | None = None,
) -> None:
    x, low, high = envelope(x, low, high)
    ax.fill_between(x, low, high, color=color, alpha=alpha, linewidth=0, label=label)


def series_line(
    ax: Axes, x: np.ndarray, y: np.ndarray, color: str = INK, label: str | None = None
) -> None:
    """Observations, in a line that thins as they crowd; one between two gaps gets a dot."""
    width = float(np.interp(len(x), [300, 3000], [1.0, 0.3]))
    ax.plot(x, y, color=color, linewidth=width, label=label)
    seen = np.pad(np.isfinite(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    if alone.any():
        ax.plot(x[alone], y[alone], ".", color=color, markersize=2.5 * width)
