"""Rough static estimates, from which a series' scale and some of its priors are set."""

import numpy as np
from numpy.typing import NDArray

from ..ops.structure import Structure
from ..ops.waves import Season, basis

# In `_clear_sizes`: the chance that noise passes for a wave, and the limits on an error's size and
# on a phase's, both relative to the typical one.
_FALSE_WAVE, _LARGEST_ERROR, _SMALLEST_PHASE = 0.02, 5.0, 0.1
# A season with more slots than this, or fractional, has a size for each twelfth of its cycle.
_MOST_PHASES, _COARSE_PHASES = 336, 12
_VALUES_A_WAVE, _BACKFITS = 4, 3


def less_pattern(
    values: NDArray, slots: NDArray, seasons: tuple[Season, ...]
) -> tuple[NDArray, NDArray]:
    """``values [time, column]`` less a least-squares pattern, and the constant beside that."""
    values, constant = values.copy(), np.zeros(values.shape[1])
    most = len(values) // (_VALUES_A_WAVE * len(seasons))
    for season, slot in [*zip(seasons, slots.T, strict=True)] * _BACKFITS:
        own = basis(season)[np.repeat(season.harmonics, 2) <= season.period / 2][:most]
        own, counts = np.vstack([np.ones(season.slots), own]), np.bincount(slot, None, season.slots)
        sums = np.stack([np.bincount(slot, column, season.slots) for column in values.T], 1)
        ridge = np.diag([0.0] + [0.1] * (len(own) - 1))  # for the slots that have no value
        effects = np.linalg.solve((own * counts) @ own.T + ridge, own @ sums)
        values, constant = values - (own.T @ effects)[slot], constant + effects[0]
    return values + constant, constant


def one_step_errors(
    values: NDArray, complete: NDArray, structure: Structure
) -> tuple[NDArray, NDArray]:
    """The times and residuals of a static autoregression on the lags that the model reaches."""
    lags = {k * f.period + j for f in structure.factors for k in (1, 2) for j in (0, 1)}
    lags = {lag for lag in lags | {1} if lag <= len(values) // 3} if structure.size else set()
    span = max(lags, default=0)
    rows = span + np.flatnonzero(complete[span:])
    if not lags or len(rows) < 4 * len(lags):
        return np.flatnonzero(complete), values[complete]
    history = np.stack([values[rows - lag] for lag in sorted(lags)], 1)
    return rows, values[rows] - history @ np.linalg.lstsq(history, values[rows], rcond=1e-8)[0]


def _clear_sizes(phase: NDArray, period: int, sizes: NDArray) -> NDArray:
    """``[period]``: each phase's mean of ``sizes``, which average one.

    The means are written as a sum of waves, and only those that stand out from the noise are kept.
    """
    counts = np.bincount(phase, minlength=period).clip(1)
    means = np.bincount(phase, sizes - 1, period) / counts
    noise = np.sum((sizes - 1 - means[phase]) ** 2) / (len(phase) - period) * np.sum(1 / counts)
    waves = np.fft.rfft(means)
    clear = np.abs(waves) ** 2 > noise * np.log(period / 2 / _FALSE_WAVE)
    return (1 + np.fft.irfft(waves * clear, period)).clip(_SMALLEST_PHASE)


def _sizes_by_phase(errors: NDArray, cycles: list[tuple[NDArray, int]]) -> list[NDArray]:
    """For each cycle's phases and period, how large the errors are in each: mostly one."""
    sizes, tables = np.minimum(np.abs(errors), _LARGEST_ERROR), []
    for phase, period in cycles:
        tables.append(np.ones(period))
        if len(errors) >= 2 * period and sizes.any():
            sizes = sizes / sizes.mean()
            tables[-1] = _clear_sizes(phase, period, sizes)
            sizes = sizes / tables[-1][phase]
    return tables


def early_sizes(times: NDArray, errors: NDArray, structure: Structure) -> NDArray:
    """How large the errors are in the phase of each pre-sample time, relative to all of them."""
    early = np.arange(-structure.ar_span - structure.ma_span, 0)
    periods = sorted({factor.period for factor in structure.factors} - {1})
    tables = _sizes_by_phase(errors, [(times % period, period) for period in periods])
    return np.prod([np.ones(len(early)), *(own[early % len(own)] for own in tables)], 0)


def profile_table(slots: NDArray, errors: NDArray, seasons: tuple[Season, ...]) -> NDArray:
    """Likewise in each slot of each season in turn, from the errors at ``slots [time, season]``."""
    phases = []
    for season in seasons:
        fine = season.slots == season.period <= _MOST_PHASES
        phases.append(
            np.arange(season.slots) * (season.slots if fine else _COARSE_PHASES) // season.slots
        )
    cycles = [(own[slot], own[-1] + 1) for own, slot in zip(phases, slots.T, strict=True)]
    tables = _sizes_by_phase(errors, cycles)
    return np.concatenate([[], *(table[own] for table, own in zip(tables, phases, strict=True))])
