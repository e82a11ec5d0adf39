"""Choose how much differencing a sample needs, by tests that skip NaNs and resist outliers."""

from __future__ import annotations

import math
from itertools import compress, starmap, zip_longest

import numpy as np

from ..ops.structure import Structure
from ..static.arima import tamed
from .sample import Sample, has_noise
from .search import only_differences
from .tuning import CHOICE


def kpss(values: np.ndarray, shifts: np.ndarray | None = None) -> float:
    """The KPSS statistic against a stationary level, with ``4 (n/100)^¼`` Bartlett lags.

    At the steps ``shifts`` the level may change. Each stretch then has its own mean, and the sum of
    the stretches' squared lengths stands for n², which leaves the statistic's mean as it was.
    """
    steps = np.flatnonzero(np.isfinite(values))
    x = values[steps]
    if len(x) < 3 or np.ptp(x) == 0:
        return 0.0
    parts = np.split(x / np.ptp(x), [] if shifts is None else np.searchsorted(steps, shifts))
    x = np.concatenate([part - part.mean() for part in parts if len(part)])
    lags = min(int(4 * (len(x) / 100) ** 0.25), len(x) - 1)
    long_run = x @ x + 2 * sum((1 - k / (lags + 1)) * (x[k:] @ x[:-k]) for k in range(1, lags + 1))
    squares = sum(len(part) ** 2 for part in parts)
    return float((x.cumsum() ** 2).sum() * len(x) / (squares * long_run)) if long_run else 0.0


def _pattern(values: np.ndarray, period: int, robust: bool = False) -> np.ndarray:
    """The mean, or median, of each value's season."""
    cycles = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period)
    cycles = np.where(np.isnan(cycles).all(0), 0.0, cycles)
    return np.resize((np.nanmedian if robust else np.nanmean)(cycles, axis=0), len(values))


def adjusted(values: np.ndarray, periods: tuple[int, ...]) -> np.ndarray:
    """Remove each fixed seasonal pattern seen four times: it would hide a drifting level."""
    for period in periods:
        if np.isfinite(values).sum() >= 4 * period:
            values = values - _pattern(values, period)
    return values


def _explained(values: np.ndarray, period: int, base: int) -> float:
    """The adjusted R² of seasonal means at ``period``, over those at its divisor ``base``."""
    count = int(np.isfinite(values).sum())
    if count < period + 6:
        return 0.0
    if count >= 4 * period:
        pattern = _pattern(values, period, robust=True)
        values = pattern + tamed(values - pattern)
    rest, whole = (
        np.nansum((values - _pattern(values, s)) ** 2) / (count - s) for s in (period, base)
    )
    return float(1 - rest / whole) if whole > 1e-20 else 0.0


def seasonal_strength(values: np.ndarray, period: int, base: int = 1) -> float:
    """The share of a series' variation that a fixed pattern explains, beyond that of ``base``.

    It is measured on the changes, and, given five cycles, on the series less its moving average
    over a cycle, which shows a smooth pattern under noise. The larger counts.
    """
    seen = np.isfinite(values)
    if seen.sum() < 2 or np.ptp(values[seen]) == 0:
        return 0.0
    values = (values - values[seen].mean()) / np.ptp(values[seen])
    strengths = [0.0, _explained(np.diff(values), period, base)]
    if len(values) >= 5 * period:
        total, count = (
            np.convolve(x, np.ones(period), "valid") for x in (np.nan_to_num(values), seen)
        )
        trend = total / np.where(count >= period / 2, count, math.nan)
        strengths.append(_explained(values[period // 2 :][: len(trend)] - trend, period, base))
    return max(strengths)


def exact_differences(sample: Sample, periods: tuple[int, ...]) -> Structure | None:
    """The one difference, if any, that makes every series constant: a line, or a fixed season."""
    for differences in np.eye(len(periods) + 1, dtype=int).tolist():
        structure = only_differences(periods, differences)
        if sample.exog[0].shape[1] == 0 and sample.allows(structure):
            left = [w[np.isfinite(w)] for w in sample.errors(structure)]
            if all(len(w) >= 8 and not has_noise(w) for w in left):
                return structure
    return None


def can_difference(sample: Sample, periods: tuple[int, ...], differences: list[int]) -> bool:
    """Whether those differences leave enough to model."""
    structure = only_differences(periods, differences)
    noisy = [has_noise(w) for w in sample.errors(structure)]
    return sample.allows(structure) and 2 * sum(noisy) >= len(noisy)


def choose_differences(sample: Sample, periods: tuple[int, ...], reasons: list[str]) -> list[int]:
    """The order of differencing at period 1 and then at each period, by the panel's median."""
    chosen = [0] * (len(periods) + 1)
    for k, period in reversed(list(enumerate(periods, 1))):
        if longer := [s for s in compress(periods, chosen[1:]) if s % period == 0]:
            reasons.append(f"No difference at period {period}: the one at {longer[0]} covers it.")
            continue
        base = max((s for s in periods if s < period and period % s == 0), default=1)
        errors = sample.errors(only_differences(periods, chosen))
        strength = np.median([seasonal_strength(w, period, base) for w in errors])
        trial = [*chosen[:k], 1, *chosen[k + 1 :]]
        verdict = "it is not differenced"
        if strength >= CHOICE.strong_season and can_difference(sample, periods, trial):
            chosen, verdict = trial, "it is differenced"
        elif strength >= CHOICE.strong_season:
            verdict = "a difference would leave too little to model"
        reasons.append(
            f"The season of period {period} has strength {strength:.2f} "
            f"(strong from {CHOICE.strong_season}): {verdict}."
        )
    while sum(chosen) < 2:
        left = tuple(s for s in periods if all(t % s for t in compress(periods, chosen[1:])))
        errors = [adjusted(w, left) for w in sample.errors(only_differences(periods, chosen))]
        shifts = () if any(chosen) else sample.shifts
        statistic = np.median(list(starmap(kpss, zip_longest(errors, shifts))))
        trial, limit = [chosen[0] + 1, *chosen[1:]], CHOICE.kpss_limits[sum(chosen)]
        needed = statistic > limit and can_difference(sample, periods, trial)
        reasons.append(
            f"With d = {chosen[0]} the KPSS statistic is {statistic:.2f} (the limit is {limit}): "
            f"{'one more' if needed else 'no more'} regular difference."
        )
        if not needed:
            break
        chosen = trial
    return chosen
