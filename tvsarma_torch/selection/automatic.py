"""Choose a model's differencing and orders from the data, and fit it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
from torch import Tensor

from ..api import TVSARMA, Fit
from ..effects.static import differenced, tamed
from ..inputs.arguments import as_device, check_choice
from ..inputs.panel import Panel, as_panel
from ..inputs.screening import NothingToFit, screen
from ..inputs.steps import on_steps
from ..inputs.transforms import check_transform, transformed
from ..ops.structure import MAX_LAG, Structure
from ..posterior.alerts import PLAIN_FORECAST, warn_about
from ..running.run import OnlyPlain
from ..samplers import RUNS, Priors, Spec, minimum_length
from .differencing import KPSS_LIMITS, adjusted, kpss, seasonal_strength
from .search import Candidate, aicc, as_periods, stepwise

_STRONG_SEASON = 0.7
_MANY_TIES = 0.1
_REGULAR_LIMITS, _SEASONAL_LIMITS = (2, 2), (1, 1)
# A longer period, once differenced, gets no AR term: it would double the pre-sample to be drawn.
_LONG_PERIOD = 60
_MOST_PERIODS = 3
# What drift must gain in AICc, at the same orders: a trend that barely shows seldom goes on.
_DRIFT_GAIN = 8.0
# The choice looks at this many series, and at this many of the latest values of each.
_MOST_SERIES, _MOST_VALUES, _FEWEST_CYCLES = 32, 2000, 8


def auto(
    y: Any,
    periods: int | Sequence[int] | None = None,
    exog: Any = None,
    *,
    transform: str | None = None,
    volatility: str | None = None,
    errors: str | None = None,
    priors: Priors | None = None,
    constant: bool = False,
    shocks: bool = False,
    calendar: bool | str = False,
    **fit_options: Any,
) -> Fit:
    """Choose the differencing by tests and the orders by static fits, then fit that model.

    A panel gets one model. ``fit.model`` is the choice, and ``fit.selection`` gives the reasons.
    If every series is constant or too short, the fit has no draws and its forecasts are plain.

    Args:
        y, exog: as for `TVSARMA.fit`.
        periods: the seasonal periods; by default those that the dates imply. Give ``()`` for none.
        transform, priors, shocks: as for `TVSARMA`.
        volatility, errors: by default ``"sv"`` and ``"student"``; but ``"constant"`` and
            ``"normal"`` for coarsely rounded data, and ``"normal"`` under ``sampler="ffbsx"``.
        constant: hold every coefficient constant over time.
        fit_options: for `TVSARMA.fit`, such as ``seed``, ``draws`` or ``keep``. The run has
            the default length, but is not doubled when it misses the convergence bar.
    """
    if not isinstance(constant, bool):
        raise TypeError(f"constant must be True or False, got {constant!r}")
    check_transform(transform)
    if isinstance(y, Tensor) and fit_options.get("device") is None:
        fit_options["device"] = y.device
    sampler = fit_options.get("sampler", "exact")
    check_choice("sampler", sampler, tuple(RUNS))
    if fit_options.get("draws") is None:
        fit_options["draws"] = RUNS[sampler].draws
    panel = as_panel(y, exog)
    choice = choose(panel, periods, transform)
    reasons, rounded = list(choice.reasons), choice.ties >= _MANY_TIES
    if rounded and None in (volatility, errors):
        reasons.append(
            f"{choice.ties:.0%} of values repeat the one before, which a changing volatility or "
            "heavy tails would take for errors of size zero: neither is used by default."
        )
    if volatility is None:
        volatility = "constant" if rounded else "sv"
    if errors is None:
        errors = "normal" if rounded or sampler == "ffbsx" else "student"
    orders = choice.structure.order, choice.structure.seasonal_order
    mean = "constant" if choice.mean else "zero"
    model = TVSARMA(
        *orders, volatility, mean, errors, priors, constant, transform, shocks, calendar
    )
    try:
        fit = model.fit(panel, **fit_options)
    except OnlyPlain as refusal:
        warn_about(refusal.result, stacklevel=2)
        note = f"No model is fitted. What is constant or too short gets {PLAIN_FORECAST}."
        device = fit_options.get("device") if fit_options.get("executor") is None else None
        return Fit(replace(refusal.result, selection=(note,)), as_device(device))
    return Fit(replace(fit.result, selection=(*reasons, f"The model is {model!r}.")), fit.device)


@dataclass(frozen=True)
class Choice:
    """``ties`` is the share of values that equal the one before, in the median series."""

    structure: Structure
    mean: bool
    ties: float
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class _Sample:
    """The series that the choice is made on, and how many values the model may ask for."""

    values: list[np.ndarray]
    exog: list[np.ndarray]
    room: int

    def allows(self, structure: Structure) -> bool:
        return minimum_length(Spec(structure), self.exog[0].shape[1]) <= self.room

    def errors(self, structure: Structure) -> list[np.ndarray]:
        """Each series differenced, less its regression on the differenced regressors."""
        return [
            _less_regression(differenced(values, structure), differenced(exog, structure))
            for values, exog in zip(self.values, self.exog, strict=True)
        ]


def choose(panel: Panel, periods: Any, transform: str | None) -> Choice:
    """One structure for a panel's good series: white noise, if it has none."""
    given = as_periods(periods, panel.index)
    panel = on_steps(panel, given)
    try:
        faults = screen(panel, Spec(Structure((0, 0, 0))), transform, "exact").faults
    except NothingToFit:
        return Choice(Structure((0, 0, 0)), True, 0.0, ())
    rows = [row for row in range(len(panel.names)) if row not in faults]
    counts = (panel.lengths - panel.gap_counts)[rows].numpy()
    room = int(np.quantile(counts, 0.1, method="higher"))
    seasons = tuple(s for s in given if 2 * s <= room and s <= MAX_LAG // 2)[:_MOST_PERIODS]
    reasons = [
        f"Period {s} is left out: "
        + (f"{room:,} values are under two cycles." if 2 * s > room else "it is past the limits.")
        for s in given
        if s not in seasons
    ]
    long_enough = [row for row, count in zip(rows, counts, strict=True) if count >= room]
    sample = _sample(panel, long_enough, seasons, transform, room)
    if len(panel.names) > 1:
        reasons.append(f"One model is chosen for the panel, on {len(sample.values)} of its series.")
    if len(sample.values) == len(rows) and (exact := _exact_differences(sample, seasons)):
        return Choice(exact, True, 0.0, ("Differencing leaves a constant.",))
    differences = _choose_differences(sample, seasons, reasons)
    best = _choose_orders(sample, seasons, differences, reasons)
    ties = np.median([np.mean(np.diff(x[np.isfinite(x)]) == 0) for x in sample.values])
    return Choice(best.structure(seasons, differences), best.mean, float(ties), tuple(reasons))


def _sample(
    panel: Panel, rows: list[int], periods: tuple[int, ...], transform: str | None, room: int
) -> _Sample:
    places = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SERIES)).round().astype(int)
    most = max(_MOST_VALUES, _FEWEST_CYCLES * max(periods, default=0))
    values, exog = [], []
    for row in (rows[place] for place in places):
        own = panel.values[row].numpy()
        seen = np.flatnonzero(np.isfinite(own))[-most:]
        span = slice(seen[0], seen[-1] + 1)
        own = transformed(panel.values[row, span], transform).numpy()
        values.append((own - np.nanmean(own)) / (np.nanmax(own) - np.nanmin(own) or 1))
        exog.append(
            np.zeros((len(own), 0)) if panel.exog is None else panel.exog[row, span].numpy()
        )
    return _Sample(values, exog, room)


