"""Choose a model's differencing, calendar effects and orders, by tests and static fits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
import torch

from ..effects.panels import with_calendar
from ..effects.regression import fit_regression, relative_scale
from ..effects.shocks import found_columns
from ..effects.static import differenced, tamed
from ..inputs.panel import Panel
from ..inputs.screening import NothingToFit, screen
from ..inputs.steps import on_steps
from ..inputs.transforms import transformed
from ..ops.structure import MAX_LAG, Structure
from ..posterior.changes import CANCELLING_DISTANCE, root_distance
from ..samplers import Spec, minimum_length
from .calendar import CALENDAR_GAIN, calendar_gains
from .differencing import KPSS_LIMITS, adjusted, kpss, seasonal_strength
from .search import Candidate, as_periods, scored, stepwise
from .transforms import suggested_transform

_STRONG_SEASON = 0.7
_MANY_TIES = 0.1
_REGULAR_LIMITS, _SEASONAL_LIMITS = (2, 2), (1, 1)
# A longer period, once differenced, gets no AR term: it would double the pre-sample to be drawn.
_LONG_PERIOD = 60
_MOST_PERIODS = 3
# What drift must gain in AICc, at the same orders: a trend that barely shows seldom goes on.
_DRIFT_GAIN = 8.0
# What each coefficient must gain in AICc a series, since it brings a path to sample. A regular part
# of three or more, both AR and MA, must gain more: its coefficients can stand in for each other.
_NEAR_TIE, _MIXED_GAIN = 2.0, 10.0
# Static roots must keep twice the distance at which a fit warns, since its roots also move. In a
# panel, a few series may come nearer.
_CANCELLING, _FEW_SERIES = 2 * CANCELLING_DISTANCE, 0.1
# The sum of an AR factor's coefficients from which it is nearly a difference: when roots cancel,
# and beside any seasonal MA factor.
_NEAR_UNIT, _NEARER_UNIT = 0.8, 0.9
_CLEAR_GAIN = 10.0  # in AICc, from its period's terms: noise can put two roots near one too
# The choice looks at this many series, and at this many of the latest values of each.
_MOST_SERIES, _MOST_VALUES, _FEWEST_CYCLES = 32, 2000, 8


@dataclass(frozen=True)
class Choice:
    """``ties`` is the share of values that equal the one before, in the median series."""

    structure: Structure
    mean: bool
    ties: float
    reasons: tuple[str, ...]
    calendar: bool | str = False

    @property
    def rounded(self) -> bool:
        return self.ties >= _MANY_TIES


@dataclass(frozen=True)
class _Sample:
    """The series that the choice is made on, and how many values the model may ask for."""

    values: list[np.ndarray]
    exog: list[np.ndarray]
    room: int
    rows: list[int]

    def allows(self, structure: Structure) -> bool:
        return minimum_length(Spec(structure), self.exog[0].shape[1]) <= self.room

    def errors(self, structure: Structure) -> list[np.ndarray]:
        """Each series differenced, less its regression on the differenced regressors."""
        return [
            _less_regression(differenced(values, structure), differenced(exog, structure))
            for values, exog in zip(self.values, self.exog, strict=True)
        ]


def choose(
    panel: Panel,
    periods: Any,
    transform: str | None,
    shocks: bool = True,
    calendar: bool | str | None = None,
) -> Choice:
    """One model for a panel's good series: white noise, if it has none."""
    given = as_periods(periods, panel.index)
    panel = on_steps(with_calendar(panel, calendar or False), given)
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
    ties = np.median([_ties(x) for x in sample.values])
    pilot = _pilot(seasons, differences)
    if calendar is None and sample.allows(pilot):
        gains = calendar_gains(panel, sample.rows, pilot, not any(differences), transform)
        if np.isfinite(gains).all():
            calendar = bool(gains.mean() >= CALENDAR_GAIN)
            change = (
                f"{'lower' if gains.mean() > 0 else 'raise'} the AICc by {abs(gains.mean()):.1f}"
            )
            reasons.append(
                f"Weekday counts, leap years and Easter {change} (they must lower it by "
                f"{CALENDAR_GAIN:g}): they are {'fitted' if calendar else 'left out'}."
            )
            sample = _sample(with_calendar(panel, calendar), sample.rows, seasons, transform, room)
    structure, mean = _choose_orders(sample, seasons, differences, shocks, reasons)
    if transform is None and (better := suggested_transform(panel, rows, structure)):
        reasons.append(f"The errors grow with the level: consider the transform {better!r}.")
    return Choice(structure, mean, float(ties), tuple(reasons), calendar or False)


