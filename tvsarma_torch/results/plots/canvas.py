"""Figures, axes and marks in the house style. Nothing here touches pyplot or rcParams."""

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
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

INK, MUTED, GRID = "#1f2933", "#66717e", "#e4e8ec"
BLUE, ORANGE, GREEN, PURPLE = "#1f6fb2", "#d1620f", "#1b8a6b", "#8a5bb5"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, "#c23b6b", "#7a6a1f")
WIDTH = 9.0
MAX_POINTS = 1500

_WIDE_FONTS = ("Noto Sans CJK SC", "PingFang SC", "Microsoft YaHei", "Arial Unicode MS")


class Plot(Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return png(render(self, 110))


def render(figure: Figure, dpi: float) -> Image.Image:
    """The figure as pixels, drawn once. A character that no font has becomes a box, silently."""
    old_dpi, old_canvas = figure.dpi, figure.canvas
    surface = FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Glyph .* missing")
            surface.draw()
        return Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")
    finally:
        figure.set_dpi(old_dpi)
        figure.set_canvas(old_canvas)


def png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png")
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
    """One printable line of at most ``limit`` characters. Names often differ only at the end."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    head = limit // 2
    return text if len(text) <= limit else f"{text[:head]}…{text[head + 1 - limit :]}"


def new_figure(
    title: str, rows: int = 1, columns: int = 1, *, height: float = 2.8, sharex: bool = True
) -> tuple[Figure, list[Axes]]:
    """A titled figure and its axes, row by row; ``height`` is that of one row, in inches."""
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.08)
    figure = Plot(figsize=(WIDTH, 0.7 + height * rows), layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    figure.suptitle(shorten(title, 92), x=0.008, ha="left", fontweight="bold", **plain(11.5))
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


def heat_map(
    ax: Axes, values: np.ndarray, extent: Any, limits: Any, label: str, **style: Any
) -> None:
    """An image whose colours span ``limits``, with their key beside it."""
    ax.grid(False)
    image = ax.imshow(values, clim=limits, extent=extent, aspect="auto", **style)
    bar = ax.figure.colorbar(image, pad=0.015, aspect=28)
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.ax.tick_params(colors=MUTED, labelsize=8.5, length=0)
    bar.set_label(label, **plain(8.5, MUTED))


def tint(color: str, strength: float) -> str:
    """``color`` mixed with white."""
    red, green, blue = (1 - strength * (1 - part) for part in colors.to_rgb(color))
    return colors.to_hex((red, green, blue))


def value_axis(ax: Axes) -> None:
    """Ticks for values in the data's units: 60 M, not 6 under a 1e7 in the corner."""
    size = max(map(abs, ax.get_ylim()))

    def write(value: float, _: object) -> str:
        own = abs(value) if ax.get_yscale() == "log" else size
        unit, suffix = (1e9, " bn") if own >= 1e9 else (1e6, " M") if own >= 1e6 else (1, "")
        if own >= 1e13:
            unit, suffix = 1, ""
        return f"{value / unit:,.10g}{suffix * bool(value)}".replace("-", "−")

    if size >= 1 or ax.get_yscale() == "log":
        ax.yaxis.set_major_formatter(write)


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
        ax.xaxis.get_offset_text().set_fontsize(8.5)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)


def envelope(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, most: int = MAX_POINTS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At most ``most`` points that enclose the band, so that no spike is thinned away."""
    if len(x) <= most:
        return x, low, high
    starts = np.linspace(0, len(x), most, endpoint=False).astype(int)
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def band(ax: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    ax.fill_between(*envelope(x, low, high), linewidth=0, **style)


def line_width(points: int, most: float) -> float:
    """Lines thin as their points crowd."""
    return most * float(np.interp(points, [300, 3000], [1.0, 0.45]))


def series_line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str | None = None) -> None:
    """Observations. One between two gaps gets a dot; too many to tell apart become their range."""
    if len(x) > 3 * MAX_POINTS:
        ranges = envelope(x, y, y, MAX_POINTS // 2)
        ax.fill_between(*ranges, color=tint(INK, 0.4), linewidth=0.4, label=label)
        return
    width = line_width(len(x), 1.0)
    ax.plot(x, y, color=INK, linewidth=width, label=label)
    seen = np.pad(np.isfinite(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    if alone.any():
        ax.plot(x[alone], y[alone], ".", color=INK, markersize=2.5 * width)
