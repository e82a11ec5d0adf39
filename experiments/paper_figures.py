"""The figures of the paper's experiments, drawn from saved arrays."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

MEDIAN, BAND, TRUTH = "#c0392b", "#2e6fb0", "black"
COLOURS = {"exact": "#2e6fb0", "ffbsx": "#e08214"}
PERCENTILES = {10: "#1b9e77", 50: "#7570b3", 90: "#d95f02"}


def grid(
    rows: int, columns: int, title: str, size: tuple[float, float] = (3.6, 2.4), **share: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure((size[0] * columns + 0.4, size[1] * rows + 0.5), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **share)


def save(figure: Figure, folder: Path, name: str) -> None:
    figure.savefig(folder / f"{name}.png", dpi=80)


def draw_band(axis: Any, x: Any, band: np.ndarray, colour: str, label: str | None = None) -> None:
    """``band`` is [3, time]: median, low, high."""
    axis.fill_between(x, band[1], band[2], color=colour, alpha=0.2, linewidth=0)
    axis.plot(x, band[0], color=colour, linewidth=1.3, label=label)


def draw_runs(axis: Any, x: Any, runs: np.ndarray) -> None:
    """``runs`` is [run, 3, time]."""
    for at, (median, low, high) in enumerate(runs):
        axis.plot(x, low, x, high, color=BAND, linewidth=0.6)
        axis.plot(x, median, color=MEDIAN, linewidth=0.8, label=None if at else "medians")
    axis.lines[0].set_label("95% bands")


def draw_spectrogram(
    axis: Any, x: Any, omega: np.ndarray, values: np.ndarray, limits: Sequence[float]
) -> Any:
    return axis.pcolormesh(x, omega, values.T, vmin=limits[0], vmax=limits[1], cmap="viridis")


def box_plots(errors: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    figure, axes = grid(1, len(errors), "MSE of the posterior median log spectrum", (4.2, 3.2))
    for axis, (title, own) in zip(axes[0], errors.items(), strict=True):
        axis.boxplot(
            [values[np.isfinite(values)] for values in own.values()], medianprops={"color": MEDIAN}
        )
        axis.set_xticks(range(1, len(own) + 1), list(own))
        axis.set(title=title, ylim=(0, None))
    return figure


Chosen = Mapping[str, Mapping[int, tuple[float, np.ndarray]]]


def heat_maps(title: str, omega: np.ndarray, truth: np.ndarray, chosen: Chosen) -> Figure:
    """``chosen[sampler][percentile]`` is that dataset's MSE and its [time, frequency] estimate."""
    figure, axes = grid(
        len(chosen), 4, f"{title}: log spectrum", (2.9, 2.3), sharex=True, sharey=True
    )
    time, limits = np.arange(1, len(truth) + 1), (truth.min(), truth.max())
    for row, (sampler, own) in zip(axes, chosen.items(), strict=True):
        panels = {"truth": truth} | {
            f"{sampler}, {p}th: MSE {mse:.3f}": v for p, (mse, v) in own.items()
        }
        for axis, (label, values) in zip(row, panels.items(), strict=True):
            mesh = draw_spectrogram(axis, time, omega, values, limits)
            axis.set_title(label, fontsize=10)
        row[0].set_ylabel("frequency")
    figure.supxlabel("time", fontsize=10)
    figure.colorbar(mesh, ax=axes)
    return figure


def slices(title: str, omega: np.ndarray, truth: np.ndarray, chosen: Chosen, over: str) -> Figure:
    """The log spectrum ``over`` "time" at three frequencies, or over "frequency" at three times."""
    figure, axes = grid(
        len(chosen), 3, f"{title}: log spectrum over {over}", sharex=True, sharey="col"
    )
    length = len(truth)
    for row, (sampler, own) in zip(axes, chosen.items(), strict=True):
        for column, axis in enumerate(row):
            if over == "time":
                k = (16, 49, 82)[column]
                x, cut, label = (
                    np.arange(1, length + 1),
                    np.s_[:, k],
                    f"ω = {omega[k] / math.pi:.2f}π",
                )
            else:
                t = length * (20, 45, 80)[column] // 100
                x, cut, label = omega, np.s_[t - 1], f"t = {t}"
            axis.plot(x, truth[cut], color=TRUTH, linewidth=1.6, label="truth")
            for percentile, (_, values) in own.items():
                axis.plot(
                    x,
                    values[cut],
                    color=PERCENTILES[percentile],
                    linewidth=1,
                    label=f"{percentile}th percentile",
                )
            axis.set_title(f"{sampler}, {label}", fontsize=10)
    figure.supxlabel(over, fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


def repeated_runs(
    title: str,
    names: Sequence[str],
    truth: np.ndarray,
    errors: np.ndarray,
    records: Mapping[str, Mapping[str, np.ndarray]],
) -> Figure:
    """Each run's coefficient paths, and its errors at the start and around the break."""
    figure, axes = grid(len(records), len(names) + 2, title, (3.3, 2.5), sharey="col")
    length = len(truth)
    time = np.arange(1, length + 1)
    for row, (sampler, record) in zip(axes, records.items(), strict=True):
        for k, name in enumerate(names):
            draw_runs(row[k], time, record["paths"][..., k])
            row[k].plot(time, truth[:, k], color=TRUTH, linewidth=1.4, label="truth")
            row[k].set(title=f"{sampler}: {name}", ylim=(-1.02, 1.02))
        runs = np.concatenate([record["presample"], record["errors"]], -1)
        steps = np.arange(length - runs.shape[-1] + 1, length + 1)
        spans = ((steps[0], 50), (length // 2 - 30, length // 2 + 20))
        for axis, (first, last) in zip(row[len(names) :], spans, strict=True):
            shown, known = (steps >= first) & (steps <= last), (time >= first) & (time <= last)
            draw_runs(axis, steps[shown], runs[..., shown])
            axis.plot(time[known], errors[known], ".", color=TRUTH, markersize=4)
            axis.set_title(f"{sampler}: errors")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