def _sample(
    panel: Panel, rows: list[int], periods: tuple[int, ...], transform: str | None, room: int
) -> _Sample:
    places = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SERIES)).round().astype(int)
    most = max(_MOST_VALUES, _FEWEST_CYCLES * max(periods, default=0))
    values, exog = [], []
    rows = [rows[place] for place in places]
    for row in rows:
        own = panel.values[row].numpy()
        seen = np.flatnonzero(np.isfinite(own))[-most:]
        span = slice(seen[0], seen[-1] + 1)
        own = transformed(panel.values[row, span], transform).numpy()
        values.append((own - np.nanmean(own)) / (np.nanmax(own) - np.nanmin(own) or 1))
        exog.append(
            np.zeros((len(own), 0)) if panel.exog is None else panel.exog[row, span].numpy()
        )
    return _Sample(values, exog, room, rows)


def _less_regression(values: np.ndarray, exog: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    if exog.shape[1] == 0 or seen.sum() < exog.shape[1] + 4:
        return values
    size = np.ptp(exog[seen], axis=0)
    design = (exog - exog[seen].mean(0)) / np.where(size > 0, size, math.inf)
    return values - design @ np.linalg.lstsq(design[seen], values[seen], rcond=1e-10)[0]


def _ties(values: np.ndarray) -> float:
    return float(np.mean(np.diff(values[np.isfinite(values)]) == 0))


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


def _possible(sample: _Sample, periods: tuple[int, ...], differences: list[int]) -> bool:
    """Whether those differences leave enough to model."""
    structure = Candidate(((0, 0),) * len(differences), False).structure(periods, differences)
    noisy = [_has_noise(w) for w in sample.errors(structure)]
    return sample.allows(structure) and 2 * sum(noisy) >= len(noisy)


def _choose_differences(sample: _Sample, periods: tuple[int, ...], reasons: list[str]) -> list[int]:
    """The order of differencing at period 1 and then at each period, by the panel's median."""

    def structure(differences: list[int]) -> Structure:
        return Candidate(((0, 0),) * len(differences), False).structure(periods, differences)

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
        if strength >= _STRONG_SEASON and _possible(sample, periods, trial):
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
        needed = statistic > limit and _possible(sample, periods, trial)
        reasons.append(
            f"With d = {chosen[0]} the KPSS statistic is {statistic:.2f} (the limit is {limit}): "
            f"{'one more' if needed else 'no more'} regular difference."
        )
        if not needed:
            break
        chosen = trial
    return chosen


def _pilot(periods: tuple[int, ...], differences: list[int]) -> Structure:
    """A model that suits most series. It judges the calendar and finds shocks for the search."""
    plain = [not d and s <= _LONG_PERIOD for s, d in zip((1, *periods), differences, strict=True)]
    return Candidate(tuple((int(ar), 1) for ar in plain), False).structure(periods, differences)


def _without_shocks(sample: _Sample, pilot: Structure) -> _Sample:
    """Each series less its shocks, which would otherwise decide the orders."""
    mean, cleaned = not pilot.difference_span, []
    for y, exog in zip(sample.values, sample.exog, strict=True):
        shocks, w = found_columns(y, exog, pilot, mean), differenced(y, pilot)
        columns = differenced(np.column_stack([shocks, exog]), pilot)
        columns = np.column_stack([columns, np.ones((len(w), int(mean)))])
        found = fit_regression(w, columns, pilot) if shocks.shape[1] else None
        cleaned.append(y if found is None else y - shocks @ found[0][: shocks.shape[1]])
    return replace(sample, values=cleaned)


class _Search:
    """Static fits of a sample at one differencing. Criteria are means over its series."""

    def __init__(self, sample: _Sample, periods: tuple[int, ...], differences: list[int]) -> None:
        self.sample, self.periods, self.differences = sample, periods, differences
        self.means = [(True,), (True, False), (False,)][min(sum(differences), 2)]
        self.plain = Candidate(((0, 0),) * len(differences), self.means[0])
        self.errors = [tamed(w) for w in sample.errors(self.structure(self.plain)) if _has_noise(w)]
        pilot = _pilot(periods, differences)
        self.scales = [
            relative_scale(w, pilot) if sample.allows(pilot) and _ties(w) < _MANY_TIES else 1.0
            for w in self.errors
        ]
        self.limits = [_REGULAR_LIMITS] + [
            (0, _SEASONAL_LIMITS[1]) if d and period > _LONG_PERIOD else _SEASONAL_LIMITS
            for period, d in zip(periods, differences[1:], strict=True)
        ]
        self.fitted = cache(self._fit)

    def structure(self, candidate: Candidate) -> Structure:
        return candidate.structure(self.periods, self.differences)

    def _fit(self, candidate: Candidate) -> tuple[float, torch.Tensor]:
        """The AICc, and the coefficients ``[series, coefficient]``."""
        structure = self.structure(candidate)
        if not self.errors or not self.sample.allows(structure):
            return math.inf, torch.zeros(1, structure.size, device="cpu")
        pairs = zip(self.errors, self.scales, strict=True)
        values, fits = zip(
            *(scored(w, structure, candidate.mean, s) for w, s in pairs), strict=True
        )
        return float(np.mean(values)), torch.from_numpy(np.array(fits))

    def aicc(self, candidate: Candidate) -> float:
        return self.fitted(candidate)[0]

    def cancels(self, candidate: Candidate) -> bool:
        """Whether roots are near, or a regular MA root and a seasonal AR's are both near one."""
        coefficients, structure = self.fitted(candidate)[1], self.structure(candidate)
        near = root_distance(coefficients, structure) < _CANCELLING
        sums = {(f.kind, f.period): coefficients[:, f.columns].sum(1) for f in structure.factors}
        for period in self.periods:
            if {("ma", 1), ("ar", period)} <= set(sums):
                near |= (-sums["ma", 1] >= _NEARER_UNIT) & (sums["ar", period] >= _NEAR_UNIT)
        return bool(near.double().mean() > _FEW_SERIES)

    def ranked(self, means: tuple[bool, ...]) -> dict[Candidate, float]:
        """The candidates tried whose roots do not cancel, best first."""
        tried = stepwise(
            lambda c: math.inf if self.cancels(c) else self.aicc(c), self.limits, means
        )
        return {candidate: value for candidate, value in tried.items() if value < math.inf}

    def wants_difference(self) -> int | None:
        """The place among the differences of one that cancelling roots are standing in for.

        An AR root near one that an MA root nearly cancels is a level or a season that drifts.
        Beside a seasonal MA, a root still nearer is taken for that in any case: the static fit may
        keep the two apart, but a small change in the coefficients brings them together.
        """
        best, value = next(iter(stepwise(self.aicc, self.limits, self.means).items()))
        if sum(self.differences) >= 2 or value == math.inf:
            return None
        taken = list(compress(self.periods, self.differences[1:]))
        coefficients, sums = self.fitted(best)[1].numpy(), {}
        for factor in self.structure(best).factors:
            place = (1, *self.periods).index(factor.period)
            covered = any(s % factor.period == 0 for s in taken) if place else self.differences[0]
            without = best._replace(
                orders=(*best.orders[:place], (0, 0), *best.orders[place + 1 :])
            )
            if factor.kind == "ar" and not covered and self.aicc(without) > value + _CLEAR_GAIN:
                sums[place] = np.median(coefficients[:, factor.columns].sum(1))
        near = [place for place in sums if sums[place] >= _NEARER_UNIT]
        if near and any(q for _, q in best.orders[1:]):
            return max(near)
        if value >= min(self.ranked(self.means).values(), default=math.inf) - _NEAR_TIE:
            return None
        return max((k for k in sums if sums[k] >= _NEAR_UNIT), key=sums.__getitem__, default=None)

    def label(self, candidate: Candidate) -> str:
        pairs = zip(candidate.orders, self.differences, strict=True)
        first, *rows = (f"({p},{d},{q})" for (p, q), d in pairs)
        name = first + "".join(f"{row}[{s}]" for row, s in zip(rows, self.periods, strict=True))
        return name + (" with drift" if candidate.mean and any(self.differences) else "")


def _price(candidate: Candidate) -> float:
    p, q = candidate.orders[0]
    return _NEAR_TIE * sum(map(sum, candidate.orders)) + _MIXED_GAIN * (p * q > 1)


def _choose_orders(
    sample: _Sample,
    periods: tuple[int, ...],
    differences: list[int],
    shocks: bool,
    reasons: list[str],
) -> tuple[Structure, bool]:
    """The structure, and whether it has a mean."""
    pilot = _pilot(periods, differences)
    cleaned = _without_shocks(sample, pilot) if shocks and sample.allows(pilot) else sample
    search = _Search(cleaned, periods, differences)
    if (place := search.wants_difference()) is not None:
        more = [d + (k == place) for k, d in enumerate(differences)]
        if _possible(sample, periods, more):
            reasons.append(
                f"The best model's AR part at period {(1, *periods)[place]} is nearly a "
                "difference, and an MA root can cancel it: it is taken after all."
            )
            return _choose_orders(sample, periods, more, shocks, reasons)
    if not (ranked := search.ranked(search.means)):
        reasons.append("There is too little variation to compare orders.")
        return search.structure(search.plain), search.plain.mean
    best = next(iter(ranked))
    if best.mean and any(differences):
        gain = search.aicc(best._replace(mean=False)) - ranked[best]
        if gain < _DRIFT_GAIN:
            reasons.append(f"No drift: it gains {gain:.1f} in AICc, and needs {_DRIFT_GAIN:g}.")
            ranked = search.ranked((False,))
            best = next(iter(ranked))
    chosen = min((c for c in ranked if c.mean == best.mean), key=lambda c: ranked[c] + _price(c))
    told = f"Of {len(ranked)} static models whose roots do not cancel, {search.label(best)} has "
    told += "the lowest AICc"
    if chosen != best:
        behind = ranked[chosen] - ranked[best]
        told += f". {search.label(chosen)} is simpler and only {behind:.1f} behind, so it is taken"
    elif others := list(ranked)[1:3]:
        beaten = (f"{search.label(c)} by {ranked[c] - ranked[best]:.1f}" for c in others)
        told += f"; it beats {', '.join(beaten)}"
    reasons.append(f"{told}.")
    return search.structure(chosen), chosen.mean