def _less_regression(values: np.ndarray, exog: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    if exog.shape[1] == 0 or seen.sum() < exog.shape[1] + 4:
        return values
    size = np.ptp(exog[seen], axis=0)
    design = (exog - exog[seen].mean(0)) / np.where(size > 0, size, math.inf)
    return values - design @ np.linalg.lstsq(design[seen], values[seen], rcond=1e-10)[0]


def _has_noise(values: np.ndarray) -> bool:
    seen = values[np.isfinite(values)]
    return len(seen) >= 8 and bool(np.ptp(seen) > 1e-10)


def _exact_differences(sample: _Sample, periods: tuple[int, ...]) -> Structure | None:
    """The one difference, if any, that makes every series constant: a line, or a fixed season."""
    plain = Candidate(((0, 0),) * (len(periods) + 1), False)
    for differences in np.eye(len(periods) + 1, dtype=int).tolist():
        structure = plain.structure(periods, differences)
        if sample.exog[0].shape[1] == 0 and sample.allows(structure):
            left = [w[np.isfinite(w)] for w in sample.errors(structure)]
            if all(len(w) >= 8 and not _has_noise(w) for w in left):
                return structure
    return None


def _choose_differences(sample: _Sample, periods: tuple[int, ...], reasons: list[str]) -> list[int]:
    """The order of differencing at period 1 and then at each period, by the panel's median."""

    def structure(differences: list[int]) -> Structure:
        return Candidate(((0, 0),) * len(differences), False).structure(periods, differences)

    def possible(differences: list[int]) -> bool:
        noisy = [_has_noise(w) for w in sample.errors(structure(differences))]
        return sample.allows(structure(differences)) and 2 * sum(noisy) >= len(noisy)

    chosen = [0] * (len(periods) + 1)
    for k, period in reversed(list(enumerate(periods, 1))):
        if longer := [s for s in compress(periods, chosen[1:]) if s % period == 0]:
            reasons.append(f"No difference at period {period}: the one at {longer[0]} covers it.")
            continue
        base = max((s for s in periods if s < period and period % s == 0), default=1)
        errors = sample.errors(structure(chosen))
        strength = np.median([seasonal_strength(w, period, base) for w in errors])
        trial = [*chosen[:k], 1, *chosen[k + 1 :]]
        verdict = "it is not differenced"
        if strength >= _STRONG_SEASON and possible(trial):
            chosen, verdict = trial, "it is differenced"
        elif strength >= _STRONG_SEASON:
            verdict = "a difference would leave too little to model"
        reasons.append(
            f"The season of period {period} has strength {strength:.2f} "
            f"(strong from {_STRONG_SEASON}): {verdict}."
        )
    while sum(chosen) < 2:
        left = tuple(s for s in periods if all(t % s for t in compress(periods, chosen[1:])))
        statistic = np.median([kpss(adjusted(w, left)) for w in sample.errors(structure(chosen))])
        trial, limit = [chosen[0] + 1, *chosen[1:]], KPSS_LIMITS[sum(chosen)]
        needed = statistic > limit and possible(trial)
        reasons.append(
            f"With d = {chosen[0]} the KPSS statistic is {statistic:.2f} (the limit is {limit}): "
            f"{'one more' if needed else 'no more'} regular difference."
        )
        if not needed:
            break
        chosen = trial
    return chosen


def _choose_orders(
    sample: _Sample, periods: tuple[int, ...], differences: list[int], reasons: list[str]
) -> Candidate:
    means = [(True,), (True, False), (False,)][min(sum(differences), 2)]
    plain = Candidate(((0, 0),) * len(differences), means[0])
    errors = [w for w in sample.errors(plain.structure(periods, differences)) if _has_noise(w)]
    errors = [tamed(w) for w in errors]

    @cache
    def criterion(candidate: Candidate) -> float:
        structure = candidate.structure(periods, differences)
        if not errors or not sample.allows(structure):
            return math.inf
        return sum(aicc(w, structure, candidate.mean) for w in errors)

    limits = [_REGULAR_LIMITS] + [
        (0, _SEASONAL_LIMITS[1]) if d and period > _LONG_PERIOD else _SEASONAL_LIMITS
        for period, d in zip(periods, differences[1:], strict=True)
    ]
    tried = stepwise(criterion, limits, means)
    best = next(iter(tried))
    if errors and best.mean and any(differences):
        gain = (criterion(best._replace(mean=False)) - criterion(best)) / len(errors)
        if gain < _DRIFT_GAIN:
            reasons.append(f"No drift: it gains {gain:.1f} in AICc, and needs {_DRIFT_GAIN:g}.")
            tried = stepwise(criterion, limits, (False,))
    ranked = [(candidate, value) for candidate, value in tried.items() if value < math.inf]
    if not ranked:
        reasons.append("There is too little variation to compare orders.")
        return plain

    def label(candidate: Candidate) -> str:
        rows = [f"({p},{d},{q})" for (p, q), d in zip(candidate.orders, differences, strict=True)]
        name = rows[0] + "".join(f"{row}[{s}]" for row, s in zip(rows[1:], periods, strict=True))
        return name + (" with drift" if candidate.mean and any(differences) else "")

    best, lowest = ranked[0]
    others = ", ".join(f"{label(other)} by {value - lowest:.1f}" for other, value in ranked[1:3])
    reasons.append(
        f"Of {len(ranked)} static models, {label(best)} has the lowest AICc"
        + (f"; it beats {others}." if others else ".")
    )
    return best
