"""Posterior bands of the log spectrum, a few times and frequencies at a time."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import mcmc
from ...inputs.arguments import whole_number
from ...inputs.frames import as_floats
from ...inputs.memory import format_bytes, machine_memory
from ...ops.polynomials import constrain
from ...ops.spectrum import log_spectrum
from ...parts.part import BLOCK, ONCE, TIME
from .changes import thinned
from .result import Result, blank


def _frequencies(omega: Any) -> Tensor:
    values = np.atleast_1d(as_floats(omega, "omega"))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(
            f"expected omega of shape [frequency], finite and in radians, got shape {values.shape}"
        )
    return torch.from_numpy(values.copy())


def _positions(times: Any, length: int) -> Tensor:
    if times is None:
        return torch.arange(length, device="cpu")
    values = np.atleast_1d(times.cpu() if isinstance(times, Tensor) else times)
    if values.ndim != 1 or values.dtype.kind not in "iu":
        raise TypeError(f"times must be positions on the time axis (whole numbers), got {times!r}")
    if ((values < -length) | (values >= length)).any():
        raise ValueError(f"times must lie between {-length} and {length - 1}, got {times!r}")
    return torch.from_numpy(values.astype(np.int64) % length)


def log_spectrum_bands(
    result: Result, omega: Any, probability: float | None, times: Any, draws: int | None
) -> Tensor:
    """``[1 or 3, series, time, frequency]``: the median, then the band if one is asked for."""
    omega, positions = _frequencies(omega), _positions(times, len(result.panel.index))
    most = None if draws is None else whole_number("draws", draws, 1)
    dtype, structure = result.settings.dtype, result.spec.structure
    axes = result.spec.axes
    shape = (1 if probability is None else 3, len(result.verdicts), len(positions), len(omega))
    if (size := math.prod(shape) * dtype.itemsize) > machine_memory() / 2:
        raise ValueError(
            f"this spectrum would take {format_bytes(size)}, over half of the machine's memory: "
            "ask for fewer frequencies or times, or for one series with fit.select(name)"
        )
    values = blank(shape, dtype)
    for row in result.fitted_rows():
        if result.settings.keep == "draws":
            own = result.stored_draws(row)
            theta, sigma = own["theta"], own["sigma"]
        else:
            own = result.stored_draws(row, "sketch")
            theta, sigma = own["theta"].to(dtype), own["log_sigma"].to(dtype).exp()
        if most is not None and most < sigma.shape[0] * sigma.shape[1]:
            theta, sigma = thinned(theta, most), thinned(sigma, most)
        span = result.panel.span(row)
        inside = ((positions >= span.start) & (positions < span.stop)).nonzero()[:, 0]
        if not len(inside):
            continue
        static = axes["theta"][0] == axes["sigma"][0] == ONCE
        cells = max(1, mcmc.BLOCK // (sigma.shape[0] * sigma.shape[1]))
        for places in (inside,) if static else inside.split(max(1, cells // len(omega))):
            at = positions[places[:1] if static else places] - span.start
            rows = {TIME: at, BLOCK: result.blocks(row)[at], ONCE: at[:1] * 0}
            coefficients = constrain(theta[:, :, rows[axes["theta"][0]]], structure)
            scale = sigma[:, :, rows[axes["sigma"][0]]]
            for start in range(0, len(omega), cells):
                part = slice(start, start + cells)
                spectra = log_spectrum(coefficients, scale, omega[part], structure)
                if probability is None:
                    values[:, row, places, part] = mcmc.median(spectra)
                else:
                    values[:, row, places, part] = torch.stack(mcmc.bands(spectra, probability))
    return values
